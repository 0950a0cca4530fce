//! A poller and a master on a simulated bus, whose devices are a function.
#![allow(dead_code, reason = "the benchmark uses a part")]

use std::collections::VecDeque;
use std::time::Duration;

use rtud::protocol::master::{Completion, Event, Limits, Master, Next, Poller, Request, Rules, Wanted};
use rtud::protocol::{CapturedFrame, Char, EchoMode, Framing, PortObserver, Time, Timing};
use rtud_image::{AddressRange, Table};

use crate::simulation::ports::{Port, Transit};

pub const TIMEOUT: Duration = ms(100);

pub const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub fn rules(id: u8) -> Rules {
    Rules {
        id,
        timeout: TIMEOUT,
        retries: 2,
        pause: Duration::ZERO,
        limits: Limits { max_registers: 125, max_gap: 16 },
    }
}

pub fn holding(first: u16, count: usize, every: Duration) -> Wanted {
    Wanted { table: Table::Holding, range: AddressRange::new(first, count).unwrap(), every, family: None }
}

/// The address and PDU of the reply to a read of registers or a write.
pub fn reply_to(request: &Request, register: impl Fn(u16) -> u16) -> Vec<u8> {
    let Some((_, range)) = request.what_it_reads() else { return request.body()[..request.reply_length()].into() };
    let data = (range.first()..=range.last()).flat_map(|address| register(address).to_be_bytes());
    [request.id(), request.function(), 2 * range.count() as u8].into_iter().chain(data).collect()
}

pub fn exception(request: &Request, code: u8) -> Vec<u8> {
    vec![request.id(), request.function() | 0x80, code]
}

/// What a request brings about: bytes on the wire, each lot this long after the request's end.
pub type Sends = Vec<(Duration, Vec<u8>)>;

struct Unwatched;

impl PortObserver for Unwatched {
    fn overran(&mut self) -> bool {
        false
    }

    fn saw(&mut self, _: &CapturedFrame) {}
}

pub struct Bus {
    pub poller: Poller,
    pub now: Time,
    pub timing: Timing,
    pub echoes: bool,
    /// Each request with its start, and the silence on the wire before it.
    pub sent: Vec<(Request, Time, Duration)>,
    master: Master,
    port: Port,
    /// What the devices have yet to send, the earliest first.
    scheduled: Vec<(Time, Vec<u8>)>,
    arriving: VecDeque<Transit>,
    busy_until: Time,
}

/// How one transaction went.
pub struct Step {
    pub device: usize,
    pub request: Request,
    pub completion: Completion,
    pub event: Option<Event>,
}

impl Bus {
    pub fn new(devices: Vec<(Rules, Vec<Wanted>)>) -> Self {
        Self::on(Port::Pty, 115_200, Framing::default(), devices)
    }

    pub fn on(port: Port, baud: u32, framing: Framing, devices: Vec<(Rules, Vec<Wanted>)>) -> Self {
        let timing = Timing { batching: port.batching(), paced: port != Port::Pty, ..Timing::new(baud, 11) };
        let (now, mut poller) = (Duration::from_secs(1000), Poller::new(false));
        poller.arrange(devices.into_iter().map(|(rules, wanted)| (rules, wanted, None)), now);
        let (master, scheduled, arriving) = (Master::new(framing, timing, now), Vec::new(), VecDeque::new());
        Self {
            poller,
            now,
            timing,
            echoes: false,
            sent: Vec::new(),
            master,
            port,
            scheduled,
            arriving,
            busy_until: now,
        }
    }

    pub fn behind_converter(self) -> Self {
        Self { master: Master::of_converter(EchoMode::Auto, self.now), ..self }
    }

    pub fn schedule(&mut self, at: Time, bytes: Vec<u8>) {
        let place = self.scheduled.partition_point(|(other, _)| *other <= at);
        self.scheduled.insert(place, (at, bytes));
    }

