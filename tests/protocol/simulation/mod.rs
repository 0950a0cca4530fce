//! A seeded simulation of a busy, faulty bus at the level of characters, which counts what the station gets wrong.

pub mod driver;
mod frames;
pub mod ports;
mod score;
mod traffic;

use std::time::Duration;

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rtud::protocol::{Batching, EchoMode, ErrorReporting, Framing, SlaveOptions, Time, Timing, Wire};
use rtud_image::service::Scratch;
use rtud_image::{AddressRange, Event, Image, Layout, PlainRange, SlaveId, SlaveSpec, Table, Writes};

use self::driver::Driver;
use self::frames::{Author, REGISTERS, Stored};
use self::ports::{LONGEST_STALL, PORTS, Port, kernel_latency};
pub use self::score::Counts;
use self::score::Score;
use self::traffic::{Babbler, Bus, Episode, Master};
use crate::line::Line;

/// Frames before a new station starts on a new bus.
const RUN: u64 = 2000;
/// It waits longer than any port's hold time.
const PATIENT: Master = Master { timeout: Duration::from_secs(2), retries: 0, never_rests: false };

/// What kind of traffic is played.
#[derive(Clone, Copy, Debug)]
pub struct Scenario {
    pub patient: bool,
    /// Payloads hold valid frames.
    pub planted: bool,
    /// Otherwise the master sends none, and the line has `broadcasts = false`.
    pub broadcasts: bool,
    pub errors: ErrorReporting,
    /// A neighbour puts junk into every silence.
    pub babble: bool,
    /// Neighbours answer after the master's time-out.
    pub late_neighbours: bool,
    /// A stray is a pulse of any length, and not only 00 or FF.
    pub any_stray: bool,
}

/// The rows of the campaign.
pub fn scenarios() -> impl Iterator<Item = Scenario> {
    let plain = Scenario {
        patient: true,
        planted: true,
        broadcasts: false,
        errors: ErrorReporting::Marked,
        babble: false,
        late_neighbours: false,
        any_stray: false,
    };
    let of_bits =
        move |bits| Scenario { patient: bits & 4 == 0, planted: bits & 2 == 0, broadcasts: bits & 1 == 0, ..plain };
    let vague = [ErrorReporting::CountedAsZero, ErrorReporting::Counted, ErrorReporting::MarkedByPacket];
    (0..8)
        .map(of_bits)
        .chain(vague.map(|errors| Scenario { errors, ..plain }))
        .chain([true, false].map(|patient| Scenario { patient, babble: true, ..plain }))
        .chain([Scenario { late_neighbours: true, ..plain }, Scenario { any_stray: true, ..plain }])
}

/// A kind of port, and whether the framer is told how it batches.
#[derive(Clone, Copy)]
pub struct Setting {
    pub name: &'static str,
    pub known: bool,
    pub port: Port,
}

impl Setting {
    /// What the framer is told.
    pub fn batching(self) -> Batching {
        if self.known { self.port.batching() } else { Batching::Unknown }
    }
}

pub fn settings() -> impl Iterator<Item = Setting> {
    let all = PORTS.into_iter().flat_map(|(name, port)| [true, false].map(|known| Setting { name, known, port }));
    all.filter(|it| !it.known || it.port.batching() != Batching::Unknown)
}

/// Plays at least `frames` frames, in equal shares on each kind of port.
pub fn campaign(scenario: Scenario, frames: u64, seed: u64) -> Vec<(Setting, Counts)> {
    let can_report = |setting: &Setting| match scenario.errors {
        ErrorReporting::Marked => true,
        ErrorReporting::MarkedByPacket => matches!(setting.port, Port::Timer(_)),
        ErrorReporting::CountedAsZero | ErrorReporting::Counted => matches!(setting.port, Port::Fifo { .. }),
    };
    let share = frames.div_ceil(settings().filter(can_report).count() as u64);
    (0..)
        .zip(settings().filter(can_report))
        .map(|(index, setting)| (setting, simulate(setting, scenario, share, seed << 8 | index)))
        .collect()
}

