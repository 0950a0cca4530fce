//! What the times and sizes of a port's reads say about pauses on the wire.

use std::time::Duration;

use crate::{Batching, MAX_FRAME, Time, Timing};

/// The shortest silence after which a UART hands over a partly filled FIFO, in characters.
const SHORTEST_FIFO_TIMEOUT: usize = 3;
/// Babble has at least this many pauses, with no good frame among them and hardly any quiet.
const BABBLE_PAUSES: usize = 4;
/// For how many good frames babble is remembered.
const BABBLES_FOR: u8 = 32;

/// What may have come before a read.
#[derive(Clone, Copy, Default)]
pub(super) struct Pause {
    /// There was time for silence of about t3.5, perhaps with some that showed before the last read.
    pub is_possible: bool,
    /// There was time for t3.5 itself, or the FIFO is known to have run dry.
    pub is_clear: bool,
    /// There was more time than the slowest sender leaves among the read's characters.
    pub is_long: bool,
    /// The read does not continue the last, as those in the middle of a frame do: it has another size, or comes after a
    /// long pause. So a frame began or ended here.
    pub breaks_step: bool,
}

/// What has come since the last good frame.
#[derive(Clone, Copy, Default)]
struct Unexplained {
    bytes: usize,
    clear_pauses: usize,
    long_pauses: usize,
    /// How far it has fallen behind the slowest sender.
    lag: Duration,
    /// Some of it does not fit its header.
    has_junk: bool,
}

impl Unexplained {
    /// Whether it is too slow or too long to be a frame, on a port that keeps bytes back for `hold`. A long pause may
    /// be the port's, but a port's delays do not add up.
    fn is_babble(&self, hold: Duration) -> bool {
        (self.long_pauses >= BABBLE_PAUSES && (self.has_junk || self.lag > 2 * hold))
            || (self.clear_pauses >= BABBLE_PAUSES && self.bytes > 2 * MAX_FRAME)
    }
}

pub(super) struct Rhythm {
    timing: Timing,
    /// The silence that may have been t3.5.
    enough: Duration,
    /// How long our reply can keep the line.
    longest_reply: Duration,
    pub last_read: Time,
    last_count: usize,
    /// The hold time after a read of that many.
    pub hold: Duration,
    last_silence: Duration,
    unexplained: Unexplained,
    /// For how many more good frames the line counts as babbling.
    babbles_for: u8,
    /// Our reply has had the line since the last read, which silences a babbler too.
    has_replied: bool,
}

impl Rhythm {
    pub fn new(timing: Timing, now: Time) -> Self {
        Self {
            timing,
            enough: timing.t35 * 2 / 3,
            longest_reply: timing.of(MAX_FRAME) + timing.driver_delay,
            last_read: now,
            last_count: 0,
            hold: timing.hold(0),
            last_silence: Duration::ZERO,
            unexplained: Unexplained::default(),
            babbles_for: 0,
            has_replied: false,
        }
    }

    /// Takes note of a read of `count` bytes.
    pub fn read(&mut self, count: usize, now: Time) -> Pause {
        let (timing, between) = (&self.timing, now.saturating_sub(self.last_read));
        // Characters may take no time at all on a pseudo-terminal.
        let (least_silence, slowest) = (timing.silence(between, count), timing.slowest_sender(count));
        let silence = if timing.paced { least_silence } else { between };
        let is_possible = self.leaves_room_for_t35(count, silence);
        // A PL011 may hand over at half of the depth that it is taken for.
        let ran_dry = timing.fifo_depth().is_some_and(|depth| self.last_count < depth / 2);
        // A converter's timer is only a bound on its delays, and would hide every pause.
        let tick = if timing.paced { timing.tick() } else { Duration::ZERO };
        let is_long = least_silence > slowest + tick;
        let pause = Pause {
            is_possible,
            is_clear: is_possible && (silence >= timing.t35 || ran_dry),
            is_long,
            breaks_step: is_long || count.abs_diff(self.last_count) > 1,
        };
        self.listen_for_babble(count, least_silence, slowest, pause);
        if count != self.last_count {
            self.hold = self.timing.hold(count);
        }
        (self.last_read, self.last_count, self.last_silence) = (now, count, silence);
        pause
    }

    /// Whether silence of about t3.5 may lie before a read of `count` bytes that `silence` seems to have come before.
    fn leaves_room_for_t35(&self, count: usize, silence: Duration) -> bool {
        let (enough, depth) = (self.enough, self.timing.fifo_depth());
        // After a full batch, the wait for a smaller one is the FIFO's own.
        let is_tail = depth.is_some_and(|depth| self.last_count >= depth && count < depth);
        // A smaller batch was the tail of a frame, which the port kept back. That delay was silence on the wire after
        // it, though it showed before it. And a timer's tick can split one silence into two that are each too short.
        let may_have_timer = !matches!(self.timing.batching, Batching::Fifo(_));
        let carries = self.last_count < count || (may_have_timer && self.last_silence < enough);
        let credit = if carries { self.last_silence } else { self.last_silence.min(self.timing.tick()) };
        silence + credit >= if is_tail { enough + self.timing.of(SHORTEST_FIFO_TIMEOUT) } else { enough }
    }

    fn listen_for_babble(&mut self, count: usize, silence: Duration, slowest: Duration, pause: Pause) {
        let hold = self.hold;
        let has_replied = std::mem::take(&mut self.has_replied);
        let reply = if has_replied { self.longest_reply } else { Duration::ZERO };
        // Junk that leaves the line quiet for a mere moment is no better than junk that never does.
        if silence >= 2 * hold + reply {
            (self.unexplained, self.babbles_for) = (Unexplained::default(), 0);
        } else if !has_replied {
            let since = &mut self.unexplained;
            since.bytes = since.bytes.saturating_add(count);
            since.clear_pauses = since.clear_pauses.saturating_add(pause.is_clear.into());
            since.long_pauses = since.long_pauses.saturating_add(pause.is_long.into());
            since.lag = (since.lag + silence).saturating_sub(slowest);
            if since.is_babble(hold) {
                self.babbles_for = BABBLES_FOR;
            }
        }
    }

    /// Takes note of a good frame with `long_pauses` inside it. Many show that the port itself makes them.
    pub fn saw_frame(&mut self, long_pauses: usize) {
        self.unexplained = Unexplained::default();
        self.babbles_for = if long_pauses + 1 < BABBLE_PAUSES { self.babbles_for.saturating_sub(1) } else { 0 };
    }

    /// Takes note that what has come is no frame of the length that its header gives.
    pub fn saw_misfit(&mut self) {
        self.unexplained.has_junk = true;
        if self.unexplained.is_babble(self.hold) {
            self.babbles_for = BABBLES_FOR;
        }
    }

    /// Any junk shows that babble goes on, however many good frames stand between its bursts.
    pub fn saw_junk(&mut self) {
        self.saw_misfit();
        if self.hears_babble() {
            self.babbles_for = BABBLES_FOR;
        }
    }

    pub fn replied(&mut self) {
        (self.has_replied, self.unexplained) = (true, Unexplained::default());
    }

    /// Whether junk keeps coming too slowly to be a frame, and too often for the line to be quiet.
    pub fn hears_babble(&self) -> bool {
        self.babbles_for > 0
    }
}
