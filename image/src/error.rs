//! The one error type of this crate.

use std::{fmt, io};

/// What went wrong, for programs that react differently to different failures.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// No service has created an image of this name.
    NotFound,
    /// This user may not open the image in this way.
    Permission,
    /// The image has a format version that this library does not read.
    Version,
    /// Something overwrote or truncated the image, and the service has not rebuilt it yet.
    Damaged,
    /// No such slave, point or address.
    UnknownKey,
    /// The value has the wrong type or does not fit.
    BadValue,
    /// The image was opened read-only.
    ReadOnly,
    /// An argument is malformed or over a limit.
    Invalid,
    /// Another service owns the image, or another application answers these requests.
    InUse,
    /// The operating system refused for another reason.
    System,
}

/// A failure, with a message that names the cause and, where there is one, the fix.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

/// The result of most calls in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    /// Makes an error; layers over this crate use it for their own argument checks.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: shortened(message.into()) }
    }

    pub(crate) fn system(doing: impl fmt::Display, cause: &io::Error) -> Self {
        let denied = cause.kind() == io::ErrorKind::PermissionDenied;
        Self::new(if denied { ErrorKind::Permission } else { ErrorKind::System }, format!("cannot {doing}: {cause}"))
    }

    /// The class of this failure.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

/// Cuts the middle out of a message that quotes a huge key or value. The cause and the fix are at its ends.
fn shortened(message: String) -> String {
    const KEPT: usize = 300;
    let mut offsets = message.char_indices().map(|(offset, _)| offset);
    match (offsets.nth(KEPT), offsets.nth_back(KEPT)) {
        (Some(head), Some(tail)) => format!("{}...{}", &message[..head], &message[tail..]),
        _ => message,
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}
