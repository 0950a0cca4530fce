//! The requests that have been put to an application, from then until nobody can want their answer.
//!
//! An inquiry is *awaited* while its master waits for the reply. One that is not can be taken up by the same request
//! from the same master. That is how a retry gets the first try's answer, and how a request gets the answer to a question
//! that was asked early, during its turnaround.

use std::time::Duration;

use rtud_image::SlaveId;
use rtud_image::service::{MAX_DATA, Proposal, RegisterMap};

use crate::functions::Pdu;
use crate::{Bytes, Rule, Time};

/// How long past its deadline the answer to a command is kept for a retry. pymodbus waits 3 s before it asks again.
const KEPT_FOR_A_RETRY: Duration = Duration::from_secs(5);
/// No master gives up on a request sooner.
pub(crate) const SHORTEST_TIMEOUT: Duration = Duration::from_millis(20);
/// The exception that says that a command is under way.
const ACKNOWLEDGE: u8 = 5;
/// More than a listener has clients.
const ROOM_OF_A_LISTENER: usize = 4096;

/// The way to the applications. No call waits or allocates.
pub trait Applications: Send {
    /// False if there is no room for it.
    fn ask(&mut self, question: &Question) -> bool;
    /// The oldest decision that has come, with the id of its question.
    fn next_decision(&mut self) -> Option<(u64, Decision)>;
}

#[derive(Clone, Copy)]
pub struct Question {
    pub id: u64,
    pub slave: SlaveId,
    pub broadcast: bool,
    pub pdu: Pdu,
    /// For a write that needs consent.
    pub proposal: Option<Proposal>,
    pub deadline: Time,
}

#[derive(Clone, Copy, Debug)]
#[allow(clippy::large_enum_variant, reason = "a line thread cannot allocate")]
pub enum Decision {
    /// With the reply's data, if the application gives any.
    Ok(Bytes<MAX_DATA>),
    Exception(u8),
    Silence,
    /// No application has decided, for this reason.
    Failed(Rule),
}

/// Names an inquiry. A later one has a greater one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    /// A write of the values with this fingerprint. The service executes it.
    Consent(u64),
    /// A function that changes nothing.
    Read,
    /// A function that the application must not get twice.
    Command,
}

/// Whose requests these are. A line has just one.
#[derive(Clone, Copy, Default)]
pub struct Requester {
    /// Its IP address. A retry may come on a new connection.
    pub host: u128,
    /// As for [`RegisterMap::set_master`].
    pub master: u64,
}

#[derive(Clone, Copy)]
pub(crate) struct Inquiry {
    pub ticket: Ticket,
    question: u64,
    pub requester: Requester,
    pub slave: SlaveId,
    pub broadcast: bool,
    pub pdu: Pdu,
    pub kind: Kind,
    pub asked_at: Time,
    pub deadline: Time,
    pub decision: Option<Decision>,
    is_awaited: bool,
}

impl Inquiry {
    /// Whether a retry could take it up. A broadcast has no retry, and ends with its decision.
    fn is_idle(&self) -> bool {
        !self.is_awaited && !self.broadcast
    }

    fn is_of(&self, host: u128, slave: SlaveId, pdu: &[u8]) -> bool {
        self.is_idle() && (self.requester.host, self.slave) == (host, slave) && *self.pdu == *pdu
    }

    fn may_have_been_executed(&self) -> bool {
        self.kind == Kind::Command
            && match self.decision {
                Some(Decision::Exception(code)) => code == ACKNOWLEDGE,
                Some(Decision::Failed(rule)) => !matches!(rule, Rule::NoApplication | Rule::Overdue),
                _ => true,
            }
    }

    /// Past its deadline, an answer stands only while nobody can have undone its command.
    fn is_over(&self, register_map: &RegisterMap, now: Time) -> bool {
        let is_kept = || {
            self.may_have_been_executed()
                && now < self.deadline + KEPT_FOR_A_RETRY
                && !register_map.has_changed_since(self.slave, self.asked_at)
        };
        self.is_idle() && now >= self.deadline && !is_kept()
    }
}

#[derive(Default)]
pub(crate) struct Inquiries {
    pub applications: Option<Box<dyn Applications>>,
    pub requester: Requester,
    /// It serves many masters, may allocate, and asks nothing early.
    pub is_listener: bool,
    /// One that is awaited has got its decision from another request, and no application will wake its master's wait.
    pub has_superseded: bool,
    /// The oldest first.
    all: Vec<Inquiry>,
    count: u64,
}

impl Inquiries {
    /// Each slave can have a command, a broadcast and a request in its turnaround at once.
    pub fn make_room(&mut self, slaves: usize) {
        self.all.reserve((3 * slaves + 1).saturating_sub(self.all.len()));
    }

    pub fn get(&mut self, ticket: Ticket) -> Option<&mut Inquiry> {
        self.all.iter_mut().find(|inquiry| inquiry.ticket == ticket)
    }

