//! What a client sends while one of its requests waits for an application.
//!
//! It may have several requests under way, or it may have given up. What comes with the request, or within the shortest
//! time-out, waits its turn. Later frames show in RTU framing that the master has moved on. In MBAP framing, where replies
//! carry their request's id, only a repeat of the request does. A copy of the whole frame is a retry however soon it is
//! read, since we may have been held up.

use std::collections::VecDeque;

use super::{Adu, Heard, TcpFraming};
use crate::inquiries::SHORTEST_TIMEOUT;
use crate::{Rule, Time, shape};

/// Beyond this, the client's frames stay unread.
const ROOM: usize = 32;

struct Waiting {
    frame: Adu,
    heard: Heard,
    came_at: Time,
}

pub(super) struct Behind {
    framing: TcpFraming,
    /// The request that waits for an application, and then what has come since.
    frames: VecDeque<Waiting>,
}

impl Behind {
    pub fn new(framing: TcpFraming) -> Self {
        Self { framing, frames: VecDeque::new() }
    }

    pub fn has_room(&self) -> bool {
        self.frames.len() < ROOM
    }

    /// Puts the request that now waits in front.
    pub fn hold(&mut self, request: &[u8], came_at: Time) {
        self.frames.push_front(Waiting { frame: request.into(), heard: Heard::Request, came_at });
    }

    /// Whether the request in front has been overtaken.
    pub fn is_overtaken(&self) -> bool {
        self.frames.front().is_some_and(|first| first.heard != Heard::Request)
    }

    /// With when it came.
    pub fn pop(&mut self) -> Option<(Adu, Heard, Time)> {
        self.frames.pop_front().map(|Waiting { frame, heard, came_at }| (frame, heard, came_at))
    }

    pub fn push(&mut self, frame: &[u8], heard: Heard, now: Time) {
        if heard == Heard::Request {
            self.give_up_first_try(frame, now);
        }
        if self.framing == TcpFraming::Rtu && matches!(heard, Heard::Request | Heard::Foreign) {
            self.give_up_before(now);
        }
        self.frames.push_back(Waiting { frame: frame.into(), heard, came_at: now });
    }

    /// Gives up the requests that the master has had the time to give up by `now`.
    pub fn give_up_before(&mut self, now: Time) {
        self.frames.iter_mut().for_each(|waiting| waiting.give_up(now));
    }

    /// A write between two tries makes the second a request of its own. A plain read costs nothing to repeat.
    fn give_up_first_try(&mut self, retry: &[u8], now: Time) {
        let framing = self.framing;
        for (place, waiting) in self.frames.iter_mut().enumerate().rev().filter(|(_, it)| it.heard == Heard::Request) {
            let body = framing.body(&waiting.frame);
            if place == 0 || !shape::only_reads(body[1]) {
                if *waiting.frame == *retry {
                    waiting.heard = Heard::Missed(Rule::Undecided);
                } else if body == framing.body(retry) {
                    waiting.give_up(now);
                }
                return;
            }
        }
    }
}

impl Waiting {
    fn give_up(&mut self, now: Time) {
        if self.heard == Heard::Request && now >= self.came_at + SHORTEST_TIMEOUT {
            self.heard = Heard::Missed(Rule::Undecided);
        }
    }
}
