//! What a master, its other slaves and a bad cable put on the wire.

use std::ops::Range;
use std::time::Duration;

use rand::Rng;
use rand::seq::IndexedRandom;
use rtud::protocol::{Char, ErrorReporting, Time, Timing};

use super::Scenario;
use super::driver::as_read;
use super::frames::{Author, Order, Stored};
use super::ports::Transit;
use crate::line::char_of;

#[derive(Clone, Debug)]
pub enum Role {
    Neighbour,
    Request(Order),
    Broadcast(Order),
    Echo,
    /// Noise, or any of the above after a fault, with the write that the master meant.
    Damage(Option<Stored>),
    /// A request or broadcast with a character error that has left its bytes as they were. Where the driver does not
    /// say which character had it, carrying it out is as right as dropping it.
    Scratched(Order),
}

/// A frame or a burst of noise.
#[derive(Debug)]
pub struct Part {
    pub role: Role,
    /// Its place on the wire, without glitches.
    pub span: Range<usize>,
}

/// The traffic up to the master's next wait, for our reply or for its next round.
#[derive(Default)]
pub struct Episode {
    pub wire: Vec<Transit>,
    pub parts: Vec<Part>,
}

/// How a master behaves when our slave does not answer.
#[derive(Clone, Copy, Debug)]
pub struct Master {
    /// From the end of its request to the start of the reply.
    pub timeout: Duration,
    /// How often it repeats an unanswered request before it moves on.
    pub retries: u32,
    /// It sends each request as soon as the standard allows, so the line is quiet only while it waits for us.
    pub never_rests: bool,
}

/// A faulty neighbour that sends a few bytes whenever the line has been silent for a while, and never into a frame.
pub struct Babbler {
    pub gap: Duration,
    pub junk: Vec<u8>,
    /// Only the length of its junk stays the same.
    pub varies: bool,
}

pub struct Bus {
    pub babbler: Option<Babbler>,
    pub scenario: Scenario,
    /// What a neighbour will send though the master has moved on.
    pub late_reply: Option<Vec<u8>>,
    /// The silence after a request in which our reply is sure to start on a clean line.
    pub shortest_wait: Duration,
    pub author: Author,
    pub master: Master,
    pub timing: Timing,
    /// The share of frames that are damaged.
    pub fault_rate: f64,
    /// The share of the drivers' switchings that make a stray byte.
    pub glitch_rate: f64,
    pub last_order: Option<Order>,
    /// How often the master will yet repeat `last_order`.
    pub retries_left: u32,
    /// When the wire was last busy.
    pub clock: Time,
}

impl Bus {
    fn chance(&mut self, share: f64) -> bool {
        self.author.random.random_bool(share)
    }

    /// Leaves t3.5 of silence, and half of the time more if the master rests at all.
    fn pause(&mut self, episode: &mut Episode) {
        let longest = *[0, 0, 0, 0, 2, 5, 20, 150].choose(&mut self.author.random).unwrap();
        let longest = if self.master.never_rests { 0 } else { longest };
        let end = self.clock + Duration::from_micros(self.author.random.random_range(0..=1000 * longest));
        self.babble(episode, end);
        self.clock = end + self.timing.t35;
    }

    /// Lets the babbler send as many bursts as are over by `end`.
    fn babble(&mut self, episode: &mut Episode, end: Time) {
        while let Some(Babbler { gap, junk, varies }) = &self.babbler
            && self.clock + *gap + self.timing.of(junk.len()) <= end
        {
            self.clock += *gap;
            for byte in if *varies { self.author.noise(junk.len()) } else { junk.clone() } {
                self.put(episode, byte.into());
            }
        }
    }

    /// Adds what the neighbours send if no reply comes, and returns its place on the wire.
    pub fn fill_timeout(&mut self, episode: &mut Episode) -> usize {
        let (place, start) = (episode.wire.len(), self.clock);
        self.babble(episode, start + self.master.timeout - self.timing.t35);
        if let Some(reply) = self.late_reply.take_if(|reply| self.timing.of(reply.len()) < self.master.timeout / 2) {
            self.clock += (self.shortest_wait + self.timing.of(2)).mul_f64(self.author.random.random_range(1.0..4.0));
            reply.into_iter().for_each(|byte| self.put(episode, byte.into()));
        }
        self.clock = start;
        place
    }

    fn put(&mut self, episode: &mut Episode, char: Char) {
        self.clock += self.timing.character;
        episode.wire.push(Transit { char, end: self.clock, read_at: Time::ZERO });
    }

    fn stray(&mut self) -> Char {
        let low_bits = if self.scenario.any_stray {
            self.author.random.random_range(0..=8)
        } else {
            8 * u8::from(self.chance(0.5))
        };
        char_of((0xFF_u16 << low_bits) as u8, self.chance(0.5))
    }

