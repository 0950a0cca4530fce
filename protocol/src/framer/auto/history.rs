//! The latest bytes on the line, read backwards from a request that ends them.
//!
//! The framer settles the oldest byte first, so after damage it can be stuck on a frame that will never be complete.
//! A master that asks again does not wait for that. Reading backwards finds its request, and counts the evidence that
//! the request was really sent and is not the payload of another frame.

use std::cmp::Ordering;
use std::ops::{Range, RangeInclusive};

use super::backlog::{Backlog, ByteInfo, CAPACITY, STRAYS_BETWEEN};
use super::rhythm::Pause;
use crate::frame::{BROADCAST, MAX_STRAYS, count_strays, good_lengths_from_end};
use crate::framer::{FrameClass, OwnIds};
use crate::shape::{self, Length};
use crate::{Char, Frame, MAX_FRAME, Time};

/// The length of a request with one of the functions 1 to 4.
pub(super) const READ_LENGTH: usize = 8;

/// How many frames are looked behind for one request. Real traffic needs a handful, and the line thread's work must
/// be bounded whatever the bytes are.
const MOST_FRAMES_TRIED: usize = 40;

/// Where a request's CRC holds, compared with the length that its header gives.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum End {
    Announced,
    /// The header gives none, so the request can only get an exception.
    Unknown,
    /// The header gives none, and an application serves the function.
    Unbounded,
    /// A CRC also holds without a last byte of 00, which may still be in the port or have come with an error.
    Early,
    Late,
}

/// A request for one of our slaves, with nothing but strays after it.
#[derive(Clone, Copy)]
pub(super) struct LastRequest {
    /// Its place in the history.
    start: usize,
    length: usize,
    /// How many of the latest bytes are its own or its strays.
    pub extent: usize,
    pub end: End,
    pub is_read: bool,
    /// Silence may have come before it.
    pub is_marked: bool,
    /// A clear pause came before it, and its reads are not like those in the middle of a frame.
    pub stands_apart: bool,
    /// How many bytes back its first try began, if it is marked and one has gone unanswered.
    pub tried: Option<usize>,
    /// How many of the last marked requests were the same, however long ago they went unanswered, if it is marked too.
    pub repeats: u8,
    /// Enough good frames and silences lead up to it.
    pub is_confirmed: bool,
}

pub(super) struct History {
    line: Backlog,
    /// How many of the latest bytes have come since the last broadcast or neighbour's frame.
    unexplained: usize,
    /// The last marked request, unless it has been answered or has proved to be payload. Babble can outlast `line`.
    unanswered: Frame,
    /// How often it was repeated.
    repeats: u8,
}

impl History {
    pub fn new() -> Self {
        Self { line: Backlog::new(), unexplained: 0, unanswered: Frame::default(), repeats: 0 }
    }

    /// Takes at most [`MAX_FRAME`] characters, as [`Backlog::extend`] does.
    pub fn extend(&mut self, chars: &[Char], first: ByteInfo) {
        if self.line.len() + chars.len() > CAPACITY {
            // What stays is more than the two frames of the greatest length that `is_confirmed` can reach.
            self.line.consume(MAX_FRAME);
        }
        self.line.extend(chars, first);
        self.unexplained = self.line.len().min(self.unexplained + chars.len());
    }

    /// Takes note of a broadcast or a neighbour's frame, which was read `during` that time
    /// and ended before the latest `count` bytes.
    pub fn explain(&mut self, during: RangeInclusive<Time>, count: usize) {
        self.unexplained = self.unexplained.min(count);
        if during.contains(&self.unanswered.end) {
            self.unanswered.bytes.clear();
        }
    }

    /// Keeps `request` in mind, in case it comes again.
    pub fn remember(&mut self, request: LastRequest) {
        if request.is_marked {
            (self.unanswered, self.repeats) = (self.frame(request), request.repeats);
        }
    }

    pub fn clear(&mut self) {
        self.line.truncate(0);
        self.unexplained = 0;
        self.unanswered.bytes.clear();
    }

