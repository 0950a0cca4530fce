//! One `[[tcp]]` with its connections, its slaves and its counters.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::sys::epoll::{Epoll, EpollEvent, EpollFlags};
use rtud_image::service::Moment;

use super::connection::{CapturedAdu, Connection, Context};
use super::masters::Masters;
use super::{Dialer, Endpoint, ListenerCounters, ListenerSettings};
use crate::protocol::{TcpFraming, TcpServer};
use crate::threads::SaveRequests;

/// Requests and replies that can wait for the monitor, which fetches them every 10 ms.
const MONITOR_QUEUE: usize = 1024;
/// Clients that are accepted in one turn, so that a flood of them does not hold up those that are connected.
const ACCEPTS_IN_A_TURN: usize = 16;
/// How long one client's requests are answered before the next client's, or the main thread's, turn.
const TURN: Duration = Duration::from_micros(500);
/// The low half of an event's token is a connection's slot, or this for the [`Source`].
const SOURCE: u32 = u32::MAX;

/// Where a listener's connections come from.
pub enum Source {
    Socket(TcpListener),
    Dialer(Dialer),
}

pub struct Listener {
    pub settings: ListenerSettings,
    /// Or why there is none yet.
    pub source: Result<Source, String>,
    /// How many clients it keeps: `max_connections`, or as many as the process has descriptors for.
    room: usize,
    pub server: TcpServer,
    pub counters: ListenerCounters,
    /// The latest client that `allow` kept out.
    pub last_refused: Option<IpAddr>,
    pub save_requests: Option<Arc<SaveRequests>>,
    /// `None` while no monitor watches.
    pub captured: Option<VecDeque<CapturedAdu>>,
    /// What `captured` had no room for.
    pub unseen: u64,
    connections: Vec<Option<Connection>>,
    masters: Masters,
}

fn token(listener: usize, slot: u32) -> u64 {
    (listener as u64) << 32 | u64::from(slot)
}

impl Listener {
    pub fn new(settings: ListenerSettings, source: Result<Source, String>, server: TcpServer) -> Self {
        let (counters, connections) = (ListenerCounters::default(), Vec::new());
        Self {
            room: settings.max_connections,
            settings,
            source,
            server,
            counters,
            last_refused: None,
            save_requests: None,
            captured: None,
            unseen: 0,
            connections,
            masters: Masters::default(),
        }
    }

    /// Where it is bound, with the port that the kernel has chosen if the configured one is 0.
    pub fn address(&self) -> Option<SocketAddr> {
        match &self.source {
            Ok(Source::Socket(socket)) => socket.local_addr().ok(),
            _ => None,
        }
    }

    /// The address that it listens at or dials.
    pub fn name(&self) -> String {
        self.address().map_or_else(|| self.settings.endpoint.to_string(), |address| address.to_string())
    }

    pub fn dials(&self) -> bool {
        matches!(self.settings.endpoint, Endpoint::Connect(_))
    }

    /// Why it lacks its address, or the connection that it dials.
    pub fn problem(&self) -> Option<String> {
        match &self.source {
            Ok(Source::Socket(_)) => None,
            Ok(Source::Dialer(dialer)) => dialer.problem(),
            Err(why) => Some(why.clone()),
        }
    }

