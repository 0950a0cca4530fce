//! What the tests and benchmarks of the running program share: pseudo-terminals, and a service to talk to.
#![allow(dead_code, unused_imports, reason = "each program that includes this uses a part")]

mod bus;
mod device;
mod hex;
mod process;
mod rig;
mod tcp;

use std::time::{Duration, Instant};

pub use bus::Bus;
pub use device::{Device, float};
pub use hex::hex;
pub use process::{Ended, Process};
pub use rig::Rig;
pub use tcp::{TcpClient, mbap};

pub const RTUD: &str = env!("CARGO_BIN_EXE_rtud");
/// Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(30);

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

#[track_caller]
pub fn assert_has(text: &str, parts: &[&str]) {
    parts.iter().for_each(|part| assert!(text.contains(part), "{part:?} is not in:\n{text}"));
}
