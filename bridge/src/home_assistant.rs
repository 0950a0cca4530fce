//! Follows entities over Home Assistant's websocket.
//!
//! An entity is sent only when it changes. Its state counts as current each time that Home Assistant answers a ping.

use std::collections::{BTreeSet, HashMap};
use std::io::{ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use rtud_image::Image;
use serde::Deserialize;
use serde_json::{Value as Json, json};
use tungstenite::protocol::WebSocketConfig;
use tungstenite::{Error, HandshakeError, Message, WebSocket};
use ureq::http::Uri;

use crate::config::HomeAssistantConfig;
use crate::health::Health;
use crate::source::{Origin, Raw, Raws, Source};
use crate::{RETRY, network, tls};

const PATIENCE: Duration = Duration::from_secs(10);
/// Home Assistant raises a notification for each failed login, and may ban the address.
const RETRY_LOGIN: Duration = Duration::from_secs(300);
const BAD_TOKEN: &str =
    "Home Assistant refuses the token; make a long-lived one in your profile there, and restart the bridge";
/// The first message has all entities with all their attributes.
const MAX_MESSAGE_BYTES: usize = 16 << 20;

pub struct HomeAssistant {
    url: Uri,
    token: String,
    tls: Option<Arc<rustls::ClientConfig>>,
}

trait Stream: Read + Write {}
impl<T: Read + Write> Stream for T {}

pub struct Session {
    socket: WebSocket<Box<dyn Stream>>,
    /// For its time-outs.
    tcp: TcpStream,
    last_id: u64,
    entities: HashMap<String, Raw>,
}

#[derive(Deserialize)]
struct Incoming {
    #[serde(rename = "type")]
    kind: String,
    success: Option<bool>,
    event: Option<Event>,
}

/// Entities that were added, changed or removed.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Event {
    a: HashMap<String, State>,
    c: HashMap<String, Change>,
    r: Vec<String>,
}

/// The state and the attributes, or those of them that have changed.
#[derive(Default, Deserialize)]
#[serde(default)]
struct State {
    s: Option<String>,
    a: HashMap<String, Box<serde_json::value::RawValue>>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Change {
    #[serde(rename = "+")]
    new: State,
    /// Under "a", the attributes that are gone.
    #[serde(rename = "-")]
    gone: HashMap<String, Vec<String>>,
}

const UNIT: &str = "unit_of_measurement";

impl HomeAssistant {
    pub fn new(config: &HomeAssistantConfig) -> Result<Self, String> {
        let (scheme, rest) = config.url.trim_end_matches('/').split_once("://").unwrap_or_default();
        let is_secure = scheme.eq_ignore_ascii_case("https");
        let path = if rest.ends_with("/websocket") { "" } else { "/api/websocket" };
        let url = format!("{}://{rest}{path}", if is_secure { "wss" } else { "ws" });
        Ok(Self {
            url: url.parse().map_err(|_| "Home Assistant's `url` is not valid")?,
            token: config.token.read()?,
            tls: is_secure.then(|| config.trust().client_config()).transpose()?,
        })
    }

    pub fn run(&self, sources: &[Source], image: &Image, health: &Health) -> ! {
        loop {
            let Err(cause) = self.follow(sources, image, health);
            let pause = if cause == BAD_TOKEN { RETRY_LOGIN } else { RETRY };
            health.fail(cause);
            thread::sleep(pause);
        }
    }

    fn follow(&self, sources: &[Source], image: &Image, health: &Health) -> Result<std::convert::Infallible, String> {
        let mut session = self.subscribe(sources)?;
        health.succeed();
        let ours = || sources.iter().filter(|source| matches!(source.origin, Origin::Entities));
        let mut last_ping = Instant::now();
        let mut awaits_pong = false;
        loop {
            ours().for_each(|source| source.receive_states(image, &session.states(source)));
            let pace = crate::pace(ours(), image);
            let incoming = loop {
                let wait = if awaits_pong { PATIENCE } else { pace };
                match session.receive(last_ping + wait).map_err(|cause| self.explain(cause))? {
                    Some(incoming) => break incoming,
                    None if awaits_pong => return Err(self.unreachable(network::SILENT)),
                    None => session.command(json!({ "type": "ping" })).map_err(|cause| self.explain(cause))?,
                }
                (last_ping, awaits_pong) = (Instant::now(), true);
            };
            awaits_pong &= incoming.kind != "pong";
            incoming.event.into_iter().for_each(|event| session.apply(event));
        }
    }

    /// Logs in, and waits for the present states of the sources' entities.
    pub fn subscribe(&self, sources: &[Source]) -> Result<Session, String> {
        let ours = sources.iter().filter(|source| matches!(source.origin, Origin::Entities));
        let ids: BTreeSet<_> = ours.flat_map(|source| &source.mapping.fields).map(|(_, field)| &field.from).collect();
        let (mut session, deadline) = (self.connect().map_err(|cause| self.explain(cause))?, Instant::now() + PATIENCE);
        loop {
            let incoming = session.receive(deadline).map_err(|cause| self.explain(cause))?;
            let incoming = incoming.ok_or_else(|| self.unreachable(network::SILENT))?;
            let sent = match (incoming.kind.as_str(), incoming.event) {
                ("auth_required", _) => session.send(&json!({ "type": "auth", "access_token": self.token })),
                ("auth_invalid", _) => return Err(BAD_TOKEN.into()),
                ("auth_ok", _) => session.command(json!({ "type": "subscribe_entities", "entity_ids": ids })),
                _ if incoming.success == Some(false) => {
                    return Err("Home Assistant refuses to send the entities; see its log".into());
                }
                (_, Some(event)) => {
                    session.entities = ids.iter().map(|&id| (id.clone(), Raw::default())).collect();
                    session.apply(event);
                    return Ok(session);
                }
                _ => Ok(()),
            };
            sent.map_err(|cause| self.explain(cause))?;
        }
    }

