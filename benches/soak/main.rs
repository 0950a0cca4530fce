//! The real service under abuse: `cargo bench --bench soak [-- MINUTES]`.
//!
//! Masters on two lines read a block that applications publish, and write blocks of their own that they read back.
//! Every block holds one number throughout, so a mixed block is a torn value. Meanwhile applications are killed and
//! stopped, the layout is changed by reloads, and ports are replugged. TCP clients read too, and are
//! killed and stalled like the applications. The service is killed in the first third only,
//! so that one process lives long enough to show a leak. A further master's requests go to an application; see [`deciding`].

mod deciding;
#[path = "../../tests/support/mod.rs"]
mod support;

use std::collections::BTreeMap;
use std::net::{SocketAddr, TcpListener};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{LazyLock, Mutex};
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use support::{Bus, Process, Rig, TcpClient, mbap};

const BLOCK: u8 = 40;
/// Longer than the service would hold on to a reply.
const TIME_OUT: Duration = Duration::from_millis(700);
/// Holding register 240, which the applications' large update covers and the main thread writes as the master.
const CONTESTED: [u8; 2] = [0, 240];
const FAULTS: [&str; 8] = [
    "asked requests executed twice",
    "asked writes executed against their answer",
    "updates applied twice",
    "torn values",
    "acknowledged writes lost",
    "wrong replies",
    "requests missed without cause",
    "applications that failed",
];

#[derive(Default)]
struct Score {
    counts: Mutex<BTreeMap<&'static str, u64>>,
    /// Odd while the service is down. A request that sees it change may go unanswered.
    outages: AtomicU64,
}

impl Score {
    fn count(&self, what: &'static str) {
        *self.counts.lock().unwrap().entry(what).or_default() += 1;
    }
}

fn is_whole<T: PartialEq>(block: &[T]) -> bool {
    block.iter().all(|entry| *entry == block[0])
}

/// Publishes across two tables, and checks that whatever it reads is whole.
fn application() -> rtud_image::Result<()> {
    let image = rtud_image::Image::open(&std::env::var("RTUD_IMAGE").unwrap())?;
    let blocks = ["input:0-39", "holding:200-239", "holding:0-39", "holding:100-139"];
    for value in (0..=u16::MAX).cycle().skip(std::process::id() as usize) {
        let block = [value; BLOCK as usize];
        image.batch().set(blocks[0], block).set(blocks[1], block).commit()?;
        let read = image.get_all(blocks)?;
        let whole = read.iter().all(|it| matches!(it, rtud_image::Value::List(block) if is_whole(block)));
        if !whole || read[0] != read[1] {
            println!("torn");
        }
    }
    Ok(())
}

/// Reads the published block over TCP, many requests at a time, and connects again when the service has been killed.
fn tcp_client(address: &str) {
    use std::io::Write;
    loop {
        std::thread::sleep(Duration::from_millis(50));
        let Ok(client) = std::net::TcpStream::connect(address).map(TcpClient) else { continue };
        while (&client.0).write_all(&mbap(1, &[17, 4, 0, 0, 0, BLOCK]).repeat(50)).is_ok() {
            for reply in (0..50).map_while(|_| client.receive().ok()) {
                assert_eq!(reply[6..9], [17, 4, 2 * BLOCK]);
                if !is_whole(&reply[9..].chunks(2).collect::<Vec<_>>()) {
                    println!("torn");
                }
            }
        }
    }
}

/// A port that stays the same when the service restarts.
static TCP_ADDRESS: LazyLock<SocketAddr> =
    LazyLock::new(|| TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap());

/// Publishes a long block with a new odd number each time, and so is mostly found just after a commit.
fn counter() -> rtud_image::Result<()> {
    let image = rtud_image::Image::open(&std::env::var("RTUD_IMAGE").unwrap())?;
    for value in (1..=u16::MAX).step_by(2).cycle() {
        image.write(rtud_image::Table::Holding, CONTESTED[1].into(), &[value; 5000])?;
    }
    Ok(())
}

