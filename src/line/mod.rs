//! One serial line: its port, its direction control, and the real-time thread that serves it.

mod direction;
mod driver;
mod kernel;
mod low_latency;
mod opened;
mod pin;
mod poll;
mod port;
pub mod realtime;
mod serve;
mod settings;
mod sys;
mod tap;
mod thread;
mod transmit;
mod worker;

pub use direction::{AXI_MAY_CRASH, release};
pub use driver::{Driver, holder_of};
pub use kernel::Kernel;
pub use opened::{OpenedPort, PortFacts};
pub use pin::{Pin, PinName};
use port::Port;
pub use settings::{Direction, DirectionMode, Format, Parity, Realtime, Role, Settings};
pub(crate) use sys::time_since_data;
pub use tap::Tap;
pub use thread::Line;

pub use crate::threads::{Activity, Hooks, Notifier, SaveRequests, wait_for};

/// Why a line cannot be served. The message names the device, the cause and the fix.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The device is not there, and may come.
    #[error("{0}")]
    Absent(String),
    /// The device cannot do what the configuration asks.
    #[error("{0}")]
    Unsuited(String),
    /// Permission, another process, or the system stands in the way.
    #[error("{0}")]
    Refused(String),
}
