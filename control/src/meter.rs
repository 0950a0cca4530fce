//! What all meter profiles have in common, by the names of their points.

use rtud_image::{Point, Slave};

/// It is stale while the inputs make no power, whatever fallback the meter has.
pub const MEASURED_POWER: &str = "meter.measured_power";
pub const POWER: &str = "meter.power";
pub const PHASES: [&str; 3] = ["meter.l1_power", "meter.l2_power", "meter.l3_power"];
pub const ENERGIES: [&str; 2] = ["meter.import_energy", "meter.export_energy"];

pub fn is_meter(slave: &Slave) -> bool {
    slave.point(MEASURED_POWER).is_some()
}

pub fn has_one_phase(slave: &Slave) -> bool {
    slave.point("meter.phases").and_then(|point| point.formula.as_ref()?.parse().ok()) == Some(1.0)
}

/// The few points that tell what a meter shows.
pub fn main_points(slave: &Slave) -> impl Iterator<Item = &Point> {
    let phases = if has_one_phase(slave) { &[][..] } else { &PHASES };
    [POWER].iter().chain(phases).chain(&ENERGIES).filter_map(|name| slave.point(name))
}

/// The sets of inputs of which each makes a power, the preferred one first.
pub fn power_inputs(slave: &Slave) -> Vec<&'static [&'static str]> {
    let mut sets = vec![&["power"][..], &["l1_power", "l2_power", "l3_power"], &["import_power", "export_power"]];
    if has_one_phase(slave) {
        sets.insert(1, &["l1_power"]);
    }
    sets
}

/// The points that are not computed, and from which `names` get their values. The way leads only through points for
/// which `follows` holds.
pub fn inputs_of<'a>(slave: &'a Slave, names: &[&str], follows: impl Fn(&Point) -> bool) -> Vec<&'a Point> {
    let mut open: Vec<_> = names.iter().rev().filter_map(|name| slave.point(name)).collect();
    let (mut seen, mut inputs) = (std::collections::HashSet::new(), Vec::new());
    while let Some(point) = open.pop() {
        match point.formula {
            _ if !seen.insert(&point.name) || !follows(point) => {}
            Some(_) => open.extend(point.inputs().filter_map(|name| slave.point(name))),
            None => inputs.push(point),
        }
    }
    inputs
}