    pub fn clients(&self) -> impl Iterator<Item = SocketAddr> + '_ {
        self.connections.iter().flatten().map(|connection| connection.peer)
    }

    pub fn room(&self) -> usize {
        self.room
    }

    /// Closes the connections for which there is no longer room.
    pub fn set_room(&mut self, room: usize) {
        self.room = room;
        while self.clients().count() > room && self.evict(|_| true) {}
    }

    /// Other settings close the connections, which were admitted under the old ones.
    pub fn configure(&mut self, settings: ListenerSettings) {
        if settings != self.settings {
            (0..self.connections.len()).for_each(|slot| self.close(slot));
            self.server.framing = settings.rules.framing;
            self.server.set_writable(settings.writable);
            self.settings = settings;
        }
    }

    /// Makes `epoll` watch its sockets. `index` is its place among the listeners.
    pub(super) fn register(&mut self, epoll: &Epoll, index: usize) -> io::Result<()> {
        if let Ok(source) = &self.source {
            let descriptor = match source {
                Source::Socket(socket) => socket.as_fd(),
                Source::Dialer(dialer) => dialer.as_fd(),
            };
            epoll.add(descriptor, EpollEvent::new(EpollFlags::EPOLLIN, token(index, SOURCE)))?;
        }
        for (slot, connection) in (0..).zip(&self.connections) {
            if let Some(connection) = connection {
                epoll.add(&connection.stream, EpollEvent::new(connection.interest, token(index, slot)))?;
            }
        }
        Ok(())
    }

    /// Handles one event. False if clients are waiting and cannot be accepted.
    pub(super) fn handle(&mut self, epoll: &Epoll, event: &EpollEvent, now: Moment) -> bool {
        let (index, slot) = ((event.data() >> 32) as usize, event.data() as u32);
        if slot == SOURCE {
            return self.accept(epoll, index, now);
        }
        // A reset is reported whatever the connection is watched for, and for as long as it stays open.
        let is_reset = event.events().intersects(EpollFlags::EPOLLERR | EpollFlags::EPOLLHUP);
        match &mut self.connections[slot as usize] {
            Some(connection) if is_reset && connection.interest.is_empty() => {
                connection.failure.get_or_insert(io::ErrorKind::ConnectionReset.into());
                self.close(slot as usize);
            }
            _ => self.serve(epoll, index, slot, now),
        }
        true
    }

    /// Whether its connections can have [`deadlines`](Self::deadlines) at all.
    pub(super) fn keeps_time(&self) -> bool {
        self.save_requests.is_some() || self.settings.rules.framing == TcpFraming::Rtu || self.server.asks()
    }

    /// Gives a turn to each connection that waits for an application, in the order of their requests.
    pub(super) fn take_decisions(&mut self, epoll: &Epoll, index: usize, now: Moment) {
        self.server.tend(now);
        let waiting = (0..).zip(&self.connections).filter_map(|(slot, it)| Some((it.as_ref()?.inquiry()?, slot)));
        for (_, slot) in waiting.collect::<BTreeMap<_, _>>() {
            self.serve(epoll, index, slot, now);
        }
    }

    /// The slots of the connections that need a turn at some time, with that time.
    pub(super) fn deadlines(&self) -> impl Iterator<Item = (u32, Duration)> + '_ {
        (0..).zip(&self.connections).filter_map(|(slot, it)| Some((slot, it.as_ref()?.deadline()?)))
    }

    /// Gives a connection its turn. `index` is the listener's place among the listeners.
    pub(super) fn serve(&mut self, epoll: &Epoll, index: usize, slot: u32, now: Moment) {
        let Some(connection) = &mut self.connections[slot as usize] else { return };
        let mut capture = |make: &dyn Fn() -> CapturedAdu| match &mut self.captured {
            Some(queue) if queue.len() < MONITOR_QUEUE => queue.push_back(make()),
            Some(_) => self.unseen += 1,
            None => {}
        };
        let mut context = Context {
            server: &mut self.server,
            counters: &mut self.counters,
            masters: &mut self.masters,
            save_requests: self.save_requests.as_ref(),
            capture: &mut capture,
            now,
            turn_ends: Instant::now() + TURN,
        };
        let was_silent = is_silent(connection);
        let stays = match connection.serve(&mut context) {
            Some(interest) if interest == connection.interest => true,
            Some(interest) => {
                connection.interest = interest;
                epoll.modify(&connection.stream, &mut EpollEvent::new(interest, token(index, slot))).is_ok()
            }
            None => false,
        };
        if !stays {
            self.close(slot as usize);
        } else if was_silent && !is_silent(connection) && self.clients().count() > self.room {
            self.evict(|_| true);
        }
        if self.server.take_superseded() {
            self.take_decisions(epoll, index, now);
        }
    }

    fn accept(&mut self, epoll: &Epoll, index: usize, now: Moment) -> bool {
        for _ in 0..ACCEPTS_IN_A_TURN {
            let arrival = match &self.source {
                Ok(Source::Socket(socket)) => Some(socket.accept()),
                Ok(Source::Dialer(dialer)) => dialer.take().map(Ok),
                Err(_) => None,
            };
            match arrival {
                Some(Ok((stream, peer))) => {
                    let peer = SocketAddr::new(peer.ip().to_canonical(), peer.port());
                    let slot = self.admit(stream, peer, (epoll, index), now.uptime);
                    // If its request is here already, the next newcomer must not take it for a silent one.
                    if let Some(slot) = slot.filter(|_| self.clients().count() >= self.room) {
                        self.serve(epoll, index, slot, now);
                        break;
                    }
                }
                Some(Err(cause))
                    if matches!(
                        cause.raw_os_error(),
                        Some(libc::EMFILE | libc::ENFILE | libc::ENOBUFS | libc::ENOMEM)
                    ) =>
                {
                    return self.evict(is_silent);
                }
                _ => break,
            }
        }
        true
    }

    /// Returns the client's slot, unless it is refused.
    fn admit(
        &mut self,
        stream: TcpStream,
        peer: SocketAddr,
        (epoll, index): (&Epoll, usize),
        now: Duration,
    ) -> Option<u32> {
        if self.settings.allow.as_ref().is_some_and(|ranges| !ranges.iter().any(|range| range.contains(&peer.ip()))) {
            self.counters.refused_clients += 1;
            self.last_refused = Some(peer.ip());
            return None;
        }
        // Only a request displaces a master. Until the newcomer sends one, it is a guest beyond the limit.
        if self.clients().count() >= self.room {
            self.evict(is_silent);
        }
        let slot = self.connections.iter().position(Option::is_none).unwrap_or(self.connections.len());
        self.connections.resize_with(self.connections.len().max(slot + 1), || None);
        let event = EpollEvent::new(EpollFlags::EPOLLIN, token(index, slot as u32));
        if let Err(cause) = stream.set_nonblocking(true).and_then(|()| Ok(epoll.add(&stream, event)?)) {
            self.redial(Some(cause.to_string()));
            return None;
        }
        self.connections[slot] = Some(Connection::new(stream, peer, self.settings.rules, now));
        self.counters.accepted += 1;
        Some(slot as u32)
    }

    /// Of the connections that `may_go`, closes the one that has been idle the longest (TCP Guide 4.2.1.1), and before
    /// that any that has never sent a request. False if there is none.
    fn evict(&mut self, may_go: fn(&Connection) -> bool) -> bool {
        let open = self.connections.iter().enumerate().filter_map(|(slot, it)| Some((slot, it.as_ref()?)));
        let idlest = open.filter(|(_, it)| may_go(it)).min_by_key(|(_, it)| (!is_silent(it), it.active_at));
        let Some((slot, _)) = idlest else { return false };
        self.close(slot);
        self.counters.evicted += 1;
        true
    }

    fn close(&mut self, slot: usize) {
        let Some(mut connection) = self.connections[slot].take() else { return };
        connection.abandon(&mut self.server);
        if let Some(master) = connection.master {
            self.masters.depart(connection.peer.ip(), master);
        }
        self.redial(connection.ending());
    }

    fn redial(&self, cause: Option<String>) {
        if let Ok(Source::Dialer(dialer)) = &self.source {
            dialer.redial(cause);
        }
    }
}

fn is_silent(connection: &Connection) -> bool {
    !connection.has_asked
}
