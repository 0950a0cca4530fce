//! The last defence against answering our own reply, for copies that the echo filter has let through.
//!
//! The filter takes only the next thing on the line, and nothing at all if the adapter is taken for silent. A copy that
//! reaches the framer would be answered, and so would the copy of that answer. So each copy uses up some of an allowance,
//! the more the likelier it is an echo, and the one that exhausts it is dropped.

use std::time::Duration;

use crate::allowance::Allowance;
use crate::allowance::cost::{ECHO, LIKELY_ECHO, POSSIBLE_ECHO, UNLIKELY_ECHO};
use crate::echo::GRACE;
use crate::frame::MAX_STRAYS;
use crate::{Bytes, Char, EchoMode, Frame, MAX_FRAME, Mode, Time, Timing};

/// How many replies can be under way at once on a link that echoes late.
const MOST_OWED: usize = 4;

/// The last reply.
#[derive(Clone, Copy)]
pub(crate) struct SentReply {
    /// When its first character started.
    pub start: Time,
    /// In characters.
    pub length: usize,
    /// The same, without the characters at its end that could be strays.
    pub solid_length: usize,
    /// The master could send the same bytes.
    pub is_ambiguous: bool,
    pub echo: EchoMode,
    pub timing: Timing,
}

/// What a request that may be our own reply is taken for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    Request,
    Echo,
    /// The same, and the filter did not expect one.
    UnexpectedEcho,
}

#[derive(Default)]
pub(crate) struct LoopGuard {
    sent: Option<SentReply>,
    /// Characters since then, and those up to the last that is no stray.
    received: usize,
    solid_received: usize,
    /// A good frame or the echo has come since then.
    has_heard_frame: bool,
    allowance: Allowance,
    /// The replies whose echo an adapter that echoes has yet to bring, the latest first, each with when it is overdue.
    owed: [Option<(Bytes<MAX_FRAME>, Time)>; MOST_OWED],
    /// How the latest replies end, on any adapter. Several may go round at once.
    endings: [Option<[u8; 2]>; MOST_OWED],
}

/// How many of `chars` there are up to the last that is no stray.
pub(crate) fn solid_length(mut chars: impl DoubleEndedIterator<Item = Char> + ExactSizeIterator, mode: Mode) -> usize {
    chars.rposition(|char| !mode.is_stray(char)).map_or(0, |last| last + 1)
}

impl LoopGuard {
    /// `bytes` are those of the reply as a frame.
    pub fn sent(&mut self, reply: SentReply, bytes: Bytes<MAX_FRAME>) {
        (self.sent, self.received, self.solid_received, self.has_heard_frame) = (Some(reply), 0, 0, false);
        self.endings.rotate_right(1);
        self.endings[0] = bytes.last_chunk().copied();
        if reply.echo == EchoMode::Echoes {
            self.owed.rotate_right(1);
            self.owed[0] = Some((bytes, reply.start + reply.timing.of(reply.length) + reply.timing.hold(0) + GRACE));
        }
    }

    /// Takes note that the filter has found the last reply's echo, after which no earlier one can come.
    pub fn heard_echo(&mut self) {
        self.owed.iter_mut().for_each(|owed| *owed = None);
        self.has_heard_frame = true;
    }

    pub fn received(&mut self, chars: &[Char], mode: Mode) {
        if let solid @ 1.. = solid_length(chars.iter().copied(), mode) {
            self.solid_received = self.received.saturating_add(solid);
        }
        self.received = self.received.saturating_add(chars.len());
    }

    pub fn heard_frame(&mut self) {
        self.has_heard_frame = true;
    }

    /// Whether `request` ends as one of our latest replies does.
    pub fn resembles_reply(&self, request: &Frame) -> bool {
        self.endings.contains(&request.bytes.last_chunk().copied())
    }

    /// Judges a request that is about to be answered. `reply` is the last one, as a frame.
    pub fn judge(&mut self, request: &Frame, reply: &Frame) -> Verdict {
        let is_owed =
            |(bytes, overdue): &(Bytes<MAX_FRAME>, Time)| **bytes == *request.bytes && request.end <= *overdue;
        if let Some(owed) = self.owed.iter_mut().rfind(|owed| owed.as_ref().is_some_and(is_owed)) {
            *owed = None;
            return Verdict::Echo;
        }
        let mut parts = reply.bytes.windows(request.bytes.len());
        let is_copy = parts.any(|part| part[0] == request.bytes[0] && *part == *request.bytes);
        let Some(sent) = self.sent.filter(|_| is_copy) else {
            if self.resembles_reply(request) {
                return if self.allowance.is_exhausted_by(UNLIKELY_ECHO) { Verdict::Echo } else { Verdict::Request };
            }
            self.allowance.renew();
            return Verdict::Request;
        };
        let cost = self.cost(&sent, request.end.saturating_sub(sent.start), request.bytes.len() == reply.bytes.len());
        if !self.allowance.is_exhausted_by(cost) {
            return Verdict::Request;
        }
        let is_timed = sent.timing.paced && sent.timing.port_delay().is_some();
        let proves_nothing = cost == UNLIKELY_ECHO || (cost == POSSIBLE_ECHO && !is_timed);
        if sent.echo == EchoMode::Echoes || proves_nothing { Verdict::Echo } else { Verdict::UnexpectedEcho }
    }

    /// What a copy uses up that is complete `delay` after the reply began.
    fn cost(&self, sent: &SentReply, delay: Duration, is_whole: bool) -> u32 {
        let SentReply { timing, echo, .. } = sent;
        let junk = if self.has_heard_frame { 0 } else { self.solid_received.saturating_sub(sent.solid_length) };
        let latest_echo = timing.of(sent.length + junk.min(u16::MAX.into())) + timing.hold(0);
        let on_wire = if timing.paced { timing.of(sent.length) } else { Duration::ZERO };
        // Where the port's delay is not known a master can be as quick as the hold time, so that counts only while an
        // echo is to be expected.
        let port_delay = timing.port_delay().or((*echo != EchoMode::Silent).then(|| timing.hold(0)));
        let earliest_repeat = on_wire + (timing.t35 + on_wire).max(port_delay.unwrap_or_default());
        if is_whole && !sent.is_ambiguous && delay <= latest_echo + GRACE {
            ECHO
        } else if junk > MAX_STRAYS && delay <= latest_echo {
            if *echo == EchoMode::Silent { LIKELY_ECHO } else { ECHO }
        } else if delay < earliest_repeat {
            POSSIBLE_ECHO
        } else {
            UNLIKELY_ECHO
        }
    }
}
