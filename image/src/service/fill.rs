//! Writing saved and migrated values into an image.

use super::migration::{Migration, Scope};
use super::saved_integrals::{holds, was_following};
use super::{Contents, SavedPoint, SavedRange};
use crate::formula::Evaluator;
use crate::model::area::Piece;
use crate::model::stamp::{RESTORED, is_published};
use crate::segment::Segment;
use crate::store::{Changes, Priority, StoreError, Word};
use crate::{AddressRange, Layout, MAX_POINT_REGISTERS, Point, Slave, Table};

/// Gives a new image its values: initial ones, over them the state file's, and over those the old image's.
///
/// Returns a note on each value that could not be taken over.
pub(super) fn fill(segment: &Segment, stored: &Contents, migration: &Migration) -> Result<Vec<String>, StoreError> {
    let (layout, mut filler) = (&*segment.layout, Filler::new(segment));
    let lone = layout.lone_slave();
    let live = migration.contents.renumbered(lone.filter(|&id| !stored.has_values_of(id) || stored.lone_slave == lone));
    let stored = stored.renumbered(lone);
    for slave in layout.slaves() {
        for rule in slave.spec().range_rules.iter().filter(|rule| rule.initial != 0) {
            for piece in slave.pieces(rule.table, rule.range) {
                filler.update(|changes| {
                    piece.store(changes, &vec![rule.initial; piece.range.count()], u16::MAX);
                    // Points have initial values of their own.
                    for point in slave.points_in(rule.table, piece.range) {
                        slave.piece_of(point).store(changes, &vec![0; point.encoding.width()], point.encoding.mask());
                    }
                })?;
            }
        }
    }
    let live_ranges = live.ranges.iter().map(|saved| with_new_initials(saved, layout, migration)).collect();
    for (ranges, scope) in [(&stored.ranges, Scope::Persistent), (&live_ranges, Scope::All)] {
        for saved in ranges {
            filler.update(|changes| {
                for (piece, values) in pieces_of(layout, saved, scope) {
                    piece.store(changes, values, u16::MAX);
                }
            })?;
        }
    }
    for slave in layout.slaves() {
        for (index, point) in slave.points().iter().enumerate().filter(|(_, point)| point.initial.is_some()) {
            filler.update(|changes| slave.put_point(changes, index, &point.initial_registers(), 0))?;
        }
    }
    // A value from the state file counts as never published.
    let from_file = stored.points.iter().map(|saved| (saved, 0, Scope::Persistent));
    let from_image = live.points.iter().zip(&migration.stamps).map(|(saved, &stamp)| (saved, stamp, Scope::All));
    for (saved, stamp, scope) in from_file.chain(from_image) {
        if let Some((slave, index, registers)) = filler.convert(saved, scope) {
            let stamp = if stamp == 0 { RESTORED } else { stamp };
            filler.update(|changes| slave.put_point(changes, index, &registers, stamp))?;
        }
    }
    for slave in layout.slaves() {
        let record = migration.slaves.iter().find(|record| live.lone_slave.unwrap_or(record.id) == slave.id());
        for index in slave.formulas.integrals() {
            let counter = &slave.points()[index];
            let in_image = record.and_then(|record| record.integrals.iter().find(|(name, _)| *name == counter.name));
            if !in_image.map_or_else(|| was_following(&stored, slave.id(), counter), |(_, followed)| *followed) {
                filler.start_following(slave, index)?;
            }
        }
    }
    filler.update(|changes| {
        for record in &migration.slaves {
            if let Some(slave) = layout.slave(live.lone_slave.unwrap_or(record.id)) {
                changes.put(slave.control_cell, u32::MAX, record.control);
                segment.last_request(slave).set(record.last_request);
            }
        }
    })?;
    Ok(filler.into_notes(&stored))
}

/// `saved` from the old image, in which each entry that still had its initial value gets its new one.
fn with_new_initials(saved: &SavedRange, layout: &Layout, migration: &Migration) -> SavedRange {
    let mut saved = saved.clone();
    let Some((slave, range)) = layout.slave(saved.slave).zip(saved.range()) else { return saved };
    let record = migration.slaves.iter().find(|record| record.id == saved.slave || migration.slaves.len() == 1);
    let old_slave = record.and_then(|record| record.declared.as_ref());
    let old = old_slave.map_or_else(|| vec![0; range.count()], |old| old.initial_entries(saved.table, range));
    for ((value, old), new) in saved.values.iter_mut().zip(old).zip(slave.initial_entries(saved.table, range)) {
        if *value == old {
            *value = new;
        }
    }
    saved
}

/// See [`View::adopt`](super::View::adopt).
pub(super) fn adopt(segment: &Segment, found: &Contents, started_with: &Contents) -> Result<Vec<String>, StoreError> {
    let (layout, store, mut filler) = (&*segment.layout, segment.store(), Filler::new(segment));
    let found = found.renumbered(layout.lone_slave());
    let started_with = started_with.renumbered(layout.lone_slave());
    for saved in &found.ranges {
        let Some(slave) = layout.slave(saved.slave) else { continue };
        for (piece, values) in pieces_of(layout, saved, Scope::Persistent) {
            let at_start = entries_in(&started_with, slave, saved.table, piece.range);
            filler.update(|changes| {
                let mut entries = piece.to_vec(&store);
                for (offset, entry) in entries.iter_mut().enumerate() {
                    let address = AddressRange::at(piece.range.first() + offset as u16);
                    let mut points = slave.point_indices(saved.table, address);
                    if *entry == at_start[offset] && points.all(|point| !is_published(slave.stamp(&store, point))) {
                        *entry = values[offset];
                    }
                }
                piece.store(changes, &entries, u16::MAX);
            })?;
        }
    }
    for saved in &found.points {
        if let Some((slave, index, registers)) = filler.convert(saved, Scope::Persistent)
            && !slave.is_counted(&saved.name)
        {
            filler.update(|changes| {
                if !is_published(slave.stamp(&store, index)) {
                    slave.put_point(changes, index, &registers, RESTORED);
                }
            })?;
        }
    }
    Ok(filler.into_notes(&found))
}

