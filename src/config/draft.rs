//! One slave's data while it is collected from its sections and tables.

use std::collections::HashSet;

use rtud_image::{
    Access, AddressRange, Kind, PlainRange, Point, RangeRule, SlaveId, SlaveSpec, Table, Value, WhenStale,
};

use super::point::{UNPLACED, is_fed, needs};
use super::source::{Location, quoted};
use super::{MAX_POINTS, Result};

/// Few, since more would not be read, and each has its line counted from the top of the file.
pub(super) const MAX_NOTES: usize = 10;
/// A write is compared with each of them.
const MAX_RANGE_RULES: usize = 4096;

/// What the slaves so far have left for the next.
#[derive(Clone, Copy)]
pub(super) struct Room {
    /// For points and ranges.
    pub entries: usize,
    /// For the points of tables. An array repeats its row's text, and slaves share tables, so no file's size limits it.
    pub memory: usize,
}

impl Room {
    /// Loading stays within 256 MiB.
    pub const WHOLE: Self = Self { entries: MAX_POINTS, memory: 210 << 20 };
}

/// About how much memory `point` takes while it is loaded. Its name is also a key of two indices.
pub(super) fn memory_of(point: &Point) -> usize {
    let text = |value: &Option<Value>| if let Some(Value::Text(text)) = value { text.len() } else { 0 };
    let formulas = [&point.formula, &point.integrate].map(|it| it.as_ref().map_or(0, String::len));
    let texts = point.unit.len() + point.description.len() + text(&point.initial) + text(&point.fallback);
    570 + 3 * point.name.len() + texts + formulas[0] + formulas[1]
}

pub(super) struct SlaveDraft {
    pub spec: SlaveSpec,
    /// One for each point.
    pub places: Vec<Location>,
    /// How many points and ranges it may have. The slaves before it have used up the rest.
    entries: usize,
    pub memory_left: usize,
    pub notes: Vec<(Location, String)>,
    /// What became of the rows of each of its tables.
    pub table_summaries: Vec<String>,
    /// The highest id that the master may give it.
    highest_id: u8,
}

/// How far a draft had got.
#[derive(Clone, Copy)]
pub(super) struct Checkpoint {
    pub points: usize,
    pub ranges: usize,
    rules: usize,
    notes: usize,
    memory_left: usize,
}

impl SlaveDraft {
    pub fn new(id: SlaveId, room: Room, reserved_ids: bool) -> Self {
        let highest_id = if reserved_ids || id.is_reserved() { 255 } else { 247 };
        Self {
            spec: SlaveSpec::new(id),
            places: Vec::new(),
            entries: room.entries,
            memory_left: room.memory,
            notes: Vec::new(),
            table_summaries: Vec::new(),
            highest_id,
        }
    }

    pub fn note(&mut self, place: &Location, what: String) {
        if self.notes.len() < MAX_NOTES {
            self.notes.push((place.clone(), what));
        }
    }

    pub fn checkpoint(&self) -> Checkpoint {
        let spec = &self.spec;
        Checkpoint {
            points: spec.points.len(),
            ranges: spec.ranges.len(),
            rules: spec.range_rules.len(),
            notes: self.notes.len(),
            memory_left: self.memory_left,
        }
    }

    pub fn go_back(&mut self, to: Checkpoint) {
        self.spec.points.truncate(to.points);
        self.places.truncate(to.points);
        self.spec.ranges.truncate(to.ranges);
        self.spec.spare_ranges.retain(|&index| index < to.ranges);
        self.spec.range_rules.truncate(to.rules);
        self.notes.truncate(to.notes);
        self.memory_left = to.memory_left;
    }

    pub fn room_left(&self) -> Room {
        Room { entries: self.entries - self.spec.points.len() - self.spec.ranges.len(), memory: self.memory_left }
    }

    fn check_room(&self, place: &Location) -> Result<()> {
        match self.room_left().entries {
            0 => Err(place.error(format_args!("a service has at most {MAX_POINTS} points and ranges"))),
            _ => Ok(()),
        }
    }

    /// Fills in what follows from a point's other keys.
    pub fn complete(&self, point: &mut Point) {
        if point.wire_place().is_none() && point.fallback.is_none() && point.when_stale == WhenStale::Fallback {
            point.when_stale = WhenStale::Exception;
        }
        // Not a number stands for no value, which is within any limits.
        point.starts_absent |= point.wire_place().is_none() && point.initial.is_some() && is_fed(point);
        if point.controls_id {
            point.initial = Some(self.spec.id.get().into());
            point.min.get_or_insert(Value::Int(1));
            point.max.get_or_insert(self.highest_id.into());
        }
    }