    /// The request that the latest `within` bytes end with, if any. With `or_broadcast`, it may be a broadcast write.
    pub fn last_request(&self, within: usize, ids: &OwnIds, or_broadcast: bool) -> Option<LastRequest> {
        let (bytes, end) = (self.line.bytes(), self.line.len());
        let earliest = end.saturating_sub(within);
        if !bytes[earliest..].iter().any(|&byte| ids.contains(byte) || (or_broadcast && byte == BROADCAST)) {
            return None;
        }
        let is_shaped = |frame: &Range<usize>| self.end_of(frame, ids) == End::Announced;
        let only_reads = |frame: &Range<usize>| shape::only_reads(bytes[frame.start + 1]);
        let candidates = self.last_frames(earliest..end, MAX_STRAYS);
        let ours = candidates.filter(|frame| match ids.in_passing(&bytes[frame.clone()]) {
            FrameClass::Broadcast => or_broadcast && is_shaped(frame) && !only_reads(frame),
            class => class == FrameClass::Late,
        });
        // A CRC holds with and without zeros at the end, so a length that the header gives comes first.
        let frame = ours.min_by_key(|frame| (!is_shaped(frame), self.mark_before(frame.start).is_none()))?;
        let is_read = is_shaped(&frame) && only_reads(&frame);
        let mark = self.mark_before(frame.start).filter(|&mark| mark >= earliest);
        let mut tries_left = MOST_FRAMES_TRIED;
        Some(LastRequest {
            start: frame.start,
            length: frame.len(),
            extent: end - mark.unwrap_or(frame.start),
            end: self.end_of(&frame, ids),
            is_read,
            is_marked: mark.is_some(),
            stands_apart: mark.is_some_and(|mark| self.stands_apart(mark..frame.end)),
            tried: mark.and_then(|mark| self.first_try(&bytes[frame.clone()], mark)).map(|start| end - start),
            repeats: if mark.is_some() { self.repeats_of(frame.clone()) } else { 0 },
            is_confirmed: self.is_confirmed(frame.start, frame.len(), if is_read { 1 } else { 2 }, &mut tries_left),
        })
    }

    pub fn frame(&self, request: LastRequest) -> Frame {
        let last = request.start + request.length - 1;
        Frame { bytes: self.line.bytes()[request.start..=last].into(), end: self.line.notes[last].read_at }
    }

    fn repeats_of(&self, request: Range<usize>) -> u8 {
        // A stray makes the same request be looked at again.
        let is_new = self.unanswered.end < self.line.notes[request.start].read_at;
        if *self.unanswered.bytes == self.line.bytes()[request] {
            self.repeats.saturating_add(is_new.into())
        } else {
            0
        }
    }

    fn end_of(&self, request: &Range<usize>, ids: &OwnIds) -> End {
        let bytes = &self.line.bytes()[request.clone()];
        match ids.request(bytes) {
            Length::Open if ids.handed_over(bytes).is_some() => End::Unbounded,
            Length::Open => End::Unknown,
            Length::Unseen => End::Early,
            Length::Known(announced) => match request.len().cmp(&announced) {
                Ordering::Less => End::Early,
                Ordering::Equal => End::Announced,
                Ordering::Greater => End::Late,
            },
        }
    }

    /// Whether a clear pause comes before these bytes, a read of theirs breaks step, and they came steadily.
    fn stands_apart(&self, place: Range<usize>) -> bool {
        let notes = &self.line.notes[place.clone()];
        notes[0].pause.is_clear && notes.iter().any(|note| note.pause.breaks_step) && self.came_steadily(place)
    }

    /// Whether no long pause lies among these bytes. A port may keep only the last read of a frame back for long.
    fn came_steadily(&self, place: Range<usize>) -> bool {
        let last_read = self.line.notes[place.end - 1].read_at;
        !self.line.notes[place][1..].iter().any(|note| note.pause.is_long && note.read_at < last_read)
    }

    /// Whether bytes with a good CRC are likely to be a frame. Among the hundreds of places where one could start, the
    /// CRC holds by chance too often.
    fn is_plausible(&self, place: Range<usize>) -> bool {
        let bytes = &self.line.bytes()[place.clone()];
        match shape::frame_length(bytes) {
            // Strays and idle registers make good frames, such as FF FF 00 00.
            _ if matches!(bytes, [0xFF, 0x00 | 0xFF, ..]) => false,
            Some(end) => bytes[end..].iter().all(|&byte| byte == 0),
            None => shape::has_no_length(bytes) && self.came_steadily(place),
        }
    }

