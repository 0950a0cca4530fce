//! RTU framing by silence, length and CRC together, for ports that deliver bytes in batches.
//!
//! Silence only marks where a frame *may* start, since a batching port shows gaps inside frames and hides those
//! between them. The oldest undecided byte is always settled first, so the bytes of a frame that is still arriving are
//! never taken for one of their own. docs/framing.md gives the rules in full.
//!
//! For example, a USB adapter hands over these two reads, 16 ms apart:
//!
//! ```text
//! 05 03 02 00 | 07 08 46 11 03 00 00 00 01 86 9A
//! ```
//!
//! 1. The first byte of each read is marked, since the line may have been silent before it.
//! 2. The oldest byte, 05, begins a neighbour's reply of seven bytes. Four have come, so the framer waits.
//! 3. With the second read the CRC holds after 46. That frame is cut, and the mark on 07 inside it is dropped.
//! 4. 11 has no mark, but it follows a good frame. Function 3 makes it eight bytes long, the CRC holds, and slave 17
//!    answers after the turnaround.
//!
//! Had the reply's CRC failed, its bytes would have been dropped as damage and the framer would be in doubt. The request
//! would then be found by reading backwards from the last byte (`history`), and answered once the line is quiet.

mod backlog;
mod history;
mod master;
mod rhythm;

use std::time::Duration;

use self::backlog::{Backlog, ByteInfo, CAPACITY, FoundFrame, STRAYS_BETWEEN, Scan, ScanResult};
use self::history::{End, History, LastRequest, READ_LENGTH};
use self::master::Master;
use self::rhythm::{Pause, Rhythm};
use super::{FrameClass, Framer, OwnIds, Sink, flaw_of};
use crate::frame::{BROADCAST, MAX_STRAYS};
use crate::shape::{self, ExpectedReply, Length};
use crate::{Char, Frame, MAX_FRAME, Time, Timing};

/// Damaged bytes this close to the end are kept until the line is quiet, since a read may lie among them.
const KEPT_FOR_A_READ: usize = READ_LENGTH + MAX_STRAYS;

/// After damage, a line counts as noisy for this many good frames.
const NOISY_FOR: u8 = 32;

/// How far the first undecided byte can be trusted to start a frame.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Alignment {
    Sure,
    /// There was damage since the line was last quiet, so this may be the inside of a frame.
    Doubtful,
    /// It is the rest of something damaged, unless it is marked.
    Adrift,
}

/// What is known to follow the backlog.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Following {
    /// Nobody has looked at the port since the last read.
    Unknown,
    Silence(Duration),
    /// The request of a shortcut.
    Request,
}

pub(crate) struct AutoFramer {
    timing: Timing,
    /// The silence after which a request is executed.
    patience: Duration,
    backlog: Backlog,
    history: History,
    step: Alignment,
    rhythm: Rhythm,
    master: Master,
    /// A request is at the front, and needs this much silence.
    pending: Option<(FoundFrame, Duration)>,
    /// A request ends the backlog, whatever comes before it, and can be answered after this much silence.
    shortcut: Option<(LastRequest, Duration)>,
    /// For how many more good frames the line counts as noisy.
    noisy_for: u8,
    scrap: DamagedRun,
}

/// Damaged bytes that are not reported yet, because false marks can split one damaged frame into several pieces.
#[derive(Default)]
struct DamagedRun {
    frame: Frame,
    length: usize,
    /// The length that its header gives, if that many bytes came.
    announced: usize,
    suspect: bool,
}

impl DamagedRun {
    fn report(&mut self, sink: Sink<'_>) {
        if self.length > 0 {
            sink(&self.frame, FrameClass::Damaged(flaw_of(self.length, self.suspect)));
            *self = Self::default();
        }
    }
}

