//! What `rtud` and `rtud-bridge` share: the control socket's types and its client, what a status means, and reading a
//! file of bounded size.

mod client;
mod file;
pub mod meter;
mod monitor;
pub mod status;
pub mod words;

pub use client::{Client, Error, MONITOR, PATIENCE, STATUS};
pub use file::read_file;
pub use monitor::{MonitorEvent, MonitorFrame};
pub use rtud_image::service::socket_path;
