//! Modbus on a serial line and on TCP: bytes and instants in, replies out. No I/O or clock, and a line allocates
//! nothing after set-up.
//!
//! "Serial" and "Application" in comments name sections of *MODBUS over Serial Line* and of the *MODBUS Application
//! Protocol Specification*.
#![forbid(unsafe_code)]

mod allowance;
mod backoff;
mod decoder;
mod describe;
mod diagnostics;
mod dispatcher;
mod echo;
mod frame;
mod framer;
mod framing;
mod functions;
mod handler;
mod handover;
mod inquiries;
mod loop_guard;
pub mod master;
mod options;
mod recent;
mod rejection;
mod shape;
mod station;
mod statistics;
mod tcp;
mod timing;
mod unanswered;

pub use backoff::Backoff;
pub use decoder::{Decoder, DriverCounts, ErrorReporting};
pub use describe::{Narrator, exception_name};
pub use diagnostics::Counters;
pub use dispatcher::{CapturedFrame, PortObserver, Reply};
pub use echo::{EchoKnowledge, EchoMode};
pub use frame::{Bytes, Char, Frame, MAX_FRAME, MAX_STRAYS, Mode, Soundness, Wire, crc, lrc, with_crc};
pub use framing::Framing;
pub use functions::MissingRange;
pub use handler::{ForeignRead, RequestLog, SlaveReport};
pub use handover::{ADDRESSED_FUNCTIONS, Handover};
pub use inquiries::{Applications, Decision, Question, Requester, Ticket};
pub use options::{FUNCTIONS, MAX_IDENTITY_OBJECT, MAX_SLAVE_TEXT, SlaveOptions};
pub use recent::RecentCounts;
pub use rejection::{Exception, Rejection, Rule, Subject};
pub use shape::{frame_length, writes};
pub use station::{Report, Station};
pub use statistics::{FrameOutcome, LineStatistics};
pub use tcp::{Adu, Heard, MBAP_HEADER, StreamRules, TcpError, TcpExchange, TcpFraming, TcpReader, TcpServer};
pub use timing::{Batching, Strictness, Time, Timing};
