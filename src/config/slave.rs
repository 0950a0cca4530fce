//! `[[slave]]`: its ids and its data, which go into the image.

use std::collections::HashMap;
use std::num::NonZeroU16;
use std::time::Duration;

use rtud_image::{AddressRange, Layout, LayoutError, PlainRange, Slave, SlaveId, SlaveSpec, Table, Value};
use rtud_table::point::{Defaults, PointOutline};
use rtud_table::{DeclaredRange, Room};

use super::behaviour::{SharedTable, read_options};
use super::draft::{MAX_NOTES, SlaveDraft};
use super::map::Tables;
use super::meter::Meter;
use super::point::{self};
use super::profiles::Profile;
use super::source::Location;
use super::toml::{Section, TomlValue};
use super::values::parse_ids;
use super::{Error, Result, keys};
use crate::protocol::SlaveOptions;

/// A file's records are numbered 0 to 9999 (Application 6.14).
const MAX_RECORDS: usize = 10_000;
const LONGEST_WATCHDOG: Duration = Duration::from_secs(7 * 24 * 3600);
/// SunSpec's maps begin at this wire address, so theirs are no Modicon references by mistake.
const SUNSPEC_BASE: u16 = 40_000;

pub(super) struct Slaves {
    pub layout: Layout,
    pub slave_options: Vec<SlaveOptions>,
    pub notes: Vec<String>,
    pub table_summaries: Vec<String>,
    pub profiles: Vec<(SlaveId, &'static str)>,
}

/// A `[[slave]]`, and its profile's.
struct SlaveSections<'a> {
    own: Section<'a>,
    profile: Option<(&'static Profile, Section<'a>)>,
}

impl<'a> SlaveSections<'a> {
    fn new(item: &TomlValue<'a>) -> Result<Self> {
        let own = item.section(&keys::SLAVE)?;
        let profile = own.read("profile", |item| item.check(Profile::find(item.text()?)))?;
        Ok(Self { own, profile: profile.map(|profile| (profile, profile.slave_section())) })
    }

    /// The slave's own keys over its profile's.
    fn merged(&self) -> Section<'a> {
        self.profile.as_ref().map_or(self.own.clone(), |(_, base)| self.own.over(base, &[]))
    }

    /// The same, except that a profile does not hide input registers that the user has added behind its holding ones.
    fn behaviour(&self, slave: &Slave) -> Section<'a> {
        let has_inputs = !slave.spec().holding_in_input && slave.blocks().any(|(table, _)| table == Table::Input);
        match &self.profile {
            Some((_, base)) if has_inputs => self.own.over(base, &["shared_registers"]),
            _ => self.merged(),
        }
    }

    /// The profile's section, then the slave's own.
    fn layers(&self) -> impl Iterator<Item = &Section<'a>> {
        self.profile.iter().map(|(_, base)| base).chain([&self.own])
    }
}

fn check_reserved(id: SlaveId, reserved_ids: bool) -> Result<(), String> {
    let advice = "set reserved_ids = true at the top of the file, or give --reserved-ids";
    if id.is_reserved() && !reserved_ids {
        Err(format!("ids 248 to 255 are reserved; to use {id}, {advice}"))
    } else {
        Ok(())
    }
}

impl Slaves {
    /// The file's slaves; if it has none, a full one for each of `flagged`.
    pub fn read(top: &Section<'_>, flagged: &[SlaveId], reserved_ids: bool) -> Result<Self> {
        let (mut drafts, mut sections, mut room) = (Vec::new(), Vec::new(), Room::WHOLE);
        let (mut seen, mut tables) = (HashMap::new(), Tables::default());
        for item in top.each("slave") {
            let slave = SlaveSections::new(&item)?;
            let ids = read_ids(&slave, reserved_ids, &mut seen)?;
            let mut draft = SlaveDraft::new(ids[0], room, reserved_ids);
            draft.spec.aliases = ids[1..].into();
            read_data(&slave, &mut tables, &mut draft)?;
            room = draft.room_left();
            drafts.push(draft);
            sections.push(slave);
        }
        drop(tables);
        if drafts.is_empty() {
            return Self::full(flagged, reserved_ids, top);
        }
        if let Some(id) = flagged.iter().find(|id| !seen.contains_key(id)) {
            return Err(Error::new(format_args!("--slave {id}: no [[slave]] in the file has this id")));
        }
        let layout = into_layout(&mut drafts, top)?;
        let mut slaves = Self {
            slave_options: Vec::new(),
            notes: Vec::new(),
            table_summaries: Vec::new(),
            profiles: Vec::new(),
            layout,
        };
        for (sections, draft) in sections.iter().zip(drafts) {
            let slave = slaves.layout.slave(draft.spec.id).expect("it came from this draft");
            slaves.slave_options.push(read_options(&sections.behaviour(slave), slave)?);
            slaves.profiles.extend(sections.profile.as_ref().map(|(profile, _)| (slave.id(), profile.name)));
            for (place, what) in draft.notes.iter().take(MAX_NOTES - slaves.notes.len()) {
                // Slaves that share a table have the same ones.
                let note = format!("{place}: {what}");
                if !slaves.notes.contains(&note) {
                    slaves.notes.push(note);
                }
            }
            slaves.table_summaries.extend(draft.table_summaries);
        }
        Ok(slaves)
    }

