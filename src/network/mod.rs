//! Modbus TCP: the listeners, their connections, and the one thread of ordinary priority that serves them all.
//!
//! A `[[tcp]]` with `connect` is a listener too. Its one connection comes from a dialer in place of a socket. A
//! remote's connection is dialled too, and served by the remote's own thread.
//!
//! Nothing here is shared with a line thread except the image, in which this thread writes as an application does.
#![forbid(unsafe_code)]

mod connection;
mod counters;
mod dialer;
mod listener;
mod master;
mod masters;
mod socket;
mod thread;

use std::net::SocketAddr;

pub use connection::CapturedAdu;
pub use dialer::{DialNews, Dialer};
use ipnet::IpNet;
pub use listener::{Listener, Source};
pub use master::MasterConnection;
pub use rtud_control::status::ListenerCounters;
pub use socket::{BindError, bind};
pub use thread::NetworkThread;

use crate::protocol::StreamRules;

/// Settings with the same endpoint can use the same socket or dialer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Endpoint {
    Listen {
        address: SocketAddr,
        /// Another listener has the port for IPv4. Otherwise `[::]` takes those clients too.
        only_ipv6: bool,
    },
    /// A host's name or address, and a port.
    Connect(String),
}

impl Endpoint {
    /// The address to listen at.
    pub fn local(&self) -> Option<SocketAddr> {
        match self {
            Self::Listen { address, .. } => Some(*address),
            Self::Connect(_) => None,
        }
    }
}

impl std::fmt::Display for Endpoint {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Listen { address, .. } => address.fmt(f),
            Self::Connect(target) => target.fmt(f),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ListenerSettings {
    pub endpoint: Endpoint,
    pub rules: StreamRules,
    pub writable: bool,
    /// `None` admits any client.
    pub allow: Option<Vec<IpNet>>,
    pub max_connections: usize,
}

impl ListenerSettings {
    /// Such as "RTU over TCP, shared bus, read-only".
    pub fn summary(&self) -> String {
        let framing = crate::word(&self.rules.framing).to_uppercase();
        let bus = if self.rules.shared_bus { ", shared bus" } else { "" };
        format!("{framing} over TCP{bus}, {}", if self.writable { "writable" } else { "read-only" })
    }
}
