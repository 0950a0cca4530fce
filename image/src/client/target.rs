//! A key looked up in one layout: which cells to read, what they mean, and which to change.

use std::fmt::Display;
use std::time::Duration;

use super::{Key, Reading};
use crate::formula::Evaluator;
use crate::model::area::Piece;
use crate::model::stamp::age_of;
use crate::service::MAX_FIFO;
use crate::similar::similar_name;
use crate::store::{Cells, Changes, Snapshot};
use crate::{
    AddressRange, Error, ErrorKind, Layout, MAX_POINT_REGISTERS, Point, Result, Slave, SlaveId, SlaveState, Table,
    Value,
};

#[derive(Clone, Copy)]
enum KeyKind {
    Point(usize, Piece),
    /// Reads one entry, and sets as many as it is given.
    At(Table, Piece),
    Range(Table, Piece),
    /// The count register, and as much of the room for the queue as is declared.
    Fifo(Piece),
    State,
    Diagnostic,
}

#[derive(Clone, Copy)]
pub(super) struct Target {
    slave: usize,
    place: KeyKind,
}

fn unknown(message: String) -> Error {
    Error::new(ErrorKind::UnknownKey, message)
}

fn listed(items: impl Iterator<Item = impl Display>) -> String {
    let mut items: Vec<String> = items.take(9).map(|item| item.to_string()).collect();
    if let Some(ninth) = items.get_mut(8) {
        *ninth = "...".into();
    }
    if items.is_empty() { "none".into() } else { items.join(", ") }
}

/// The slave that `id` names, or the only one.
pub(super) fn pick_slave(layout: &Layout, id: Option<SlaveId>) -> Result<&Slave> {
    let ids = || listed(layout.slaves().iter().map(Slave::id));
    match (id, layout.slaves()) {
        (Some(id), _) => {
            layout.slave(id).ok_or_else(|| unknown(format!("the image has no slave {id}; it has {}", ids())))
        }
        (None, [only]) => Ok(only),
        (None, _) => Err(unknown(format!("the image has several slaves ({}); pick one by its id (--slave)", ids()))),
    }
}

fn declared(slave: &Slave, table: Table, range: AddressRange) -> Result<Piece> {
    slave.piece(table, range).ok_or_else(|| {
        let blocks = listed(slave.blocks().filter(|block| block.0 == table).map(|block| block.1));
        unknown(format!("slave {} does not declare {table}:{range}; of that table it has {blocks}", slave.id()))
    })
}

fn no_such_point(slaves: &[Slave], name: &str) -> Error {
    let place = name.split_once(':').map(|(table, range)| (table.parse::<Table>(), range.parse::<AddressRange>()));
    if let Some((Ok(_), Err(why)) | (Err(why), Ok(_))) = place {
        return unknown(format!("{name}: {why}"));
    }
    let points = slaves.iter().flat_map(Slave::points).map(|point| &point.name);
    let hint = match similar_name(name, points.clone().map(String::as_str).chain(["@state", "@diagnostic"])) {
        Some(similar) => format!("did you mean \"{similar}\"?"),
        None => format!("the points are: {}; an address is written like holding:107", listed(points)),
    };
    unknown(format!("no point is called \"{name}\"; {hint}"))
}

impl Target {
    pub fn find(layout: &Layout, id: Option<SlaveId>, key: &Key) -> Result<Self> {
        let slave = match (id, key) {
            // A name that only one slave has needs no id.
            (None, Key::Point(name)) => {
                let mut owners = layout.slaves().iter().filter(|slave| slave.point_index(name).is_some());
                let first = owners.next().ok_or_else(|| no_such_point(layout.slaves(), name))?;
                if owners.next().is_some() { pick_slave(layout, None)? } else { first }
            }
            _ => pick_slave(layout, id)?,
        };
        let place = match *key {
            Key::Point(ref name) => {
                let index = slave.point_index(name).ok_or_else(|| no_such_point(std::slice::from_ref(slave), name))?;
                KeyKind::Point(index, slave.piece_of(&slave.points()[index]))
            }
            Key::At(table, address) => KeyKind::At(table, declared(slave, table, AddressRange::at(address))?),
            Key::Range(table, range) => KeyKind::Range(table, declared(slave, table, range)?),
            Key::Fifo(address) => {
                let count = declared(slave, Table::Holding, AddressRange::at(address))?;
                KeyKind::Fifo(slave.pieces(Table::Holding, AddressRange::fifo(address)).next().unwrap_or(count))
            }
            Key::State => KeyKind::State,
            Key::Diagnostic => KeyKind::Diagnostic,
        };
        Ok(Self { slave: slave.index, place })
    }

