//! The bytes that are not settled yet, and where frames can be cut from them by length and CRC.

use super::rhythm::Pause;
use crate::frame::{BROADCAST, MAX_STRAYS, count_strays, good_lengths, has_good_crc};
use crate::framer::OwnIds;
use crate::shape::{self, ExpectedReply, Length};
use crate::{Char, MAX_FRAME, Time};

/// A frame, the one after it that confirms its end, and one more read.
pub(super) const CAPACITY: usize = 4 * MAX_FRAME;
/// Those of two frames, and the 00 that the first may have left behind.
pub(super) const STRAYS_BETWEEN: usize = 2 * MAX_STRAYS + 1;

#[derive(Clone, Copy, Default)]
pub(super) struct ByteInfo {
    pub read_at: Time,
    /// It is known to have come with a character error.
    pub flawed: bool,
    /// It may have.
    pub suspect: bool,
    /// Silence may have come before this byte.
    pub marked: bool,
    /// Silence may have come anywhere among the bytes of its read.
    pub roomy: bool,
    /// What came before its read, if it is the first byte of one.
    pub pause: Pause,
    /// A damaged frame should have ended before this byte, going by its header.
    pub guessed: bool,
}

/// A good frame.
#[derive(Clone, Copy)]
pub(super) struct FoundFrame {
    pub length: usize,
    /// Less than `length` if it ends in zeros that may also be strays, or the address of a broadcast.
    pub own: usize,
    pub is_reply: bool,
    /// Its header gives its length. Otherwise only its CRC bounds it.
    pub shaped: bool,
}

/// What stands at some place.
#[derive(Clone, Copy)]
pub(super) enum ScanResult {
    /// More bytes, or silence, will tell.
    Wait,
    Frame(FoundFrame),
    Strays(usize),
    Junk,
}

pub(super) struct Backlog {
    bytes: [u8; CAPACITY],
    pub notes: [ByteInfo; CAPACITY],
    length: usize,
    pub awaited: Option<ExpectedReply>,
}

impl Backlog {
    pub fn new() -> Self {
        Self { bytes: [0; _], notes: [ByteInfo::default(); _], length: 0, awaited: None }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.length]
    }

    pub fn len(&self) -> usize {
        self.length
    }

    /// Adds one or more characters of a read. `first` holds for the first of them, and for the rest but for its pause.
    pub fn extend(&mut self, chars: &[Char], first: ByteInfo) {
        let places = self.length..self.length + chars.len();
        let notes = &mut self.notes[places.clone()];
        notes.fill(ByteInfo { marked: false, pause: Pause::default(), ..first });
        notes[0] = first;
        for ((char, byte), note) in chars.iter().zip(&mut self.bytes[places.clone()]).zip(notes) {
            *byte = char.byte;
            if !char.is_sound() {
                (note.flawed, note.suspect) = (char.is_flawed(), true);
            }
        }
        self.length = places.end;
    }

    pub fn consume(&mut self, count: usize) {
        self.bytes.copy_within(count..self.length, 0);
        self.notes.copy_within(count..self.length, 0);
        self.length -= count;
    }

    pub fn truncate(&mut self, length: usize) {
        self.length = self.length.min(length);
    }

    /// How many stray bytes stand at `from`, up to `limit`.
    pub fn strays(&self, from: usize, limit: usize) -> usize {
        count_strays(self.bytes()[from..].iter(), limit)
    }

    /// Whether nothing but the strays of a frame stands from `from` on.
    pub fn ends_at(&self, from: usize) -> bool {
        from + self.strays(from, MAX_STRAYS) == self.length
    }

    /// Whether silence may lie before the byte at `at`, or the bytes end there.
    pub fn pauses_at(&self, at: usize) -> bool {
        at == self.length || self.notes[at].marked
    }

    /// When the byte at `at` was read, if a long pause came before it.
    pub fn start_after_long_pause(&self, at: usize) -> Option<Time> {
        Some(self.notes[at]).filter(|note| note.pause.is_long).map(|note| note.read_at)
    }

    /// Whether a frame that starts before `end`, at the front or at a mark, announces more bytes than have come.
    pub fn has_unfinished_frame(&self, end: usize, ids: &OwnIds) -> bool {
        let starts = (0..end).filter(|&at| at == 0 || self.notes[at].marked);
        starts
            .flat_map(|at| at..=at + self.strays(at, MAX_STRAYS))
            .filter(|&at| at < end)
            .any(|at| self.shapes(at, ids).iter().any(|shape| shape.0.exceeds(self.length - at)))
    }

    /// Whether the front has outgrown every length that its header allows.
    pub fn has_outgrown_header(&self, ids: &OwnIds) -> bool {
        let start = self.strays(0, STRAYS_BETWEEN);
        start < self.length && !self.has_unfinished_frame(start + 1, ids) && !self.starts_open_ended(ids)
    }

    /// Whether the front may be an intact frame whose header does not give its length.
    pub fn starts_open_ended(&self, ids: &OwnIds) -> bool {
        let is_open = |at: usize| {
            // Diagnostics sub-function 0 carries any amount of data.
            self.bytes()[at..].get(1) == Some(&8) || self.shapes(at, ids).iter().all(|shape| shape.0 == Length::Open)
        };
        let strays = self.strays(0, STRAYS_BETWEEN);
        is_open(strays) && !self.notes[strays..self.length].iter().any(|note| note.flawed)
    }

    /// The lengths that a frame at `from` may have, the likelier first, each with whether it would be a reply.
    pub fn shapes(&self, from: usize, ids: &OwnIds) -> [(Length, bool); 2] {
        let bytes = &self.bytes()[from..];
        let (request, reply) = ((ids.request(bytes), false), || (shape::reply(bytes), true));
        match bytes.first() {
            Some(&id) if id == BROADCAST || ids.contains(id) => [request, (Length::Open, true)],
            _ if self.awaited.is_some_and(|awaited| awaited.fits(bytes)) => [reply(), request],
            _ => [request, reply()],
        }
    }
}

