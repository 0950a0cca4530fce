//! A slave's data as it is declared.

use std::time::Duration;

use super::address::{AddressRange, SlaveId, Table};
use super::point::Point;
use super::words;

/// How an application wants its slave to meet the master.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum SlaveState {
    /// Serve.
    #[default]
    Ready,
    /// Answer requests for data with exception 06.
    Busy,
    /// Answer requests for data with exception 04.
    Failed,
    /// Answer and execute nothing.
    Offline,
}
words!(SlaveState, "a slave state", [Ready = "ready", Busy = "busy", Failed = "failed", Offline = "offline"]);

/// The order of the addresses in which a master writes the parts of a point.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PartOrder {
    /// The lowest first.
    Ascending,
    /// The highest first.
    Descending,
}
words!(PartOrder, "an order of parts", [Ascending = "ascending", Descending = "descending"]);

/// Addresses that are served without having a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PlainRange {
    /// The table.
    pub table: Table,
    /// The addresses.
    pub range: AddressRange,
    /// Whether the service keeps the values in its state file.
    pub persist: bool,
}

/// What holds for the addresses of a plain range that no point takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RangeRule {
    /// The table.
    pub table: Table,
    /// The addresses.
    pub range: AddressRange,
    /// The value of each entry in a new image.
    pub initial: u16,
    /// Whether the master's writes get exception 02.
    pub read_only: bool,
}

/// A slave's data as declared.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct SlaveSpec {
    /// Its address on the bus.
    pub id: SlaveId,
    /// Unnamed entries. They may overlap each other and points.
    pub ranges: Vec<PlainRange>,
    /// Named values. A [`Layout`] keeps them sorted by table, address and bit.
    pub points: Vec<Point>,
    /// Whether the master reads undeclared addresses as `hole_filler` rather than getting exception 02.
    pub zero_holes: bool,
    /// With `zero_holes`, whether that holds only within a read that also gets something else.
    pub only_gaps: bool,
    /// The positions in `ranges` of those whose entries count as such gaps while they are zero, unless all holes are
    /// filled.
    pub spare_ranges: Vec<usize>,
    /// Whether the master may write a part of a multi-register point.
    pub partial_writes: bool,
    /// Further ids under which it answers, with the same values.
    pub aliases: Vec<SlaveId>,
    /// For those of `ranges` that do not start at zero or are read-only.
    pub range_rules: Vec<RangeRule>,
    /// What undeclared registers read as with `zero_holes`. Undeclared bits read as 0.
    pub hole_filler: u16,
    /// Whether writes to undeclared and read-only addresses are acknowledged, and those parts dropped.
    pub ignore_writes: bool,
    /// Whether the parts of a point are held until all have been written, and then applied as one write.
    pub holds_parts: bool,
    /// The order of those parts. Without it, each master's is learned.
    pub part_order: Option<PartOrder>,
    /// Whether a read of input registers also gets the holding registers at its addresses.
    pub holding_in_input: bool,
    /// How long the master may be silent before the points take their `safe` values.
    pub watchdog: Option<Duration>,
}

impl SlaveSpec {
    /// A slave with nothing declared.
    pub fn new(id: SlaveId) -> Self {
        Self {
            id,
            ranges: Vec::new(),
            points: Vec::new(),
            zero_holes: false,
            only_gaps: false,
            spare_ranges: Vec::new(),
            partial_writes: false,
            aliases: Vec::new(),
            range_rules: Vec::new(),
            hole_filler: 0,
            ignore_writes: false,
            holds_parts: false,
            part_order: None,
            holding_in_input: false,
            watchdog: None,
        }
    }

    /// Its id and its aliases.
    pub fn ids(&self) -> impl Iterator<Item = SlaveId> + '_ {
        std::iter::once(self.id).chain(self.aliases.iter().copied())
    }

    /// A slave with all 65,536 entries of the four tables.
    pub fn full(id: SlaveId) -> Self {
        let ranges = Table::PRIMARY.map(|table| PlainRange { table, range: AddressRange::ALL, persist: false });
        Self { ranges: ranges.into(), ..Self::new(id) }
    }
}
