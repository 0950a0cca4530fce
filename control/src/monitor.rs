//! The frames that a monitor gets.

use std::time::Duration;

use rtud_protocol::{FrameOutcome, Mode, TcpFraming};
use serde::{Deserialize, Serialize};

/// What a monitor is told.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum MonitorEvent {
    /// From here on, every frame is reported or counted as lost.
    Watching,
    Frame(MonitorFrame),
    Lost(u64),
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct MonitorFrame {
    /// The port, or the listener's address.
    pub device: String,
    pub ascii: bool,
    /// When it began and ended, since 1970.
    pub start: Duration,
    pub end: Duration,
    /// Address, PDU and check; or an MBAP header, and the PDU.
    pub bytes: Vec<u8>,
    /// `None` for a frame that we sent.
    pub outcome: Option<FrameOutcome>,
    /// Why a request got no reply, or why the frame that we sent is an exception.
    #[serde(default)]
    pub reason: Option<String>,
    /// The address of a TCP client.
    #[serde(default)]
    pub client: Option<String>,
    #[serde(default)]
    pub mbap: bool,
    /// What it says, in words.
    #[serde(default)]
    pub meaning: String,
    #[serde(default)]
    pub is_reply: bool,
}

impl MonitorFrame {
    /// Its address and PDU.
    pub fn body(&self) -> &[u8] {
        if self.mbap {
            return TcpFraming::Mbap.body(&self.bytes);
        }
        let check = if self.ascii { Mode::Ascii } else { Mode::Rtu }.check_length();
        &self.bytes[..self.bytes.len().saturating_sub(check)]
    }
}
