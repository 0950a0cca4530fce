//! One polled device: when each of its reads is due, what it has refused, and how it is doing.

use std::collections::VecDeque;
use std::time::Duration;

use rtud_image::{AddressRange, Table};
use serde::{Deserialize, Serialize};

use super::request::exception_in;
use super::{Body, Failure, Limits, PlannedRead, Request, Wanted, plan};
use crate::Time;

/// A read that keeps failing while others work is tried ever more rarely, down to this.
const RAREST_TRY: Duration = Duration::from_secs(10);
/// The same for one that has only ever met silence, since each try costs a time-out and a check.
const RAREST_SILENT_TRY: Duration = Duration::from_secs(300);
/// A device that seems deaf just after its own replies, or hangs up after them, gets this rest after each, for this long.
const REST: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(600));
/// A write that gets exception 06 has not been executed. It is tried this often, a time-out apart.
const TRIES_WHILE_BUSY: u8 = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rules {
    pub id: u8,
    pub timeout: Duration,
    /// The further tries straight after a request that got no reply.
    pub retries: u8,
    /// The silence before each request.
    pub pause: Duration,
    pub limits: Limits,
}

/// Why a device, or one of its reads, gives no values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Failure(Failure),
    /// It does reply, but after the time-out or not as asked.
    Late,
    Exception(u8),
}

impl Cause {
    /// Whether the device has said nothing, also where a gateway says so for it.
    fn is_silence(self) -> bool {
        matches!(self, Self::Failure(Failure::Timeout) | Self::Exception(11))
    }
}

/// Since the remote was configured. For one that is overheard, the requests are its master's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct RemoteCounters {
    pub requests: u64,
    /// The replies whose values were taken.
    pub replies: u64,
    pub timeouts: u64,
    pub damaged: u64,
    pub exceptions: u64,
    /// Good replies that were late or doubled, or may have been.
    pub discarded: u64,
    pub writes: u64,
    pub failed_writes: u64,
}

#[derive(Clone, Debug, Default)]
pub struct Health {
    /// Why it counts as down, if it does.
    pub cause: Option<Cause>,
    /// When it was last asked, if it is overheard.
    pub last_request: Option<Time>,
    /// If it is overheard: its master's read without a reply, for which other replies are passed over.
    pub blocked_by: Option<(Table, AddressRange)>,
    /// Its converter seems to have another client.
    pub is_shared: bool,
    pub counters: RemoteCounters,
    pub reads: Vec<ReadHealth>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReadHealth {
    pub table: Table,
    pub range: AddressRange,
    pub every: Duration,
    pub cause: Option<Cause>,
}

/// `Ok` once the device has acknowledged it.
pub type WriteOutcome = Result<(), Cause>;

pub(super) struct Read {
    pub plan: PlannedRead,
    pub request: Request,
    pub due: Time,
    /// The last reply that was believed, apart from exceptions.
    pub last_reply: Option<Body>,
    /// Its tries in a row that gave no values.
    misses: u32,
    cause: Option<Cause>,
}

pub(super) struct Write {
    pub key: usize,
    pub request: Request,
    tries: u8,
    busy_tries: u8,
}

pub(super) struct Device {
    pub rules: Rules,
    pub wanted: Vec<Wanted>,
    pub reads: Vec<Read>,
    /// The oldest first, and one for each key.
    pub writes: VecDeque<Write>,
    /// It has refused function 5 or 6.
    needs_multiple_writes: bool,
    /// Its next write counts as due since then, so that a stream of writes leaves room for every read.
    pub next_write: Time,
    /// Requests without a reply since the last one that was believed.
    pub failures: u32,
    /// When that was.
    pub replied_at: Time,
    rests_until: Time,
    /// Whether it has ever answered a check, once one has been made.
    pub answers_checks: Option<bool>,
    pub is_shared: bool,
    /// Whether it has sent anything good in that time.
    was_heard: bool,
    /// Why it counts as down, if it does.
    pub cause: Option<Cause>,
    /// When the time that it has wasted will have been made up to the other devices.
    pub paid_off: Time,
    pub counters: RemoteCounters,
}

impl Read {
    fn new(plan: PlannedRead, id: u8, due: Time) -> Self {
        Self { request: Request::read(id, plan.table, plan.range), plan, due, last_reply: None, misses: 0, cause: None }
    }