    fn connect(&self) -> Result<Session, Error> {
        let host = self.url.host().unwrap_or_default();
        let port = self.url.port_u16().unwrap_or(if self.tls.is_some() { 443 } else { 80 });
        let mut tcp = Err(ErrorKind::HostUnreachable.into());
        for address in format!("{host}:{port}").to_socket_addrs()? {
            tcp = tcp.or_else(|_: std::io::Error| TcpStream::connect_timeout(&address, PATIENCE / 3));
        }
        let tcp = tcp?;
        tcp.set_nodelay(true)?;
        tcp.set_read_timeout(Some(PATIENCE))?;
        tcp.set_write_timeout(Some(PATIENCE))?;
        let stream: Box<dyn Stream> = match &self.tls {
            Some(config) => Box::new(rustls::StreamOwned::new(tls::session(config, host)?, tcp.try_clone()?)),
            None => Box::new(tcp.try_clone()?),
        };
        let limits = WebSocketConfig::default().max_message_size(Some(MAX_MESSAGE_BYTES)).read_buffer_size(4096);
        match tungstenite::client::client_with_config(&self.url, stream, Some(limits)) {
            Ok((socket, _)) => Ok(Session { socket, tcp, last_id: 0, entities: HashMap::new() }),
            Err(HandshakeError::Failure(cause)) => Err(cause),
            Err(HandshakeError::Interrupted(_)) => Err(Error::Io(ErrorKind::TimedOut.into())),
        }
    }

    fn explain(&self, cause: Error) -> String {
        self.unreachable(&match cause {
            Error::Io(cause) => network::explain(&cause),
            Error::Http(reply) if matches!(reply.status().as_u16(), 502..=504) => {
                format!("a proxy answers {} in its place, as while it is starting or stopped", reply.status())
            }
            Error::Http(reply) => {
                format!("it answers {}; check `url`, and that a proxy passes websockets", reply.status())
            }
            Error::ConnectionClosed | Error::AlreadyClosed | Error::Protocol(_) => network::CLOSED.into(),
            Error::Capacity(_) => {
                "it sends more than 16 MiB at once; leave out the entity with the large attributes".into()
            }
            other => other.to_string(),
        })
    }

    fn unreachable(&self, why: &str) -> String {
        format!("no connection to Home Assistant at {}: {why}", self.url.authority().map_or("", |it| it.as_str()))
    }
}

impl Session {
    fn send(&mut self, message: &Json) -> Result<(), Error> {
        self.socket.send(Message::text(message.to_string()))
    }

    fn command(&mut self, mut message: Json) -> Result<(), Error> {
        self.last_id += 1;
        message["id"] = self.last_id.into();
        self.send(&message)
    }

    /// `None` at the deadline.
    fn receive(&mut self, deadline: Instant) -> Result<Option<Incoming>, Error> {
        while let Some(left) = deadline.checked_duration_since(Instant::now()).filter(|left| !left.is_zero()) {
            self.tcp.set_read_timeout(Some(left))?;
            match self.socket.read() {
                // To go on after a message that is not understood would keep an old state fresh.
                Ok(Message::Text(text)) => {
                    let garbled = |_| std::io::Error::other("its messages cannot be read; check `url`").into();
                    return serde_json::from_str(&text).map(Some).map_err(garbled);
                }
                Err(Error::Io(cause)) if matches!(cause.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                outcome => drop(outcome?),
            }
        }
        Ok(None)
    }

    fn apply(&mut self, Event { a: added, c: changed, r: removed }: Event) {
        for id in added.keys().chain(&removed) {
            self.entities.get_mut(id).into_iter().for_each(|entity| *entity = Raw::default());
        }
        let added = added.into_iter().map(|(id, new)| (id, Change { new, ..Change::default() }));
        for (id, Change { new, gone }) in added.chain(changed) {
            let Some(entity) = self.entities.get_mut(&id) else { continue };
            new.s.into_iter().for_each(|state| entity.text = state);
            if new.a.contains_key(UNIT) || gone.values().flatten().any(|name| name == UNIT) {
                entity.unit = new.a.get(UNIT).and_then(|unit| serde_json::from_str(unit.get()).ok());
            }
        }
    }

    pub fn states(&self, source: &Source) -> Raws {
        let state = |id: &String| match self.entities.get(id).filter(|entity| !entity.text.is_empty()) {
            Some(entity) => Ok(entity.clone()),
            None => Err(format!("Home Assistant has no state for {id}; check the id under Developer tools, States")),
        };
        source.mapping.fields.iter().map(|(_, field)| Some(state(&field.from))).collect()
    }
}
