//! Finding the next frame in a stream of RTU frames that does not begin with one.
//!
//! A frame after a pause is believed. Anywhere else it may be the payload of another, so only the latest is looked at,
//! and a write needs a retry.

use super::text;
use crate::frame::{behind_strays, good_lengths, good_lengths_from_end, has_good_crc, strays};
use crate::shape::{self, Length};
use crate::{MAX_FRAME, frame_length};

/// The header of a write, as far as its quantity.
const HEADER: usize = 6;

#[derive(Clone, Copy)]
pub(super) struct Unread<'a> {
    pub bytes: &'a [u8],
    /// How many of them came before each pause, ascending.
    pub pauses: &'a [usize],
    /// How many came before the latest read.
    pub segment: usize,
    /// How many have been searched in vain before.
    pub examined: usize,
}

/// Whether the bytes begin with a request.
pub(super) enum Found {
    /// Of this length.
    Request(usize),
    TooEarly,
    Nothing,
}

impl Unread<'_> {
    /// For a function that an application serves, and whose header announces `shape`. Without a length, its CRC may hold
    /// by chance within its data, so a pause or another frame must follow.
    pub fn handed_over_request(&self, shape: Length) -> Found {
        let is_end =
            |&length: &usize| self.pauses.contains(&length) || good_lengths(&self.bytes[length..]).next().is_some();
        match shape {
            Length::Known(length) if self.bytes.get(..length).is_some_and(has_good_crc) => Found::Request(length),
            Length::Known(length) if length > self.bytes.len() && self.pauses.is_empty() => Found::TooEarly,
            Length::Known(_) => Found::Nothing,
            _ => match good_lengths(self.bytes).find(is_end) {
                Some(length) => Found::Request(length),
                None if self.bytes.len() <= MAX_FRAME && !self.ends_in_pause() => Found::TooEarly,
                None => Found::Nothing,
            },
        }
    }

    /// Where the next frame starts, once that is known.
    pub fn next_start(&self) -> Option<usize> {
        let after_pause = || {
            let mut starts = self.pauses.iter().filter_map(|&pause| self.start_at(pause));
            starts.find(|&start| self.is_believed(start, true))
        };
        let latest = || self.latest_start().filter(|&start| self.is_believed(start, false));
        self.start_at(0).filter(|&start| start > 0).or_else(after_pause).or_else(latest)
    }

    pub fn ends_in_pause(&self) -> bool {
        self.pauses.last() == Some(&self.bytes.len())
    }

    /// Where the first frame was cut off, if its `length` bytes have a good CRC only thanks to what came next. That
    /// happens to one in 256 frames that lose their last byte.
    pub fn true_end(&self, length: usize) -> Option<usize> {
        let reaches_further = |start| frame_length(&self.bytes[start..]).is_some_and(|next| start + next > length);
        let is_text = |end| text::in_front(&self.bytes[end..]) == self.bytes.len() - end;
        let mut pauses = self.pauses.iter().copied().filter(|&pause| pause < length);
        let at_pause =
            pauses.find(|&end| self.start_at(end).is_some_and(reaches_further) || (end + 1 == length && is_text(end)));
        at_pause.or(Some(length - 1).filter(|&end| reaches_further(end))).filter(|_| !self.is_followed(length))
    }

    /// Whether the first frame's last byte came after a pause, and may yet prove to begin another.
    pub fn may_have_borrowed(&self, length: usize) -> bool {
        self.pauses.contains(&(length - 1))
            && !self.ends_in_pause()
            && !self.is_followed(length)
            && self.true_end(length).is_none()
    }

    fn is_followed(&self, length: usize) -> bool {
        frame_length(&self.bytes[length..]).is_some()
    }

    /// Whether `place` lies in the data of a write that is whole or may yet be. The network can hold up a part of one
    /// for any time.
    pub fn is_inside_write(&self, place: usize) -> bool {
        self.write_around(place).is_some()
    }

    fn write_around(&self, place: usize) -> Option<&[u8]> {
        (place.saturating_sub(MAX_FRAME)..place).find_map(|start| {
            let length = announced_write(&self.bytes[start..place]).filter(|length| start + length > place)?;
            self.bytes[start..].get(..length).is_none_or(has_good_crc).then_some(&self.bytes[start..place])
        })
    }

    /// The start of the frame at `place`, behind any text and the strays of two frames.
    fn start_at(&self, place: usize) -> Option<usize> {
        let first = place + text::in_front(&self.bytes[place..]);
        // In the many parts of a slow request, a CRC holds by chance too often to count by itself.
        let is_slow = shape::request(self.bytes).exceeds(self.bytes.len());
        (first..=first + strays(self.bytes[first..].iter())).find(|&start| {
            let rest = &self.bytes[start..];
            // Registers of FFFF and 0000, in the middle of a slow write, make a good frame too.
            !rest.starts_with(&[0xFF; 2]) && (frame_length(rest).is_some() || (!is_slow && has_good_crc(rest)))
        })
    }

    /// The start of a request that ends the bytes. Inside an unfinished frame it must be a segment of its own.
    fn latest_start(&self) -> Option<usize> {
        let start = last_request(self.bytes).filter(|&start| start > 0)?;
        let since_pause = &self.bytes[self.pauses.last().copied().unwrap_or(0)..];
        let shapes = [shape::request(since_pause), shape::reply(since_pause)];
        let is_free = !shapes.iter().any(|shape| shape.exceeds(since_pause.len()));
        (is_free || self.start_at(self.segment) == Some(start)).then_some(start)
    }

    fn is_believed(&self, start: usize, is_after_pause: bool) -> bool {
        let (before, rest) = self.bytes.split_at(start);
        let frame = &rest[..frame_length(rest).unwrap_or(rest.len())];
        if start + frame.len() <= self.examined {
            return false;
        }
        let is_read = shape::request(frame) == Length::Known(frame.len()) && shape::only_reads(frame[1]);
        let is_repeat = before.windows(frame.len()).any(|earlier| earlier == frame);
        let requests_before =
            std::iter::successors(last_request(before), |&end| last_request(&before[..end])).take(2).count();
        match self.write_around(start) {
            Some(write) if frame.get(..HEADER) == write.get(..HEADER) => true,
            Some(_) => usize::from(is_after_pause) + usize::from(is_read) + requests_before.max(is_repeat.into()) >= 2,
            None => is_after_pause || is_read || is_repeat || requests_before == 2,
        }
    }
}

/// Whether `bytes` begin a request or a reply that is longer than they are.
pub(super) fn is_unfinished(bytes: &[u8]) -> bool {
    behind_strays(bytes).any(|it| shape::request(it).exceeds(it.len()) || shape::reply(it).exceeds(it.len()))
}

/// Where the request starts that `bytes` end with, but for strays, if its header gives its length.
fn last_request(bytes: &[u8]) -> Option<usize> {
    (bytes.len() - strays(bytes.iter().rev())..=bytes.len()).find_map(|end| {
        let is_request = |&length: &usize| shape::request(&bytes[end - length..end]) == Length::Known(length);
        good_lengths_from_end(&bytes[..end]).find(is_request).map(|length| end - length)
    })
}

/// The length of the write with data that `header` begins, if its fields agree too well for noise.
fn announced_write(header: &[u8]) -> Option<usize> {
    match (header, shape::request(header)) {
        // The CRC of a reply to such a write can pass for its byte count.
        _ if frame_length(header).is_some() => None,
        ([_, 15 | 16 | 23, ..] | [_, 21, _, 6, ..], Length::Known(length)) => Some(length),
        _ => None,
    }
}
