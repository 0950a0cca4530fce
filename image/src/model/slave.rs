//! One validated slave, and the cell at which each of its values lies.

use std::collections::HashMap;
use std::ops::Range;

use super::address::{AddressRange, SlaveId, Table};
use super::area::{Area, Piece};
use super::layout_error::LayoutError;
use super::point::Point;
use super::spec::{SlaveSpec, SlaveState};
use super::watchdog;
use crate::formula::Formulas;
use crate::store::{Cells, Changes, Snapshot};

/// An image holds at most this many cells, 256 MiB; 247 slaves with every address declared take half of it.
const MAX_CELLS: u32 = 1 << 25;

/// One slave of a [`Layout`](crate::Layout).
#[derive(Clone, Debug)]
pub struct Slave {
    spec: SlaveSpec,
    pub(crate) index: usize,
    /// Holds the state in its low byte, the watchdog's in the next, and the diagnostic register in its high half.
    pub(crate) control_cell: u32,
    areas: Vec<Area>,
    /// Two cells for each point follow here: when it was last published. The points that format 1 lacks come first.
    first_stamp: u32,
    /// For each point and for the end, how many points before it format 1 lacks. Empty if it lacks none.
    later_points_before: Vec<u32>,
    pub(crate) formulas: Formulas,
    /// The point that holds the id, if one does.
    pub(crate) id_point: Option<usize>,
    /// Whether any point has `ask`.
    asks: bool,
    /// The points that are read alone.
    alone_points: Vec<usize>,
    by_name: HashMap<String, usize>,
}

impl Slave {
    pub(super) fn new(index: usize, mut spec: SlaveSpec, next_cell: &mut u32) -> Result<Self, LayoutError> {
        check_points(&spec)?;
        let given_order = sorted_order(&spec.points);
        spec.points.sort_by_cached_key(place);
        let by_name = spec.points.iter().enumerate().map(|(index, point)| (point.name.clone(), index)).collect();
        let formulas = Formulas::compile(&spec.points, &by_name)
            .map_err(|(point, why)| LayoutError::BadPoint(spec.id, given_order[point], why))?;
        let mut take = |count: usize| {
            let first = *next_cell;
            let end = u32::try_from(count).ok().and_then(|count| first.checked_add(count));
            *next_cell = end.filter(|&end| end <= MAX_CELLS).ok_or(LayoutError::TooLarge)?;
            Ok(first)
        };
        let control_cell = take(1)?;
        let mut declared: Vec<_> = spec.ranges.iter().map(|plain| (plain.table, plain.range)).collect();
        declared.extend(spec.points.iter().map(|point| (point.table, point.range())));
        declared.sort();
        let mut areas = Vec::new();
        for table in declared.chunk_by(|a, b| a.0 == b.0) {
            let area = Area::new(table[0].0, take(0)?, table.iter().map(|&(_, range)| range));
            take(area.cell_count() as usize)?;
            areas.push(area);
        }
        let first_stamp = take(2 * spec.points.len())?;
        let mut later_points_before = Vec::new();
        if !spec.points.iter().all(Point::is_in_format_1) {
            later_points_before.push(0);
            for (index, point) in spec.points.iter().enumerate() {
                later_points_before.push(later_points_before[index] + u32::from(!point.is_in_format_1()));
            }
        }
        let mut alone_points: Vec<_> =
            (0..spec.points.len()).filter(|&it| spec.points[it].alone_at.is_some()).collect();
        alone_points.sort_by_key(|&index| spec.points[index].wire_place());
        let id_point = spec.points.iter().position(|point| point.controls_id);
        Ok(Self {
            asks: spec.points.iter().any(|point| point.ask),
            spec,
            index,
            control_cell,
            areas,
            first_stamp,
            later_points_before,
            formulas,
            id_point,
            alone_points,
            by_name,
        })
    }

    /// Its id in the image, which is its address on the bus unless a point controls that.
    pub fn id(&self) -> SlaveId {
        self.spec.id
    }

