//! Reply delays. All slaves run at once, each on its own pseudo-terminal, and take turns in short rounds, so that they
//! share whatever the machine does meanwhile.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, Instant};

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::signal::Signal;
use nix::unistd::Pid;
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rtud::protocol::with_crc;

use crate::support::{Bus, Process, Rig, eventually};
use crate::{Samples, helper, judge, set_priority};

/// Each target is judged on the median of this many runs, each with new processes and its own order.
const RUNS: u64 = 5;
const ROUNDS: usize = 30;
/// What each slave is asked in a row, in each round and under each load.
const REQUESTS: usize = 50;
/// In microseconds, above 19200 baud.
const T35: f64 = 1750.0;
/// From a reply to the next request.
const PAUSE: Duration = Duration::from_micros(2500);
const TIME_OUT: Duration = Duration::from_secs(1);
/// How long the master waits after a damaged request before it asks again.
const SHORT_TIME_OUT: Duration = Duration::from_millis(20);
pub const RTUD: &str = "rtud serve --device port --baud 115200 --parity none --realtime required";

/// Ends the names of the slaves that are kept on the master's core. The others run wherever the scheduler has left
/// them, and waking a thread on another core takes longer and varies more.
const SAME_CORE: &str = "on the master's core";

/// The series of one run, by slave and load.
pub type Run = BTreeMap<String, Series>;

#[derive(Default)]
pub struct Series {
    delays: Samples,
    missed: usize,
}

impl Series {
    fn add(&mut self, delay: Option<Duration>) {
        match delay {
            Some(delay) => self.delays.add(delay),
            None => self.missed += 1,
        }
    }
}

pub struct Slave {
    name: &'static str,
    _process: Process,
    bus: Bus,
    pub rig: Rig,
    ids: Vec<u8>,
    registers: u8,
}

impl Slave {
    pub fn start(name: &'static str, command: &str, ids: Vec<u8>) -> Self {
        let rig = Rig::new();
        let (bus, process) = (rig.bus("port"), rig.spawn(command));
        let slave = Self { name, _process: process, bus, rig, ids, registers: 10 };
        std::thread::sleep(TIME_OUT);
        eventually(name, || slave.ask(17).is_some());
        slave
    }

    pub fn reading(self, registers: u8) -> Self {
        Self { registers, ..self }
    }

    /// Reads its registers. The time runs from just before the request is written until the reply can be read.
    pub fn ask(&self, id: u8) -> Option<Duration> {
        let request = with_crc(&[id, 3, 0, 0, 0, self.registers]);
        let start = Instant::now();
        self.bus.send(&request);
        let reply = self.bus.frame(TIME_OUT).map(|reply| (reply, start.elapsed()));
        std::thread::sleep(PAUSE);
        reply.filter(|(reply, _)| reply.starts_with(&[id, 3, 2 * self.registers])).map(|(_, delay)| delay)
    }

    /// Sends a request with a bad CRC, and asks again after each short time-out. The time runs from the damaged
    /// request until a reply can be read.
    fn recover(&self) -> Option<Duration> {
        let request = with_crc(&[17, 3, 0, 0, 0, 10]);
        let start = Instant::now();
        self.bus.send(&[&request[..7], &[!request[7]]].concat());
        while start.elapsed() < TIME_OUT {
            if self.bus.frame(SHORT_TIME_OUT).is_some() {
                let time = start.elapsed();
                std::thread::sleep(PAUSE);
                return Some(time);
            }
            self.bus.send(&request);
        }
        None
    }
}

/// Publishes the very registers that the master reads.
pub fn publish_for_ever() {
    let image = rtud_image::Image::open(&std::env::var("RTUD_IMAGE").unwrap()).unwrap();
    let registers = image.handle("holding:0-9").unwrap();
    for value in (0..=u16::MAX).cycle() {
        registers.set([value; 10]).unwrap();
    }
}

