//! What becomes of each frame on a serial line: it is counted, shown to the monitor and, if it is a request for one of
//! our slaves, handed to the request handler. The reply waits here until the line thread has sent it.

mod asking;

use std::time::Duration;

use rtud_image::SlaveId;
use rtud_image::service::Moment;

use crate::frame::EXCEPTION;
use crate::framer::FrameClass;
use crate::functions::Pdu;
use crate::handler::{Delivery, RequestHandler, SlaveIndex};
use crate::loop_guard::{LoopGuard, Verdict};
use crate::rejection::UNDECIDED;
use crate::shape::{self, ExpectedReply, Length};
use crate::unanswered::UnansweredReads;
use crate::{
    Bytes, Exception, Frame, FrameOutcome, Framing, LineStatistics, MAX_FRAME, Mode, Rejection, Rule, Ticket, Time,
    Wire,
};

/// A reply this much overdue is not sent: the machine was stalled, and the master has moved on.
pub(crate) const OVERDUE: Duration = Duration::from_millis(500);

/// A frame on the line, for the monitor.
#[derive(Clone, Copy, Debug)]
pub struct CapturedFrame {
    pub frame: Frame,
    /// `None` for a frame that we sent; its `end` is then the time at which it started.
    pub outcome: Option<FrameOutcome>,
    /// Why a request got no reply, or why the frame that we sent is an exception.
    pub rejection: Option<Rejection>,
    /// The id in the image of the slave that it is for or from, if that is one of ours.
    pub slave: Option<SlaveId>,
}

/// What a station needs from the port, and tells it.
pub trait PortObserver {
    /// Whether the driver has lost characters since the last call.
    fn overran(&mut self) -> bool;
    fn saw(&mut self, captured: &CapturedFrame);
}

/// A reply that is ready to be sent.
#[derive(Clone, Copy, Default)]
pub struct Reply {
    pub wire: Wire,
    /// It must not start before this.
    pub due: Time,
    /// The request wrote something that belongs in the state file.
    pub persistent: bool,
    /// The stray bytes that have come since it was ready.
    pub(crate) strays: usize,
    request: Frame,
    pdu: Pdu,
    rejection: Option<Rejection>,
    slave: SlaveIndex,
    /// If an application decides on it.
    pub(crate) inquiry: Option<Ticket>,
}

/// How far the latest reply has got.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// It has been sent or given up.
    Done,
    /// It has its request, and waits for an application.
    Asking,
    Ready,
}

pub(crate) struct Dispatcher {
    pub framing: Framing,
    pub handler: RequestHandler,
    pub statistics: LineStatistics,
    /// The latest reply. It is built in place, since copying a kilobyte would take as long as executing the request.
    reply: Reply,
    stage: Stage,
    /// Whether the first frame since this was last taken was good.
    pub first_was_good: Option<bool>,
    /// Whether a request has changed a slave's ASCII delimiter since this was last taken.
    pub delimiter_changed: bool,
    pub loop_guard: LoopGuard,
    unanswered: UnansweredReads,
    pub last_sent: Frame,
    /// The reply that we owe to the previous frame, if other traffic came before we could send it.
    owed: Option<ExpectedReply>,
    /// A request that we answered late, with the latest end of a copy that was sent before our reply.
    crossing: Option<Frame>,
}

impl Dispatcher {
    pub fn new(framing: Framing, handler: RequestHandler) -> Self {
        Self {
            framing,
            handler,
            statistics: LineStatistics::default(),
            reply: Reply::default(),
            stage: Stage::Done,
            first_was_good: None,
            delimiter_changed: false,
            loop_guard: LoopGuard::default(),
            unanswered: UnansweredReads::default(),
            last_sent: Frame::default(),
            owed: None,
            crossing: None,
        }
    }

    /// The reply to send, if one is ready.
    pub fn reply(&self) -> Option<&Reply> {
        (self.stage == Stage::Ready).then_some(&self.reply)
    }

    /// The reply that is ready, or waits for an application.
    pub fn reply_mut(&mut self) -> Option<&mut Reply> {
        (self.stage != Stage::Done).then_some(&mut self.reply)
    }

    /// Takes that reply away.
    pub fn take_reply(&mut self) -> Option<Reply> {
        (std::mem::replace(&mut self.stage, Stage::Done) != Stage::Done).then(|| std::mem::take(&mut self.reply))
    }

    /// Drops that reply without counting it.
    pub fn forget_reply(&mut self) {
        if let Some(ticket) = self.take_reply().and_then(|reply| reply.inquiry) {
            self.handler.release(ticket, false);
        }
    }

