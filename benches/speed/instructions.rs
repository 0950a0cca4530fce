//! The instructions from the read of a request to the write of its reply, counted by callgrind. Noise does not move them.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use nix::sys::signal::Signal;
use rtud::protocol::with_crc;

use crate::support::{PATIENCE, RTUD, Rig, eventually};
use crate::verdict::{judge, quantile, state};
use crate::{extras, replies};

const REQUESTS: usize = 40;
/// It dumps a thread's count, and starts it anew, at each end of the path.
const CALLGRIND: &str = "valgrind --tool=callgrind --separate-threads=yes --dump-after=read --dump-before=write \
                         --combine-dumps=yes --callgrind-out-file=counts";

/// Each thread's dumps in order, as their triggers and counts.
fn dumps(text: &str) -> BTreeMap<&str, Vec<(&str, u64)>> {
    let field = |name: &'static str| text.lines().filter_map(move |line| line.strip_prefix(name));
    let mut threads = BTreeMap::<_, Vec<_>>::new();
    for ((thread, trigger), count) in field("thread: ").zip(field("desc: Trigger: ")).zip(field("totals: ")) {
        threads.entry(thread).or_default().push((trigger, count.trim().parse().unwrap()));
    }
    threads
}

/// The median count for `command`, which takes a request in so many `reads`.
fn count(command: &str, config: &str, registers: u8, reads: usize) -> f64 {
    let (rig, request) = (Rig::new(), with_crc(&[17, 3, 0, 0, 0, registers]));
    std::fs::write(rig.path("slaves.toml"), config).unwrap();
    let (bus, slave) = (rig.bus("port"), rig.spawn(&format!("{CALLGRIND} {command}")));
    let is_answered = |time| {
        bus.send(&request);
        let reply = bus.frame(time);
        std::thread::sleep(Duration::from_millis(50));
        reply.is_some_and(|reply| reply.starts_with(&[17, 3, 2 * registers]))
    };
    eventually("it answers", || is_answered(Duration::from_secs(1)));
    (0..REQUESTS).for_each(|_| assert!(is_answered(PATIENCE)));
    slave.end(Signal::SIGTERM);

    let paths = |dumps: Vec<(&str, u64)>| -> Vec<f64> {
        let ends = |dump: &(&str, u64), function| dump.0.ends_with(function);
        let is_path =
            |run: &&[(&str, u64)]| run[..reads].iter().all(|it| ends(it, "read")) && ends(&run[reads], "write");
        dumps.windows(reads + 1).filter(is_path).map(|run| run[1..].iter().map(|dump| dump.1 as f64).sum()).collect()
    };
    let text = std::fs::read_to_string(rig.path("counts")).unwrap();
    // The thread that replies has the most.
    let paths = dumps(&text).into_values().map(paths).max_by_key(Vec::len).unwrap();
    assert!(paths.len() >= REQUESTS, "callgrind saw {} requests of {command}", paths.len());
    quantile(paths, 0.5)
}

pub fn measure(folder: &Path) {
    // With a turnaround, the thread would spin for a time, and not for a number of instructions.
    let flags = "serve --device port --baud 115200 --parity none --realtime off --turnaround 0us --config slaves.toml";
    let [today, released] =
        [RTUD.into(), folder.join("released-rtud")].map(|program| format!("'{}' {flags}", program.display()));
    let plain = "[[slave]]\nid = 17\nholding = '0-999'";
    let (ours, before) = (count(&today, plain, 10, 1), count(&released, plain, 10, 1));
    let libmodbus = count(&format!("'{}' ./port", folder.join("libmodbus").display()), "", 10, 3);
    judge(
        "Instructions from the read to the write, ten registers",
        format!("{ours}; libmodbus takes {libmodbus}"),
        format!("half of the second release's {before}"),
        2.0 * ours <= before,
    );
    state("The same with 247 slaves", count(&today, &replies::all_slaves(), 10, 1).to_string());
    let named = format!("{plain}\npoint = {{ name = 'p', max_age = '1h' }}");
    let remote =
        "[[remote]]\nline = 'port'\nid = 1\npoint = { name = 'p', table = 'input', address = 0, type = 'u16' }";
    let [with, without] = [format!("{named}\n{remote}"), named].map(|config| count(&today, &config, 10, 1));
    judge(
        "The same with a point that is overheard on that line",
        with.to_string(),
        format!("the {without} without"),
        with <= without,
    );
    let (computed, stored) = (count(&today, &extras::computed(), 125, 1), count(&today, plain, 125, 1));
    state("The same for 125 computed registers", format!("{computed}; stored ones take {stored}"));
}
