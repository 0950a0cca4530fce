//! What the service and an answering application say to each other over the control socket. docs/formats.md describes it.

use std::fmt;
use std::io::{self, Read};
use std::num::NonZeroU8;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use rustix::net::SendFlags;

use crate::model::bytes::{Reader, Writer};
use crate::{SlaveId, Value};

/// What a request or a reply holds after its function code (Application Protocol 4.1).
pub const MAX_DATA: usize = 252;
/// Enough for 1968 coils that are points with the longest names.
const MAX_MESSAGE: usize = 4 << 20;
const LENGTH_BYTES: usize = 4;

/// A kind of request that one application answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Subject {
    /// The writes to points with `ask = true`.
    Writes,
    /// The requests with this code, from 1 to 127, as far as the slave's `function` list hands them over.
    Function(u8),
}

impl Subject {
    fn bit(self) -> Option<u128> {
        match self {
            Self::Writes => Some(1),
            Self::Function(code) => (1..=127).contains(&code).then(|| 1 << code),
        }
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Writes => f.write_str("writes"),
            Self::Function(code) => write!(f, "function {code}"),
        }
    }
}

/// The requests that an application wants. As text it is the line that opens the conversation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Claim {
    /// `None` for all.
    slave: Option<SlaveId>,
    subjects: u128,
}

impl Claim {
    pub(crate) fn of_all(slave: Option<SlaveId>) -> Self {
        Self { slave, subjects: u128::MAX }
    }

    /// `None` if there is no subject, or a code is no function's.
    pub(crate) fn new(slave: Option<SlaveId>, subjects: &[Subject]) -> Option<Self> {
        let subjects = subjects.iter().try_fold(0, |bits, subject| Some(bits | subject.bit()?))?;
        (subjects != 0).then_some(Self { slave, subjects })
    }

    /// `None` if `line` is no claim.
    pub fn parse(line: &[u8]) -> Option<Self> {
        let (slave, subjects) =
            str::from_utf8(line).ok()?.strip_prefix("answer ")?.strip_suffix('\n')?.split_once(' ')?;
        Some(Self { slave: SlaveId::new(slave.parse().ok()?), subjects: u128::from_str_radix(subjects, 16).ok()? })
    }

    /// Whether it wants these requests.
    pub fn covers(&self, slave: SlaveId, subject: Subject) -> bool {
        self.slave.is_none_or(|id| id == slave) && subject.bit().is_some_and(|bit| self.subjects & bit != 0)
    }

    /// In words, what both want, if anything.
    pub fn overlap(&self, other: &Self) -> Option<String> {
        let what = match (self.subjects & other.subjects, self.slave.zip(other.slave)) {
            (0, _) => return None,
            (_, Some((ours, theirs))) if ours != theirs => return None,
            (u128::MAX, _) => "all requests".into(),
            (bits, _) if bits & 1 != 0 => Subject::Writes.to_string(),
            (bits, _) => Subject::Function(bits.trailing_zeros() as u8).to_string(),
        };
        Some(self.slave.or(other.slave).map_or(what.clone(), |id| format!("{what} for slave {id}")))
    }
}

impl fmt::Display for Claim {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "answer {} {:x}", self.slave.map_or(0, SlaveId::get), self.subjects)
    }
}

/// A request, as the service puts it to an application.
#[derive(Clone, Debug, PartialEq)]
#[allow(missing_docs, reason = "they are the fields of `Request`")]
pub struct Question {
    pub id: u64,
    /// By the service's clock.
    pub deadline: Duration,
    pub slave: SlaveId,
    pub broadcast: bool,
    pub function: u8,
    pub data: Vec<u8>,
    pub points: Vec<(String, Value)>,
}

/// What the service says.
#[derive(Clone, Debug, PartialEq)]
pub enum Notice {
    /// The claim holds.
    Granted,
    /// It does not, for this reason.
    Denied(String),
    /// A request.
    Question(Question),
}

