//! A remote's values: from its profile, its register tables and its own points, each laid over those before.

use rtud_image::{Layout, Point, SlaveId, Table};
use rtud_table::Room;
use rtud_table::point::{Defaults, MAX_NAME};

use super::{DEFAULT_EVERY, Remarks, profile, read_every, targets, why_not_polled};
use crate::config::draft::SlaveDraft;
use crate::config::map::Tables;
use crate::config::profiles::Profile;
use crate::config::toml::{Section, TomlValue};
use crate::config::{Result, keys, point, quoted};
use crate::protocol::master::Limits;
use crate::remote::{Field, RemoteConfig};

pub(super) fn read(
    section: &Section<'_>,
    remote: &mut RemoteConfig,
    layout: &Layout,
    tables: &mut Tables,
    remarks: &mut Remarks<'_>,
) -> Result<()> {
    if !["profile", "map", "point"].into_iter().any(|key| section.has(key)) {
        return Err(section.missing("profile", "\"sdm630\", or a `map` or a `point`, to say what the device has"));
    }
    let every = read_every(section)?.unwrap_or(DEFAULT_EVERY);
    let defaults = Defaults { order: section.read("order", TomlValue::parsed)?, ..Defaults::default() };
    let needless = |key, why| section.get(key).map_or(Ok(()), |item| Err(item.error(why)));
    match section.read("profile", |item| item.check(Profile::find(item.text()?)))? {
        Some(meter) => profile::describe(meter, section, every, remote, remarks)?,
        None => profile::RATIOS
            .into_iter()
            .try_for_each(|key| needless(key, "it goes with `profile`; a point has `scale`"))?,
    }
    if !section.has("map") && !section.has("point") {
        needless("order", "it is for a `map` or a `point`; a profile has its meter's")?;
    }
    let rows = read_maps(section, remote, &defaults, tables, remarks)?;
    remote.fields.retain(|field| rows.iter().all(|row| row.name != field.point.name));
    remote.fields.extend(rows.into_iter().map(|row| Field::new(row, every)));
    let offered = remote.fields.len();
    let mut own_names = Vec::new();
    for item in section.each("point") {
        let own = item.section(&keys::REMOTE_POINT)?;
        let name = own.need("name", "\"power\"")?.short_text(MAX_NAME)?;
        if own_names.contains(&name) {
            return Err(own.place.error(format_args!("this [[remote]] has a point {} already", quoted(name))));
        }
        own_names.push(name);
        if own.has("table") || own.has("address") || remote.fields.iter().all(|field| field.point.name != name) {
            let point = read_point(&own, &defaults)?;
            let doubt = point::doubt_about_address(&point).filter(|_| remote.profile.is_none());
            remarks.notes.extend(doubt.map(|doubt| format!("{}: {doubt}", own.place)));
            // In the place of a meter's value, it is that quantity, with that period and those ratios.
            let replaced: Vec<_> = remote.fields.extract_if(.., |field| field.point.name == name).collect();
            let base = replaced.into_iter().next().unwrap_or_else(|| Field::new(point.clone(), every));
            remote.fields.push(Field { point, exponent: None, ..base });
        } else if let Some(item) = point::SPELLING.into_iter().find_map(|key| own.get(key)) {
            return Err(item.error("to change this, give the whole point, with its `table`, `address` and `type`"));
        }
        for at in (0..remote.fields.len()).filter(|&at| remote.fields[at].point.name == name).collect::<Vec<_>>() {
            read_use(&own, remote, at, layout)?;
        }
    }
    for field in remote.fields.iter_mut().filter(|field| !own_names.contains(&&*field.point.name)) {
        field.targets = targets::settable(field, &remote.slaves, layout).map_err(|why| section.place.error(why))?;
    }
    let unused: Vec<_> = remote.fields.extract_if(.., |field| field.targets.is_empty()).collect();
    let names = || rtud_control::words::some(unused.iter().map(|field| quoted(&field.point.name)));
    if remote.fields.is_empty() {
        let advice = "a remote sets the points that have the same names as its own; add those to the [[slave]]";
        let has =
            if unused.is_empty() { "it has no points".into() } else { format!("no slave of its has {}", names()) };
        return Err(section.place.error(format_args!("this [[remote]] sets nothing: {has}; {advice}")));
    } else if section.has("map") && !unused.is_empty() {
        let (name, count) = (&remote.name, unused.len());
        remarks.table_summaries.push(format!(
            "remote {name}: {count} of {offered} points are not read, since no local one can be set under their names: {}",
            names()
        ));
    }
    let most = remote.rules.limits.max_registers;
    match remote.fields.iter().find(|field| field.is_read && remote.is_polled && field.span().count() > most) {
        Some(field) => Err(section.place.error(format_args!(
            "{} takes {} registers, which must come in one read; raise `max_registers`",
            quoted(&field.point.name),
            field.span().count()
        ))),
        None => Ok(()),
    }
}

/// The rows that a plain read can get.
fn read_maps(
    section: &Section<'_>,
    remote: &RemoteConfig,
    defaults: &Defaults,
    tables: &mut Tables,
    remarks: &mut Remarks<'_>,
) -> Result<Vec<Point>> {
    let id = SlaveId::new(remote.rules.id).or(SlaveId::new(u8::MAX)).expect("not zero");
    let mut draft = SlaveDraft::new(id, Room::WHOLE, true);
    for item in section.each("map") {
        tables.read(&item, defaults, &mut draft)?;
    }
    remarks.notes.extend(draft.notes.iter().map(|(place, what)| format!("{place}: {what}")));
    remarks.table_summaries.append(&mut draft.table_summaries);
    Ok(draft.spec.points.iter().filter(|row| Table::PRIMARY.contains(&row.table)).map(point::bare).collect())
}

fn read_point(section: &Section<'_>, defaults: &Defaults) -> Result<Point> {
    let table = section.need("table", "\"input\" (or holding, coil, discrete)")?;
    let order = section.read("order", TomlValue::parsed)?.or(defaults.order);
    let point = point::read_spelling(section, &Defaults { order, ..Defaults::default() })?;
    if !Table::PRIMARY.contains(&point.table) {
        return Err(table.expected("one of input, holding, coil and discrete"));
    }
    point.check().map_err(|why| section.place.error(format_args!("point {}: {why}", quoted(&point.name))))?;
    Ok(point)
}

/// Reads how the field at `at` is used, and finds its local points.
fn read_use(section: &Section<'_>, remote: &mut RemoteConfig, at: usize, layout: &Layout) -> Result<()> {
    let field = &mut remote.fields[at];
    field.every = read_every(section)?.unwrap_or(field.every);
    section.fill("read", &mut field.is_read, TomlValue::flag)?;
    section.fill("write", &mut field.is_written, |item| {
        let Point { table, encoding, .. } = &field.point;
        match item.flag()? {
            true if !remote.is_polled => Err(item.error(why_not_polled(&remote.via))),
            true if !table.is_writable() => {
                Err(item.error(format_args!("no Modbus function writes the {table} table")))
            }
            true if field.family.is_some() => Err(item.error("a meter's measurements cannot be written")),
            true if encoding.width() > Limits::LONGEST_WRITE => {
                Err(item.error(format_args!("one write takes at most {} registers", Limits::LONGEST_WRITE)))
            }
            is_written => Ok(is_written),
        }
    })?;
    field.targets = match field.is_read || field.is_written {
        true => targets::named(field, &remote.slaves, layout).map_err(|why| section.place.error(why))?,
        false => Vec::new(),
    };
    Ok(())
}
