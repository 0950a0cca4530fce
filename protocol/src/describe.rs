//! Frames in words, for people. This allocates, and never runs on a line thread.

use rtud_image::{AddressRange, Layout, SlaveId, Table};

use crate::frame::{BROADCAST, EXCEPTION, word_at};
use crate::shape::{self, ExpectedReply, Length};

/// More values than this are left to the bytes.
const MAX_SHOWN: usize = 12;

/// Describes the good frames of one line, in order. It remembers each request, to explain its reply.
#[derive(Default)]
pub struct Narrator {
    request: Vec<u8>,
    /// The slave of the next frame, where that may have another id than the frame carries.
    pub slave: Option<SlaveId>,
}

impl Narrator {
    /// Whether the frame described last was a request.
    pub fn saw_request(&self) -> bool {
        !self.request.is_empty()
    }

    /// Describes an address and PDU. `is_reply` says which way they went, where the caller knows.
    pub fn describe(&mut self, body: &[u8], is_reply: Option<bool>, layout: Option<&Layout>) -> String {
        let &[id, function, ref data @ ..] = body else { return String::new() };
        let fits = |length: Length| length == Length::Known(body.len() + 2);
        let request = std::mem::take(&mut self.request);
        // These replies repeat their request, so anything else is the next write to a slave that kept silent.
        let differs = matches!(function, 5 | 6 | 21 | 22) && body != request;
        let awaited = !differs && ExpectedReply::after(&request).is_some_and(|awaited| awaited.fits(body));
        let is_reply = is_reply.unwrap_or_else(|| match (fits(shape::request(body)), fits(shape::reply(body))) {
            (as_request, as_reply) if as_request != as_reply => as_reply,
            _ => awaited,
        });
        let names = Names { layout, id: self.slave.map_or(id, SlaveId::get) };
        let is_broadcast = id == BROADCAST && self.slave.is_none();
        let meaning = match (function, data) {
            (EXCEPTION.., &[code]) => format!("exception {code:02X}, {}", exception_name(code)),
            _ if is_reply => {
                let asked = request.get(2..).filter(|_| awaited);
                names.reply(function, data, asked).unwrap_or_else(|| format!("reply: {}", function_name(function)))
            }
            _ => {
                self.request = if is_broadcast { Vec::new() } else { body.into() };
                names.request(function, data).unwrap_or_else(|| function_name(function))
            }
        };
        if is_broadcast { format!("broadcast: {meaning}") } else { format!("slave {id}: {meaning}") }
    }
}

struct Names<'a> {
    layout: Option<&'a Layout>,
    id: u8,
}

