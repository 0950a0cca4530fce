//! The handler's part in the requests that an application decides on.
//!
//! [`execute`](RequestHandler::execute) leaves such a request [`UNDECIDED`]. The transport then calls `inquire`, goes on
//! listening, and calls `conclude` until that has a result. It ends with `release`, whether the reply was sent or not.

use rtud_image::service::{Consent, Moment, Proposal};
use rtud_image::{SlaveId, SlaveState};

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

    /// What keeps a request from the standard's functions: it is a retry, or its function is handed over.
    #[cold]
    pub(super) fn screen(&mut self, slave: SlaveIndex, pdu: &[u8], broadcast: bool, now: Moment) -> Option<Rejection> {
        self.tend(now);
        let (id, handover) = (self.id_of(slave), self.handover(slave, pdu));
        let writes = handover.ok().flatten().map_or(shape::writes(pdu[0]), |handover| !handover.only_reads);
        let earlier = self.inquiries.earlier(id, pdu).filter(|_| !broadcast);
        self.inquiries.move_on(earlier, writes.then_some(id));
        match handover {
            _ if earlier.is_some() => Some(UNDECIDED),
            Ok(handover) => handover.map(|it| self.refusal(slave, &it, pdu, broadcast).unwrap_or(UNDECIDED)),
            Err(rejection) => Some(rejection),
        }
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
        // The time counts from the request, unless framing has used up most of it.
        let deadline = (end + options.ask_timeout).max(now + options.ask_timeout / 2);
        (Question { id: 0, slave: options.id, broadcast: false, pdu: pdu.into(), proposal, deadline }, kind)
    }

    /// Puts an undecided request to its application, unless that has it already, and awaits the answer.
    pub fn inquire(&mut self, slave: SlaveIndex, pdu: &[u8], end: Time, now: Time) -> Ticket {
        let ticket = self.inquiries.earlier(self.id_of(slave), pdu).unwrap_or_else(|| {
            let (question, kind) = self.question(slave, pdu, end, now);
            self.inquiries.open(question, kind, now)
        });
        self.inquiries.set_awaited(ticket, true);
        ticket
    }

    /// Puts an undecided broadcast to its application. Says whether it waits for consent; a function is just passed on.
    pub(super) fn inquire_about_broadcast(&mut self, slave: SlaveIndex, pdu: &[u8], now: Time) -> bool {
        let (mut question, kind) = self.question(slave, pdu, now, now);
        question.broadcast = true;
        match kind {
            Kind::Command => drop(self.inquiries.ask(&mut question)),
            _ => drop(self.inquiries.open(question, kind, now)),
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
            let (question, kind) = self.question(slave, pdu, end, now.uptime);
            self.inquiries.open(question, kind, now.uptime);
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
        self.inquiries.collect(now.uptime);
        while let Some(inquiry) = self.inquiries.settled_broadcast(now.uptime) {
            let Some(result) = self.carry_out(inquiry, now, &mut Pdu::default()) else { continue };
            self.inquiries.close(inquiry.ticket);
            self.register_map.take_persistent_write();
            if let Some(slave) = self.index_of(inquiry.slave) {
                self.finish(slave, inquiry.pdu[0], result.err(), Delivery::NotSent);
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
        let Kind::Consent(fingerprint) = inquiry.kind else { return Some(result) };
        let Some(slave) = self.index_of(inquiry.slave) else { return Some(Err(failure(Rule::Failed))) };
        // A refused write is executed too, and changes nothing: its held parts must be done with.
        let (fingerprint, asked_at) = (result.is_ok().then_some(fingerprint), inquiry.asked_at);
        self.register_map.set_consent(Consent::Decided { fingerprint, asked_at });
        self.register_map.set_master(inquiry.requester.master);
        let outcome = self.run(slave, &inquiry.pdu, inquiry.broadcast, None, now, reply);
        self.register_map.set_master(self.inquiries.requester.master);
        self.register_map.set_consent(Consent::Unasked);
        if let (Ok(()), Err(UNDECIDED), Some(&proposal)) = (result, outcome, self.register_map.proposal()) {
            self.inquiries.reopen(&inquiry, proposal);
            return None;
        }
        self.inquiries.close(inquiry.ticket);
        Some(result.and(outcome))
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
