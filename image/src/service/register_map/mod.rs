//! A master's reads and writes, under the points' rules. Nothing here allocates, and a line waits for no application.

mod addresses;
mod assembly;
mod consent;
mod parts;
mod read;
mod write;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, SystemTime};

use addresses::BusAddresses;
pub(super) use addresses::assign as assign_addresses;
pub use consent::{Consent, Proposal};
use parts::HeldParts;

use super::{WatchdogState, watchdog};
use crate::formula::Evaluator;
use crate::model::stamp::stamp_at;
use crate::segment::Segment;
use crate::store::{Cells, Changes, Priority, Snapshot, StoreError};
use crate::{AddressRange, Layout, Point, Slave, SlaveId, SlaveState, Table};

/// The most values in a FIFO queue (Application Protocol 6.18).
pub const MAX_FIFO: usize = 31;
/// Cells that one request can touch: up to 2000 points with two cells of stamp each, their values and the journal.
const MAX_CELLS: usize = 5120;
/// Runs of cells that one request can read: three for each of the 35 parts of a file request, or one for each slave.
const MAX_RUNS: usize = 256;
/// An input of a formula adds up to two runs, one of three cells for its value and one of two for its stamp.
const RUNS_PER_INPUT: usize = 2;
const CELLS_PER_INPUT: usize = 5;
/// How many of the separate ranges that `ignore_writes` drops from one request are reported.
const MAX_DROPPED: usize = 8;

/// When a request is executed, by both clocks.
#[derive(Clone, Copy, Debug)]
pub struct Moment {
    /// By [`uptime`](crate::service::uptime).
    pub uptime: Duration,
    /// What applications are told.
    pub wall: SystemTime,
}

impl Moment {
    /// The present.
    pub fn now() -> Self {
        Self { uptime: crate::service::uptime(), wall: SystemTime::now() }
    }
}

/// Why a request was not executed. It then changed nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RequestError {
    /// Not all of these addresses are declared.
    Undeclared(Table, AddressRange),
    /// The write touches a read-only point, or only a part of a point.
    Protected,
    /// A value is outside its point's limits, or a queue's count is over 31.
    Value,
    /// An application has marked the slave so.
    State(SlaveState),
    /// A point is stale, and asks for an exception.
    Stale,
    /// A point is stale, and asks for silence.
    Silence,
    /// The image is damaged.
    Damaged,
    /// The write has passed every check, and lacks an application's [`Consent`].
    NeedsConsent,
}

/// Why an access to the cells failed.
#[derive(Clone, Copy)]
enum AccessError {
    Store(StoreError),
    /// The request breaks a rule: that of the point with this index, if one is given.
    Rule(RequestError, Option<usize>),
}

impl From<RequestError> for AccessError {
    fn from(error: RequestError) -> Self {
        Self::Rule(error, None)
    }
}

impl From<StoreError> for AccessError {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}

/// One range that a request writes.
#[derive(Clone, Copy, Debug)]
pub struct Edit<'a> {
    /// The table.
    pub table: Table,
    /// The addresses.
    pub range: AddressRange,
    /// One value for each address; bits as 0 and 1.
    pub values: &'a [u16],
    /// The bits of each register that are written; the others keep their value.
    pub mask: u16,
}

/// The master's access to the slaves' tables, for one thread.
pub struct RegisterMap {
    segment: Arc<Segment>,
    priority: Priority,
    snapshot: Snapshot,
    changes: Changes,
    evaluator: Evaluator,
    parts: HeldParts,
    addresses: BusAddresses,
    consent: Consent,
    proposal: Box<Proposal>,
    /// What `ignore_writes` has dropped from the latest write.
    dropped: Vec<(Table, AddressRange)>,
    unannounced: bool,
    wrote_persistent: bool,
    met_damage: bool,
    /// The slave and the index of the point behind the latest error.
    violated: Option<(SlaveId, usize)>,
}

impl RegisterMap {
    pub(super) fn new(segment: Arc<Segment>, priority: Priority) -> Self {
        let layout = &*segment.layout;
        let inputs = layout.slaves().iter().map(|slave| slave.formulas.input_count()).max().unwrap_or(0);
        let runs = MAX_RUNS + RUNS_PER_INPUT * inputs;
        let mut register_map = Self {
            priority,
            snapshot: Snapshot::with_capacity(runs, MAX_CELLS + CELLS_PER_INPUT * inputs),
            changes: Changes::with_capacity(MAX_CELLS),
            evaluator: Evaluator::new(layout),
            parts: HeldParts::new(layout),
            addresses: BusAddresses::new(layout),
            consent: Consent::Unasked,
            proposal: Box::new(Proposal::new(&segment)),
            dropped: Vec::with_capacity(MAX_DROPPED),
            unannounced: false,
            wrote_persistent: false,
            met_damage: false,
            violated: None,
            segment,
        };
        register_map.refresh_addresses();
        register_map
    }

    /// The slaves of the image.
    pub fn layout(&self) -> &Layout {
        &self.segment.layout
    }

    /// Notes that the master has addressed the slave.
    pub fn heard(&self, id: SlaveId, now: Moment) {
        if let Some(slave) = self.layout().slave(id) {
            self.segment.last_request(slave).store(stamp_at(now.uptime), Ordering::Relaxed);
        }
    }

