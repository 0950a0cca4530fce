//! A station on a made-up clock, driven as a line thread drives it.

use std::time::SystemTime;

use rtud::protocol::{CapturedFrame, Char, Framing, PortObserver, SlaveOptions, Station, Time, Timing, Wire};
use rtud_image::service::{Moment, RegisterMap};

pub fn char_of(byte: u8, is_flawed: bool) -> Char {
    if is_flawed { Char::flawed(byte) } else { byte.into() }
}

/// Stands in for the driver and the monitor.
#[derive(Default)]
pub struct Port {
    pub overran: bool,
    pub seen: Vec<CapturedFrame>,
}

impl PortObserver for Port {
    fn overran(&mut self) -> bool {
        std::mem::take(&mut self.overran)
    }

    fn saw(&mut self, captured: &CapturedFrame) {
        self.seen.push(*captured);
    }
}

pub struct Line {
    pub station: Station,
    pub port: Port,
    pub now: Time,
}

impl Line {
    pub fn new(framing: Framing, timing: Timing, slave_options: Vec<SlaveOptions>, register_map: RegisterMap) -> Self {
        let now = Time::from_secs(1);
        Self { station: Station::new(framing, timing, slave_options, register_map, now), port: Port::default(), now }
    }

    pub fn moment(&self) -> Moment {
        Moment { uptime: self.now, wall: SystemTime::UNIX_EPOCH + self.now }
    }

    /// One read, at the present moment.
    pub fn read(&mut self, chars: &[Char]) {
        self.station.receive(chars, self.moment(), &mut self.port);
    }

    /// A look at the port that finds nothing.
    pub fn look(&mut self) {
        self.station.idle(self.moment(), &mut self.port);
        self.station.give_up_if_overdue(self.now, &mut self.port);
    }

    /// Stays silent up to `until`, or up to the start of a reply, which it returns.
    pub fn run(&mut self, until: Time) -> Option<Wire> {
        loop {
            self.look();
            let wake = match self.station.reply() {
                Some(reply) if reply.due <= self.now => {
                    let wire = reply.wire;
                    self.station.sent(self.now, true, &mut self.port);
                    return Some(wire);
                }
                Some(reply) => Some(reply.due),
                None => self.station.deadline(),
            };
            assert!(wake.is_none_or(|wake| wake > self.now), "the line thread would spin");
            let Some(wake) = wake.filter(|&wake| wake <= until) else {
                self.now = self.now.max(until);
                return None;
            };
            self.now = wake;
        }
    }
}
