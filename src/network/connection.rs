//! One client: what it has sent and what it has yet to take, both bounded.

use std::io::{self, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use nix::sys::epoll::EpollFlags;
use rtud_image::SlaveId;
use rtud_image::service::Moment;

use super::masters::Masters;
use super::{ListenerCounters, counters};
use crate::line::time_since_data;
use crate::protocol::{
    Adu, FrameOutcome, Heard, Rejection, Requester, Rule, StreamRules, TcpExchange, TcpReader, TcpServer, Ticket,
};
use crate::threads::SaveRequests;

/// Once this much waits for a client, its further requests wait too.
const OUTPUT_BYTES: usize = 8192;
/// A write that has not reached the disk after this long gets exception 04.
const SAVE_PATIENCE: Duration = Duration::from_secs(5);
/// How often a reply that waits for the state file asks after it.
const SAVE_POLL: Duration = Duration::from_millis(1);

/// A request or a reply, for the monitor.
pub struct CapturedAdu {
    pub peer: SocketAddr,
    pub time: SystemTime,
    pub bytes: Adu,
    /// `None` for a reply.
    pub outcome: Option<FrameOutcome>,
    /// It is a converter's own text.
    pub is_text: bool,
    pub slave: Option<SlaveId>,
    pub rejection: Option<Rejection>,
}

/// What a connection needs from its listener.
pub(super) struct Context<'a> {
    pub server: &'a mut TcpServer,
    pub counters: &'a mut ListenerCounters,
    pub masters: &'a mut Masters,
    /// If set, a reply to a persistent write waits for the state file.
    pub save_requests: Option<&'a Arc<SaveRequests>>,
    pub capture: &'a mut dyn FnMut(&dyn Fn() -> CapturedAdu),
    pub now: Moment,
    /// No further request is begun after this.
    pub turn_ends: Instant,
}

/// A reply that waits until its write is in the state file.
struct AwaitingSave {
    request: Adu,
    exchange: TcpExchange,
    requests: Arc<SaveRequests>,
    ticket: u64,
    deadline: Duration,
    asked_at: Duration,
}

/// A request that waits for an application.
struct AwaitingDecision {
    request: Adu,
    exchange: TcpExchange,
    deadline: Duration,
}

pub(super) struct Connection {
    pub stream: TcpStream,
    pub peer: SocketAddr,
    /// When it connected, or last completed a frame. A client that trickles bytes does not count as active.
    pub active_at: Duration,
    /// Whether it has ever sent a whole frame.
    pub has_asked: bool,
    /// The master that it speaks for, once it has written a part of a point.
    pub master: Option<u64>,
    /// What the thread watches it for.
    pub interest: EpollFlags,
    /// Why it has failed, if it has.
    pub failure: Option<io::Error>,
    reader: TcpReader,
    /// When the latest frames were whole, which may be long before they were read.
    came_at: Duration,
    /// Traffic on a shared bus overtakes a reply that waits for the state file, so such a bus is read meanwhile.
    is_shared_bus: bool,
    output: Vec<u8>,
    awaiting_save: Option<Box<AwaitingSave>>,
    /// The client is read meanwhile, since it may give up.
    awaiting_decision: Option<Box<AwaitingDecision>>,
    /// It has sent all that it will, or something unreadable. It is closed once it has its replies.
    has_ended: bool,
}

fn would_block(cause: &io::Error) -> bool {
    matches!(cause.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted)
}

