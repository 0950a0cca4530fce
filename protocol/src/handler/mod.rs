//! Executing requests for a set of slaves: functions, exceptions and counters.
//!
//! It takes a slave id and a PDU, and gives a PDU back. Frames, checks, echoes and timing are the transport's business.

mod asking;

use std::sync::Arc;

use rtud_image::service::{Moment, RegisterMap};
use rtud_image::{AddressRange, SlaveId, SlaveState, Table};

use crate::diagnostics::{BusTotals, Diagnostics};
use crate::frame::word_at;
use crate::framer::OwnIds;
use crate::functions::{FunctionResult, Pdu, RequestContext};
use crate::inquiries::Inquiries;
use crate::rejection::UNDECIDED;
use crate::shape::{self, Length};
use crate::{Counters, Handover, MissingRange, RecentCounts, Rejection, Rule, SlaveOptions, Time, handover};

/// The requests that could not be served as asked, for `rtud status`.
#[derive(Clone, Copy, Default)]
pub struct RequestLog {
    pub misses: RecentCounts<MissingRange>,
    pub rejections: RecentCounts<(SlaveId, Rejection)>,
    /// What `ignore_writes` has dropped.
    pub dropped: RecentCounts<MissingRange>,
    pub foreign_reads: RecentCounts<ForeignRead>,
}

/// A read of registers for an id that nobody answered under.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ForeignRead {
    pub id: u8,
    pub table: Table,
    pub range: AddressRange,
}

impl ForeignRead {
    pub(crate) fn parse(id: u8, pdu: &[u8]) -> Option<Self> {
        let table = match pdu {
            [3, _, _, _, _] => Table::Holding,
            [4, _, _, _, _] => Table::Input,
            _ => return None,
        };
        Some(Self { id, table, range: AddressRange::new(word_at(pdu, 1)?, word_at(pdu, 3)?.into())? })
    }
}

#[derive(Clone, Copy, Debug)]
pub struct SlaveReport {
    pub id: SlaveId,
    /// The id that it answers under, apart from its aliases. It differs from `id` once the master has moved it.
    pub address: Option<SlaveId>,
    /// How many points were written in part and never completed.
    pub dropped_parts: u64,
    pub counters: Counters,
    pub listen_only: bool,
    /// The function code and time of the latest request.
    pub last_request: Option<(u8, Time)>,
}

/// One of a handler's slaves. It is valid until the handler gets other slaves.
#[derive(Clone, Copy, Default)]
pub(crate) struct SlaveIndex(usize);

/// What became of the reply to a request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Delivery {
    Sent,
    /// There was none, or its time had passed.
    NotSent,
    /// The transport did not take all of it in time.
    TimedOut,
}

pub(crate) struct RequestHandler {
    /// By ascending id.
    slaves: Vec<(SlaveOptions, Diagnostics)>,
    /// The place in `slaves` for each id that is answered. A search would meet several cold cache lines on the way to each reply.
    places: [Option<u8>; 256],
    pub register_map: RegisterMap,
    /// The transport counts these, since they include messages for other devices.
    pub bus: BusTotals,
    pub log: RequestLog,
    /// Function 16 may come with one byte for each register.
    pub byte_registers: bool,
    /// The master cannot write, so its requests say nothing about whether the outputs are looked after.
    pub is_read_only: bool,
    has_watchdogs: bool,
    /// Whether any slave has requests for an application, or has had since the start.
    pub asks: bool,
    /// Each slave's, if any has some. The framer shares them.
    handovers: Option<Arc<[Vec<Handover>]>>,
    pub inquiries: Inquiries,
}

impl RequestHandler {
    pub fn new(slave_options: Vec<SlaveOptions>, register_map: RegisterMap, byte_registers: bool) -> Self {
        let mut handler = Self {
            slaves: Vec::new(),
            places: [None; _],
            register_map,
            bus: BusTotals::default(),
            log: RequestLog::default(),
            byte_registers,
            is_read_only: false,
            has_watchdogs: false,
            asks: false,
            handovers: None,
            inquiries: Inquiries::default(),
        };
        handler.set_slaves(slave_options);
        handler
    }

    /// Moves to other slaves or another image. Slaves that stay keep their counters.
    pub fn rebind(&mut self, slave_options: Vec<SlaveOptions>, mut register_map: RegisterMap) {
        register_map.take_over(&self.register_map);
        self.register_map = register_map;
        self.set_slaves(slave_options);
    }

