//! Keeping our own replies, where the adapter hears them, away from the framer.
//!
//! A reply to function 5, 6, 8, 21 or 22 equals its request, so a copy of it is either an echo or the master asking
//! again. Every other reply can only be an echo, and those teach which kind of adapter this is. Until then timing
//! decides: an echo ends with the reply, and a repeated request no sooner than one more reply's length after it.

use std::time::Duration;

use crate::frame::{MAX_STRAYS, MAX_WIRE};
use crate::{Char, Time, Timing, Wire};

/// How much later than its port allows an echo must be before it counts as absent.
pub(crate) const GRACE: Duration = Duration::from_millis(250);
/// How many echoes in a row must be seen not to come before that teaches anything. One could be a delay in the kernel.
const ABSENCES_TO_LEARN: u8 = 3;

/// Whether the adapter hears itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EchoMode {
    /// Not known.
    Auto,
    Echoes,
    Silent,
}

/// What the filter knows about the adapter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EchoKnowledge {
    pub belief: EchoMode,
    /// It has dropped a copy that could as well have been a repeated request, and has learned nothing since.
    pub is_guessing: bool,
}

/// Where characters go after the filter.
pub(crate) enum EchoOutput<'a> {
    Traffic(&'a [Char], Time),
    Echo,
}

/// The reply whose copy may be next on the line.
struct Expected {
    wire: Wire,
    sent_at: Time,
    /// The master could send the same bytes.
    ambiguous: bool,
    /// While timing has to decide: the first moment at which an echo is overdue.
    overdue_at: Option<Time>,
    /// A look at the port since then has found the copy incomplete.
    absent: bool,
    /// For each number of characters that the driver may have made as it switched on, whether the rest match so far.
    matches: [bool; MAX_STRAYS + 1],
}

impl Expected {
    /// Compares the character at `place`, and says whether the copy is complete.
    fn compare(&mut self, char: Char, place: usize) -> bool {
        for (skipped, matches) in self.matches.iter_mut().enumerate().take(place + 1) {
            *matches = *matches && char.passes_for(self.wire[place - skipped]);
            if *matches && place - skipped + 1 == self.wire.len() {
                return true;
            }
        }
        false
    }
}

pub(crate) struct Echo {
    timing: Timing,
    learns: bool,
    belief: EchoMode,
    expected: Option<Expected>,
    /// Characters that match so far.
    held: [Char; MAX_WIRE + MAX_STRAYS],
    /// When each was read, since the framer needs the silence between them if they turn out to be traffic.
    held_at: [Time; MAX_WIRE + MAX_STRAYS],
    held_count: usize,
    /// Something other than the echo came first. If that is a good frame, there was no echo.
    on_trial: bool,
    absences: u8,
    has_guessed: bool,
}

impl Echo {
    pub fn new(mode: EchoMode, timing: Timing) -> Self {
        Self {
            timing,
            learns: mode == EchoMode::Auto,
            belief: mode,
            expected: None,
            held: [Char::default(); _],
            held_at: [Time::ZERO; _],
            held_count: 0,
            on_trial: false,
            absences: 0,
            has_guessed: false,
        }
    }

    /// Starts from what was learned about this adapter earlier, unless the user has said whether it echoes.
    pub fn recall(&mut self, learned: EchoMode) {
        if self.learns {
            self.belief = learned;
        }
    }

    pub fn knowledge(&self) -> EchoKnowledge {
        EchoKnowledge { belief: self.belief, is_guessing: self.has_guessed && self.belief == EchoMode::Auto }
    }

    #[inline(always)]
    pub fn sent(&mut self, wire: &Wire, ambiguous: bool, now: Time) {
        self.held_count = 0;
        self.on_trial = false;
        if self.learns || self.belief == EchoMode::Echoes {
            let sent_at = now + self.timing.driver_delay;
            let overdue_at = (ambiguous && self.belief == EchoMode::Auto)
                .then(|| sent_at + self.echo_time(wire) + Duration::from_nanos(1));
            self.expected =
                Some(Expected { wire: *wire, sent_at, ambiguous, overdue_at, absent: false, matches: [true; _] });
        }
    }

    /// How long after a reply starts its echo can be complete.
    fn echo_time(&self, wire: &Wire) -> Duration {
        let on_wire = self.timing.of(wire.len());
        // No repeat is complete before the reply's length has passed again. An echo may use most of that time. At the
        // highest rates the kernel alone takes longer, so it may use some of the master's t3.5 too.
        let allowed = (on_wire * 3 / 4).max(self.timing.t35 / 2);
        on_wire + self.timing.port_delay().map_or(self.timing.hold(0), |delay| delay.max(allowed))
    }

