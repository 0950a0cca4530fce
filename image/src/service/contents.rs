//! Values outside an image, on their way to another layout or to a state file.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};

use crate::{AddressRange, Encoding, SlaveId, Table};

/// A point's value. It belongs to the name, wherever a later layout puts that.
#[derive(Clone, Debug, PartialEq)]
pub struct SavedPoint {
    /// Its slave.
    pub slave: SlaveId,
    /// Its name.
    pub name: String,
    /// How `registers` are to be read.
    pub encoding: Encoding,
    /// Exactly as the table held them.
    pub registers: Vec<u16>,
}

/// Unnamed entries. They belong to their addresses.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SavedRange {
    /// Their slave.
    pub slave: SlaveId,
    /// Their table.
    pub table: Table,
    /// The first address.
    pub address: u16,
    /// One for each address.
    pub values: Vec<u16>,
}

impl SavedRange {
    pub(super) fn range(&self) -> Option<AddressRange> {
        AddressRange::new(self.address, self.values.len())
    }

    fn part(&self, part: AddressRange, whole: AddressRange) -> Self {
        Self { address: part.first(), values: self.values[part.within(whole)].into(), ..*self }
    }
}

/// Values of an image at one moment.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Contents {
    /// The points that have been given a value.
    pub points: Vec<SavedPoint>,
    /// The entries that no point takes.
    pub ranges: Vec<SavedRange>,
    /// The image's slave, if it had only one. Its values follow it to a new id.
    pub lone_slave: Option<SlaveId>,
}

impl Contents {
    pub(super) fn has_values_of(&self, id: SlaveId) -> bool {
        self.points.iter().any(|it| it.slave == id) || self.ranges.iter().any(|it| it.slave == id)
    }

    /// The same with the lone slave's values under the id `to`, unless that has values of its own.
    pub(super) fn renumbered(&self, to: Option<SlaveId>) -> Cow<'_, Self> {
        let change = self.lone_slave.zip(to).filter(|&(from, to)| from != to && !self.has_values_of(to));
        let Some((from, to)) = change else { return Cow::Borrowed(self) };
        let mut moved = Self { lone_slave: Some(to), ..self.clone() };
        let ids =
            moved.points.iter_mut().map(|it| &mut it.slave).chain(moved.ranges.iter_mut().map(|it| &mut it.slave));
        for id in ids.filter(|id| **id == from) {
            *id = to;
        }
        Cow::Owned(moved)
    }

    /// Adds what `older` has and this lacks, so that a point which is missing from the map for a while loses nothing.
    pub fn keep_missing(&mut self, older: &Self) {
        let older = older.renumbered(self.lone_slave);
        let present: HashSet<_> = self.points.iter().map(|point| (point.slave, point.name.as_str())).collect();
        let absent = older.points.iter().filter(|point| !present.contains(&(point.slave, point.name.as_str())));
        let absent: Vec<_> = absent.cloned().collect();
        self.points.extend(absent);
        self.points.sort_by(|a, b| (a.slave, &a.name).cmp(&(b.slave, &b.name)));

        let place = |saved: &SavedRange| (saved.slave, saved.table, saved.address);
        self.ranges.sort_by_key(place);
        let mut covered: HashMap<_, Vec<_>> = HashMap::new();
        for saved in &self.ranges {
            covered.entry((saved.slave, saved.table)).or_default().extend(saved.range());
        }
        for (saved, whole) in older.ranges.iter().filter_map(|saved| Some((saved, saved.range()?))) {
            let holes = covered.get(&(saved.slave, saved.table)).map_or(&[][..], Vec::as_slice);
            let holes = holes[holes.partition_point(|hole| hole.last() < whole.first())..].iter().copied();
            let left = whole.without(holes.take_while(|hole| hole.first() <= whole.last()));
            self.ranges.extend(left.into_iter().map(|part| saved.part(part, whole)));
        }
        self.ranges.sort_by_key(place);
    }
}