    fn set_slaves(&mut self, mut slave_options: Vec<SlaveOptions>) {
        slave_options.sort_by_key(|options| options.id);
        let with_diagnostics = |options: SlaveOptions| {
            let kept = self.slaves.iter().find(|(old, _)| old.id == options.id).map(|(_, diagnostics)| *diagnostics);
            (options, kept.unwrap_or(Diagnostics::new(self.bus)))
        };
        self.slaves = slave_options.into_iter().map(with_diagnostics).collect();
        let declared = || self.slaves.iter().filter_map(|(options, _)| self.register_map.layout().slave(options.id));
        let lists = || self.slaves.iter().map(|(options, _)| &options.handovers);
        self.has_watchdogs = declared().any(|slave| slave.spec().watchdog.is_some());
        self.handovers = lists().any(|list| !list.is_empty()).then(|| lists().cloned().collect());
        self.asks |= self.handovers.is_some() || declared().any(|slave| slave.asks());
        if self.asks {
            self.inquiries.make_room(self.slaves.len());
        }
        self.place_slaves();
    }

    fn place_slaves(&mut self) {
        self.places = [None; _];
        for (place, (options, _)) in (0..=u8::MAX).zip(&self.slaves) {
            let aliases = self.register_map.layout().slave(options.id).map_or(&[][..], |slave| &slave.spec().aliases);
            let own = self.register_map.address_of(options.id).filter(|_| !options.hidden_ids.contains(&options.id));
            for id in aliases.iter().filter(|id| !options.hidden_ids.contains(id)).chain(&own) {
                self.places[usize::from(id.get())] = Some(place);
            }
        }
    }

    /// Follows the points that control ids, and says whether a slave has moved.
    pub fn follow_addresses(&mut self) -> bool {
        let has_moved = self.register_map.refresh_addresses();
        if has_moved {
            self.place_slaves();
        }
        has_moved
    }

    /// The only slave, if there is just one.
    pub fn lone_slave(&self) -> Option<SlaveIndex> {
        (self.slaves.len() == 1).then_some(SlaveIndex(0))
    }

    /// The slave's id in the image.
    pub fn id_of(&self, slave: SlaveIndex) -> SlaveId {
        self.slaves[slave.0].0.id
    }

    pub fn find(&self, id: u8) -> Option<SlaveIndex> {
        self.places[usize::from(id)].map(|place| SlaveIndex(place.into()))
    }

    /// Counts and executes a request, and leaves the PDU of its reply or exception in `reply`. The caller must then
    /// [`finish`](Self::finish) it.
    pub fn execute(&mut self, slave: SlaveIndex, pdu: &[u8], now: Moment, reply: &mut Pdu) -> FunctionResult {
        self.call(slave, pdu, false, now, reply)
    }

    /// Counts the end of a request.
    pub fn finish(&mut self, slave: SlaveIndex, function: u8, rejection: Option<Rejection>, delivery: Delivery) {
        let (options, diagnostics) = &mut self.slaves[slave.0];
        diagnostics.finished(function, rejection, delivery == Delivery::Sent);
        if delivery == Delivery::TimedOut {
            diagnostics.write_timed_out();
        }
        if let Some(rejection) = rejection {
            let id = options.id;
            self.count_rejection(id, rejection);
        }
    }

    /// Counts it as of the slave's latest request.
    pub fn count_rejection(&mut self, id: SlaveId, rejection: Rejection) {
        let (_, time) = self.index_of(id).and_then(|slave| self.slaves[slave.0].1.last_request).unwrap_or_default();
        self.log.rejections.count((id, rejection), time);
    }

    /// Counts a request that is neither executed nor answered.
    pub fn ignore(&mut self, slave: SlaveIndex, function: u8, rule: Rule, now: Time) {
        self.refuse(slave, function, Rejection::silence(rule), now);
    }

    /// Counts a request that the transport does not let through, from its receipt to its end.
    pub fn refuse(&mut self, slave: SlaveIndex, function: u8, rejection: Rejection, now: Time) {
        self.slaves[slave.0].1.received(function, false, now);
        let delivery = if rejection.exception.is_some() { Delivery::Sent } else { Delivery::NotSent };
        self.finish(slave, function, Some(rejection), delivery);
    }

    /// Executes a broadcast on every slave.
    pub fn broadcast(&mut self, pdu: &[u8], now: Moment) {
        for index in 0..self.slaves.len() {
            let slave = SlaveIndex(index);
            let rejection = self.call(slave, pdu, true, now, &mut Pdu::default()).err();
            if rejection != Some(UNDECIDED) || !self.inquire_about_broadcast(slave, pdu, now) {
                self.finish(slave, pdu[0], rejection.filter(|&it| it != UNDECIDED), Delivery::NotSent);
            }
        }
        // No reply waits for these writes to be saved.
        self.register_map.take_persistent_write();
    }

