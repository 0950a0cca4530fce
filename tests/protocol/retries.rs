//! Masters that ask again sooner than the hold time, on every kind of port.

use std::time::Duration;

use rtud::protocol::FrameOutcome::*;
use rtud::protocol::{Batching, Time, Timing, with_crc};

use crate::line::char_of;
use crate::rig::*;
use crate::simulation::ports::{Port, Transit};
use crate::simulation::settings;

/// A master with the shortest time-out that can work.
struct Master {
    rig: Rig,
    port: Port,
    timeout: Duration,
    /// When the wire is free for its next frame.
    clock: Time,
    /// Replies that waited for the hold time, and started while the port was keeping the next try back.
    collisions: usize,
}

impl Master {
    /// Sends frames t3.5 apart, and returns the reply that starts within the time-out.
    fn ask(&mut self, frames: &[Vec<u8>]) -> Option<Vec<u8>> {
        let (timing, mut wire) = (self.rig.timing, Vec::new());
        for frame in frames {
            self.clock += if wire.is_empty() { Duration::ZERO } else { timing.t35 };
            for char in chars(frame) {
                self.clock += timing.character;
                wire.push(Transit { char, end: self.clock, read_at: Time::ZERO });
            }
        }
        self.port.deliver(&mut wire, 0, &timing, || Duration::ZERO);
        let mut collided = false;
        for read in wire.chunk_by(|one, next| one.read_at == next.read_at) {
            while self.rig.line.run(read[0].read_at).is_some() {
                self.collisions += 1;
                collided = true;
            }
            self.rig.line.read(&read.iter().map(|it| char_of(it.char.byte, collided)).collect::<Vec<_>>());
        }
        self.clock += self.timeout;
        self.rig.line.run(self.clock).map(|reply| reply.to_vec())
    }
}

/// What comes before the first try. With nothing, the service starts in the middle of that try.
fn disturbances() -> Vec<Vec<u8>> {
    let (bad_crc, long_frame) = (hex("11 03 0000 0002 0000"), hex("11 10 0000 007B F6 0102"));
    let neighbours_long_frame = hex("05 03 FA 01");
    vec![vec![], bad_crc, long_frame, neighbours_long_frame, hex("A7 93 C1"), hex("07 41 55"), vec![0x55; 700]]
}

/// The neighbours' frames that the master puts before each try.
fn other_polls() -> [Vec<Vec<u8>>; 3] {
    let vendor = vec![rtu("06 41 010203"), rtu("06 41 0405060708")];
    [vec![], vec![rtu("05 03 0000 0001"), rtu("05 03 02 1234")], vendor]
}

/// Expects a reply by try number `allowed` in every situation. One late reply may run into a try; that is new
/// damage, after which the tries count anew. `exchange` gives each try's request and reply.
fn answered_by(allowed: usize, exchange: impl Fn(usize) -> [Vec<u8>; 2]) {
    let mut rig = Some(Rig::new());
    for (setting, baud) in settings().flat_map(|it| [1200, 9600, 115_200].map(|baud| (it, baud))) {
        let timing = Timing { batching: setting.batching(), paced: setting.port != Port::Pty, ..Timing::new(baud, 11) };
        let timeout = setting.port.delay(&timing) + timing.turnaround + TICK;
        for (damage, polls) in disturbances().into_iter().flat_map(|it| other_polls().map(|polls| (it.clone(), polls)))
        {
            for waits_after_damage in [true, false] {
                let mut started = rig.take().unwrap();
                started.restart(timing);
                if !damage.is_empty() {
                    started.stays_silent(PATIENCE);
                }
                let mut master =
                    Master { clock: started.line.now, rig: started, port: setting.port, timeout, collisions: 0 };
                let mut before = Vec::from_iter(Some(damage.clone()).filter(|damage| !damage.is_empty()));
                if waits_after_damage && !before.is_empty() {
                    assert_eq!(master.ask(&std::mem::take(&mut before)), None);
                }
                let answered = (1..=2 * allowed + 1).any(|attempt| {
                    if attempt > allowed && master.collisions == 0 {
                        return false;
                    }
                    let [request, reply] = exchange(attempt);
                    let heard = master.ask(&[std::mem::take(&mut before), polls.clone(), vec![request]].concat());
                    assert!(heard.as_ref().is_none_or(|heard| *heard == reply), "{heard:02X?}");
                    heard.is_some()
                });
                let damage = &damage[..damage.len().min(9)];
                assert!(
                    answered && master.collisions <= 1,
                    "{} {timing:?} after {damage:02X?} with {polls:02X?}",
                    setting.name
                );
                rig = Some(master.rig);
            }
        }
    }
}