    /// What was declared.
    pub fn spec(&self) -> &SlaveSpec {
        &self.spec
    }

    /// Whether a write to any of its points needs consent.
    pub fn asks(&self) -> bool {
        self.asks
    }

    /// Its points, by table, address and bit.
    pub fn points(&self) -> &[Point] {
        &self.spec.points
    }

    /// The point of this name.
    pub fn point(&self, name: &str) -> Option<&Point> {
        self.point_index(name).map(|index| &self.spec.points[index])
    }

    pub(crate) fn point_index(&self, name: &str) -> Option<usize> {
        self.by_name.get(name).copied()
    }

    /// The point that the integral `point` follows.
    pub(crate) fn followed_by(&self, point: usize) -> Option<usize> {
        self.point_index(self.spec.points[point].follows.as_ref()?)
    }

    /// Whether the point of this name is an integral, or is followed by one.
    pub fn is_counted(&self, name: &str) -> bool {
        let mut integrals = self.formulas.integrals().map(|index| &self.spec.points[index]);
        integrals.any(|point| point.name == name || point.follows.as_deref() == Some(name))
    }

    /// Whether any integral follows a point.
    pub fn has_followers(&self) -> bool {
        self.formulas.integrals().any(|index| self.followed_by(index).is_some())
    }

    /// The points that share an address with `range`.
    pub fn points_in(&self, table: Table, range: AddressRange) -> &[Point] {
        &self.spec.points[self.point_indices(table, range)]
    }

    pub(crate) fn point_indices(&self, table: Table, range: AddressRange) -> Range<usize> {
        let points = &self.spec.points;
        points.partition_point(|point| (point.table, point.range().last()) < (table, range.first()))
            ..points.partition_point(|point| (point.table, point.address) <= (table, range.last()))
    }

    /// The point that a read of exactly `range` gets in place of what else is there.
    pub fn alone_point(&self, table: Table, range: AddressRange) -> Option<&Point> {
        self.alone_index(table, range).map(|index| &self.spec.points[index])
    }

    pub(crate) fn alone_index(&self, table: Table, range: AddressRange) -> Option<usize> {
        if self.alone_points.is_empty() {
            return None;
        }
        self.tables_read_as(table).find_map(|table| {
            let place = |&index: &usize| self.spec.points[index].wire_place();
            self.alone_points.binary_search_by_key(&Some((table, range)), place).ok().map(|at| self.alone_points[at])
        })
    }

    /// The tables that a read of `table` takes its values from.
    pub fn tables_read_as(&self, table: Table) -> impl Iterator<Item = Table> + use<> {
        std::iter::once(table).chain((table == Table::Input && self.spec.holding_in_input).then_some(Table::Holding))
    }

    /// Whether a read of `range` meets no undeclared address.
    pub fn is_readable(&self, table: Table, range: AddressRange) -> bool {
        let declared = |table| self.pieces(table, range).map(|piece| piece.range.count()).sum::<usize>();
        self.tables_read_as(table).map(declared).sum::<usize>() >= range.count()
            || self.alone_index(table, range).is_some()
    }

    /// Whether a read of `range` meets nothing but gaps: no point, and no range that is not spare.
    #[inline(always)]
    pub fn is_all_gaps(&self, table: Table, range: AddressRange) -> bool {
        let meets_range = |table| {
            let mut met = self
                .spec
                .ranges
                .iter()
                .enumerate()
                .filter(|(_, it)| it.table == table && it.range.overlap(range).is_some());
            met.any(|(index, _)| !self.spec.spare_ranges.contains(&index))
        };
        (self.spec.only_gaps || (!self.spec.zero_holes && !self.spec.spare_ranges.is_empty()))
            && Table::PRIMARY.contains(&table)
            && self.alone_index(table, range).is_none()
            && self.tables_read_as(table).all(|table| self.points_in(table, range).is_empty() && !meets_range(table))
    }

