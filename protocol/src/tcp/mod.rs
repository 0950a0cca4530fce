//! Modbus over a byte stream: cutting it into requests, and answering them through the request handler.
//!
//! "TCP Guide" names the *MODBUS Messaging on TCP/IP Implementation Guide*.

mod behind;
mod bus;
mod cutter;
mod echo;
mod pipeline;
mod reader;
mod resync;
pub(crate) mod text;

pub use cutter::Heard;
pub use reader::{StreamRules, TcpReader};
use rtud_image::SlaveId;
use rtud_image::service::{Moment, RegisterMap};

use crate::frame::{EXCEPTION, MAX_PDU, good_lengths, has_good_crc, word_at};
use crate::framer::OwnIds;
use crate::functions::Pdu;
use crate::handler::{Delivery, RequestHandler, SlaveIndex};
use crate::rejection::UNDECIDED;
use crate::shape::{self, Length};
use crate::unanswered::UnansweredReads;
use crate::{
    Applications, Bytes, Exception, ForeignRead, MAX_FRAME, Rejection, RequestLog, Requester, Rule, SlaveOptions,
    SlaveReport, Ticket, Time, crc,
};

/// Transaction id, protocol id and length. The unit id, which the length counts, follows (TCP Guide 3.1.3).
pub const MBAP_HEADER: usize = 6;
/// The sub-functions of diagnostics that restart, reconfigure, silence or clear a serial port.
const SERIAL_ONLY: [u16; 5] = [1, 3, 4, 10, 20];
/// The unit ids for "the device at this IP address" (TCP Guide 4.4.1.2).
const DIRECT_UNITS: [u8; 2] = [0, 255];

/// A request or a reply with its framing.
pub type Adu = Bytes<{ MBAP_HEADER + 1 + MAX_PDU }>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum TcpFraming {
    #[default]
    Mbap,
    /// RTU frames as a serial converter passes them on.
    Rtu,
}

/// Why the bytes at the front of a stream are no request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TcpError {
    BadProtocolId,
    BadLength,
    BadCrc,
}

impl TcpFraming {
    /// The length of the request that `bytes` begin with. `None` until all of it has come.
    pub fn request_length(self, bytes: &[u8]) -> Result<Option<usize>, TcpError> {
        match (self, word_at(bytes, 2), word_at(bytes, 4).map(usize::from)) {
            (Self::Rtu, ..) => rtu_request_length(bytes),
            (_, Some(1..), _) => Err(TcpError::BadProtocolId),
            (_, _, Some(length)) if !(2..=1 + MAX_PDU).contains(&length) => Err(TcpError::BadLength),
            (_, _, length) => Ok(length.map(|length| MBAP_HEADER + length).filter(|&whole| whole <= bytes.len())),
        }
    }

    /// The unit id and the PDU of a whole request or reply.
    pub fn body(self, adu: &[u8]) -> &[u8] {
        match self {
            Self::Mbap => adu.get(MBAP_HEADER..).unwrap_or_default(),
            Self::Rtu => &adu[..adu.len().saturating_sub(2)],
        }
    }

    fn frame_reply(self, request: &[u8], pdu: &[u8], reply: &mut Adu) {
        reply.clear();
        if self == Self::Mbap {
            reply.extend(&request[..4]).push_word(1 + pdu.len() as u16);
        }
        reply.push(self.body(request)[0]).extend(pdu);
        if self == Self::Rtu {
            let check = crc(reply);
            reply.extend(&check);
        }
    }
}

/// Sub-function 0 of diagnostics takes data of any length.
fn is_open_ended(bytes: &[u8]) -> bool {
    bytes.get(1..4) == Some(&[8, 0, 0])
}

/// Whether only a slave could have sent this good RTU frame. Answering it could start a loop.
fn is_reply(frame: &[u8]) -> bool {
    let length = Length::Known(frame.len());
    frame[1] >= EXCEPTION || (shape::reply(frame) == length && shape::request(frame) != length)
}