pub fn total(ports: &[(Setting, Counts)]) -> Counts {
    let mut all = Counts::default();
    ports.iter().for_each(|(_, counts)| all.add(counts));
    all
}

fn simulate(setting: Setting, scenario: Scenario, frames: u64, seed: u64) -> Counts {
    let (mut counts, mut seeds) = (Counts::default(), SmallRng::seed_from_u64(seed));
    while counts.frames < frames {
        let mut run = Run::new(setting, scenario, SmallRng::from_rng(&mut seeds));
        let length = RUN.min(frames - counts.frames);
        let mut episode = Some(Episode::default());
        while let Some(begun) = episode.filter(|_| run.score.counts.frames < length) {
            episode = run.play(begun);
        }
        run.score.settle();
        counts.add(&run.score.counts);
    }
    counts
}

/// The shortest silence after a request in which a reply is sure to start on a clean line.
fn shortest_wait(port: Port, timing: &Timing) -> Duration {
    port.delay(timing) + LONGEST_STALL + timing.turnaround
}

/// A master whose time-out lies between the shortest that works on a clean line and a second, evenly on a
/// logarithmic scale. It moves on at once, after two retries, or hardly ever.
fn impatient_master(port: Port, timing: &Timing, random: &mut SmallRng) -> Master {
    let shortest = shortest_wait(port, timing);
    let factor = (1.0 / shortest.as_secs_f64()).powf(random.random());
    Master {
        timeout: if random.random_ratio(1, 4) { shortest } else { shortest.mul_f64(factor) },
        retries: *[0, 2, 1000].choose(random).unwrap(),
        never_rests: random.random(),
    }
}

/// A neighbour that leaves room for a reply, but seldom for the hold time. Half of them always say the same.
fn babbler(port: Port, timing: &Timing, random: &mut SmallRng) -> Babbler {
    let gap = (shortest_wait(port, timing) + timing.of(2)).mul_f64(random.random_range(1.0..1.5));
    let longest = if random.random_ratio(1, 4) { 64 } else { 5 };
    let junk = (0..random.random_range(1..=longest)).map(|_| random.random()).collect();
    Babbler { gap, junk, varies: random.random() }
}

/// One station on one bus.
struct Run {
    port: Port,
    driver: Driver,
    echoes: bool,
    bus: Bus,
    line: Line,
    writes: Writes,
    score: Score,
    /// How many characters of the coming episode are left from the last, and already have their time of reading.
    carried: usize,
    _service: Scratch,
}

