//! `[[slave.point]]`, and the defaults that a slave gives its points.

use std::collections::HashMap;

use rtud_image::{Access, AddressRange, Encoding, Kind, MAX_POINT_REGISTERS, Point, Table, Value, WhenStale};
use rtud_table::point::{Defaults, MAX_DESCRIPTION, MAX_NAME, UNPLACED, make_alone, parse_bits};

use super::Result;
use super::modicon::wire_address_of;
use super::source::quoted;
use super::time::parse_max_age;
use super::toml::{Section, TomlValue};

/// `defaults` under the keys of `section`.
pub(super) fn read_defaults(section: &Section<'_>, defaults: &Defaults) -> Result<Defaults> {
    let mut defaults = defaults.clone();
    section.fill("order", &mut defaults.order, |item| item.parsed().map(Some))?;
    section.fill("max_age", &mut defaults.max_age, |item| item.timed(parse_max_age))?;
    section.fill("when_stale", &mut defaults.when_stale, TomlValue::parsed)?;
    section.fill("persist", &mut defaults.persist, TomlValue::flag)?;
    section.fill("fallback", &mut defaults.fallback, |item| item.value_or_raw().map(Some))?;
    // Whoever gives a fallback means it to be used.
    if section.has("fallback") && !section.has("when_stale") {
        defaults.when_stale = WhenStale::Fallback;
    }
    Ok(defaults)
}

/// The keys that [`read_spelling`] reads beside a point's name and place.
pub(super) const SPELLING: [&str; 8] = ["type", "bit", "bits", "length", "order", "scale", "offset", "unit"];

/// Reads what a slave's point and a remote's have in common: the name, the place, and how the value is spelled there.
pub(super) fn read_spelling(section: &Section<'_>, defaults: &Defaults) -> Result<Point> {
    let name = section.need("name", "\"power\"")?.short_text(MAX_NAME)?;
    let mut place = None;
    if section.has("table") || section.has("address") {
        let table: Table = section.need("table", "\"input\" (or holding, coil, discrete)")?.parsed()?;
        place = Some((table, read_address(&section.need("address", "52")?)?));
    }
    let bit = section.read("bit", |item| item.whole(0..=15))?;
    let field = section.read("bits", |item| match bit {
        Some(_) => Err(item.error("a point has either `bit` or `bits`")),
        None => item.check(parse_bits(&item.word()?)),
    })?;
    let kind = match (section.get("type"), place) {
        (Some(item), _) => item.parsed()?,
        (None, _) if field.is_some() => Kind::U16,
        (None, _) if bit.is_some() => Kind::Bool,
        (None, Some((table, _))) if table.holds_bits() => Kind::Bool,
        (None, None) => Kind::F64,
        (None, Some(_)) => {
            return Err(section.missing("type", "\"u16\" (or i16, u32, i32, f32, f64, bool, string and others)"));
        }
    };
    let mut point = defaults.point(name, place, kind);
    let encoding = &mut point.encoding;
    encoding.bit = field.map(|(lowest, _)| lowest).or(bit);
    encoding.field_bits = field.map_or(0, |(_, count)| count);
    section.fill("length", &mut encoding.length, |item| item.whole(1..=2 * MAX_POINT_REGISTERS as u8))?;
    section.fill("scale", &mut encoding.scale, TomlValue::number)?;
    section.fill("offset", &mut encoding.offset, TomlValue::number)?;
    section.fill("unit", &mut point.unit, |item| item.short_text(MAX_NAME).map(Into::into))?;
    section.fill("description", &mut point.description, |item| item.short_text(MAX_DESCRIPTION).map(Into::into))?;
    Ok(point)
}

/// `point` without the rules by which a slave serves it.
pub(super) fn bare(point: &Point) -> Point {
    let mut bare = Point::new(&point.name, point.table, point.address, point.encoding);
    bare.unit.clone_from(&point.unit);
    bare
}

pub(super) fn read(section: &Section<'_>, defaults: &Defaults) -> Result<Point> {
    let mut point = read_spelling(section, &read_defaults(section, defaults)?)?;
    let has_address = section.has("address");
    point.min = section.read("min", TomlValue::value)?;
    point.max = section.read("max", TomlValue::value)?;
    point.initial = section.read("initial", TomlValue::value_or_raw)?;
    section.fill("fallback", &mut point.fallback, |item| item.value_or_raw().map(Some))?;
    point.plausible = section.read("plausible", read_bounds)?;
    point.safe = section.read("safe", TomlValue::value_or_raw)?;
    section.fill("ask", &mut point.ask, TomlValue::flag)?;
    read_source(section, &mut point)?;
    read_access(section, &mut point)?;

    // An input without an address is absent until it is set.
    let never_goes_stale = !point.can_go_stale() && !section.has("max_age") && (has_address || !is_fed(&point));
    match ["when_stale", "fallback"].into_iter().find_map(|key| section.get(key)) {
        Some(item) if never_goes_stale && point.when_stale != WhenStale::Hold => {
            Err(item.error("the point never goes stale; add a `max_age`, such as \"2s\""))
        }
        _ => Ok(point),
    }
}

fn read_bounds(list: &TomlValue<'_>) -> Result<(f64, f64)> {
    match list.each().map(|item| item.number()).collect::<Result<Vec<_>>>()?[..] {
        [low, high] => Ok((low, high)),
        _ => Err(list.expected("the lowest and the highest value, as in [40, 70]")),
    }
}