impl AutoFramer {
    pub fn new(timing: Timing, now: Time) -> Self {
        Self {
            timing,
            patience: timing.patience(),
            backlog: Backlog::new(),
            history: History::new(),
            step: Alignment::Adrift,
            rhythm: Rhythm::new(timing, now),
            master: Master::default(),
            pending: None,
            shortcut: None,
            noisy_for: 0,
            scrap: DamagedRun::default(),
        }
    }

    fn hold(&self) -> Duration {
        if self.master.needs_double_hold { 2 * self.rhythm.hold } else { self.rhythm.hold }
    }

    /// Settles all that can be settled. `quiet` means that no more bytes of these frames will come.
    fn settle(&mut self, quiet: bool, after: Following, ids: &OwnIds, sink: Sink<'_>) {
        // Silence alone changes nothing about a request that has been found already.
        let mut found = self.pending.take().filter(|_| matches!(after, Following::Silence(_))).map(|(found, _)| found);
        while self.backlog.len() > 0 {
            match found.take().map_or_else(|| self.front(ids, quiet), ScanResult::Frame) {
                ScanResult::Wait => return,
                ScanResult::Junk if !quiet && self.backlog.len() <= KEPT_FOR_A_READ => return,
                ScanResult::Junk => self.skip_junk(quiet, ids, sink),
                ScanResult::Strays(count) => self.skip_strays(count, sink),
                ScanResult::Frame(found) => match self.class(found, after, ids) {
                    Some(class) => self.pass(found, class, sink),
                    None => return,
                },
            }
        }
    }

    /// Takes note that the next byte will start a frame.
    fn end_doubt(&mut self, sink: Sink<'_>) {
        self.scrap.report(sink);
        self.step = Alignment::Sure;
        self.master.saw_quiet();
    }

    /// The request that ends the undecided bytes, unless it is at the front and only waits for the turnaround.
    fn last_request(&self, ids: &OwnIds) -> Option<LastRequest> {
        if self.backlog.len() == 0 || self.awaits_turnaround() {
            return None;
        }
        self.history.last_request(self.backlog.len(), ids, self.rhythm.hears_babble())
    }

    /// The silence after which `request` may be answered though not all before it is settled, if it may at all.
    fn shortcut_silence(&self, request: LastRequest, ids: &OwnIds) -> Option<Duration> {
        let (patience, long_wait) = (self.patience, self.patience.max(self.hold()));
        let is_whole = match request.end {
            End::Announced | End::Unknown => true,
            // More of it may be in the port, so it gets the hold time where the master and the line allow.
            End::Late => {
                request.tried.is_some()
                    || self.rhythm.hears_babble()
                    || !self.master.waits(long_wait, self.rhythm.last_read)
            }
            End::Early => false,
            // With a last byte of 00 still in the port, the application would get too little data.
            End::Unbounded => return self.was_sent(request, ids).then_some(long_wait),
        };
        if is_whole && self.was_sent(request, ids) { Some(patience) } else { request.is_read.then_some(long_wait) }
    }

    /// Whether there is enough evidence that `request` is no payload. The less harm it can do, the less it takes.
    fn was_sent(&self, request: LastRequest, ids: &OwnIds) -> bool {
        let babbles = self.rhythm.hears_babble();
        let is_harmless = request.is_read || request.end == End::Unknown;
        let is_at_front = |back: usize| back + self.backlog.strays(0, STRAYS_BETWEEN) >= self.backlog.len();
        request.is_confirmed
            || request.repeats >= 2
            || (babbles && (request.stands_apart || request.repeats > 0 || request.tried.is_some()))
            // A first try that was cut short is itself the frame that seems to be still arriving.
            || request.tried.is_some_and(|back| is_at_front(back) || !self.may_be_payload(request, ids))
            || (request.end == End::Unknown && self.step == Alignment::Sure && is_at_front(request.extent))
            || (is_harmless && (request.is_marked || babbles) && !self.may_be_payload(request, ids))
    }