#[test]
fn a_read_is_answered_by_the_second_try() {
    answered_by(2, |_| [rtu("11 04 0000 0001"), rtu("11 04 02 0000")]);
    answered_by(2, |attempt| {
        [
            rtu(&format!("11 04 0000 000{attempt}")),
            rtu(&format!("11 04 {:02X} {}", 2 * attempt, "0000".repeat(attempt))),
        ]
    });
}

#[test]
fn a_write_is_answered_by_the_third_try() {
    answered_by(3, |_| [rtu("11 06 0000 0007"), rtu("11 06 0000 0007")]);
    answered_by(3, |attempt| [0; 2].map(|_| rtu(&format!("11 06 000{attempt} 0007"))));
    answered_by(3, |_| [rtu(&format!("11 10 0000 007B F6 {}", "1234".repeat(123))), rtu("11 10 0000 007B")]);
}

#[test]
fn a_request_whose_end_is_a_good_frame_by_chance_locks_nobody_out() {
    let request = |value: u16| rtu(&format!("11 10 0000 0004 08 {value:04X} 0506 0000 0001"));
    let ends_in_a_frame = |request: &Vec<u8>| with_crc(&request[9..15]) == request[9..];
    let request = (0..=u16::MAX).map(request).find(ends_in_a_frame).unwrap();
    answered_by(3, |_| [request.clone(), rtu("11 10 0000 0004")]);
}

#[test]
fn a_request_of_unknown_length_is_answered_by_the_third_try() {
    answered_by(3, |_| [rtu("11 41 0102030405"), rtu("11 C1 01")]);
}

#[test]
fn a_pseudo_terminal_that_ignores_its_baud_rate_still_shows_the_time_outs() {
    let mut rig = Rig::with(|plan| plan.timing = Timing { paced: false, ..Timing::new(1200, 11) });
    let write = rtu("11 10 0000 0002 04 0001 0002");
    for frame in [&hex("A7 93 C1"), &write] {
        rig.line.read(&chars(frame));
        rig.stays_silent(ms(50));
    }
    rig.line.read(&chars(&write));
    assert_eq!(rig.replies(&rtu("11 10 0000 0002")), rig.timing.t35);
    assert_eq!(rig.outcomes(), [Malformed, TooLate, Answered]);
}

/// A line at 9600 baud on `port`, whose master waits no longer than it must.
fn hasty_master(rig: Rig, port: Port, batching: Batching) -> Master {
    let (mut rig, timing) = (rig, Timing { batching, paced: port != Port::Pty, ..Timing::new(9600, 11) });
    rig.restart(timing);
    rig.stays_silent(PATIENCE);
    let timeout = port.delay(&timing) + timing.turnaround + timing.character;
    Master { clock: rig.line.now, rig, port, timeout, collisions: 0 }
}