impl Names<'_> {
    fn request(&self, function: u8, data: &[u8]) -> Option<String> {
        let (first, second) = (word_at(data, 0)?, word_at(data, 2));
        let write = |table: Table, address: u16, values: &[u16]| {
            let range = AddressRange::new(address, values.len())?;
            let cut =
                self.points(table, range).iter().find(|point| point.alone_at.is_none() && !range.covers(point.range()));
            let cut = cut.map(|point| format!(" (only part of {})", point.name)).unwrap_or_default();
            Some(format!("write {table}:{range} = {}{cut}", self.values(table, range, values)))
        };
        let read = || {
            let (table, range) = asked_for(function, data)?;
            let names = self.points(table, range).iter().map(|point| point.name.clone());
            let names = Some(listed(names, ", ")).filter(|names| !names.is_empty());
            Some(format!("read {table}:{range}{}", names.map(|names| format!(" ({names})")).unwrap_or_default()))
        };
        match function {
            1..=4 => read(),
            5 if matches!(second?, 0 | 0xFF00) => write(Table::Coil, first, &[u16::from(second? != 0)]),
            5 => Some(format!("write coil:{first} = {:04X}, which is neither FF00 nor 0000", second?)),
            6 => write(Table::Holding, first, &[second?]),
            8 => Some(format!("diagnostics, sub-function {first}")),
            15 => write(Table::Coil, first, &bits(data.get(5..)?, second?.into())),
            16 if data.get(5..)?.len() == usize::from(second?) => {
                write(Table::Holding, first, &data[5..].iter().map(|&byte| byte.into()).collect::<Vec<_>>())
            }
            16 => write(Table::Holding, first, &words(data.get(5..)?)),
            22 => Some(format!("mask holding:{first} with and {:04X}, or {:04X}", second?, word_at(data, 4)?)),
            23 => Some(format!("{}, {}", write(Table::Holding, word_at(data, 4)?, &words(data.get(9..)?))?, read()?)),
            24 => Some(format!("read the FIFO queue at holding:{first}")),
            _ => None,
        }
    }

    fn reply(&self, function: u8, data: &[u8], asked: Option<&[u8]>) -> Option<String> {
        let asked = asked.and_then(|asked| asked_for(function, asked));
        let values = match function {
            1 | 2 => bits(data.get(1..)?, asked.map_or(usize::MAX, |(_, range)| range.count())),
            3 | 4 | 23 => words(data.get(1..)?),
            5 | 6 | 15 | 16 | 21 | 22 => return Some("reply: written".into()),
            8 => return Some(format!("reply: sub-function {} gives {}", word_at(data, 0)?, word_at(data, 2)?)),
            _ => return None,
        };
        let shown = asked.map_or_else(|| numbers(&values), |(table, range)| self.values(table, range, &values));
        Some(format!("reply: {shown}"))
    }

    fn points(&self, table: Table, range: AddressRange) -> &[rtud_image::Point] {
        let Some(slave) = SlaveId::new(self.id).and_then(|id| self.layout?.slave(id)) else { return &[] };
        // A slave that serves one table to both register functions declares nothing there in the other.
        let shares = |_: &Table| slave.spec().holding_in_input || slave.blocks().all(|block| block.0 != table);
        let tables = || std::iter::once(table).chain(table.twin().filter(shares));
        let alone = tables().find_map(|table| slave.alone_point(table, range)).map(std::slice::from_ref);
        alone
            .or(tables().map(|table| slave.points_in(table, range)).find(|points| !points.is_empty()))
            .unwrap_or_default()
    }

    /// The points that lie wholly in `range` with their values, or the bare numbers if there are none.
    fn values(&self, table: Table, range: AddressRange, values: &[u16]) -> String {
        let named = self.points(table, range).iter().filter_map(|point| {
            let (_, place) = point.wire_place().filter(|&(_, place)| range.covers(place))?;
            let registers = values.get(usize::from(place.first() - range.first())..)?.get(..point.encoding.width())?;
            let value = point.encoding.decode(registers).to_string();
            Some(format!("{} {} {}", point.name, value.escape_debug(), point.unit).trim_end().to_owned())
        });
        Some(listed(named, ", ")).filter(|named| !named.is_empty()).unwrap_or_else(|| numbers(values))
    }
}

fn asked_for(function: u8, data: &[u8]) -> Option<(Table, AddressRange)> {
    let table = match function {
        1 => Table::Coil,
        2 => Table::Discrete,
        3 | 23 => Table::Holding,
        4 => Table::Input,
        _ => return None,
    };
    Some((table, AddressRange::new(word_at(data, 0)?, word_at(data, 2)?.into())?))
}

fn words(bytes: &[u8]) -> Vec<u16> {
    bytes.as_chunks().0.iter().map(|&pair| u16::from_be_bytes(pair)).collect()
}

fn bits(bytes: &[u8], count: usize) -> Vec<u16> {
    bytes.iter().flat_map(|&byte| (0..8).map(move |bit| u16::from(byte >> bit & 1))).take(count).collect()
}

fn numbers(values: &[u16]) -> String {
    listed(values.iter().map(u16::to_string), ",")
}

fn listed(items: impl Iterator<Item = String>, separator: &str) -> String {
    let mut items: Vec<_> = items.take(MAX_SHOWN + 1).collect();
    if let Some(extra) = items.get_mut(MAX_SHOWN) {
        *extra = "...".into();
    }
    items.join(separator)
}

fn function_name(function: u8) -> String {
    let name = match function {
        1 => "read coils",
        2 => "read discrete inputs",
        3 => "read holding registers",
        4 => "read input registers",
        5 => "write coil",
        6 => "write register",
        7 => "read exception status",
        8 => "diagnostics",
        11 => "get event counter",
        12 => "get event log",
        15 => "write coils",
        16 => "write registers",
        17 => "report slave id",
        20 => "read file record",
        21 => "write file record",
        22 => "mask write register",
        23 => "read and write registers",
        24 => "read FIFO queue",
        43 => "read device identification",
        _ => return format!("function {function}"),
    };
    name.into()
}

pub fn exception_name(code: u8) -> &'static str {
    match code {
        1 => "illegal function",
        2 => "illegal data address",
        3 => "illegal data value",
        4 => "slave device failure",
        5 => "acknowledge",
        6 => "slave device busy",
        7 => "negative acknowledge",
        8 => "memory parity error",
        10 => "gateway path unavailable",
        11 => "no such unit",
        _ => "not in the standard",
    }
}
