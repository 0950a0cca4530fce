//! Noticing that a serial converter has another client.
//!
//! Many converters pass the bus's bytes to all their clients, and one client's requests to no other. So its replies come
//! unannounced, and one that comes just after our request looks like ours. Only that ours follows gives it away.

use std::time::Duration;

use super::{Body, Failure};
use crate::Time;

const SUSPECTED_FOR: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Sharing {
    /// A copy of it is a double, and no other client's.
    last_reply: Body,
    /// Until then, a reply that nobody awaits may be a late one of ours.
    excused_until: Time,
    suspected_until: Time,
}

impl Sharing {
    /// Whether a reply must be the only one within its time-out to count.
    pub fn is_suspected(&self, now: Time) -> bool {
        now < self.suspected_until
    }

    /// Takes note of how a request has ended. Without a reply, one may come until `owed_until`.
    pub fn ended(&mut self, reply: Result<Body, Failure>, owed_until: Time) {
        match reply {
            Ok(reply) => self.last_reply = reply,
            Err(Failure::OtherMaster) => {}
            Err(_) => self.excused_until = owed_until,
        }
    }

    pub fn heard_unawaited(&mut self, reply: &[u8], now: Time) {
        if *reply != *self.last_reply && (now > self.excused_until || self.is_suspected(now)) {
            self.suspected_until = now + SUSPECTED_FOR;
        }
    }
}