    pub fn slave<'a>(&self, layout: &'a Layout) -> &'a Slave {
        &layout.slaves()[self.slave]
    }

    pub fn point<'a>(&self, layout: &'a Layout) -> Option<&'a Point> {
        match self.place {
            KeyKind::Point(index, _) => Some(&self.slave(layout).points()[index]),
            _ => None,
        }
    }

    /// The points that it is or covers.
    fn points(&self, layout: &Layout) -> std::ops::Range<usize> {
        match self.place {
            KeyKind::Point(index, _) => index..index + 1,
            KeyKind::At(table, piece) | KeyKind::Range(table, piece) => {
                self.slave(layout).point_indices(table, piece.range)
            }
            _ => 0..0,
        }
    }

    /// Adds to `snapshot` the cells that [`value`](Self::value) needs.
    pub fn want(&self, layout: &Layout, evaluator: &mut Evaluator, snapshot: &mut Snapshot) {
        let slave = self.slave(layout);
        snapshot.want(match self.place {
            KeyKind::Point(_, piece) | KeyKind::At(_, piece) | KeyKind::Range(_, piece) | KeyKind::Fifo(piece) => {
                piece.cells()
            }
            KeyKind::State | KeyKind::Diagnostic => slave.control_cell..slave.control_cell + 1,
        });
        evaluator.begin();
        evaluator.want_inputs(slave, self.points(layout), snapshot);
    }

    /// Adds the further cells that [`reading`](Self::reading) needs.
    pub fn want_age(&self, layout: &Layout, snapshot: &mut Snapshot) {
        if let KeyKind::Point(index, _) = self.place {
            self.slave(layout).want_stamps(snapshot, index..index + 1);
        }
    }

    pub fn reading(&self, layout: &Layout, evaluator: &mut Evaluator, cells: &impl Cells, uptime: Duration) -> Reading {
        let slave = self.slave(layout);
        let value = self.value(layout, evaluator, cells, || uptime);
        let KeyKind::Point(index, _) = self.place else {
            return Reading { value, age: None, stale: false, invalid: false };
        };
        let point = &slave.points()[index];
        if point.formula.is_none() {
            let age = age_of(slave.stamp(cells, index), uptime);
            let (is_fresh, _) = evaluator.at(slave, cells, uptime).condition(index);
            let invalid =
                !point.is_stale(age) && value.as_f64().is_some_and(|it| !it.is_nan() && !point.is_plausible(it));
            return Reading { invalid: invalid && age.is_some(), value, age, stale: !is_fresh };
        }
        let sample = evaluator.at(slave, cells, uptime).result(index, &mut [0; 4][..point.encoding.width()]);
        let stale = !sample.is_fresh(uptime);
        let age = age_of(sample.stamp, uptime).filter(|_| !sample.is_absent);
        Reading { value, age, stale, invalid: stale && sample.has_fresh_inputs(uptime) }
    }

    /// `uptime` is asked only where a formula is involved.
    pub fn value(
        &self,
        layout: &Layout,
        evaluator: &mut Evaluator,
        cells: &impl Cells,
        uptime: impl FnOnce() -> Duration,
    ) -> Value {
        let slave = self.slave(layout);
        match self.place {
            KeyKind::Point(index, piece) => {
                let point = &slave.points()[index];
                let registers = &mut [0; MAX_POINT_REGISTERS][..piece.range.count()];
                if point.formula.is_none() {
                    piece.load(cells, registers);
                } else if evaluator.at(slave, cells, uptime()).result(index, registers).value.is_nan() {
                    return Value::Float(f64::NAN);
                }
                point.encoding.decode(registers)
            }
            KeyKind::At(table, piece) => {
                let mut entry = [0];
                load_with_results(slave, (table, piece), evaluator, cells, uptime, &mut entry);
                if table.holds_bits() { Value::Bool(entry[0] != 0) } else { entry[0].into() }
            }
            KeyKind::Range(table, piece) => {
                let mut entries = vec![0; piece.range.count()];
                load_with_results(slave, (table, piece), evaluator, cells, uptime, &mut entries);
                entries.into()
            }
            KeyKind::Fifo(piece) => {
                let registers = piece.to_vec(cells);
                Value::List(registers[1..].iter().copied().take(registers[0].into()).collect())
            }
            KeyKind::State => slave.control(cells).0.word().into(),
            KeyKind::Diagnostic => slave.control(cells).1.into(),
        }
    }

    /// Whether it is as in a new image. Only a point has a stamp that would tell of a write that changed nothing.
    pub fn is_unset(&self, layout: &Layout, cells: &impl Cells) -> bool {
        let slave = self.slave(layout);
        let is_initial = |table, piece: Piece| piece.to_vec(cells) == slave.initial_entries(table, piece.range);
        match self.place {
            _ if !self.points(layout).is_empty() => self.points(layout).all(|point| slave.stamp(cells, point) == 0),
            KeyKind::At(table, piece) | KeyKind::Range(table, piece) => is_initial(table, piece),
            KeyKind::Fifo(piece) => is_initial(Table::Holding, piece),
            KeyKind::State => slave.control(cells).0 == SlaveState::Ready,
            KeyKind::Point(..) | KeyKind::Diagnostic => slave.control(cells).1 == 0,
        }
    }

    /// Whether it has a value that is not `value`, in a point that has not gone stale.
    pub fn has_fresh_other_than(&self, value: &Value, layout: &Layout, cells: &impl Cells, uptime: Duration) -> bool {
        let slave = self.slave(layout);
        let is_fresh = |index: usize| !slave.points()[index].is_stale(age_of(slave.stamp(cells, index), uptime));
        let held = self.value(layout, &mut Evaluator::default(), cells, || uptime);
        let is_same = match self.point(layout) {
            Some(point) => point.encoding.reads_back_as(value, &held),
            None => held.as_f64() == value.as_f64(),
        };
        !is_same && self.points(layout).any(is_fresh)
    }

    /// Whether it has `value`, as read or as published. Not a number counts as equal to itself.
    pub fn holds(&self, value: &Value, layout: &Layout, cells: &impl Cells, uptime: Duration) -> bool {
        let held = self.value(layout, &mut Evaluator::default(), cells, || uptime);
        let are_nan = [value, &held].iter().all(|it| it.as_f64().is_some_and(f64::is_nan));
        held == *value || are_nan || self.point(layout).is_some_and(|point| point.encoding.reads_back_as(value, &held))
    }

    /// The addresses that the master could have written without leaving a stamp.
    pub fn unstamped(&self, layout: &Layout) -> Option<(Table, AddressRange)> {
        match self.place {
            KeyKind::At(table, piece) | KeyKind::Range(table, piece) if self.points(layout).is_empty() => {
                table.is_writable().then_some((table, piece.range))
            }
            _ => None,
        }
    }

    /// Reads a value for this target as a person types it.
    pub fn parse(&self, layout: &Layout, text: &str) -> Result<Value, String> {
        match (self.point(layout), self.place) {
            (Some(point), _) => point.encoding.parse(text),
            (_, KeyKind::State) => Ok(text.into()),
            (_, KeyKind::Fifo(_)) if text.is_empty() => Ok(Value::List(Vec::new())),
            _ => {
                let each = |text| register(&Value::parse_number(text).unwrap_or_else(|| format!("\"{text}\"").into()));
                text.split(',').map(each).collect::<Result<_, _>>().map(Value::List)
            }
        }
    }

    pub fn stage(&self, layout: &Layout, key: &Key, value: &Value, stamp: u64, changes: &mut Changes) -> Result<()> {
        let slave = self.slave(layout);
        let bad = |why: String| bad_value(key, &why);
        let mut put_entries = |table: Table, address: u16, entries: &[u16]| {
            if let Some(entry) = entries.iter().find(|&&entry| entry > 1 && table.holds_bits()) {
                return Err(bad(format!("{entry} is not a bit; use 0 or 1")));
            }
            let range = AddressRange::new(address, entries.len())
                .ok_or_else(|| bad(format!("{} values make no range within 0 to 65535", entries.len())))?;
            if let Some(point) = slave.points_in(table, range).iter().find(|point| point.formula.is_some()) {
                return Err(bad(format!("\"{}\" lies there, and {}", point.name, is_computed(point))));
            }
            declared(slave, table, range)?.store(changes, entries, u16::MAX);
            for point in slave.point_indices(table, range) {
                slave.put_stamp(changes, point, stamp);
            }
            Ok(())
        };
        match self.place {
            KeyKind::Point(index, piece) => {
                let point = &slave.points()[index];
                if point.formula.is_some() {
                    return Err(bad(format!("it {}", is_computed(point))));
                }
                // Clearing the room for a string would take a good part of a number's time.
                let room = if piece.range.count() <= 4 { &mut [0; 4][..] } else { &mut [0; MAX_POINT_REGISTERS] };
                piece.store(changes, point.encode(value, room).map_err(bad)?, point.encoding.mask());
                slave.put_stamp(changes, index, stamp);
            }
            KeyKind::At(table, piece) => put_entries(table, piece.range.first(), &entries(value).map_err(bad)?)?,
            KeyKind::Range(table, piece) => match entries(value).map_err(bad)? {
                list if list.len() == piece.range.count() => put_entries(table, piece.range.first(), &list)?,
                list => return Err(bad(format!("needs {} values, not {}", piece.range.count(), list.len()))),
            },
            KeyKind::Fifo(piece) => {
                let mut list = entries(value).map_err(bad)?;
                if list.len() > MAX_FIFO {
                    return Err(bad(format!("a queue holds up to {MAX_FIFO} values, not {}", list.len())));
                }
                list.insert(0, list.len() as u16);
                put_entries(Table::Holding, piece.range.first(), &list)?;
            }
            KeyKind::State => slave.put_state(changes, value.to_string().parse().map_err(bad)?),
            KeyKind::Diagnostic => match entries(value).map_err(bad)?[..] {
                [register] => slave.put_diagnostic(changes, register),
                _ => return Err(bad("takes one value".into())),
            },
        }
        Ok(())
    }
}

