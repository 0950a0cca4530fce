//! What an application pays: a call by handle, and the wait for the master's write.

use std::io::{Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use rtud_image::Event;

use crate::support::{PATIENCE, Rig};
use crate::verdict::{Estimate, judge_at_least, judge_at_most, micros, quantile};
use crate::{helper, set_priority};

const ROUNDS: usize = 30;
const CALLS: u32 = 300_000;
const WAKES: usize = 50;
const SLAVE: &str = "baud = 115200\n[[slave]]\nid = 17\nholding = 0\npoint = { name = 'power', table = 'input', address = 0, type = 'f32', max_age = '1s' }";

/// The other end of the socket's round trip.
pub fn echo() {
    let (mut socket, mut value) = (UnixStream::connect("socket").unwrap(), [0; 4]);
    while socket.read_exact(&mut value).and_then(|()| socket.write_all(&value)).is_ok() {}
}

pub fn measure(folder: &Path) {
    handles(folder);
    wakes();
}

fn handles(folder: &Path) {
    let (rig, _bus, _service) = Rig::serving(SLAVE);
    let (listener, _echo) = (UnixListener::bind(rig.path("socket")).unwrap(), rig.spawn(&helper("echo")));
    let mut socket = listener.accept().unwrap().0;
    let mut round_trip = || {
        let (start, trips) = (Instant::now(), CALLS / 100);
        (0..trips).for_each(|_| socket.write_all(&[0; 4]).and_then(|()| socket.read_exact(&mut [0; 4])).unwrap());
        1000.0 * micros(start.elapsed()) / f64::from(trips)
    };
    let set_and_get = |program: String| -> [f64; 2] {
        let printed = rig.run(&format!("'{}' {} {CALLS}", folder.join(program).display(), rig.image)).ok();
        printed.split_whitespace().map(|nanos| nanos.parse().unwrap()).collect::<Vec<_>>().try_into().unwrap()
    };
    for language in ["Rust", "C"] {
        // In nanoseconds.
        let mut round = |number: usize| {
            let mut calls = [[0.0; 2]; 2];
            for side in [number % 2, 1 - number % 2] {
                calls[side] = set_and_get(format!("{}handle-{}", ["", "released-"][side], language.to_lowercase()));
            }
            let [[set, get], [released_set, _]] = calls;
            [set, get, released_set, round_trip()]
        };
        let rounds: [[f64; 4]; ROUNDS] = std::array::from_fn(&mut round);
        let [set, get, released_set, socket] = [0, 1, 2, 3].map(|at| quantile(rounds.map(|it| it[at]), 0.5));
        let ratio = |of: usize, to: usize| Estimate::of_ratios(&rounds.map(|round| round[of] / round[to]));
        let measure = format!("Publishing one f32 by handle, in {language}");
        let figures = format!("{set:.0} against {released_set:.0} ns");
        judge_at_most(&measure, figures, ratio(0, 2), 1.0, "the first release's");
        for (call, at, time) in [("publishing", 0, set), ("reading", 1, get)] {
            let measure = format!("A Unix socket's round trip beside {call} in {language}");
            judge_at_least(&measure, format!("{socket:.0} against {time:.0} ns"), ratio(3, at), 50.0, "the call");
        }
    }
}

/// Both waiters are ordinary threads, and both wakers run under SCHED_FIFO and have just slept.
fn wakes() {
    let (rig, bus, _service) = Rig::serving(SLAVE);
    let (mut writes, woken_at, pause) =
        (rig.open().writes().unwrap(), Mutex::new(None::<Instant>), Duration::from_millis(2));
    let (ours, bare) = std::thread::scope(|scope| {
        let application = scope.spawn(|| {
            let mut samples = Vec::new();
            while samples.len() < ROUNDS * WAKES {
                let Some(Event::Write(write)) = writes.wait(PATIENCE).unwrap() else { panic!("a write was lost") };
                samples.push(micros(write.time.elapsed().unwrap()));
            }
            samples
        });
        // Parking is a futex wait and nothing else.
        let sleeper = scope.spawn(|| {
            let mut samples = Vec::new();
            while samples.len() < ROUNDS * WAKES {
                let parked_at = Instant::now();
                std::thread::park_timeout(PATIENCE);
                samples.extend(woken_at.lock().unwrap().take().map(|since| micros(since.elapsed())));
                assert!(parked_at.elapsed() < PATIENCE, "nobody wakes it");
            }
            samples
        });
        set_priority(60);
        while !application.is_finished() || !sleeper.is_finished() {
            bus.write("11 06 0000 0001");
            std::thread::sleep(pause);
            *woken_at.lock().unwrap() = Some(Instant::now());
            sleeper.thread().unpark();
            std::thread::sleep(pause);
        }
        set_priority(0);
        (application.join().unwrap(), sleeper.join().unwrap())
    });
    let median = |samples: &[f64]| quantile(samples.iter().copied(), 0.5);
    let ratios: Vec<_> = ours.chunks(WAKES).zip(bare.chunks(WAKES)).map(|(a, b)| median(a) / median(b)).collect();
    let (measure, figures) =
        ("From a write to a waiting application, p50", format!("{:.0} against {:.0} us", median(&ours), median(&bare)));
    judge_at_most(measure, figures, Estimate::of_ratios(&ratios), 2.0, "a bare futex wake");
}
