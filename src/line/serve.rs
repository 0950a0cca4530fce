//! The loop of a slave's line thread. It never allocates, logs, touches a file or waits for an application.
//!
//! The steps that it shares with a master's loop are `inline(always)`, since calls would delay each reply.

use std::io;
use std::sync::atomic::Ordering;
use std::time::Duration;

use rtud_image::service::{Moment, uptime};

use super::Port;
use super::direction::Transceiver;
use super::worker::Outlet;
use crate::protocol::{Char, MAX_FRAME, Station, Time, Timing};

/// How often a reply that waits for the state file asks after it.
const SAVE_POLL: Duration = Duration::from_micros(500);
/// The port is looked at for the last time this long before a reply is due, so that the look cannot make it late.
const LAST_LOOK: Duration = Duration::from_micros(10);
/// Applications hear of a write before its reply goes out, if there is this much time left.
const ROOM_TO_ANNOUNCE: Duration = Duration::from_micros(50);

/// A slave's line, or one that is only listened to.
pub(super) struct Serving<'a> {
    pub station: &'a mut Station,
    pub outlet: &'a mut Outlet,
}

/// What the line thread is doing about a reply.
enum State {
    /// No reply is ready.
    Listening,
    /// The reply waits until its write is in the state file.
    Saving,
    /// The reply is ready, and there is time to sleep before it is due.
    AwaitingTurnaround {
        due: Time,
    },
    /// It is due so soon that a sleep could make it late. The port is watched meanwhile.
    Spinning {
        due: Time,
    },
    Sending {
        due: Time,
    },
}

/// The outcome of one look at the port.
struct Look {
    at: Time,
    found_port_empty: bool,
}

impl Serving<'_> {
    /// Serves until it is told to stop. An error means that the port is gone.
    pub fn serve(&mut self, transceiver: &mut Transceiver, timing: &Timing) -> io::Result<()> {
        let mut save_ticket = None;
        let mut stop_by = None;
        let room = &mut [Char::default(); Port::READ_SIZE];
        loop {
            self.outlet.shared.rounds.fetch_add(1, Ordering::Relaxed);
            let look = self.look_at_port(transceiver, timing, room)?;
            let wake = match self.state(look.at, timing, &mut save_ticket) {
                State::Listening => self.station.deadline(),
                State::Saving => Some(look.at + SAVE_POLL),
                State::AwaitingTurnaround { due } => Some(due - timing.lead),
                State::Spinning { due } => {
                    if look.at + ROOM_TO_ANNOUNCE < due {
                        self.station.announce();
                    }
                    continue;
                }
                State::Sending { due } => {
                    self.send_reply(transceiver, timing, due)?;
                    save_ticket = None;
                    self.station.deadline()
                }
            };
            self.housekeeping();
            if self.outlet.shared.finish.load(Ordering::Acquire) && self.station.reply().is_none() {
                // A frame that is arriving gets the time to end and be answered.
                let limit = *stop_by.get_or_insert(look.at + timing.turnaround + timing.hold(Port::READ_SIZE));
                if wake.is_none_or(|wake| wake > limit) {
                    return Ok(());
                }
            }
            if look.found_port_empty {
                self.outlet.sleep((!self.looks_by_count(transceiver, timing)).then_some(transceiver), wake);
            }
        }
    }

    /// Passes on what the port has, or tells the station that it has nothing.
    fn look_at_port(
        &mut self,
        transceiver: &mut Transceiver,
        timing: &Timing,
        room: &mut [Char; Port::READ_SIZE],
    ) -> io::Result<Look> {
        // Silence is vouched for up to the moment before the look that finds nothing.
        let mut now = Moment::now();
        let mut found_port_empty = true;
        let skips_read = self.looks_by_count(transceiver, timing) && transceiver.port.is_known_empty();
        let chars = if skips_read { None } else { transceiver.port.read(room)? };
        let (station, mut observer) = (&mut *self.station, self.outlet.observer(transceiver));
        if let Some((chars, at)) = chars {
            now = at;
            station.receive(chars, now, &mut observer);
            observer.note_traffic();
            // Without a turnaround, the read that emptied the port is the last look. Another would wait for the kernel
            // worker that brought the bytes, which this thread has just preempted.
            found_port_empty = timing.turnaround.is_zero() && (1..=MAX_FRAME).contains(&chars.len());
        }
        if found_port_empty {
            station.idle(now, &mut observer);
            station.give_up_if_overdue(now.uptime, &mut observer);
        }
        Ok(Look { at: now.uptime, found_port_empty })
    }

    /// Whether the port is watched through its driver's receive count, instead of by `read` and `poll`. Those wait for
    /// the kernel's tty worker, which on a busy machine would make the reply late. Bytes that come meanwhile are read
    /// when the turnaround ends, so this is done only where it is short.
    fn looks_by_count(&self, transceiver: &Transceiver, timing: &Timing) -> bool {
        transceiver.port.counts_received() && timing.turnaround <= 2 * timing.t35 && self.station.awaits_turnaround()
    }

    fn state(&mut self, now: Time, timing: &Timing, save_ticket: &mut Option<u64>) -> State {
        let Some(due) = self.station.reply().map(|reply| reply.due) else {
            *save_ticket = None;
            return State::Listening;
        };
        if self.awaits_saving(save_ticket) {
            State::Saving
        } else if now + timing.lead < due {
            State::AwaitingTurnaround { due }
        } else if now + LAST_LOOK < due {
            State::Spinning { due }
        } else {
            State::Sending { due }
        }
    }

    /// Whether the ready reply has yet to wait for its write to reach the disk.
    fn awaits_saving(&mut self, ticket: &mut Option<u64>) -> bool {
        let persistent = self.station.reply().is_some_and(|reply| reply.persistent);
        let Some(save_requests) = self.outlet.hooks.save_requests.as_ref().filter(|_| persistent) else { return false };
        let outcome = save_requests.outcome(*ticket.get_or_insert_with(|| save_requests.ask()));
        if outcome == Some(false) {
            self.station.fail_reply();
        }
        outcome.is_none()
    }

    fn send_reply(&mut self, transceiver: &mut Transceiver, timing: &Timing, due: Time) -> io::Result<()> {
        let Some(reply) = self.station.reply() else { return Ok(()) };
        let mut start = uptime();
        while start < due {
            start = uptime();
        }
        let sent = transceiver.send(&reply.wire, timing);
        let (station, mut observer) = (&mut *self.station, self.outlet.observer(transceiver));
        station.sent(start, matches!(sent, Ok(true)), &mut observer);
        observer.note_traffic();
        sent.map(drop)
    }

    /// The work that can wait until no reply is about to go out.
    fn housekeeping(&mut self) {
        self.station.announce();
        if self.station.take_damage() {
            self.outlet.hooks.attention.notify();
        }
        self.outlet.share(self.station.echo(), |report| self.station.fill(report, uptime()));
    }
}
