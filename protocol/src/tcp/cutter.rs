//! What the ways to cut a stream into frames have in common.

use std::time::Duration;

use super::{TcpError, TcpServer};
use crate::{Rule, Time};

/// A longer gap between two segments is taken for silence on the converter's bus.
pub(super) const PAUSE: Duration = Duration::from_millis(100);

/// What some bytes of a stream are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Heard {
    Request,
    /// A request for one of our slaves that it is too late to answer.
    Missed(Rule),
    Broadcast,
    /// Another slave's request, or another device's reply.
    Foreign,
    /// Our own reply. If that is a guess, it may have been the master repeating a write.
    Echo {
        is_guess: bool,
    },
    /// A converter's heartbeat or registration packet.
    Text,
    Damage,
    /// Nothing can be read after it.
    Unreadable(TcpError),
}

impl Heard {
    /// Whether it is whole and good.
    pub fn is_frame(self) -> bool {
        !matches!(self, Self::Text | Self::Damage | Self::Unreadable(_))
    }
}

/// A way to cut a stream. [`TcpReader`](super::TcpReader) describes the methods.
pub(super) trait Cutter: Send {
    fn room(&mut self) -> &mut [u8];
    fn receive(&mut self, count: usize, now: Time, server: &mut TcpServer);
    fn idle(&mut self, now: Time, server: &mut TcpServer);
    fn deadline(&self) -> Option<Time>;
    fn next(&mut self, now: Time) -> Option<(&[u8], Heard)>;
    fn why_too_late(&self, _now: Time) -> Option<Rule> {
        None
    }
    /// Lets the reply to the latest request be due as late as `until`.
    fn postpone_reply(&mut self, _until: Time) {}
}
