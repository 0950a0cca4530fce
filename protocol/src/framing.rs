//! The settings of a line that concern its frames.

use std::time::Duration;

use crate::{EchoMode, Mode, Strictness};

/// How a line's frames are spelled and told apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Framing {
    pub mode: Mode,
    pub strictness: Strictness,
    pub echo: EchoMode,
    /// The pause that voids an ASCII frame.
    pub ascii_timeout: Duration,
    pub ascii_bare_end: bool,
    pub byte_registers: bool,
    /// Whether broadcasts are executed. They are counted either way.
    pub broadcasts: bool,
}

impl Default for Framing {
    fn default() -> Self {
        Self {
            mode: Mode::Rtu,
            strictness: Strictness::Auto,
            echo: EchoMode::Auto,
            ascii_timeout: Duration::from_secs(1),
            ascii_bare_end: false,
            byte_registers: false,
            broadcasts: true,
        }
    }
}
