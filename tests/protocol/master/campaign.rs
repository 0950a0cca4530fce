//! Devices that answer late, in part, twice or not at all, on every kind of port, and a score of what was believed.

use std::collections::HashMap;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use rtud::protocol::master::{Event, Request};
use rtud::protocol::{Framing, Time, with_crc};

use super::bus::{Bus, Sends, TIMEOUT, exception, holding, ms, reply_to, rules};
use crate::simulation::ports::{PORTS, Port};

/// The requests of one bus.
const RUN: u64 = 2000;

/// How many replies in a thousand have each fault.
#[derive(Clone, Copy)]
pub struct Faults(pub u32);

impl Faults {
    pub const NONE: Self = Self(0);
    pub const OFTEN: Self = Self(20);
}

#[derive(Debug, Default)]
pub struct Counts {
    pub requests: u64,
    pub unanswered: u64,
    /// Good frames that came in time and fitted the request, and had another reply's data.
    pub misleading: u64,
    pub values: u64,
    /// Of the values: a doubled reply that confirmed what the read had last, or the true one right behind that,
    pub repeated: u64,
    /// a reply to the same read that came after its time-out,
    pub late: u64,
    /// and data that the registers never had.
    pub wrong: u64,
}

/// One device with each kind of map: reads that all look alike, one read alone, and reads of several lengths.
fn maps(every: Duration) -> Vec<(rtud::protocol::master::Rules, Vec<rtud::protocol::master::Wanted>)> {
    let at = |places: &[(u16, usize)]| places.iter().map(|&(first, count)| holding(first, count, every)).collect();
    vec![
        (rules(1), at(&[(0, 2), (100, 2), (200, 2), (0x0400, 2), (2000, 2), (2100, 2)])),
        (rules(2), at(&[(0, 1)])),
        (rules(3), at(&[(0, 2), (2, 2), (4, 40), (100, 1), (200, 1), (2000, 4)])),
    ]
}

struct Devices {
    random: SmallRng,
    faults: Faults,
    /// Registers change with it. Those from 2000 on are mostly 0, so that different reads have equal replies.
    serial: u32,
    /// Each answers in order.
    free_at: HashMap<u8, Time>,
    /// For each request, its replies so far with whether they were on time.
    replies: HashMap<Vec<u8>, Vec<(Vec<u8>, bool)>>,
    /// The true reply to the latest request, if that was heard.
    truth: Option<Vec<u8>>,
    character: Duration,
}

impl Devices {
    fn strikes(&mut self) -> bool {
        self.random.random_ratio(self.faults.0, 1000)
    }

    fn answer(&mut self, request: &Request, now: Time) -> Sends {
        self.serial += 1;
        let serial = self.serial;
        let register = |address: u16| match address {
            2000.. if !(serial / 50 + u32::from(address)).is_multiple_of(4) => 0,
            2000.. => address,
            _ => (serial.wrapping_mul(2_654_435_761).wrapping_add(u32::from(address) * 40_503) >> 8) as u16,
        };
        let body = if self.strikes() { exception(request, 4) } else { reply_to(request, register) };
        let mut delay = Duration::from_micros(self.random.random_range(2000..20_000));
        if self.strikes() {
            let most = [2, 5, 40][self.random.random_range(0..3)];
            delay = TIMEOUT.mul_f64(self.random.random_range(0.9..f64::from(most)));
        }
        let mut start = (now + delay).max(self.free_at.get(&request.id()).copied().unwrap_or_default());
        self.replies.entry(request.body().into()).or_default().push((body.clone(), start <= now + TIMEOUT + ms(60)));
        self.truth = Some(body.clone());
        let mut sends = Sends::new();
        for _ in 0..if self.strikes() { 0 } else { 1 + usize::from(self.strikes()) } {
            let mut bytes = with_crc(&body);
            let place = self.random.random_range(1..bytes.len());
            if self.strikes() {
                bytes.truncate(place);
            } else if self.strikes() {
                bytes[place] ^= 1 << self.random.random_range(0..8);
            }
            if self.strikes() {
                bytes.insert([0, bytes.len()][place % 2], [0, 0xFF][place / 2 % 2]);
            }
            let end = start + self.character * (bytes.len() as u32 + 4);
            sends.push((start - now, bytes));
            self.free_at.insert(request.id(), end);
            start = end + Duration::from_micros(self.random.random_range(0..30_000));
        }
        if self.strikes() {
            sends.push((delay / 2, with_crc(&[&[9], &body[1..]].concat())));
        }
        sends
    }
}

pub fn run(faults: Faults, requests: u64, seed: u64) -> Counts {
    let (mut counts, mut random) = (Counts::default(), SmallRng::seed_from_u64(seed));
    for (_, port) in PORTS.into_iter().chain([("", Port::Pty); 3]).cycle().take(requests.div_ceil(RUN) as usize) {
        let (baud, every) = ([9600, 115_200][random.random_range(0..2)], ms([1, 300][random.random_range(0..2)]));
        let mut devices = maps(every);
        // Alone on its line, a device gets its requests back to back.
        if random.random() {
            devices = vec![devices.swap_remove(random.random_range(0..3))];
        }
        let mut bus = Bus::on(port, baud, Framing::default(), devices);
        bus.echoes = random.random_ratio(1, 3);
        let (free_at, replies, character) = (HashMap::new(), HashMap::new(), bus.timing.character);
        let random = SmallRng::from_rng(&mut random);
        score(
            &mut bus,
            &mut Devices { random, faults, serial: 0, free_at, replies, truth: None, character },
            &mut counts,
        );
    }
    counts
}

fn score(bus: &mut Bus, devices: &mut Devices, counts: &mut Counts) {
    for _ in 0..RUN {
        devices.truth = None;
        let step = bus.step(Time::MAX, &mut |request, now| devices.answer(request, now)).unwrap();
        counts.requests += 1;
        let Ok(reply) = step.completion.reply else {
            counts.unanswered += 1;
            continue;
        };
        let is_true = devices.truth.as_deref() == Some(&reply);
        counts.misleading += u64::from(!is_true && reply[1] < 0x80);
        if let Some(Event::Values { entries, .. }) = step.event {
            assert_eq!(entries.iter().flat_map(|entry| entry.to_be_bytes()).collect::<Vec<_>>(), reply[3..]);
            counts.values += 1;
            let earlier = devices.replies[step.request.body()].iter().rev().take(8).filter(|it| it.0 == *reply);
            match earlier.map(|&(_, was_on_time)| was_on_time).max() {
                _ if is_true => {}
                Some(true) => counts.repeated += 1,
                Some(false) => counts.late += 1,
                None => counts.wrong += 1,
            }
        }
    }
}