    /// Takes note of the framer's verdict on a frame.
    pub fn saw_frame(&mut self, good: bool) {
        if std::mem::take(&mut self.on_trial) && good {
            self.missed();
        }
    }

    fn missed(&mut self) {
        if self.learns {
            self.belief = if self.belief == EchoMode::Echoes { EchoMode::Auto } else { EchoMode::Silent };
        }
    }

    /// Decides whether a copy that is complete at `now` is the echo, and learns from it.
    fn judge_copy(&mut self, expected: &Expected, now: Time) -> bool {
        // No master can hear the reply out and send it back this soon.
        let too_soon = self.timing.paced && now < expected.sent_at + 2 * self.timing.of(expected.wire.len());
        if !expected.ambiguous || too_soon || self.belief == EchoMode::Echoes {
            self.belief = EchoMode::Echoes;
            self.absences = 0;
            true
        } else if self.belief == EchoMode::Silent || expected.absent {
            false
        } else {
            // Dropping a request costs the master one retry. Answering an echo might never end.
            self.has_guessed = true;
            self.absences = 0;
            true
        }
    }

    #[inline(always)]
    pub fn receive(&mut self, chars: &[Char], now: Time, pass: &mut dyn FnMut(EchoOutput<'_>)) {
        let Some(expected) = &mut self.expected else { return pass(EchoOutput::Traffic(chars, now)) };
        let overdue = || expected.sent_at + self.timing.of(expected.wire.len()) + self.timing.hold(0) + GRACE;
        if self.held_count == 0 && expected.ambiguous && now > overdue() {
            self.expected = None;
            self.missed();
            return pass(EchoOutput::Traffic(chars, now));
        }
        for (index, &char) in chars.iter().enumerate() {
            if !expected.compare(char, self.held_count + index) {
                if expected.matches.contains(&true) {
                    continue;
                }
                self.expected = None;
                self.on_trial = true;
                self.release(pass);
                return pass(EchoOutput::Traffic(chars, now));
            }
            if !self.expected.take().is_some_and(|expected| self.judge_copy(&expected, now)) {
                self.release(pass);
                return pass(EchoOutput::Traffic(chars, now));
            }
            self.held_count = 0;
            pass(EchoOutput::Echo);
            return if index + 1 < chars.len() {
                pass(EchoOutput::Traffic(&chars[index + 1..], now))
            };
        }
        let room = self.held_count..self.held_count + chars.len();
        self.held_count = room.end;
        self.held[room.clone()].copy_from_slice(chars);
        self.held_at[room].fill(now);
    }

    /// Takes note that nothing was there to read at `now`.
    pub fn idle(&mut self, now: Time, pass: &mut dyn FnMut(EchoOutput<'_>)) {
        if let Some(expected) = &mut self.expected
            && expected.overdue_at.take_if(|overdue_at| now >= *overdue_at).is_some()
        {
            expected.absent = true;
            self.absences += 1;
            if self.absences == ABSENCES_TO_LEARN {
                self.absences = 0;
                self.missed();
            }
        }
        // The port cannot be keeping the rest of a partial match back any longer.
        if self.hold_deadline().is_some_and(|deadline| now >= deadline) {
            // A lone glitch says nothing about an echo that is still to come.
            let expected = self.expected.take().filter(|it| !it.matches.iter().take(self.held_count).any(|&so| so));
            self.expected = expected.map(|expected| Expected { matches: [true; _], ..expected });
            self.release(pass);
        }
    }

    /// Whether it keeps characters that may be the start of an echo.
    pub fn is_holding(&self) -> bool {
        self.held_count > 0
    }

    /// When [`idle`](Self::idle) next has something to do.
    pub fn deadline(&self) -> Option<Time> {
        let overdue_at = self.expected.as_ref().and_then(|expected| expected.overdue_at);
        [overdue_at, self.hold_deadline()].into_iter().flatten().min()
    }

    fn hold_deadline(&self) -> Option<Time> {
        self.held_at[..self.held_count].last().map(|&at| at + self.timing.hold(self.held_count))
    }

    fn release(&mut self, pass: &mut dyn FnMut(EchoOutput<'_>)) {
        if self.held_count == 0 {
            return;
        }
        let mut from = 0;
        for read in self.held_at[..std::mem::take(&mut self.held_count)].chunk_by(Time::eq) {
            pass(EchoOutput::Traffic(&self.held[from..][..read.len()], read[0]));
            from += read.len();
        }
    }
}
