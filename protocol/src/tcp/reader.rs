//! One connection's input, from bytes and instants to frames and what each of them is.

use super::bus::SharedBus;
use super::cutter::{Cutter, Heard};
use super::echo::EchoWatch;
use super::pipeline::Pipeline;
use super::{TcpFraming, TcpServer};
use crate::{EchoMode, Rule, Time};

/// What a connection carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StreamRules {
    pub framing: TcpFraming,
    /// It leads to a bus that has other slaves. This and `echo` are for RTU framing.
    pub shared_bus: bool,
    pub echo: EchoMode,
    /// rtud has dialled it, so the other end is a converter even without a shared bus.
    pub is_dialled: bool,
}

impl Default for StreamRules {
    fn default() -> Self {
        Self { framing: TcpFraming::Mbap, shared_bus: false, echo: EchoMode::Auto, is_dialled: false }
    }
}

pub struct TcpReader {
    cutter: Box<dyn Cutter>,
    echo: Option<Box<EchoWatch>>,
}

impl TcpReader {
    pub fn new(StreamRules { framing, shared_bus, echo, is_dialled }: StreamRules, now: Time) -> Self {
        Self {
            cutter: if shared_bus { Box::new(SharedBus::new(now)) } else { Box::new(Pipeline::new(framing, now)) },
            echo: (framing == TcpFraming::Rtu).then(|| Box::new(EchoWatch::new(echo, shared_bus || is_dialled))),
        }
    }

    /// Where to read to. There is room whenever [`next`](Self::next) has nothing left.
    pub fn room(&mut self) -> &mut [u8] {
        self.cutter.room()
    }

    /// Takes the `count` bytes that one read has put into the [`room`](Self::room).
    pub fn receive(&mut self, count: usize, now: Time, server: &mut TcpServer) {
        self.cutter.receive(count, now, server);
        if let Some(echo) = &mut self.echo {
            echo.received();
        }
    }

    /// Takes note that nothing was there to read at `now`.
    pub fn idle(&mut self, now: Time, server: &mut TcpServer) {
        self.cutter.idle(now, server);
    }

    /// When [`idle`](Self::idle) next has something to do.
    pub fn deadline(&self) -> Option<Time> {
        self.cutter.deadline()
    }

    /// The oldest bytes that are settled, for [`TcpServer::take`].
    pub fn next(&mut self, now: Time) -> Option<(&[u8], Heard)> {
        let (frame, heard) = self.cutter.next(now)?;
        Some((frame, self.echo.as_mut().map_or(heard, |echo| echo.judge(frame, heard, now))))
    }

    /// Why the reply to the latest request must no longer be sent, if it must not.
    pub fn why_too_late(&self, now: Time) -> Option<Rule> {
        self.cutter.why_too_late(now)
    }

    /// Takes note of a reply, which may come back.
    pub fn sent(&mut self, reply: &[u8], now: Time) {
        if let Some(echo) = &mut self.echo {
            echo.sent(reply, now);
        }
    }
}