    fn glitch(&mut self, episode: &mut Episode) {
        if self.chance(self.glitch_rate) {
            let stray = self.stray();
            self.put(episode, stray);
        }
    }

    fn transmit(&mut self, episode: &mut Episode, chars: &[Char], role: Role) {
        self.glitch(episode);
        // Some senders leave up to t1.5 between characters. Our own UART does not.
        let slow = !matches!(role, Role::Echo) && self.chance(0.05);
        let gap = self.timing.character * if slow { self.author.random.random_range(1..15) } else { 0 } / 10;
        let span = episode.wire.len()..episode.wire.len() + chars.len();
        for (index, &char) in chars.iter().enumerate() {
            self.clock += if index > 0 { gap } else { Duration::ZERO };
            self.put(episode, char);
        }
        self.glitch(episode);
        episode.parts.push(Part { role, span });
    }

    /// Sends a frame, which may come to harm.
    fn send(&mut self, episode: &mut Episode, frame: &[u8], role: Role) {
        let mut chars: Vec<_> = frame.iter().map(|&byte| Char::from(byte)).collect();
        if !self.chance(self.fault_rate) {
            return self.transmit(episode, &chars, role);
        }
        let random = &mut self.author.random;
        let at = random.random_range(0..chars.len());
        match random.random_range(0..5) {
            0 => chars[at].byte ^= 1 << random.random_range(0..8),
            1 => chars[at] = Char::flawed(random.random()),
            2 => drop(chars.remove(at)),
            _ => chars.truncate(at.max(1)),
        }
        let is_unchanged =
            chars.iter().filter_map(|&char| as_read(self.scenario.errors, char)).eq(frame.iter().copied());
        let role = match role {
            Role::Request(order) | Role::Broadcast(order)
                if is_unchanged && self.scenario.errors != ErrorReporting::Marked =>
            {
                Role::Scratched(order)
            }
            Role::Request(order) | Role::Broadcast(order) => Role::Damage(order.stored),
            _ => Role::Damage(None),
        };
        self.transmit(episode, &chars, role);
    }

    fn send_noise(&mut self, episode: &mut Episode) {
        let longest = *[1, 4, 30, 30, 30, 400].choose(&mut self.author.random).unwrap();
        let (length, flaws) = (self.author.random.random_range(1..=longest), if self.chance(0.5) { 0.3 } else { 0.0 });
        let noise = self.author.noise(length).into_iter().map(|byte| char_of(byte, self.chance(flaws)));
        let noise: Vec<_> = noise.collect();
        let chars = if self.chance(0.2) { vec![self.stray()] } else { noise };
        self.transmit(episode, &chars, Role::Damage(None));
    }

    /// Our reply takes the wire from `start`.
    pub fn reply(&mut self, episode: &mut Episode, start: Time, reply: &[u8], echoes: bool) {
        self.retries_left = 0;
        self.clock = self.clock.max(start);
        if echoes { self.send(episode, reply, Role::Echo) } else { self.clock += self.timing.of(reply.len()) }
    }

    /// Adds a retry, or else other traffic and then mostly a request to our slave.
    pub fn fill(&mut self, episode: &mut Episode) {
        if let Some(order) = self.last_order.clone().filter(|_| self.retries_left > 0) {
            self.retries_left -= 1;
            return self.send(episode, &order.request.clone(), Role::Request(order));
        }
        while self.chance(0.7) {
            self.pause(episode);
            if self.chance(self.fault_rate) {
                self.send_noise(episode);
            } else if self.scenario.broadcasts && self.chance(0.1) {
                let order = self.author.write(0);
                self.send(episode, &order.request.clone(), Role::Broadcast(order));
            } else {
                self.poll_neighbour(episode);
            }
        }
        if self.chance(0.9) {
            let repeats = self.chance(0.1);
            let order = self.last_order.take().filter(|_| repeats).unwrap_or_else(|| self.author.order());
            self.last_order = Some(order.clone());
            self.retries_left = self.master.retries;
            self.pause(episode);
            self.send(episode, &order.request.clone(), Role::Request(order));
        }
    }

    /// A dead neighbour is asked up to three times. A late one answers behind the next frame that gets no reply.
    fn poll_neighbour(&mut self, episode: &mut Episode) {
        let [request, reply] = self.author.exchange();
        self.send(episode, &request, Role::Neighbour);
        let dead = self.chance(0.15);
        for _ in 0..if dead { self.author.random.random_range(0..3) } else { 1 } {
            self.pause(episode);
            self.send(episode, if dead { &request } else { &reply }, Role::Neighbour);
        }
        if dead
            && self.scenario.late_neighbours
            && let Some(earlier) = self.late_reply.replace(reply)
        {
            self.pause(episode);
            self.send(episode, &earlier, Role::Neighbour);
        }
    }
}