pub fn measure(folder: &Path) -> Vec<Run> {
    let runs: Vec<_> = (1..=RUNS).map(|seed| run(folder, seed)).collect();
    let pooled = |name| runs.iter().flat_map(|run| &run[name].delays.0).collect::<Vec<_>>();
    let saved: BTreeMap<_, _> = runs[0].keys().map(|name| (name, pooled(name))).collect();
    std::fs::write(folder.join("delays.json"), serde_json::to_vec(&saved).unwrap()).unwrap();
    println!("| Reply delay (us), the median of {RUNS} runs | min | p50 | p90 | p99 | p99.9 | Missed in all |");
    println!("|---|---|---|---|---|---|---|");
    for name in runs[0].keys() {
        let at = |share| format!("{:.0}", median(&runs, |run| run[name].delays.at(share)));
        let missed: usize = runs.iter().map(|run| run[name].missed).sum();
        println!("| {name} | {} | {missed} |", [0.0, 0.5, 0.9, 0.99, 0.999].map(at).join(" | "));
    }
    runs
}

fn median(runs: &[Run], figure: impl Fn(&Run) -> f64) -> f64 {
    Samples(runs.iter().map(figure).collect()).at(0.5)
}

fn run(folder: &Path, seed: u64) -> Run {
    let peer = |program: &str| format!("'{}' ./port", folder.join(program).display());
    let python = format!(
        "'{}/venv/bin/python' '{}/benches/peers/pymodbus_slave.py' ./port",
        folder.display(),
        env!("CARGO_MANIFEST_DIR")
    );
    let all: Vec<u8> = (1..=247).collect();
    let crowd = Rig::new();
    let declared: String = all.iter().map(|id| format!("[[slave]]\nid = {id}\nholding = '0-999'\n")).collect();
    std::fs::write(crowd.path("slaves.toml"), declared).unwrap();
    let every_core = sched_getaffinity(Pid::from_raw(0)).unwrap();
    let core = (0..CpuSet::count()).find(|&core| every_core.is_set(core).unwrap()).unwrap();
    let mut one_core = CpuSet::new();
    one_core.set(core).unwrap();
    let commands = [
        ("rtud", format!("{RTUD} --slave 17")),
        ("floor", peer("floor")),
        ("rtud 0us", format!("{RTUD} --slave 17 --turnaround 0us")),
        ("rtud on the master's core", format!("{RTUD} --slave 17 --cpu {core}")),
        ("rtud 0us on the master's core", format!("{RTUD} --slave 17 --turnaround 0us --cpu {core}")),
        ("libmodbus", peer("libmodbus")),
        ("tokio-modbus", peer("release/tokio-slave")),
        ("pymodbus", python),
    ];
    let mut slaves = Vec::from(commands.map(|(name, command)| Slave::start(name, &command, vec![17])));
    slaves.push(Slave::start(
        "rtud 247 slaves",
        &format!("{RTUD} --config '{}'", crowd.path("slaves.toml").display()),
        all,
    ));

    let (cores, rig) = (std::thread::available_parallelism().unwrap().get(), &slaves[0].rig);
    let crowd_of = |count, role| (0..count).map(|_| rig.spawn(&helper(role))).collect::<Vec<_>>();
    let loads = [
        ("idle", vec![], &slaves[..]),
        ("busy", crowd_of(2 * cores, "spin"), &slaves),
        ("4 publishers", crowd_of(4, "publish"), &slaves[..1]),
    ];
    let (mut series, mut random) = (Run::new(), StdRng::seed_from_u64(seed));
    // The master must not be what waits for a core.
    set_priority(60);
    for (load, _, slaves) in loads.iter().cycle().take(ROUNDS * loads.len()) {
        for (name, processes, _) in &loads {
            processes.iter().for_each(|it| it.signal(if name == load { Signal::SIGCONT } else { Signal::SIGSTOP }));
        }
        std::thread::sleep(Duration::from_millis(50));
        // Whoever comes first after the load has changed is at a disadvantage.
        let mut order: Vec<_> = slaves.iter().collect();
        order.shuffle(&mut random);
        for slave in &order {
            let series = series.entry(format!("{}, {load}", slave.name)).or_default();
            if slave.name.ends_with(SAME_CORE) {
                sched_setaffinity(Pid::from_raw(0), &one_core).unwrap();
            }
            for _ in 0..REQUESTS {
                series.add(slave.ask(slave.ids[(series.delays.0.len() + series.missed) % slave.ids.len()]));
            }
            sched_setaffinity(Pid::from_raw(0), &every_core).unwrap();
        }
        for slave in order.iter().filter(|it| *load == "idle" && ["rtud", "libmodbus", "pymodbus"].contains(&it.name)) {
            series.entry(format!("{}, from a damaged frame", slave.name)).or_default().add(slave.recover());
        }
    }
    set_priority(0);
    series
}

