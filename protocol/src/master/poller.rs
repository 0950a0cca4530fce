//! What to ask next of the devices on one line or connection, and what their replies amount to.

use std::collections::HashMap;
use std::time::Duration;

use rtud_image::{AddressRange, Table};

use super::device::{Device, Read};
use super::ledger::Ledger;
use super::request::{exception_in, leaves_open};
use super::{Cause, Completion, Failure, Health, Request, Rules, Transaction, Wanted, WriteOutcome, owed_for};
use crate::Time;

/// Requests that yield nothing take one part in this many of the time, for all devices together, once each has had
/// its retries. It holds while any other device answers.
pub const FAILURES_SHARE: u32 = 5;
/// The most silence that is awaited before the first request. A longer time-out is covered by a check.
const LONGEST_FIRST_SILENCE: Duration = Duration::from_secs(1);
/// While checks get no reply, so many different ones take turns.
const CHECKS_TRIED: usize = 4;

pub enum Next {
    Ask(Box<Job>),
    /// Nothing is due before then, unless a write comes.
    Wait(Option<Time>),
}

/// A transaction, and what it is for.
pub struct Job {
    pub transaction: Transaction,
    device: usize,
    /// The read that it is, or that it clears the way for. `None` for the oldest write.
    read: Option<usize>,
    is_check: bool,
    awaits_silence: bool,
    began: Time,
}

#[derive(Debug, PartialEq)]
pub enum Event {
    Values { table: Table, range: AddressRange, entries: Vec<u16> },
    Written { key: usize, outcome: WriteOutcome },
}

impl Job {
    /// Its device's place among the poller's.
    pub fn device(&self) -> usize {
        self.device
    }
}

pub struct Poller {
    devices: Vec<Device>,
    /// By id, since several remotes may describe one device.
    ledgers: HashMap<u8, Ledger>,
    /// Its first request has yet to be sent, on a link where an earlier master's may still be answered.
    is_new_to_bus: bool,
    has_transaction_ids: bool,
    /// The latest request got no reply.
    has_just_failed: bool,
}

impl Poller {
    /// `has_transaction_ids` is true for Modbus TCP.
    pub fn new(has_transaction_ids: bool) -> Self {
        let (devices, ledgers) = (Vec::new(), HashMap::new());
        Self { devices, ledgers, is_new_to_bus: !has_transaction_ids, has_transaction_ids, has_just_failed: false }
    }

    /// Makes `devices` the ones that it polls. With each goes the place of the present one that it continues, if any.
    pub fn arrange(&mut self, devices: impl Iterator<Item = (Rules, Vec<Wanted>, Option<usize>)>, now: Time) {
        let mut before: Vec<_> = std::mem::take(&mut self.devices).into_iter().map(Some).collect();
        for (rules, wanted, continues) in devices {
            let unknown_until =
                (self.is_new_to_bus && rules.timeout > LONGEST_FIRST_SILENCE).then(|| now + rules.timeout);
            self.ledgers.entry(rules.id).or_insert_with(|| Ledger::new(unknown_until));
            let kept = continues.and_then(|at| before.get_mut(at)?.take());
            self.devices.push(kept.unwrap_or_else(|| Device::new(rules, wanted, now)));
        }
    }

    /// Drops a device's waiting write with this `key`, and has `request` sent in its place as soon as the device answers.
    pub fn write(&mut self, device: usize, key: usize, request: Option<Request>) {
        self.devices[device].replace_write(key, request);
    }

    /// Has these addresses of a device read without waiting for their turn.
    pub fn refresh(&mut self, device: usize, table: Table, range: AddressRange, now: Time) {
        self.devices[device].refresh(table, range, now);
    }

    pub fn health(&self, device: usize) -> Health {
        self.devices[device].health()
    }

    pub fn is_down(&self, device: usize) -> bool {
        self.devices[device].cause.is_some()
    }

    /// Takes note that there is no port or connection to ask on.
    pub fn link_is_down(&mut self) {
        self.devices.iter_mut().for_each(|device| device.cause = Some(Cause::Failure(Failure::LinkLost)));
    }

    /// Takes note that the link is back. A device without reads is not asked, and so is taken to be back too.
    pub fn link_is_up(&mut self) {
        self.devices.iter_mut().filter(|device| device.reads.is_empty()).for_each(|device| device.cause = None);
    }