    /// Takes a frame from the framer.
    pub fn take(&mut self, frame: &Frame, class: FrameClass, now: Moment, observer: &mut dyn PortObserver) {
        let slave = frame.bytes.first().and_then(|&id| self.handler.find(id));
        let owed = self.owed.take();
        if let FrameClass::Damaged(damage) = class {
            return self.take_damaged(frame, damage, slave, observer);
        }
        if matches!(class, FrameClass::Request(_)) && self.is_own_reply(frame) {
            self.first_was_good.get_or_insert(false);
            self.loop_guard.heard_frame();
            return self.conclude(frame, FrameOutcome::Echo, None, observer);
        }
        self.loop_guard.heard_frame();
        self.first_was_good.get_or_insert(true);
        self.handler.bus.messages += 1;
        let is_foreign = slave.is_none() && class != FrameClass::Broadcast;
        self.unanswered.take(
            frame.bytes[0],
            self.pdu(frame),
            is_foreign,
            now.uptime,
            &mut self.handler.log.foreign_reads,
        );
        if class == FrameClass::Broadcast {
            return self.take_broadcast(frame, now, observer);
        }
        let Some(slave) = slave else {
            self.handler.inquiries.move_on(None);
            return self.conclude(frame, FrameOutcome::OtherSlave, None, observer);
        };
        let is_reply = self.is_reply(frame, owed);
        if *frame.bytes == *self.last_sent.bytes && !self.has_request_shape(frame) {
            self.statistics.unfiltered_echoes += 1;
        } else if is_reply {
            self.statistics.replies_with_our_id += 1;
        }
        let (outcome, rule) = match class {
            _ if is_reply => (FrameOutcome::Unanswered, Rule::NotARequest),
            _ if self.may_have_crossed(frame) => (FrameOutcome::Unanswered, Rule::Crossed),
            FrameClass::Request(due) if now.uptime <= due + OVERDUE => {
                return self.answer(slave, frame, due, now, observer);
            }
            FrameClass::Request(_) => (FrameOutcome::TooLate, Rule::Overdue),
            FrameClass::Unconfirmed => (FrameOutcome::TooLate, Rule::Unconfirmed),
            _ => (FrameOutcome::TooLate, Rule::OtherTraffic),
        };
        if rule == Rule::OtherTraffic {
            self.owed = ExpectedReply::after(&frame.bytes);
        }
        self.handler.ignore(slave, frame.bytes[1], rule, now.uptime);
        self.conclude(frame, outcome, Some(Rejection::silence(rule)), observer);
    }

    /// Whether a request is an echo that the filter has let through.
    fn is_own_reply(&mut self, request: &Frame) -> bool {
        let verdict = self.loop_guard.judge(request, &self.last_sent);
        self.statistics.unfiltered_echoes += u64::from(verdict == Verdict::UnexpectedEcho);
        verdict != Verdict::Request
    }

    /// Takes our last reply, which the adapter has heard.
    pub fn take_echo(&mut self, now: Time, observer: &mut dyn PortObserver) {
        self.loop_guard.heard_echo();
        self.conclude(&Frame { end: now, ..self.last_sent }, FrameOutcome::Echo, None, observer);
    }

    fn take_damaged(
        &mut self,
        frame: &Frame,
        damage: FrameOutcome,
        slave: Option<SlaveIndex>,
        observer: &mut dyn PortObserver,
    ) {
        self.first_was_good.get_or_insert(false);
        self.handler.bus.errors += 1;
        self.unanswered.forget();
        let overrun = observer.overran();
        if let Some(slave) = slave {
            self.handler.note_damage(slave, overrun);
        }
        self.conclude(frame, if overrun { FrameOutcome::Overrun } else { damage }, None, observer);
    }

    fn take_broadcast(&mut self, frame: &Frame, now: Moment, observer: &mut dyn PortObserver) {
        if self.framing.broadcasts {
            self.handler.broadcast(self.pdu(frame), now);
        } else {
            self.handler.ignore_broadcast(frame.bytes[1], Rule::BroadcastsOff, now.uptime);
        }
        let rejection = (!self.framing.broadcasts).then_some(Rejection::silence(Rule::BroadcastsOff));
        self.conclude(frame, FrameOutcome::Broadcast, rejection, observer);
    }

    /// Whether a good frame with one of our ids is an exception, or another device's reply to the request before it.
    /// Answering either could start a loop.
    fn is_reply(&self, frame: &Frame, owed: Option<ExpectedReply>) -> bool {
        let answers_for_us = owed.is_some_and(|owed| owed.fits(&frame.bytes))
            && shape::reply(&frame.bytes) == self.rtu_length(frame)
            && !self.has_request_shape(frame);
        frame.bytes[1] >= EXCEPTION || answers_for_us
    }

    /// Whether the frame is as long as its header says that a request is, or its header leaves that open.
    fn has_request_shape(&self, frame: &Frame) -> bool {
        let shape = self.handler.request_shape(&frame.bytes);
        frame.bytes[1] < EXCEPTION && (shape == self.rtu_length(frame) || shape == Length::Open)
    }

    fn rtu_length(&self, frame: &Frame) -> Length {
        Length::Known(1 + self.pdu(frame).len() + Mode::Rtu.check_length())
    }

