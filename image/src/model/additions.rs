//! The description's third section: properties by name, so that a client can pass over those that it does not know.

use std::borrow::Cow;
use std::time::Duration;

use super::bytes::{Reader, Writer};
use crate::{PartOrder, Point, SlaveSpec, Value, formula};

/// In place of a point's index, for a property of the slave.
const SLAVE: u32 = u32::MAX;

pub(super) struct Addition {
    slave: u8,
    point: u32,
    key: String,
    value: Vec<u8>,
}

/// What the second section cannot say about `spec`.
pub(super) fn of(spec: &SlaveSpec) -> Vec<Addition> {
    let mut additions = Vec::new();
    let mut add = |point, key: &str, write: &dyn Fn(&mut Writer)| {
        let mut value = Writer(Vec::new());
        write(&mut value);
        additions.push(Addition { slave: spec.id.get(), point, key: key.into(), value: value.0 });
    };
    if let Some(order) = spec.part_order {
        add(SLAVE, "part_order", &|out| out.put([order.code()]));
    }
    if spec.only_gaps {
        add(SLAVE, "gaps", &|_| {});
    }
    if !spec.spare_ranges.is_empty() {
        add(SLAVE, "spare", &|out| out.list(&spec.spare_ranges, |out, &index| out.put((index as u32).to_le_bytes())));
    }
    if let Some(time) = spec.watchdog {
        add(SLAVE, "watchdog", &|out| out.put((time.as_millis() as u64).to_le_bytes()));
    }
    for (index, point) in (0..).zip(&spec.points) {
        if point.ask {
            add(index, "ask", &|_| {});
        }
        if point.safe.is_some() {
            add(index, "safe", &|out| out.value(point.safe.as_ref()));
        }
        if point.starts_absent {
            add(index, "absent", &|_| {});
        }
        if let Some((low, high)) = point.plausible {
            add(index, "plausible", &|out| out.put([low.to_le_bytes(), high.to_le_bytes()].concat()));
        }
        let older = for_older_clients(point);
        if older.initial.is_none() && point.initial.is_some() {
            add(index, "initial", &|out| out.value(point.initial.as_ref()));
        }
        let texts = [
            ("value", &point.formula, &older.formula),
            ("integrate", &point.integrate, &older.integrate),
            ("follows", &point.follows, &None),
        ];
        for (key, text, _) in texts.into_iter().filter(|(_, text, older)| text != older) {
            add(index, key, &|out| out.text(text.as_deref().unwrap_or_default()));
        }
    }
    additions
}

/// The point without what would make the released clients refuse the whole image.
pub(super) fn for_older_clients(point: &Point) -> Cow<'_, Point> {
    let mut older = Cow::Borrowed(point);
    if let Some(Cow::Owned(text)) = point.formula.as_deref().map(formula::for_older_clients) {
        older.to_mut().formula = Some(text);
    }
    if let Some(Cow::Owned(text)) = point.integrate.as_deref().map(formula::for_older_clients) {
        older.to_mut().integrate = Some(text);
    }
    // To them, not a number is outside any limits.
    if point.initial.as_ref().and_then(Value::as_f64).is_some_and(f64::is_nan)
        && (point.min.is_some() || point.max.is_some())
    {
        older.to_mut().initial = None;
    }
    older
}

impl Addition {
    pub fn write(out: &mut Writer, addition: &Self) {
        out.put([addition.slave]);
        out.put(addition.point.to_le_bytes());
        out.text(&addition.key);
        out.list(&addition.value, |out, &byte| out.put([byte]));
    }

    pub fn read(from: &mut Reader<'_>) -> Option<Self> {
        let ([slave], point, key) = (from.take()?, u32::from_le_bytes(from.take()?), from.text()?);
        Some(Self { slave, point, key, value: from.list(|from| Some(from.take::<1>()?[0]))? })
    }

    /// `None` if it makes no sense.
    pub fn apply(&self, specs: &mut [SlaveSpec]) -> Option<()> {
        let spec = specs.iter_mut().find(|spec| spec.id.get() == self.slave)?;
        let from = &mut Reader(&self.value);
        let number = |from: &mut Reader<'_>| from.take().map(f64::from_le_bytes);
        match (spec.points.get_mut(self.point as usize), self.key.as_str()) {
            (None, "part_order") => spec.part_order = Some(PartOrder::from_code(from.take::<1>()?[0])?),
            (None, "gaps") => spec.only_gaps = true,
            (None, "spare") => {
                spec.spare_ranges = from.list(|from| Some(u32::from_le_bytes(from.take()?) as usize))?;
            }
            (None, "watchdog") => spec.watchdog = Some(Duration::from_millis(u64::from_le_bytes(from.take()?))),
            (Some(point), "ask") => point.ask = true,
            (Some(point), "safe") => point.safe = from.value()?,
            (Some(point), "absent") => point.starts_absent = true,
            (Some(point), "plausible") => point.plausible = Some((number(from)?, number(from)?)),
            (Some(point), "initial") => point.initial = from.value()?,
            (Some(point), "value") => point.formula = Some(from.text()?),
            (Some(point), "integrate") => point.integrate = Some(from.text()?),
            (Some(point), "follows") => point.follows = Some(from.text()?),
            _ => {}
        }
        Some(())
    }
}