fn rtu_request_length(bytes: &[u8]) -> Result<Option<usize>, TcpError> {
    match shape::request(bytes) {
        Length::Known(length) if bytes.get(..length).is_some_and(has_good_crc) => Ok(Some(length)),
        Length::Known(length) if length <= bytes.len() && !is_open_ended(bytes) => Err(TcpError::BadCrc),
        Length::Known(length) if length > bytes.len() => Ok(None),
        Length::Unseen => Ok(None),
        _ => {
            let window = &bytes[..bytes.len().min(MAX_FRAME)];
            // A CRC that ends in 00 also holds one byte earlier.
            let whole = |length: usize| length + usize::from(window.get(length) == Some(&0));
            match good_lengths(window).next().map(whole) {
                None if bytes.len() >= MAX_FRAME => Err(TcpError::BadCrc),
                length => Ok(length),
            }
        }
    }
}

/// What became of one frame.
#[derive(Clone, Copy, Default)]
pub struct TcpExchange {
    /// Empty if the slave keeps silent.
    pub reply: Adu,
    pub slave: Option<SlaveId>,
    pub rejection: Option<Rejection>,
    /// The request wrote something that belongs in the state file.
    pub persistent: bool,
    /// It wrote a part of a point.
    pub partial: bool,
    /// It waits for an application, until this time at most, and has no reply before [`TcpServer::conclude`] gives one.
    pub inquiry: Option<(Ticket, Time)>,
}

/// The slaves of one listener. Their diagnostics are its own, so no client can reach those of a line.
pub struct TcpServer {
    handler: RequestHandler,
    unanswered: UnansweredReads,
    pub framing: TcpFraming,
}

impl TcpServer {
    pub fn new(framing: TcpFraming, writable: bool, slaves: Vec<SlaveOptions>, register_map: RegisterMap) -> Self {
        let mut handler = RequestHandler::new(slaves, register_map, false);
        (handler.is_read_only, handler.inquiries.is_listener) = (!writable, true);
        Self { handler, unanswered: UnansweredReads::default(), framing }
    }

    pub fn set_writable(&mut self, writable: bool) {
        self.handler.is_read_only = !writable;
    }

    pub fn rebind(&mut self, slaves: Vec<SlaveOptions>, register_map: RegisterMap) {
        self.handler.rebind(slaves, register_map);
    }

    /// Gives it its way to the applications, if it needs one and has none.
    pub fn connect(&mut self, way: impl FnOnce() -> Box<dyn Applications>) {
        self.handler.connect(way);
    }

    /// Whether any of its requests can wait for an application.
    pub fn asks(&self) -> bool {
        self.handler.asks
    }

    /// Says which client the following requests come from. Two that write a point in parts must not share a number.
    pub fn set_requester(&mut self, requester: Requester) {
        self.handler.register_map.set_master(requester.master);
        self.handler.inquiries.requester = requester;
    }

    fn own_ids(&mut self) -> OwnIds {
        self.handler.follow_addresses();
        self.handler.own_ids()
    }

