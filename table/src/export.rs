//! A map as rows of text, in the columns that this crate reads back.

use rtud_image::{Access, AddressRange, Kind, Layout, PlainRange, Point, Slave, Table, Value};

use super::modicon::{references, spell};
use super::time::{self, NEVER};

const HEADER: [&str; 29] = [
    "slave",
    "name",
    "table",
    WIRE_ADDRESS,
    "modicon_reference",
    "type",
    "bit",
    "characters",
    "order",
    "scale",
    "offset",
    "unit",
    "access",
    "min",
    "max",
    "initial",
    "max_age",
    "when_stale",
    "fallback",
    "persist",
    "description",
    "alone",
    "controls",
    "value",
    "integrate",
    "follows",
    "plausible",
    "ask",
    "safe",
];
/// The column by which our own tables are known.
pub(super) const WIRE_ADDRESS: &str = "wire_address";
/// The type of a row that is no point.
pub(super) const RANGE: &str = "range";
/// The description of a spare one.
pub(super) const SPARE: &str = "spare";

/// One point or plain range.
#[derive(Clone, Copy)]
pub enum Entry<'a> {
    Point(&'a Point),
    Range(&'a PlainRange),
}

impl Entry<'_> {
    /// `None` for a point without an address.
    pub fn place(self) -> Option<(Table, AddressRange)> {
        match self {
            Self::Point(point) => point.wire_place(),
            Self::Range(plain) => Some((plain.table, plain.range)),
        }
    }
}

/// All that a slave declares, by table and address. The points without an address come first.
pub fn entries(slave: &Slave) -> Vec<Entry<'_>> {
    let mut entries: Vec<_> = slave.spec().ranges.iter().map(Entry::Range).collect();
    entries.extend(slave.points().iter().map(Entry::Point));
    entries.sort_by_key(|entry| entry.place().map(|(table, range)| (table, range.first())));
    entries
}

/// The access and the initial value of a plain range.
pub fn range_rule(slave: &Slave, plain: &PlainRange) -> (Access, u16) {
    let rule = slave.spec().range_rules.iter().find(|rule| (rule.table, rule.range) == (plain.table, plain.range));
    let is_writable = plain.table.is_writable() && !rule.is_some_and(|rule| rule.read_only);
    (if is_writable { Access::ReadWrite } else { Access::Read }, rule.map_or(0, |rule| rule.initial))
}

/// Whether `plain`, which is one of the slave's ranges, is spare.
pub fn is_spare(slave: &Slave, plain: &PlainRange) -> bool {
    let spec = slave.spec();
    spec.spare_ranges.iter().filter_map(|&index| spec.ranges.get(index)).any(|spare| std::ptr::eq(spare, plain))
}

/// The whole layout as CSV. The byte-order mark makes spreadsheets read it as UTF-8, and is left out of plain ASCII.
pub fn csv(layout: &Layout) -> Vec<u8> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    // The last columns are left out of a map that has no use for them.
    let unused_columns = |it: &Point| match () {
        _ if it.ask || it.safe.is_some() => 0,
        _ if it.follows.is_some() || it.plausible.is_some() => 2,
        _ if it.alone_at.is_some() || it.controls_id || it.formula.is_some() || it.integrate.is_some() => 4,
        _ => 8,
    };
    let width = HEADER.len() - layout.slaves().iter().flat_map(Slave::points).map(unused_columns).min().unwrap_or(8);
    let rows = layout.slaves().iter().flat_map(|slave| entries(slave).into_iter().map(|it| row(slave, it)));
    for mut row in std::iter::once(HEADER.map(String::from).into()).chain(rows) {
        row.resize(width, String::new());
        writer.write_record(row).expect("rows are of one length");
    }
    let bytes = writer.into_inner().expect("memory takes any write");
    if bytes.is_ascii() { bytes } else { ["\u{FEFF}".as_bytes(), &bytes].concat() }
}

fn row(slave: &Slave, entry: Entry<'_>) -> Vec<String> {
    let mut row = vec![slave.id().to_string(), String::new()];
    row.extend(entry.place().map_or_else(Default::default, |(table, range)| {
        let range = if let Entry::Point(_) = entry { AddressRange::at(range.first()) } else { range };
        // A spreadsheet would make a date of 1-12.
        [table.to_string(), spell(range, "..", |it| it.to_string()), references(table, range, "..")]
    }));
    match entry {
        Entry::Range(plain) => {
            let (access, initial) = range_rule(slave, plain);
            row.extend(HEADER[row.len()..].iter().map(|&heading| match heading {
                "type" => RANGE.into(),
                "access" if access == Access::Read && plain.table.is_writable() => access.to_string(),
                "initial" if initial != 0 => initial.to_string(),
                "persist" => plain.persist.to_string(),
                "description" if is_spare(slave, plain) => SPARE.into(),
                _ => String::new(),
            }));
        }
        Entry::Point(point) => {
            let (encoding, value) =
                (point.encoding, |value: &Option<Value>| value.as_ref().map(cell).unwrap_or_default());
            row[1] = guard(&point.name);
            row.extend([
                encoding.kind.to_string(),
                match encoding.field() {
                    Some((low, high)) => format!("{low}..{high}"),
                    None => encoding.bit.map(|bit| bit.to_string()).unwrap_or_default(),
                },
                if encoding.kind == Kind::String { encoding.length.to_string() } else { String::new() },
                encoding.order.to_string(),
                cell(&encoding.scale.into()),
                cell(&encoding.offset.into()),
                guard(&point.unit),
                point.access.to_string(),
                value(&point.min),
                value(&point.max),
                value(&point.initial),
                point.max_age.map_or(NEVER.into(), time::format),
                point.when_stale.to_string(),
                value(&point.fallback),
                point.persist.to_string(),
                guard(&point.description),
                if point.alone_at.is_some() { "true" } else { "" }.into(),
                if point.controls_id { "id" } else { "" }.into(),
                guard(point.formula.as_deref().unwrap_or_default()),
                guard(point.integrate.as_deref().unwrap_or_default()),
                guard(point.follows.as_deref().unwrap_or_default()),
                guard(&point.plausible.map(|(low, high)| format!("{low} to {high}")).unwrap_or_default()),
                if point.ask { "true" } else { "" }.into(),
                value(&point.safe),
            ]);
        }
    }
    row
}

fn cell(value: &Value) -> String {
    match value {
        // An empty cell would mean no value.
        Value::Text(text) if text.is_empty() => GUARD.into(),
        _ if value.as_f64().is_some_and(f64::is_finite) => value.to_string(),
        _ => guard(&value.to_string()),
    }
}

const GUARD: char = '\'';
/// A spreadsheet that expects another separator than ours starts a cell after these, whatever our quotes say.
const CELL_ENDS: [char; 4] = [';', '\t', '\n', '\r'];

/// Puts an apostrophe wherever a spreadsheet could see the start of a formula, and before any that stands there.
fn guard(text: &str) -> String {
    let risky = |part: &str| {
        let bare = part.trim_start_matches(|c: char| c.is_whitespace() || c == '"');
        part.starts_with([GUARD, '\t', '\r']) || bare.starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
    };
    text.split_inclusive(CELL_ENDS)
        .map(|part| if risky(part) { format!("{GUARD}{part}") } else { part.into() })
        .collect()
}

/// The inverse of [`guard`].
pub(super) fn unguard(text: &str) -> String {
    text.split_inclusive(CELL_ENDS).map(|part| part.strip_prefix(GUARD).unwrap_or(part)).collect()
}
