//! An impatient master whose writes and commands go to an application that is slow, stopped and killed.
//!
//! Each request carries a number of its own. It may be executed once for each reply that it got, or once without any.

use std::collections::HashMap;
use std::sync::Mutex;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rtud::protocol::with_crc;
use rtud_image::{Event, Image};

use crate::support::Bus;
use crate::{Score, TIME_OUT};

pub const KEYS: &str = "ask_timeout = '100ms'\nfunction = [{ code = 65, length = 4 }]\n\
    point = [{ name = 'order', table = 'holding', address = 6000, type = 'u32', ask = true }]";
const ADDRESS: [u8; 2] = 6000u16.to_be_bytes();
const IMPATIENT: Duration = Duration::from_millis(30);
/// Longer than `ask_timeout`.
const ANY_ANSWER: Duration = Duration::from_millis(200);
const REFUSAL: u8 = 7;

fn is_refused(number: u32) -> bool {
    number.is_multiple_of(5)
}

/// Prints each command that it executes.
pub fn application() -> rtud_image::Result<()> {
    let mut random = StdRng::seed_from_u64(std::process::id().into());
    for request in Image::open(&std::env::var("RTUD_IMAGE").unwrap())?.requests()? {
        let request = request?;
        let number = u32::from_be_bytes(*request.data.last_chunk().unwrap());
        if !request.is_write() {
            println!("{number}");
        }
        if random.random_ratio(1, 10) {
            std::thread::sleep(Duration::from_millis(random.random_range(0..150)));
        }
        match request.is_write() {
            true if request.points != [("order".into(), number.into())] => panic!("{request:?}"),
            true if is_refused(number) => request.refuse(REFUSAL)?,
            true => request.accept()?,
            false => request.reply(&(!number).to_be_bytes())?,
        }
    }
    Ok(())
}

/// For each number, how often it was executed, and how often it may have been.
#[derive(Default)]
pub struct Ledger {
    executed: Mutex<HashMap<u32, usize>>,
    allowed: Mutex<HashMap<u32, usize>>,
}

impl Ledger {
    pub fn executed(&self, number: u32) {
        *self.executed.lock().unwrap().entry(number).or_default() += 1;
    }

    pub fn follow_writes(&self, image: &Image, score: &Score, end: Instant) {
        let mut writes = image.writes().unwrap();
        while Instant::now() < end {
            match writes.wait(ANY_ANSWER).unwrap() {
                Some(Event::Write(write)) => {
                    write.points.iter().for_each(|(_, value)| self.executed(value.as_int().unwrap() as u32));
                }
                Some(Event::Lost(_)) => score.count("gaps in the journal that the check reads"),
                None => {}
            }
        }
    }

    pub fn judge(&self, score: &Score) {
        let allowed = self.allowed.lock().unwrap();
        for (number, &count) in self.executed.lock().unwrap().iter() {
            match allowed.get(number) {
                None | Some(0) => score.count("asked writes executed against their answer"),
                Some(&most) if count > most => score.count("asked requests executed twice"),
                Some(_) if count > 1 => score.count("retries that crossed their reply, and were executed again"),
                Some(_) => {}
            }
        }
    }
}

/// Reads the point, which also ends the request before. Returns what came ahead of that reply, and the value.
fn read_back(bus: &Bus, mut heard: Vec<u8>) -> Option<(Vec<u8>, u32)> {
    let start = Instant::now();
    bus.send(&with_crc(&[17, 3, ADDRESS[0], ADDRESS[1], 0, 2]));
    loop {
        heard.extend(bus.take(TIME_OUT.checked_sub(start.elapsed())?));
        if let Some((before, reply @ [17, 3, 4, value @ .., _, _])) = heard.split_last_chunk::<9>()
            && with_crc(&reply[..7]) == reply
        {
            return Some((before.into(), u32::from_be_bytes(*value)));
        }
    }
}

pub fn master(bus: &Bus, ledger: &Ledger, score: &Score, end: Instant) {
    let mut random = StdRng::seed_from_u64(65);
    for number in (1u32..).take_while(|_| Instant::now() < end) {
        let (is_write, tries) = (random.random_bool(0.5), random.random_range(1..=6));
        let head = if is_write { vec![17, 16, ADDRESS[0], ADDRESS[1], 0, 2, 4] } else { vec![17, 65] };
        let request = with_crc(&[&head[..], &number.to_be_bytes()].concat());
        let (outages, mut heard, mut tried) = (score.outages.load(Ordering::SeqCst), Vec::new(), 0);
        while heard.is_empty() && tried < tries {
            bus.send(&request);
            (heard, tried) = (bus.take(IMPATIENT), tried + 1);
        }
        if tried > 1 {
            score.count("asked requests that were retried");
            // The reply may have crossed the retry, which then gets one of its own.
            std::thread::sleep(if heard.is_empty() { Duration::ZERO } else { ANY_ANSWER });
        }
        let outcome = read_back(bus, heard);
        let is_disturbed = outages % 2 == 1 || score.outages.load(Ordering::SeqCst) != outages;
        let most = match outcome.filter(|_| !is_disturbed) {
            Some((replies, value)) => check_replies(&request, &replies, value, score),
            None if is_disturbed => tried,
            None => {
                score.count("requests missed without cause");
                tried
            }
        };
        ledger.allowed.lock().unwrap().insert(number, if is_write && is_refused(number) { 0 } else { most });
    }
}

/// Returns how often the request may have been executed. `value` is the point's afterwards.
fn check_replies(request: &[u8], mut replies: &[u8], value: u32, score: &Score) -> usize {
    let (function, number) = (request[1], u32::from_be_bytes(*request[..request.len() - 2].last_chunk().unwrap()));
    let done = match function {
        16 if is_refused(number) => with_crc(&[17, 0x90, REFUSAL]),
        16 => with_crc(&request[..6]),
        _ => with_crc(&[&request[..2], &(!number).to_be_bytes()].concat()),
    };
    let (failed, mut counts) = (with_crc(&[17, function | 0x80, 4]), [0; 2]);
    while let Some(kind) = [&done, &failed].iter().position(|reply| replies.starts_with(reply)) {
        replies = &replies[[done.len(), failed.len()][kind]..];
        counts[kind] += 1;
    }
    score.count(match (counts[0], counts[1]) {
        _ if !replies.is_empty() => "wrong replies",
        (1.., _) if function == 16 && !is_refused(number) && value != number => "acknowledged writes lost",
        (1.., _) => "asked requests that were answered",
        (0, 1..) => "asked requests that got exception 04",
        (0, 0) => "asked requests that the master gave up",
    });
    // A write takes effect only together with its reply. A command may have been executed whatever came of it.
    if function == 16 { counts[0] } else { (counts[0] + counts[1]).max(1) }
}