    fn full(ids: &[SlaveId], reserved_ids: bool, top: &Section<'_>) -> Result<Self> {
        if ids.is_empty() {
            return Err(top
                .place
                .error("there is no slave; give --slave ID, --profile NAME, or a file with a [[slave]] section"));
        }
        for &id in ids {
            check_reserved(id, reserved_ids).map_err(Error::new)?;
        }
        let layout = Layout::new(ids.iter().copied().map(SlaveSpec::full).collect()).map_err(Error::new)?;
        let options = |&id| SlaveOptions {
            exception_status: std::array::from_fn(|coil| Some(coil as u16)),
            ..SlaveOptions::new(id)
        };
        let slave_options = ids.iter().map(options).collect();
        Ok(Self { layout, slave_options, notes: Vec::new(), table_summaries: Vec::new(), profiles: Vec::new() })
    }
}

/// At least one.
fn read_ids(
    slave: &SlaveSections<'_>,
    reserved_ids: bool,
    seen: &mut HashMap<SlaveId, Location>,
) -> Result<Vec<SlaveId>> {
    let list = slave.merged().need("id", "17")?;
    let mut ids = Vec::new();
    for item in list.each() {
        let place = if slave.own.has("id") { item.place() } else { slave.own.place.clone() };
        for id in item.check(parse_ids(&item.word()?))? {
            let is_profiles_own = slave.profile.as_ref().is_some_and(|(profile, _)| profile.usual_id() == id);
            item.check(check_reserved(id, reserved_ids || is_profiles_own))?;
            if let Some(first) = seen.insert(id, place.clone()) {
                return Err(place.error(format_args!("`id`: slave {id} is declared at {first} already")));
            }
            ids.push(id);
        }
    }
    if ids.is_empty() { Err(list.error("the list is empty")) } else { Ok(ids) }
}

/// Moves the drafts' points and ranges into a layout. They are not copied, since there may be 100 MB of them.
fn into_layout(drafts: &mut [SlaveDraft], top: &Section<'_>) -> Result<Layout> {
    let outline = |draft: &SlaveDraft| draft.spec.points.iter().map(PointOutline::of).collect::<Vec<_>>();
    let outlines: Vec<_> = drafts.iter().map(outline).collect();
    let specs = drafts.iter_mut().map(|draft| {
        let emptied = SlaveSpec::new(draft.spec.id);
        std::mem::replace(&mut draft.spec, emptied)
    });
    Layout::new(specs.collect()).map_err(|error| {
        let point = |id, index: usize| {
            let slave = drafts.iter().position(|draft| draft.spec.id == id).expect("it came from a draft");
            (&outlines[slave][index], &drafts[slave].places[index])
        };
        match error {
            LayoutError::Overlap(id, first, second) => {
                let ((a, earlier), (b, place)) = (point(id, first), point(id, second));
                place.error(format_args!("point {b} overlaps {a} at {earlier}; move one or check its type"))
            }
            LayoutError::SameName(id, first, second) => {
                let ((a, earlier), (b, place)) = (point(id, first), point(id, second));
                place.error(format_args!("point {b} has the same name as {a} at {earlier}; rename one"))
            }
            LayoutError::BadPoint(id, index, why) => {
                let (outline, place) = point(id, index);
                place.error(format_args!("point {}: {why}", outline.name))
            }
            other => top.place.error(other),
        }
    })
}

fn read_data(slave: &SlaveSections<'_>, tables: &mut Tables, draft: &mut SlaveDraft) -> Result<()> {
    read_rules(&slave.merged(), &mut draft.spec)?;
    let mut meter = slave.profile.as_ref().map(|(_, base)| Meter::new(base, &slave.own)).transpose()?;
    let defaults = match &meter {
        Some(meter) => meter.own_defaults.clone(),
        None => point::read_defaults(&slave.own, &Defaults::default())?,
    };
    for section in slave.layers() {
        read_ranges(section, defaults.persist, draft)?;
    }
    for item in slave.own.each("map") {
        tables.read(&item, &defaults, draft)?;
    }
    let first_own = draft.spec.points.len();
    for item in slave.own.each("point") {
        let section = item.section(&keys::POINT)?;
        if !meter.as_mut().is_some_and(|meter| meter.amend(&section)) {
            draft.add_point(point::read(&section, &defaults)?, item.place())?;
        }
    }
    note_doubts(draft, first_own);
    if let Some(meter) = meter {
        meter.complete(draft)?;
    }
    draft.finish()
}

