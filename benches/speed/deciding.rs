//! What an application's decision adds to the reply delay. The applications are the examples, which answer at once.

use std::path::Path;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use rtud::protocol::with_crc;

use crate::replies::RTUD;
use crate::support::{Bus, PATIENCE, Process, Rig, eventually, hex};
use crate::verdict::{Estimate, judge_times, micros, quantile, state};
use crate::{helper, set_priority};

const RUNS: usize = 16;
const ROUNDS: usize = 4;
const REQUESTS: usize = 25;
const EXAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/decider");
const LANGUAGES: [&str; 3] = ["Rust", "C", "Python"];
/// With whether every core is busy, and the application's real-time priority.
const LOADS: [(&str, bool, u8); 3] =
    [("idle", false, 0), ("busy, with the application under SCHED_FIFO", true, 10), ("busy", true, 0)];
/// A plain write, one that needs consent, and a vendor's function, each with its reply. They take turns.
const EXCHANGES: [[&str; 2]; 3] = [["11 05 0000 0000"; 2], ["11 06 0000 0001"; 2], ["11 41 00", "11 41 696E6C6574"]];

/// In microseconds, by language, load and exchange.
type Delays = [[[Vec<f64>; EXCHANGES.len()]; LOADS.len()]; LANGUAGES.len()];

struct Served {
    application: Process,
    _service: Process,
    bus: Bus,
    rig: Rig,
}

impl Served {
    fn start(command: &str) -> Self {
        let rig = Rig::new();
        let bus = rig.bus("port");
        let service = rig.start(&mut rig.command(&format!("{RTUD} --echo false --config '{EXAMPLES}/rtud.toml'")));
        let application = rig.spawn(command);
        eventually("it answers", || rig.status().slaves[0].asks.iter().all(|asked| asked.process.is_some()));
        Self { application, _service: service, bus, rig }
    }

    fn time(&self, [request, reply]: [&str; 2]) -> f64 {
        let (request, start) = (with_crc(&hex(request)), Instant::now());
        self.bus.send(&request);
        let (got, delay) = (self.bus.frame(PATIENCE), start.elapsed());
        assert_eq!(got, Some(with_crc(&hex(reply))));
        std::thread::sleep(Duration::from_micros(2500));
        micros(delay)
    }
}

pub fn measure(folder: &Path) {
    let runs: Vec<_> = (0..RUNS).map(|_| run(folder)).collect();
    for (language, name) in LANGUAGES.into_iter().enumerate() {
        for (load, (circumstances, ..)) in LOADS.into_iter().enumerate() {
            let p99 = |runs: &[&Delays], exchanges: std::ops::Range<usize>| {
                let series = runs.iter().flat_map(|run| &run[language][load][exchanges.clone()]);
                quantile(series.flatten().copied(), 0.99)
            };
            let measure = format!("p99 of requests that a {name} application decides, {circumstances}");
            if name != "Python" {
                judge_times(&measure, "a plain request's", 100.0, &runs, |runs| [p99(runs, 1..3), p99(runs, 0..1)]);
            } else {
                state(&measure, Estimate::of(&runs, |runs| p99(runs, 1..3) - p99(runs, 0..1)).as_difference());
            }
        }
    }
}

fn run(folder: &Path) -> Delays {
    let folder = folder.display();
    let python = format!("'{folder}/venv/bin/python' '{EXAMPLES}/decide.py'");
    let all = [format!("'{folder}/decide-rust'"), format!("'{folder}/decide-c'"), python].map(|it| Served::start(&it));
    let cores = std::thread::available_parallelism().unwrap().get();
    let spinners: Vec<_> = (0..2 * cores).map(|_| all[0].rig.spawn(&helper("spin"))).collect();
    let mut delays = Delays::default();
    set_priority(60);
    for (load, (_, is_busy, priority)) in LOADS.into_iter().enumerate().cycle().take(ROUNDS * LOADS.len()) {
        spinners.iter().for_each(|it| it.signal(if is_busy { Signal::SIGCONT } else { Signal::SIGSTOP }));
        for (language, served) in all.iter().enumerate() {
            let policy = if priority == 0 { "--other" } else { "--fifo" };
            served.rig.run(&format!("chrt {policy} --pid {priority} {}", served.application.child.id())).ok();
            // The first requests after a change of load are slow, whichever they are.
            std::thread::sleep(Duration::from_millis(20));
            let _ = EXCHANGES.map(|exchange| served.time(exchange));
            for exchange in (0..EXCHANGES.len()).cycle().take(REQUESTS * EXCHANGES.len()) {
                delays[language][load][exchange].push(served.time(EXCHANGES[exchange]));
            }
        }
    }
    set_priority(0);
    delays
}
