//! The part of the status that a client reads from the image, so that the service need not.

use std::collections::{BTreeMap, HashMap};

use rtud_image::{Image, Key, Point, Reading, Slave, SlaveId, WhenStale};

use super::{Lack, SlaveStatus, Status};
use crate::{meter, words};

impl Status {
    /// Fills in each slave's state, stale points, invalid results, and the inputs that it lacks.
    pub fn add_from_image(&mut self) {
        let image = Image::options().read_only(true).open(&self.image);
        let added = image.and_then(|image| self.slaves.iter_mut().try_for_each(|slave| add(slave, &image)));
        if let Err(error) = added {
            self.problems.push(error.to_string());
        }
    }
}

fn add(status: &mut SlaveStatus, image: &Image) -> rtud_image::Result<()> {
    let layout = image.layout()?;
    let Some(slave) = SlaveId::new(status.id).and_then(|id| layout.slave(id)) else { return Ok(()) };
    let image = image.slave(slave.id())?;
    status.state = Some(image.get(Key::State)?.to_string());
    let readings = image.readings(slave.points().iter().map(|point| &point.name))?;
    for (point, reading) in slave.points().iter().zip(&readings) {
        if reading.invalid {
            status.invalid_points.push(point.name.clone());
        }
        // An optional input that nobody feeds is no fault. Where one is needed, the results show it.
        if reading.stale && (point.wire_place().is_some() || reading.age.is_some()) {
            status.stale_points.push(point.name.clone());
        }
    }
    let stale = slave.points().iter().zip(&readings).filter(|(_, reading)| reading.stale);
    status.lacks = lacks(slave, &stale.map(|(point, reading)| (point.name.as_str(), reading)).collect());
    Ok(())
}

/// Follows the stale points that the master can read back to their inputs.
fn lacks(slave: &Slave, stale: &HashMap<&str, &Reading>) -> Vec<Lack> {
    let is_stale = |point: &Point| stale.contains_key(point.name.as_str());
    let stale_inputs = |names: &[&str]| -> Vec<_> {
        let age = |point: &Point| stale[point.name.as_str()].age.map(|age| age.as_secs_f64());
        meter::inputs_of(slave, names, is_stale).into_iter().map(|point| (point.name.clone(), age(point))).collect()
    };
    let mut by_effect = BTreeMap::<_, Vec<&str>>::new();
    for point in slave.points().iter().filter(|point| is_stale(point) && point.wire_place().is_some()) {
        by_effect.entry(effect_of(point)).or_default().push(&point.name);
    }
    if stale.contains_key(meter::MEASURED_POWER) {
        let fallback = slave.point(meter::POWER).filter(|power| !is_stale(power)).and_then(|it| it.fallback.as_ref());
        let usual = by_effect.iter().max_by_key(|(_, points)| points.len()).map_or("no answers", |(effect, _)| effect);
        let mut sets = meter::power_inputs(slave);
        // A set that is fed in part comes first, and then the one that was fed last.
        sets.sort_by_key(|set| {
            let inputs = meter::inputs_of(slave, set, Point::can_go_stale).into_iter();
            let age = |point: &Point| stale.get(point.name.as_str()).map_or(Some(0), |it| Some(it.age?.as_millis()));
            inputs.filter_map(age).min().unwrap_or(u128::MAX)
        });
        let ways = sets.into_iter().map(stale_inputs).filter(|way| !way.is_empty()).collect();
        let effect = fallback.map_or(usual.into(), |watts| format!("the fallback of {watts} W"));
        return vec![Lack { effect, is_power: true, ways }];
    }
    let lack = |(effect, points): (&str, Vec<&str>)| {
        let mut inputs = stale_inputs(&points);
        // Beside an input that has stopped, those that were never fed are alternatives that nobody uses.
        let has_stopped = inputs.iter().any(|(_, age)| age.is_some());
        let is_served = |name: &str| slave.point(name).is_some_and(|point| point.wire_place().is_some());
        inputs.retain(|(name, age)| !has_stopped || age.is_some() || is_served(name));
        let is_the_same = inputs.iter().map(|(name, _)| name).eq(&points);
        let effect = if is_the_same { effect.into() } else { format!("{effect} for {}", words::some(points)) };
        (!inputs.is_empty()).then_some(Lack { effect, is_power: false, ways: vec![inputs] })
    };
    by_effect.into_iter().filter_map(lack).collect()
}

fn effect_of(point: &Point) -> &'static str {
    match point.when_stale {
        WhenStale::Hold => "old values",
        WhenStale::Fallback => "fallback values",
        WhenStale::Silence => "no answers",
        _ => "exception 04",
    }
}
