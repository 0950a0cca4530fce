//! Recognising our own replies, where a converter hears them on its bus and sends them back.
//!
//! A line's filter learns from when a copy comes. A network's delay has no bound, so this one learns only from the order
//! of frames. A reply to function 5, 6, 8, 21 or 22 equals its request; a copy of any other can only be an echo, unless
//! an application has made it.

use std::collections::VecDeque;
use std::time::Duration;

use super::{Adu, Heard, is_reply};
use crate::allowance::Allowance;
use crate::allowance::cost::{ECHO, LIKELY_ECHO, POSSIBLE_ECHO, UNLIKELY_ECHO};
use crate::frame::MAX_STRAYS;
use crate::{EchoMode, Time};

/// While nothing is known, a copy that comes later than this is the master asking again.
const LONGEST_GUESS: Duration = Duration::from_millis(500);
/// How many replies can be under way at once, when the network is slower than the master.
const MOST_OWED: usize = 16;

/// A reply, until its copy or that of a later one comes.
struct Sent {
    reply: Adu,
    at: Time,
    /// A master that repeats its request does not send these bytes.
    differs: bool,
    /// Something has been read since. Requests that were waiting already are no echoes.
    is_followed: bool,
    /// No good frame has come since.
    is_latest: bool,
    /// How many damaged bytes have, which may have been the echo.
    damage: usize,
}

pub(super) struct EchoWatch {
    belief: EchoMode,
    learns: bool,
    /// A copy has come that can only have been an echo.
    has_echoed: bool,
    /// The other end is known to be a converter, and no program that repeats a write as quickly as any echo comes.
    is_converter: bool,
    /// The oldest first.
    owed: VecDeque<Sent>,
    /// It ends a loop whose echoes are too slow for a guess, or come from a converter that is wrongly taken for silent.
    allowance: Allowance,
}

impl EchoWatch {
    pub fn new(mode: EchoMode, is_converter: bool) -> Self {
        Self {
            belief: mode,
            learns: mode == EchoMode::Auto,
            has_echoed: false,
            is_converter,
            owed: VecDeque::new(),
            allowance: Allowance::default(),
        }
    }

    pub fn sent(&mut self, request: &[u8], reply: &[u8], now: Time) {
        let was_missed = |earlier: &Sent| earlier.is_followed && earlier.damage == 0;
        if self.belief == EchoMode::Auto && self.owed.back().is_some_and(was_missed) {
            self.belief = EchoMode::Silent;
        }
        // Other traffic does not end a loop. A reply that is no request does, since its echo would show.
        if !self.has_echoed && is_reply(reply) {
            self.allowance.renew();
        }
        if self.owed.len() == MOST_OWED {
            self.owed.pop_front();
        }
        let differs = !request.starts_with(reply);
        self.owed.push_back(Sent {
            reply: reply.into(),
            at: now,
            differs,
            is_followed: false,
            is_latest: true,
            damage: 0,
        });
    }

    pub fn received(&mut self) {
        self.owed.iter_mut().for_each(|sent| sent.is_followed = true);
    }

    /// Returns `heard`, unless the frame is an echo.
    pub fn judge(&mut self, frame: &[u8], heard: Heard, now: Time) -> Heard {
        let is_copied = |sent: &Sent| sent.is_followed && without_zeros(&sent.reply) == without_zeros(frame);
        // Echoes come in order, but that of an old reply with the same bytes is lost by now.
        let prompt = self.owed.iter().position(|sent| is_copied(sent) && now <= sent.at + LONGEST_GUESS);
        let place = prompt.or_else(|| self.owed.iter().rposition(is_copied));
        let copied = place.and_then(|place| self.owed.drain(..=place).next_back());
        let verdict = copied.as_ref().map_or(heard, |sent| self.judge_copy(sent, heard, now));
        if !matches!(verdict, Heard::Echo { .. }) {
            for sent in self.owed.iter_mut().filter(|sent| sent.is_followed) {
                sent.damage = sent.damage.saturating_add(if heard == Heard::Damage { frame.len() } else { 0 });
                sent.is_latest &= !heard.is_frame();
            }
        }
        verdict
    }

    fn judge_copy(&mut self, sent: &Sent, heard: Heard, now: Time) -> Heard {
        let is_prompt = now <= sent.at + LONGEST_GUESS;
        if is_reply(&sent.reply) {
            self.has_echoed = true;
            if self.learns {
                self.belief = EchoMode::Echoes;
            }
            return Heard::Echo { is_guess: false };
        }
        if self.belief == EchoMode::Echoes && (sent.is_latest || is_prompt) {
            return Heard::Echo { is_guess: false };
        }
        let cost = match is_prompt {
            // Dropping a request costs the master one retry. Answering an echo might never end.
            true if sent.is_latest && (self.is_converter || sent.differs) && self.belief == EchoMode::Auto => ECHO,
            true if sent.differs => LIKELY_ECHO,
            true if sent.is_latest && sent.damage > MAX_STRAYS => LIKELY_ECHO,
            // If the user has said that there is no echo, a late copy is hardly doubted.
            _ if self.is_converter && (is_prompt || self.learns) => POSSIBLE_ECHO,
            _ => UNLIKELY_ECHO,
        };
        if self.allowance.is_exhausted_by(cost) { Heard::Echo { is_guess: true } } else { heard }
    }
}

/// A CRC holds with and without zeros at the end, so a copy may be cut from the stream with more or fewer of them.
fn without_zeros(frame: &[u8]) -> &[u8] {
    &frame[..frame.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)]
}
