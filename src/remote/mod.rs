//! Other Modbus devices as sources of values. One thread serves all those of a line or a connection, and
//! uses the image as an application does.
#![forbid(unsafe_code)]

mod decoder;
mod description;
mod feed;
mod link;
mod watch;
mod words;
mod worker;

pub use decoder::Decoder;
pub use description::{Field, RemoteConfig, Setting, Target, Via};
pub use link::{Bell, Link, Way};
pub use words::{cause_name, explain, explain_read};
pub use worker::{Report, Worker};
