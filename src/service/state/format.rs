//! The bytes of a state file: one header line, then JSON. docs/formats.md gives the fields.

use std::collections::HashSet;

use crc::{CRC_32_ISO_HDLC, Crc};
use rtud_image::service::{Contents, SavedPoint, SavedRange};
use rtud_image::{AddressRange, Encoding, Kind, SlaveId};
use serde::{Deserialize, Serialize};

const MAGIC: &str = "rtud-state";
pub const VERSION: u32 = 1;

/// The first release drops `more_points` when it saves, but keeps entries of `points` whose names it does not know. So
/// each of the former also stands in the name of one of the latter, after this. No real name has a control character.
const COPY_MARK: &str = "\tcopy: ";

static CRC: Crc<u32> = Crc::<u32>::new(&CRC_32_ISO_HDLC);

#[derive(Debug, PartialEq, Eq)]
pub enum FormatError {
    Damaged(String),
    /// A sound file of a later release.
    Newer(u32),
}

#[derive(Serialize, Deserialize)]
struct Body {
    points: Vec<Point>,
    ranges: Vec<Range>,
    lone_slave: Option<u8>,
    /// The points whose encodings the first release lacks. It would take the file for damaged if they were in `points`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    more_points: Vec<Point>,
}

#[derive(Serialize, Deserialize)]
struct Point {
    slave: u8,
    name: String,
    /// For people; only `registers` are read back.
    #[serde(default)]
    value: String,
    r#type: String,
    order: String,
    bit: Option<u8>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    field_bits: Option<u8>,
    length: u8,
    scale: f64,
    offset: f64,
    registers: Vec<u16>,
}

#[derive(Serialize, Deserialize)]
struct Range {
    slave: u8,
    table: String,
    address: u16,
    values: Vec<u16>,
}

pub fn write(contents: &Contents) -> Vec<u8> {
    let point = |SavedPoint { slave, name, encoding, registers }: &SavedPoint| Point {
        slave: slave.get(),
        name: name.clone(),
        value: encoding.decode(registers).to_string(),
        r#type: encoding.kind.to_string(),
        order: encoding.order.to_string(),
        bit: encoding.bit,
        field_bits: encoding.field().map(|_| encoding.field_bits),
        length: encoding.length,
        scale: encoding.scale,
        offset: encoding.offset,
        registers: registers.clone(),
    };
    let range = |SavedRange { slave, table, address, values }: &SavedRange| Range {
        slave: slave.get(),
        table: table.to_string(),
        address: *address,
        values: values.clone(),
    };
    let copy = |original: &Point, slave| {
        let name =
            format!("{}{COPY_MARK}{}", original.name, serde_json::to_string(original).expect("it is plain data"));
        point(&SavedPoint { slave, name, encoding: Encoding::new(Kind::U16), registers: vec![0] })
    };
    let (plain, further): (Vec<_>, Vec<_>) = contents.points.iter().partition(|it| it.encoding.is_in_format_1());
    let copies = further.iter().map(|saved| copy(&point(saved), saved.slave));
    let body = Body {
        points: plain.into_iter().map(point).chain(copies).collect(),
        more_points: further.iter().copied().map(point).collect(),
        ranges: contents.ranges.iter().map(range).collect(),
        lone_slave: contents.lone_slave.map(SlaveId::get),
    };
    seal(VERSION, &(serde_json::to_string(&body).expect("it is plain data") + "\n").into_bytes())
}

/// Puts the header before `body`. The checksum covers the version too, so that damage is never taken for a new format.
pub fn seal(version: u32, body: &[u8]) -> Vec<u8> {
    let start = format!("{MAGIC} {version} {} ", body.len());
    let checksum = CRC.checksum(&[start.as_bytes(), body].concat());
    [format!("{start}{checksum:08x}\n").as_bytes(), body].concat()
}

pub fn read(bytes: &[u8]) -> Result<Contents, FormatError> {
    read_with_copies(bytes).map(|(contents, _)| contents)
}

/// Also gives the names of the points whose values come from their copies.
pub(super) fn read_with_copies(bytes: &[u8]) -> Result<(Contents, Vec<String>), FormatError> {
    let damaged = |why: &str| FormatError::Damaged(why.into());
    let end = bytes.iter().position(|&byte| byte == b'\n').unwrap_or(0);
    let header: Vec<_> = str::from_utf8(&bytes[..end]).unwrap_or_default().splitn(4, ' ').collect();
    let [MAGIC, version, length, _] = header[..] else { return Err(damaged("it does not begin as a state file does")) };
    let (version, body) = (version.parse().unwrap_or(0), &bytes[end + 1..]);
    if length.parse().is_ok_and(|length: usize| body.len() < length) {
        return Err(damaged("it is cut short"));
    } else if seal(version, body) != bytes {
        return Err(damaged("its checksum is wrong"));
    } else if version > VERSION {
        return Err(FormatError::Newer(version));
    }
    let body: Body = serde_json::from_slice(body).map_err(|cause| damaged(&cause.to_string()))?;
    let (copies, plain): (Vec<_>, Vec<_>) = body.points.into_iter().partition(|it| it.name.contains(COPY_MARK));
    let known: HashSet<_> = plain.iter().chain(&body.more_points).map(|it| (it.slave, &it.name)).collect();
    let copies: Vec<_> =
        copies.iter().filter_map(original_of).filter(|it| !known.contains(&(it.slave, &it.name))).collect();
    let copied = copies.iter().map(|it| it.name.clone()).collect();
    let points = plain.into_iter().chain(body.more_points).chain(copies).map(saved_point).collect::<Option<Vec<_>>>();
    let ranges = body.ranges.into_iter().map(saved_range).collect::<Option<_>>();
    let (mut points, ranges) = points.zip(ranges).ok_or(damaged("an entry contradicts itself"))?;
    points.sort_by(|a, b| (a.slave, &a.name).cmp(&(b.slave, &b.name)));
    Ok((Contents { points, ranges, lone_slave: body.lone_slave.and_then(SlaveId::new) }, copied))
}

/// The release that kept `copy` may have moved it to another slave id.
fn original_of(copy: &Point) -> Option<Point> {
    let (_, original) = copy.name.split_once(COPY_MARK)?;
    Some(Point { slave: copy.slave, ..serde_json::from_str(original).ok()? })
}

fn saved_point(point: Point) -> Option<SavedPoint> {
    let mut encoding = Encoding::new(point.r#type.parse().ok()?);
    encoding.order = point.order.parse().ok()?;
    encoding.bit = point.bit;
    encoding.field_bits = point.field_bits.unwrap_or(0);
    encoding.length = point.length;
    encoding.scale = point.scale;
    encoding.offset = point.offset;
    encoding.check().ok().filter(|()| encoding.width() == point.registers.len())?;
    Some(SavedPoint { slave: SlaveId::new(point.slave)?, name: point.name, encoding, registers: point.registers })
}

fn saved_range(Range { slave, table, address, values }: Range) -> Option<SavedRange> {
    AddressRange::new(address, values.len())?;
    Some(SavedRange { slave: SlaveId::new(slave)?, table: table.parse().ok()?, address, values })
}