    /// Whether `request` may lie inside a frame that is still arriving.
    fn may_be_payload(&self, request: LastRequest, ids: &OwnIds) -> bool {
        self.backlog.has_unfinished_frame(self.backlog.len() - request.extent, ids)
            || (self.step == Alignment::Sure && self.backlog.starts_open_ended(ids))
    }

    /// Settles the bytes before `request` as if the line had been quiet after them, and passes it on.
    fn take_shortcut(
        &mut self,
        request: LastRequest,
        needed: Duration,
        silence: Duration,
        ids: &OwnIds,
        sink: Sink<'_>,
    ) {
        let (frame, before) = (self.history.frame(request), self.backlog.len() - request.extent);
        let after_pause = self.backlog.start_after_long_pause(before);
        self.backlog.truncate(before);
        self.settle(true, Following::Request, ids, sink);
        self.master.saw_frame(after_pause.filter(|_| self.scrap.length == 0), None);
        let class =
            if frame.bytes[0] == BROADCAST { FrameClass::Broadcast } else { self.request_after(needed, silence) };
        self.end_doubt(sink);
        self.backlog.awaited = None;
        if class != FrameClass::Unconfirmed {
            self.start_anew();
        }
        sink(&frame, class);
    }

    /// The verdict on a request that `silence` has followed, which is at least what it `needed`.
    fn request_after(&mut self, needed: Duration, silence: Duration) -> FrameClass {
        if needed > self.patience && self.master.has_given_up(needed, self.rhythm.last_read) {
            return FrameClass::Unconfirmed;
        }
        // Waiting out the hold time, which is long on a slow line, does not make a reply overdue.
        let hold = self.hold();
        let due = self.rhythm.last_read + self.timing.turnaround.max(silence.min(hold));
        self.master.gets_reply((silence >= hold).then_some(due));
        self.rhythm.replied();
        FrameClass::Request(due)
    }

    /// Forgets all that came before a request that is being answered.
    fn start_anew(&mut self) {
        self.backlog.truncate(0);
        self.history.clear();
    }

    /// What the first undecided bytes are.
    fn front(&mut self, ids: &OwnIds, quiet: bool) -> ScanResult {
        let backlog = &self.backlog;
        if self.step == Alignment::Adrift && !backlog.notes[0].marked && !backlog.notes[0].guessed {
            return ScanResult::Junk;
        }
        self.step = if self.step == Alignment::Sure { Alignment::Sure } else { Alignment::Doubtful };
        // With no room for another read, the front is judged on what there is.
        let scan = Scan { backlog, ids, quiet: quiet || backlog.len() > CAPACITY - MAX_FRAME };
        let cut = scan.cut(0, if self.scrap.length > 0 { MAX_STRAYS } else { STRAYS_BETWEEN });
        // A request that has lost a last byte of 00 has a good CRC. On a noisy line that is likelier than a master
        // that sends too few bytes and ought to get exception 03. The reply with one register has that length too.
        if let ScanResult::Frame(found) = cut
            && self.noisy_for > 0
            && ids.contains(backlog.bytes()[0])
            && ids.request(backlog.bytes()) == Length::Known(found.length + 1)
            && shape::reply(backlog.bytes()) != Length::Known(found.length)
        {
            return ScanResult::Junk;
        }
        let doubted = self.step != Alignment::Sure && ids.in_passing(backlog.bytes()) == FrameClass::Broadcast;
        let (ScanResult::Frame(found), true) = (cut, doubted) else { return cut };
        // Where the damaged frame's header says that it goes on, two frames in a row are still likely to be payload.
        let marks_needed = if self.scrap.length < self.scrap.announced { 2 } else { 1 };
        match scan.bears_out(found.length, marks_needed) {
            None => ScanResult::Wait,
            Some(true) => cut,
            Some(false) => {
                // Whether it was sent or not, nothing starts inside it.
                for note in &mut self.backlog.notes[1..found.length] {
                    note.marked = false;
                    note.guessed = false;
                }
                ScanResult::Junk
            }
        }
    }

