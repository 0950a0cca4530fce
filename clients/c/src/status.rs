//! Result codes, the message behind the latest error, and the barrier that stops panics.

use std::cell::RefCell;
use std::ffi::{CString, c_char, c_int};
use std::panic::{AssertUnwindSafe, catch_unwind};

use rtud_image::{Error, ErrorKind};

/// RTUD_OK or a negative error. Only the calls that wait have positive results.
pub type Status = c_int;

/// Done.
pub const RTUD_OK: Status = 0;
/// Nothing came before the time ran out or a signal handler ran.
pub const RTUD_NOTHING: Status = 1;
/// The reader fell behind, or the image was made anew with other values; rtud_writes_lost() counts the missed writes.
pub const RTUD_LOST: Status = 2;
/// No service has created an image of this name.
pub const RTUD_ERROR_NOT_FOUND: Status = -1;
/// This user may not open the image in this way.
pub const RTUD_ERROR_PERMISSION: Status = -2;
/// The image has a format version that this library does not read.
pub const RTUD_ERROR_VERSION: Status = -3;
/// Something overwrote or truncated the image, and the service has not rebuilt it yet.
pub const RTUD_ERROR_DAMAGED: Status = -4;
/// No such slave, point or address.
pub const RTUD_ERROR_UNKNOWN_KEY: Status = -5;
/// The value has the wrong type or does not fit.
pub const RTUD_ERROR_BAD_VALUE: Status = -6;
/// The image was opened read-only.
pub const RTUD_ERROR_READ_ONLY: Status = -7;
/// An argument is NULL, malformed or over a limit.
pub const RTUD_ERROR_INVALID: Status = -8;
/// The buffer is too small for the result.
pub const RTUD_ERROR_TOO_SMALL: Status = -9;
/// The operating system refused for another reason.
pub const RTUD_ERROR_SYSTEM: Status = -10;
/// A bug in this library.
pub const RTUD_ERROR_INTERNAL: Status = -11;
/// Another application answers these requests.
pub const RTUD_ERROR_IN_USE: Status = -12;

#[derive(Clone)]
pub struct CallError(pub Status, pub String);

pub type CallResult<T = ()> = Result<T, CallError>;

impl From<Error> for CallError {
    fn from(error: Error) -> Self {
        let status = match error.kind() {
            ErrorKind::NotFound => RTUD_ERROR_NOT_FOUND,
            ErrorKind::Permission => RTUD_ERROR_PERMISSION,
            ErrorKind::Version => RTUD_ERROR_VERSION,
            ErrorKind::Damaged => RTUD_ERROR_DAMAGED,
            ErrorKind::UnknownKey => RTUD_ERROR_UNKNOWN_KEY,
            ErrorKind::BadValue => RTUD_ERROR_BAD_VALUE,
            ErrorKind::ReadOnly => RTUD_ERROR_READ_ONLY,
            ErrorKind::Invalid => RTUD_ERROR_INVALID,
            ErrorKind::InUse => RTUD_ERROR_IN_USE,
            _ => RTUD_ERROR_SYSTEM,
        };
        Self(status, error.to_string())
    }
}

pub fn c_string(text: &str) -> CString {
    CString::new(text.replace('\0', " ")).unwrap_or_default()
}

pub fn invalid(message: String) -> CallError {
    CallError(RTUD_ERROR_INVALID, message)
}

thread_local! {
    static LAST_ERROR: RefCell<CString> = RefCell::default();
}

/// Runs the body of an exported function.
pub fn guard(body: impl FnOnce() -> CallResult) -> Status {
    guard_status(|| body().map(|()| RTUD_OK))
}

/// Like `guard`, for a body that has several ways to succeed.
pub fn guard_status(body: impl FnOnce() -> CallResult<Status>) -> Status {
    let outcome = catch_unwind(AssertUnwindSafe(body)).unwrap_or_else(|panic| {
        let cause = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        Err(CallError(RTUD_ERROR_INTERNAL, format!("a bug in librtud: {}", cause.unwrap_or("no message"))))
    });
    outcome.unwrap_or_else(|CallError(status, message)| {
        // A call from an exit handler finds the thread's storage gone, and still gets its code.
        let _ = LAST_ERROR.try_with(|last| last.replace(c_string(&message)));
        status
    })
}

/// Frees an object behind the same barrier.
pub fn free<T>(object: Option<Box<T>>) {
    guard(|| {
        drop(object);
        Ok(())
    });
}

/// The cause of this thread's latest error and, where there is one, the fix. Never NULL; valid until the thread's
/// next error.
#[unsafe(no_mangle)]
pub extern "C" fn rtud_last_error() -> *const c_char {
    LAST_ERROR.try_with(|last| last.borrow().as_ptr()).unwrap_or(c"no message is kept while a thread exits".as_ptr())
}

/// A few fixed words for a status. Never NULL.
#[unsafe(no_mangle)]
pub extern "C" fn rtud_status_text(status: Status) -> *const c_char {
    let text = match status {
        RTUD_OK => c"done",
        RTUD_NOTHING => c"no write came",
        RTUD_LOST => c"writes were lost",
        RTUD_ERROR_NOT_FOUND => c"no such image",
        RTUD_ERROR_PERMISSION => c"no permission for the image",
        RTUD_ERROR_VERSION => c"the image has another format version",
        RTUD_ERROR_DAMAGED => c"the image is damaged",
        RTUD_ERROR_UNKNOWN_KEY => c"no such slave, point or address",
        RTUD_ERROR_BAD_VALUE => c"the value does not fit",
        RTUD_ERROR_READ_ONLY => c"the image was opened read-only",
        RTUD_ERROR_INVALID => c"invalid argument",
        RTUD_ERROR_TOO_SMALL => c"the buffer is too small",
        RTUD_ERROR_SYSTEM => c"the operating system refused",
        RTUD_ERROR_INTERNAL => c"a bug in librtud",
        RTUD_ERROR_IN_USE => c"another application answers these requests",
        _ => c"unknown status",
    };
    text.as_ptr()
}

/// The library's release, such as "0.2.0".
#[unsafe(no_mangle)]
pub extern "C" fn rtud_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_becomes_an_error_with_its_message() {
        assert_eq!(guard(|| panic!("out of {}", "step".to_owned())), RTUD_ERROR_INTERNAL);
        assert_eq!(LAST_ERROR.take().as_c_str(), c"a bug in librtud: out of step");
    }
}
