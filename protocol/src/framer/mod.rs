//! Cutting the stream of characters into frames, in one of three ways.

mod ascii;
mod auto;
mod strict;

use std::sync::Arc;

use ascii::AsciiFramer;
pub(super) use auto::AutoFramer;
use strict::StrictFramer;

use super::frame::{BROADCAST, EXCEPTION};
use super::shape::{self, Length};
use super::{Char, Frame, FrameOutcome, Framing, Handover, Mode, Strictness, Time, Timing, handover};

/// What a framer makes of a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum FrameClass {
    /// For one of our slaves, and the line has been silent since. The reply may start at the time given.
    Request(Time),
    /// For one of our slaves, but other traffic followed.
    Late,
    /// The same, for a request that needed more silence than the turnaround, as one after damage does.
    Unconfirmed,
    Broadcast,
    /// Good, and none of our business.
    Foreign,
    Damaged(FrameOutcome),
}

pub(super) type Sink<'a> = &'a mut dyn FnMut(&Frame, FrameClass);

pub(super) trait Framer: Send {
    /// Takes the characters of one read. It never yields a [`FrameClass::Request`], which needs silence.
    fn receive(&mut self, chars: &[Char], now: Time, ids: &OwnIds, sink: Sink<'_>);

    /// Takes note that nothing was there to read at `now`. Only silence that was seen counts, so a thread that was
    /// held up never mistakes its own delay for the end of a frame.
    fn idle(&mut self, now: Time, ids: &OwnIds, sink: Sink<'_>);

    /// When `idle` next has something to do.
    fn deadline(&self) -> Option<Time>;

    /// Whether it has a whole request, which lacks only the silence of the turnaround.
    fn awaits_turnaround(&self) -> bool;

    /// That request, if it is sure of where it begins and ends.
    fn foreseen(&self) -> Option<Frame> {
        None
    }

    /// Takes note of a request that it has not heard, because it is our own.
    fn expect_reply_to(&mut self, _request: &[u8]) {}
}

pub(super) fn new(framing: Framing, timing: Timing, now: Time) -> Box<dyn Framer> {
    match (framing.mode, framing.strictness) {
        (Mode::Ascii, _) => Box::new(AsciiFramer::new(timing, framing.ascii_timeout, framing.ascii_bare_end)),
        (Mode::Rtu, Strictness::Auto) => Box::new(AutoFramer::new(timing, now)),
        (Mode::Rtu, Strictness::Strict) => Box::new(StrictFramer::new(timing, now)),
    }
}

/// Each slave's handovers, and the place among them for each id.
type Handovers = (Arc<[Vec<Handover>]>, [Option<u8>; 256]);

/// The slaves on this line.
pub(super) struct OwnIds {
    /// For each, the character that ends its ASCII frames.
    delimiters: [Option<u8>; 256],
    handovers: Option<Handovers>,
}

impl OwnIds {
    pub fn new(slaves: impl Iterator<Item = (u8, u8)>) -> Self {
        let mut ids = Self { delimiters: [None; 256], handovers: None };
        for (id, delimiter) in slaves {
            ids.delimiters[usize::from(id)] = Some(delimiter);
        }
        ids
    }

    pub fn with_handovers(self, handovers: Option<Handovers>) -> Self {
        Self { handovers, ..self }
    }

    /// The length of the RTU request that `bytes` begin, if an application serves it.
    pub fn handed_over(&self, bytes: &[u8]) -> Option<Length> {
        let (lists, places) = self.handovers.as_ref()?;
        handover::request_shape(lists, places, bytes)
    }

    /// The length of the RTU request that `bytes` begin.
    fn request(&self, bytes: &[u8]) -> Length {
        self.handed_over(bytes).unwrap_or_else(|| shape::request(bytes))
    }

    fn contains(&self, id: u8) -> bool {
        self.delimiters[usize::from(id)].is_some()
    }

    /// The verdict on a good frame that other traffic follows. An exception in our name is nobody's request, and
    /// answering one could start a loop.
    fn in_passing(&self, bytes: &[u8]) -> FrameClass {
        match *bytes {
            [BROADCAST, ..] => FrameClass::Broadcast,
            [id, ..EXCEPTION, ..] if self.contains(id) => FrameClass::Late,
            _ => FrameClass::Foreign,
        }
    }

    /// Whether `delimiter` ends an ASCII frame for `id`. Other devices may have been given any.
    fn ends_with(&self, id: u8, delimiter: u8) -> bool {
        match id {
            BROADCAST => self.delimiters.contains(&Some(delimiter)),
            _ => self.delimiters[usize::from(id)].is_none_or(|ours| ours == delimiter),
        }
    }
}

/// What is wrong with RTU bytes that make no frame.
fn flaw_of(length: usize, has_character_error: bool) -> FrameOutcome {
    match length {
        _ if has_character_error => FrameOutcome::Parity,
        super::frame::MIN_FRAME..=super::MAX_FRAME => FrameOutcome::BadCrc,
        _ => FrameOutcome::Malformed,
    }
}