/// What `contents` has for `range` of the slave, and the initial values where it has nothing.
fn entries_in(contents: &Contents, slave: &Slave, table: Table, range: AddressRange) -> Vec<u16> {
    let mut entries = slave.initial_entries(table, range);
    for saved in contents.ranges.iter().filter(|saved| (saved.slave, saved.table) == (slave.id(), table)) {
        if let Some(whole) = saved.range()
            && let Some(shared) = whole.overlap(range)
        {
            entries[shared.within(range)].copy_from_slice(&saved.values[shared.within(whole)]);
        }
    }
    entries
}

/// The parts of `saved` that `layout` declares within `scope`, each with its values.
fn pieces_of<'a>(layout: &Layout, saved: &'a SavedRange, scope: Scope) -> Vec<(Piece, &'a [u16])> {
    let Some((slave, whole)) = layout.slave(saved.slave).zip(saved.range()) else { return Vec::new() };
    let mut wanted = vec![whole];
    if scope == Scope::Persistent {
        let plain = slave.spec().ranges.iter().filter(|plain| plain.persist && plain.table == saved.table);
        let points = slave.points_in(saved.table, whole).iter().filter(|point| point.persist);
        let persistent = plain.map(|plain| plain.range).chain(points.map(Point::range));
        wanted = persistent.filter_map(|range| range.overlap(whole)).collect();
    }
    let pieces = wanted.into_iter().flat_map(|range| slave.pieces(saved.table, range));
    pieces.map(|piece| (piece, &saved.values[piece.range.within(whole)])).collect()
}

struct Filler<'a> {
    segment: &'a Segment,
    changes: Changes,
    notes: Vec<String>,
}

impl<'a> Filler<'a> {
    fn new(segment: &'a Segment) -> Self {
        Self { segment, changes: Changes::default(), notes: Vec::new() }
    }

    /// Commits what `stage` stages. The cells that it reads are current at that moment.
    fn update(&mut self, mut stage: impl FnMut(&mut Changes)) -> Result<(), StoreError> {
        self.segment.store().transact(Priority::Application, &mut self.changes, |changes| {
            stage(changes);
            Ok(())
        })
    }

    /// Gives a counter the value of the point that it follows from now on, however old. That is what the master got.
    fn start_following(&mut self, slave: &Slave, index: usize) -> Result<(), StoreError> {
        let Some(source) = slave.followed_by(index) else { return Ok(()) };
        let (segment, counter) = (self.segment, &slave.points()[index]);
        let total = Evaluator::new(&segment.layout).at(slave, &segment.store(), segment.uptime()).point(source).value;
        let registers = &mut [0; 4];
        if !holds(counter, total) || !counter.encoding.try_encode(total, registers) {
            return Ok(());
        }
        let before = slave.number(&segment.store(), counter);
        if before != total {
            let (id, name, source) = (slave.id(), &counter.name, &slave.points()[source].name);
            self.notes.push(format!(
                "slave {id}: \"{name}\" goes from {before:.3} to {total:.3}, the \"{source}\" that was last served"
            ));
        }
        self.update(|changes| slave.put_point(changes, index, registers, 0))
    }

    /// The slave and index of the point that has the name of `saved`, and the value in that point's encoding.
    fn convert(&mut self, saved: &SavedPoint, scope: Scope) -> Option<(&'a Slave, usize, Vec<u16>)> {
        let slave = self.segment.layout.slave(saved.slave)?;
        let index = slave.point_index(&saved.name)?;
        let point = &slave.points()[index];
        if !scope.includes(point.persist) || point.formula.is_some() || saved.registers.len() != saved.encoding.width()
        {
            return None;
        }
        if point.encoding == saved.encoding && point.admits(&saved.registers) {
            return Some((slave, index, saved.registers.clone()));
        }
        match point.encode(&saved.encoding.decode(&saved.registers), &mut [0; MAX_POINT_REGISTERS]) {
            Ok(registers) => Some((slave, index, registers.into())),
            Err(why) => {
                self.notes.push(format!("slave {}: \"{}\" starts afresh: {why}", saved.slave, saved.name));
                None
            }
        }
    }

    /// Adds a note on saved points that the map lacks. One that was renamed by mistake would otherwise start afresh
    /// without a word.
    fn into_notes(mut self, stored: &Contents) -> Vec<String> {
        let layout = &self.segment.layout;
        let is_unclaimed =
            |it: &&SavedPoint| layout.slave(it.slave).is_none_or(|slave| slave.point_index(&it.name).is_none());
        let mut unclaimed = stored.points.iter().filter(is_unclaimed);
        if let Some(SavedPoint { slave, name, .. }) = unclaimed.next() {
            let more = match unclaimed.count() {
                0 => String::new(),
                count => format!(", like {count} more"),
            };
            self.notes.push(format!(
                "slave {slave}: \"{name}\" is not in the map{more}; its saved value is kept for its return"
            ));
        }
        self.notes.sort();
        self.notes.dedup();
        self.notes
    }
}
