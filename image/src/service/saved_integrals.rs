//! The points that have `integrate`, as they go into a state file and come out of one.
//!
//! In a state file, the point that a counter `follows` holds the counter's value and not its own last reading, which may
//! be a glitch. A file in which the two differ is from a release that served the reading itself.

use super::{Contents, SavedPoint};
use crate::{Encoding, Kind, Layout, Point, Slave, SlaveId};

/// A counter follows neither.
pub(super) fn is_no_reading(reading: f64) -> bool {
    reading.is_nan() || reading == 0.0
}

pub(super) fn saved(slave: SlaveId, name: &str, encoding: Encoding, number: f64) -> Option<SavedPoint> {
    let mut registers = vec![0; encoding.width()];
    encoding.try_encode(number, &mut registers).then(|| SavedPoint { slave, name: name.into(), encoding, registers })
}

/// Whether `total` is a number within the limits of the integral `point`.
pub(super) fn holds(point: &Point, total: f64) -> bool {
    let registers = &mut [0; 4];
    total.is_finite() && point.encoding.try_encode(total, registers) && point.admits(registers)
}

pub(super) fn number_in(contents: &Contents, slave: SlaveId, name: &str) -> Option<f64> {
    let saved = contents.points.iter().find(|it| it.slave == slave && it.name == name)?;
    saved.encoding.decode(&saved.registers).as_f64()
}

/// Each counter of `slave` that follows a point, with that point.
fn followers(slave: &Slave) -> impl Iterator<Item = (&Point, &Point)> {
    let pair = |index| Some((&slave.points()[index], &slave.points()[slave.followed_by(index)?]));
    slave.formulas.integrals().filter_map(pair)
}

/// Gives each followed point in `contents` its counter's value, unless it holds no reading.
pub(super) fn replace_readings(layout: &Layout, contents: &mut Contents) {
    for slave in layout.slaves() {
        for (counter, source) in followers(slave) {
            let Some(total) = number_in(contents, slave.id(), &counter.name) else { continue };
            let reading = number_in(contents, slave.id(), &source.name);
            let is_unfed = source.formula.is_none() && reading.is_none_or(is_no_reading);
            // An entry must be there in any case, or the file would keep an older one.
            let number = if is_unfed && source.encoding.kind.is_float() { f64::NAN } else { total };
            contents.points.retain(|it| it.slave != slave.id() || it.name != source.name);
            contents.points.extend(saved(slave.id(), &source.name, Encoding::new(Kind::F64), number));
        }
    }
}

/// Whether `stored` is from a time when `counter` followed its point already.
pub(super) fn was_following(stored: &Contents, slave: SlaveId, counter: &Point) -> bool {
    let reading = counter.follows.as_ref().and_then(|source| number_in(stored, slave, source));
    reading == number_in(stored, slave, &counter.name)
}