    /// Notes that a master has written to the slave, or has given its application a command.
    pub fn note_change(&self, id: SlaveId, now: Duration) {
        if let Some(slave) = self.layout().slave(id) {
            self.segment.changed_at[slave.index].store(stamp_at(now), Ordering::SeqCst);
        }
    }

    /// Whether any line or listener has noted a change after `time`, or the watchdog has expired since.
    pub fn has_changed_since(&self, id: SlaveId, time: Duration) -> bool {
        let changed_at = |slave: &Slave| self.segment.changed_at[slave.index].load(Ordering::SeqCst);
        self.layout().slave(id).is_none_or(|slave| changed_at(slave) > stamp_at(time))
    }

    /// Feeds and arms the slave's watchdog, if it has one. A write does so by itself.
    pub fn feed_watchdog(&mut self, id: SlaveId, now: Moment) {
        let (segment, store) = (&*self.segment, self.segment.store());
        let Some(slave) = segment.layout.slave(id).filter(|slave| slave.spec().watchdog.is_some()) else { return };
        watchdog::note_feeding(segment, slave, now.uptime);
        if store.read_cell(slave.control_cell).map(WatchdogState::in_control) != Ok(WatchdogState::Armed) {
            // The next request tries again.
            let _ = store.transact(self.priority, &mut self.changes, |changes| {
                WatchdogState::Armed.put(slave, changes);
                Ok::<_, StoreError>(())
            });
        }
    }

    /// The slave's state and diagnostic register.
    #[inline]
    pub fn control(&mut self, id: SlaveId) -> Result<(SlaveState, u16), RequestError> {
        let slave = self.segment.layout.slave(id).ok_or(RequestError::Damaged)?;
        let cell = self.segment.store().read_cell(slave.control_cell);
        self.judge(id, cell.map(Slave::control_in).map_err(Into::into))
    }

    /// Sets the slave's diagnostic register to zero.
    pub fn clear_diagnostic(&mut self, id: SlaveId) -> Result<(), RequestError> {
        let slave = self.segment.layout.slave(id).ok_or(RequestError::Damaged)?;
        let outcome = self.segment.store().transact(self.priority, &mut self.changes, |changes| {
            slave.put_diagnostic(changes, 0);
            Ok(())
        });
        self.judge(id, outcome)
    }

    /// After an error, the point whose rule caused it: one that is stale, read-only, written in part, or written
    /// outside its limits.
    pub fn refusing_point(&self) -> Option<&Point> {
        let (id, index) = self.violated?;
        self.layout().slave(id)?.points().get(index)
    }

    /// The first few ranges that `ignore_writes` has dropped from the latest write, if that succeeded.
    pub fn dropped(&self) -> &[(Table, AddressRange)] {
        &self.dropped
    }

    /// How many of the slave's points were written in part and never completed.
    pub fn dropped_parts(&self, id: SlaveId, uptime: Duration) -> u64 {
        self.layout().slave(id).map_or(0, |slave| self.parts.dropped(slave.id(), uptime))
    }

    /// Says which of several masters the following writes come from, so that their parts are kept apart.
    pub fn set_master(&mut self, master: u64) {
        self.parts.master = master;
    }

    /// Whether, since the last call, a write has brought a part of a point that is written in parts.
    pub fn take_partial_write(&mut self) -> bool {
        std::mem::take(&mut self.parts.has_held)
    }

    /// Goes on with the parts that `older` holds, whose place this one takes.
    pub fn take_over(&mut self, older: &Self) {
        self.parts.take_over(&older.parts, &self.segment.layout);
    }

    /// Wakes the applications that wait for writes. It is a system call, so the line makes it after the reply.
    pub fn announce(&mut self) {
        if std::mem::take(&mut self.unannounced) {
            self.segment.notify();
        }
    }

    /// Whether, since the last call, a write has touched something that belongs in the state file.
    pub fn take_persistent_write(&mut self) -> bool {
        std::mem::take(&mut self.wrote_persistent)
    }

    /// Whether, since the last call, a request has met damage.
    pub fn take_damage(&mut self) -> bool {
        std::mem::take(&mut self.met_damage)
    }

    /// What the master is told of an access, now that it is known whether the image stayed sound during it.
    fn judge<T>(&mut self, id: SlaveId, outcome: Result<T, AccessError>) -> Result<T, RequestError> {
        self.violated = None;
        match outcome {
            Ok(value) if self.segment.is_live() => Ok(value),
            Err(AccessError::Rule(error, point)) if self.segment.is_live() => {
                self.violated = point.map(|index| (id, index));
                Err(error)
            }
            Err(AccessError::Store(StoreError::Overtaken)) if self.segment.is_live() => {
                Err(RequestError::State(SlaveState::Busy))
            }
            _ => {
                self.met_damage = true;
                Err(RequestError::Damaged)
            }
        }
    }
}

fn check_state(slave: &Slave, cells: &impl Cells) -> Result<(), RequestError> {
    match slave.control(cells).0 {
        SlaveState::Ready => Ok(()),
        state => Err(RequestError::State(state)),
    }
}