/// Stops the counter, changes the map, lets a master write its register, and checks that the counter's last update
/// does not come back when it goes on.
fn reload_under_stopped_writer(rig: &Rig, service: &Process, counter: &Process, bus: &Bus, variant: u32) -> bool {
    let read = || bus.try_ask(&[17, 3, CONTESTED[0], CONTESTED[1], 0, 1], TIME_OUT).map(|reply| reply[3..].to_vec());
    counter.freeze();
    rig.configure("", &configuration(variant));
    service.signal(Signal::SIGHUP);
    // The second answer comes after the reload, if the first did not.
    let _ = [rig.status(), rig.status()];
    let committed = read();
    let is_cleared = bus.try_ask(&[17, 6, CONTESTED[0], CONTESTED[1], 0, 0], TIME_OUT).is_some();
    let image = rig.open();
    counter.signal(Signal::SIGCONT);
    let next = std::iter::repeat_with(|| image.read(rtud_image::Table::Holding, CONTESTED[1].into(), 1).unwrap()[0]);
    let next = next.take(1_000_000).find(|&value| value != 0);
    !is_cleared || next.is_none() || committed != next.map(|value| value.to_be_bytes().into())
}

struct Master<'a> {
    bus: Bus,
    score: &'a Score,
    /// The port was just plugged in, and has not answered yet.
    is_new: bool,
}

impl Master<'_> {
    fn ask(&mut self, request: &[u8]) -> Option<Vec<u8>> {
        let outages = self.score.outages.load(Ordering::SeqCst);
        let reply = self.bus.try_ask(request, TIME_OUT);
        let excused = self.is_new || outages % 2 == 1 || self.score.outages.load(Ordering::SeqCst) != outages;
        self.score.count(match &reply {
            Some(reply) if reply[..2] == request[..2] => "replies",
            Some(_) => "wrong replies",
            None if excused => "requests during an outage",
            None => "requests missed without cause",
        });
        self.is_new &= reply.is_none();
        reply.filter(|reply| reply[..2] == request[..2])
    }

    fn read(&mut self, function: u8, address: u8) -> Option<u16> {
        let block: Vec<_> = self.ask(&[17, function, 0, address, 0, BLOCK])?[3..]
            .chunks(2)
            .map(|it| u16::from_be_bytes([it[0], it[1]]))
            .collect();
        if !is_whole(&block) {
            self.score.count("torn values");
        }
        Some(block[0])
    }
}

fn master(rig: &Rig, bus: Bus, address: u8, score: &Score, end: Instant) {
    let (mut master, mut random) = (Master { bus, score, is_new: false }, StdRng::seed_from_u64(address.into()));
    // The last acknowledged value, and those sent since.
    let (mut possible, mut value) = (vec![0], 0u16);
    while Instant::now() < end {
        value = value.wrapping_add(1);
        let write = [vec![17, 16, 0, address, 0, BLOCK, 2 * BLOCK], value.to_be_bytes().repeat(BLOCK.into())].concat();
        if master.ask(&write).is_some() {
            possible.clear();
        }
        possible.push(value);
        master.read(4, 0);
        if master.read(3, address).is_some_and(|read| !possible.contains(&read)) {
            score.count("acknowledged writes lost");
        }
        if random.random_ratio(1, 1500) {
            let path = master.bus.path.clone();
            drop(master.bus);
            std::thread::sleep(Duration::from_millis(random.random_range(0..1000)));
            master = Master { bus: rig.bus(path.to_str().unwrap()), score, is_new: true };
            score.count("replugs");
        }
    }
    // The bus stays until the last figures are taken.
    std::thread::sleep(Duration::from_secs(2));
}

fn configuration(variant: u32) -> String {
    let holding = "[{ range = '0-39', persist = true }, '100-139', '200-5239']";
    format!(
        "[[tcp]]\nlisten = '{}'\n[[line]]\ndevice = 'b'\necho = false\n[[line]]\ndevice = 'c'\necho = false\n[[line]]\ndevice = 'd'\necho = false\nbaud = 115200\n[[slave]]\nid = 17\ninput = '0-39'\nholding = {holding}\ncoil = '0-{}'\n{}",
        *TCP_ADDRESS,
        100 * variant,
        deciding::KEYS
    )
}

/// Resident kilobytes and open descriptors.
fn usage(service: &Process) -> (u64, usize) {
    (
        service.figure(Some("log"), "VmRSS"),
        std::fs::read_dir(format!("/proc/{}/fd", service.child.id())).unwrap().count(),
    )
}

