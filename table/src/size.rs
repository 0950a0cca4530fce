//! How many addresses a row takes, and whether that suits its type.

use rtud_image::{Kind, MAX_POINT_REGISTERS};

use super::columns::Column;
use super::options::{OddLengths, StringLength};
use super::place::RowPlace;
use super::problems::{Fix, Problem};
use super::reader::Reader;
use super::sheet::Row;
use super::types::Type;
use super::words::{look_up, squeeze};

#[derive(Clone, Copy, PartialEq)]
enum LengthUnit {
    Bits,
    Bytes,
    Registers,
}

const UNITS: [(LengthUnit, &str); 3] = [
    (LengthUnit::Bits, "bit bits"),
    (LengthUnit::Bytes, "b byte bytes char chars characters"),
    (LengthUnit::Registers, "w word words reg regs register registers"),
];

/// What a length cell holds.
#[derive(Clone, Copy)]
pub(super) struct Length {
    count: usize,
    /// If the cell or the heading says.
    unit: Option<LengthUnit>,
}

impl Length {
    /// It counts registers unless it says otherwise.
    pub fn entries(self) -> usize {
        match self.unit {
            Some(LengthUnit::Bits) => self.count.div_ceil(16),
            Some(LengthUnit::Bytes) => self.count.div_ceil(2),
            _ => self.count,
        }
    }
}

/// What a row of a number or a bit declares.
pub(super) struct Extent {
    /// More than one for an array.
    pub points: usize,
    pub entries: usize,
}

impl Reader<'_> {
    pub fn length(&self, row: &Row<'_>) -> Result<Option<Length>, Problem> {
        let in_heading = || {
            let heading = row.header.squeezed(Column::Length);
            let in_bytes = ["byte", "char"].iter().any(|word| heading.contains(word));
            if in_bytes { Some(LengthUnit::Bytes) } else { heading.contains("bit").then_some(LengthUnit::Bits) }
        };
        let parse = |text: &str| {
            let number = text.trim_end_matches(char::is_alphabetic);
            let (number, unit) =
                match look_up(&squeeze(&text[number.len()..]), &UNITS).filter(|_| !text.starts_with("0x")) {
                    Some(unit) => (number, Some(unit)),
                    None => (text, in_heading()),
                };
            let advice = |why| format!("{why}; say what it is with `replace`, or set columns = {{ length = false }}");
            Ok(Length { count: self.count(number).map_err(advice)?, unit })
        };
        row.read(Column::Length, parse)
            .map_err(|problem| problem.guess([Fix::replace(Column::Length, row.original(Column::Length), "")]))
    }

    /// Whether the row has twice the length of its type, which is read as bytes though other rows count registers.
    pub fn has_doubtful_length(&self, row: &Row<'_>, width: usize) -> bool {
        let is_double = |length: Length| length.unit.is_none() && length.count == 2 * width;
        self.survey.counts_registers && self.length(row).ok().flatten().is_some_and(is_double)
    }

    /// A string's bytes.
    pub fn string_length(&self, row: &Row<'_>, place: Option<&RowPlace>, stated: Type) -> Result<u8, Problem> {
        let counts_bytes = self.options.string_length == StringLength::Characters;
        let in_type = stated.count.map(|count| Length { count, unit: None });
        let bytes = |length: Length| match length.unit {
            Some(LengthUnit::Bits) => length.count / 8,
            Some(LengthUnit::Bytes) => length.count,
            None if counts_bytes => length.count,
            _ => length.count.saturating_mul(2),
        };
        let bytes = row.read(Column::Characters, |text| self.count(text))?.or(in_type.or(self.length(row)?).map(bytes));
        // A range of addresses leaves no doubt about the unit.
        let span = place.and_then(|place| place.span);
        let bytes = bytes.filter(|it| span.is_none_or(|span| span == it.div_ceil(2))).or(span.map(|span| 2 * span));
        let problem = || {
            Problem::new(
                row.line(),
                "a string needs a length of 1 to 125 registers, as in string[8]; see also string_length",
            )
        };
        match bytes {
            Some(bytes @ 1..) if bytes <= 2 * MAX_POINT_REGISTERS => Ok(bytes as u8),
            Some(bytes @ 1..) if bytes <= 4 * MAX_POINT_REGISTERS && !counts_bytes && span.is_none() => {
                Err(problem().guess([Fix::word("string_length", "characters")]))
            }
            None if row.stated(Column::Type).is_some() => {
                Err(problem().guess([Fix::type_of(row.cell(Column::Type), "string[1]")]))
            }
            _ => Err(problem()),
        }
    }

    /// Checks that a number or a bit is as wide as its row says.
    pub fn extent(&self, row: &Row<'_>, place: &RowPlace, kind: Kind, stated: Type) -> Result<Extent, Problem> {
        let width = Type::of(kind).width().unwrap_or(1);
        let is_right = |length: &Length| match length.unit {
            // Some tables count bytes without saying so, and the bits of a field.
            None => {
                let counts_bytes = self.options.odd_lengths.is_none() || !self.survey.counts_registers;
                length.count == width
                    || (length.count == 2 * width && counts_bytes)
                    || Some(length.count) == stated.bits.map(usize::from)
            }
            _ => length.entries() == width || length.count == width,
        };
        let (column, entries) = match (place.span, self.length(row)?, stated.count) {
            (Some(span), ..) if span != width => {
                (if row.stated(Column::End).is_some() { Column::End } else { Column::Address }, span)
            }
            (.., Some(count)) if count != 1 => (Column::Type, count.saturating_mul(width)),
            (_, Some(length), _) if !is_right(&length) => (Column::Length, length.entries()),
            _ => return Ok(Extent { points: 1, entries: width }),
        };
        let is_array = entries > width && entries.is_multiple_of(width) && stated.bits.is_none();
        match self.options.odd_lengths {
            Some(OddLengths::Array) if is_array => Ok(Extent { points: entries / width, entries }),
            Some(_) => Ok(Extent { points: 1, entries: entries.max(width) }),
            None => {
                let what = match column {
                    Column::Type => "a point is one value".into(),
                    _ => format!(
                        "the row's length differs from that of type {kind}, which takes {width} of the table's entries"
                    ),
                };
                let cause =
                    format!("{what}; set odd_lengths = \"array\" for a point each, or \"type\" to go by the type");
                Err(row
                    .problem(column, cause)
                    .guess([Fix::word("odd_lengths", if is_array { "array" } else { "type" })]))
            }
        }
    }
}
