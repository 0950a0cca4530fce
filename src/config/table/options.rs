//! The keys of a `map`: as the user has written them, and what they mean.

use std::collections::{BTreeMap, HashMap};
use std::ops::RangeInclusive;
use std::path::Path;

use clap::ValueEnum;
use encoding_rs::Encoding;
use rtud_image::{Order, SlaveId, Table, Value};

use super::columns::{Choice, Choices, Column};
use super::problems::Fix;
use super::types::{self, Type};
use crate::config::source::Source;
use crate::config::toml::{self, Document, Section, TomlValue};
use crate::config::{Result, keys};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(super) enum Numbering {
    Wire,
    OneBased,
    Modicon,
}

#[derive(Clone, Copy, Default, PartialEq, ValueEnum)]
pub(super) enum StringLength {
    #[default]
    Registers,
    Characters,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(super) enum DuplicateNames {
    /// A name that is taken gets `@` and its address.
    Address,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(super) enum Overlaps {
    /// The first row has the addresses. A later one is left without a name.
    First,
}

/// What to make of a row that is longer or shorter than its type.
#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(super) enum OddLengths {
    /// Several points, where they fit exactly; otherwise as for `Type`.
    Array,
    /// One point of the type. Further addresses are declared without a name.
    Type,
}

#[derive(Default)]
pub(super) struct Options {
    pub encoding: Option<&'static Encoding>,
    pub numbering: Option<Numbering>,
    /// What the table calls wire address 0.
    pub base: Option<u32>,
    pub table: Option<Table>,
    pub default_type: Option<Type>,
    /// By the table's own word for a type.
    pub types: HashMap<String, Type>,
    /// The same by the words in lower case; `None` where two words differ only in their case.
    pub lower_case_types: HashMap<String, Option<Type>>,
    pub int_bits: Option<u8>,
    pub order: Option<Order>,
    pub hex: bool,
    pub x_is_hex: bool,
    pub decimal: Option<char>,
    pub string_length: StringLength,
    pub columns: Choices,
    /// The columns that are known not to matter.
    pub ignore: Vec<Choice>,
    /// For each column, cells that are read as other text.
    pub replace: BTreeMap<Column, HashMap<String, String>>,
    /// Ascending.
    skip_lines: Vec<RangeInclusive<usize>>,
    /// The id in the table's `slave` column whose rows count.
    pub slave: Option<SlaveId>,
    pub duplicate_names: Option<DuplicateNames>,
    pub overlaps: Option<Overlaps>,
    pub odd_lengths: Option<OddLengths>,
    /// The column that wins where a row has two scales.
    pub scale_from: Option<Column>,
}

impl Options {
    /// Also returns the value that names the file.
    pub fn read<'a>(item: &TomlValue<'a>) -> Result<(TomlValue<'a>, Self)> {
        if !item.is_table() {
            return Ok((*item, Self::default()));
        }
        let section = item.section(&keys::MAP)?;
        let entries = |key| Ok(section.read(key, TomlValue::entries)?.into_iter().flatten());
        let read_type = |item: &TomlValue<'_>| item.check(types::parse_own(&item.word()?));
        let mut options = Self {
            encoding: section.read("encoding", |item| {
                let encoding = Encoding::for_label_no_replacement(item.text()?.as_bytes());
                encoding.ok_or_else(|| item.error("use a name such as windows-1250, gbk, shift_jis or euc-kr"))
            })?,
            numbering: section.read("numbering", TomlValue::choice)?,
            base: section.read("base", |item| item.whole(0..=1_000_000))?,
            table: section.read("table", TomlValue::parsed)?,
            default_type: section.read("type", read_type)?,
            types: entries("types")?.map(|it| Ok((it.key.trim().into(), read_type(&it)?))).collect::<Result<_>>()?,
            lower_case_types: HashMap::new(),
            int_bits: section.read("int_bits", |item| match item.whole(16..=32) {
                Ok(bits @ (16 | 32)) => Ok(bits),
                _ => Err(item.error("use 16 or 32")),
            })?,
            order: section.read("order", TomlValue::parsed)?,
            hex: section.read("hex", TomlValue::flag)?.unwrap_or(false),
            x_is_hex: section.read("x_is_hex", TomlValue::flag)?.unwrap_or(false),
            decimal: section.read("decimal", |item| match item.text()? {
                "." => Ok('.'),
                "," => Ok(','),
                _ => Err(item.error("use \".\" or \",\"")),
            })?,
            string_length: section.read("string_length", TomlValue::choice)?.unwrap_or_default(),
            columns: entries("columns")?
                .map(|item| Ok((column_of(&item)?, read_choice(&item)?)))
                .collect::<Result<_>>()?,
            ignore: section
                .each("ignore")
                .take(super::records::MAX_COLUMNS)
                .map(|it| read_choice(&it))
                .collect::<Result<_>>()?,
            replace: entries("replace")?
                .map(|item| Ok((column_of(&item)?, read_cells(&item)?)))
                .collect::<Result<_>>()?,
            skip_lines: section.each("skip_lines").map(|item| read_lines(&item)).collect::<Result<_>>()?,
            slave: section.read("slave", TomlValue::parsed)?,
            duplicate_names: section.read("duplicate_names", TomlValue::choice)?,
            overlaps: section.read("overlaps", TomlValue::choice)?,
            odd_lengths: section.read("odd_lengths", TomlValue::choice)?,
            scale_from: section.read("scale_from", TomlValue::choice)?,
        };
        for (word, &meaning) in &options.types {
            options.lower_case_types.entry(word.to_lowercase()).and_modify(|it| *it = None).or_insert(Some(meaning));
        }
        options.skip_lines.sort_by_key(|lines| *lines.start());
        for at in 1..options.skip_lines.len() {
            let (before, lines) = (*options.skip_lines[at - 1].end(), options.skip_lines[at].clone());
            options.skip_lines[at] = *lines.start()..=before.max(*lines.end());
        }
        Ok((section.need("file", "\"meter.csv\"")?, options))
    }