    /// What the unnamed entries of `range` hold in a new image.
    pub(crate) fn initial_entries(&self, table: Table, range: AddressRange) -> Vec<u16> {
        let mut entries = vec![0; range.count()];
        for rule in self.spec.range_rules.iter().filter(|rule| rule.table == table && rule.initial != 0) {
            if let Some(shared) = rule.range.overlap(range) {
                entries[shared.within(range)].fill(rule.initial);
            }
        }
        entries
    }

    /// Every maximal run of declared addresses, named or not.
    pub fn blocks(&self) -> impl Iterator<Item = (Table, AddressRange)> + '_ {
        self.areas.iter().flat_map(|area| area.blocks().map(|block| (area.table, block)))
    }

    /// Whether every address of `range` is declared.
    pub fn declares(&self, table: Table, range: AddressRange) -> bool {
        self.piece(table, range).is_some()
    }

    /// The parts of `range` that are not declared, ascending.
    pub fn undeclared(&self, table: Table, range: AddressRange) -> Vec<AddressRange> {
        range.without(self.pieces(table, range).map(|piece| piece.range))
    }

    /// Whether any address of `range` is kept in the state file.
    pub(crate) fn persists_any(&self, table: Table, range: AddressRange) -> bool {
        self.points_in(table, range).iter().any(|point| point.persist)
            || self.spec.ranges.iter().any(|it| it.persist && it.table == table && it.range.overlap(range).is_some())
    }

    /// The declared parts of `range`.
    pub(crate) fn pieces(&self, table: Table, range: AddressRange) -> impl Iterator<Item = Piece> + '_ {
        let area = self.areas.binary_search_by_key(&table, |area| area.table);
        area.map_or(Area::NONE, |index| &self.areas[index]).pieces(range)
    }

    /// All of `range`, if all of it is declared.
    pub(crate) fn piece(&self, table: Table, range: AddressRange) -> Option<Piece> {
        self.pieces(table, range).next().filter(|piece| piece.range == range)
    }

    pub(crate) fn piece_of(&self, point: &Point) -> Piece {
        self.piece(point.table, point.range()).expect("a point declares its own addresses")
    }

    /// How many of the points before `point` format 1 lacks.
    pub(crate) fn later_points_before(&self, point: usize) -> u32 {
        self.later_points_before.get(point).copied().unwrap_or(0)
    }

    /// The stamp cells of `points`: of those that format 1 lacks, and of the others.
    fn stamp_cells(&self, points: Range<usize>) -> [Range<u32>; 2] {
        let later = self.later_points_before(points.start)..self.later_points_before(points.end);
        let all_later = self.later_points_before(self.spec.points.len());
        let others = all_later + points.start as u32 - later.start..all_later + points.end as u32 - later.end;
        [later, others].map(|stamps| self.first_stamp + 2 * stamps.start..self.first_stamp + 2 * stamps.end)
    }

    fn stamp_cell(&self, point: usize) -> u32 {
        if self.later_points_before.is_empty() {
            return self.first_stamp + 2 * point as u32;
        }
        let [later, other] = self.stamp_cells(point..point + 1);
        if later.is_empty() { other.start } else { later.start }
    }

    pub(crate) fn want_stamps(&self, snapshot: &mut Snapshot, points: Range<usize>) {
        for cells in self.stamp_cells(points) {
            snapshot.want(cells);
        }
    }

    /// When the point was last published.
    pub(crate) fn stamp(&self, cells: &impl Cells, point: usize) -> u64 {
        cells.pair(self.stamp_cell(point))
    }

    #[inline(always)]
    pub(crate) fn put_stamp(&self, changes: &mut Changes, point: usize, stamp: u64) {
        changes.put_pair(self.stamp_cell(point), stamp);
    }

    /// The value of a point that is a number or a bit, as its cells hold it. It allocates nothing.
    pub(crate) fn number(&self, cells: &impl Cells, point: &Point) -> f64 {
        let registers = &mut [0; 4][..point.encoding.width()];
        self.piece_of(point).load(cells, registers);
        point.encoding.decode(registers).as_f64().unwrap_or(f64::NAN)
    }

    /// The id that the slave should answer under. `None` if its point holds no valid one.
    pub(crate) fn wanted_address(&self, cells: &impl Cells) -> Option<SlaveId> {
        let Some(index) = self.id_point else { return Some(self.id()) };
        let number = self.number(cells, &self.spec.points[index]);
        SlaveId::new(number as u8).filter(|id| f64::from(id.get()) == number)
    }

    /// Stages `registers` as the value of a point.
    pub(crate) fn put_point(&self, changes: &mut Changes, point: usize, registers: &[u16], stamp: u64) {
        let definition = &self.spec.points[point];
        self.piece_of(definition).store(changes, registers, definition.encoding.mask());
        self.put_stamp(changes, point, stamp);
    }

    pub(crate) fn control(&self, cells: &impl Cells) -> (SlaveState, u16) {
        Self::control_in(cells.cell(self.control_cell))
    }

    /// The state and the diagnostic register that a control cell holds.
    pub(crate) fn control_in(cell: u32) -> (SlaveState, u16) {
        (SlaveState::from_code(cell as u8).unwrap_or(SlaveState::Failed), (cell >> 16) as u16)
    }

    pub(crate) fn put_state(&self, changes: &mut Changes, state: SlaveState) {
        changes.put(self.control_cell, 0xFF, state.code().into());
    }

    pub(crate) fn put_diagnostic(&self, changes: &mut Changes, register: u16) {
        changes.put(self.control_cell, 0xFFFF_0000, u32::from(register) << 16);
    }
}

