//! The handler's part in the requests that an application decides on.
//!
//! [`execute`](RequestHandler::execute) leaves such a request [`UNDECIDED`]. The transport then calls `inquire`, goes on
//! listening, and calls `conclude` until that has a result. It ends with `release`, whether the reply was sent or not.

use rtud_image::service::{Consent, Moment, Proposal};
use rtud_image::{Point, SlaveId, SlaveState};

use super::{Delivery, RequestHandler, SlaveIndex};
use crate::frame::EXCEPTION;
use crate::functions::{FunctionResult, Pdu, RequestContext};
use crate::inquiries::{Inquiry, Kind};
use crate::rejection::UNDECIDED;
use crate::{
    Applications, Decision, Exception, Handover, Question, RecentCounts, Rejection, Rule, Ticket, Time, handover, shape,
};

impl RequestHandler {
    /// Takes its way to the applications, if it needs one and has none.
    pub fn connect(&mut self, way: impl FnOnce() -> Box<dyn Applications>) {
        if self.asks {
            self.inquiries.applications.get_or_insert_with(way);
        }
    }

    fn handover(&self, slave: SlaveIndex, pdu: &[u8]) -> Result<Option<Handover>, Rejection> {
        handover::find(&self.slaves[slave.0].0.handovers, pdu).map(|found| found.copied())
    }

    /// What keeps a request from the standard's functions: its function is handed over.
    #[cold]
    pub(super) fn screen(&mut self, slave: SlaveIndex, pdu: &[u8], broadcast: bool, now: Moment) -> Option<Rejection> {
        self.tend(now);
        let (id, handover) = (self.id_of(slave), self.handover(slave, pdu));
        let earlier = self.inquiries.earlier(id, pdu).filter(|_| !broadcast);
        self.inquiries.move_on(earlier);
        match handover {
            Ok(Some(_)) if earlier.is_some() => Some(UNDECIDED),
            Ok(handover) => handover.map(|it| self.refusal(slave, &it, pdu, broadcast).unwrap_or(UNDECIDED)),
            Err(rejection) => Some(rejection),
        }
    }

    /// Takes note that `pdu` has changed a slave, through the inquiry `by` or at once.
    #[cold]
    pub(super) fn note_change(&mut self, host: u128, id: SlaveId, pdu: &[u8], by: Option<Ticket>, now: Time) {
        self.register_map.note_change(id, now);
        let Some(slave) = self.register_map.layout().slave(id) else { return };
        self.inquiries.overtake(host, id, by, |earlier| match (handover::written(pdu), handover::written(earlier)) {
            (Some((table, range)), Some((same, other))) => {
                // Two writes to different parts of one point meet too.
                let mut touched = slave.points_in(table, range).iter().map(Point::range).chain([range]);
                table == same && touched.any(|range| range.overlap(other).is_some())
            }
            _ => earlier[0] == pdu[0],
        });
    }

    /// Why the application is not asked to serve a request that it has been handed.
    fn refusal(&mut self, slave: SlaveIndex, handover: &Handover, pdu: &[u8], broadcast: bool) -> Option<Rejection> {
        Some(match self.register_map.control(self.id_of(slave)).map(|(state, _)| state) {
            _ if broadcast && handover.only_reads => Exception::Function.into(),
            _ if self.is_read_only && !handover.only_reads => {
                Rejection::exception(Exception::Function, Rule::NotWritable)
            }
            _ if !handover.fits(pdu) => Exception::Value.into(),
            Ok(SlaveState::Ready) => return None,
            Ok(SlaveState::Busy) => Exception::Busy.into(),
            _ => Exception::Failure.into(),
        })
    }

    /// The question for a request that ended at `end`, and that the latest execution has left undecided.
    fn question(&self, slave: SlaveIndex, pdu: &[u8], end: Time, now: Time) -> (Question, Kind) {
        let options = &self.slaves[slave.0].0;
        let (kind, proposal) = match self.handover(slave, pdu) {
            Ok(Some(handover)) => (if handover.only_reads { Kind::Read } else { Kind::Command }, None),
            _ => {
                let proposal = self.register_map.proposal().copied();
                (Kind::Consent(proposal.as_ref().map_or(0, Proposal::fingerprint)), proposal)
            }
        };
        // The time counts from the request, unless a line's framing has used up most of it.
        let least = if self.inquiries.is_listener { end } else { now + options.ask_timeout / 2 };
        let deadline = (end + options.ask_timeout).max(least);
        (Question { id: 0, slave: options.id, broadcast: false, pdu: pdu.into(), proposal, deadline }, kind)
    }