    fn pdu<'a>(&self, frame: &'a Frame) -> &'a [u8] {
        &frame.bytes[1..frame.bytes.len() - self.framing.mode.check_length()]
    }

    /// Executes a request, and makes its reply ready unless the slave keeps silent.
    fn answer(&mut self, slave: SlaveIndex, request: &Frame, due: Time, now: Moment, observer: &mut dyn PortObserver) {
        let delimiter = self.handler.delimiter(slave);
        let rejection = self.handler.execute(slave, self.pdu(request), now, &mut self.reply.pdu).err();
        self.delimiter_changed |= self.handler.delimiter(slave) != delimiter;
        let reply = &mut self.reply;
        (reply.due, reply.slave, reply.strays) = (due, slave, 0);
        reply.request.bytes.clear();
        reply.request.bytes.extend(&request.bytes);
        reply.request.end = request.end;
        if rejection == Some(UNDECIDED) { self.inquire(now, observer) } else { self.make_ready(rejection, observer) }
    }

    /// Completes the reply, which has its request and its PDU, unless `rejection` calls for silence.
    #[inline(always)]
    fn make_ready(&mut self, rejection: Option<Rejection>, observer: &mut dyn PortObserver) {
        let reply = &mut self.reply;
        (reply.persistent, reply.rejection) = (self.handler.register_map.take_persistent_write(), rejection);
        if rejection.is_some_and(|rejection| rejection.exception.is_none()) {
            let (request, slave) = (reply.request, reply.slave);
            if let Some(ticket) = reply.inquiry.take() {
                self.handler.release(ticket, true);
            }
            self.stage = Stage::Done;
            self.handler.finish(slave, request.bytes[1], rejection, Delivery::NotSent);
            return self.conclude(&request, FrameOutcome::Unanswered, rejection, observer);
        }
        self.framing.mode.encode_into(Some(reply.request.bytes[0]), &reply.pdu, &mut reply.wire);
        self.stage = Stage::Ready;
    }

    /// Turns the ready reply into exception 04, because its write could not be saved.
    pub fn fail_reply(&mut self) {
        let mode = self.framing.mode;
        if let Some(reply) = self.reply_mut() {
            reply.pdu = [reply.pdu[0] | EXCEPTION, Exception::Failure.code()][..].into();
            mode.encode_into(Some(reply.request.bytes[0]), &reply.pdu, &mut reply.wire);
            reply.rejection = Some(Rejection::exception(Exception::Failure, Rule::NotSaved));
            reply.persistent = false;
        }
    }

    /// Takes note that `reply` started at `start`, and whether the port took all of it in time. Says whether the
    /// master could send the same bytes as a request.
    pub fn sent(&mut self, reply: &Reply, start: Time, complete: bool, observer: &mut dyn PortObserver) -> bool {
        let body: Bytes<MAX_FRAME> = *Bytes::default().push(reply.request.bytes[0]).extend(&reply.pdu);
        self.last_sent = Frame { bytes: self.framing.mode.with_check(&body), end: start };
        let delivery = if complete { Delivery::Sent } else { Delivery::TimedOut };
        self.handler.finish(reply.slave, reply.request.bytes[1], reply.rejection, delivery);
        if let Some(ticket) = reply.inquiry {
            self.handler.release(ticket, complete);
        }
        if complete {
            self.statistics.replied_after(start.saturating_sub(reply.request.end));
            self.conclude(&reply.request, FrameOutcome::Answered, None, observer);
            observer.saw(&CapturedFrame {
                frame: self.last_sent,
                outcome: None,
                rejection: reply.rejection,
                slave: Some(self.handler.id_of(reply.slave)),
            });
        } else {
            self.conclude(&reply.request, FrameOutcome::Unanswered, None, observer);
        }
        // By chance a request of function 15 or 16 can begin with its own reply, and a vendor's reply may be any request.
        reply.request.bytes.starts_with(&self.last_sent.bytes)
            || (reply.inquiry.is_some() && self.has_request_shape(&self.last_sent))
    }

    /// Drops the reply, if there is one.
    pub fn give_up(&mut self, rule: Rule, observer: &mut dyn PortObserver) {
        let undecided = (self.stage == Stage::Asking).then_some(UNDECIDED);
        if let Some(reply) = self.take_reply() {
            self.handler.finish(reply.slave, reply.request.bytes[1], undecided.or(reply.rejection), Delivery::NotSent);
            if let Some(ticket) = reply.inquiry {
                self.handler.release(ticket, false);
            }
            if rule == Rule::OtherTraffic {
                self.owed = ExpectedReply::after(&reply.request.bytes);
            }
            let rejection = undecided.unwrap_or(Rejection::silence(rule));
            self.conclude(&reply.request, FrameOutcome::TooLate, Some(rejection), observer);
        }
    }

    fn conclude(
        &mut self,
        frame: &Frame,
        outcome: FrameOutcome,
        rejection: Option<Rejection>,
        observer: &mut dyn PortObserver,
    ) {
        self.statistics.count(outcome, frame.bytes.first().copied(), rejection.map(|rejection| rejection.rule));
        let slave = frame.bytes.first().and_then(|&id| self.handler.find(id)).map(|slave| self.handler.id_of(slave));
        observer.saw(&CapturedFrame { frame: *frame, outcome: Some(outcome), rejection, slave });
    }
}