fn main() {
    let argument = std::env::args().skip(1).find(|it| it != "--bench");
    if argument.as_deref() == Some("application") {
        return application().unwrap();
    } else if argument.as_deref() == Some("counter") {
        return counter().unwrap();
    } else if argument.as_deref() == Some("decider") {
        return deciding::application().unwrap();
    } else if argument.as_deref() == Some("tcp") {
        return tcp_client(&std::env::args().nth(2).unwrap());
    }
    let length = Duration::from_secs_f64(60.0 * argument.map_or(15.0, |it| it.parse().expect("a number of minutes")));
    let (rig, score, mut random) = (Rig::new(), Score::default(), StdRng::seed_from_u64(7));
    let buses = [rig.bus("a"), rig.bus("b")];
    let (contested_bus, asking_bus, ledger) = (rig.bus("c"), rig.bus("d"), deciding::Ledger::default());
    rig.configure("", &configuration(0));
    let roles = ["application", "application", "application", "tcp", "tcp", "decider"];
    let spawn =
        |role: &str| rig.spawn(&format!("'{}' {role} {}", std::env::current_exe().unwrap().display(), *TCP_ADDRESS));
    let (mut service, mut applications, start) = (rig.serve(), roles.map(spawn), Instant::now());
    let counter = rig.spawn(&format!("'{}' counter", std::env::current_exe().unwrap().display()));
    let mut variant = 0;
    let retire = |mut application: Process| {
        application.child.kill().unwrap();
        let ended = application.wait();
        for line in ended.out.lines() {
            line.parse().map_or_else(|_| score.count("torn values"), |command| ledger.executed(command));
        }
        if !ended.err.is_empty() {
            eprintln!("{}", ended.err);
            score.count("applications that failed");
        }
    };
    let mut usages = Vec::new();
    std::thread::scope(|scope| {
        for (bus, address) in buses.into_iter().zip([0, 100]) {
            let (rig, score) = (&rig, &score);
            scope.spawn(move || master(rig, bus, address, score, start + length));
        }
        scope.spawn(|| deciding::master(&asking_bus, &ledger, &score, start + length));
        scope.spawn(|| ledger.follow_writes(&rig.open(), &score, start + length));
        while start.elapsed() < length {
            std::thread::sleep(Duration::from_millis(random.random_range(20..200)));
            let picked = random.random_range(0..roles.len());
            let (application, is_early) = (&mut applications[picked], start.elapsed() < length / 3);
            match random.random_range(0..100) {
                ..30 => {
                    // Its successor must not find it still answering.
                    application.signal(Signal::SIGKILL);
                    application.child.wait().unwrap();
                    retire(std::mem::replace(application, spawn(roles[picked])));
                    score.count("applications and TCP clients killed");
                }
                30..50 => {
                    application.signal(Signal::SIGSTOP);
                    score.count("applications and TCP clients stopped");
                }
                50..88 => application.signal(Signal::SIGCONT),
                98.. if is_early => {
                    score.outages.fetch_add(1, Ordering::SeqCst);
                    service.signal(Signal::SIGKILL);
                    service.child.wait().unwrap();
                    service = rig.serve();
                    score.outages.fetch_add(1, Ordering::SeqCst);
                    score.count("service kills");
                }
                _ => {
                    variant = (variant + random.random_range(0..3)) % 4;
                    if !reload_under_stopped_writer(&rig, &service, &counter, &contested_bus, variant) {
                        score.count("updates applied twice");
                    }
                    score.count("reloads");
                    let settled = rig.status().lines.iter().all(|line| line.open);
                    usages.extend((settled && !is_early).then(|| usage(&service)));
                }
            }
        }
        applications.into_iter().chain([counter]).for_each(retire);
    });

    ledger.judge(&score);
    let mut counts = score.counts.into_inner().unwrap();
    FAULTS.into_iter().for_each(|fault| _ = counts.entry(fault).or_default());
    counts.iter().for_each(|(what, count)| println!("{what}: {count}"));
    let median = |part: &[(u64, usize)]| {
        let (mut memory, mut descriptors): (Vec<_>, Vec<_>) = part.iter().copied().unzip();
        (*memory.select_nth_unstable(part.len() / 2).1, *descriptors.select_nth_unstable(part.len() / 2).1)
    };
    let quarter = usages.len() / 4;
    let (early, late) = (median(&usages[..quarter]), median(&usages[3 * quarter..]));
    println!("resident kB and descriptors of the last service: {early:?} in its first quarter, {late:?} in its last");
    assert!(FAULTS.iter().all(|fault| counts[fault] == 0), "there were faults");
    assert!(late.0 <= early.0 + 128 && late.1 == early.1, "memory or descriptors grew");
}
