//! All our slaves on one serial line, from characters to replies.
//!
//! Characters pass through the echo filter and the framer. The dispatcher takes the frames, and holds the reply.

use rtud_image::service::{Moment, RegisterMap};

use crate::dispatcher::{Dispatcher, OVERDUE};
use crate::echo::{Echo, EchoOutput};
use crate::frame::MAX_STRAYS;
use crate::framer::{self, Framer, OwnIds};
use crate::handler::RequestHandler;
use crate::loop_guard::{SentReply, solid_length};
use crate::{
    Applications, Char, EchoKnowledge, EchoMode, Framing, LineStatistics, PortObserver, Reply, RequestLog, Rule,
    SlaveOptions, SlaveReport, Time, Timing,
};

/// A copy of all that a line knows. It has room for every slave, so filling it allocates nothing.
pub struct Report {
    pub statistics: LineStatistics,
    pub requests: RequestLog,
    pub echo: EchoMode,
    pub slaves: Vec<SlaveReport>,
}

impl Default for Report {
    fn default() -> Self {
        let slaves = Vec::with_capacity(u8::MAX.into());
        Self { statistics: LineStatistics::default(), requests: RequestLog::default(), echo: EchoMode::Auto, slaves }
    }
}

pub struct Station {
    echo: Echo,
    framer: Box<dyn Framer>,
    ids: OwnIds,
    timing: Timing,
    dispatcher: Dispatcher,
}

impl Station {
    pub fn new(
        framing: Framing,
        timing: Timing,
        slave_options: Vec<SlaveOptions>,
        register_map: RegisterMap,
        now: Time,
    ) -> Self {
        let dispatcher =
            Dispatcher::new(framing, RequestHandler::new(slave_options, register_map, framing.byte_registers));
        Self {
            echo: Echo::new(framing.echo, timing),
            framer: framer::new(framing, timing, now),
            ids: dispatcher.handler.own_ids(),
            timing,
            dispatcher,
        }
    }

    /// Starts afresh on a port that was just opened. Counters carry on. `learned` is what is known about its echo.
    pub fn restart(&mut self, framing: Framing, timing: Timing, learned: EchoMode, now: Time) {
        self.echo = Echo::new(framing.echo, timing);
        self.echo.recall(learned);
        self.framer = framer::new(framing, timing, now);
        self.timing = timing;
        self.dispatcher.framing = framing;
        self.dispatcher.handler.byte_registers = framing.byte_registers;
        self.dispatcher.forget_reply();
    }

    /// Moves to other slaves or another image, in step with the line. Slaves that stay keep their counters.
    pub fn rebind(&mut self, slave_options: Vec<SlaveOptions>, register_map: RegisterMap) {
        debug_assert!(self.reply().is_none());
        self.dispatcher.handler.rebind(slave_options, register_map);
        self.dispatcher.follow_waiting_slave();
        self.ids = self.dispatcher.handler.own_ids();
    }

    /// Gives it its way to the applications, if it needs one and has none.
    pub fn connect(&mut self, way: impl FnOnce() -> Box<dyn Applications>) {
        self.dispatcher.handler.connect(way);
    }

    /// Takes the characters of one read. A reply that has not been sent yet is given up, unless they are only the
    /// glitch of the master's driver letting go: then its turnaround starts again.
    pub fn receive(&mut self, chars: &[Char], now: Moment, observer: &mut dyn PortObserver) {
        if chars.is_empty() {
            return;
        }
        self.dispatcher.statistics.received(chars);
        let mode = self.dispatcher.framing.mode;
        self.dispatcher.loop_guard.received(chars, mode);
        let all_stray = || chars.iter().all(|&char| mode.is_stray(char));
        match self.dispatcher.reply_mut() {
            Some(reply) if reply.strays + chars.len() <= MAX_STRAYS && all_stray() => {
                reply.strays += chars.len();
                reply.due = now.uptime + self.timing.turnaround;
            }
            Some(_) => self.dispatcher.give_up(Rule::OtherTraffic, observer),
            None => {}
        }
        self.follow_addresses();
        self.filter(now, observer, |echo, pass| echo.receive(chars, now.uptime, pass));
        if self.dispatcher.handler.asks
            && let Some(request) = self.framer.foreseen()
        {
            self.dispatcher.foresee(&request, now);
        }
    }

    /// A new id takes effect here, once the reply to its write is out.
    fn follow_addresses(&mut self) {
        if self.reply().is_none() && self.dispatcher.handler.follow_addresses() {
            self.ids = self.dispatcher.handler.own_ids();
        }
    }

