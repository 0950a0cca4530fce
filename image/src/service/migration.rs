//! Reading out what moves from an image to its successor, or to a state file.

use std::sync::atomic::Ordering;
use std::time::SystemTime;

use super::{Contents, SavedPoint, SavedRange};
use crate::journal::inherited;
use crate::model::stamp::is_published;
use crate::segment::{Ancestry, Segment};
use crate::store::{Cells, Snapshot, StoreError, Word};
use crate::{AddressRange, Point, Slave, SlaveId, Table};

/// Which values to read.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Scope {
    All,
    Persistent,
}

impl Scope {
    pub fn includes(self, persists: bool) -> bool {
        persists || self == Self::All
    }
}

/// What a slave has apart from its tables.
pub(super) struct SlaveRecord {
    pub id: SlaveId,
    pub control: u32,
    pub last_request: u64,
    /// The slave as it was, for the initial values of its ranges.
    pub declared: Option<Slave>,
    /// The name of each of its integrals, and whether that followed a point.
    pub integrals: Vec<(String, bool)>,
}

/// All that moves from an image to its successor. Its stamps are by this process's clock.
pub(super) struct Migration {
    pub contents: Contents,
    /// One for each of `contents.points`.
    pub stamps: Vec<u64>,
    pub slaves: Vec<SlaveRecord>,
    /// The successor's.
    pub ancestry: Ancestry,
    /// The master's last writes, as [`inherited`] stores them.
    pub writes: Vec<u8>,
}

impl Migration {
    fn empty(ancestry: Ancestry) -> Self {
        Self { contents: Contents::default(), stamps: Vec::new(), slaves: Vec::new(), ancestry, writes: Vec::new() }
    }

    /// For an image that has no predecessor.
    pub fn from_nothing() -> Self {
        // It only has to differ from earlier ones under the same name, and from zero.
        let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64;
        Self::empty(Ancestry { lineage: time | 1, resets: 0, writes_before: 0 })
    }

    /// For the successor of an image whose values and journal cannot be trusted.
    pub fn without_values(old: &Segment) -> Self {
        let ancestry = ancestry_after(old);
        Self::empty(Ancestry { resets: ancestry.resets.wrapping_add(1), ..ancestry })
    }

    /// For the successor of a retired image.
    pub fn with_values(old: &Segment) -> Result<Self, StoreError> {
        Ok(Self { writes: last_writes(old)?, ..capture(old, Scope::All)? })
    }
}

fn ancestry_after(old: &Segment) -> Ancestry {
    let ancestry = old.ancestry();
    Ancestry { writes_before: ancestry.writes_before.saturating_add(old.writes.load(Ordering::Relaxed)), ..ancestry }
}

fn last_writes(old: &Segment) -> Result<Vec<u8>, StoreError> {
    if old.record_count()? != old.writes.load(Ordering::Relaxed) {
        // An application has written over the journal.
        return Ok(Vec::new());
    }
    Ok(inherited::write(old.latest_writes()?))
}

/// The slave's plain ranges, joined, without the addresses that points fill.
fn unnamed(slave: &Slave, scope: Scope) -> Vec<(Table, AddressRange)> {
    let plain = slave.spec().ranges.iter().filter(|plain| scope.includes(plain.persist));
    let mut declared: Vec<_> = plain.map(|plain| (plain.table, plain.range)).collect();
    declared.sort();
    let mut joined: Vec<(Table, AddressRange)> = Vec::new();
    for (table, range) in declared {
        match joined.last_mut() {
            Some((same, earlier)) if *same == table && earlier.touches(range) => *earlier = earlier.hull(range),
            _ => joined.push((table, range)),
        }
    }
    let parts = |(table, range): (Table, AddressRange)| {
        let points = slave.points_in(table, range).iter().filter(|point| point.encoding.mask() == u16::MAX);
        range.without(points.map(Point::range)).into_iter().map(move |part| (table, part))
    };
    joined.into_iter().flat_map(parts).collect()
}

pub(super) fn capture(segment: &Segment, scope: Scope) -> Result<Migration, StoreError> {
    let is_wanted = |(_, point): &(usize, &Point)| scope.includes(point.persist) && point.formula.is_none();
    let slaves: Vec<_> = segment.layout.slaves().iter().map(|slave| (slave, unnamed(slave, scope))).collect();
    let mut snapshot = Snapshot::default();
    for (slave, ranges) in &slaves {
        snapshot.want(slave.control_cell..slave.control_cell + 1);
        for piece in ranges.iter().filter_map(|&(table, range)| slave.piece(table, range)) {
            snapshot.want(piece.cells());
        }
        for (index, point) in slave.points().iter().enumerate().filter(is_wanted) {
            snapshot.want(slave.piece_of(point).cells());
            slave.want_stamps(&mut snapshot, index..index + 1);
        }
    }
    segment.store().read(&mut snapshot)?;
    if !segment.has_magic() {
        return Err(StoreError::Damaged);
    }

    let lead_in_milliseconds = segment.clock_lead() / 1_000_000;
    let by_our_clock = |stamp: u64| match stamp {
        _ if !is_published(stamp) => stamp,
        _ => stamp.saturating_add_signed(-lead_in_milliseconds).max(1),
    };
    let mut migration = Migration::empty(ancestry_after(segment));
    migration.contents.lone_slave = segment.layout.lone_slave();
    for (slave, ranges) in slaves {
        let last_request = by_our_clock(segment.last_request(slave).get());
        let declared = (scope == Scope::All && !slave.spec().range_rules.is_empty()).then(|| slave.clone());
        migration.slaves.push(SlaveRecord {
            id: slave.id(),
            control: snapshot.cell(slave.control_cell),
            last_request,
            declared,
            integrals: slave
                .formulas
                .integrals()
                .map(|it| (slave.points()[it].name.clone(), slave.followed_by(it).is_some()))
                .collect(),
        });
        migration.contents.ranges.extend(ranges.into_iter().filter_map(|(table, range)| {
            let values = slave.piece(table, range)?.to_vec(&snapshot);
            Some(SavedRange { slave: slave.id(), table, address: range.first(), values })
        }));
        for (index, point) in slave.points().iter().enumerate().filter(is_wanted) {
            let stored = slave.piece_of(point).to_vec(&snapshot);
            let registers: Vec<_> = stored.iter().map(|register| register & point.encoding.mask()).collect();
            // A point that nobody has set is left out, so that a new `initial` takes effect.
            let stamp = slave.stamp(&snapshot, index);
            if stamp != 0 || registers != point.initial_registers() {
                let (name, encoding) = (point.name.clone(), point.encoding);
                migration.contents.points.push(SavedPoint { slave: slave.id(), name, encoding, registers });
                migration.stamps.push(by_our_clock(stamp));
            }
        }
    }
    Ok(migration)
}