/// Whether the point has no value but what an application or the master gives it.
pub(super) fn is_fed(point: &Point) -> bool {
    let has_initial = point.initial.as_ref().is_some_and(|initial| !initial.as_f64().is_some_and(f64::is_nan));
    point.formula.is_none() && point.integrate.is_none() && !point.controls_id && !has_initial
}

/// Whether the value of the point `name` is computed from any of `inputs`, however indirectly.
pub(super) fn needs(points: &[Point], name: &str, inputs: &[&str]) -> bool {
    let computed = points.iter().filter(|point| point.formula.is_some());
    let mut unvisited: HashMap<_, _> = computed.map(|point| (point.name.as_str(), point)).collect();
    let mut pending = vec![name];
    while let Some(name) = pending.pop() {
        for input in unvisited.remove(name).into_iter().flat_map(Point::inputs) {
            if inputs.contains(&input) {
                return true;
            }
            pending.push(input);
        }
    }
    false
}

/// Reads the keys that make something other than an application or the master give the point its value.
fn read_source(section: &Section<'_>, point: &mut Point) -> Result<()> {
    let expression = |item: &TomlValue<'_>| match item.plain_value() {
        Some(constant) => Ok(constant.to_string()),
        None => item.short_text(MAX_DESCRIPTION).map(String::from),
    };
    point.formula = section.read("value", expression)?;
    point.integrate = section.read("integrate", expression)?;
    point.follows = section.read("follows", |item| item.short_text(MAX_NAME).map(String::from))?;
    if let Some(item) = section.get("controls") {
        if item.text()? != "id" {
            return Err(item.expected("\"id\""));
        } else if point.initial.is_some() {
            return Err(item.error("the point starts as the slave's `id`, so it takes no `initial`"));
        }
        point.controls_id = true;
    }
    // The slave's defaults are meant for the points that applications publish.
    if point.formula.is_some() || point.integrate.is_some() || point.controls_id {
        point.max_age = point.max_age.filter(|_| section.has("max_age"));
        if !section.has("persist") {
            point.persist = point.formula.is_none();
        }
    }
    Ok(())
}

fn read_access(section: &Section<'_>, point: &mut Point) -> Result<()> {
    if point.formula.is_some() {
        point.access = Access::Read;
    }
    if let Some(item) = section.get("alone")
        && item.flag()?
    {
        if point.wire_place().is_none() || point.table.holds_bits() {
            return Err(item.error("it goes with the `table` and `address` of a register"));
        }
        make_alone(point);
    }
    let Some(item) = section.get("access") else { return Ok(()) };
    point.access = item.parsed()?;
    if point.access == Access::ReadWrite && (point.table, point.address) == UNPLACED {
        return Err(item.error("the master cannot write a point that has no address, or is read `alone`"));
    }
    Ok(())
}

/// What is allowed about a checked point, and usually a mistake.
pub(super) fn doubts(point: &Point) -> Vec<String> {
    let mut doubts = Vec::new();
    let (name, encoding) = (|| quoted(&point.name), &point.encoding);
    let zeros = &[0; MAX_POINT_REGISTERS][..encoding.width()];
    if point.initial.is_none() && !point.can_go_stale() && !point.admits(zeros) {
        doubts.push(format!(
            "{} starts at {}, outside its limits; give it an `initial`",
            name(),
            encoding.decode(zeros)
        ));
    }
    for (key, value) in [("initial", &point.initial), ("fallback", &point.fallback), ("safe", &point.safe)] {
        if let Some(Value::Int(number)) = *value
            && is_likely_a_bit_pattern(number, encoding)
        {
            doubts.push(format!(
                "the `{key}` of {} is served as the number {number}; if it is a bit pattern, write {{ raw = {number:#X} }}",
                name()
            ));
        }
    }
    doubts
}

/// A note on an address that reads as a Modicon reference.
pub(super) fn doubt_about_address(point: &Point) -> Option<String> {
    let (table, range): (Table, AddressRange) = point.wire_place()?;
    let (name, address) = (quoted(&point.name), range.first());
    let wire = wire_address_of(table, address)?;
    Some(format!("{name} is at wire address {address}; if that is a Modicon reference, write {wire}"))
}

/// Whether `number` is one of the markers for "not available" that manuals give, on a point that would convert it.
fn is_likely_a_bit_pattern(number: i128, encoding: &Encoding) -> bool {
    let is_converted =
        encoding.scale != 1.0 || encoding.offset != 0.0 || matches!(encoding.kind, Kind::F32 | Kind::F64);
    let top = 1i128 << (16 * encoding.width().min(4) - 1);
    let is_marker = [top - 1, top, 2 * top - 1].contains(&number);
    let is_not_finite = match encoding.kind {
        Kind::F32 => u32::try_from(number).is_ok_and(|bits| !f32::from_bits(bits).is_finite()),
        Kind::F64 => u64::try_from(number).is_ok_and(|bits| !f64::from_bits(bits).is_finite()),
        _ => false,
    };
    is_converted && (is_marker || is_not_finite)
}

pub(super) fn read_address(item: &TomlValue<'_>) -> Result<u16> {
    match item.plain_value() {
        Some(Value::Int(100_001..=465_536)) => {
            Err(item.error("this is a Modicon reference; give the wire address, from 0"))
        }
        _ => item.whole(0..=u16::MAX),
    }
}
