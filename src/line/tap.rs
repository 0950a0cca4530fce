//! The rings between a line thread and the thread of its remotes: requests one way, and their outcomes or the overheard
//! frames the other.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use rtrb::{Consumer, Producer, RingBuffer};
use rtud_image::service::uptime;

use super::worker::Shared;
use crate::protocol::master::{Completion, Overheard, Overhearer, Transaction};
use crate::protocol::{CapturedFrame, FrameOutcome, Time};
use crate::threads::Notifier;

/// Over 100 ms of the fastest traffic that keeps t3.5.
const QUEUE: usize = 64;

/// What a line thread passes on.
enum Tapped {
    Completion(Completion),
    /// With whether any before it were lost.
    Frame(CapturedFrame, bool),
}

/// The end that the remotes' thread has.
pub struct Tap {
    line: Arc<Shared>,
    /// Each is known by when it was handed over, which also tells it from those of an earlier tap.
    requests: Producer<(Time, Transaction)>,
    latest: Time,
    is_awaited: bool,
    tapped: Consumer<(Time, Tapped)>,
}

/// The line thread's end.
pub(super) struct TapEnd {
    notifier: Arc<Notifier>,
    requests: Consumer<(Time, Transaction)>,
    latest: Time,
    tapped: Producer<(Time, Tapped)>,
    overhears: bool,
    /// Whether the latest frame was.
    was_foreign: bool,
    has_lost_frames: bool,
    has_news: bool,
}

impl Tap {
    pub(super) fn new(line: Arc<Shared>, notifier: Arc<Notifier>, overhears: bool) -> (Self, TapEnd) {
        let ((to_line, requests), (from_line, tapped)) = (RingBuffer::new(2), RingBuffer::new(QUEUE));
        let latest = Time::ZERO;
        let end = TapEnd {
            notifier,
            requests,
            latest,
            tapped: from_line,
            overhears,
            was_foreign: false,
            has_lost_frames: true,
            has_news: false,
        };
        (Self { line, requests: to_line, latest, is_awaited: false, tapped }, end)
    }

    /// Whether the line has its port and its thread.
    pub fn is_running(&self) -> bool {
        !self.line.ended.load(Ordering::Acquire)
    }

    /// Whether a transaction is under way.
    pub fn is_awaited(&self) -> bool {
        self.is_awaited
    }

    /// Hands a transaction to a master's line. No earlier one's completion counts from now on.
    pub fn begin(&mut self, transaction: Transaction) {
        (self.latest, self.is_awaited) = (uptime(), true);
        // The ring is full only if the line has stopped, which the caller finds out as it waits.
        let _ = self.requests.push((self.latest, transaction));
        self.line.notifier.notify();
    }

    /// How the latest transaction has ended, once it has.
    pub fn take_completion(&mut self) -> Option<Completion> {
        if let Tapped::Completion(completion) = self.take()? { Some(completion) } else { None }
    }

    /// Gives `overhearer` the frames that have come, up to the first that has values.
    pub fn next_overheard(&mut self, overhearer: &mut Overhearer) -> Option<Overheard> {
        loop {
            let Tapped::Frame(captured, follows_loss) = self.take()? else { continue };
            if follows_loss {
                overhearer.missed_frames();
            }
            if let Some(overheard) = overhearer.take(&captured) {
                return Some(overheard);
            }
        }
    }

    fn take(&mut self) -> Option<Tapped> {
        let mut waiting = std::iter::from_fn(|| self.tapped.pop().ok());
        let (_, tapped) = waiting.find(|(handed_over, _)| *handed_over == self.latest)?;
        self.is_awaited = false;
        Some(tapped)
    }
}

impl TapEnd {
    /// The latest transaction that has been handed over and not taken.
    pub fn next_transaction(&mut self) -> Option<Transaction> {
        let (handed_over, transaction) = std::iter::from_fn(|| self.requests.pop().ok()).last()?;
        self.latest = handed_over;
        Some(transaction)
    }

    pub fn complete(&mut self, completion: Completion) {
        self.pass_on(Tapped::Completion(completion));
    }

    pub fn overhear(&mut self, captured: &CapturedFrame) {
        // Of the other frames, only one that comes between a neighbour's request and its reply matters.
        let is_foreign = captured.outcome == Some(FrameOutcome::OtherSlave);
        if self.overhears && (std::mem::replace(&mut self.was_foreign, is_foreign) || is_foreign) {
            self.has_lost_frames = !self.pass_on(Tapped::Frame(*captured, self.has_lost_frames));
        }
    }

    fn pass_on(&mut self, tapped: Tapped) -> bool {
        self.has_news = true;
        self.tapped.push((self.latest, tapped)).is_ok()
    }

    /// Wakes the other end if there is anything for it.
    pub fn announce(&mut self) {
        if std::mem::take(&mut self.has_news) {
            self.notifier.notify();
        }
    }

    /// Takes note that the port has been closed for a while. What was to be sent then is sent no more.
    pub fn restart(&mut self) {
        self.next_transaction();
        self.has_lost_frames = true;
    }
}
