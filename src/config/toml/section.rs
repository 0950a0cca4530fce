//! Reading typed values out of TOML, with errors that give the line, the cause and the likely fix.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use clap::ValueEnum;
use rtud_image::Value;
use rtud_table::text::toml_string;
use toml::Spanned;
use toml::de::DeValue;

use super::Document;
use crate::config::keys::{self, Schema};
use crate::config::source::{Location, Source, quoted};
use crate::config::{Error, Result, time};

/// Errors about a word quote all of it.
const MAX_WORD: usize = 255;
/// In a table whose keys are the user's. Advice compares each with the others.
pub(super) const MAX_KEYS: usize = 512;

/// A table whose keys are all known.
#[derive(Clone)]
pub(in crate::config) struct Section<'a> {
    table: TomlValue<'a>,
    /// A profile's table, whose keys hold where this one lacks them.
    base: Option<TomlValue<'a>>,
    /// Keys of `base` that do not.
    hidden: &'static [&'static str],
    schema: &'static Schema,
    pub place: Location,
}

impl<'a> Section<'a> {
    pub fn top(document: &'a Document<'a>) -> Result<Self> {
        Self::new(TomlValue { source: document.source, value: &document.root, key: "" }, &keys::TOP)
    }

    fn new(table: TomlValue<'a>, schema: &'static Schema) -> Result<Self> {
        let Some(unknown) =
            table.unordered_children().filter(|child| !schema.has(child.key)).min_by_key(TomlValue::offset)
        else {
            return Ok(Self { table, base: None, hidden: &[], schema, place: table.place() });
        };
        let (shown, advice) = (quoted(unknown.key), schema.advice(unknown.key));
        let within = if schema.name == keys::TOP.name { String::new() } else { format!(" in {}", schema.name) };
        Err(unknown.place().error(format_args!("unknown key {shown}{within}; {advice}")))
    }

    /// The same, with the keys of `base` where it lacks them, except those that are `hidden`.
    pub fn over(&self, base: &Self, hidden: &'static [&'static str]) -> Self {
        Self { base: Some(base.table), hidden, ..self.clone() }
    }

    pub fn get(&self, key: &'static str) -> Option<TomlValue<'a>> {
        debug_assert!(self.schema.has(key), "{key} is missing from the keys of {}", self.schema.name);
        self.table.child(key).or_else(|| self.base.filter(|_| !self.hidden.contains(&key))?.child(key))
    }

    pub fn has(&self, key: &'static str) -> bool {
        self.get(key).is_some()
    }

    pub fn read<T>(&self, key: &'static str, read: impl FnOnce(&TomlValue<'a>) -> Result<T>) -> Result<Option<T>> {
        self.get(key).as_ref().map(read).transpose()
    }

    /// Sets `target` if the key is there.
    pub fn fill<T>(
        &self,
        key: &'static str,
        target: &mut T,
        read: impl FnOnce(&TomlValue<'a>) -> Result<T>,
    ) -> Result<()> {
        if let Some(value) = self.read(key, read)? {
            *target = value;
        }
        Ok(())
    }

    pub fn need(&self, key: &'static str, example: &str) -> Result<TomlValue<'a>> {
        self.get(key).ok_or_else(|| self.missing(key, example))
    }

    pub fn missing(&self, key: &str, example: &str) -> Error {
        self.place.error(format_args!("{} needs `{key}`, as in {key} = {example}", self.schema.name))
    }

    /// The elements under `key`; none if it is absent.
    pub fn each(&self, key: &'static str) -> impl Iterator<Item = TomlValue<'a>> + use<'a> {
        self.get(key).into_iter().flat_map(|item| item.each())
    }
}

/// One value, with its key.
#[derive(Clone, Copy)]
pub(in crate::config) struct TomlValue<'a> {
    source: &'a Arc<Source>,
    value: &'a Spanned<DeValue<'a>>,
    pub key: &'a str,
}