/// Loads the entries of a piece, with the results of the computed points among them.
fn load_with_results(
    slave: &Slave,
    (table, piece): (Table, Piece),
    evaluator: &mut Evaluator,
    cells: &impl Cells,
    uptime: impl FnOnce() -> Duration,
    entries: &mut [u16],
) {
    piece.load(cells, entries);
    if slave.formulas.is_empty() {
        return;
    }
    let mut evaluation = evaluator.at(slave, cells, uptime());
    for index in slave.point_indices(table, piece.range) {
        let point = &slave.points()[index];
        if point.formula.is_some() {
            let registers = &mut [0; 4][..point.encoding.width()];
            evaluation.result(index, registers);
            point.overlay(registers, piece.range, entries);
        }
    }
}

fn is_computed(point: &Point) -> String {
    format!("is computed as {}; set its inputs", point.formula.as_deref().unwrap_or_default())
}

pub(super) fn bad_value(key: &Key, why: &str) -> Error {
    Error::new(ErrorKind::BadValue, format!("{key}: {why}"))
}

fn register(value: &Value) -> Result<u16, String> {
    let register = value.as_int().and_then(|number| u16::try_from(number).ok());
    register.ok_or_else(|| format!("{value} is not a whole number from 0 to 65535"))
}

fn entries(value: &Value) -> Result<Vec<u16>, String> {
    match value {
        Value::List(entries) => Ok(entries.clone()),
        single => Ok(vec![register(single)?]),
    }
}
