//! Set-ups that are valid, and will leave the master without answers all the same.

use rtud_control::meter;
use rtud_control::words::some;
use rtud_image::{Image, Layout, Point, Slave, SlaveId, WhenStale};

use super::Section;
use crate::config::Mqtt;
use crate::mqtt::patterns;
use crate::source::{Origin, Source, Target};

fn power_inputs<'a>(slave: &'a Slave, names: &[&str]) -> Vec<&'a Point> {
    meter::inputs_of(slave, names, Point::can_go_stale)
}

/// Whether the master goes without an answer while it is stale. A meter does without its other inputs.
pub fn is_needed(layout: &Layout, target: &Target<'_>) -> bool {
    let (Some(slave), Some(point)) = (layout.slave(target.slave), target.point) else { return true };
    match point.wire_place() {
        None if meter::is_meter(slave) => power_inputs(slave, &[meter::MEASURED_POWER]).contains(&point),
        None => point.when_stale != WhenStale::Fallback,
        Some(_) => !matches!(point.when_stale, WhenStale::Hold | WhenStale::Fallback),
    }
}

/// Adds what a poll that is slower than `max_age` does.
pub fn add_pace(source: &Source, layout: &Layout, targets: &[(usize, Target<'_>)], section: &mut Section) {
    let Origin::Http(poller) = &source.origin else { return };
    let late: Vec<_> =
        targets.iter().filter(|(_, it)| it.max_age.is_some_and(|max_age| poller.every >= max_age)).collect();
    let Some(max_age) = late.iter().filter_map(|(_, target)| target.max_age).min() else { return };
    let names = some(late.iter().map(|(index, _)| &source.mapping.fields[*index].0));
    let cause = format!("it is polled every {:?}, and the `max_age` of {names} is {max_age:?}", poller.every);
    if late.iter().any(|(_, target)| is_needed(layout, target)) {
        section.problems.push(format!("{cause}, so the master will get no answers in between; shorten `every`"));
    } else {
        section.lines.push(format!("note: {cause}, so that is stale in between"));
    }
}

/// Why a meter that the sources feed would have no power, unless another program is giving it one.
pub fn lack_of_power(image: &Image, slave: &Slave, fed: &[(SlaveId, &Point)]) -> Option<String> {
    let is_fed = |point: &Point| fed.iter().any(|&(id, it)| id == slave.id() && it.name == point.name);
    let is_given = |name: &&str| power_inputs(slave, &[name]).into_iter().any(is_fed);
    let has_power = !image.slave(slave.id()).ok()?.readings([meter::MEASURED_POWER]).ok()?[0].stale;
    let sets = meter::power_inputs(slave);
    if has_power || !slave.points().iter().any(is_fed) || sets.iter().any(|set| set.iter().all(is_given)) {
        return None;
    }
    let advice = match sets.iter().find(|set| set.iter().any(is_given)) {
        Some(set) => format!("set {} too, or `power` alone", some(set.iter().filter(|name| !is_given(name)))),
        None => "set `power`, or all three phases' powers, or both `import_power` and `export_power`".into(),
    };
    Some(format!("these inputs do not make a power, so the master will get no answers; {advice}"))
}

/// The entries of `points` and `settable` that choose nothing.
pub fn idle_patterns(mqtt: &Mqtt, layout: &Layout) -> Vec<String> {
    let chooses = |pattern: &str, fits: fn(&Point) -> bool| {
        let is_chosen = |slave: &Slave| {
            slave.points().iter().any(|it| fits(it) && patterns::matches(pattern, slave.id(), &it.name))
        };
        layout.slaves().iter().any(is_chosen)
    };
    // One with a colon may be for addresses without a name.
    let points = mqtt.points.iter().flat_map(|it| &it.0).filter(|it| !it.contains(':') && !chooses(it, |_| true));
    let settable = mqtt.settable.0.iter().filter(|it| !chooses(it, |point| point.formula.is_none()));
    let points = points.map(|it| format!("`points` has \"{it}\", and no point is called so; see `rtud get`"));
    points
        .chain(settable.map(|it| format!("`settable` has \"{it}\", and no point that can be set is called so")))
        .collect()
}