    pub fn is_refused(&self) -> bool {
        matches!(self.cause, Some(Cause::Exception(1..=3)))
    }

    fn advance(&mut self, now: Time) {
        self.due = now.max(self.due + self.plan.every);
    }

    fn back_off(&mut self, now: Time) {
        let is_silent = self.last_reply.is_none() && self.cause.is_some_and(Cause::is_silence);
        let (every, rarest) = (self.plan.every, if is_silent { RAREST_SILENT_TRY } else { RAREST_TRY });
        self.due = now + every.saturating_mul(1 << self.misses.min(20)).min(rarest).max(every);
    }
}

impl Device {
    pub fn new(rules: Rules, wanted: Vec<Wanted>, now: Time) -> Self {
        let mut device = Self {
            rules,
            wanted,
            reads: Vec::new(),
            writes: VecDeque::new(),
            needs_multiple_writes: false,
            next_write: Time::ZERO,
            failures: 0,
            replied_at: Time::ZERO,
            rests_until: Time::ZERO,
            answers_checks: None,
            is_shared: false,
            was_heard: false,
            cause: None,
            paid_off: Time::ZERO,
            counters: RemoteCounters::default(),
        };
        device.plan_anew(now);
        device
    }

    fn plan_anew(&mut self, now: Time) {
        let reads = plan(&self.wanted, self.rules.limits).into_iter();
        self.reads = reads.map(|read| Read::new(read, self.rules.id, now)).collect();
    }

    pub fn replace_write(&mut self, key: usize, request: Option<Request>) {
        self.writes.retain(|write| write.key != key);
        let request = request.map(|it| it.as_multiple().filter(|_| self.needs_multiple_writes).unwrap_or(it));
        self.writes.extend(request.map(|request| Write { key, request, tries: 0, busy_tries: 0 }));
    }

    /// Takes note of good frames from it that could not be used.
    pub fn discarded(&mut self, count: u16) {
        self.counters.discarded += u64::from(count);
        self.was_heard |= count > 0;
    }

    /// Takes note of any request without a reply. Returns the cause that it points to.
    pub fn failed(&mut self, cause: Cause, now: Time) -> Cause {
        let cause = if cause == Cause::Failure(Failure::Timeout) && self.was_heard { Cause::Late } else { cause };
        self.failures = self.failures.saturating_add(1);
        if cause == Cause::Failure(Failure::LinkLost) && now < self.replied_at + REST.0 {
            self.rests_until = now + REST.1;
        }
        if self.failures > self.rules.retries.into() {
            self.cause = Some(cause);
            self.next_write = now + self.rules.timeout;
        }
        // The cause is to be that of the latest few tries.
        self.was_heard &= !self.failures.is_multiple_of(8);
        cause
    }

    /// Takes note of any reply that is believed.
    pub fn replied(&mut self, now: Time) {
        (self.failures, self.was_heard, self.replied_at) = (0, false, now);
        if self.cause.take().is_some() {
            self.next_write = Time::ZERO;
            self.reads.iter_mut().filter(|read| read.cause.is_none()).for_each(|read| read.due = read.due.min(now));
        }
    }

    /// It is not asked before then.
    pub fn rested_at(&self) -> Time {
        if self.replied_at < self.rests_until { self.replied_at + REST.0 } else { Time::ZERO }
    }

