//! The master's writes: what may be written, staging it with its journal record, and the checks on the result.

use std::sync::atomic::Ordering;

use super::addresses::is_free_address;
use super::consent::{self, Consent};
use super::read::{check_readable, gather};
use super::{AccessError, Edit, MAX_DROPPED, Moment, RegisterMap, RequestError, check_state};
use crate::journal::{Journal, Record};
use crate::model::stamp::stamp_at;
use crate::service::{WatchdogState, watchdog};
use crate::store::{Cells, Changes, StoreError};
use crate::{Access, AddressRange, Layout, MAX_POINT_REGISTERS, Slave, SlaveId, Table};

/// The most entries that one request writes (Application Protocol 6.11).
const MAX_WRITTEN: usize = 1968;

/// A range to read after the edits, and where its values go.
type ThenRead<'a> = Option<(Table, AddressRange, &'a mut [u16])>;

impl RegisterMap {
    /// Makes all of `edits` and then the read, if any, in one atomic step, and records them for applications.
    pub fn write(
        &mut self,
        id: SlaveId,
        edits: &[Edit<'_>],
        then_read: Option<(Table, AddressRange, &mut [u16])>,
        broadcast: bool,
        now: Moment,
    ) -> Result<(), RequestError> {
        self.dropped.clear();
        let slave = self.segment.layout.slave(id).ok_or(RequestError::Damaged)?;
        match edits {
            [edit] if slave.spec().holds_parts && edit.mask == u16::MAX && edit.values.len() == edit.range.count() => {
                let split = self.parts.split(slave, edit, now.uptime);
                let (edits, count) = split.edits();
                let outcome = self.apply(id, &edits[..count], then_read, broadcast, now);
                // A value that waits for consent stays whole, so that its last part writes it when that is repeated.
                if self.consent != Consent::Trial {
                    self.parts.settle(&split, outcome.is_ok());
                }
                outcome
            }
            _ => self.apply(id, edits, then_read, broadcast, now),
        }
    }

    fn apply(
        &mut self,
        id: SlaveId,
        edits: &[Edit<'_>],
        mut then_read: ThenRead<'_>,
        broadcast: bool,
        now: Moment,
    ) -> Result<(), RequestError> {
        if !self.segment.is_live() {
            // Otherwise applications would hear of a write that the master is told has failed.
            return self.judge(id, Err(StoreError::Damaged.into()));
        }
        let (layout, store, journal) = (&*self.segment.layout, self.segment.store(), self.segment.journal());
        let slave = layout.slave(id).ok_or(RequestError::Damaged)?;
        if let Err(error) = check_request(slave, edits, &then_read) {
            return self.judge(id, Err(error));
        }
        let needs_consent = consent::is_needed(slave, edits);
        self.proposal.clear();
        let outcome = store.transact(self.priority, &mut self.changes, |changes| {
            check_state(slave, &store)?;
            let (first, mut records) = (journal.count(&store), 0);
            for edit in edits {
                let room = &mut [0; MAX_WRITTEN];
                if let Some((address, values)) = stage(slave, &store, edit, changes, room, now) {
                    let record =
                        Record { slave: slave.id(), table: edit.table, address, broadcast, time: now.wall, values };
                    journal.put(changes, first.wrapping_add(records), &record);
                    records += 1;
                }
            }
            journal.put_count(changes, first.wrapping_add(records));
            let has_watchdog = slave.spec().watchdog.is_some();
            if has_watchdog {
                WatchdogState::Armed.put(slave, changes);
            }
            changes.settle();
            if changes.len() > store.limit() {
                return Err(RequestError::Value.into());
            }
            let after = changes.over(&store);
            for edit in edits {
                check_outcome((layout, &self.addresses.current), slave, &store, &after, edit)?;
            }
            if let Some((table, range, values)) = &mut then_read {
                let evaluation = &mut self.evaluator.at(slave, &after, now.uptime);
                gather(slave, &after, evaluation, (*table, *range), values, now)?;
            }
            if needs_consent {
                self.proposal.fill(slave, edits, &after)?;
            }
            let (may_commit, asked_at) = match self.consent {
                Consent::Unasked => (!needs_consent, now.uptime),
                Consent::Trial => (false, now.uptime),
                Consent::Accepted { fingerprint, asked_at } => {
                    (!needs_consent || fingerprint == self.proposal.fingerprint(), asked_at)
                }
            };
            if !may_commit {
                return Err(RequestError::NeedsConsent.into());
            }
            if has_watchdog {
                watchdog::note_feeding(&self.segment, slave, asked_at);
            }
            Ok(records)
        });
        let persistent = edits.iter().any(|edit| slave.persists_any(edit.table, edit.range));
        if outcome.is_ok() && slave.spec().ignore_writes {
            note_dropped(slave, edits, &mut self.dropped);
        }
        let records = self.judge(id, outcome)?;
        self.segment.writes.fetch_add(records, Ordering::Relaxed);
        self.unannounced |= records > 0;
        self.wrote_persistent |= persistent;
        Ok(())
    }
}

/// The points that an edit writes at least one bit of.
pub(super) fn touched<'a>(slave: &'a Slave, edit: &Edit<'_>) -> impl Iterator<Item = usize> + 'a {
    let mask = edit.mask;
    slave.point_indices(edit.table, edit.range).filter(move |&index| slave.points()[index].encoding.mask() & mask != 0)
}

/// The bits of one entry that the master may change.
fn writable_bits(slave: &Slave, table: Table, address: u16) -> u16 {
    let at = AddressRange::at(address);
    let points = slave.points_in(table, at);
    let bits = |access| points.iter().filter(|it| it.access == access).fold(0, |bits, it| bits | it.encoding.mask());
    let in_read_only_range =
        || slave.spec().range_rules.iter().any(|rule| rule.read_only && rule.table == table && rule.range.covers(at));
    match bits(Access::ReadWrite) {
        0 if !points.is_empty() || !slave.declares(table, at) || in_read_only_range() => 0,
        _ => !bits(Access::Read),
    }
}

fn addresses(range: AddressRange) -> std::ops::RangeInclusive<u16> {
    range.first()..=range.last()
}

/// The checks that need no values.
fn check_request(slave: &Slave, edits: &[Edit<'_>], then_read: &ThenRead<'_>) -> Result<(), AccessError> {
    for edit in edits {
        check_writable(slave, edit)?;
    }
    then_read.as_ref().map_or(Ok(()), |&(table, range, _)| check_readable(slave, table, range))
}

fn check_writable(slave: &Slave, edit: &Edit<'_>) -> Result<(), AccessError> {
    let spec = slave.spec();
    if !spec.ignore_writes && !slave.declares(edit.table, edit.range) {
        return Err(RequestError::Undeclared(edit.table, edit.range).into());
    }
    let count = edit.values.len();
    if count != edit.range.count() || count > MAX_WRITTEN || !Journal::fits(edit.table, count) {
        return Err(RequestError::Value.into());
    }
    for index in touched(slave, edit) {
        let point = &slave.points()[index];
        let is_refused = match point.access {
            // The master cannot write one bit of a register without its neighbours, so a read-only bit beside a
            // writable one only has to keep its value.
            Access::Read => !spec.ignore_writes && writable_bits(slave, point.table, point.address) == 0,
            Access::ReadWrite => !edit.range.covers(point.range()) && !spec.partial_writes,
        };
        if is_refused {
            return Err(AccessError::Rule(RequestError::Protected, Some(index)));
        }
    }
    let rules =
        spec.range_rules.iter().filter(|rule| rule.read_only && rule.table == edit.table && !spec.ignore_writes);
    let mut guarded = rules.filter_map(|rule| rule.range.overlap(edit.range)).flat_map(addresses);
    match guarded.any(|address| writable_bits(slave, edit.table, address) == 0) {
        true => Err(RequestError::Protected.into()),
        false => Ok(()),
    }
}

/// Stages an edit. Returns the address and the new entries from the first that it writes to the last, if it writes any.
fn stage<'a>(
    slave: &Slave,
    cells: &impl Cells,
    edit: &Edit<'_>,
    changes: &mut Changes,
    room: &'a mut [u16],
    now: Moment,
) -> Option<(u16, &'a [u16])> {
    let entries = room.get_mut(..edit.values.len())?;
    for piece in slave.pieces(edit.table, edit.range) {
        piece.load(cells, &mut entries[piece.range.within(edit.range)]);
    }
    let mut written: Option<AddressRange> = None;
    for ((entry, value), address) in entries.iter_mut().zip(edit.values).zip(addresses(edit.range)) {
        let allowed = if slave.spec().ignore_writes { writable_bits(slave, edit.table, address) } else { u16::MAX };
        *entry = *entry & !(edit.mask & allowed) | value & edit.mask & allowed;
        if allowed != 0 {
            let at = AddressRange::at(address);
            written = Some(written.map_or(at, |before| before.hull(at)));
        }
    }
    for piece in slave.pieces(edit.table, edit.range) {
        piece.store(changes, &entries[piece.range.within(edit.range)], u16::MAX);
    }
    for index in touched(slave, edit).filter(|&index| slave.points()[index].access == Access::ReadWrite) {
        slave.put_stamp(changes, index, stamp_at(now.uptime));
    }
    written.map(|written| (written.first(), &entries[written.within(edit.range)]))
}

/// The checks on the values that an edit leaves behind.
fn check_outcome(
    (layout, addresses): (&Layout, &[SlaveId]),
    slave: &Slave,
    before: &impl Cells,
    after: &impl Cells,
    edit: &Edit<'_>,
) -> Result<(), AccessError> {
    let room = &mut [0; MAX_POINT_REGISTERS];
    let mut outcome = Ok(());
    for index in touched(slave, edit) {
        let point = &slave.points()[index];
        let (piece, registers) = (slave.piece_of(point), &mut room[..point.encoding.width()]);
        piece.load(after, registers);
        if point.access == Access::Read {
            let mut old = [0];
            piece.load(before, &mut old);
            // Nobody reads the stored bits of a computed point, so it does not matter what the master leaves there.
            if (old[0] ^ registers[0]) & point.encoding.mask() != 0 && point.formula.is_none() {
                return Err(AccessError::Rule(RequestError::Protected, Some(index)));
            }
        } else if !point.admits(registers) || (point.controls_id && !is_free_address(layout, addresses, slave, after)) {
            outcome = outcome.and(Err(AccessError::Rule(RequestError::Value, Some(index))));
        }
    }
    outcome
}

fn note_dropped(slave: &Slave, edits: &[Edit<'_>], dropped: &mut Vec<(Table, AddressRange)>) {
    for edit in edits {
        for address in addresses(edit.range).filter(|&address| writable_bits(slave, edit.table, address) == 0) {
            let (at, has_room) = (AddressRange::at(address), dropped.len() < MAX_DROPPED);
            match dropped.last_mut() {
                Some((table, run)) if *table == edit.table && run.last().checked_add(1) == Some(address) => {
                    *run = run.hull(at)
                }
                _ if has_room => dropped.push((edit.table, at)),
                _ => return,
            }
        }
    }
}