    /// Does what a [`TcpReader`]'s verdict on `frame` calls for. An application's time counts from `came_at`.
    pub fn take(&mut self, frame: &[u8], heard: Heard, came_at: Time, now: Moment, exchange: &mut TcpExchange) {
        match heard {
            Heard::Damage => self.unanswered.forget(),
            Heard::Request | Heard::Missed(_) | Heard::Broadcast | Heard::Foreign
                if self.framing == TcpFraming::Rtu =>
            {
                let (id, pdu) = (frame[0], &frame[1..frame.len() - 2]);
                self.unanswered.take(id, pdu, heard == Heard::Foreign, now.uptime, &mut self.handler.log.foreign_reads);
            }
            _ => {}
        }
        if heard == Heard::Request {
            return self.answer_since(frame, came_at, now, exchange);
        }
        let body = self.framing.body(frame);
        let slave = body.first().and_then(|&id| self.handler.find(id)).filter(|_| heard.is_frame());
        *exchange = TcpExchange { slave: slave.map(|slave| self.handler.id_of(slave)), ..TcpExchange::default() };
        self.handler.bus.errors += u64::from(heard == Heard::Damage);
        self.handler.bus.messages += u64::from(matches!(heard, Heard::Missed(_) | Heard::Broadcast | Heard::Foreign));
        match (heard, slave) {
            (Heard::Missed(rule), Some(slave)) => {
                self.handler.ignore(slave, body[1], rule, now.uptime);
                exchange.rejection = Some(Rejection::silence(rule));
            }
            (Heard::Broadcast, _) => self.broadcast(&body[1..], now, exchange),
            (Heard::Foreign, _) => self.handler.inquiries.move_on(None),
            _ => {}
        }
    }

    fn broadcast(&mut self, pdu: &[u8], now: Moment, exchange: &mut TcpExchange) {
        if shape::writes(pdu[0]) && self.handler.is_read_only {
            self.handler.ignore_broadcast(pdu[0], Rule::NotWritable, now.uptime);
            exchange.rejection = Some(Rejection::silence(Rule::NotWritable));
        } else {
            self.handler.broadcast(pdu, now);
            exchange.partial = self.handler.register_map.take_partial_write();
        }
    }

    /// Executes one whole request.
    pub fn answer(&mut self, request: &[u8], now: Moment, exchange: &mut TcpExchange) {
        self.answer_since(request, now.uptime, now, exchange);
    }

    fn answer_since(&mut self, request: &[u8], came_at: Time, now: Moment, exchange: &mut TcpExchange) {
        let (&unit, pdu) = self.framing.body(request).split_first().expect("a whole request has a unit id");
        self.handler.follow_addresses();
        self.handler.bus.messages += 1;
        let slave = self.handler.find(unit).or(self.handler.lone_slave().filter(|_| DIRECT_UNITS.contains(&unit)));
        let mut reply = Pdu::default();
        exchange.slave = slave.map(|slave| self.handler.id_of(slave));
        exchange.rejection = match slave {
            Some(slave) => self.execute(slave, pdu, now, &mut reply),
            None => {
                if let Some(read) = ForeignRead::parse(unit, pdu) {
                    self.handler.log.foreign_reads.count(read, now.uptime);
                }
                Some(Exception::NoSuchUnit.into())
            }
        };
        exchange.inquiry = slave.filter(|_| exchange.rejection == Some(UNDECIDED)).map(|slave| {
            let ticket = self.handler.inquire(slave, pdu, came_at, now.uptime);
            (ticket, self.handler.inquiries.deadline_of(ticket).unwrap_or_default())
        });
        self.complete(request, &reply, exchange);
    }

    /// Gives an exchange that has its outcome the rest.
    fn complete(&mut self, request: &[u8], reply: &[u8], exchange: &mut TcpExchange) {
        exchange.persistent = self.handler.register_map.take_persistent_write();
        exchange.partial = self.handler.register_map.take_partial_write();
        match exchange.rejection.map(|rejection| rejection.exception) {
            None => self.framing.frame_reply(request, reply, &mut exchange.reply),
            Some(Some(exception)) => {
                let pdu = [self.framing.body(request)[1] | EXCEPTION, exception.code()];
                self.framing.frame_reply(request, &pdu, &mut exchange.reply);
            }
            Some(None) => exchange.reply.clear(),
        }
    }

    /// Completes an exchange that waits for an application, if that has decided or its time is up. Says whether it has.
    pub fn conclude(&mut self, request: &[u8], now: Moment, exchange: &mut TcpExchange) -> bool {
        let Some((ticket, _)) = exchange.inquiry else { return true };
        let reply = &mut Pdu::default();
        let Some(result) = self.handler.conclude(ticket, self.framing.body(request)[1], now, reply) else {
            return false;
        };
        exchange.rejection = result.err();
        self.complete(request, reply, exchange);
        self.end_wait(request, true, exchange);
        true
    }

