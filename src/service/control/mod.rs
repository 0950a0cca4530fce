//! The service's end of the control socket, through which `rtud status`, `rtud monitor` and the bridge reach it.

mod frames;
mod server;

pub use rtud_control::{Client, MonitorEvent, MonitorFrame, socket_path};
use rtud_control::{MONITOR, PATIENCE, STATUS};
pub(super) use server::Server;
