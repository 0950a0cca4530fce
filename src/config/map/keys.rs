//! The keys of a `map` as the user has written them.

use std::path::Path;

use rtud_table::{Fix, Options};

use super::section::MapSection;
use crate::config::keys;
use crate::config::source::Source;
use crate::config::toml::{self, Document, Section, TomlValue};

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
        MapSection::read(&slave.get("map")?).ok().map(|map| map.options)
    }
}