pub fn judge_all(runs: &[Run]) {
    let at = |run: &Run, name: &str, share| run[name].delays.at(share);
    let at_most = |measure: &str, whose: &str, figure: &dyn Fn(&Run) -> f64, limit: &dyn Fn(&Run) -> f64| {
        let met = runs.iter().filter(|run| figure(run) <= limit(run)).count();
        let (figure, limit) = (median(runs, figure), median(runs, limit));
        let target = format!("{limit:.0} us, {whose}; met in {met} of {RUNS} runs");
        judge(measure, format!("{figure:.0} us"), target, figure <= limit);
    };
    let ours = || runs.iter().flatten().filter(|(name, _)| name.starts_with("rtud"));
    let waiting = ours().filter(|(name, _)| !name.contains("0us"));
    let early = waiting.flat_map(|(_, series)| &series.delays.0).filter(|&&delay| delay < T35).count();
    let missed: usize = ours().map(|(_, series)| series.missed).sum();
    judge("Replies early, and missed", format!("{early} and {missed}"), "none".into(), early + missed == 0);
    for load in ["idle", "busy"] {
        let late = |run: &Run, slave| at(run, &format!("{slave}, {load}"), 0.99) - T35;
        let measure = format!("p99 lateness past t3.5, {load}");
        at_most(&measure, "the floor's", &|run| late(run, "rtud"), &|run| late(run, "floor"));
    }
    let jitter = |run: &Run, name| at(run, name, 0.99) - at(run, name, 0.5);
    let of_libmodbus = |run: &Run| jitter(run, "libmodbus, busy") / 50.0;
    at_most("Jitter (p99 - p50), busy", "1/50 of libmodbus's", &|run| jitter(run, "rtud, busy"), &of_libmodbus);
    let on_one_core = |run: &Run| jitter(run, "rtud on the master's core, busy");
    at_most("The same, on the master's core", "1/50 of libmodbus's", &on_one_core, &of_libmodbus);
    let fastest = |run: &Run, peers: &[&str], case: &str| {
        let answering = peers.iter().map(|peer| &run[&format!("{peer}, {case}")].delays).filter(|it| !it.0.is_empty());
        answering.map(|delays| delays.at(0.5)).fold(f64::MAX, f64::min)
    };
    let of_peers = |run: &Run| fastest(run, &["libmodbus", "tokio-modbus", "pymodbus"], "idle");
    at_most("p50 with `--turnaround 0us`", "the fastest peer's", &|run| at(run, "rtud 0us, idle", 0.5), &of_peers);
    // The publishers keep every core busy. Idle cores have a tail of their own, which can hide 25 us or feign them.
    for (measure, name, plain) in [
        ("p99 with 4 publishers", "rtud, 4 publishers", "rtud, busy"),
        ("p99 with 247 slaves, idle", "rtud 247 slaves, idle", "rtud, idle"),
        ("p99 with 247 slaves, busy", "rtud 247 slaves, busy", "rtud, busy"),
    ] {
        at_most(measure, "the plain case + 25", &|run| at(run, name, 0.99), &|run| at(run, plain, 0.99) + 25.0);
    }
    at_most(
        "From a damaged frame to the next reply, p50",
        "the faster of libmodbus and pymodbus + t3.5",
        &|run| at(run, "rtud, from a damaged frame", 0.5),
        &|run| fastest(run, &["libmodbus", "pymodbus"], "from a damaged frame") + T35,
    );
}