    /// The verdict on the frame at the front. `None` for a request that needs more silence.
    fn class(&mut self, found: FoundFrame, after: Following, ids: &OwnIds) -> Option<FrameClass> {
        let class = ids.in_passing(self.backlog.bytes());
        if class != FrameClass::Late {
            return Some(class);
        }
        let is_sure = self.step == Alignment::Sure && found.shaped;
        if after == Following::Request || !self.backlog.ends_at(found.length) {
            return Some(if is_sure { FrameClass::Late } else { FrameClass::Unconfirmed });
        }
        let needed = if is_sure { self.patience } else { self.patience.max(self.hold()) };
        match after {
            Following::Silence(silence) if silence >= needed => Some(self.request_after(needed, silence)),
            _ => {
                self.pending = Some((found, needed));
                None
            }
        }
    }

    fn pass(&mut self, found: FoundFrame, class: FrameClass, sink: Sink<'_>) {
        let (backlog, last) = (&mut self.backlog, found.length - 1);
        let after_pause = backlog.start_after_long_pause(0).filter(|_| self.scrap.length == 0 && !found.is_reply);
        self.master.saw_frame(after_pause, (class == FrameClass::Unconfirmed).then_some(backlog.notes[last].read_at));
        self.master.needs_double_hold &= self.step != Alignment::Sure;
        self.rhythm.saw_frame(backlog.notes[1..=last].iter().filter(|note| note.pause.is_long).count());
        self.scrap.report(sink);
        self.noisy_for = self.noisy_for.saturating_sub(1);
        let mut frame = Frame { end: backlog.notes[last].read_at, ..Frame::default() };
        frame.bytes.extend(&backlog.bytes()[..=last]);
        if let FrameClass::Request(_) = class {
            backlog.awaited = None;
            self.start_anew();
        } else {
            backlog.awaited = ExpectedReply::after(&frame.bytes).filter(|_| !found.is_reply);
            // Zeros that stay behind are no noise that stands alone.
            for note in &mut backlog.notes[found.own..found.length] {
                note.marked = false;
            }
            if matches!(class, FrameClass::Foreign | FrameClass::Broadcast) {
                self.history.explain(backlog.notes[0].read_at..=frame.end, backlog.len() - found.own);
            }
            backlog.consume(found.own);
        }
        sink(&frame, class);
    }

    /// Passes over stray bytes. With silence on both sides they are damage: more of the last, or a frame of their own.
    fn skip_strays(&mut self, count: usize, sink: Sink<'_>) {
        if self.backlog.notes[0].marked && self.backlog.pauses_at(count) {
            self.keep_as_scrap(count);
            if self.scrap.length == count {
                self.scrap.report(sink);
            }
        } else {
            self.backlog.consume(count);
        }
    }

    /// Gives up the bytes before the next possible start.
    fn skip_junk(&mut self, quiet: bool, ids: &OwnIds, sink: Sink<'_>) {
        let (backlog, length) = (&self.backlog, self.backlog.len());
        // Junk at a guess is more of the same damage.
        let is_start = self.step != Alignment::Adrift && (backlog.notes[0].marked || !backlog.notes[0].guessed);
        if is_start && self.scrap.length >= self.scrap.announced {
            // A mark amid damage may be inside a frame, and a guess from there would be a search inside it.
            let is_header = self.scrap.length == 0;
            self.scrap.report(sink);
            let shapes = backlog.shapes(0, ids);
            // A byte count that agrees with its quantity shows a request, as the request before shows a reply.
            let is_counted = matches!((backlog.bytes().get(1), shapes[0].0), (Some(15 | 16), Length::Known(_)));
            let candidates = if shapes[0].1 || is_counted { &shapes[..1] } else { &shapes[..] };
            let arrived = candidates.iter().filter_map(|shape| match shape.0 {
                Length::Known(announced) if announced <= length => Some(announced),
                _ => None,
            });
            self.scrap.announced = arrived.max().unwrap_or(0);
            if let Some(note) = self.backlog.notes[..length].get_mut(self.scrap.announced) {
                // A FIFO hands over at each pause, so no frame starts in the middle of its read.
                note.guessed = is_header && note.roomy && self.timing.fifo_depth().is_none();
            }
        }
        let next = (1..length).find(|&at| self.backlog.notes[at].marked || self.backlog.notes[at].guessed);
        let limit = if quiet { length } else { length - KEPT_FOR_A_READ };
        self.keep_as_scrap(next.unwrap_or(length).min(limit));
        self.step = Alignment::Adrift;
        self.backlog.awaited = None;
        self.noisy_for = NOISY_FOR;
        self.rhythm.saw_junk();
    }