fn place(point: &Point) -> (Table, u16, Option<u8>) {
    (point.table, point.address, point.encoding.bit)
}

/// The positions of `points` in the order of their places.
fn sorted_order(points: &[Point]) -> Vec<usize> {
    let mut order: Vec<_> = (0..points.len()).collect();
    order.sort_by_key(|&index| place(&points[index]));
    order
}

fn check_special_points(spec: &SlaveSpec) -> Result<(), LayoutError> {
    let refuse = |index, why: &str| Err(LayoutError::BadPoint(spec.id, index, why.into()));
    let numbered = || spec.points.iter().enumerate();
    if let Some((second, _)) = numbered().filter(|(_, point)| point.controls_id).nth(1) {
        return refuse(second, "another point controls the id already; show it here with a `value`");
    }
    let mut alone = HashMap::new();
    for (index, point) in numbered().filter(|(_, point)| point.alone_at.is_some()) {
        if let Some(earlier) = alone.insert(point.wire_place(), index) {
            return Err(LayoutError::Overlap(spec.id, earlier, index));
        }
    }
    let mut tables = spec.ranges.iter().map(|plain| plain.table).chain(spec.points.iter().map(|point| point.table));
    match numbered().find(|(_, point)| !point.is_in_format_1()) {
        Some((index, _)) if tables.any(|table| table > Table::UNREACHABLE) => {
            refuse(index, "a slave with this kind of point can have no file above 65500")
        }
        _ => Ok(()),
    }
}

fn check_points(spec: &SlaveSpec) -> Result<(), LayoutError> {
    let points = &spec.points;
    let mut names = HashMap::with_capacity(points.len());
    for (index, point) in points.iter().enumerate() {
        point.check().map_err(|why| LayoutError::BadPoint(spec.id, index, why))?;
        if let Some(earlier) = names.insert(point.name.as_str(), index) {
            return Err(LayoutError::SameName(spec.id, earlier, index));
        }
    }
    check_special_points(spec)?;
    watchdog::check(spec)?;
    let order = sorted_order(points);
    let collide = |a: &Point, b: &Point| {
        a.table == b.table && a.range().overlap(b.range()).is_some() && a.encoding.mask() & b.encoding.mask() != 0
    };
    match order.windows(2).find(|pair| collide(&points[pair[0]], &points[pair[1]])) {
        Some(pair) => Err(LayoutError::Overlap(spec.id, pair[0].min(pair[1]), pair[0].max(pair[1]))),
        None => Ok(()),
    }
}
