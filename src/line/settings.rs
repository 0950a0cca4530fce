//! What the user asks of a line.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use super::PinName;
use crate::protocol::{Batching, Framing, Timing};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Parity {
    Even,
    Odd,
    None,
}

/// The speed and make-up of a character.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Format {
    pub baud: u32,
    pub data_bits: u8,
    pub parity: Parity,
    pub stop_bits: u8,
}

impl Default for Format {
    /// The standard's (Serial 3.2 and 2.5.1).
    fn default() -> Self {
        Self { baud: 19200, data_bits: 8, parity: Parity::Even, stop_bits: 1 }
    }
}

impl Format {
    pub fn timing(self) -> Timing {
        Timing::new(self.baud, (1 + self.data_bits + u8::from(self.parity != Parity::None) + self.stop_bits).into())
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parity = match self.parity {
            Parity::Even => 'E',
            Parity::Odd => 'O',
            Parity::None => 'N',
        };
        write!(f, "{} {}{parity}{}", self.baud, self.data_bits, self.stop_bits)
    }
}

/// Who switches the RS-485 driver on for a reply.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum DirectionMode {
    /// The kernel if the port can, otherwise nobody
    #[default]
    Auto,
    /// The kernel's RS-485 mode
    Kernel,
    /// rtud, with a GPIO pin
    Gpio,
    /// rtud, with the port's RTS line
    Rts,
    /// Nobody: the adapter switches by itself
    None,
}

/// `None` leaves a kernel setting as the device tree made it, and means "no" or zero in the other modes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Direction {
    pub mode: DirectionMode,
    pub pin: Option<PinName>,
    pub active_low: Option<bool>,
    pub delay_before: Option<Duration>,
    pub delay_after: Option<Duration>,
    pub receive_while_sending: Option<bool>,
    pub termination: Option<bool>,
}

/// Whether the line thread runs under SCHED_FIFO with locked memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Realtime {
    /// If it is allowed to
    #[default]
    Auto,
    Required,
    Off,
}

/// What rtud is on a line.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Role {
    #[default]
    Slave,
    Master,
    /// It never sends.
    Listen,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub device: PathBuf,
    pub role: Role,
    pub format: Format,
    pub framing: Framing,
    /// `None` is t3.5.
    pub turnaround: Option<Duration>,
    /// `None` asks the driver.
    pub batching: Option<Batching>,
    /// Ask a USB adapter for its shortest latency timer.
    pub low_latency: bool,
    pub direction: Direction,
    pub realtime: Realtime,
    pub priority: u8,
    pub cpu: Option<usize>,
}

impl Settings {
    /// Just below the interrupt threads of a PREEMPT_RT kernel, which bring the bytes.
    pub const DEFAULT_PRIORITY: u8 = 49;

    pub fn new(device: impl Into<PathBuf>) -> Self {
        Self {
            device: device.into(),
            role: Role::default(),
            format: Format::default(),
            framing: Framing::default(),
            turnaround: None,
            batching: None,
            low_latency: true,
            direction: Direction::default(),
            realtime: Realtime::default(),
            priority: Self::DEFAULT_PRIORITY,
            cpu: None,
        }
    }
}
