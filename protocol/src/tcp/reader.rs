//! One connection's input, from bytes and instants to frames and what each of them is.

use super::behind::Behind;
use super::bus::SharedBus;
use super::cutter::{Cutter, Heard};
use super::echo::EchoWatch;
use super::pipeline::Pipeline;
use super::{Adu, TcpFraming, TcpServer};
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
    /// `None` on a shared bus, whose cutter knows when the master has moved on.
    behind: Option<Behind>,
    /// The frame that was handed out last, if it had waited, and when it came.
    current: Option<Box<(Adu, Time)>>,
}

impl TcpReader {
    pub fn new(StreamRules { framing, shared_bus, echo, is_dialled }: StreamRules, now: Time) -> Self {
        Self {
            cutter: if shared_bus { Box::new(SharedBus::new(now)) } else { Box::new(Pipeline::new(framing, now)) },
            echo: (framing == TcpFraming::Rtu).then(|| Box::new(EchoWatch::new(echo, shared_bus || is_dialled))),
            behind: (!shared_bus).then(|| Behind::new(framing)),
            current: None,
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
        self.current = None;
        match self.behind.as_mut().and_then(Behind::pop) {
            Some((frame, heard, came_at)) => Some((&self.current.insert(Box::new((frame, came_at))).0, heard)),
            None => cut(&mut *self.cutter, &mut self.echo, now),
        }
    }

    /// When the frame that was handed out last came, if it has had to wait its turn.
    pub fn waited_since(&self) -> Option<Time> {
        self.current.as_ref().map(|current| current.1)
    }

    /// Takes note that the latest `request` waits for an application, until `deadline` at most. Call
    /// [`watch`](Self::watch) in place of [`next`](Self::next) until the wait has [ended](Self::end_wait).
    pub fn begin_wait(&mut self, request: &[u8], deadline: Time, now: Time) {
        self.cutter.postpone_reply(deadline);
        let came_at = self.waited_since().unwrap_or(now);
        if let Some(behind) = &mut self.behind {
            behind.hold(request, came_at);
        }
    }

    /// Takes what has come during the wait, and says why the reply must no longer be sent, if it must not.
    pub fn watch(&mut self, now: Time) -> Option<Rule> {
        let Some(behind) = &mut self.behind else {
            return self.why_too_late(now).map(|rule| if rule == Rule::OtherTraffic { Rule::Undecided } else { rule });
        };
        while behind.has_room()
            && let Some((frame, heard)) = cut(&mut *self.cutter, &mut self.echo, now)
        {
            behind.push(frame, heard, now);
        }
        behind.is_overtaken().then_some(Rule::Undecided)
    }

    /// Whether to read on.
    pub fn has_room(&self) -> bool {
        self.behind.as_ref().is_none_or(Behind::has_room)
    }

    /// Takes note that the client has closed its side. It has given up, unless it does so along with its requests.
    pub fn closed(&mut self, now: Time) {
        self.behind.iter_mut().for_each(|behind| behind.give_up_before(now));
    }

    pub fn end_wait(&mut self) {
        self.behind.as_mut().and_then(Behind::pop);
    }

    /// Why the reply to the latest request must no longer be sent, if it must not.
    pub fn why_too_late(&self, now: Time) -> Option<Rule> {
        self.cutter.why_too_late(now)
    }

    /// Takes note of the reply to `request`, which may come back.
    pub fn sent(&mut self, request: &[u8], reply: &[u8], now: Time) {
        if let Some(echo) = &mut self.echo {
            echo.sent(request, reply, now);
        }
    }
}

fn cut<'a>(cutter: &'a mut dyn Cutter, echo: &mut Option<Box<EchoWatch>>, now: Time) -> Option<(&'a [u8], Heard)> {
    let (frame, heard) = cutter.next(now)?;
    Some((frame, echo.as_mut().map_or(heard, |echo| echo.judge(frame, heard, now))))
}
