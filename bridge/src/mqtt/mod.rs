//! The broker. Subscriptions and publishing have a connection each, so that a large map never delays an input.

pub mod commands;
mod discovery;
pub mod patterns;
mod presence;
pub mod publisher;
mod retained;
pub mod subscriber;
pub mod topics;

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use rumqttc::{
    Client, ConnectReturnCode, Connection, ConnectionError, Error, LastWill, MqttOptions, StateError, TlsConfiguration,
    TlsError, Transport,
};
use ureq::http::Uri;

use crate::config::Mqtt;
use crate::network;

/// A broker that has vanished is noticed within twice this.
const KEEP_ALIVE: Duration = Duration::from_secs(10);
/// MQTT's own limit. With a lower one, an oversized retained message would end every connection as it began.
const MAX_PACKET_BYTES: usize = 1 << 28;
const QUEUED_REQUESTS: usize = 64;
/// Giving up a subscription that we never had costs nothing, needs no rights, and gets an answer.
const PROBE: &str = "rtud-bridge/probe";

pub struct Broker {
    host: String,
    port: u16,
    transport: Transport,
    login: Option<(String, String)>,
    client_id: String,
}

impl Broker {
    pub fn new(config: &Mqtt) -> Result<Self, String> {
        let url: Uri = config.url.parse().map_err(|_| "the broker's `url` is not valid")?;
        let host = url.host().unwrap_or_default();
        let (transport, usual_port) = if url.scheme_str() == Some("mqtts") {
            (Transport::Tls(TlsConfiguration::Rustls(config.trust().client_config()?)), 8883)
        } else {
            (Transport::Tcp, 1883)
        };
        let password = config.password.as_ref().map(|secret| secret.read()).transpose()?;
        // A broker drops a client when another comes with the same id, and boards often share a host name.
        let random_id = || format!("rtud-{:08x}", RandomState::new().hash_one(0) as u32);
        Ok(Self {
            host: host.into(),
            port: url.port_u16().unwrap_or(usual_port),
            transport,
            login: config.username.clone().map(|user| (user, password.unwrap_or_default())),
            client_id: config.client_id.clone().unwrap_or_else(random_id),
        })
    }

    /// Each connection has a clean session and new queues, so nothing old is delivered after an outage.
    fn connect(&self, role: &str, will: Option<LastWill>) -> Result<(Client, Connection), String> {
        let mut options = MqttOptions::new(format!("{}-{role}", self.client_id), &self.host, self.port);
        options.set_keep_alive(KEEP_ALIVE).set_max_packet_size(MAX_PACKET_BYTES, MAX_PACKET_BYTES);
        options.set_transport(self.transport.clone());
        if let Some((user, password)) = &self.login {
            options.set_credentials(user, password);
        }
        if let Some(will) = will {
            options.set_last_will(will);
        }
        let (client, mut connection) = Client::new(options, QUEUED_REQUESTS);
        connection.eventloop.network_options.set_tcp_nodelay(true);
        // The first event is the broker's CONNACK.
        if let Ok(Err(cause)) = connection.recv() {
            return Err(self.explain(&cause));
        }
        Ok((client, connection))
    }

    fn explain(&self, cause: &ConnectionError) -> String {
        use ConnectReturnCode::{BadUserNamePassword, NotAuthorized};
        let Self { host, port, .. } = self;
        let why = match cause {
            ConnectionError::ConnectionRefused(BadUserNamePassword | NotAuthorized) => {
                return format!("the broker at {host}:{port} refuses the login; check `username` and `password`");
            }
            ConnectionError::Io(cause)
            | ConnectionError::Tls(TlsError::Io(cause))
            | ConnectionError::MqttState(StateError::Io(cause) | StateError::Deserialization(Error::Io(cause))) => {
                network::explain(cause)
            }
            ConnectionError::MqttState(StateError::ConnectionAborted) => network::CLOSED.into(),
            ConnectionError::NetworkTimeout
            | ConnectionError::FlushTimeout
            | ConnectionError::MqttState(StateError::AwaitPingResp) => network::SILENT.into(),
            cause => cause.to_string(),
        };
        format!("no connection to the broker at {host}:{port}: {why}")
    }
}
