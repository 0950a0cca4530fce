//! A master, a station and an application, with frames written in hexadecimal.

use std::time::Duration;

use rtud::protocol::{
    Char, Counters, EchoMode, FrameOutcome, Framing, Mode, Report, SlaveOptions, Time, Timing, with_crc,
};
use rtud_image::service::Scratch;
use rtud_image::{AddressRange, Encoding, Image, Kind, Layout, PlainRange, Point, SlaveId, SlaveSpec, Table};

pub use crate::hex::hex;
use crate::line::Line;

pub const ID: SlaveId = SlaveId::new(0x11).unwrap();
/// Longer than any time-out of a line.
pub const PATIENCE: Duration = Duration::from_secs(2);
/// The step from one side of a time limit to the other.
pub const TICK: Duration = Duration::from_nanos(1);
pub const SILENCE: &str = "";

pub fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub fn changed<T>(mut value: T, change: impl FnOnce(&mut T)) -> T {
    change(&mut value);
    value
}

/// An address and PDU as an RTU frame.
pub fn rtu(body: &str) -> Vec<u8> {
    with_crc(&hex(body))
}

pub fn chars(bytes: &[u8]) -> Vec<Char> {
    bytes.iter().map(|&byte| byte.into()).collect()
}

pub fn file(number: u16) -> Table {
    Table::File(number.try_into().unwrap())
}

pub fn point(name: &str, table: Table, address: u16, kind: Kind) -> Point {
    Point::new(name, table, address, Encoding::new(kind))
}

pub fn plain(table: Table, first: u16, count: usize) -> PlainRange {
    PlainRange { table, range: AddressRange::new(first, count).unwrap(), persist: false }
}

/// What a [`Rig`] is made from. At first it is slave [`ID`] with 3000 entries in each table, at 19200 baud.
pub struct Plan {
    pub framing: Framing,
    pub timing: Timing,
    pub ids: Vec<u8>,
    /// Every slave is a copy of these two.
    pub spec: SlaveSpec,
    pub options: SlaveOptions,
}

pub struct Rig {
    pub line: Line,
    pub timing: Timing,
    /// An application's view of the first slave.
    pub app: Image,
    pub service: Scratch,
    mode: Mode,
}

impl Rig {
    pub fn new() -> Self {
        Self::with(|_| {})
    }

    pub fn with(change: impl FnOnce(&mut Plan)) -> Self {
        let mut rig = Self::starting(change);
        rig.stays_silent(PATIENCE);
        rig
    }

    /// A rig whose port has only just been opened.
    pub fn starting(change: impl FnOnce(&mut Plan)) -> Self {
        let mut spec = SlaveSpec::new(ID);
        spec.ranges = Table::PRIMARY.map(|table| plain(table, 0, 3000)).into();
        let (framing, timing, options) = (Framing::default(), Timing::new(19200, 11), SlaveOptions::new(ID));
        let mut plan = Plan { framing, timing, ids: vec![ID.get()], spec, options };
        change(&mut plan);
        let ids: Vec<_> = plan.ids.iter().map(|&id| SlaveId::new(id).unwrap()).collect();
        let layout = Layout::new(ids.iter().map(|&id| changed(plan.spec.clone(), |it| it.id = id)).collect()).unwrap();
        let service = Scratch::new(layout).unwrap();
        let slave_options = ids.iter().map(|&id| SlaveOptions { id, ..plan.options.clone() }).collect();
        let line = Line::new(plan.framing, plan.timing, slave_options, service.owner.register_map());
        let app = Image::options().slave(ids[0]).open(&service.name).unwrap();
        Self { line, timing: plan.timing, app, service, mode: plan.framing.mode }
    }

    /// Opens the port anew, with the default framing.
    pub fn restart(&mut self, timing: Timing) {
        self.timing = timing;
        self.line.station.restart(Framing::default(), timing, EchoMode::Auto, self.line.now);
    }

    /// Hands `bytes` over in one read, when the last of them has had its time on the wire.
    #[track_caller]
    pub fn send(&mut self, bytes: &[u8]) {
        self.stays_silent(self.timing.of(bytes.len()));
        self.line.read(&chars(bytes));
    }

    /// Hands each of `bytes` over as it ends on the wire.
    #[track_caller]
    pub fn trickle(&mut self, bytes: &[u8]) {
        for byte in bytes.chunks(1) {
            self.send(byte);
        }
    }

    #[track_caller]
    pub fn stays_silent(&mut self, time: Duration) {
        let reply = self.line.run(self.line.now + time);
        assert!(reply.is_none(), "the station sent {reply:?}");
    }

    /// The next reply, or nothing. The clock stops as it starts.
    pub fn reply(&mut self) -> Vec<u8> {
        self.line.run(self.line.now + PATIENCE).map(|wire| wire.to_vec()).unwrap_or_default()
    }

    /// Expects `wire` as the next reply, and says how long it took to start.
    #[track_caller]
    pub fn replies(&mut self, wire: &[u8]) -> Time {
        let asked = self.line.now;
        assert_eq!(self.reply(), wire);
        self.line.now - asked
    }

    /// Sends `bytes`, and returns the reply once the line is at rest again.
    #[track_caller]
    pub fn exchange(&mut self, bytes: &[u8]) -> Vec<u8> {
        self.send(bytes);
        let reply = self.reply();
        self.stays_silent(PATIENCE);
        reply
    }

    /// Sends a PDU to a slave, and expects a PDU back, or [`SILENCE`].
    #[track_caller]
    pub fn check_at(&mut self, id: u8, request: &str, reply: &str) {
        let mode = self.mode;
        let wire = |pdu: &str| mode.encode(&[vec![id], hex(pdu)].concat()).to_vec();
        let (got, wanted) = (self.exchange(&wire(request)), if reply.is_empty() { Vec::new() } else { wire(reply) });
        assert!(got == wanted, "sent {request}\nwant {wanted:02X?}\ngot  {got:02X?}");
    }

    #[track_caller]
    pub fn check(&mut self, request: &str, reply: &str) {
        self.check_at(ID.get(), request, reply);
    }

    /// Expects the reply to equal the request.
    #[track_caller]
    pub fn check_echoed(&mut self, request: &str) {
        self.check(request, request);
    }

    #[track_caller]
    pub fn check_refused(&mut self, request: &str, exception: u8) {
        self.check(request, &format!("{:02X} {exception:02X}", hex(request)[0] | 0x80));
    }

    #[track_caller]
    pub fn broadcast(&mut self, request: &str) {
        self.check_at(0, request, SILENCE);
    }

    pub fn holding(&self, address: u16, count: usize) -> Vec<u16> {
        self.app.read(Table::Holding, address, count).unwrap()
    }

    /// What became of the frames received since the last call.
    pub fn outcomes(&mut self) -> Vec<FrameOutcome> {
        self.line.port.seen.drain(..).filter_map(|captured| captured.outcome).collect()
    }

    /// Lets the watchdog expire if its time is up, and says whether it has.
    pub fn watchdog_expires(&self) -> bool {
        let mut has_expired = false;
        self.service.owner.view().check_watchdogs(self.line.moment(), |_| has_expired = true);
        has_expired
    }

    pub fn report(&self) -> Report {
        let mut report = Report::default();
        self.line.station.fill(&mut report, Time::default());
        report
    }

    /// The counters of the slave with the lowest id.
    pub fn counters(&self) -> Counters {
        self.report().slaves[0].counters
    }
}
