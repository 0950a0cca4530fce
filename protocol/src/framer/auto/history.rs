//! The latest bytes on the line, read backwards from a request that ends them.
//!
//! The framer settles the oldest byte first, so after damage it can be stuck on a frame that will never be complete.
//! A master that asks again does not wait for that. Reading backwards finds its request, and counts the evidence that
//! the request was really sent and is not the payload of another frame.

use std::ops::{Range, RangeInclusive};

use super::backlog::{Backlog, ByteInfo, CAPACITY, STRAYS_BETWEEN};
use crate::frame::{BROADCAST, MAX_STRAYS, good_lengths_from_end};
use crate::framer::{FrameClass, OwnIds};
use crate::shape::{self, Length};
use crate::{Frame, MAX_FRAME, Mode};

/// Functions 1 to 4 change nothing, so answering one wrongly does less harm than executing anything else.
const READS: RangeInclusive<u8> = 1..=4;
/// The length of a request with one of those functions.
pub(super) const READ_LENGTH: usize = 8;

/// How many frames are looked behind for one request. Real traffic needs a handful, and the line thread's work must
/// be bounded whatever the bytes are.
const MOST_FRAMES_TRIED: usize = 40;

/// A request for one of our slaves, with nothing but strays after it.
#[derive(Clone, Copy)]
pub(super) struct LastRequest {
    /// Its place in the history.
    start: usize,
    length: usize,
    /// How many of the latest bytes are its own or its strays.
    pub extent: usize,
    /// Its header gives its length.
    pub is_shaped: bool,
    pub is_read: bool,
    /// Silence may have come before it.
    pub is_marked: bool,
    /// Enough good frames and silences lead up to it.
    pub is_confirmed: bool,
}

pub(super) struct History(Backlog);

impl History {
    pub fn new() -> Self {
        Self(Backlog::new())
    }

    pub fn push(&mut self, byte: u8, note: ByteInfo) {
        if self.0.len() == CAPACITY {
            // What stays is more than the two frames of the greatest length that `is_confirmed` can reach.
            self.0.consume(MAX_FRAME);
        }
        self.0.push(byte, note);
    }

    pub fn clear(&mut self) {
        self.0.truncate(0);
    }

    /// The request that the latest `within` bytes end with, if any.
    pub fn last_request(&self, within: usize, ids: &OwnIds) -> Option<LastRequest> {
        let (bytes, end) = (self.0.bytes(), self.0.len());
        let earliest = end.saturating_sub(within);
        if !bytes[earliest..].iter().any(|&byte| ids.contains(byte)) {
            return None;
        }
        let is_shaped = |frame: &Range<usize>| shape::request(&bytes[frame.clone()]) == Length::Known(frame.len());
        let candidates = self.last_frames(earliest..end, MAX_STRAYS);
        let ours = candidates.filter(|frame| ids.in_passing(&bytes[frame.clone()]) == FrameClass::Late);
        // A CRC holds with and without zeros at the end, so a length that the header gives comes first.
        let frame = ours.min_by_key(|frame| (!is_shaped(frame), self.mark_before(frame.start).is_none()))?;
        let is_read = is_shaped(&frame) && READS.contains(&bytes[frame.start + 1]);
        // It also holds without a last byte of 00, which may still be in the port or have come with an error.
        let is_short = matches!(shape::request(&bytes[frame.start..]), Length::Known(length) if length > frame.len());
        let mark = self.mark_before(frame.start).filter(|&mark| mark >= earliest);
        let mut tries_left = MOST_FRAMES_TRIED;
        Some(LastRequest {
            start: frame.start,
            length: frame.len(),
            extent: end - mark.unwrap_or(frame.start),
            is_shaped: is_shaped(&frame),
            is_read,
            is_marked: mark.is_some(),
            is_confirmed: !is_short && self.is_confirmed(frame, if is_read { 1 } else { 2 }, &mut tries_left),
        })
    }

    pub fn frame(&self, request: LastRequest) -> Frame {
        let last = request.start + request.length - 1;
        Frame { bytes: self.0.bytes()[request.start..=last].into(), end: self.0.notes[last].read_at }
    }

    /// Whether unbroken good frames lead up to those in `run`, with silence between them in `silences` places. Each
    /// time-out of the master leaves one such place. Good frames that are longer together than any one frame can be
    /// need no silence.
    ///
    /// The end of a frame can be a good frame by chance, and would be so at every retry. So each candidate is tried.
    fn is_confirmed(&self, run: Range<usize>, silences: usize, tries_left: &mut usize) -> bool {
        if silences == 0 || run.len() > MAX_FRAME {
            return true;
        }
        let Some(left) = tries_left.checked_sub(1) else { return false };
        *tries_left = left;
        let bytes = self.0.bytes();
        // Idle registers make good frames, such as FF FF 00 00.
        let mut candidates =
            self.last_frames(0..run.start, STRAYS_BETWEEN).filter(|it| bytes[it.start..][..2] != [0xFF; 2]);
        candidates.any(|earlier| {
            // Answering settles a broadcast before the request as well, so a broadcast cannot vouch for itself.
            let is_witness = bytes[earlier.start] != BROADCAST;
            let counts = is_witness && (earlier.end..=run.start).any(|at| self.0.notes[at].marked);
            self.is_confirmed(earlier.start..run.end, silences - usize::from(counts), tries_left)
        })
    }

    /// The good frames that `place` ends with, before up to `max_strays` strays.
    fn last_frames(&self, place: Range<usize>, max_strays: usize) -> impl Iterator<Item = Range<usize>> {
        let strays = self.strays_before(place.end, max_strays.min(place.len()));
        let ending_at = move |end: usize| {
            good_lengths_from_end(&self.0.bytes()[place.start..end]).map(move |length| end - length..end)
        };
        let frames = (place.end - strays..=place.end).rev().flat_map(ending_at);
        frames.filter(|frame| !self.0.notes[frame.clone()].iter().any(|note| note.flawed))
    }

    /// The mark at `start`, or at one of the strays that may cling to a frame there.
    fn mark_before(&self, start: usize) -> Option<usize> {
        (start - self.strays_before(start, MAX_STRAYS)..=start).rfind(|&at| self.0.notes[at].marked)
    }

    fn strays_before(&self, end: usize, limit: usize) -> usize {
        self.0.bytes()[..end].iter().rev().take(limit).take_while(|&&byte| Mode::Rtu.is_stray(byte.into())).count()
    }
}
