//! Rows that repeat a name, or take the addresses of an earlier row.

use std::collections::{BTreeMap, HashMap};

use rtud_image::{Point, Table};

/// The points so far, as indices into their slave's.
pub(super) struct Clashes {
    names: HashMap<String, usize>,
    /// By table, first address and lowest bit.
    places: BTreeMap<(Table, u16, u8), usize>,
}

impl Clashes {
    pub fn new(points: &[Point]) -> Self {
        let mut clashes = Self { names: HashMap::new(), places: BTreeMap::new() };
        for (index, point) in points.iter().enumerate() {
            clashes.add(point, index);
        }
        clashes
    }

    pub fn add(&mut self, point: &Point, index: usize) {
        self.names.insert(point.name.clone(), index);
        if point.table != Table::UNREACHABLE {
            self.places.insert((point.table, point.address, point.encoding.bit.unwrap_or(0)), index);
        }
    }

    pub fn namesake(&self, name: &str) -> Option<usize> {
        self.names.get(name).copied()
    }

    /// The earlier point that shares a bit with `point`.
    pub fn overlapped<'a>(&self, point: &Point, point_at: impl Fn(usize) -> &'a Point) -> Option<usize> {
        let range = point.range();
        let before = self
            .places
            .range((point.table, 0, 0)..=(point.table, range.last(), u8::MAX))
            .rev()
            .map(|(_, &index)| index);
        let mut sharing = before.take_while(|&index| point_at(index).range().last() >= range.first());
        sharing.find(|&index| point_at(index).encoding.mask() & point.encoding.mask() != 0)
    }

    /// The point's name with as much of its place as makes it unique.
    pub fn unique_name(&self, point: &Point) -> String {
        let bit = point.encoding.bit.map(|bit| format!(".{bit}")).unwrap_or_default();
        let short = format!("{}@{}{bit}", point.name, point.address);
        if self.names.contains_key(&short) {
            format!("{}@{}.{}{bit}", point.name, point.table, point.address)
        } else {
            short
        }
    }
}
