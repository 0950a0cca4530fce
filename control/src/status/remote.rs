//! The status of a device that rtud polls or overhears.

use rtud_protocol::master::RemoteCounters;
use serde::{Deserialize, Serialize};

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct RemoteStatus {
    pub name: String,
    pub id: u8,
    /// Its line's port, or the address that is dialled.
    pub via: String,
    /// Otherwise it is overheard.
    pub polled: bool,
    pub profile: Option<String>,
    pub slaves: Vec<u8>,
    /// It has given values or taken a write, and has no problem.
    pub up: bool,
    /// The kind of its problem, in one word.
    pub cause: Option<String>,
    /// Why it gives no values at all, with the next step.
    pub problem: Option<String>,
    /// What is wrong with some of its values or writes.
    pub warnings: Vec<String>,
    pub last_values_seconds_ago: Option<f64>,
    pub counters: RemoteCounters,
    /// As they are made now, after any that it refused were split.
    pub reads: Vec<ReadStatus>,
    /// The local points that it sets, each with its slave.
    pub points: Vec<(u8, String)>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ReadStatus {
    pub table: String,
    pub address: u16,
    pub count: usize,
    pub every_seconds: f64,
}

impl RemoteStatus {
    /// Its counters by name.
    pub fn named_counters(&self) -> [(&'static str, u64); 8] {
        let counters = self.counters;
        [
            ("requests", counters.requests),
            ("replies", counters.replies),
            ("timeouts", counters.timeouts),
            ("damaged", counters.damaged),
            ("exceptions", counters.exceptions),
            ("discarded", counters.discarded),
            ("writes", counters.writes),
            ("failed_writes", counters.failed_writes),
        ]
    }
}
