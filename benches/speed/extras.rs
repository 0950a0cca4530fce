//! What formulas, TCP clients, open pages and remotes add to the serial reply delay, with every core busy.

use std::path::Path;

use nix::sys::signal::Signal;

use crate::network::{await_port, free_port};
use crate::replies::{RTUD, Slave};
use crate::support::{Device, Rig};
use crate::verdict::{judge_times, micros, quantile};
use crate::{bridge, helper, remotes, set_priority};

const RUNS: usize = 16;
const ROUNDS: usize = 5;
const REQUESTS: usize = 50;
/// For each case: the slave that is asked, and whether the last slave's service polls its other line meanwhile.
const CASES: [(usize, bool); 8] =
    [(0, false), (1, false), (2, false), (3, false), (4, false), (5, true), (5, false), (2, true)];
/// The measure, and the case that it is compared with.
const COMPARED: [(&str, usize, usize); 6] = [
    ("125 computed registers", 1, 0),
    ("a flood of TCP reads and writes", 3, 2),
    ("five pages open", 4, 2),
    ("another line polled flat out", 5, 2),
    ("a remote at rest", 6, 2),
    ("those polls made by another service", 7, 2),
];

/// For each case, in microseconds.
type Delays = [Vec<f64>; CASES.len()];

pub fn measure(folder: &Path) {
    let runs: Vec<_> = (0..RUNS).map(|_| run(folder)).collect();
    for (measure, case, plain) in COMPARED {
        let p99 = |runs: &[&Delays], case: usize| quantile(runs.iter().flat_map(|run| &run[case]).copied(), 0.99);
        let times = |runs: &[&Delays]| [p99(runs, case), p99(runs, plain)];
        judge_times(&format!("Busy p99 with {measure}"), "that without", 25.0, &runs, times);
    }
}

/// A slave with 125 computed registers.
pub fn computed() -> String {
    let point =
        |at| format!("{{ name = 'p{at}', table = 'holding', address = {at}, type = 'i16', value = 'a * {at} + b' }}");
    let points = (0..125).map(point).collect::<Vec<_>>().join(",");
    format!("[[slave]]\nid = 17\npoint = [{{ name = 'a', initial = 2 }}, {{ name = 'b', initial = 0 }}, {points}]")
}

fn run(folder: &Path) -> Delays {
    let files = Rig::new();
    std::fs::write(files.path("computed.toml"), computed()).unwrap();
    let device = Device::on(files.bus("device"), &[(0, &(0..1000).collect::<Vec<_>>())]);
    device.state().delay = remotes::exchange();
    let served = "[[line]]\ndevice = '/proc/self/cwd/port'\nbaud = 115200\nparity = 'none'\nrealtime = 'required'";
    std::fs::write(files.path("polling.toml"), remotes::polling(&files.path("device")) + served).unwrap();
    let (tcp_port, web_port) = (free_port(), free_port());
    let start = |flags: &str, registers| Slave::start("rtud", &format!("{RTUD} {flags}"), vec![17]).reading(registers);
    let slaves = [
        start("--slave 17", 125),
        start(&format!("--config '{}'", files.path("computed.toml").display()), 125),
        start("--slave 17", 10),
        start(&format!("--slave 17 --tcp 127.0.0.1:{tcp_port} --tcp-writable"), 10),
        start("--slave 17", 10),
        Slave::start("rtud", &format!("rtud serve --config '{}'", files.path("polling.toml").display()), vec![17]),
    ];
    Slave::await_all(&slaves);
    let _bridge = bridge::start(&slaves[4].rig, folder, &format!("--web 127.0.0.1:{web_port}"));
    let loads = [
        (3, files.spawn(&helper(&format!("flood {}", await_port(tcp_port))))),
        (4, files.spawn(&helper(&format!("pages {}", await_port(web_port))))),
    ];
    let cores = std::thread::available_parallelism().unwrap().get();
    let _spinners: Vec<_> = (0..2 * cores).map(|_| files.spawn(&helper("spin"))).collect();
    let mut delays = Delays::default();
    set_priority(60);
    for case in (0..ROUNDS).flat_map(|round| (0..CASES.len()).map(move |turn| (turn + round) % CASES.len())) {
        let (slave, is_polling) = CASES[case];
        for (loaded, process) in &loads {
            process.signal(if *loaded == case { Signal::SIGCONT } else { Signal::SIGSTOP });
        }
        // A device whose state is locked keeps its reply back.
        let _at_rest = (!is_polling).then(|| device.state());
        std::thread::sleep(std::time::Duration::from_millis(20));
        for _ in 0..REQUESTS {
            delays[case].push(micros(slaves[slave].ask(17).expect("a reply was missed")));
        }
    }
    set_priority(0);
    for (_, process) in &loads {
        assert_eq!(process.err(), "");
    }
    delays
}