/// Notes the likely mistakes in the points from `first` on.
fn note_doubts(draft: &mut SlaveDraft, first: usize) {
    let is_sunspec =
        draft.spec.points.iter().any(|point| (point.table, point.address) == (Table::Holding, SUNSPEC_BASE));
    for index in first..draft.spec.points.len() {
        let (point, place) = (&draft.spec.points[index], draft.places[index].clone());
        for doubt in point::doubt_about_address(point).filter(|_| !is_sunspec).into_iter().chain(point::doubts(point)) {
            draft.note(&place, doubt);
        }
    }
}

/// Reads how the slave treats what it does not declare, writes of parts, and a master's silence.
fn read_rules(section: &Section<'_>, spec: &mut SlaveSpec) -> Result<()> {
    if let Some(item) = section.get("holes") {
        spec.only_gaps = item.text().is_ok_and(|word| word.eq_ignore_ascii_case("gaps"));
        let filler = match item.plain_value() {
            Some(_) => Some(item.whole(0..=u16::MAX)?),
            None if spec.only_gaps || item.text()?.eq_ignore_ascii_case("zero") => Some(0),
            None if item.text()?.eq_ignore_ascii_case("exception") => None,
            None => return Err(item.expected("one of \"exception\", \"zero\", \"gaps\", or a number such as 0xFFFF")),
        };
        spec.zero_holes = filler.is_some();
        spec.hole_filler = filler.unwrap_or(0);
    }
    if let Some(item) = section.get("partial_writes") {
        match item.plain_value() {
            Some(Value::Bool(allowed)) => spec.partial_writes = allowed,
            _ if item.text().is_ok_and(|word| word.eq_ignore_ascii_case("together")) => spec.holds_parts = true,
            _ => {
                let order = item
                    .parsed()
                    .map_err(|_| item.expected("true, false, \"together\", \"ascending\" or \"descending\""));
                (spec.holds_parts, spec.part_order) = (true, Some(order?));
            }
        }
    }
    section.fill("ignore_writes", &mut spec.ignore_writes, TomlValue::flag)?;
    spec.watchdog = section.read("watchdog", |item| item.time_up_to(LONGEST_WATCHDOG))?;
    spec.holding_in_input = section.read("shared_registers", TomlValue::choice)? == Some(SharedTable::Input);
    Ok(())
}

fn read_ranges(section: &Section<'_>, persist: bool, draft: &mut SlaveDraft) -> Result<()> {
    let persist_in = |section: &Section<'_>| Ok(section.read("persist", TomlValue::flag)?.unwrap_or(persist));
    for (key, table) in ["coil", "discrete", "input", "holding"].into_iter().zip(Table::PRIMARY) {
        for item in section.each(key) {
            if !item.is_table() {
                draft.add_range(
                    DeclaredRange::new(PlainRange { table, range: item.parsed()?, persist }),
                    &item.place(),
                )?;
                continue;
            }
            let inner = item.section(&keys::RANGE)?;
            let plain =
                PlainRange { table, range: inner.need("range", "\"0-99\"")?.parsed()?, persist: persist_in(&inner)? };
            let initial = inner.read("initial", read_entry)?.unwrap_or(0);
            let is_spare = inner.read("spare", TomlValue::flag)?.unwrap_or(false);
            let access = inner.read("access", TomlValue::parsed)?;
            draft.add_range(DeclaredRange { plain, initial, access, is_spare }, &item.place())?;
        }
    }
    for item in section.each("fifo") {
        let range = AddressRange::fifo(point::read_address(&item)?);
        draft.add_range(DeclaredRange::new(PlainRange { table: Table::Holding, range, persist }), &item.place())?;
    }
    for item in section.each("file") {
        let file = item.section(&keys::FILE)?;
        let table = Table::File(NonZeroU16::new(file.need("number", "1")?.whole(1..=u16::MAX)?).expect("not zero"));
        let records = file.read("records", |item| item.whole(1..=MAX_RECORDS))?.unwrap_or(MAX_RECORDS);
        let range = AddressRange::new(0, records).expect("it fits");
        draft.add_range(DeclaredRange::new(PlainRange { table, range, persist: persist_in(&file)? }), &item.place())?;
    }
    Ok(())
}

/// The value of one register or bit.
fn read_entry(item: &TomlValue<'_>) -> Result<u16> {
    let number = match item.value_or_raw()? {
        Value::Raw(bits) => Some(bits),
        value => value.as_int(),
    };
    number.and_then(|number| number.try_into().ok()).ok_or_else(|| item.expected("a number from 0 to 65535"))
}
