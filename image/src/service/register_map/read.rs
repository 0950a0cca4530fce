//! What the master gets when it reads: stored values, results, fillers, and what stale points ask for.

use std::time::Duration;

use super::{AccessError, MAX_FIFO, Moment, RegisterMap, RequestError, check_state};
use crate::formula::Evaluation;
use crate::store::{Cells, Snapshot};
use crate::{AddressRange, MAX_POINT_REGISTERS, Slave, SlaveId, Table, WhenStale};

impl RegisterMap {
    /// Reads ranges, all at one moment, into `values` one after the other.
    pub fn read(
        &mut self,
        id: SlaveId,
        ranges: &[(Table, AddressRange)],
        values: &mut [u16],
        now: Moment,
    ) -> Result<(), RequestError> {
        self.look(id, ranges, now.uptime, |slave, cells, evaluation| {
            for &(table, range) in ranges {
                check_readable(slave, table, range)?;
            }
            check_state(slave, cells)?;
            let (mut rest, mut outcome) = (&mut *values, Ok(()));
            for &(table, range) in ranges {
                let values = rest.split_off_mut(..range.count()).ok_or(RequestError::Value)?;
                match gather(slave, cells, evaluation, (table, range), values, now) {
                    // A later range may ask for silence, which wins.
                    Err(stale @ AccessError::Rule(RequestError::Stale, _)) => outcome = outcome.and(Err(stale)),
                    other => other?,
                }
            }
            outcome
        })
    }

    /// Reads the queue whose count is at `pointer` into `registers`, count first, and returns them.
    pub fn read_fifo<'a>(
        &mut self,
        id: SlaveId,
        (table, pointer): (Table, u16),
        registers: &'a mut [u16; MAX_FIFO + 1],
        now: Moment,
    ) -> Result<&'a [u16], RequestError> {
        let (count_register, room) = (AddressRange::at(pointer), AddressRange::fifo(pointer));
        let length =
            self.look(id, &[(table, count_register), (table, room)], now.uptime, |slave, cells, evaluation| {
                check_readable(slave, table, count_register)?;
                check_state(slave, cells)?;
                gather(slave, cells, evaluation, (table, count_register), &mut registers[..1], now)?;
                let count = usize::from(registers[0]);
                let registers = registers.get_mut(..=count).ok_or(RequestError::Value)?;
                let range = AddressRange::new(pointer, registers.len()).ok_or(RequestError::Undeclared(table, room))?;
                check_readable(slave, table, range)?;
                gather(slave, cells, evaluation, (table, range), registers, now)?;
                Ok(range.count())
            })?;
        Ok(&registers[..length])
    }

    /// Takes a snapshot of the slave's control cell and of all that reads of `ranges` need, and lets `use_it` read it.
    /// It gets one evaluation for all the ranges, so no formula is computed twice.
    pub(super) fn look<T>(
        &mut self,
        id: SlaveId,
        ranges: &[(Table, AddressRange)],
        uptime: Duration,
        use_it: impl FnOnce(&Slave, &Snapshot, &mut Evaluation<'_, Snapshot>) -> Result<T, AccessError>,
    ) -> Result<T, RequestError> {
        let slave = self.segment.layout.slave(id).ok_or(RequestError::Damaged)?;
        let snapshot = &mut self.snapshot;
        snapshot.clear();
        snapshot.want(slave.control_cell..slave.control_cell + 1);
        self.evaluator.begin();
        for &place in ranges {
            let (table, range) = stored_at(slave, place);
            for table in slave.tables_read_as(table) {
                for piece in slave.pieces(table, range) {
                    snapshot.want(piece.cells());
                }
                let points = slave.point_indices(table, range);
                if !points.is_empty() {
                    slave.want_stamps(snapshot, points.clone());
                    self.evaluator.want_inputs(slave, points, snapshot);
                }
            }
        }
        let outcome = match self.segment.store().read(snapshot) {
            Ok(()) => use_it(slave, snapshot, &mut self.evaluator.at(slave, snapshot, uptime)),
            Err(error) => Err(error.into()),
        };
        self.judge(id, outcome)
    }
}

/// Where the values are that a read of this place gets. It is the same place, unless a point is read alone there.
fn stored_at(slave: &Slave, (table, range): (Table, AddressRange)) -> (Table, AddressRange) {
    slave.alone_point(table, range).map_or((table, range), |point| (point.table, point.range()))
}

pub(super) fn check_readable(slave: &Slave, table: Table, range: AddressRange) -> Result<(), AccessError> {
    let fills_holes = slave.spec().zero_holes && Table::PRIMARY.contains(&table);
    if fills_holes || slave.is_readable(table, range) {
        Ok(())
    } else {
        Err(RequestError::Undeclared(table, range).into())
    }
}

/// Fills `values` with what the master is to see of a place.
pub(super) fn gather(
    slave: &Slave,
    cells: &impl Cells,
    evaluation: &mut Evaluation<'_, impl Cells>,
    place: (Table, AddressRange),
    values: &mut [u16],
    now: Moment,
) -> Result<(), AccessError> {
    let (table, range) = stored_at(slave, place);
    values.fill(if table.holds_bits() { 0 } else { slave.spec().hole_filler });
    for table in slave.tables_read_as(table) {
        for piece in slave.pieces(table, range) {
            piece.load(cells, &mut values[piece.range.within(range)]);
        }
    }
    if slave.is_all_gaps(place.0, place.1) && values.iter().all(|&value| value == 0) {
        return Err(RequestError::Undeclared(table, range).into());
    }
    let mut outcome = Ok(());
    for table in slave.tables_read_as(table) {
        for index in slave.point_indices(table, range).filter(|&index| slave.points()[index].can_go_stale()) {
            match refresh(slave, evaluation, index, range, values, now) {
                Ok(()) => {}
                Err(RequestError::Silence) => return Err(AccessError::Rule(RequestError::Silence, Some(index))),
                Err(error) => outcome = outcome.and(Err(AccessError::Rule(error, Some(index)))),
            }
        }
    }
    outcome
}

/// Puts the result or the fallback of a point that can go stale over the `values` of `range`, or says what it asks for.
fn refresh(
    slave: &Slave,
    evaluation: &mut Evaluation<'_, impl Cells>,
    index: usize,
    range: AddressRange,
    values: &mut [u16],
    now: Moment,
) -> Result<(), RequestError> {
    let point = &slave.points()[index];
    let registers = &mut [0; MAX_POINT_REGISTERS][..point.encoding.width()];
    let (is_fresh, has_value) = if point.formula.is_some() {
        let sample = evaluation.result(index, registers);
        point.overlay(registers, range, values);
        (sample.is_fresh(now.uptime), !sample.value.is_nan())
    } else {
        evaluation.condition(index)
    };
    match (point.when_stale, &point.fallback) {
        _ if is_fresh => {}
        (WhenStale::Hold, _) if has_value => {}
        (WhenStale::Silence, _) => return Err(RequestError::Silence),
        // The layout has checked that the fallback fits, so no error message is allocated.
        (WhenStale::Fallback, Some(fallback)) if point.encoding.encode(fallback, registers).is_ok() => {
            point.overlay(registers, range, values);
        }
        _ => return Err(RequestError::Stale),
    }
    Ok(())
}