    /// Runs for `time`, and returns the events with their devices.
    pub fn run(&mut self, time: Duration, mut devices: impl FnMut(&Request, Time) -> Sends) -> Vec<(usize, Event)> {
        let end = self.now + time;
        std::iter::from_fn(|| self.step(end, &mut devices)).filter_map(|it| Some((it.device, it.event?))).collect()
    }

    /// The next transaction, if one begins before `end`.
    pub fn step(&mut self, end: Time, devices: &mut dyn FnMut(&Request, Time) -> Sends) -> Option<Step> {
        let job = loop {
            match (self.now < end).then(|| self.poller.next(self.now))? {
                Next::Ask(job) => break job,
                Next::Wait(until) => self.advance(until.unwrap_or(end).min(end)),
            }
        };
        let request = job.transaction.request;
        self.master.begin(job.transaction, self.now);
        let completion = loop {
            if let Some(completion) = self.master.take_completion() {
                break completion;
            } else if self.master.due().is_some_and(|due| due <= self.now) {
                self.send(request, devices);
            } else {
                self.advance(self.master.due().unwrap_or(Time::MAX));
            }
        };
        Some(Step { device: job.device(), request, completion, event: self.poller.finish(&job, &completion) })
    }

    fn send(&mut self, request: Request, devices: &mut dyn FnMut(&Request, Time) -> Sends) {
        let (wire, collides) = (self.master.wire().unwrap(), self.is_taken());
        self.sent.push((request, self.now, self.now.saturating_sub(self.busy_until)));
        self.master.sent(&wire, self.now, &mut Unwatched);
        if self.echoes {
            self.put_on_wire(wire.to_vec());
        }
        self.busy_until = self.busy_until.max(self.now + self.length_of(wire.len()));
        for (delay, bytes) in if collides { Vec::new() } else { devices(&request, self.busy_until) } {
            self.schedule(self.busy_until + delay, bytes);
        }
    }

    /// Nothing collides on a pseudo-terminal or behind a converter's queue, which makes a late reply all the worse.
    fn is_taken(&self) -> bool {
        self.timing.paced && self.now < self.busy_until
    }

    fn length_of(&self, count: usize) -> Duration {
        if self.timing.paced { self.timing.of(count) } else { Duration::ZERO }
    }

    fn put_on_wire(&mut self, bytes: Vec<u8>) {
        let char = |byte: u8| if self.is_taken() { Char::flawed(byte) } else { byte.into() };
        let transit =
            |(byte, count)| Transit { char: char(byte), end: self.now + self.length_of(count), read_at: Time::ZERO };
        let mut wire: Vec<_> = bytes.into_iter().zip(1..).map(transit).collect();
        self.port.deliver(&mut wire, 0, &self.timing, || Duration::from_micros(30));
        self.busy_until = self.busy_until.max(self.now + self.length_of(wire.len()));
        // What the port still holds goes with the first of these at the latest.
        self.arriving.iter_mut().for_each(|held| held.read_at = held.read_at.min(wire[0].read_at));
        self.arriving.extend(wire);
    }

    /// Goes on to the next thing that happens, at `limit` at the latest.
    fn advance(&mut self, limit: Time) {
        let (start, read) = (self.scheduled.first().map(|it| it.0), self.arriving.front().map(|it| it.read_at));
        self.now = self.now.max([start, read, self.master.deadline()].into_iter().flatten().fold(limit, Time::min));
        while self.scheduled.first().is_some_and(|(start, _)| *start <= self.now) {
            let (_, bytes) = self.scheduled.remove(0);
            self.put_on_wire(bytes);
        }
        let count = self.arriving.partition_point(|transit| transit.read_at <= self.now);
        let chars: Vec<_> = self.arriving.drain(..count).map(|transit| transit.char).collect();
        self.master.receive(&chars, self.now, &mut Unwatched);
        self.master.idle(self.now, &mut Unwatched);
    }

    /// The first address and the count of each read since the last call.
    pub fn take_reads(&mut self) -> Vec<(u16, usize)> {
        let reads = self.sent.drain(..).filter_map(|(request, ..)| request.what_it_reads());
        reads.map(|(_, range)| (range.first(), range.count())).collect()
    }
}
