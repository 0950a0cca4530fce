//! A stream from a converter on a bus that has other slaves. A line's framer cuts it, so a line's rules hold.

use std::collections::VecDeque;

use super::cutter::{Cutter, PAUSE};
use super::resync::is_unfinished;
use super::{Heard, TcpServer, is_reply, text};
use crate::dispatcher::OVERDUE;
use crate::frame::{MIN_FRAME, behind_strays};
use crate::framer::{AutoFramer, FrameClass, Framer, OwnIds};
use crate::{Batching, Bytes, Char, Frame, MAX_FRAME, Rule, Time, Timing, frame_length};

/// What is read at a time.
const INPUT_BYTES: usize = 2 * MAX_FRAME;
/// Text goes on coming while a reply waits for the state file. More than this much is dropped without being counted.
const MOST_TEXTS: usize = 32;

impl Timing {
    /// The rate of a converter's bus is not known. That of 9600 baud gives a turnaround of 4 ms, to which the converter
    /// adds its own delay.
    pub(crate) fn of_converter() -> Self {
        Self { batching: Batching::Timer(PAUSE), paced: false, ..Self::new(9600, 11) }
    }
}

/// What the framer has settled.
#[derive(Default)]
struct Settled {
    frames: VecDeque<(Bytes<MAX_FRAME>, Heard)>,
    /// When the reply to the latest request was due, unless other traffic has followed.
    reply_due: Option<Time>,
    /// The damage since the last good frame or pause. The network may only have held up the rest of it.
    damaged: Bytes<MAX_FRAME>,
}

impl Settled {
    fn take(&mut self, frame: &Frame, class: FrameClass) {
        let heard = match class {
            FrameClass::Damaged(_) => Heard::Damage,
            FrameClass::Broadcast => Heard::Broadcast,
            FrameClass::Foreign => Heard::Foreign,
            _ if is_reply(&frame.bytes) => Heard::Foreign,
            FrameClass::Late => Heard::Missed(Rule::OtherTraffic),
            FrameClass::Unconfirmed => Heard::Missed(Rule::Unconfirmed),
            FrameClass::Request(due) => {
                self.reply_due = Some(due);
                Heard::Request
            }
        };
        if heard == Heard::Damage {
            self.damaged.extend(&frame.bytes);
        } else {
            self.damaged.clear();
        }
        self.frames.push_back((frame.bytes, heard));
    }

    fn take_text(&mut self, text: &[u8]) {
        if self.frames.len() < MOST_TEXTS {
            self.frames.push_back((text.into(), Heard::Text));
        }
    }
}

pub(super) struct SharedBus {
    framer: Box<AutoFramer>,
    input: [u8; INPUT_BYTES],
    /// The converter's latest text. Once known, it is recognised between the parts of a frame too.
    text: Bytes<MAX_FRAME>,
    settled: Settled,
    /// The frame that was handed out last.
    current: Bytes<MAX_FRAME>,
}

impl SharedBus {
    pub fn new(now: Time) -> Self {
        // Some converters connect only once they have a frame to send, so the bus counts as quiet until now.
        let mut framer = Box::new(AutoFramer::new(Timing::of_converter(), now.saturating_sub(10 * PAUSE)));
        framer.idle(now, &OwnIds::new(std::iter::empty()), &mut |_, _| {});
        Self { framer, input: [0; _], text: Bytes::default(), settled: Settled::default(), current: Bytes::default() }
    }

    /// Takes the converter's text off the first `count` bytes of the input, and returns what was on the bus.
    fn without_text(&mut self, count: usize) -> Bytes<INPUT_BYTES> {
        let mut bytes = &self.input[..count];
        while let Some(rest) = bytes.strip_prefix(&*self.text).or(bytes.strip_suffix(&*self.text))
            && !self.text.is_empty()
        {
            self.settled.take_text(&self.text);
            bytes = rest;
        }
        // Anywhere else, new text may be part of a frame.
        let is_between_frames = self.framer.deadline().is_none() || self.framer.awaits_turnaround();
        let (text, rest) = bytes.split_at(if is_between_frames { text::in_front(bytes) } else { 0 });
        if !text.is_empty() {
            self.settled.take_text(text);
        }
        // Shorter text would be met in frames by chance. So would a string in the data of one that was held up.
        if text.len() >= MIN_FRAME && !is_unfinished(&self.settled.damaged) {
            self.text = text.into();
        }
        rest.into()
    }

    /// What a pause has cut off the front of `bytes`, if they complete it. Taken alone, its data could pass for frames.
    fn cut_off(&mut self, bytes: &[u8]) -> Bytes<MAX_FRAME> {
        let is_after_pause = self.framer.deadline().is_none();
        let front = if is_after_pause { std::mem::take(&mut self.settled.damaged) } else { Bytes::default() };
        let is_completed = behind_strays(&front).any(|part| {
            let mut whole = Bytes::<MAX_FRAME>::from(part);
            // A shorter rest holds no frame, and might be the start of the next by chance.
            frame_length(whole.extend(bytes)).is_some_and(|length| length >= part.len() + MIN_FRAME)
        });
        if is_completed { front } else { Bytes::default() }
    }
}

impl Cutter for SharedBus {
    fn room(&mut self) -> &mut [u8] {
        &mut self.input
    }

    fn receive(&mut self, count: usize, now: Time, server: &mut TcpServer) {
        let bytes = self.without_text(count);
        if bytes.is_empty() {
            // Text was never on the bus, which has been silent for all we know.
            return if count < INPUT_BYTES {
                self.idle(now, server)
            };
        }
        let chars: Vec<_> = self.cut_off(&bytes).iter().chain(&*bytes).map(|&byte| Char::from(byte)).collect();
        self.settled.reply_due = None;
        let ids = server.own_ids();
        self.framer.receive(&chars, now, &ids, &mut |frame, class| self.settled.take(frame, class));
    }

    fn idle(&mut self, now: Time, server: &mut TcpServer) {
        self.framer.idle(now, &server.own_ids(), &mut |frame, class| self.settled.take(frame, class));
    }

    fn deadline(&self) -> Option<Time> {
        self.framer.deadline()
    }

    fn next(&mut self, now: Time) -> Option<(&[u8], Heard)> {
        let (frame, heard) = self.settled.frames.pop_front()?;
        self.current = frame;
        let missed = self.why_too_late(now).filter(|_| heard == Heard::Request);
        Some((&self.current, missed.map_or(heard, Heard::Missed)))
    }

    fn postpone_reply(&mut self, until: Time) {
        self.settled.reply_due = self.settled.reply_due.map(|due| due.max(until));
    }

    fn why_too_late(&self, now: Time) -> Option<Rule> {
        match self.settled.reply_due {
            None => Some(Rule::OtherTraffic),
            Some(due) => (now > due + OVERDUE).then_some(Rule::Overdue),
        }
    }
}
