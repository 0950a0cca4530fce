//! The local points that a remote's values go to.

use std::collections::{BTreeSet, HashMap};

use rtud_control::words::some;
use rtud_image::{Kind, Layout, Point, SlaveId};

use super::profile;
use crate::config::keys::nearest;
use crate::config::source::Location;
use crate::config::{Result, quoted};
use crate::remote::{Field, RemoteConfig, Target};

type Targets = Vec<Target>;

fn namesakes<'a>(
    name: &'a str,
    slaves: &'a [SlaveId],
    layout: &'a Layout,
) -> impl Iterator<Item = (SlaveId, &'a Point)> {
    slaves.iter().filter_map(move |&id| Some((id, layout.slave(id)?.point(name)?)))
}

/// What keeps a device's value from being put into `point`.
fn obstacle(point: &Point) -> Option<&'static str> {
    if point.formula.is_some() || point.integrate.is_some() {
        Some("is computed; name one of its inputs, or add read = false and write = true to send it to the device")
    } else {
        point.controls_id.then_some("is that slave's id")
    }
}

/// For a field of a profile or a table: the points of its name that can be set, if any.
pub(super) fn settable(field: &Field, slaves: &[SlaveId], layout: &Layout) -> Result<Targets, String> {
    let found = namesakes(&field.point.name, slaves, layout).filter(|(_, point)| obstacle(point).is_none());
    found.map(|(id, point)| matched(field, id, point)).collect()
}

/// For a field that the user has named: at least one point, and all must do.
pub(super) fn named(field: &Field, slaves: &[SlaveId], layout: &Layout) -> Result<Targets, String> {
    let name = &field.point.name;
    let found = namesakes(name, slaves, layout).map(|(id, point)| match obstacle(point).filter(|_| field.is_read) {
        Some(why) => Err(format!("point {} of slave {id} {why}", quoted(name))),
        None => matched(field, id, point),
    });
    let found: Targets = found.collect::<Result<_, _>>()?;
    if !found.is_empty() {
        return Ok(found);
    }
    let names = slaves.iter().filter_map(|&id| layout.slave(id)).flat_map(|slave| slave.points()).map(|it| &it.name);
    let advice = nearest(name, names).map_or_else(
        || format!("add {{ name = {}, max_age = \"5s\" }} to its points", quoted(name)),
        |meant| format!("did you mean \"{meant}\"?"),
    );
    Err(format!("slave {} has no point {}; {advice}", crate::list(slaves), quoted(name)))
}

fn matched(field: &Field, slave: SlaveId, local: &Point) -> Result<Target, String> {
    let (theirs, name) = (&field.point, quoted(&local.name));
    if (theirs.encoding.kind == Kind::String) != (local.encoding.kind == Kind::String) {
        let (there, here) = (theirs.encoding.kind, local.encoding.kind);
        return Err(format!("{name} has type {there} in the device, and {here} in slave {slave}"));
    } else if differ_by_prefix(&theirs.unit, &local.unit) {
        let (there, here) = (&theirs.unit, &local.unit);
        let advice = "units are not converted, so give both points the same, and a `scale` that leads to it";
        return Err(format!("{name} is in {there} in the device, and in {here} in slave {slave}; {advice}"));
    }
    Ok(Target { slave, encoding: local.encoding, is_computed: local.formula.is_some() || local.integrate.is_some() })
}

/// Whether two units are such as W and kW. Any other difference may be one of spelling.
fn differ_by_prefix(one: &str, other: &str) -> bool {
    let readings = |unit: &str| {
        let unit = unit.trim();
        let prefixed = ["k", "K", "M", "m"].map(|prefix| Some((prefix.replace('K', "k"), unit.strip_prefix(prefix)?)));
        let all = prefixed.into_iter().flatten().chain([(String::new(), unit)]);
        all.filter(|(_, base)| !base.is_empty()).map(|(prefix, base)| (prefix, base.to_lowercase())).collect::<Vec<_>>()
    };
    let other = readings(other);
    readings(one).iter().any(|(prefix, base)| other.iter().any(|it| it.1 == *base && it.0 != *prefix))
}

/// Refuses a point that an earlier remote sets too: its value would jump between the two.
pub(super) fn claim(
    remote: &RemoteConfig,
    place: &Location,
    taken: &mut HashMap<(SlaveId, String), Location>,
) -> Result<()> {
    let read = remote.fields.iter().filter(|field| field.is_read);
    let set: Vec<_> =
        read.flat_map(|field| field.targets.iter().map(|it| (it.slave, field.point.name.clone()))).collect();
    if let Some(((slave, name), first)) = set.iter().find_map(|point| taken.get_key_value(point)) {
        let (name, advice) = (quoted(name), "give each its own points, and join them with a formula");
        return Err(
            place.error(format_args!("the [[remote]] at {first} sets {name} of slave {slave} already; {advice}"))
        );
    }
    taken.extend(set.into_iter().map(|point| (point, place.clone())));
    Ok(())
}

/// Where the local points do not suit the way in which they are fed.
pub(super) fn doubts(remote: &RemoteConfig, layout: &Layout) -> impl Iterator<Item = String> {
    let (mut lasting, mut slow, mut unfed) = (BTreeSet::new(), BTreeSet::new(), BTreeSet::new());
    let read = || remote.fields.iter().filter(|field| field.is_read);
    for field in read() {
        for (_, point) in namesakes(&field.point.name, &remote.slaves, layout) {
            match point.max_age {
                // Settings and a meter's energies are rightly kept.
                None if !point.persist => lasting.insert(quoted(&point.name)),
                Some(max_age) if max_age <= field.every && remote.is_polled => slow.insert(quoted(&point.name)),
                _ => false,
            };
        }
    }
    for point in remote.slaves.iter().filter_map(|&id| layout.slave(id)).flat_map(|slave| slave.points()) {
        // A meter does without an input that is absent.
        let is_served_anyway = point.formula.is_some() || (point.wire_place().is_some() && !point.starts_absent);
        let is_meant = remote.profile.is_some() && profile::is_input(&point.name) && is_served_anyway;
        let is_set =
            || read().any(|field| field.point.name == point.name || point.inputs().any(|it| it == field.point.name));
        unfed.extend((is_meant && !is_set()).then(|| quoted(&point.name)));
    }
    let doubts = [
        (lasting, "without a `max_age`, the master gets the last value when the device fails, and 0 before the first"),
        (slow, "stale between two polls; poll more often, or raise `max_age`"),
        (unfed, "not set by this remote, since its meter has no such value or the local point is computed"),
    ];
    doubts.into_iter().filter(|(names, _)| !names.is_empty()).map(|(names, what)| format!("{}: {what}", some(names)))
}
