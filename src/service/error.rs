//! The errors that end a command or refuse a reload.

use crate::{config, line};

/// Why the service cannot start or reload, or a command cannot go on.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Wrong usage or configuration.
    #[error("{0}")]
    Wrong(String),
    /// Anything else.
    #[error("{0}")]
    Failed(String),
}

impl From<config::Error> for Error {
    fn from(error: config::Error) -> Self {
        Self::Wrong(error.to_string())
    }
}

impl From<line::Error> for Error {
    fn from(error: line::Error) -> Self {
        if let line::Error::Unsuited(why) = error { Self::Wrong(why) } else { Self::Failed(error.to_string()) }
    }
}

impl From<rtud_image::Error> for Error {
    fn from(error: rtud_image::Error) -> Self {
        use rtud_image::ErrorKind::{BadValue, Invalid, UnknownKey};
        let is_usage = matches!(error.kind(), BadValue | Invalid | UnknownKey);
        if is_usage { Self::Wrong(error.to_string()) } else { Self::Failed(error.to_string()) }
    }
}

impl From<rtud_control::Error> for Error {
    fn from(error: rtud_control::Error) -> Self {
        if let rtud_control::Error::Name(error) = error { error.into() } else { Self::Failed(error.to_string()) }
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::Failed(error.to_string())
    }
}
