//! What `rtud` and `rtud-bridge` share: the control socket's types and its client, and reading a file of bounded size.

mod client;
mod file;
mod monitor;
pub mod status;

pub use client::{Client, Error, MONITOR, PATIENCE, STATUS, socket_path};
pub use file::read_file;
pub use monitor::{MonitorEvent, MonitorFrame};
