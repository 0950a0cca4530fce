//! rtud as a master: a round of polls beside the wire's time and its peers', and the way from a reply to the image.

use std::path::Path;
use std::time::{Duration, Instant};

use rtud::protocol::{Timing, with_crc};

use crate::support::{Bus, PATIENCE, Process, Rig};
use crate::verdict::{Estimate, judge, judge_at_most, judge_times, micros, quantile, state};
use crate::{helper, set_priority};

const BLOCKS: usize = 8;
const REGISTERS: usize = 10;
const TURNS: usize = 40;
const ROUNDS_IN_A_TURN: usize = 5;
const REPLIES_IN_A_RUN: usize = 100;

/// The first line and the remote of a service that polls as fast as it can, into slave 17.
pub fn polling(device: &Path) -> String {
    let points = |keys: &dyn Fn(usize) -> String| {
        let places = (0..BLOCKS).flat_map(|block| 100 * block..100 * block + REGISTERS);
        places.map(|at| format!("{{ name = 'p{at}', {} }}", keys(at))).collect::<Vec<_>>().join(",")
    };
    let (theirs, ours) = (
        points(&|at| format!("table = 'holding', address = {at}, type = 'u16'")),
        points(&|_| "max_age = '1h'".into()),
    );
    format!(
        "[[line]]\ndevice = '{}'\nrole = 'master'\nbaud = 115200\nparity = 'none'\nrealtime = 'required'\n\
         [[remote]]\nid = 1\nevery = '1ms'\ntimeout = '60s'\npoint = [{theirs}]\n\
         [[slave]]\nid = 17\nholding = '0-999'\npoint = [{ours}]\n",
        device.display()
    )
}

fn timing() -> Timing {
    Timing::new(115_200, 11)
}

/// A pseudo-terminal takes no time, so the device keeps each reply back this long, until a wire would have brought its last bit.
pub fn exchange() -> Duration {
    timing().of(8 + 5 + 2 * REGISTERS) + timing().t35
}

/// A master, and the device's end of its line.
struct Polled {
    _process: Process,
    bus: Bus,
    rig: Rig,
    /// Every register has it, so that no two replies are equal.
    serial: u16,
}

impl Polled {
    fn start(command: &str) -> Self {
        let rig = Rig::new();
        std::fs::write(rig.path("rtud.toml"), polling(&rig.path("port"))).unwrap();
        let (bus, process) = (rig.bus("port"), rig.spawn(command));
        Self { _process: process, bus, rig, serial: 0 }
    }

    /// Waits for a request, and replies `delay` after it has come. Returns both instants, and its address unless it is a check.
    fn answer(&mut self, delay: Duration) -> (Option<u16>, Instant, Instant) {
        let (request, asked) = (self.bus.frame(PATIENCE).expect("it has stopped polling"), Instant::now());
        self.serial = self.serial.wrapping_add(1);
        let reply =
            with_crc(&[&[1, 3, 2 * request[5]], &self.serial.to_be_bytes().repeat(request[5].into())[..]].concat());
        // Sleeping to the end would add the device's own lateness.
        std::thread::sleep(delay.saturating_sub(Duration::from_micros(500)));
        while asked.elapsed() < delay {}
        let replied = Instant::now();
        self.bus.send(&reply);
        ((usize::from(request[5]) == REGISTERS).then(|| u16::from_be_bytes([request[2], request[3]])), asked, replied)
    }
}

pub fn measure(folder: &Path) {
    measure_rounds(folder);
    measure_way_to_image();
}

fn measure_rounds(folder: &Path) {
    let (timing, exchange) = (timing(), exchange());
    let python = format!(
        "'{}/venv/bin/python' '{}/benches/peers/pymodbus_master.py'",
        folder.display(),
        env!("CARGO_MANIFEST_DIR")
    );
    let commands = [
        "rtud serve --config rtud.toml".into(),
        format!("'{}/libmodbus_master' ./port", folder.display()),
        python + " ./port",
    ];
    let mut masters = commands.map(|command| Polled::start(&command));
    let (mut turns, mut silences) = ([const { Vec::new() }; 3], [const { Vec::new() }; 3]);
    set_priority(60);
    for at in (0..TURNS * masters.len()).map(|turn| turn % 3) {
        // The first request has waited for its turn.
        let (_, _, start) = masters[at].answer(exchange);
        let mut last = start;
        for _ in 0..ROUNDS_IN_A_TURN * BLOCKS {
            let (_, asked, replied) = masters[at].answer(exchange);
            silences[at].push(asked - std::mem::replace(&mut last, replied));
        }
        turns[at].push((last - start).div_duration_f64((exchange + timing.t35) * (ROUNDS_IN_A_TURN * BLOCKS) as u32));
    }
    set_priority(0);
    let early = |at: usize| silences[at].iter().filter(|&&silence| silence < timing.t35).count();
    let on_wire = format!("the wire takes {:.1?}", (exchange + timing.t35) * BLOCKS as u32);
    judge_at_most("A round of eight polls", on_wire, Estimate::of_ratios(&turns[0]), 1.05, "the wire's time");
    judge("Requests before t3.5", format!("{} of {}", early(0), silences[0].len()), "none".into(), early(0) == 0);
    for (at, peer) in [(1, "libmodbus"), (2, "pymodbus")] {
        let ratio = Estimate::of_ratios(&turns[at]).as_ratio();
        state(&format!("The same round for {peer}"), format!("{ratio}, with {} requests before t3.5", early(at)));
    }
}

fn measure_way_to_image() {
    let mut master = Polled::start("rtud serve --config rtud.toml");
    let image = master.rig.open();
    let points: Vec<_> = (0..BLOCKS).map(|block| image.handle(format!("p{}", 100 * block)).unwrap()).collect();
    for (load, spinners) in [("idle", 0), ("busy", 2 * std::thread::available_parallelism().unwrap().get())] {
        let _spinners: Vec<_> = (0..spinners).map(|_| master.rig.spawn(&helper("spin"))).collect();
        let sample = || {
            let (address, _, replied) = master.answer(Duration::from_millis(1));
            let point = &points[usize::from(address?) / 100];
            while point.get().unwrap().as_int() != Some(master.serial.into()) {
                assert!(replied.elapsed() < PATIENCE, "a reply was lost");
                std::thread::sleep(Duration::from_micros(20));
            }
            Some(micros(replied.elapsed()))
        };
        // The measuring thread must neither wait for a core nor keep one from the service.
        set_priority(60);
        let times: Vec<_> = std::iter::repeat_with(sample).flatten().take(TURNS * REPLIES_IN_A_RUN).collect();
        set_priority(0);
        let p99 = |runs: &[&&[f64]]| [quantile(runs.iter().flat_map(|&&run| run).copied(), 0.99), 0.0];
        let runs: Vec<_> = times.chunks(REPLIES_IN_A_RUN).collect();
        judge_times(&format!("From a remote's reply to the image, p99, {load}"), "the reply's end", 1000.0, &runs, p99);
        state("The same at p50", format!("{:.0} us", quantile(times, 0.5)));
    }
}
