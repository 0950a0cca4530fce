//! Pairing the requests of another master with the replies to them.
//!
//! A listener cannot ask for a check, as [`Poller`](super::Poller) does. So after a request without a reply, it passes
//! over the replies that could be that one, until the device has answered something else or some time has gone by.

use std::collections::HashMap;
use std::time::Duration;

use rtud_image::{AddressRange, Table};

use super::request::{exception_in, leaves_open};
use super::{Body, Cause, Failure, Health, Request};
use crate::{CapturedFrame, FrameOutcome, Mode, Time, Timing};

/// A reply is owed for this many time-outs.
const OWED_FOR: u32 = 4;
/// A frame that reads as a reply and as a request is the reply only if it begins this soon. No master gives up sooner.
const PROMPTLY: Duration = Duration::from_millis(100);
/// A scan of all addresses must not fill the memory.
const MOST_KNOWN: usize = 256;

#[derive(Debug, PartialEq)]
pub struct Overheard {
    pub id: u8,
    pub table: Table,
    pub range: AddressRange,
    pub entries: Vec<u16>,
    pub at: Time,
}

#[derive(Default)]
struct Neighbour {
    timeout: Duration,
    /// Its master's reads, each with the last reply to it. The latest is last.
    known: Vec<(Request, Option<Body>)>,
    /// The requests without a reply, each with when it was sent.
    owed: Vec<(Request, Time)>,
    last: Option<(Request, Body)>,
    health: Health,
}

pub struct Overhearer {
    mode: Mode,
    timing: Timing,
    neighbours: HashMap<u8, Neighbour>,
    /// The latest frame and its end, if it was a read of one of them.
    open: Option<(Request, Time)>,
}

impl Overhearer {
    /// For the devices with these ids and time-outs.
    pub fn new(mode: Mode, timing: Timing, devices: impl Iterator<Item = (u8, Duration)>) -> Self {
        let neighbours = devices.map(|(id, timeout)| (id, Neighbour { timeout, ..Neighbour::default() })).collect();
        Self { mode, timing, neighbours, open: None }
    }

    /// Its cause says why the device's latest request gave no values.
    pub fn health(&self, id: u8) -> Health {
        self.neighbours.get(&id).map(|neighbour| neighbour.health.clone()).unwrap_or_default()
    }

    /// Takes note that frames may have gone unheard.
    pub fn missed_frames(&mut self) {
        self.close(Failure::LinkLost);
    }

    /// Takes each frame on the line, in order.
    pub fn take(&mut self, &CapturedFrame { frame, outcome, .. }: &CapturedFrame) -> Option<Overheard> {
        if outcome != Some(FrameOutcome::OtherSlave) {
            self.close(if outcome.is_some_and(FrameOutcome::is_damage) { Failure::Damaged } else { Failure::Timeout });
            return None;
        }
        let (body, check) = frame.bytes.split_at(frame.bytes.len() - self.mode.check_length());
        // The CRC of a request also holds with a stray 00 behind it.
        let without_stray = body.split_last().filter(|_| check.get(1) == Some(&0)).map(|(_, shorter)| shorter);
        let as_request = Request::parse_read(body).or_else(|| Request::parse_read(without_stray?));
        let began = frame.end.saturating_sub(self.timing.of(self.mode.wire_length(body.len())));
        if let Some((request, sent)) = self.open.filter(|(request, _)| request.is_answered_by(body)) {
            let neighbour = self.neighbours.get_mut(&request.id())?;
            let may_be_request = as_request.is_some_and(|it| neighbour.knows(&it) || began > sent + PROMPTLY);
            if !may_be_request && began <= sent + neighbour.timeout {
                self.open = None;
                let (table, range, entries) = neighbour.answered(request, body.into(), frame.end)?;
                return Some(Overheard { id: request.id(), table, range, entries, at: frame.end });
            }
        }
        let follows_request = self.open.is_some();
        self.close(Failure::Timeout);
        let neighbour = self.neighbours.get_mut(&body[0])?;
        match as_request {
            Some(request) => {
                neighbour.health.counters.requests += 1;
                neighbour.health.last_request = Some(frame.end);
                if !follows_request && !neighbour.knows(&request) {
                    neighbour.remember(request, None);
                }
                self.open = Some((request, frame.end));
            }
            None if matches!(body[1] & 0x7F, 1..=4) => {
                neighbour.health.counters.discarded += 1;
                neighbour.health.cause = neighbour.health.cause.map(|_| Cause::Late);
            }
            None => {}
        }
        None
    }

    /// Ends the open request without a reply.
    fn close(&mut self, failure: Failure) {
        let Some((request, sent)) = self.open.take() else { return };
        let Some(neighbour) = self.neighbours.get_mut(&request.id()) else { return };
        neighbour.health.counters.timeouts += u64::from(failure == Failure::Timeout);
        neighbour.health.counters.damaged += u64::from(failure == Failure::Damaged);
        neighbour.health.cause = Some(Cause::Failure(failure));
        neighbour.write_off(sent);
        neighbour.owed.push((request, sent));
    }
}

impl Neighbour {
    fn knows(&self, request: &Request) -> bool {
        self.known.iter().any(|(known, _)| known == request)
    }

    /// Returns the reply that `request` had before.
    fn remember(&mut self, request: Request, reply: Option<Body>) -> Option<Body> {
        let place = self.known.iter().position(|(known, _)| *known == request);
        let before = place.and_then(|place| self.known.remove(place).1);
        if self.known.len() == MOST_KNOWN {
            self.known.remove(0);
        }
        self.known.push((request, reply));
        before
    }

    fn write_off(&mut self, now: Time) {
        self.owed.retain(|&(_, sent)| now <= sent + self.timeout * OWED_FOR);
    }

    fn answered(&mut self, request: Request, reply: Body, now: Time) -> Option<(Table, AddressRange, Vec<u16>)> {
        self.write_off(now);
        let is_double = self.last.replace((request, reply)).is_some_and(|last| last.0 != request && *last.1 == *reply);
        let is_news = self.remember(request, Some(reply)).is_none_or(|before| *before != *reply);
        let fitting = self.owed.iter().position(|(owed, _)| owed.is_answered_by(&reply));
        // All before the oldest request that the reply fits is settled. If the reply is that one's, ours is now owed.
        self.owed.drain(..fitting.unwrap_or(self.owed.len()));
        if let Some(&(_, since)) = self.owed.first() {
            if !self.owed.iter().any(|(owed, _)| *owed == request) {
                self.owed.push((request, since));
            }
        } else if is_double && is_news {
            self.owed.push((request, now));
        }
        if let Some(code) = exception_in(&reply) {
            self.owed.extend(leaves_open(code).then_some((request, now)));
            self.health.counters.exceptions += 1;
            self.health.cause = Some(Cause::Exception(code));
            return None;
        }
        let rival = self.owed.iter().find(|(owed, _)| *owed != request && owed.is_answered_by(&reply));
        if rival.is_some() || (is_double && is_news) {
            self.health.blocked_by = rival.and_then(|(owed, _)| owed.what_it_reads());
            self.health.counters.discarded += 1;
            return None;
        }
        self.health.counters.replies += 1;
        (self.health.cause, self.health.blocked_by) = (None, None);
        request.entries(&reply)
    }
}
