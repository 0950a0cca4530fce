//! One request that the service has put to this application, and the ways to answer it.

use std::num::NonZeroU8;
use std::os::unix::net::UnixStream;
use std::sync::Weak;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crate::messages::{Answer, MAX_DATA, Question, send};
use crate::{Error, ErrorKind, Result, SlaveId, Value};

/// The standard functions whose reply begins with a count of the bytes that follow.
const COUNTED: [u8; 8] = [1, 2, 3, 4, 12, 17, 20, 23];
/// The other standard functions whose reply has data that only the application knows.
const WITH_DATA: [u8; 4] = [7, 11, 24, 43];

/// A master's request that waits for an answer. It may be answered from any thread, once.
///
/// Dropping it unanswered gives the master exception 04. An answer that comes too late is no error, and changes nothing.
#[derive(Debug)]
pub struct Request {
    /// The slave that it is for. A broadcast gives one request for each slave that asks.
    pub slave: SlaveId,
    /// Its function code.
    pub function: u8,
    /// What follows the function code, without the check.
    pub data: Vec<u8>,
    /// For a write that needs consent, every point that it touches, with the value that it would get. It is empty for a
    /// function that the application serves.
    pub points: Vec<(String, Value)>,
    /// Whether it was addressed to all slaves. No reply is then sent, whatever the answer.
    pub broadcast: bool,
    id: u64,
    deadline: Instant,
    /// Whether it is a write, and its function, however the public fields have been changed since.
    asked: (bool, u8),
    is_answered: AtomicBool,
    service: Weak<UnixStream>,
}

impl Request {
    pub(super) fn new(question: Question, time_left: Duration, service: Weak<UnixStream>) -> Self {
        let Question { id, slave, broadcast, function, data, points, .. } = question;
        let (deadline, asked) = (Instant::now() + time_left, (!points.is_empty(), function));
        Self { slave, function, data, points, broadcast, id, deadline, asked, is_answered: false.into(), service }
    }

    /// Whether it is a write that needs consent, and not a function to serve.
    pub fn is_write(&self) -> bool {
        self.asked.0
    }

    /// How much of the slave's `ask_timeout` is left.
    pub fn time_left(&self) -> Duration {
        self.deadline.saturating_duration_since(Instant::now())
    }

    /// Lets a write take effect, or acknowledges a function whose reply has no data of its own. A standard write
    /// function gets its usual reply, and diagnostics an echo.
    ///
    /// An accepted write can still come to nothing, as when the master has moved on. So act on it when
    /// [`Writes`](crate::Writes) reports it.
    pub fn accept(&self) -> Result<()> {
        self.reply(&[])
    }

    /// Answers a function with up to 252 bytes, which follow the function code. A byte count is part of them.
    pub fn reply(&self, data: &[u8]) -> Result<()> {
        let ((is_write, function), length) = (self.asked, data.len());
        let has_count = data.first().is_some_and(|&count| usize::from(count) + 1 == length);
        if is_write && length > 0 {
            Err(invalid("a write is accepted without data, since the service makes its reply"))
        } else if length > MAX_DATA {
            Err(invalid(format!("a reply has room for {MAX_DATA} bytes of data, not {length}")))
        } else if !is_write && COUNTED.contains(&function) && !has_count {
            Err(invalid(format!("a reply to function {function} begins with the number of bytes that follow")))
        } else if WITH_DATA.contains(&function) && length == 0 {
            Err(invalid(format!("a reply to function {function} has data")))
        } else {
            self.answer(Answer::Ok(data))
        }
    }

    /// Gives the master the exception `code`, from 1 to 255. A write then changes nothing.
    pub fn refuse(&self, code: u8) -> Result<()> {
        self.answer(Answer::Exception(NonZeroU8::new(code).ok_or_else(|| invalid("0 is no exception code"))?))
    }

    /// Gives the master no reply. A write then changes nothing.
    pub fn ignore(&self) -> Result<()> {
        self.answer(Answer::Silence)
    }

    fn answer(&self, answer: Answer<'_>) -> Result<()> {
        if self.is_answered.swap(true, Ordering::Relaxed) {
            return Err(invalid("the request has been answered already"));
        }
        // A service that is gone, or has not read for hundreds of answers, is not waiting for this one.
        let _ = self.service.upgrade().map(|socket| send(&socket, &answer.encode(self.id)));
        Ok(())
    }
}

fn invalid(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Invalid, message)
}

impl Drop for Request {
    fn drop(&mut self) {
        // It fails if the request has been answered.
        let _ = self.answer(Answer::Dropped);
    }
}