#[test]
fn the_retry_of_a_damaged_write_is_answered() {
    let (write, mut rig) = (rtu("11 10 0000 0002 04 0102 0304"), Rig::new());
    let cut = (2..write.len()).map(|length| write[..length].to_vec());
    let flipped = (0..write.len()).map(|at| changed(write.clone(), |it| it[at] ^= 0x10));
    let holed = (0..write.len()).map(|at| changed(write.clone(), |it| _ = it.remove(at)));
    let first_tries: Vec<_> = cut.chain(flipped).chain(holed).collect();
    for (setting, first_try) in settings().flat_map(|setting| first_tries.iter().map(move |it| (setting, it))) {
        let mut master = hasty_master(rig, setting.port, setting.batching());
        assert_eq!(master.ask(std::slice::from_ref(first_try)), None);
        let reply = master.ask(std::slice::from_ref(&write));
        assert_eq!(reply, Some(rtu("11 10 0000 0002")), "{} after {first_try:02X?}", setting.name);
        rig = master.rig;
    }
}

#[test]
fn a_payload_that_a_neighbour_or_a_broadcast_repeats_is_no_retry() {
    let (mut rig, write) = (Rig::new(), rtu("11 06 0000 DEAD"));
    for (header, outcome) in [(hex("05 03 0A"), OtherSlave), (hex("00 10 0010 0005 0A"), Broadcast)] {
        let carrier = with_crc(&[&header, &write[..], &[1, 2]].concat());
        for _ in 0..10 {
            for part in [&header, &write, &carrier[header.len() + 8..]] {
                rig.stays_silent(ms(16));
                rig.send(part);
            }
        }
        rig.stays_silent(PATIENCE);
        assert_eq!(rig.outcomes(), [outcome; 10]);
    }
}

#[test]
fn an_unknown_function_gets_its_exception_at_the_first_try() {
    let mut rig = Rig::new();
    for (setting, length) in settings().flat_map(|setting| [0, 4, 12, 100].map(|length| (setting, length))) {
        let mut master = hasty_master(rig, setting.port, setting.batching());
        let request = rtu(&format!("11 41 {}", "5A".repeat(length)));
        assert_eq!(master.ask(&[request]), Some(rtu("11 C1 01")), "{}, {length} bytes", setting.name);
        rig = master.rig;
    }
}

#[test]
fn a_master_that_has_not_waited_for_the_hold_time_gets_no_reply_after_it() {
    let (mut rig, write) = (Rig::new(), |value| rtu(&format!("11 06 000{value} 000{value}")));
    let after_noise = |rig: &mut Rig, value| {
        rig.stays_silent(PATIENCE);
        rig.send(b"noise");
        rig.stays_silent(ms(5));
        rig.send(&write(value));
    };
    let give_up = |rig: &mut Rig, value| {
        after_noise(rig, value);
        rig.stays_silent(ms(20));
        rig.send(&rtu("05 03 0000 0001"));
    };
    give_up(&mut rig, 1);
    after_noise(&mut rig, 2);
    assert_eq!(rig.replies(&write(2)), rig.timing.hold(8), "once is not enough");
    give_up(&mut rig, 3);
    after_noise(&mut rig, 4);
    rig.stays_silent(Duration::from_secs(600));
    // Its time-out may have been changed by now.
    after_noise(&mut rig, 5);
    assert_eq!(rig.replies(&write(5)), rig.timing.hold(8));
    assert_eq!(rig.holding(1, 5), [0, 2, 0, 0, 5]);
}

#[test]
fn a_master_that_was_wrongly_taken_for_impatient_is_answered_by_the_third_try() {
    let (mut rig, read) = (Rig::new(), [hex("F9"), rtu("11 04 0000 0001")].concat());
    for value in 1..=2 {
        for frame in [b"noise".to_vec(), rtu(&format!("11 06 0000 000{value}")), rtu("05 03 0000 0001")] {
            rig.send(&frame);
            rig.stays_silent(ms(20));
        }
        rig.stays_silent(PATIENCE);
    }
    let tries = [0; 4].map(|_| !rig.exchange(&read).is_empty());
    assert_eq!(tries, [false, false, true, true]);
    assert_eq!(rig.report().statistics.unconfirmed, 4, "each has its reason");
}
