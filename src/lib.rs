//! The inside of the `rtud` program. It is a library for the sake of the project's own tests, benchmarks and fuzz
//! targets, and is no stable interface; applications use the `rtud-image` crate.

pub mod cli;
pub mod config;
mod container;
pub mod line;
pub mod network;
pub mod remote;
pub mod service;
pub mod threads;

pub use rtud_protocol as protocol;
use rtud_table::text::{is_plain, list, word};

/// `text` on one line, with nothing that a terminal would act on. The master can write any string.
pub(crate) fn printable(text: &str) -> String {
    if is_plain(text) {
        return text.into();
    }
    text.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.into() }).collect()
}