    /// Puts an undecided request to its application, unless that has it already, and awaits the answer.
    pub fn inquire(&mut self, slave: SlaveIndex, pdu: &[u8], end: Time, now: Time) -> Ticket {
        let ticket = self.inquiries.earlier(self.id_of(slave), pdu).unwrap_or_else(|| self.open(slave, pdu, end, now));
        self.inquiries.set_awaited(ticket, true);
        ticket
    }

    fn open(&mut self, slave: SlaveIndex, pdu: &[u8], end: Time, now: Time) -> Ticket {
        let (question, kind) = self.question(slave, pdu, end, now);
        let ticket = self.inquiries.open(question, kind, now);
        if kind == Kind::Command {
            self.note_change(self.inquiries.requester.host, question.slave, pdu, Some(ticket), now);
        }
        ticket
    }

    /// Puts an undecided broadcast to its application. Says whether it waits for consent; a function is just passed on.
    pub(super) fn inquire_about_broadcast(&mut self, slave: SlaveIndex, pdu: &[u8], now: Moment) -> bool {
        let (mut question, kind) = self.question(slave, pdu, now.uptime, now.uptime);
        question.broadcast = true;
        if kind == Kind::Command {
            self.inquiries.ask(&mut question, now.uptime);
            self.note_change(self.inquiries.requester.host, question.slave, pdu, None, now.uptime);
            self.register_map.feed_watchdog(question.slave, now);
        } else {
            self.inquiries.open(question, kind, now.uptime);
        }
        kind != Kind::Command
    }

    /// Asks about a request that is whole and lacks only its turnaround, so that the answer is there when the reply is
    /// due. Nothing is counted or changed. A command is passed on only if `is_sure`.
    pub fn foresee(&mut self, slave: SlaveIndex, pdu: &[u8], end: Time, is_sure: bool, now: Moment) {
        self.tend(now);
        let (options, diagnostics) = &self.slaves[slave.0];
        if diagnostics.listen_only || self.inquiries.earlier(options.id, pdu).is_some() {
            return;
        }
        let is_asked = match self.handover(slave, pdu) {
            Ok(Some(it)) => (is_sure || it.only_reads) && self.refusal(slave, &it, pdu, false).is_none(),
            Ok(None) => shape::writes(pdu[0]) && self.needs_consent(slave, pdu, now),
            Err(_) => false,
        };
        if is_asked {
            self.open(slave, pdu, end, now.uptime);
        }
    }

    /// Tries a write out.
    fn needs_consent(&mut self, slave: SlaveIndex, pdu: &[u8], now: Moment) -> bool {
        let (options, register_map) = (&self.slaves[slave.0].0, &mut self.register_map);
        if !options.functions.contains(&pdu[0]) || !register_map.layout().slave(options.id).is_some_and(|it| it.asks())
        {
            return false;
        }
        register_map.set_consent(Consent::Trial);
        let mut trial = RequestContext {
            options,
            register_map,
            misses: &mut RecentCounts::default(),
            dropped: &mut RecentCounts::default(),
            state: SlaveState::Ready,
            now,
            broadcast: false,
            byte_registers: self.byte_registers,
        };
        let result = trial.serve(pdu[0], &pdu[1..], &mut Pdu::default());
        register_map.set_consent(Consent::Unasked);
        result == Err(UNDECIDED) && register_map.proposal().is_some()
    }