    pub fn deadline_of(&self, ticket: Ticket) -> Option<Time> {
        self.all.iter().find(|inquiry| inquiry.ticket == ticket).map(|inquiry| inquiry.deadline)
    }

    /// Takes the decisions that have come, and forgets what is over.
    pub fn collect(&mut self, register_map: &RegisterMap, now: Time) {
        while let Some((question, decision)) = self.applications.as_mut().and_then(|it| it.next_decision()) {
            if let Some(inquiry) = self.all.iter_mut().find(|inquiry| inquiry.question == question) {
                inquiry.decision.get_or_insert(decision);
            }
        }
        // On a line, the request that takes it up may be in its turnaround.
        let came_too_late = |it: &Inquiry| it.is_idle() && it.kind != Kind::Command && it.decision.is_some();
        self.all.retain(|inquiry| !(inquiry.is_over(register_map, now) || self.is_listener && came_too_late(inquiry)));
    }

    /// The inquiry that this request would take up.
    pub fn earlier(&self, slave: SlaveId, pdu: &[u8]) -> Option<Ticket> {
        self.all.iter().find(|inquiry| inquiry.is_of(self.requester.host, slave, pdu)).map(|inquiry| inquiry.ticket)
    }

    /// Takes note that the master has sent something else than all but the inquiry `kept`.
    pub fn move_on(&mut self, kept: Option<Ticket>) {
        let host = self.requester.host;
        self.all.retain(|it| {
            it.requester.host != host || !it.is_idle() || kept == Some(it.ticket) || it.kind == Kind::Command
        });
    }

    /// Takes note that a master has changed a slave, through the inquiry `by` or at once. No answer that it left behind
    /// may pass for a later request's, and no earlier write of which `is_overwritten` holds may take effect afterwards.
    pub fn overtake(&mut self, host: u128, slave: SlaveId, by: Option<Ticket>, is_overwritten: impl Fn(&[u8]) -> bool) {
        self.all.retain_mut(|it| {
            let is_earlier = (it.requester.host, it.slave) == (host, slave) && by.is_none_or(|by| it.ticket < by);
            if is_earlier && matches!(it.kind, Kind::Consent(_)) && is_overwritten(&it.pdu) {
                it.decision = Some(Decision::Failed(Rule::Superseded));
                self.has_superseded |= it.is_awaited;
            }
            !(is_earlier && it.is_idle())
        });
    }

    /// Puts a request to its application. Nobody awaits the answer yet.
    pub fn open(&mut self, mut question: Question, kind: Kind, now: Time) -> Ticket {
        let decision = self.ask(&mut question, now);
        let Question { id, slave, broadcast, pdu, deadline, .. } = question;
        let (ticket, requester) = (Ticket(id), self.requester);
        if self.all.len() >= if self.is_listener { ROOM_OF_A_LISTENER } else { self.all.capacity() } {
            self.all.remove(self.all.iter().position(Inquiry::is_idle).unwrap_or(0));
        }
        let (question, asked_at, is_awaited) = (id, now, false);
        self.all.push(Inquiry {
            ticket,
            question,
            requester,
            slave,
            broadcast,
            pdu,
            kind,
            asked_at,
            deadline,
            decision,
            is_awaited,
        });
        ticket
    }

    /// Asks about a write again, because it now comes to other values.
    pub fn reopen(&mut self, inquiry: &Inquiry, proposal: Proposal, now: Time) {
        let Inquiry { slave, broadcast, pdu, deadline, .. } = *inquiry;
        let question = &mut Question { id: 0, slave, broadcast, pdu, proposal: Some(proposal), deadline };
        let decision = self.ask(question, now);
        if let Some(open) = self.get(inquiry.ticket) {
            (open.question, open.kind, open.decision) = (question.id, Kind::Consent(proposal.fingerprint()), decision);
        }
    }

    /// Gives the question its id. Returns the decision if that is known already.
    pub fn ask(&mut self, question: &mut Question, now: Time) -> Option<Decision> {
        self.count += 1;
        question.id = self.count;
        if now >= question.deadline {
            return Some(Decision::Failed(Rule::Overdue));
        }
        let is_asked = self.applications.as_mut().is_some_and(|applications| applications.ask(question));
        (!is_asked).then_some(Decision::Failed(Rule::NoApplication))
    }

    pub fn set_awaited(&mut self, ticket: Ticket, is_awaited: bool) {
        if let Some(inquiry) = self.get(ticket) {
            inquiry.is_awaited = is_awaited;
        }
    }

    pub fn close(&mut self, ticket: Ticket) {
        self.all.retain(|inquiry| inquiry.ticket != ticket);
    }

    /// A broadcast that is decided, or whose time is up.
    pub fn settled_broadcast(&self, now: Time) -> Option<Inquiry> {
        self.all.iter().find(|it| it.broadcast && (it.decision.is_some() || now >= it.deadline)).copied()
    }
}