    /// Counts a broadcast on every slave, and executes it on none.
    pub fn ignore_broadcast(&mut self, function: u8, rule: Rule, now: Time) {
        for index in 0..self.slaves.len() {
            self.slaves[index].1.received(function, true, now);
            self.finish(SlaveIndex(index), function, Some(Rejection::silence(rule)), Delivery::NotSent);
        }
    }

    /// Takes note of a damaged message that began with this slave's id.
    pub fn note_damage(&mut self, slave: SlaveIndex, overrun: bool) {
        self.slaves[slave.0].1.damaged(overrun);
    }

    /// The character that diagnostics sub-function 3 has given the slave.
    pub fn delimiter(&self, slave: SlaveIndex) -> u8 {
        self.slaves[slave.0].1.delimiter
    }

    /// What a framer must know of the slaves.
    pub fn own_ids(&self) -> OwnIds {
        let ids = OwnIds::new((0..=u8::MAX).filter_map(|id| Some((id, self.delimiter(self.find(id)?)))));
        ids.with_handovers(self.handovers.clone().map(|lists| (lists, self.places)))
    }

    pub fn has_handovers(&self) -> bool {
        self.handovers.is_some()
    }

    /// The length of the RTU request that `bytes` begin.
    pub fn request_shape(&self, bytes: &[u8]) -> Length {
        let handed = self.handovers.as_ref().and_then(|lists| handover::request_shape(lists, &self.places, bytes));
        handed.unwrap_or_else(|| shape::request(bytes))
    }

    pub fn reports(&self, now: Time) -> impl Iterator<Item = SlaveReport> {
        self.slaves.iter().map(move |(options, diagnostics)| SlaveReport {
            id: options.id,
            address: self.register_map.address_of(options.id),
            dropped_parts: self.register_map.dropped_parts(options.id, now),
            counters: diagnostics.counters(self.bus),
            listen_only: diagnostics.listen_only,
            last_request: diagnostics.last_request,
        })
    }

    fn call(&mut self, slave: SlaveIndex, pdu: &[u8], broadcast: bool, now: Moment, reply: &mut Pdu) -> FunctionResult {
        let (options, diagnostics) = &mut self.slaves[slave.0];
        diagnostics.received(pdu[0], broadcast, now.uptime);
        let id = options.id;
        // A watchdog goes on from the last request after a restart, and applications watch that beside it.
        if !(self.has_watchdogs && self.is_read_only && self.has_watchdog(id)) {
            self.register_map.heard(id, now);
        }
        let screened = if self.asks { self.screen(slave, pdu, broadcast, now) } else { None };
        let result = self.run(slave, pdu, broadcast, screened, now, reply);
        if self.asks && result.is_ok() && shape::writes(pdu[0]) {
            self.note_change(self.inquiries.requester.host, id, pdu, None, now.uptime);
        }
        if self.has_watchdogs && !self.is_read_only && feeds_watchdog(result, broadcast) {
            self.register_map.feed_watchdog(id, now);
        }
        result
    }

    fn has_watchdog(&self, id: SlaveId) -> bool {
        self.register_map.layout().slave(id).is_some_and(|slave| slave.spec().watchdog.is_some())
    }

    /// Executes a request that has been counted. If the slave takes requests at all, `screened` is its result.
    #[inline(always)]
    fn run(
        &mut self,
        slave: SlaveIndex,
        pdu: &[u8],
        broadcast: bool,
        screened: Option<Rejection>,
        now: Moment,
        reply: &mut Pdu,
    ) -> FunctionResult {
        let (options, diagnostics) = &mut self.slaves[slave.0];
        let (state, diagnostic) = self.register_map.control(options.id).unwrap_or((SlaveState::Failed, 0));
        let mut call = RequestContext {
            options,
            register_map: &mut self.register_map,
            misses: &mut self.log.misses,
            dropped: &mut self.log.dropped,
            state,
            now,
            broadcast,
            byte_registers: self.byte_registers,
        };
        diagnostics.execute(&mut call, self.bus, diagnostic, screened, pdu, reply)
    }
}

/// Whether a request shows that the master is there and can set the slave's outputs.
fn feeds_watchdog(result: FunctionResult, broadcast: bool) -> bool {
    match result.map_err(|rejection| rejection.rule) {
        Ok(()) => true,
        Err(Rule::Offline | Rule::ListenOnly) => false,
        // A broadcast that the slave refuses was meant for other devices, and one that is undecided may yet be.
        Err(_) => !broadcast,
    }
}