fn number_of(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().to_bits(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

impl Connection {
    pub fn new(stream: TcpStream, peer: SocketAddr, rules: StreamRules, now: Duration) -> Self {
        Self {
            stream,
            peer,
            active_at: now,
            has_asked: false,
            master: None,
            interest: EpollFlags::EPOLLIN,
            failure: None,
            reader: TcpReader::new(rules, now),
            came_at: now,
            is_shared_bus: rules.shared_bus,
            output: Vec::new(),
            awaiting_save: None,
            awaiting_decision: None,
            has_ended: false,
        }
    }

    /// When it needs a turn though its socket has nothing to report.
    pub fn deadline(&self) -> Option<Duration> {
        let cutting = || self.reader.deadline().filter(|_| self.interest != EpollFlags::EPOLLOUT);
        match (&self.awaiting_save, &self.awaiting_decision) {
            (Some(awaiting), _) => Some(awaiting.asked_at + SAVE_POLL),
            (_, Some(awaiting)) => {
                let cutting = cutting().filter(|_| self.interest == EpollFlags::EPOLLIN);
                Some(awaiting.deadline.min(cutting.unwrap_or(Duration::MAX)))
            }
            _ => cutting(),
        }
    }

    /// The one whose decision it waits for.
    pub fn inquiry(&self) -> Option<Ticket> {
        self.awaiting_decision.as_ref()?.exchange.inquiry.map(|(ticket, _)| ticket)
    }

    fn is_waiting(&self) -> bool {
        self.awaiting_save.is_some() || self.awaiting_decision.is_some()
    }

    /// Lets go of its open request as it is closed. A retry on another connection may take that up.
    pub fn abandon(&mut self, server: &mut TcpServer) {
        if let Some(mut awaiting) = self.awaiting_decision.take() {
            server.abandon(&awaiting.request, Rule::Undecided, &mut awaiting.exchange);
        }
    }

    /// Why it has ended, unless rtud is closing it for reasons of its own.
    pub fn ending(&self) -> Option<String> {
        let failure = self.failure.as_ref().map(ToString::to_string);
        failure.or_else(|| self.has_ended.then(|| "the other end has closed it".into()))
    }

    /// Does what needs no waiting, for one turn. Returns what to watch it for next, or `None` if it is to be closed.
    pub fn serve(&mut self, context: &mut Context<'_>) -> Option<EpollFlags> {
        self.take_turn(context).unwrap_or_else(|cause| {
            self.failure = Some(cause);
            None
        })
    }

    fn take_turn(&mut self, context: &mut Context<'_>) -> io::Result<Option<EpollFlags>> {
        self.read(context)?;
        self.collect_decision(context);
        self.collect_save(context);
        let has_more = self.take_frames(context);
        if !self.output.is_empty() {
            match self.stream.write(&self.output) {
                Ok(count) => drop(self.output.drain(..count)),
                Err(cause) if would_block(&cause) => {}
                Err(cause) => return Err(cause),
            }
        }
        let reads_on =
            !self.has_ended && self.reader.has_room() && (self.is_shared_bus || self.awaiting_save.is_none());
        Ok(if has_more || !self.output.is_empty() {
            // A socket with room is reported at once, so the rest is served after the other clients' turns.
            Some(EpollFlags::EPOLLOUT)
        } else if reads_on {
            Some(EpollFlags::EPOLLIN)
        } else {
            (self.is_waiting() || self.reader.deadline().is_some()).then(EpollFlags::empty)
        })
    }

    fn read(&mut self, context: &mut Context<'_>) -> io::Result<()> {
        let now = context.now.uptime;
        if self.reader.deadline().is_some_and(|pause| now >= pause) {
            self.came_at = now;
        }
        if self.has_ended {
            self.reader.idle(now, context.server);
        } else if self.interest == EpollFlags::EPOLLIN {
            match self.stream.read(self.reader.room()) {
                Ok(0) => {
                    self.has_ended = true;
                    self.reader.closed(now);
                }
                Ok(count) => {
                    let unread_for = context.server.asks().then(|| time_since_data(self.stream.as_fd()).ok());
                    self.came_at = now.saturating_sub(unread_for.flatten().unwrap_or_default());
                    self.reader.receive(count, now, context.server);
                }
                Err(cause) if would_block(&cause) => self.reader.idle(now, context.server),
                Err(cause) => return Err(cause),
            }
        }
        Ok(())
    }

    /// Acts on whole frames while there is time, and room for replies. Says whether it stopped for lack of either.
    fn take_frames(&mut self, context: &mut Context<'_>) -> bool {
        let (now, mut exchange) = (context.now, TcpExchange::default());
        while !self.is_waiting() {
            if self.output.len() >= OUTPUT_BYTES {
                return true;
            }
            let Some((frame, heard)) = self.reader.next(now.uptime) else { break };
            if heard.is_frame() {
                self.active_at = now.uptime;
                self.has_asked = true;
            } else if let Heard::Unreadable(_) = heard {
                self.failure = Some(io::Error::other("what came has no MBAP header; try framing = \"rtu\""));
                self.has_ended = true;
            }
            let (frame, address) = (Adu::from(frame), self.peer.ip());
            let master = self.master.unwrap_or_else(|| context.masters.next_at(address));
            context.server.set_requester(Requester { host: number_of(address), master });
            let came_at = self.came_at.min(self.reader.waited_since().unwrap_or(now.uptime));
            context.server.take(&frame, heard, came_at, now, &mut exchange);
            if let Some((_, deadline)) = exchange.inquiry {
                self.reader.begin_wait(&frame, deadline, now.uptime);
                self.awaiting_decision = Some(Box::new(AwaitingDecision { request: frame, exchange, deadline }));
                self.collect_decision(context);
            } else {
                self.deliver(&frame, heard, &exchange, context);
            }
            if Instant::now() >= context.turn_ends {
                return true;
            }
        }
        false
    }

    /// Queues the reply to a frame, or lets it wait for the state file.
    fn deliver(&mut self, frame: &[u8], heard: Heard, exchange: &TcpExchange, context: &mut Context<'_>) {
        let now = context.now.uptime;
        if exchange.partial && self.master.is_none() {
            self.master = Some(context.masters.arrive(self.peer.ip()));
        }
        if let Some(requests) = context.save_requests.filter(|_| exchange.persistent) {
            self.awaiting_save = Some(Box::new(AwaitingSave {
                request: frame.into(),
                exchange: *exchange,
                requests: requests.clone(),
                ticket: requests.ask(),
                deadline: now + SAVE_PATIENCE,
                asked_at: now,
            }));
        } else {
            report(frame, heard, exchange, self.peer, context);
            self.queue(frame, &exchange.reply, now);
        }
    }

    /// Goes on with the request that waited for an application, once that has decided or the client has given up.
    fn collect_decision(&mut self, context: &mut Context<'_>) {
        let Some(mut awaiting) = self.awaiting_decision.take() else { return };
        let AwaitingDecision { request, exchange, .. } = &mut *awaiting;
        let missed = self.reader.watch(context.now.uptime);
        if let Some(rule) = missed {
            context.server.abandon(request, rule, exchange);
        } else if !context.server.conclude(request, context.now, exchange) {
            self.awaiting_decision = Some(awaiting);
            return;
        }
        self.reader.end_wait();
        self.deliver(request, missed.map_or(Heard::Request, Heard::Missed), exchange, context);
    }

    /// Queues the reply that waited for the state file, once that is settled. Drops it if it has become too late.
    fn collect_save(&mut self, context: &mut Context<'_>) {
        let Some(mut awaiting) = self.awaiting_save.take() else { return };
        let now = context.now.uptime;
        let missed = self.reader.why_too_late(now);
        let is_saved = awaiting.requests.outcome(awaiting.ticket).or((now >= awaiting.deadline).then_some(false));
        match (missed, is_saved) {
            (Some(rule), _) => context.server.give_up(rule, &mut awaiting.exchange),
            (None, Some(true)) => {}
            (None, Some(false)) => context.server.fail(&awaiting.request, &mut awaiting.exchange),
            (None, None) => {
                awaiting.asked_at = now;
                self.awaiting_save = Some(awaiting);
                return;
            }
        }
        report(&awaiting.request, missed.map_or(Heard::Request, Heard::Missed), &awaiting.exchange, self.peer, context);
        self.queue(&awaiting.request, &awaiting.exchange.reply, now);
    }

    fn queue(&mut self, request: &[u8], reply: &[u8], now: Duration) {
        if !reply.is_empty() {
            self.output.extend_from_slice(reply);
            self.reader.sent(request, reply, now);
        }
    }
}

/// Counts a frame, and shows it to the monitor with its reply.
fn report(frame: &[u8], heard: Heard, exchange: &TcpExchange, peer: SocketAddr, context: &mut Context<'_>) {
    let TcpExchange { reply, slave, rejection, .. } = exchange;
    let (outcome, time) = (counters::count(context.counters, heard, exchange), context.now.wall);
    let captured = |bytes: &[u8], outcome, rejection| CapturedAdu {
        peer,
        time,
        bytes: bytes.into(),
        outcome,
        is_text: heard == Heard::Text,
        slave: *slave,
        rejection,
    };
    (context.capture)(&|| captured(frame, Some(outcome), rejection.filter(|_| reply.is_empty())));
    if !reply.is_empty() {
        (context.capture)(&|| captured(reply, None, *rejection));
    }
}
