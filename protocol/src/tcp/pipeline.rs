//! A stream whose requests are all for us, and are answered in order however they are cut into segments.
//!
//! In RTU framing it may also hold noise, text and other devices' replies. A pause never ends an unfinished request,
//! which the network may have held up. It only marks a place where a new one may start.

use std::ops::Range;

use super::cutter::{Cutter, PAUSE};
use super::resync::{Found, Unread, is_unfinished};
use super::{Heard, TcpFraming, TcpServer, is_reply, rtu_request_length, text};
use crate::frame::has_good_crc;
use crate::framer::OwnIds;
use crate::shape::{self, Length};
use crate::{MAX_FRAME, Rule, Time, frame_length};

/// What is read from a client at a time, which is up to 341 requests.
const INPUT_BYTES: usize = 4096;
/// How much of a long run of noise is kept, since frames that are not yet believed may end it.
const KEPT_NOISE: usize = 2 * MAX_FRAME;
/// How many pauses are remembered among the unread bytes.
const MOST_PAUSES: usize = 16;

pub(super) struct Pipeline {
    framing: TcpFraming,
    input: Box<[u8; INPUT_BYTES]>,
    unread: Range<usize>,
    /// Where the latest pauses and the latest read began. These and `examined` count from the first unread byte.
    pauses: Vec<usize>,
    segment: usize,
    /// So many were there when nothing more could be cut.
    examined: usize,
    last_read: Time,
    /// In RTU framing, if any slave hands functions over.
    ids: Option<Box<OwnIds>>,
}

impl Pipeline {
    pub fn new(framing: TcpFraming, now: Time) -> Self {
        let (input, pauses) = (Box::new([0; _]), Vec::new());
        Self { framing, input, unread: 0..0, pauses, segment: 0, examined: 0, last_read: now, ids: None }
    }

    fn awaits_pause(&self) -> bool {
        self.framing == TcpFraming::Rtu && !self.unread.is_empty() && self.pauses.last() != Some(&self.unread.len())
    }

    /// Gives up the first `count` unread bytes, and returns them.
    fn take(&mut self, count: usize) -> &[u8] {
        self.pauses.retain(|&pause| pause > count);
        for place in self.pauses.iter_mut().chain([&mut self.segment, &mut self.examined]) {
            *place = place.saturating_sub(count);
        }
        self.unread.start += count;
        &self.input[self.unread.start - count..self.unread.start]
    }
}

impl Cutter for Pipeline {
    fn room(&mut self) -> &mut [u8] {
        self.input.copy_within(self.unread.clone(), 0);
        self.unread = 0..self.unread.len();
        &mut self.input[self.unread.end..]
    }

    fn receive(&mut self, count: usize, now: Time, server: &mut TcpServer) {
        let needs_ids = self.framing == TcpFraming::Rtu && server.handler.has_handovers();
        self.ids = needs_ids.then(|| Box::new(server.own_ids()));
        self.segment = self.unread.len();
        self.unread.end += count;
        self.last_read = now;
    }

    fn idle(&mut self, now: Time, _: &mut TcpServer) {
        if self.deadline().is_some_and(|deadline| now >= deadline) {
            self.pauses.drain(..(self.pauses.len() + 1).saturating_sub(MOST_PAUSES));
            self.pauses.push(self.unread.len());
        }
    }

    fn deadline(&self) -> Option<Time> {
        self.awaits_pause().then(|| self.last_read + PAUSE)
    }

    fn next(&mut self, _: Time) -> Option<(&[u8], Heard)> {
        let bytes = &self.input[self.unread.clone()];
        let (length, heard) = match self.framing {
            _ if bytes.is_empty() => return None,
            TcpFraming::Rtu => {
                let unread = Unread { bytes, pauses: &self.pauses, segment: self.segment, examined: self.examined };
                let handed_over = self.ids.as_ref().and_then(|ids| ids.handed_over(bytes));
                match handed_over.map(|shape| unread.handed_over_request(shape)) {
                    Some(Found::Request(length)) if length > self.examined => {
                        return Some((self.take(length), Heard::Request));
                    }
                    Some(Found::TooEarly) => return None,
                    _ if whole_frame(bytes).is_some_and(|length| unread.may_have_borrowed(length)) => return None,
                    _ => {}
                }
                let Some(cut) = cut_rtu(&unread) else {
                    self.examined = bytes.len();
                    return None;
                };
                cut
            }
            TcpFraming::Mbap => match self.framing.request_length(bytes) {
                Ok(length) => (length?, Heard::Request),
                Err(error) => (bytes.len(), Heard::Unreadable(error)),
            },
        };
        Some((self.take(length), heard))
    }
}

/// The length and kind of what the unread bytes begin with, once that is known.
fn cut_rtu(unread: &Unread<'_>) -> Option<(usize, Heard)> {
    let bytes = unread.bytes;
    if let Some(length) = whole_frame(bytes) {
        if let Some(end) = unread.true_end(length) {
            return Some((end, Heard::Damage));
        }
        let heard = match &bytes[..length] {
            frame if is_reply(frame) => Heard::Foreign,
            // It was passed over when it came. Its master has moved on, and would take the reply for that to another.
            _ if length <= unread.examined => Heard::Missed(Rule::Unconfirmed),
            _ => Heard::Request,
        };
        return Some((length, heard));
    }
    let is_over = || unread.ends_in_pause() && !unread.is_inside_write(bytes.len()) && !is_unfinished(bytes);
    let length = match unread.next_start() {
        Some(start) => frame_length(bytes).filter(|&reply| reply <= start).unwrap_or(start),
        None if text::in_front(bytes) == bytes.len() => bytes.len(),
        None if is_over() && rtu_request_length(bytes).is_err() => bytes.len(),
        None if bytes.len() > KEPT_NOISE + MAX_FRAME => bytes.len() - KEPT_NOISE,
        None => return None,
    };
    let heard = match &bytes[..length] {
        dropped if has_good_crc(dropped) => Heard::Foreign,
        dropped if text::printable(dropped) == length => Heard::Text,
        _ => Heard::Damage,
    };
    Some((length, heard))
}

/// The length of the request that `bytes` begin with, or of the reply if they cannot become a request.
fn whole_frame(bytes: &[u8]) -> Option<usize> {
    match shape::request(bytes) {
        Length::Known(length) if length > bytes.len() => None,
        Length::Unseen => None,
        // Where no header gives a length, a CRC may hold by chance somewhere behind text.
        Length::Open if text::in_front(bytes) > 0 => None,
        _ => rtu_request_length(bytes).ok().flatten().or_else(|| frame_length(bytes)),
    }
}
