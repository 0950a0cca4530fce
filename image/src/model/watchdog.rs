//! A slave's watchdog as the image has it: its state, and the places that its safe values go to.

use super::words;
use crate::journal::Journal;
use crate::store::Changes;
use crate::{AddressRange, LayoutError, MAX_POINT_REGISTERS, Point, Slave, SlaveSpec, Table};

/// With these two limits the safe values and their journal records always fit one update, which has room for 1024 cells
/// beyond the slaves' own.
const MAX_PLACES: usize = 100;
const MAX_REGISTERS: usize = 1000;
/// Each has a stamp of two cells.
const MAX_POINTS: usize = 8000;
const SHIFT: u32 = 8;

/// What a watchdog is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum WatchdogState {
    /// No request has come yet.
    Unarmed,
    /// It is timing the master's silence.
    Armed,
    /// It has set the safe values, and no request has come since.
    Expired,
}
words!(WatchdogState, "a watchdog's state", [Unarmed = "unarmed", Armed = "armed", Expired = "expired"]);

impl WatchdogState {
    pub(crate) fn in_control(cell: u32) -> Self {
        Self::from_code((cell >> SHIFT) as u8).unwrap_or(Self::Armed)
    }

    pub(crate) fn put(self, slave: &Slave, changes: &mut Changes) {
        changes.put(slave.control_cell, 0xFF << SHIFT, u32::from(self.code()) << SHIFT);
    }
}

impl Slave {
    /// Whether its point has a safe value, and may have another after a reboot.
    pub fn starts_unsafe(&self, point: &Point) -> bool {
        let registers = |value| point.encode(value, &mut [0; MAX_POINT_REGISTERS]).ok().map(<[u16]>::to_vec);
        let initial = point.initial.as_ref().map_or(Some(vec![0; point.encoding.width()]), registers);
        let persists = self.persists_any(point.table, point.range());
        point.safe.as_ref().is_some_and(|safe| persists || registers(safe) != initial)
    }
}

/// The runs of neighbouring points that have safe values. Each is reported as one write.
pub(crate) fn safe_places(points: &[Point]) -> Vec<(Table, AddressRange)> {
    let mut all: Vec<_> = points.iter().filter(|it| it.safe.is_some()).map(|it| (it.table, it.range())).collect();
    all.sort();
    all.dedup_by(|(table, range), (same, run)| {
        let joins = table == same && run.touches(*range) && Journal::fits(*table, run.hull(*range).count());
        if joins {
            *run = run.hull(*range);
        }
        joins
    });
    all
}

pub(super) fn check(spec: &SlaveSpec) -> Result<(), LayoutError> {
    let safe = || spec.points.iter().enumerate().filter(|(_, point)| point.safe.is_some());
    let Some((last, _)) = safe().next_back() else { return Ok(()) };
    let refuse = |index, why| Err(LayoutError::BadPoint(spec.id, index, why));
    let places = safe_places(&spec.points);
    let registers = |&(table, range): &(Table, AddressRange)| match table.holds_bits() {
        true => range.count().div_ceil(16),
        false => range.count(),
    };
    if spec.watchdog.is_none() {
        refuse(last, "`safe` needs a `watchdog` on the slave, as in watchdog = \"2s\"".into())
    } else if let Some((index, _)) = safe().find(|(_, point)| !Journal::fits(point.table, point.encoding.width())) {
        refuse(index, "it is too long for a master to write, so it takes no `safe`".into())
    } else if places.len() > MAX_PLACES
        || places.iter().map(registers).sum::<usize>() > MAX_REGISTERS
        || safe().count() > MAX_POINTS
    {
        let limits = format!("{MAX_POINTS} points and {MAX_REGISTERS} registers, in {MAX_PLACES} runs of addresses");
        refuse(last, format!("a slave's `safe` values are set in one update, which takes up to {limits}"))
    } else {
        Ok(())
    }
}