    /// The job that it returns must be finished or abandoned before any other call that changes the poller.
    pub fn next(&mut self, now: Time) -> Next {
        let tasks = (0..self.devices.len()).filter_map(|device| {
            let (due, read) = self.first_task(device, now)?;
            Some((due.max(self.held_until(device)).max(self.devices[device].rested_at()), device, read))
        });
        // Many devices can fail at once, and one that has not must not wait until each has been found out.
        let is_sound = |&(due, device, _): &(Time, usize, _)| {
            self.has_just_failed && due <= now && self.devices[device].failures == 0
        };
        let soundest = tasks.clone().filter(is_sound).max_by_key(|&(_, device, _)| self.devices[device].replied_at);
        match soundest.or_else(|| tasks.min()) {
            Some((due, device, read)) if due <= now => Next::Ask(Box::new(self.job(device, read, now))),
            task => Next::Wait(task.map(|(due, ..)| due)),
        }
    }

    /// When a device's next request is due, and which read it is for.
    fn first_task(&self, device: usize, now: Time) -> Option<(Time, Option<usize>)> {
        let device = &self.devices[device];
        let read = device.reads.iter().enumerate().map(|(at, read)| (read.due, Some(at))).min();
        let has_turn = |due| due <= now && (due < device.next_write || !self.ledgers[&device.rules.id].follows_read());
        match read {
            _ if device.writes.is_empty() => read,
            // Writes wait for a device that is down, and a read that is due does for the check between two of them.
            Some((due, _)) if device.cause.is_some() || has_turn(due) => read,
            Some((due, _)) if device.next_write > now.max(due) => read,
            _ => Some((device.next_write, None)),
        }
    }

    fn others_answer(&self, device: usize) -> bool {
        let id = self.devices[device].rules.id;
        self.devices.iter().any(|other| other.rules.id != id && other.cause.is_none())
    }

    fn held_until(&self, at: usize) -> Time {
        let Device { rules, paid_off, .. } = &self.devices[at];
        let allowance = rules.timeout * FAILURES_SHARE * rules.retries.into();
        if self.others_answer(at) { paid_off.saturating_sub(allowance) } else { Time::ZERO }
    }

    fn job(&mut self, at: usize, read: Option<usize>, now: Time) -> Job {
        let device = &self.devices[at];
        let Rules { id, timeout, pause, .. } = device.rules;
        let ledger = self.ledgers.entry(id).or_default();
        ledger.write_off(owed_for(timeout), now);
        let wanted = read.map_or_else(|| device.writes[0].request, |read| device.reads[read].request);
        let is_check = match read {
            Some(_) => !ledger.is_clear_for(&wanted) || ledger.take_routine_check(now),
            // A register that can only be written may be all that is known of it.
            None if device.reads.is_empty() && device.answers_checks == Some(false) => false,
            None => !ledger.is_clear_for(&wanted) || !(self.has_transaction_ids || ledger.follows_read()),
        };
        let request = if is_check { check_before(&wanted, &self.devices, ledger, device.failures) } else { wanted };
        let awaits_silence = ledger.needs_silence;
        let pause = pause.max(match (awaits_silence, self.is_new_to_bus) {
            (true, _) => timeout,
            (_, true) => timeout.min(LONGEST_FIRST_SILENCE),
            _ => Duration::ZERO,
        });
        let transaction = Transaction { request, pause, timeout };
        Job { transaction, device: at, read, is_check, awaits_silence, began: now }
    }

    /// Takes note of a job whose end nobody has waited for.
    pub fn abandon(&mut self, job: &Job, now: Time) -> Option<Event> {
        let request = job.transaction.request;
        self.ledgers.entry(request.id()).or_default().unanswered(request, job.began);
        let is_write = job.read.is_none() && !job.is_check;
        is_write.then(|| written(&mut self.devices[job.device], Err(Cause::Failure(Failure::Timeout)), now))?
    }

    pub fn finish(&mut self, job: &Job, completion: &Completion) -> Option<Event> {
        let event = self.judge(job, completion);
        self.has_just_failed = completion.reply.is_err();
        if !matches!(event, Some(Event::Values { .. } | Event::Written { outcome: Ok(()), .. })) {
            self.charge(job.device, job.began, completion.at);
        }
        event
    }