impl Run {
    fn new(setting: Setting, scenario: Scenario, mut random: SmallRng) -> Self {
        let port = setting.port;
        let id = SlaveId::new(Author::any_id(&mut random)).unwrap();
        let (mut spec, range) = (SlaveSpec::new(id), AddressRange::new(0, REGISTERS.into()).unwrap());
        spec.ranges = [Table::Holding, Table::Input].map(|table| PlainRange { table, range, persist: false }).into();
        let service = Scratch::new(Layout::new(vec![spec]).unwrap()).unwrap();
        let app = Image::open(&service.name).unwrap();
        app.write(Table::Input, 0, &(0..REGISTERS).map(frames::input).collect::<Vec<_>>()).unwrap();

        let mut timing =
            Timing::new(*[1200, 9600, 9600, 19200, 19200, 38400, 115200, 921600].choose(&mut random).unwrap(), 11);
        timing.turnaround = *[timing.t35, timing.t35, timing.t35, timing.t35 * 3].choose(&mut random).unwrap();
        (timing.lead, timing.paced) = (Duration::from_micros(200), port != Port::Pty);
        timing.batching = setting.batching();
        let echoes = random.random_ratio(1, 3);
        let told = if echoes { EchoMode::Echoes } else { EchoMode::Silent };
        let echo = if random.random_ratio(1, 4) { told } else { EchoMode::Auto };
        let framing = Framing { echo, broadcasts: scenario.broadcasts, ..Framing::default() };
        let line = Line::new(framing, timing, vec![SlaveOptions::new(id)], service.owner.register_map());

        let fault_rate = *[0.0, 0.01, 0.05, 0.2].choose(&mut random).unwrap();
        let glitch_rate = *[0.0, 0.0, 0.1, 0.9].choose(&mut random).unwrap();
        let master = if scenario.patient { PATIENT } else { impatient_master(port, &timing, &mut random) };
        let bus = Bus {
            babbler: scenario.babble.then(|| babbler(port, &timing, &mut random)),
            scenario,
            late_reply: None,
            shortest_wait: shortest_wait(port, &timing),
            author: Author { random, id: id.get(), plants: scenario.planted },
            master,
            timing,
            fault_rate,
            glitch_rate,
            last_order: None,
            retries_left: 0,
            // An impatient master is polling already when the station starts.
            clock: line.now + if scenario.patient { master.timeout } else { Duration::ZERO },
        };
        let writes = app.writes().unwrap();
        let driver = Driver::new(scenario.errors);
        Self { port, driver, echoes, bus, line, writes, score: Score::default(), carried: 0, _service: service }
    }

    /// Hands the reads over up to the first reply or the master's time-out. Returns the reply, and how many characters
    /// were read before it.
    fn listen(&mut self, episode: &Episode) -> (Option<Wire>, usize) {
        let mut count = 0;
        for read in episode.wire.chunk_by(|one, next| one.read_at == next.read_at) {
            if let Some(reply) = self.line.run(read[0].read_at) {
                return (Some(reply), count);
            }
            self.line.read(&self.driver.read(&read.iter().map(|it| it.char).collect::<Vec<_>>()));
            count += read.len();
        }
        (self.line.run(self.bus.clock + self.bus.master.timeout), count)
    }

    /// Completes and plays an episode, and returns the start of the next. A reply out of turn ends the run, since it
    /// would collide with the traffic.
    fn play(&mut self, mut episode: Episode) -> Option<Episode> {
        self.bus.fill(&mut episode);
        let uninvited_from = self.bus.fill_timeout(&mut episode);
        let Bus { timing, author, .. } = &mut self.bus;
        self.port.deliver(&mut episode.wire, self.carried, timing, || kernel_latency(&mut author.random));
        self.line.port.seen.clear();
        let (reply, read) = self.listen(&episode);
        episode.parts.retain(|part| part.span.start < read);
        let (journal, start) = (self.stored(), self.line.now);
        let busy_at = episode.wire.get(uninvited_from).map_or(Time::MAX, |first| first.end - self.bus.timing.character);
        let turnaround = self.bus.timing.turnaround;
        if !self.score.judge(&episode, journal, reply.map(|reply| (reply, start)), turnaround, busy_at) {
            return None;
        }
        if reply.is_some() {
            // A neighbour hears the reply begin, and holds its tongue.
            episode.wire.truncate(uninvited_from.max(read));
        }
        if reply.is_some() || self.line.station.deadline().is_none() {
            self.score.settle();
        }
        let mut next = Episode { wire: episode.wire.split_off(read), ..Episode::default() };
        self.carried = next.wire.len();
        match reply {
            Some(reply) => self.bus.reply(&mut next, start, &reply, self.echoes),
            None => self.bus.clock = self.line.now,
        }
        Some(next)
    }

    fn stored(&mut self) -> Vec<Stored> {
        let events = std::iter::from_fn(|| self.writes.try_next().unwrap());
        let stored = events.map(|event| match event {
            Event::Write(write) => (write.address, write.values),
            other => panic!("the journal gave {other:?}"),
        });
        stored.collect()
    }
}