impl<'a> TomlValue<'a> {
    fn get(&self) -> &'a DeValue<'a> {
        self.value.get_ref()
    }

    fn offset(&self) -> usize {
        self.value.span().start
    }

    /// As the file has it.
    fn spelling(&self) -> &'a str {
        &self.source.text[self.value.span()]
    }

    fn unordered_children(&self) -> impl Iterator<Item = Self> + use<'a> {
        let (source, entries) = (self.source, self.get().as_table().into_iter().flatten());
        entries.map(move |(key, value)| Self { source, value, key: key.get_ref() })
    }

    /// In the file's order.
    fn children(&self) -> Vec<Self> {
        let mut children: Vec<_> = self.unordered_children().collect();
        children.sort_by_key(Self::offset);
        children
    }

    fn child(&self, key: &'static str) -> Option<Self> {
        Some(Self { value: self.get().as_table()?.get(key)?, key, ..*self })
    }

    pub fn place(&self) -> Location {
        self.source.at(self.offset())
    }

    pub fn error(&self, message: impl Display) -> Error {
        self.place().error(format_args!("`{}`: {message}", self.shown_key()))
    }

    pub fn check<T>(&self, outcome: Result<T, String>) -> Result<T> {
        outcome.map_err(|message| self.error(message))
    }

    /// Some keys are the user's own, and of any length.
    fn shown_key(&self) -> String {
        quoted(self.key).trim_matches('"').into()
    }

    pub fn expected(&self, what: impl Display) -> Error {
        let found = match self.get() {
            DeValue::String(text) => format!("the text {}", quoted(text)),
            DeValue::Array(_) => "a list".into(),
            DeValue::Table(_) => "a section".into(),
            _ => format!("{:.40}", self.spelling()),
        };
        self.place().error(format_args!("`{}` must be {what}, not {found}", self.shown_key()))
    }

    pub fn is_table(&self) -> bool {
        self.get().is_table()
    }

    /// Whether it is a table under a `[header]`.
    pub fn has_header(&self) -> bool {
        self.is_table() && self.spelling().starts_with('[')
    }

    pub fn section(&self, schema: &'static Schema) -> Result<Section<'a>> {
        if self.is_table() {
            Section::new(*self, schema)
        } else {
            Err(self.expected(format_args!("written as {}", schema.name)))
        }
    }

    /// The entries of a table whose keys are the user's.
    pub fn entries(&self) -> Result<impl Iterator<Item = Self> + use<'a>> {
        match self.get().as_table() {
            None => Err(self.expected("a table such as { key = \"value\" }")),
            Some(table) if table.len() > MAX_KEYS => Err(self.error(format_args!("it has more than {MAX_KEYS} keys"))),
            Some(_) => Ok(self.children().into_iter()),
        }
    }

    /// The elements of a list. A single value counts as a list of one.
    pub fn each(&self) -> impl Iterator<Item = Self> + use<'a> {
        let (list, elements) = (*self, self.get().as_array().map_or(std::slice::from_ref(self.value), |it| it));
        elements.iter().map(move |value| Self { value, ..list })
    }

    /// A value that is no table, as TOML on one line.
    pub fn written(&self) -> String {
        match self.get() {
            DeValue::String(text) => toml_string(text),
            DeValue::Array(_) => format!("[{}]", crate::list(self.each().map(|it| it.written()))),
            _ => self.word().unwrap_or_else(|_| self.spelling().into()),
        }
    }

    pub fn text(&self) -> Result<&'a str> {
        self.get().as_str().ok_or_else(|| self.expected("text in quotes"))
    }

    /// Text of at most `limit` characters.
    pub fn short_text(&self, limit: usize) -> Result<&'a str> {
        match self.text()? {
            text if text.chars().nth(limit).is_none() => Ok(text),
            _ => Err(self.error(format_args!("it is longer than {limit} characters"))),
        }
    }

    /// Text, or a whole number or truth value as text.
    pub fn word(&self) -> Result<String> {
        match self.plain_value() {
            Some(Value::Bool(truth)) => Ok(truth.to_string()),
            Some(Value::Int(number)) => Ok(number.to_string()),
            _ => self.short_text(MAX_WORD).map(Into::into),
        }
    }

    pub fn parsed<T: FromStr<Err = String>>(&self) -> Result<T> {
        self.check(self.word()?.parse())
    }

    pub fn choice<T: ValueEnum>(&self) -> Result<T> {
        let words = || T::value_variants().iter().map(|it| format!("\"{}\"", crate::word(it))).collect::<Vec<_>>();
        let chosen = self.word().ok().and_then(|word| T::from_str(&word, true).ok());
        chosen.ok_or_else(|| self.expected(format_args!("one of {}", words().join(", "))))
    }

    pub fn flag(&self) -> Result<bool> {
        self.get().as_bool().ok_or_else(|| self.expected("true or false"))
    }

    /// A number or a truth value. Unlike an error, `None` costs no counting of lines.
    pub fn plain_value(&self) -> Option<Value> {
        match self.get() {
            DeValue::Boolean(truth) => Some(Value::Bool(*truth)),
            DeValue::Integer(number) => i128::from_str_radix(number.as_str(), number.radix()).ok().map(Value::Int),
            DeValue::Float(number) => Value::parse_number(number.as_str()),
            _ => None,
        }
    }

    pub fn value(&self) -> Result<Value> {
        match self.get() {
            DeValue::String(_) => self.short_text(MAX_WORD).map(Value::from),
            _ => self.plain_value().ok_or_else(|| self.expected("a number within reach, text, true or false")),
        }
    }

    /// A value, or `{ raw = N }`.
    pub fn value_or_raw(&self) -> Result<Value> {
        if !self.is_table() {
            return self.value();
        }
        let bits = self.section(&keys::RAW)?.need("raw", "0xFFFF")?;
        Ok(Value::Raw(bits.whole(i64::MIN.into()..=u64::MAX.into())?))
    }

    pub fn number(&self) -> Result<f64> {
        let number = self.plain_value().filter(|value| !matches!(value, Value::Bool(_))).and_then(|it| it.as_f64());
        number.ok_or_else(|| self.expected("a number"))
    }

    pub fn whole<T: TryFrom<i128> + PartialOrd + Display>(&self, range: RangeInclusive<T>) -> Result<T> {
        let number = if let Some(Value::Int(number)) = self.plain_value() { T::try_from(number).ok() } else { None };
        let (low, high) = (range.start(), range.end());
        number
            .filter(|it| range.contains(it))
            .ok_or_else(|| self.expected(format_args!("a number from {low} to {high}")))
    }

    pub fn time(&self) -> Result<Duration> {
        self.timed(time::parse)
    }

    /// From a millisecond up to `limit`.
    pub fn time_up_to(&self, limit: Duration) -> Result<Duration> {
        let time = self.timed(time::up_to(limit))?;
        if time < Duration::from_millis(1) { Err(self.expected("at least \"1ms\"")) } else { Ok(time) }
    }

    /// A time, or one of the words that `parse` knows beside times.
    pub fn timed<T>(&self, parse: impl FnOnce(&str) -> Result<T, String>) -> Result<T> {
        self.check(parse(&self.word().map_err(|_| self.expected("a time in quotes, such as \"5ms\""))?))
    }

    /// A path; a relative one starts at the configuration file's folder.
    pub fn path(&self) -> Result<PathBuf> {
        match self.short_text(libc::PATH_MAX as usize)? {
            text if text.is_empty() || text.contains('\0') => Err(self.expected("a path")),
            text => Ok(self.source.path.parent().unwrap_or(Path::new("")).join(text)),
        }
    }
}