    pub fn skips(&self, line: usize) -> bool {
        let begun = &self.skip_lines[..self.skip_lines.partition_point(|lines| *lines.start() <= line)];
        begun.last().is_some_and(|lines| lines.contains(&line))
    }
}

fn column_of(item: &TomlValue<'_>) -> Result<Column> {
    Column::from_str(item.key, false).map_err(|_| {
        item.error(format_args!(
            "unknown key; the columns are {}",
            crate::list(Column::value_variants().iter().map(crate::word))
        ))
    })
}

fn read_choice(item: &TomlValue<'_>) -> Result<Choice> {
    Ok(match item.plain_value() {
        Some(Value::Bool(false)) => Choice::Off,
        Some(_) => Choice::Position(item.whole(1..=super::records::MAX_COLUMNS)? - 1),
        None => Choice::Heading(item.word()?),
    })
}

fn read_cells(item: &TomlValue<'_>) -> Result<HashMap<String, String>> {
    let text = |it: &TomlValue<'_>| it.plain_value().map_or_else(|| it.word(), |value| Ok(value.to_string()));
    item.entries()?.map(|it| Ok((it.key.trim().into(), text(&it)?))).collect()
}

fn read_lines(item: &TomlValue<'_>) -> Result<RangeInclusive<usize>> {
    let word = item.word()?;
    let (first, last) = word.split_once('-').unwrap_or((&word, &word));
    match (first.trim().parse(), last.trim().parse()) {
        (Ok(first), Ok(last)) if first <= last => Ok(first..=last),
        _ => Err(item.expected("a line's number, or a range such as \"20-25\"")),
    }
}

/// A `map` as text, to which fixes are added.
pub(super) struct MapKeys {
    /// Each value as TOML, by the path of its key, in the order in which they came.
    values: Vec<(Vec<String>, String)>,
    /// It stands under `[[slave.map]]`, and not in braces.
    has_header: bool,
}

impl MapKeys {
    pub fn of(item: &TomlValue<'_>) -> Self {
        let mut keys = Self { values: Vec::new(), has_header: item.has_header() };
        keys.take(item, if item.is_table() { Vec::new() } else { vec!["file".into()] });
        keys
    }

    fn take(&mut self, item: &TomlValue<'_>, path: Vec<String>) {
        if !item.is_table() {
            return self.values.push((path, item.written()));
        }
        for entry in item.entries().into_iter().flatten() {
            self.take(&entry, [&path[..], &[entry.key.into()]].concat());
        }
    }

    /// Says whether anything has changed.
    pub fn apply(&mut self, fix: &Fix) -> bool {
        let Some((_, old)) = self.values.iter_mut().find(|(path, _)| *path == fix.path) else {
            self.values
                .push((fix.path.clone(), if fix.appends { format!("[{}]", fix.value) } else { fix.value.clone() }));
            return true;
        };
        let elements = old.strip_prefix('[').and_then(|it| it.strip_suffix(']')).unwrap_or(old);
        let new = match fix.appends {
            true if elements.split(", ").any(|element| element == fix.value) => return false,
            true if elements.is_empty() => format!("[{}]", fix.value),
            true => format!("[{elements}, {}]", fix.value),
            false => fix.value.clone(),
        };
        new != std::mem::replace(old, new.clone())
    }

    /// The keys under `parent`, each with its value.
    fn entries(&self, parent: &[String]) -> Vec<(&str, String)> {
        let mut entries: Vec<(&str, String)> = Vec::new();
        for (path, value) in self.values.iter().filter(|(path, _)| path.starts_with(parent)) {
            let key = &path[parent.len()];
            if entries.iter().all(|(known, _)| known != key) {
                let is_leaf = path.len() == parent.len() + 1;
                entries.push((
                    key,
                    if is_leaf { value.clone() } else { toml::inline_table(self.entries(&path[..=parent.len()])) },
                ));
            }
        }
        entries
    }

    pub fn inline(&self) -> String {
        toml::inline_table(self.entries(&[]))
    }

    /// The whole `map`, in the form in which the user wrote it.
    pub fn written(&self) -> String {
        if !self.has_header {
            return format!("map = {}", self.inline());
        }
        let lines = self.entries(&[]).into_iter().map(|(key, value)| format!("\n{key} = {value}"));
        format!("[[slave.map]]{}", lines.collect::<String>())
    }

    /// The keys on which a [survey](super::survey) depends.
    pub fn without_slave(&self) -> String {
        self.values.iter().filter(|(path, _)| path[0] != "slave").map(|entry| format!("{entry:?}")).collect()
    }

    /// A copy with `fixes`.
    pub fn with(&self, fixes: &[Fix]) -> Self {
        let mut keys = Self { values: self.values.clone(), has_header: self.has_header };
        for fix in fixes {
            keys.apply(fix);
        }
        keys
    }

    /// What the keys mean, read back from their text as the user's would be.
    pub fn options(&self) -> Option<Options> {
        let source = Source::new(Path::new(""), format!("slave = {{ map = {} }}", self.inline()));
        let document = Document::parse(&source).ok()?;
        let slave = Section::top(&document).ok()?.get("slave")?.section(&keys::SLAVE).ok()?;
        Options::read(&slave.get("map")?).ok().map(|(_, options)| options)
    }
}
