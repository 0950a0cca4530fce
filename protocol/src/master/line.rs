//! The master's state diagram of the serial line (Serial 2.4.1), for one transaction at a time.
//!
//! Characters pass through the same echo filter and framer as a slave's.

use std::time::Duration;

use super::sharing::Sharing;
use super::{Body, Completion, Failure, Request, Transaction, owed_for};
use crate::echo::{Echo, EchoOutput};
use crate::framer::{self, FrameClass, Framer, OwnIds};
use crate::shape::{self, Length};
use crate::{
    CapturedFrame, Char, EchoKnowledge, EchoMode, Frame, FrameOutcome, Framing, LineStatistics, Mode, PortObserver,
    Report, Time, Timing, Wire,
};

#[derive(Clone, Copy)]
enum State {
    Idle,
    AwaitingSilence { transaction: Transaction, give_up: Time },
    AwaitingReply(Open),
    Done(Completion),
}

/// A request that has been sent.
#[derive(Clone, Copy)]
struct Open {
    request: Request,
    /// The port must have handed over the start of the reply by then,
    begin_by: Time,
    /// and its end by then.
    end_by: Time,
    /// When the first character came that may be the reply's.
    began: Option<Time>,
    damaged_bytes: usize,
    /// From its time-out on, a reply to it is no sign of another client for this long.
    excuse: Duration,
}

pub struct Master {
    echo: Echo,
    framer: Box<dyn Framer>,
    no_ids: OwnIds,
    exchange: Exchange,
}

/// What becomes of frames.
struct Exchange {
    mode: Mode,
    timing: Timing,
    state: State,
    statistics: LineStatistics,
    /// The end of the latest traffic, ours included.
    quiet_since: Time,
    last_sent: Frame,
    /// Whether the first frame since this was last taken was good.
    first_was_good: Option<bool>,
    /// For each id.
    unexpected: [u16; 256],
    /// The id that another master has asked, and when. It is forgotten when that device replies.
    rival: Option<(u8, Time)>,
    /// Only behind a converter.
    sharing: Option<Sharing>,
    /// A reply to the open request that counts only if no other comes.
    first_reply: Option<Body>,
}

impl Master {
    pub fn new(framing: Framing, timing: Timing, now: Time) -> Self {
        let exchange = Exchange {
            mode: framing.mode,
            timing,
            state: State::Idle,
            statistics: LineStatistics::default(),
            quiet_since: now,
            last_sent: Frame::default(),
            first_was_good: None,
            unexpected: [0; _],
            rival: None,
            sharing: None,
            first_reply: None,
        };
        let (echo, framer) = (Echo::new(framing.echo, timing), framer::new(framing, timing, now));
        Self { echo, framer, no_ids: OwnIds::new(std::iter::empty()), exchange }
    }

    /// For the bus behind a serial converter. `learned` is what is known about its echo.
    pub fn of_converter(learned: EchoMode, now: Time) -> Self {
        let mut master = Self::new(Framing::default(), Timing::of_converter(), now);
        master.echo.recall(learned);
        master.exchange.sharing = Some(Sharing::default());
        master
    }

    /// Starts afresh on a port that was just opened. Counters carry on. `learned` is what is known about its echo.
    pub fn restart(&mut self, framing: Framing, timing: Timing, learned: EchoMode, now: Time) {
        let statistics = self.exchange.statistics;
        *self = Self::new(framing, timing, now);
        self.exchange.statistics = statistics;
        self.echo.recall(learned);
    }

    /// Whether it can [`begin`](Self::begin) a transaction.
    pub fn is_idle(&self) -> bool {
        matches!(self.exchange.state, State::Idle)
    }

    pub fn begin(&mut self, transaction: Transaction, now: Time) {
        let give_up = now + transaction.pause + transaction.timeout + self.exchange.longest_frame();
        self.exchange.state = State::AwaitingSilence { transaction, give_up };
    }

    /// Drops a request that has not been sent.
    pub fn withdraw(&mut self) {
        if let State::AwaitingSilence { .. } = self.exchange.state {
            self.exchange.state = State::Idle;
        }
    }

    /// When the waiting request may be sent, unless more traffic comes. `None` also while a frame may be arriving.
    pub fn due(&self) -> Option<Time> {
        let State::AwaitingSilence { transaction, .. } = &self.exchange.state else { return None };
        let Exchange { timing, quiet_since, rival, .. } = &self.exchange;
        let after_silence = *quiet_since + timing.t35.max(timing.turnaround).max(transaction.pause);
        let after_rival = rival.map_or(Time::ZERO, |(_, asked)| asked + transaction.timeout);
        self.is_settled().then(|| after_silence.max(after_rival))
    }

    /// The waiting request, as it is sent.
    pub fn wire(&self) -> Option<Wire> {
        let State::AwaitingSilence { transaction, .. } = &self.exchange.state else { return None };
        Some(self.exchange.mode.encode(transaction.request.body()))
    }