    pub fn add_point(&mut self, mut point: Point, place: Location) -> Result<()> {
        self.check_room(&place)?;
        self.complete(&mut point);
        point.check().map_err(|why| place.error(format_args!("point {}: {why}", quoted(&point.name))))?;
        self.spec.points.push(point);
        self.places.push(place);
        Ok(())
    }

    pub fn add_range(
        &mut self,
        plain: PlainRange,
        initial: u16,
        access: Option<Access>,
        place: &Location,
    ) -> Result<()> {
        self.check_room(place)?;
        let PlainRange { table, range, .. } = plain;
        let read_only = access == Some(Access::Read) && table.is_writable();
        if access == Some(Access::ReadWrite) && !table.is_writable() {
            return Err(place.error(format_args!("no Modbus function writes the {table} table; use holding or coil")));
        } else if initial > 1 && table.holds_bits() {
            return Err(place.error(format_args!("the {table} table holds bits, so `initial` is 0 or 1")));
        } else if initial != 0 || read_only {
            if self.spec.range_rules.len() == MAX_RANGE_RULES {
                return Err(place.error(format_args!("at most {MAX_RANGE_RULES} ranges have an `initial` or `access`")));
            }
            self.spec.range_rules.push(RangeRule { table, range, initial, read_only });
        }
        self.spec.ranges.push(plain);
        Ok(())
    }

    /// The last step, once all points and ranges are there.
    pub fn finish(&mut self) -> Result<()> {
        self.spread_persistence();
        self.mark_absent();
        for (point, place) in self.spec.points.iter().zip(&self.places) {
            if point.follows.as_ref().is_some_and(|source| needs(&self.spec.points, source, &[&point.name])) {
                return Err(place.error("`follows`: that point is computed from this one"));
            }
        }
        self.spec.points.shrink_to_fit();
        let mut next = Some(Table::FIRST_UNREACHABLE);
        for (point, place) in self.spec.points.iter_mut().zip(&self.places) {
            if (point.table, point.address) == UNPLACED {
                let range = next.and_then(|first| AddressRange::new(first, point.encoding.width()));
                let range = range
                    .ok_or_else(|| place.error("the points without an address take more than 55,536 registers"))?;
                point.address = range.first();
                next = range.last().checked_add(1);
            }
        }
        Ok(())
    }

    /// For each point, whether a formula or a counter reads it.
    pub fn read_by_formulas(&self) -> Vec<bool> {
        let names: HashSet<_> = self.spec.points.iter().flat_map(Point::inputs).collect();
        self.spec.points.iter().map(|point| names.contains(point.name.as_str())).collect()
    }

    /// A register that nobody has set is 0, but a formula must not take an input without an address for that.
    fn mark_absent(&mut self) {
        let followed: HashSet<_> = self.spec.points.iter().filter_map(|point| point.follows.clone()).collect();
        let is_read = self.read_by_formulas();
        for (point, is_read) in self.spec.points.iter_mut().zip(is_read) {
            point.starts_absent |= is_read && is_fed(point) && point.wire_place().is_none();
            // Released programs tell by this that a meter's energy has not been fed.
            if point.starts_absent && point.encoding.kind == Kind::F64 && followed.contains(&point.name) {
                point.initial = Some(f64::NAN.into());
            }
        }
    }

    /// Makes the points inside a persistent range persistent, since the image saves a point by its own flag alone.
    fn spread_persistence(&mut self) {
        let persistent = self.spec.ranges.iter().filter(|plain| plain.persist);
        let mut reach: Vec<_> = persistent.map(|it| (it.table, it.range.first(), it.range.last())).collect();
        reach.sort();
        for at in 1..reach.len() {
            if reach[at].0 == reach[at - 1].0 {
                reach[at].2 = reach[at].2.max(reach[at - 1].2);
            }
        }
        for point in &mut self.spec.points {
            let before =
                reach.partition_point(|&(table, first, _)| (table, first) <= (point.table, point.range().last()));
            let is_inside = reach[..before].last().is_some_and(|it| it.0 == point.table && it.2 >= point.address);
            point.persist |= is_inside && point.formula.is_none();
        }
    }
}