/// One look at a backlog.
pub(super) struct Scan<'a> {
    pub backlog: &'a Backlog,
    pub ids: &'a OwnIds,
    /// No more bytes of these frames will come.
    pub quiet: bool,
}

impl Scan<'_> {
    /// Up to `limit` bytes from `from`, as far as the first flawed one.
    fn sound(&self, from: usize, limit: usize) -> &[u8] {
        let (bytes, notes) = (&self.backlog.bytes()[from..], &self.backlog.notes[from..self.backlog.length]);
        &bytes[..notes.iter().take(limit).take_while(|note| !note.flawed).count()]
    }

    /// Cuts by the header's length. `None` if that gives no good frame.
    fn shaped(&self, from: usize) -> Option<ScanResult> {
        let cut = self.by_length(from)?;
        let ScanResult::Frame(found) = cut else { return Some(cut) };
        match self.borrows_last_byte(from, from + found.length) {
            Some(true) => None,
            Some(false) => Some(cut),
            None => Some(ScanResult::Wait),
        }
    }

    /// Whether a frame lost its last byte, and seems whole only because the frame after a pause begins with the same
    /// one. That happens to one in 256 such frames. `None` if it is too early to say.
    fn borrows_last_byte(&self, from: usize, end: usize) -> Option<bool> {
        // The pause shows before that byte, or may be hidden in a read that goes on after it.
        let note = self.backlog.notes[end - 1];
        if !note.marked && (!note.roomy || end == self.backlog.length) {
            return Some(false);
        }
        // A request waits for the turnaround anyway, and is looked at again if more bytes come.
        let is_last_request = self.ids.contains(self.backlog.bytes[from]) && self.backlog.ends_at(end);
        let is_followed = || {
            let mut starts = end..=end + self.backlog.strays(end, STRAYS_BETWEEN);
            starts.any(|at| good_lengths(self.sound(at, MAX_FRAME)).next().is_some())
        };
        match self.by_length(end - 1) {
            Some(ScanResult::Frame(_)) => Some(true),
            Some(ScanResult::Wait) if !is_last_request && !is_followed() => None,
            _ => Some(false),
        }
    }

    fn by_length(&self, from: usize) -> Option<ScanResult> {
        let shapes = self.backlog.shapes(from, self.ids);
        shapes.into_iter().find_map(|(shape, is_reply)| match shape {
            Length::Known(length) if from + length <= self.backlog.length => {
                let sound = self.sound(from, length);
                // A good frame with zeros appended has a good CRC too, and the last of them may begin a broadcast.
                let own = shapes.iter().fold(length, |own, shape| match shape.0 {
                    Length::Known(shorter)
                        if shorter < sound.len() && sound[shorter..].iter().all(|&byte| byte == 0) =>
                    {
                        shorter
                    }
                    _ => own,
                });
                let found = FoundFrame { length, own, is_reply, shaped: true };
                (sound.len() == length && has_good_crc(sound)).then_some(ScanResult::Frame(found))
            }
            Length::Known(_) | Length::Unseen => (!self.quiet).then_some(ScanResult::Wait),
            Length::Open => None,
        })
    }

    /// Whether silence or another good frame comes at `end`. `None` if it is too early to say.
    fn ends_cleanly(&self, end: usize) -> Option<bool> {
        for at in end..=end + self.backlog.strays(end, STRAYS_BETWEEN) {
            if at == self.backlog.length {
                return self.quiet.then_some(true);
            }
            if self.backlog.notes[at].marked || good_lengths(self.sound(at, MAX_FRAME)).next().is_some() {
                return Some(true);
            }
        }
        (self.quiet || self.backlog.length > end + STRAYS_BETWEEN + MAX_FRAME).then_some(false)
    }

    /// Cuts by the CRC alone, for unknown functions and wrong lengths.
    fn loose(&self, from: usize) -> Option<ScanResult> {
        let (sound, arrived) = (self.sound(from, MAX_FRAME), self.backlog.length - from);
        // Without a last byte of 00 the CRC still holds, but a character error there must void the frame.
        let shapes = self.backlog.shapes(from, self.ids);
        let maimed = sound.len() < arrived && shapes.iter().any(|shape| shape.0 == Length::Known(sound.len() + 1));
        for length in good_lengths(sound).filter(|&length| !maimed || length < sound.len()) {
            if self.borrows_last_byte(from, from + length) == Some(true) {
                continue;
            }
            match self.ends_cleanly(from + length) {
                None => return Some(ScanResult::Wait),
                Some(false) => {}
                Some(true) => {
                    // Zeros at the very end may be the frame's own: its CRC holds with and without them.
                    let zeros = sound[length..].iter().take_while(|&&byte| byte == 0).count();
                    let is_last = self.backlog.ends_at(from + length + zeros);
                    if is_last && zeros > 0 && !self.quiet {
                        return Some(ScanResult::Wait);
                    }
                    let length = length + if is_last { zeros } else { 0 };
                    return Some(ScanResult::Frame(FoundFrame { length, own: length, is_reply: false, shaped: false }));
                }
            }
        }
        (!self.quiet && arrived < MAX_FRAME).then_some(ScanResult::Wait)
    }

    /// What stands at `from`, where up to `max_strays` stray bytes may come before a frame.
    pub fn cut(&self, from: usize, max_strays: usize) -> ScanResult {
        let mut counts = 1..=self.backlog.strays(from, max_strays);
        let before_shaped =
            || counts.clone().find(|count| matches!(self.shaped(from + count), Some(ScanResult::Frame(_))));
        let first = self.backlog.bytes[from];
        let may_be_address = !self.backlog.notes[from].flawed && (first == BROADCAST || self.ids.contains(first));
        let by_header = match self.shaped(from) {
            Some(ScanResult::Wait) if !may_be_address => {
                Some(before_shaped().map_or(ScanResult::Wait, ScanResult::Strays))
            }
            cut => cut.or_else(|| before_shaped().map(ScanResult::Strays)),
        };
        let before_any = |count: usize| match self.shaped(from + count).or_else(|| self.loose(from + count))? {
            ScanResult::Wait => Some(ScanResult::Wait),
            _ => Some(ScanResult::Strays(count)),
        };
        by_header
            .or_else(|| self.loose(from))
            .or_else(|| counts.clone().find_map(before_any))
            .or_else(|| counts.rfind(|count| self.backlog.pauses_at(from + count)).map(ScanResult::Strays))
            .unwrap_or(ScanResult::Junk)
    }

    /// Whether what follows `end` shows that the frame before it was not inside another: good frames lead to
    /// `marks_needed` good frames after marks, further than any frame reaches, or to quiet. `None`
    /// if it is too early to say.
    pub fn bears_out(&self, end: usize, mut marks_needed: usize) -> Option<bool> {
        let (mut at, mut since) = (end, end);
        while marks_needed > 0 && at <= MAX_FRAME {
            if at == since && self.backlog.ends_at(at) {
                return self.quiet.then_some(true);
            }
            if at == self.backlog.length {
                return Some(false);
            }
            // Registers that are 0000 or FFFF pass for strays, so few may stand next to the frame in question.
            match self.cut(at, if at == end { MAX_STRAYS } else { STRAYS_BETWEEN }) {
                ScanResult::Wait => return None,
                ScanResult::Strays(count) if at == since => at += count,
                ScanResult::Strays(_) | ScanResult::Junk => return Some(false),
                ScanResult::Frame(found) => {
                    marks_needed -= usize::from((since..=at).any(|at| self.backlog.notes[at].marked));
                    at += found.own;
                    since = at;
                }
            }
        }
        Some(true)
    }
}