    /// Takes note that the waiting request started at `start`.
    pub fn sent(&mut self, wire: &Wire, start: Time, observer: &mut dyn PortObserver) {
        let exchange = &mut self.exchange;
        let State::AwaitingSilence { transaction: Transaction { request, timeout, .. }, .. } = exchange.state else {
            return;
        };
        let (timing, reply_length) = (&exchange.timing, exchange.mode.wire_length(request.reply_length()));
        let end = start + timing.driver_delay + timing.of(wire.len());
        let begin_by = end + timeout + if timing.paced { timing.hold(0) } else { Duration::ZERO };
        let end_by = begin_by + timing.of(reply_length) + timing.slowest_sender(reply_length) + timing.hold(0);
        exchange.state = State::AwaitingReply(Open {
            request,
            begin_by,
            end_by,
            began: None,
            damaged_bytes: 0,
            excuse: owed_for(timeout),
        });
        exchange.quiet_since = end;
        exchange.last_sent = Frame { bytes: exchange.mode.with_check(request.body()), end: start };
        observer.saw(&CapturedFrame { frame: exchange.last_sent, outcome: None, rejection: None, slave: None });
        self.echo.sent(wire, request.is_answered_by(request.body()), start);
        self.framer.expect_reply_to(request.body());
    }

    /// Takes the characters of one read.
    pub fn receive(&mut self, chars: &[Char], now: Time, observer: &mut dyn PortObserver) {
        if !chars.is_empty() {
            self.exchange.statistics.received(chars);
            self.exchange.quiet_since = self.exchange.quiet_since.max(now);
            self.filter(now, observer, |echo, pass| echo.receive(chars, now, pass));
        }
    }

    /// Takes what a serial converter has passed on, which may begin with text of its own.
    pub fn receive_from_converter(&mut self, bytes: &[u8], now: Time, observer: &mut dyn PortObserver) {
        let text = if self.is_settled() { crate::tcp::text::in_front(bytes) } else { 0 };
        self.receive(&bytes[text..].iter().map(|&byte| byte.into()).collect::<Vec<_>>(), now, observer);
    }

    /// Takes note that nothing was there to read at `now`.
    pub fn idle(&mut self, now: Time, observer: &mut dyn PortObserver) {
        self.filter(now, observer, |echo, pass| echo.idle(now, pass));
        if !self.echo.is_holding() {
            let exchange = &mut self.exchange;
            self.framer.idle(now, &self.no_ids, &mut |frame, class| exchange.take(frame, class, observer));
            self.tell_echo_filter();
        }
        if let Some((_, failure)) = self.expiry().filter(|&(at, _)| now >= at) {
            let first_reply = self.exchange.first_reply;
            self.exchange.statistics.count(FrameOutcome::Unanswered, None, None);
            self.exchange.finish(first_reply.filter(|_| failure == Failure::Timeout).ok_or(failure), now);
        }
    }

    /// When the transaction fails unless something else happens first, and why.
    fn expiry(&self) -> Option<(Time, Failure)> {
        match &self.exchange.state {
            State::AwaitingSilence { give_up, .. } => Some((*give_up, Failure::NeverSilent)),
            State::AwaitingReply(open) => {
                let failure = if open.damaged_bytes > 0 { Failure::Damaged } else { Failure::Timeout };
                let at = match self.is_settled() {
                    false => open.end_by,
                    // Less than that may be noise, and the reply still to come.
                    true if open.damaged_bytes >= open.request.reply_length() => Time::ZERO,
                    true => open.begin_by,
                };
                Some((at, failure))
            }
            State::Idle | State::Done(_) => None,
        }
    }

    /// Whether no frame is under way.
    fn is_settled(&self) -> bool {
        !self.echo.is_holding() && self.framer.deadline().is_none()
    }

    /// When [`idle`](Self::idle) next has something to do.
    pub fn deadline(&self) -> Option<Time> {
        let framer = self.framer.deadline().filter(|_| !self.echo.is_holding());
        [self.echo.deadline(), framer, self.expiry().map(|(at, _)| at)].into_iter().flatten().min()
    }

    pub fn is_done(&self) -> bool {
        matches!(self.exchange.state, State::Done(_))
    }

    /// How the transaction has ended, once it has.
    pub fn take_completion(&mut self) -> Option<Completion> {
        let State::Done(completion) = self.exchange.state else { return None };
        self.exchange.state = State::Idle;
        Some(completion)
    }

