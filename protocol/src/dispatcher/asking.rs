//! A line's wait for an application. The reply keeps its place meanwhile, so any traffic cancels it as usual.

use rtud_image::service::Moment;

use super::{Dispatcher, PortObserver, Reply, Stage};
use crate::inquiries::SHORTEST_TIMEOUT;
use crate::{Frame, Time, Timing};

impl Dispatcher {
    /// Puts a request to its application ahead of time. An echo must not be executed, though the loop guard judges later.
    pub fn foresee(&mut self, request: &Frame, now: Moment) {
        if let Some(slave) = self.handler.find(request.bytes[0]).filter(|_| !self.may_have_crossed(request)) {
            let is_sure = !self.loop_guard.resembles_reply(request);
            self.handler.foresee(slave, self.pdu(request), request.end, is_sure, now);
        }
    }

    /// Awaits the decision on the reply's request.
    #[cold]
    pub(super) fn inquire(&mut self, now: Moment, observer: &mut dyn PortObserver) {
        let Reply { request, slave, .. } = self.reply;
        self.reply.inquiry = Some(self.handler.inquire(slave, self.pdu(&request), request.end, now.uptime));
        self.stage = Stage::Asking;
        self.look_for_decision(now, observer);
    }

    /// Makes the reply ready if its decision has come. The line must have been silent until `now`.
    pub fn look_for_decision(&mut self, now: Moment, observer: &mut dyn PortObserver) {
        let (Some(ticket), Some(deadline)) = (self.reply.inquiry, self.decision_deadline()) else {
            return self.handler.tend(now);
        };
        if let Some(result) = self.handler.conclude(ticket, self.reply.request.bytes[1], now, &mut self.reply.pdu) {
            // After a stall it is overdue, as any reply would be.
            self.reply.due = self.reply.due.max(now.uptime.min(deadline));
            self.make_ready(result.err(), observer);
        }
    }

    /// When the wait for an application ends.
    pub fn decision_deadline(&self) -> Option<Time> {
        let ticket = self.reply.inquiry.filter(|_| self.stage == Stage::Asking)?;
        Some(self.handler.inquiries.deadline_of(ticket).unwrap_or_default())
    }

    /// Finds the waiting request's slave again, after the handler has got other slaves.
    pub fn follow_waiting_slave(&mut self) {
        let Some(ticket) = self.reply.inquiry else { return };
        let id = self.handler.inquiries.get(ticket).map(|inquiry| inquiry.slave);
        match id.and_then(|id| self.handler.index_of(id)) {
            Some(slave) => self.reply.slave = slave,
            None => self.forget_reply(),
        }
    }

    /// Takes note that a reply which an application had decided on started at `start`.
    ///
    /// If it was late, the master's retry may be in the port already, and the master takes the reply for that one's.
    /// Answering the retry would execute it again, and leave a reply for the next request to trip over.
    pub fn expect_crossing(&mut self, reply: &Reply, start: Time, timing: &Timing) {
        if timing.paced && start >= reply.request.end + SHORTEST_TIMEOUT {
            let sent_by = start + timing.driver_delay + timing.of(reply.wire.len());
            self.crossing =
                Some(Frame { end: sent_by + timing.port_delay().unwrap_or(timing.hold(0)), ..reply.request });
        }
    }

    pub(super) fn may_have_crossed(&self, request: &Frame) -> bool {
        self.crossing.as_ref().is_some_and(|retry| request.end <= retry.end && *request.bytes == *retry.bytes)
    }
}
