//! Deciding on writes, and serving functions.

use std::ffi::c_int;
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;

use rtud_image::Subject;

use crate::arguments::{array, need, timeout};
use crate::constants::RTUD_ASKED_WRITES;
use crate::image::Image;
use crate::results::{create, milliseconds, put};
use crate::status::{CallResult, RTUD_NOTHING, RTUD_OK, Status, free, guard, guard_status, invalid};
use crate::values::{Entry, Values};

/// A master's request that waits for an answer. Answer it once, from any thread, and then free it.
#[repr(C)]
pub struct Request {
    /// The slave that it is for. A broadcast gives one request for each slave that asks.
    pub slave: u32,
    /// Its function code.
    pub function: u32,
    /// Whether it is a write that needs consent, and not a function to serve.
    pub is_write: bool,
    /// Whether it was addressed to all slaves. No reply is then sent, whatever the answer.
    pub broadcast: bool,
    /// The number of bytes in `data`.
    pub length: usize,
    /// What follows the function code, without the check.
    pub data: *const u8,
    /// For a write, every point that it touches, with the value that it would get. Otherwise it has no values.
    pub points: *const Values,
    /// The library's own.
    held: Box<Held>,
}

/// What a request's pointers lead to.
pub struct Held {
    inner: rtud_image::Request,
    points: Values,
}

impl From<rtud_image::Request> for Request {
    fn from(inner: rtud_image::Request) -> Self {
        let entries = inner.points.iter().map(|(name, value)| Entry::written(name, value.clone())).collect();
        let held = Box::new(Held { inner, points: Values { entries } });
        Self {
            slave: held.inner.slave.get().into(),
            function: held.inner.function.into(),
            is_write: held.inner.is_write(),
            broadcast: held.inner.broadcast,
            length: held.inner.data.len(),
            data: held.inner.data.as_ptr(),
            points: &raw const held.points,
            held,
        }
    }
}

/// The requests that the service leaves to this application. It carries on by itself when the service restarts.
pub struct Requests(rtud_image::Requests);

fn answer(request: Option<&Request>, give: impl FnOnce(&rtud_image::Request) -> CallResult) -> Status {
    guard(|| give(&need(request, "request")?.held.inner))
}

/// Takes the requests of the picked slave, or of all if none is picked. `subjects` are function codes and
/// RTUD_ASKED_WRITES; with a `count` of 0 it takes every kind.
///
/// RTUD_ERROR_IN_USE means that another application has some of them. If no service is running, that comes from a later
/// wait.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rtud_requests_new(
    image: Option<&Image>,
    subjects: *const u8,
    count: usize,
    requests: Option<&mut MaybeUninit<*mut Requests>>,
) -> Status {
    create(requests, "requests", || {
        // SAFETY: the header demands that the array is as long as `count` says.
        let codes = unsafe { array(subjects, count, "subjects") }?;
        let subject = |&code: &u8| if code == RTUD_ASKED_WRITES { Subject::Writes } else { Subject::Function(code) };
        let (image, subjects) = (&need(image, "image")?.inner, codes.iter().map(subject).collect::<Vec<_>>());
        Ok(Requests(if subjects.is_empty() { image.requests() } else { image.requests_for(&subjects) }?))
    })
}

/// Waits up to `timeout_ms`, which may be 0 or RTUD_FOREVER, for the next request whose time has not passed.
///
/// With RTUD_OK, `request` gets it; otherwise NULL. RTUD_NOTHING means that the time ran out or a signal handler ran.
#[unsafe(no_mangle)]
pub extern "C" fn rtud_requests_wait(
    requests: Option<&mut Requests>,
    timeout_ms: i64,
    request: Option<&mut MaybeUninit<*mut Request>>,
) -> Status {
    guard_status(|| {
        let request = need(request, "request")?.write(std::ptr::null_mut());
        let Some(next) = need(requests, "requests")?.0.wait(timeout(timeout_ms))? else { return Ok(RTUD_NOTHING) };
        *request = Box::into_raw(Box::new(next.into()));
        Ok(RTUD_OK)
    })
}

/// A descriptor for poll() and event loops. When it is readable, call rtud_requests_wait() with a timeout of 0, which
/// may give RTUD_NOTHING. Do not read or close it.
#[unsafe(no_mangle)]
pub extern "C" fn rtud_requests_descriptor(
    requests: Option<&Requests>,
    descriptor: Option<&mut MaybeUninit<c_int>>,
) -> Status {
    guard(|| put(descriptor, "descriptor", need(requests, "requests")?.0.descriptor().as_raw_fd()))
}

/// Gives the requests up, so that another application can take them. Those that are open get exception 04.
#[unsafe(no_mangle)]
pub extern "C" fn rtud_requests_free(requests: Option<Box<Requests>>) {
    free(requests);
}

/// Lets a write take effect, or acknowledges a function whose reply has no data of its own. An accepted write can still
/// come to nothing, so act on it when rtud_writes_wait() reports it.
///
/// As with each answer, one that comes too late is no error, and changes nothing.
#[unsafe(no_mangle)]
pub extern "C" fn rtud_request_accept(request: Option<&Request>) -> Status {
    answer(request, |request| Ok(request.accept()?))
}

/// Answers a function with up to 252 bytes, which follow the function code. A byte count is part of them.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rtud_request_reply(request: Option<&Request>, data: *const u8, length: usize) -> Status {
    // SAFETY: the header demands that the array is as long as `length` says.
    answer(request, |request| Ok(request.reply(unsafe { array(data, length, "data") }?)?))
}

/// Gives the master the exception `code`, from 1 to 255. A write then changes nothing.
#[unsafe(no_mangle)]
pub extern "C" fn rtud_request_refuse(request: Option<&Request>, code: u32) -> Status {
    let code = || code.try_into().map_err(|_| invalid(format!("{code} is no exception code; they are 1 to 255")));
    answer(request, |request| Ok(request.refuse(code()?)?))
}

/// Gives the master no reply. A write then changes nothing.
#[unsafe(no_mangle)]
pub extern "C" fn rtud_request_ignore(request: Option<&Request>) -> Status {
    answer(request, |request| Ok(request.ignore()?))
}

/// How many milliseconds of the slave's ask_timeout are left; 0 for NULL.
#[unsafe(no_mangle)]
pub extern "C" fn rtud_request_time_left(request: Option<&Request>) -> i64 {
    request.map_or(0, |request| milliseconds(Some(request.held.inner.time_left())))
}

/// Frees a request. If it has not been answered, the master gets exception 04.
#[unsafe(no_mangle)]
pub extern "C" fn rtud_request_free(request: Option<Box<Request>>) {
    free(request);
}