    /// Lets `feed` call the echo filter, and passes on what comes out of it.
    fn filter(
        &mut self,
        now: Time,
        observer: &mut dyn PortObserver,
        feed: impl FnOnce(&mut Echo, &mut dyn FnMut(EchoOutput<'_>)),
    ) {
        let Self { echo, framer, no_ids, exchange } = self;
        feed(echo, &mut |passed| match passed {
            EchoOutput::Traffic(chars, at) => {
                if let State::AwaitingReply(open) = &mut exchange.state {
                    open.began.get_or_insert(at);
                }
                framer.receive(chars, at, no_ids, &mut |frame, class| exchange.take(frame, class, observer));
            }
            EchoOutput::Echo => {
                exchange.conclude(&Frame { end: now, ..exchange.last_sent }, FrameOutcome::Echo, observer);
            }
        });
        self.tell_echo_filter();
    }

    fn tell_echo_filter(&mut self) {
        if let Some(good) = self.exchange.first_was_good.take() {
            self.echo.saw_frame(good);
        }
    }

    pub fn echo(&self) -> EchoKnowledge {
        self.echo.knowledge()
    }

    pub fn fill(&self, report: &mut Report) {
        report.statistics = self.exchange.statistics;
        report.echo = self.echo.knowledge().belief;
    }
}

impl Exchange {
    /// What a frame that has just begun may still take.
    fn longest_frame(&self) -> Duration {
        self.timing.of(self.mode.wire_length(crate::MAX_FRAME)) + self.timing.hold(0)
    }

    fn take(&mut self, frame: &Frame, class: FrameClass, observer: &mut dyn PortObserver) {
        let outcome = match class {
            FrameClass::Damaged(damage) => {
                if let State::AwaitingReply(open) = &mut self.state {
                    open.damaged_bytes += frame.bytes.len();
                }
                if observer.overran() { FrameOutcome::Overrun } else { damage }
            }
            _ => self.take_good(frame),
        };
        self.first_was_good.get_or_insert(!outcome.is_damage() && outcome != FrameOutcome::Echo);
        self.conclude(frame, outcome, observer);
    }

    fn take_good(&mut self, frame: &Frame) -> FrameOutcome {
        let (id, body) = (frame.bytes[0], &frame.bytes[..frame.bytes.len() - self.mode.check_length()]);
        // With a stray 00 behind it, the echo of a read can pass for the reply.
        let is_copy = !self.last_sent.bytes.is_empty() && frame.bytes.starts_with(&self.last_sent.bytes);
        // These replies repeat their request, and the echo filter has judged them.
        let is_echo = is_copy && !matches!(body[1], 5 | 6 | 22);
        if is_echo {
            self.statistics.unfiltered_echoes += 1;
            return FrameOutcome::Echo;
        } else if let State::AwaitingReply(open) = self.state
            && open.request.is_answered_by(body)
            && open.began.is_some_and(|began| began <= open.begin_by)
            && frame.end <= open.end_by
        {
            match self.first_reply {
                None if self.sharing.as_ref().is_some_and(|sharing| sharing.is_suspected(frame.end)) => {
                    self.first_reply = Some(body.into());
                }
                None => self.finish(Ok(body.into()), frame.end),
                Some(first) if *first == *body => {}
                Some(_) => {
                    self.sharing.iter_mut().for_each(|sharing| sharing.heard_unawaited(body, frame.end));
                    self.finish(Err(Failure::OtherMaster), frame.end);
                }
            }
            return FrameOutcome::Answered;
        } else if is_request(body) {
            self.rival = Some((id, frame.end));
            self.statistics.other_masters_requests += 1;
            if let State::AwaitingReply(_) = self.state {
                self.finish(Err(Failure::OtherMaster), frame.end);
            }
            return FrameOutcome::OtherSlave;
        }
        if self.rival.take_if(|(asked, _)| *asked == id).is_some() {
            return FrameOutcome::OtherSlave;
        }
        self.sharing.iter_mut().for_each(|sharing| sharing.heard_unawaited(body, frame.end));
        let count = &mut self.unexpected[usize::from(id)];
        *count = count.saturating_add(1);
        FrameOutcome::TooLate
    }

    fn finish(&mut self, reply: Result<Body, Failure>, at: Time) {
        let (State::AwaitingSilence { transaction: Transaction { request, .. }, .. }
        | State::AwaitingReply(Open { request, .. })) = self.state
        else {
            return;
        };
        let unexpected = std::mem::take(&mut self.unexpected[usize::from(request.id())]);
        if let (Some(sharing), State::AwaitingReply(open)) = (&mut self.sharing, self.state) {
            sharing.ended(reply, at + open.excuse);
        }
        let is_shared = self.sharing.as_ref().is_some_and(|sharing| sharing.is_suspected(at));
        self.first_reply = None;
        self.state = State::Done(Completion { reply, at, unexpected, is_shared });
    }

    fn conclude(&mut self, frame: &Frame, outcome: FrameOutcome, observer: &mut dyn PortObserver) {
        self.statistics.count(outcome, frame.bytes.first().copied(), None);
        observer.saw(&CapturedFrame { frame: *frame, outcome: Some(outcome), rejection: None, slave: None });
    }
}

/// Whether a good frame that is not the awaited reply is taken for a request.
fn is_request(body: &[u8]) -> bool {
    let length = Length::Known(body.len() + Mode::Rtu.check_length());
    Request::parse_read(body).is_some()
        || (body[1] > 4 && shape::request(body) == length && shape::reply(body) != length)
}
