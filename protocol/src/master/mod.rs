//! The master's side: polling other devices, and overhearing what they tell another master.
//!
//! [`Master`] keeps the serial line's rules for one transaction at a time. It runs on a line thread, and allocates
//! nothing. [`Poller`] decides what to ask and which replies to believe, and [`Overhearer`] does the latter for another
//! master's traffic. Those two allocate.

mod device;
mod ledger;
mod line;
mod mbap;
mod overhearer;
mod plan;
mod poller;
mod request;
mod sharing;

use std::time::Duration;

pub use device::{Cause, Health, ReadHealth, RemoteCounters, Rules, WriteOutcome};
pub use line::Master;
pub use mbap::MbapMaster;
pub use overhearer::{Overheard, Overhearer};
pub use plan::{Limits, PlannedRead, Wanted, plan};
pub use poller::{Event, FAILURES_SHARE, Job, Next, Poller};
pub use request::{Body, Request};

use crate::Time;

/// A request, and how to wait before and after it.
#[derive(Clone, Copy, Debug)]
pub struct Transaction {
    pub request: Request,
    /// The silence before it, if that is longer than t3.5.
    pub pause: Duration,
    /// From its end to the start of the reply.
    pub timeout: Duration,
}

/// How a transaction has ended.
#[derive(Clone, Copy, Debug)]
pub struct Completion {
    /// The address and PDU of a reply or an exception that fits the request.
    pub reply: Result<Body, Failure>,
    pub at: Time,
    /// The replies of this device that fitted no open request, since its last transaction.
    pub unexpected: u16,
    /// The converter seems to have another client.
    pub is_shared: bool,
}

impl Completion {
    pub fn failed(failure: Failure, at: Time) -> Self {
        Self { reply: Err(failure), at, unexpected: 0, is_shared: false }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    Timeout,
    /// Something came, and it was no good frame.
    Damaged,
    /// The line was never silent for long enough, so the request was not sent.
    NeverSilent,
    /// Another master has asked something, and the next reply may be for it.
    OtherMaster,
    /// The port or the connection went away.
    LinkLost,
}

/// For how long a reply can still be expected after a request with this `timeout`.
fn owed_for(timeout: Duration) -> Duration {
    (20 * timeout).max(Duration::from_secs(10))
}