    /// Where the first copy of `request` starts that stands before `end`, between a mark and the clear pause of a
    /// time-out. It may be cut short, or have one byte wrong or missing. The payload of a neighbour's frame that has
    /// ended does not count, since it may well be repeated.
    fn first_try(&self, request: &[u8], end: usize) -> Option<usize> {
        let line = &self.line;
        let with_strays = |at: usize| at..=at + line.strays(at, MAX_STRAYS);
        let marks = (line.len() - self.unexplained..end).filter(|&at| line.notes[at].marked);
        let starts = marks.flat_map(|mark| with_strays(mark).map(move |start| (mark, start)));
        let first = starts.filter(|&(_, start)| start < end).find(|&(mark, start)| {
            let earlier = &line.bytes()[start..end];
            let same = earlier.iter().zip(request).take_while(|(one, other)| one == other).count();
            // A slow sender leaves clear pauses too, but keeps in step.
            let is_timeout = |pause: Pause| pause.is_clear && (pause.breaks_step || line.notes[mark].pause.breaks_step);
            let ends_after =
                |length: usize| with_strays(start + length).any(|at| at <= end && is_timeout(line.notes[at].pause));
            let goes_on_at = |at: usize| {
                earlier.get(at..).zip(request.get(same + 1..)).is_some_and(|(it, rest)| it.starts_with(rest))
            };
            (same >= 2 && ends_after(same))
                || (goes_on_at(same) && ends_after(request.len() - 1))
                || (goes_on_at(same + 1) && ends_after(request.len()))
        });
        first.map(|(_, start)| start)
    }

    /// Whether unbroken good frames lead up to `start`, with silence between them in `silences` places. Each time-out
    /// of the master leaves one such place. Frames that are longer together than any one can be need no silence;
    /// `length` is that of those from `start` on.
    ///
    /// The end of a frame can be a good frame by chance, and would be so at every retry. So each candidate is tried.
    fn is_confirmed(&self, start: usize, length: usize, silences: usize, tries_left: &mut usize) -> bool {
        if silences == 0 || length > MAX_FRAME {
            return true;
        }
        let Some(left) = tries_left.checked_sub(1) else { return false };
        *tries_left = left;
        let bytes = self.line.bytes();
        let mut candidates = self.last_frames(0..start, STRAYS_BETWEEN).filter(|it| self.is_plausible(it.clone()));
        candidates.any(|earlier| {
            // Answering settles a broadcast before the request as well, so a broadcast cannot vouch for itself.
            let is_witness = bytes[earlier.start] != BROADCAST;
            let counts = is_witness && (earlier.end..=start).any(|at| self.line.notes[at].marked);
            // Some 250 bytes have a good CRC by chance too often to count without a header that agrees.
            let length = length + shape::frame_length(&bytes[earlier.clone()]).unwrap_or(0);
            self.is_confirmed(earlier.start, length, silences - usize::from(counts), tries_left)
        })
    }

    /// The good frames that `place` ends with, before up to `max_strays` strays.
    fn last_frames(&self, place: Range<usize>, max_strays: usize) -> impl Iterator<Item = Range<usize>> {
        let strays = self.strays_before(place.end, max_strays.min(place.len()));
        let ending_at = move |end: usize| {
            good_lengths_from_end(&self.line.bytes()[place.start..end]).map(move |length| end - length..end)
        };
        let frames = (place.end - strays..=place.end).rev().flat_map(ending_at);
        frames.filter(|frame| !self.line.notes[frame.clone()].iter().any(|note| note.flawed))
    }

    /// The mark at `start`, or at one of the strays that may cling to a frame there.
    fn mark_before(&self, start: usize) -> Option<usize> {
        (start - self.strays_before(start, MAX_STRAYS)..=start).rfind(|&at| self.line.notes[at].marked)
    }

    fn strays_before(&self, end: usize, limit: usize) -> usize {
        count_strays(self.line.bytes()[..end].iter().rev(), limit)
    }
}