    fn keep_as_scrap(&mut self, count: usize) {
        self.scrap.frame.bytes.extend(&self.backlog.bytes()[..count]);
        self.scrap.frame.end = self.backlog.notes[count - 1].read_at;
        self.scrap.length = self.scrap.length.saturating_add(count);
        self.scrap.suspect |= self.backlog.notes[..count].iter().any(|note| note.suspect);
        self.backlog.consume(count);
    }
}

impl Framer for AutoFramer {
    fn receive(&mut self, chars: &[Char], now: Time, ids: &OwnIds, sink: Sink<'_>) {
        let mut pause = self.rhythm.read(chars.len(), now);
        self.master.saw_read(now, self.rhythm.hold);
        let roomy = pause.is_possible;
        for part in chars.chunks(MAX_FRAME) {
            let first = ByteInfo { read_at: now, marked: pause.is_possible, roomy, pause, ..ByteInfo::default() };
            self.backlog.extend(part, first);
            self.history.extend(part, first);
            pause = Pause::default();
            self.settle(false, Following::Unknown, ids, sink);
            // Noise that never pauses must still show in the counters.
            if self.scrap.length > CAPACITY {
                self.scrap.report(sink);
            }
        }
        if self.pending.is_none() && self.backlog.len() > READ_LENGTH && self.backlog.has_outgrown_header(ids) {
            self.rhythm.saw_misfit();
        }
        let request = self.last_request(ids);
        if let Some(request) = request {
            self.history.remember(request);
        }
        self.shortcut = request.and_then(|request| Some((request, self.shortcut_silence(request, ids)?)));
    }

    fn idle(&mut self, now: Time, ids: &OwnIds, sink: Sink<'_>) {
        // The line thread looks after every read. Only a deadline can change what that read has left undecided.
        if self.deadline().is_none_or(|deadline| now < deadline) {
            return;
        }
        let silence = now.saturating_sub(self.rhythm.last_read);
        match self.shortcut.take() {
            Some((request, needed)) => self.take_shortcut(request, needed, silence, ids, sink),
            None => {
                let quiet = silence >= self.hold();
                self.settle(quiet, Following::Silence(silence), ids, sink);
                if quiet && self.backlog.len() == 0 {
                    self.end_doubt(sink);
                }
            }
        }
    }

    fn awaits_turnaround(&self) -> bool {
        self.pending.is_some_and(|(_, needed)| needed == self.patience)
    }

    fn foreseen(&self) -> Option<Frame> {
        let (found, _) = self.pending.filter(|(found, _)| found.shaped && self.step == Alignment::Sure)?;
        let last = found.length - 1;
        Some(Frame { bytes: self.backlog.bytes()[..=last].into(), end: self.backlog.notes[last].read_at })
    }

    fn expect_reply_to(&mut self, request: &[u8]) {
        self.backlog.awaited = ExpectedReply::after(request);
    }

    fn deadline(&self) -> Option<Time> {
        let unsettled = self.backlog.len() > 0 || self.step != Alignment::Sure;
        let needed = self.shortcut.map(|(_, needed)| needed).or(self.pending.map(|(_, needed)| needed));
        needed.or_else(|| unsettled.then(|| self.hold())).map(|silence| self.rhythm.last_read + silence)
    }
}