    /// Takes the decisions that have come, and executes the broadcasts that have been accepted.
    pub fn tend(&mut self, now: Moment) {
        self.inquiries.collect(&self.register_map, now.uptime);
        while let Some(inquiry) = self.inquiries.settled_broadcast(now.uptime) {
            let Some(result) = self.carry_out(inquiry, now, &mut Pdu::default()) else { continue };
            self.inquiries.close(inquiry.ticket);
            self.register_map.take_persistent_write();
            if let Some(slave) = self.index_of(inquiry.slave) {
                let rejection = result.err().map(|rejection| Rejection { exception: None, ..rejection });
                self.finish(slave, inquiry.pdu[0], rejection, Delivery::NotSent);
            }
        }
    }

    /// The result of an awaited inquiry, once it has one. It leaves the PDU in `reply`, as `execute` does.
    pub fn conclude(&mut self, ticket: Ticket, function: u8, now: Moment, reply: &mut Pdu) -> Option<FunctionResult> {
        self.tend(now);
        let result = match self.inquiries.get(ticket).copied() {
            Some(inquiry) if inquiry.decision.is_none() && now.uptime < inquiry.deadline => return None,
            Some(inquiry) => {
                self.carry_out(inquiry, now, reply).or_else(|| self.conclude(ticket, function, now, reply))?
            }
            None => Err(failure(Rule::NoApplication)),
        };
        if let Err(Rejection { exception: Some(exception), .. }) = result {
            *reply = [function | EXCEPTION, exception.code()][..].into();
        }
        Some(result)
    }

    /// Acts on an inquiry that is decided or whose time is up. `None` if it has been asked anew.
    fn carry_out(&mut self, inquiry: Inquiry, now: Moment, reply: &mut Pdu) -> Option<FunctionResult> {
        let (late, is_write) = (Decision::Failed(Rule::ApplicationLate), matches!(inquiry.kind, Kind::Consent(_)));
        let decision = match inquiry.decision {
            Some(Decision::Ok(_)) if is_write && now.uptime > inquiry.deadline => late,
            decision => decision.unwrap_or(late),
        };
        if let Some(open) = self.inquiries.get(inquiry.ticket) {
            open.decision = Some(decision);
        }
        let result = match decision {
            Decision::Ok(data) => {
                reply.clear();
                reply.push(inquiry.pdu[0]).extend(if data.is_empty() {
                    handover::usual_reply(&inquiry.pdu)
                } else {
                    &data
                });
                Ok(())
            }
            Decision::Exception(code) => Err(Rejection::exception(Exception::Other(code), Rule::Refused)),
            Decision::Silence => Err(Rejection::silence(Rule::Refused)),
            Decision::Failed(rule) => Err(failure(rule)),
        };
        let (Kind::Consent(fingerprint), Ok(())) = (inquiry.kind, result) else { return Some(result) };
        let Some(slave) = self.index_of(inquiry.slave) else { return Some(Err(failure(Rule::Failed))) };
        self.register_map.set_consent(Consent::Accepted { fingerprint, asked_at: inquiry.asked_at });
        self.register_map.set_master(inquiry.requester.master);
        let outcome = self.run(slave, &inquiry.pdu, inquiry.broadcast, None, now, reply);
        self.register_map.set_master(self.inquiries.requester.master);
        self.register_map.set_consent(Consent::Unasked);
        if let (Err(UNDECIDED), Some(&proposal)) = (outcome, self.register_map.proposal()) {
            self.inquiries.reopen(&inquiry, proposal, now.uptime);
            return None;
        } else if outcome.is_ok() {
            self.note_change(inquiry.requester.host, inquiry.slave, &inquiry.pdu, Some(inquiry.ticket), now.uptime);
        }
        self.inquiries.close(inquiry.ticket);
        Some(outcome)
    }

    /// Ends the wait for an inquiry. Unless the master has got its outcome, a retry may take it up.
    pub fn release(&mut self, ticket: Ticket, is_delivered: bool) {
        if is_delivered { self.inquiries.close(ticket) } else { self.inquiries.set_awaited(ticket, false) }
    }

    pub fn index_of(&self, id: SlaveId) -> Option<SlaveIndex> {
        self.slaves.binary_search_by_key(&id, |(options, _)| options.id).ok().map(SlaveIndex)
    }
}

fn failure(rule: Rule) -> Rejection {
    Rejection::exception(Exception::Failure, rule)
}