    fn judge(
        &mut self,
        job: &Job,
        &Completion { reply, at: now, unexpected, is_shared }: &Completion,
    ) -> Option<Event> {
        let (device, request) = (&mut self.devices[job.device], job.transaction.request);
        let ledger = self.ledgers.entry(request.id()).or_default();
        let was_sent = reply.err() != Some(Failure::NeverSilent);
        self.is_new_to_bus &= !was_sent;
        if was_sent && job.awaits_silence {
            ledger.heard_silence();
        }
        device.counters.requests += u64::from(was_sent);
        device.discarded(unexpected);
        device.is_shared = is_shared;
        if job.is_check && (reply.is_ok() || reply.err() == Some(Failure::Timeout)) {
            device.answers_checks = device.answers_checks.max(Some(reply.is_ok()));
        }
        if unexpected > 0 {
            ledger.heard_unexpected(now);
        }
        let exception = reply.ok().and_then(|reply| exception_in(&reply));
        device.counters.exceptions += u64::from(exception.is_some());
        let cause = match (reply, exception) {
            (Err(failure), _) => Cause::Failure(failure),
            (_, Some(code)) if leaves_open(code) => Cause::Exception(code),
            (Ok(reply), _) => {
                let read = job.read.filter(|_| !job.is_check);
                let last = read.and_then(|read| device.reads[read].last_reply);
                let is_news = !job.is_check && last.is_none_or(|last| *last != *reply);
                let is_believed = ledger.answered(request, (job.began, now), &reply, is_news);
                if is_believed {
                    device.replied(now);
                } else {
                    device.discarded((!job.is_check && exception.is_none()).into());
                }
                return match read {
                    _ if job.is_check => None,
                    // An exception gives no value, and asking again would leave it just as much in doubt.
                    Some(_) if !is_believed && exception.is_none() => None,
                    Some(read) => {
                        let has_values = device.read_answered(read, &reply, now);
                        let (table, range, entries) = request.entries(&reply).filter(|_| has_values)?;
                        Some(Event::Values { table, range, entries })
                    }
                    None => written(device, exception.map_or(Ok(()), |code| Err(Cause::Exception(code))), now),
                };
            }
        };
        if was_sent {
            ledger.unanswered(request, job.began);
        }
        device.counters.timeouts += u64::from(cause == Cause::Failure(Failure::Timeout));
        device.counters.damaged += u64::from(cause == Cause::Failure(Failure::Damaged));
        let cause = device.failed(cause, now);
        match job.read {
            Some(read) => device.read_failed(read, cause, job.is_check, now),
            None if !job.is_check && was_sent => return written(device, Err(cause), now),
            None => {}
        }
        None
    }

    /// Makes a device wait for the time that it has wasted.
    fn charge(&mut self, at: usize, from: Time, to: Time) {
        let is_wasting = |&(other, device): &(usize, &Device)| other == at || device.paid_off > from;
        let wasting = self.devices.iter().enumerate().filter(is_wasting).count() as u32;
        if self.others_answer(at) {
            let paid_off = &mut self.devices[at].paid_off;
            *paid_off = from.max(*paid_off) + to.saturating_sub(from) * FAILURES_SHARE * wasting;
        }
    }
}

fn written(device: &mut Device, outcome: WriteOutcome, now: Time) -> Option<Event> {
    device.write_tried(outcome, now).map(|(key, outcome)| Event::Written { key, outcome })
}

/// A short read whose reply cannot be taken for that to `wanted`, and that the device is likely to answer.
/// `failures` is how many requests in a row it has not.
fn check_before(wanted: &Request, devices: &[Device], ledger: &Ledger, failures: u32) -> Request {
    let (id, mut candidates) = (wanted.id(), Vec::new());
    for device in devices.iter().filter(|device| device.rules.id == id) {
        for read @ Read { plan, request, .. } in &device.reads {
            let first_value = Request::read(id, plan.table, device.wanted[plan.values[0]].range);
            for (check, is_guess) in [(first_value, false), (*request, false), (request.other_length(), true)] {
                let doubts = (read.last_reply.is_none(), is_guess, read.is_refused(), ledger.may_send(check.shape()));
                candidates.extend((check.shape() != wanted.shape()).then_some((doubts, check)));
            }
        }
    }
    candidates.sort_by_key(|(doubts, check)| (*doubts, check.reply_length()));
    candidates.dedup_by_key(|(_, check)| *check);
    let turn = failures.saturating_sub(1) as usize % candidates.len().clamp(1, CHECKS_TRIED);
    candidates.get(turn).map_or_else(|| wanted.other_length(), |&(_, check)| check)
}
