//! TOML: parsing a file, and typed reading of its values.

mod count;
mod document;
mod section;

use rtud_table::text::toml_string as string;

pub(super) use document::Document;
pub(super) use section::{Section, TomlValue};

pub(super) fn key(text: &str) -> String {
    let is_bare = !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || c == '_' || c == '-');
    if is_bare { text.into() } else { string(text) }
}

/// Keys, and values that are TOML already, as a table on one line.
pub(super) fn inline_table(entries: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>) -> String {
    let pairs = entries.into_iter().map(|(name, value)| format!("{} = {}", key(name.as_ref()), value.as_ref()));
    format!("{{ {} }}", crate::list(pairs))
}
