//! The replies that one device may still send, and so which of its replies can be believed.
//!
//! On a serial line a reply names its device, its function and its length, but not its request. After a time-out, the
//! next reply of that shape may be the late one, however long we wait. But a device answers in order: once it has
//! answered a request of *another* shape, all before that is settled. So no read is sent while a reply of its shape is
//! owed. A short read of another shape, the *check*, goes first, and its values are not used.
//!
//! A reply that equals the one before may be that one again, with the true one still to come. Devices repeat values
//! all the time, so this costs nothing until a read gets *new* data that may be another's.

use std::time::Duration;

use super::request::{Shape, exception_in};
use super::{Body, Request};
use crate::Time;

/// A device is taken to be out of step by no more than this many doubled replies at once.
const MOST_DOUBLES: usize = 4;
/// After a reply that nobody awaited, new data that may be an earlier reply to the *same* read is doubted too, for this
/// long. Always doing so would delay every change of a value that is polled faster than it changes.
const WARY_FOR: Duration = Duration::from_secs(60);
/// Replies of one shape to different reads, back to back, get a check this often. Were the device a reply behind for a
/// cause that nobody has foreseen, they would otherwise be swapped for ever.
const LONGEST_RUN: Duration = Duration::from_secs(10);

struct Owed {
    request: Request,
    sent: Time,
    /// It did get a reply, which may have been a double.
    is_unlikely: bool,
}

struct LastReply {
    request: Request,
    reply: Body,
    /// Until then, the next request counts as following it back to back.
    is_close_until: Time,
    /// No copy of it has come yet.
    may_double: bool,
}

#[derive(Default)]
pub(super) struct Ledger {
    /// The oldest first.
    owed: Vec<Owed>,
    last: Option<LastReply>,
    wary_until: Time,
    /// Until then, a request of an earlier process may be open.
    unknown_until: Option<Time>,
    /// When the present run of replies of one shape first had a second read.
    run_since: Option<Time>,
    /// Owed replies have been written off, and the line has not been heard to be silent since.
    has_written_off: bool,
    /// The device has then sent something, so the next request waits for that silence.
    pub needs_silence: bool,
}

impl Ledger {
    pub fn new(unknown_until: Option<Time>) -> Self {
        Self { unknown_until, ..Self::default() }
    }

    /// Whether a check is due though nothing is known to be owed. It says so once.
    pub fn take_routine_check(&mut self, now: Time) -> bool {
        self.run_since.take_if(|since| now > *since + LONGEST_RUN).is_some()
    }

    /// Writes off what is older than `limit`, since a device may ignore the check and would never be read again.
    pub fn write_off(&mut self, limit: Duration, now: Time) {
        self.unknown_until.take_if(|until| now > *until);
        let is_old = |owed: &Owed| now > owed.sent + limit;
        self.has_written_off |= self.owed.iter().any(|owed| is_old(owed) && !owed.is_unlikely);
        self.owed.retain(|owed| !is_old(owed));
    }

    /// Whether `request` can be sent without a check before it.
    pub fn is_clear_for(&self, request: &Request) -> bool {
        let is_owed = self.owed.iter().any(|owed| !owed.is_unlikely && owed.request.shape() == request.shape());
        !is_owed && self.unknown_until.is_none()
    }

    /// Whether a read is the last thing that the device has answered. A write is best sent then: the replies to two
    /// writes can be equal without telling anything, and only the reply to a read shows whether the adapter echoes.
    pub fn follows_read(&self) -> bool {
        self.last.is_some() && !self.has_written_off && !self.may_send(Shape::Write)
    }

    /// Whether a reply of this shape may come unasked.
    pub fn may_send(&self, shape: Shape) -> bool {
        let earlier = self.owed.iter().map(|owed| &owed.request).chain(self.last.iter().map(|last| &last.request));
        earlier.into_iter().any(|request| request.shape() == shape)
    }

    /// Takes note that a request has been sent after a whole time-out of silence.
    pub fn heard_silence(&mut self) {
        (self.needs_silence, self.has_written_off) = (false, false);
        self.last = None;
        self.owed.retain(|owed| !owed.is_unlikely);
    }

    /// Takes note of a reply that fitted no open request.
    pub fn heard_unexpected(&mut self, now: Time) {
        self.wary_until = now + WARY_FOR;
    }

    pub fn unanswered(&mut self, request: Request, sent: Time) {
        self.owed.push(Owed { request, sent, is_unlikely: false });
    }

    /// Takes a reply that fits `request`, and says whether it is believed. `is_news` says that it differs from the
    /// last one that was believed for this request.
    pub fn answered(&mut self, request: Request, (sent, now): (Time, Time), reply: &Body, is_news: bool) -> bool {
        if self.unknown_until.take().is_some() {
            // Either this is the reply to the earlier process and ours is owed, or nothing is.
            self.unanswered(request, sent);
            return false;
        }
        let run =
            self.last.as_ref().filter(|last| last.request.shape() == request.shape() && sent <= last.is_close_until);
        self.run_since = run.and_then(|last| self.run_since.or((last.request != request).then_some(sent)));
        let fits = |owed: &Owed| owed.request.is_answered_by(reply);
        let doubled = self.last.take().filter(|last| last.may_double && *last.reply == **reply);
        let is_close_until = now + now.saturating_sub(sent);
        self.last = Some(LastReply { request, reply: *reply, is_close_until, may_double: doubled.is_none() });
        // What has been written off may be in a queue that the device is now working through.
        self.needs_silence = self.has_written_off;

        let may_be_late = self.owed.iter().any(|owed| fits(owed) && !owed.is_unlikely);
        let mut rivals = self.owed.iter().filter(|owed| fits(owed)).map(|owed| owed.request);
        let may_be_anothers = rivals.any(|rival| rival != request || sent < self.wary_until)
            || doubled.as_ref().is_some_and(|last| last.request != request);
        let is_exception = exception_in(reply).is_some();
        let is_refused = may_be_anothers && is_news && !is_exception && !may_be_late;

        // The reply settles at least the oldest request that it fits, and all before that.
        let oldest = self.owed.iter().position(fits);
        let stays_owed = match (doubled, oldest) {
            (Some(_), _) => Some(true),
            (None, Some(oldest)) => self.owed.drain(..=oldest).next_back().map(|settled| settled.is_unlikely),
            (None, None) => {
                self.owed.clear();
                None
            }
        };
        if let Some(is_unlikely) = stays_owed {
            self.owed.push(Owed { request, sent, is_unlikely: is_unlikely && !is_refused });
            self.limit_doubles();
        }
        !(may_be_late || is_refused || self.needs_silence)
    }

    fn limit_doubles(&mut self) {
        let mut unlikely = self.owed.iter().enumerate().filter(|(_, owed)| owed.is_unlikely);
        if let Some((oldest, _)) = unlikely.nth_back(MOST_DOUBLES) {
            self.owed.remove(oldest);
        }
    }
}
