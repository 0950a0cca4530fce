//! A source's points in the image, and setting them.

use std::time::Duration;

use rtud_image::{Access, AddressRange, Image, Key, Kind, Layout, Point, SlaveId, Value};

use super::convert::Raw;
use crate::config::Field;

pub struct Mapping {
    pub slave: Option<SlaveId>,
    pub fields: Vec<(Key, Field)>,
    /// Its values do not come in one message, so none takes another with it.
    pub is_loose: bool,
}

/// What a source has for each of its fields: nothing, a value, or the reason why that cannot be read.
pub type Raws = Vec<Option<Result<Raw, String>>>;

/// A field's place in the present map.
pub struct Target<'a> {
    pub slave: SlaveId,
    pub point: Option<&'a Point>,
    /// That of the point, or the shortest of those that the address would refresh.
    pub max_age: Option<Duration>,
}

/// What a message does to one point.
pub struct Assignment<'a> {
    pub index: usize,
    pub key: &'a Key,
    pub target: Target<'a>,
    pub value: Value,
}

#[derive(Default)]
pub struct Plan<'a> {
    pub assignments: Vec<Assignment<'a>>,
    /// Why some values were left out, though the others count.
    pub remarks: Vec<String>,
}

impl Mapping {
    pub fn target<'a>(&self, image: &Image, layout: &'a Layout, index: usize) -> Result<Target<'a>, String> {
        let (key, field) = &self.fields[index];
        let slave = match self.slave {
            Some(id) => image.slave(id).and_then(|image| image.slave_of(key)),
            None => image.slave_of(key),
        };
        let slave = slave.map_err(|cause| cause.to_string().replace("--slave", "`slave` in a [[source]]"))?;
        let (point, covered) = match (key, layout.slave(slave)) {
            (Key::Point(name), Some(slave)) => (slave.point(name), &[][..]),
            (&Key::At(table, address), Some(slave)) => (None, slave.points_in(table, AddressRange::at(address))),
            (&Key::Range(table, range), Some(slave)) => (None, slave.points_in(table, range)),
            _ => (None, &[][..]),
        };
        let converts = field.scale.or(field.offset).is_some() || field.unit.is_some() || !field.words.is_empty();
        match point {
            Some(point) if point.formula.is_some() => Err(format!("{key} is computed; set its inputs instead")),
            Some(point) if point.encoding.kind == Kind::String && converts => {
                Err(format!("{key} is a string, and takes no `scale`, `offset`, `unit` or `words`"))
            }
            _ => {
                Ok(Target { slave, point, max_age: point.into_iter().chain(covered).filter_map(|it| it.max_age).min() })
            }
        }
    }

    /// Each field that the map has, by its index.
    pub fn targets<'a>(&self, image: &Image, layout: &'a Layout) -> Vec<(usize, Target<'a>)> {
        (0..self.fields.len()).filter_map(|index| Some((index, self.target(image, layout, index).ok()?))).collect()
    }

    /// Fails if a value that is needed cannot be used.
    pub fn plan<'a>(&'a self, image: &Image, layout: &'a Layout, raws: &Raws) -> Result<Plan<'a>, String> {
        let mut plan = Plan::default();
        for (index, ((key, field), raw)) in self.fields.iter().zip(raws).enumerate() {
            let Some(raw) =
                raw.as_ref().filter(|it| !(field.optional && it.as_ref().is_ok_and(|it| it.is_no_value(field))))
            else {
                continue;
            };
            let may_fail = field.optional || self.is_loose;
            let assignment = self.target(image, layout, index).and_then(|target| {
                let value = raw.as_ref().map_err(String::clone)?.value(field, target.point)?;
                if may_fail {
                    image
                        .slave(target.slave)
                        .and_then(|it| it.check(key, value.clone()))
                        .map_err(|it| it.to_string())?;
                }
                Ok(Assignment { index, key, target, value })
            });
            match assignment {
                Ok(assignment) => plan.assignments.push(assignment),
                Err(cause) if plan.remarks.contains(&cause) && may_fail => {}
                Err(cause) if may_fail => plan.remarks.push(cause),
                Err(cause) => return Err(cause),
            }
        }
        Ok(plan)
    }
}

impl Assignment<'_> {
    pub fn can_go_stale(&self) -> bool {
        self.target.max_age.is_some()
    }

    pub fn master_may_write(&self) -> bool {
        self.target.point.is_none_or(|point| point.access == Access::ReadWrite)
    }

    /// Whether someone has set the point to this very value.
    pub fn is_in(&self, image: &Image) -> bool {
        let Ok(readings) = image.slave(self.target.slave).and_then(|it| it.readings([self.key])) else { return false };
        let Some(point) = self.target.point else { return readings[0].value.as_f64() == self.value.as_f64() };
        let is_same = point.encoding.reads_back_as(&self.value, &readings[0].value);
        is_same && (readings[0].age.is_some() || !self.can_go_stale())
    }
}

fn batch<'a>(image: &Image, assignments: impl IntoIterator<Item = &'a Assignment<'a>>) -> rtud_image::Batch {
    let mut batch = image.batch();
    for Assignment { key, target, value, .. } in assignments {
        batch.slave(target.slave).set(*key, value.clone());
    }
    batch
}

pub fn set(image: &Image, assignments: &[Assignment<'_>]) -> Result<(), String> {
    if assignments.is_empty() { Ok(()) } else { batch(image, assignments).commit().map_err(|cause| cause.to_string()) }
}

/// Sets only what nobody has set. Returns the keys that have kept another value.
pub fn fill<'a>(image: &Image, assignments: impl IntoIterator<Item = &'a Assignment<'a>>) -> Result<Vec<Key>, String> {
    let assignments: Vec<_> = assignments.into_iter().collect();
    if assignments.is_empty() {
        return Ok(Vec::new());
    }
    let mut passed_over = batch(image, assignments.iter().copied()).fill().map_err(|cause| cause.to_string())?;
    passed_over.retain(|key| assignments.iter().any(|it| it.key == key && !it.is_in(image)));
    Ok(passed_over)
}

/// In one update, sets `new`, and those of `old` that would not replace a fresh value. Returns the keys of the others.
pub fn renew(image: &Image, new: &[&Assignment<'_>], old: &[&Assignment<'_>]) -> Result<Vec<Key>, String> {
    if new.is_empty() && old.is_empty() {
        return Ok(Vec::new());
    }
    let old = batch(image, old.iter().copied());
    batch(image, new.iter().copied()).commit_renewing(old).map_err(|cause| cause.to_string())
}
