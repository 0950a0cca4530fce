//! The inside of the `rtud` program. It is a library for the sake of the project's own tests, benchmarks and fuzz
//! targets, and is no stable interface; applications use the `rtud-image` crate.

pub mod cli;
pub mod config;
pub mod line;
pub mod network;
pub mod service;
pub mod threads;

pub use rtud_protocol as protocol;

/// The word that the configuration file and the command line have for `choice`.
pub(crate) fn word(choice: &impl clap::ValueEnum) -> String {
    choice.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
}

/// `items` with commas between them.
pub(crate) fn list(items: impl IntoIterator<Item = impl ToString>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

/// `text` on one line, with nothing that a terminal would act on. The master can write any string.
pub(crate) fn printable(text: &str) -> String {
    if is_plain(text) {
        return text.into();
    }
    text.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.into() }).collect()
}

/// Whether `text` is all printable ASCII, as most is.
pub(crate) fn is_plain(text: &str) -> bool {
    text.bytes().all(|byte| matches!(byte, b' '..=b'~'))
}