    /// Takes note that nothing was there to read at `now`.
    pub fn idle(&mut self, now: Moment, observer: &mut dyn PortObserver) {
        if self.echo.deadline().is_some() {
            self.filter(now, observer, |echo, pass| echo.idle(now.uptime, pass));
        }
        // The framer must not take the line for silent while the filter keeps characters from it.
        if !self.echo.is_holding() {
            let dispatcher = &mut self.dispatcher;
            self.framer.idle(now.uptime, &self.ids, &mut |frame, class| dispatcher.take(frame, class, now, observer));
            self.catch_up();
        }
        if self.dispatcher.handler.asks {
            self.dispatcher.look_for_decision(now, observer);
        }
    }

    /// When [`idle`](Self::idle) next has something to do.
    pub fn deadline(&self) -> Option<Time> {
        let framer = self.framer.deadline().filter(|_| !self.echo.is_holding());
        let earliest = [self.echo.deadline(), framer].into_iter().flatten().min();
        self.dispatcher.decision_deadline().map_or(earliest, |end| Some(earliest.map_or(end, |time| time.min(end))))
    }

    /// Whether a request, or its reply, lacks only the silence of the turnaround.
    pub fn awaits_turnaround(&self) -> bool {
        self.reply().is_some() || self.framer.awaits_turnaround()
    }

    /// Lets `feed` call the echo filter, and passes on what comes out of it.
    fn filter(
        &mut self,
        now: Moment,
        observer: &mut dyn PortObserver,
        feed: impl FnOnce(&mut Echo, &mut dyn FnMut(EchoOutput<'_>)),
    ) {
        let Self { echo, framer, ids, dispatcher, .. } = self;
        feed(echo, &mut |passed| match passed {
            EchoOutput::Traffic(chars, at) => {
                framer.receive(chars, at, ids, &mut |frame, class| dispatcher.take(frame, class, now, observer));
            }
            EchoOutput::Echo => dispatcher.take_echo(now.uptime, observer),
        });
        self.catch_up();
    }

    /// Lets the echo filter and the framer know what the dispatcher has seen and done.
    fn catch_up(&mut self) {
        if let Some(good) = self.dispatcher.first_was_good.take() {
            self.echo.saw_frame(good);
        }
        if std::mem::take(&mut self.dispatcher.delimiter_changed) {
            self.ids = self.dispatcher.handler.own_ids();
        }
    }

    /// The reply to send, if one is ready.
    pub fn reply(&self) -> Option<&Reply> {
        self.dispatcher.reply()
    }

    /// Turns the ready reply into exception 04, because its write could not be saved.
    pub fn fail_reply(&mut self) {
        self.dispatcher.fail_reply();
    }

    /// Takes note that the ready reply started at `start`, and whether the port took all of it in time.
    pub fn sent(&mut self, start: Time, complete: bool, observer: &mut dyn PortObserver) {
        if let Some(reply) = self.dispatcher.take_reply() {
            let is_ambiguous = self.dispatcher.sent(&reply, start, complete, observer);
            if reply.inquiry.is_some() {
                self.dispatcher.expect_crossing(&reply, start, &self.timing);
            }
            self.echo.sent(&reply.wire, is_ambiguous, start);
            let sent = SentReply {
                start: start + self.timing.driver_delay,
                length: reply.wire.len(),
                solid_length: solid_length(reply.wire.iter().map(|&byte| byte.into()), self.dispatcher.framing.mode),
                is_ambiguous,
                echo: self.echo.knowledge().belief,
                timing: self.timing,
            };
            self.dispatcher.loop_guard.sent(sent, self.dispatcher.last_sent.bytes);
            self.follow_addresses();
        }
    }

    /// Drops the ready reply if its time has long passed.
    pub fn give_up_if_overdue(&mut self, now: Time, observer: &mut dyn PortObserver) {
        if self.reply().is_some_and(|reply| now > reply.due + OVERDUE) {
            self.dispatcher.give_up(Rule::Overdue, observer);
        }
    }

    /// Wakes the applications that wait for writes.
    pub fn announce(&mut self) {
        self.dispatcher.handler.register_map.announce();
    }

    /// Whether, since the last call, a request has found the image damaged.
    pub fn take_damage(&mut self) -> bool {
        self.dispatcher.handler.register_map.take_damage()
    }

    pub fn echo(&self) -> EchoKnowledge {
        self.echo.knowledge()
    }

    pub fn fill(&self, report: &mut Report, now: Time) {
        report.statistics = self.dispatcher.statistics;
        report.requests = self.dispatcher.handler.log;
        report.echo = self.echo.knowledge().belief;
        report.slaves.clear();
        report.slaves.extend(self.dispatcher.handler.reports(now));
    }
}