    /// Takes note that a read, or the check before it, got no reply.
    pub fn read_failed(&mut self, at: usize, cause: Cause, was_check: bool, now: Time) {
        let read = &mut self.reads[at];
        // Only where the device has just answered something else can the fault be this read's.
        let is_own_fault = !was_check && self.failures == 1;
        read.misses = read.misses.saturating_add(is_own_fault.into());
        if is_own_fault && read.misses > self.rules.retries.max(1).into() {
            read.cause = Some(cause);
            read.back_off(now);
        } else if self.cause.is_some() {
            read.advance(now);
        }
        match read.misses {
            _ if !is_own_fault || !cause.is_silence() => {}
            2 => self.rests_until = now + REST.1,
            // Some devices keep silent where the standard has an exception.
            3.. if read.last_reply.is_none() => self.split(at, now),
            _ => {}
        }
    }

    /// Takes a reply to a read. Returns whether it has values.
    pub fn read_answered(&mut self, at: usize, reply: &Body, now: Time) -> bool {
        let read = &mut self.reads[at];
        let (was_refused, exception) = (read.is_refused(), exception_in(reply));
        read.cause = exception.map(Cause::Exception);
        read.misses = if exception.is_some() { read.misses.saturating_add(1) } else { 0 };
        match exception {
            None => {
                read.last_reply = Some(*reply);
                read.advance(now);
                self.counters.replies += 1;
                // What it has refused before holds no longer, as with an inverter that has woken up.
                if was_refused && read.plan.split(&self.wanted).is_none() {
                    self.merge(now);
                }
            }
            // One refusal of a read that has worked is no reason to change it for good.
            Some(1..=3) if read.last_reply.is_some() && !was_refused => read.advance(now),
            Some(code @ 1..=3) => {
                read.back_off(now);
                if code != 1 {
                    self.split(at, now);
                }
            }
            Some(_) => read.advance(now),
        }
        exception.is_none()
    }

    fn split(&mut self, at: usize, now: Time) {
        if let Some(halves) = self.reads[at].plan.split(&self.wanted) {
            self.reads.splice(at..=at, halves.map(|half| Read::new(half, self.rules.id, now)));
        }
    }

    fn merge(&mut self, now: Time) {
        if self.reads.len() > plan(&self.wanted, self.rules.limits).len() {
            self.plan_anew(now);
        }
    }

    /// Takes the outcome of a try of the oldest write. Returns its key and fate, unless it is to be tried again.
    pub fn write_tried(&mut self, outcome: WriteOutcome, now: Time) -> Option<(usize, WriteOutcome)> {
        self.next_write = self.next_write.max(now);
        let write = self.writes.front_mut()?;
        if let (Err(Cause::Exception(1)), Some(multiple)) = (outcome, write.request.as_multiple()) {
            write.request = multiple;
            self.needs_multiple_writes = true;
            return None;
        }
        let goes_on = if outcome == Err(Cause::Exception(6)) {
            self.next_write = now + self.rules.timeout;
            write.busy_tries += 1;
            write.busy_tries < TRIES_WHILE_BUSY
        } else {
            write.tries += 1;
            matches!(outcome, Err(Cause::Failure(_) | Cause::Late | Cause::Exception(10 | 11)))
                && write.tries <= self.rules.retries
        };
        if goes_on {
            return None;
        }
        *if outcome.is_ok() { &mut self.counters.writes } else { &mut self.counters.failed_writes } += 1;
        Some((self.writes.pop_front()?.key, outcome))
    }

    /// Makes the reads that have these addresses due.
    pub fn refresh(&mut self, table: Table, range: AddressRange, now: Time) {
        let has_them = |read: &&mut Read| read.plan.table == table && read.plan.range.covers(range);
        self.reads.iter_mut().filter(has_them).for_each(|read| read.due = read.due.min(now));
    }

    pub fn health(&self) -> Health {
        let of_read = |Read { plan, cause, .. }: &Read| ReadHealth {
            table: plan.table,
            range: plan.range,
            every: plan.every,
            cause: *cause,
        };
        Health {
            cause: self.cause,
            last_request: None,
            blocked_by: None,
            is_shared: self.is_shared,
            counters: self.counters,
            reads: self.reads.iter().map(of_read).collect(),
        }
    }
}
