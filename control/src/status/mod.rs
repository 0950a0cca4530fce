//! What `rtud status` shows. The field names are those of its JSON, and are an interface.

mod diagnosis;
mod from_image;
pub mod prometheus;
mod rejections;
mod remote;
mod started;

use std::collections::BTreeMap;
use std::time::Duration;

use rtud_image::service::WatchdogState;
use rtud_protocol::{Counters, FrameOutcome, Rule};
use serde::{Deserialize, Serialize};

pub use diagnosis::{Diagnosis, Fault, Feed};
pub use remote::{ReadStatus, RemoteStatus};
pub use started::Started;

/// What has not happened for this long is history.
pub const RECENT: Duration = Duration::from_secs(20);

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    pub version: String,
    pub image: String,
    pub pid: u32,
    pub uptime_seconds: f64,
    pub memory_locked: bool,
    /// What is wrong with the service as a whole.
    pub problems: Vec<String>,
    pub lines: Vec<LineStatus>,
    pub listeners: Vec<ListenerStatus>,
    pub remotes: Vec<RemoteStatus>,
    pub slaves: Vec<SlaveStatus>,
    pub started: Started,
    /// It comes from the client, not from the service.
    pub diagnosis: Option<Diagnosis>,
}

/// The hints of a line or a listener, apart from the one that `unreached` stands for.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Causes {
    pub present: Vec<String>,
    /// Their counters have not risen lately.
    pub past: Vec<String>,
    /// They come from the settings, not from traffic.
    pub lasting: Vec<String>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ListenerStatus {
    /// With the port that it really has. One that dials is known by what it dials.
    pub listen: String,
    /// What it dials, if it does.
    pub connect: Option<String>,
    /// It has its address, or the connection that it dials.
    pub open: bool,
    /// Why it is not open.
    pub problem: Option<String>,
    pub framing: String,
    pub shared_bus: bool,
    pub writable: bool,
    /// `None` admits any client.
    pub allow: Option<Vec<String>>,
    pub max_connections: usize,
    pub slaves: Vec<u8>,
    /// The addresses of those that are connected.
    pub clients: Vec<String>,
    pub counters: ListenerCounters,
    pub hints: Vec<String>,
    pub causes: Causes,
    /// Why a master that is there does not reach a slave.
    pub unreached: Option<Fault>,
}

/// Since the service started.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ListenerCounters {
    /// Or dialled.
    pub accepted: u64,
    /// Not in `allow`.
    pub refused_clients: u64,
    /// Closed to make room for others.
    pub evicted: u64,
    pub requests: u64,
    pub exceptions: u64,
    pub unanswered: u64,
    pub refused_writes: u64,
    pub unknown_units: u64,
    pub bad_protocol_ids: u64,
    pub bad_lengths: u64,
    pub bad_crcs: u64,
    pub broadcasts: u64,
    /// Their replies, and on a shared bus their requests.
    pub other_slaves: u64,
    /// With registration packets.
    pub heartbeats: u64,
    pub echoes: u64,
    /// Of the echoes, those that may have been repeated requests.
    pub guessed_echoes: u64,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct LineStatus {
    pub device: String,
    pub role: String,
    pub open: bool,
    /// Why it is not open, or not responsive.
    pub problem: Option<String>,
    pub driver: Option<String>,
    pub baud: u32,
    pub data_bits: u8,
    pub parity: String,
    pub stop_bits: u8,
    pub mode: String,
    pub direction: String,
    pub timing: String,
    pub batching: Option<String>,
    pub turnaround_us: u64,
    /// Whether the adapter hears itself, once that is known.
    pub echo: Option<bool>,
    pub realtime: bool,
    pub priority: u8,
    pub cpu: Option<usize>,
    pub slaves: Vec<u8>,
    /// The other ids that good frames have carried.
    pub other_ids: Vec<u8>,
    pub frames: BTreeMap<FrameOutcome, u64>,
    pub reply_delay_us: Option<Delays>,
    pub hints: Vec<String>,
    pub causes: Causes,
    /// Why a master that is there does not reach a slave.
    pub unreached: Option<Fault>,
}

impl LineStatus {
    /// Whether rtud is a slave on it. A service from before there were roles names none.
    pub fn is_slaves(&self) -> bool {
        matches!(self.role.as_str(), "slave" | "")
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Delays {
    pub p50: u64,
    pub p90: u64,
    pub p99: u64,
    pub max: u64,
}

/// A slave on all its lines and listeners together.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct SlaveStatus {
    pub id: u8,
    /// The ids that it answers under.
    pub answers_as: Vec<u8>,
    pub profile: Option<String>,
    pub listen_only: bool,
    pub counters: Counters,
    pub last_request: Option<LastRequest>,
    /// What the master asked for and the slave lacks.
    pub missing: Vec<Missing>,
    /// The requests that got an exception or silence, by the rule behind that.
    #[serde(flatten, with = "rejections::lists")]
    pub rejected: Vec<Rejected>,
    /// What `ignore_writes` has dropped.
    pub dropped_writes: Vec<Dropped>,
    /// How many points were written in part and never completed.
    pub dropped_parts: u64,
    /// The values that the master does not get as they were published.
    pub warnings: Vec<Warning>,
    pub watchdog: Option<WatchdogStatus>,
    /// What it leaves to applications.
    pub asks: Vec<Asked>,
    /// These four come from the image, not from the service.
    pub state: Option<String>,
    pub stale_points: Vec<String>,
    /// The computed points whose result is not finite or does not fit, and the points that are not plausible.
    pub invalid_points: Vec<String>,
    pub lacks: Vec<Lack>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Asked {
    /// "writes", or such as "function 65".
    pub subject: String,
    /// The id of the process that answers, which is 0 if that is in another container.
    pub process: Option<i32>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct WatchdogStatus {
    pub seconds: f64,
    /// "unarmed", "armed" or "expired".
    pub state: String,
    /// Since the service started.
    pub expiries: u64,
}

impl WatchdogStatus {
    pub fn has_expired(&self) -> bool {
        self.state == WatchdogState::Expired.word()
    }
}

/// Inputs without which the master does not get some of its values.
#[derive(Debug, Serialize, Deserialize)]
pub struct Lack {
    /// What it gets instead, such as "no answers".
    pub effect: String,
    /// It is a meter's power, and so all that the meter measures.
    pub is_power: bool,
    /// The sets of inputs of which any one would mend it, the likeliest first. Each input has its age in seconds.
    pub ways: Vec<Vec<(String, Option<f64>)>>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Warning {
    pub point: String,
    pub text: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Dropped {
    pub table: String,
    pub address: u16,
    pub count: usize,
    pub requests: u64,
    /// Since the last of them, once that is [a while](RECENT) ago.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub seconds_ago: Option<f64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct LastRequest {
    pub function: u8,
    pub seconds_ago: f64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Rejected {
    /// `None` for silence.
    pub exception: Option<u8>,
    pub rule: Rule,
    /// The point whose rule it is.
    pub point: Option<String>,
    /// The rule in words, with the point or the addresses.
    pub reason: String,
    pub requests: u64,
    /// Since the last of them, once that is [a while](RECENT) ago.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub seconds_ago: Option<f64>,
}

/// A range that the master asked for.
#[derive(Debug, Serialize, Deserialize)]
pub struct Missing {
    pub table: String,
    pub address: u16,
    pub count: usize,
    pub requests: u64,
    /// The first and last address of each part that is not declared.
    pub undeclared: Vec<[u16; 2]>,
    pub hint: Option<String>,
    /// Since the last of them, once that is [a while](RECENT) ago.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub seconds_ago: Option<f64>,
}