    /// Ends that wait without a reply.
    pub fn abandon(&mut self, request: &[u8], rule: Rule, exchange: &mut TcpExchange) {
        exchange.rejection = Some(Rejection::silence(rule));
        self.end_wait(request, false, exchange);
    }

    fn end_wait(&mut self, request: &[u8], is_delivered: bool, exchange: &mut TcpExchange) {
        let Some((ticket, _)) = exchange.inquiry.take() else { return };
        self.handler.release(ticket, is_delivered);
        if let Some(slave) = exchange.slave.and_then(|id| self.handler.index_of(id)) {
            self.finish(slave, self.framing.body(request)[1], exchange.rejection);
        }
    }

    /// Takes the decisions that have come, and executes the broadcasts that have been accepted.
    pub fn tend(&mut self, now: Moment) {
        self.handler.tend(now);
    }

    /// Whether a write has ended another client's wait since the last call.
    pub fn take_superseded(&mut self) -> bool {
        std::mem::take(&mut self.handler.inquiries.has_superseded)
    }

    fn finish(&mut self, slave: SlaveIndex, function: u8, rejection: Option<Rejection>) {
        let is_silent = rejection.is_some_and(|rejection| rejection.exception.is_none());
        self.handler.finish(slave, function, rejection, if is_silent { Delivery::NotSent } else { Delivery::Sent });
    }

    fn execute(&mut self, slave: SlaveIndex, pdu: &[u8], now: Moment, reply: &mut Pdu) -> Option<Rejection> {
        let barred = match pdu[0] {
            function if shape::writes(function) && self.handler.is_read_only => Some(Rule::NotWritable),
            8 if word_at(pdu, 1).is_some_and(|sub_function| SERIAL_ONLY.contains(&sub_function)) => {
                Some(Rule::SerialOnly)
            }
            _ => None,
        };
        if let Some(rejection) = barred.map(|rule| Rejection::exception(Exception::Function, rule)) {
            self.handler.refuse(slave, pdu[0], rejection, now.uptime);
            return Some(rejection);
        }
        let rejection = self.handler.execute(slave, pdu, now, reply).err();
        if rejection != Some(UNDECIDED) {
            self.finish(slave, pdu[0], rejection);
        }
        rejection
    }

    /// Turns the reply into exception 04, because its write could not be saved.
    pub fn fail(&mut self, request: &[u8], exchange: &mut TcpExchange) {
        let rejection = Rejection::exception(Exception::Failure, Rule::NotSaved);
        let function = self.framing.body(request)[1];
        self.framing.frame_reply(request, &[function | EXCEPTION, Exception::Failure.code()], &mut exchange.reply);
        exchange.rejection = Some(rejection);
        if let Some(slave) = exchange.slave {
            self.handler.count_rejection(slave, rejection);
        }
    }

    /// Drops the reply, because its time has passed.
    pub fn give_up(&mut self, rule: Rule, exchange: &mut TcpExchange) {
        let rejection = Rejection::silence(rule);
        exchange.reply.clear();
        exchange.rejection = Some(rejection);
        if let Some(slave) = exchange.slave {
            self.handler.count_rejection(slave, rejection);
        }
    }

    /// Wakes the applications that wait for writes, and says whether a request has found the image damaged.
    pub fn announce(&mut self) -> bool {
        self.handler.register_map.announce();
        self.handler.register_map.take_damage()
    }

    pub fn requests(&self) -> &RequestLog {
        &self.handler.log
    }

    pub fn slaves(&self, now: Time) -> Vec<SlaveReport> {
        self.handler.reports(now).collect()
    }
}
