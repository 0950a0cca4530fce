//! What the service costs while nothing happens, and how long its slow paths take.

use std::time::{Duration, Instant};

use rtud::config::{Config, Flags};

use crate::support::{RTUD, Rig, eventually};
use crate::verdict::{Estimate, judge, judge_at_most, quantile, state};

const IDLE_SECONDS: u64 = 20;

fn megabytes(bytes: u64) -> f64 {
    bytes as f64 / 1e6
}

pub fn measure() {
    idle_and_memory();
    replug();
    loading();
}

fn idle_and_memory() {
    let rig = Rig::new();
    let bus = rig.bus("a");
    let memory = |slaves: &str| {
        let service =
            rig.start(&mut rig.command(&format!("rtud serve --device a --realtime required --slave {slaves}")));
        bus.expect("11 03 0000 0001", "11 03 02 0000");
        (["VmLck", "VmRSS"].map(|field| megabytes(1024 * service.figure(Some("line"), field))), service)
    };
    let ([locked, resident], service) = memory("17");
    judge(
        "Memory with one full slave",
        format!("{locked:.1} MB locked, {resident:.1} MB resident"),
        "16 MB resident".into(),
        resident <= 16.0,
    );
    let switches = |thread| {
        ["voluntary", "nonvoluntary"]
            .map(|it| service.figure(thread, &format!("{it}_ctxt_switches")))
            .iter()
            .sum::<u64>()
    };
    // The line's counters are fetched once more after 10 s. Counting from just after a wake-up leaves no doubt about the
    // first and last.
    std::thread::sleep(Duration::from_secs(12));
    let settled = switches(None);
    eventually("it wakes", || switches(None) > settled);
    std::thread::sleep(Duration::from_millis(100));
    let before = [Some("line"), None].map(switches);
    std::thread::sleep(Duration::from_secs(IDLE_SECONDS));
    let (line, all) = (switches(Some("line")) - before[0], switches(None) - before[1]);
    let figure = format!("{line} of the line thread, {} elsewhere", all - line);
    judge(
        &format!("Wake-ups in {IDLE_SECONDS} idle seconds"),
        figure,
        format!("0 and {IDLE_SECONDS}"),
        line == 0 && all <= IDLE_SECONDS,
    );
    drop(service);
    std::fs::remove_file(rig.image_path()).unwrap();
    // Two tables of registers and two of bits, in cells that spend as much again on their version.
    let (each, declared) =
        ((memory("17,1,2,3,4,5,6,7,8,9,10").0[0] - locked) / 10.0, megabytes(2 * (2 * 2 * 65_536 + 2 * 65_536 / 8)));
    judge(
        "Memory for each further full slave",
        format!("{each:.2} MB"),
        format!("its cells, {declared:.2} MB"),
        each < 1.1 * declared,
    );
    let size = megabytes(std::fs::metadata(RTUD).unwrap().len());
    state("Stripped program", format!("{size:.2} MB"));
}

fn replug() {
    let (rig, mut bus, service) = Rig::serving("[[slave]]\nid = 17\nholding = 0");
    let mut longest = Duration::ZERO;
    for round in 1..=10 {
        drop(bus);
        service.await_times("is gone", round);
        std::thread::sleep(Duration::from_millis(43 * (round as u64 - 1)));
        let start = Instant::now();
        bus = rig.bus("a");
        service.await_times("serving", round + 1);
        bus.expect("11 03 0000 0001", "11 03 02 0000");
        longest = longest.max(start.elapsed());
    }
    judge(
        "From a port's return to a reply, at worst",
        format!("{} ms", longest.as_millis()),
        "1 s".into(),
        longest.as_secs() < 1,
    );
}

fn loading() {
    let rig = Rig::new();
    let seconds = |count: usize, as_table: bool| {
        let rows: String = (0..count).map(|at| format!("p{at},{at},u16,input\n")).collect();
        let point = |at| format!("[[slave.point]]\nname = 'p{at}'\ntable = 'input'\naddress = {at}\ntype = 'u16'\n");
        let points = if as_table { "map = 'map.csv'".into() } else { (0..count).map(point).collect::<String>() };
        std::fs::write(rig.path("map.csv"), format!("name,address,type,table\n{rows}")).unwrap();
        let text = format!("[[slave]]\nid = 1\n{points}");
        let start = Instant::now();
        Config::parse(&text, &rig.path("rtud.toml"), &Flags::default()).unwrap();
        start.elapsed().as_secs_f64()
    };
    for (source, as_table) in [("TOML", false), ("a table", true)] {
        let pairs = [(); 15].map(|()| [32_768, 65_536].map(|count| seconds(count, as_table)));
        let figure = format!("{:.0} ms", 1000.0 * quantile(pairs.map(|[_, whole]| whole), 0.5));
        let ratio = Estimate::of_ratios(&pairs.map(|[half, whole]| whole / half));
        judge_at_most(&format!("Loading 65,536 points from {source}"), figure, ratio, 2.6, "as long as half of them");
    }
}