impl Notice {
    /// As a message.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Writer(Vec::new());
        match self {
            Self::Granted => out.put([0]),
            Self::Denied(why) => {
                out.put([1]);
                out.text(why);
            }
            Self::Question(question) => {
                out.put([2, question.slave.get(), question.broadcast.into(), question.function]);
                out.put(question.id.to_le_bytes());
                out.put((question.deadline.as_nanos() as u64).to_le_bytes());
                out.list(&question.data, |out, &byte| out.put([byte]));
                out.points(&question.points);
            }
        }
        out.0
    }

    /// `None` for a kind that a later release has added.
    pub(crate) fn decode(message: &[u8]) -> Option<Self> {
        let from = &mut Reader(message);
        match from.take()? {
            [0] => Some(Self::Granted),
            [1] => from.text().map(Self::Denied),
            [2] => Some(Self::Question(Question {
                slave: SlaveId::new(from.take::<1>()?[0])?,
                broadcast: from.flag()?,
                function: from.take::<1>()?[0],
                id: u64::from_le_bytes(from.take()?),
                deadline: Duration::from_nanos(u64::from_le_bytes(from.take()?)),
                data: from.list(|from| Some(from.take::<1>()?[0]))?,
                points: from.points()?,
            })),
            _ => None,
        }
    }
}

/// What an application says about a question.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer<'a> {
    /// With the reply's data, if it gives any.
    Ok(&'a [u8]),
    /// With its code.
    Exception(NonZeroU8),
    /// No reply.
    Silence,
    /// It has let go of the request without an answer.
    Dropped,
}

impl<'a> Answer<'a> {
    pub(crate) fn encode(self, question: u64) -> Vec<u8> {
        let mut out = Writer(question.to_le_bytes().into());
        match self {
            Self::Ok(data) => out.put([&[0], data].concat()),
            Self::Exception(code) => out.put([1, code.get()]),
            Self::Silence => out.put([2]),
            Self::Dropped => out.put([3]),
        }
        out.0
    }

    /// With the id of its question.
    pub fn decode(message: &'a [u8]) -> Option<(u64, Self)> {
        let (question, rest) = message.split_first_chunk()?;
        let answer = match *rest {
            [0, ref data @ ..] if data.len() <= MAX_DATA => Self::Ok(data),
            [1, code] => Self::Exception(NonZeroU8::new(code)?),
            [2] => Self::Silence,
            [3] => Self::Dropped,
            _ => return None,
        };
        Some((u64::from_le_bytes(*question), answer))
    }
}

/// Sends a message without waiting. After `WouldBlock` none of it has gone; after any other error the socket is of no
/// more use.
pub fn send(socket: &UnixStream, message: &[u8]) -> io::Result<()> {
    send_bytes(socket, &[&(message.len() as u32).to_le_bytes(), message].concat())
}

pub(crate) fn send_bytes(socket: &UnixStream, bytes: &[u8]) -> io::Result<()> {
    // A C program need not have switched SIGPIPE off.
    match rustix::net::send(socket, bytes, SendFlags::NOSIGNAL | SendFlags::DONTWAIT)? {
        count if count == bytes.len() => Ok(()),
        _ => Err(io::ErrorKind::WriteZero.into()),
    }
}

/// The message that is arriving on a socket. It reads no further, so the socket is readable while more are waiting.
#[derive(Default)]
pub struct Inbox(Vec<u8>);

impl Inbox {
    /// The next message, once all of it has come. `socket` must not block. An error means that it is closed.
    pub fn next(&mut self, socket: &UnixStream) -> io::Result<Option<Vec<u8>>> {
        loop {
            let length = self.0.first_chunk().map_or(0, |&bytes| u32::from_le_bytes(bytes) as usize);
            if length > MAX_MESSAGE {
                return Err(io::ErrorKind::InvalidData.into());
            }
            let lacking = LENGTH_BYTES + length - self.0.len();
            if lacking == 0 {
                return Ok(Some(std::mem::take(&mut self.0).split_off(LENGTH_BYTES)));
            }
            match socket.take(lacking as u64).read_to_end(&mut self.0) {
                Ok(count) if count < lacking => return Err(io::ErrorKind::UnexpectedEof.into()),
                Ok(_) => {}
                Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => return Ok(None),
                Err(cause) => return Err(cause),
            }
        }
    }
}
