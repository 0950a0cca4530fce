//! What a line has seen, in fixed room, for `rtud status`.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Char, Rule, Soundness};

/// Reply delays are kept in microseconds with this many leading bits, which is to within 1%.
const PRECISION: u32 = 7;
/// Enough for delays of half a minute.
const BUCKETS: usize = 19 << PRECISION;

/// What became of a frame. On a master's line, `Answered` is the reply to its request, `Unanswered` counts the requests
/// without one, and `TooLate` is a reply that fits no open request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FrameOutcome {
    /// A request that got a normal reply or an exception.
    Answered,
    /// A frame for one of our slaves that it kept silent on, as in listen-only mode.
    Unanswered,
    Broadcast,
    OtherSlave,
    /// The CRC or LRC is wrong.
    BadCrc,
    /// A character had a parity or framing error.
    Parity,
    Overrun,
    /// Too short or too long, or no hexadecimal pairs in ASCII mode.
    Malformed,
    /// A pause inside voided it.
    Gap,
    /// Our own reply, heard back.
    Echo,
    /// A request that other traffic followed before it could be answered.
    TooLate,
}

impl FrameOutcome {
    pub const ALL: [Self; 11] = [
        Self::Answered,
        Self::Unanswered,
        Self::Broadcast,
        Self::OtherSlave,
        Self::BadCrc,
        Self::Parity,
        Self::Overrun,
        Self::Malformed,
        Self::Gap,
        Self::Echo,
        Self::TooLate,
    ];

    pub fn is_damage(self) -> bool {
        matches!(self, Self::BadCrc | Self::Parity | Self::Overrun | Self::Malformed | Self::Gap)
    }

    /// As a person reads it.
    pub fn label(self) -> &'static str {
        match self {
            Self::Answered => "answered",
            Self::Unanswered => "unanswered",
            Self::Broadcast => "broadcast",
            Self::OtherSlave => "other slave",
            Self::BadCrc => "bad CRC",
            Self::Parity => "parity",
            Self::Overrun => "overrun",
            Self::Malformed => "malformed",
            Self::Gap => "gap",
            Self::Echo => "echo",
            Self::TooLate => "too late",
        }
    }
}

#[derive(Clone, Copy)]
pub struct LineStatistics {
    outcomes: [u64; FrameOutcome::ALL.len()],
    /// Of the requests that were too late, those that waited for the hold time, and those that a stall made overdue.
    pub unconfirmed: u64,
    pub overdue: u64,
    /// Replies that another device sent with the id of one of our slaves.
    pub replies_with_our_id: u64,
    /// Copies of our last reply that no master would send, and that the echo filter let through.
    pub unfiltered_echoes: u64,
    /// On a master's line, requests that are not ours.
    pub other_masters_requests: u64,
    pub characters: u64,
    /// Of those, the ones that may or may not have come with an error.
    pub suspect_characters: u64,
    other_ids: [bool; 256],
    delays: [u64; BUCKETS],
    longest_delay: Duration,
}

impl Default for LineStatistics {
    fn default() -> Self {
        Self {
            outcomes: [0; _],
            unconfirmed: 0,
            overdue: 0,
            replies_with_our_id: 0,
            unfiltered_echoes: 0,
            other_masters_requests: 0,
            characters: 0,
            suspect_characters: 0,
            other_ids: [false; _],
            delays: [0; _],
            longest_delay: Duration::ZERO,
        }
    }
}

impl LineStatistics {
    pub(crate) fn count(&mut self, outcome: FrameOutcome, id: Option<u8>, rule: Option<Rule>) {
        self.unconfirmed += u64::from(rule == Some(Rule::Unconfirmed));
        self.overdue += u64::from(rule == Some(Rule::Overdue));
        self.outcomes[outcome as usize] += 1;
        if let (FrameOutcome::OtherSlave, Some(id)) = (outcome, id) {
            self.other_ids[usize::from(id)] = true;
        }
    }

    pub(crate) fn received(&mut self, chars: &[Char]) {
        self.characters += chars.len() as u64;
        self.suspect_characters += chars.iter().filter(|char| char.soundness == Soundness::Suspect).count() as u64;
    }

    pub(crate) fn replied_after(&mut self, delay: Duration) {
        let micros = delay.as_micros() as u64;
        let shift = (u64::BITS - micros.leading_zeros()).saturating_sub(PRECISION + 1);
        let bucket = (u64::from(shift) << PRECISION) + (micros >> shift);
        self.delays[(bucket as usize).min(BUCKETS - 1)] += 1;
        self.longest_delay = self.longest_delay.max(delay);
    }

    pub fn frames(&self, outcome: FrameOutcome) -> u64 {
        self.outcomes[outcome as usize]
    }

    /// The counts since `earlier`. The ids and the delays stay those of all time.
    pub fn since(&self, earlier: &Self) -> Self {
        let rise = |count: fn(&Self) -> u64| count(self).saturating_sub(count(earlier));
        Self {
            outcomes: std::array::from_fn(|at| self.outcomes[at].saturating_sub(earlier.outcomes[at])),
            unconfirmed: rise(|it| it.unconfirmed),
            overdue: rise(|it| it.overdue),
            replies_with_our_id: rise(|it| it.replies_with_our_id),
            unfiltered_echoes: rise(|it| it.unfiltered_echoes),
            other_masters_requests: rise(|it| it.other_masters_requests),
            characters: rise(|it| it.characters),
            suspect_characters: rise(|it| it.suspect_characters),
            ..*self
        }
    }

    /// The ids of other slaves that good frames have carried.
    pub fn other_ids(&self) -> impl Iterator<Item = u8> {
        (0..=u8::MAX).filter(|&id| self.other_ids[usize::from(id)])
    }

    /// The reply delay that the given share of replies did not exceed, rounded up by at most 1%.
    pub fn delay(&self, share: f64) -> Option<Duration> {
        // Without the margin, 100 times 0.07 would be rounded up to 8.
        let rank = ((self.delays.iter().sum::<u64>() as f64 * share - 1e-6).ceil() as u64).max(1);
        let mut seen = 0;
        let bucket = self.delays.iter().position(|count| {
            seen += count;
            seen >= rank
        })? as u64;
        let shift = (bucket >> PRECISION).saturating_sub(1);
        Some(Duration::from_micros((bucket - (shift << PRECISION) + 1) << shift).min(self.longest_delay))
    }
}
