//! What a table's rows together suggest about its numbering and its types. It only ever becomes advice, and is
//! gathered only for a table with problems.

use rtud_image::{Access, Kind, Table};

use super::columns::Column;
use super::numbers::{Address, Numeral};
use super::problems::Fix;
use super::sheet::{MAX_SAMPLED, Row, Sheet};
use super::types::{self, TypeError};
use super::words;

/// Tables of Modicon references begin near x0001. Wire addresses that look like them mostly begin further on.
const LATEST_START: u32 = 999;

pub(super) struct Hints {
    /// The rows' first numbers, ascending, with whether the type is one such as `INT`.
    numbers: Vec<(u32, bool)>,
    /// Each row makes sense as a Modicon reference.
    fits_modicon: bool,
    lowest_reference: u32,
}

impl Hints {
    pub fn of(sheet: &Sheet<'_>) -> Self {
        let mut hints = Self { numbers: Vec::new(), fits_modicon: true, lowest_reference: u32::MAX };
        for row in sheet.rows().take(MAX_SAMPLED).flatten().filter(|row| !sheet.options.skips(row.line())) {
            let Some(Address { first, .. }) = Address::parse(row.cell(Column::Address), row.header.is_hex) else {
                continue;
            };
            let stated = row.stated(Column::Type).map(|word| types::parse(word, &sheet.options.types, false));
            hints.numbers.push((first.value, matches!(stated, Some(Err(TypeError::Vague)))));
            let is_register = stated.is_some_and(|it| it.is_ok_and(|it| it.kind.is_some_and(|it| it != Kind::Bool)));
            match fitting_reference(&row, first, is_register, sheet.options.table) {
                Some(address) => hints.lowest_reference = hints.lowest_reference.min(address.into()),
                None => hints.fits_modicon = false,
            }
        }
        hints.numbers.sort();
        hints.numbers.dedup_by_key(|it| it.0);
        hints
    }

    fn bounds(&self) -> (u32, u32) {
        self.numbers.first().zip(self.numbers.last()).map_or((0, 0), |(lowest, highest)| (lowest.0, highest.0))
    }

    /// The key under which all rows have an address.
    pub fn numbering(&self) -> Fix {
        let (lowest, highest) = self.bounds();
        let is_past_wire = highest > u16::MAX.into();
        if self.fits_modicon && highest > 10_000 && (is_past_wire || self.lowest_reference <= LATEST_START) {
            Fix::word("numbering", "modicon")
        } else if is_past_wire && self.counts_on_from(40_001) {
            Fix::key("base", 40_001)
        } else {
            Fix::word("numbering", if lowest > 99_999 { "modicon" } else { "wire" })
        }
    }

    /// Whether all numbers are `base` plus a wire address, and either begin near it or can be nothing else.
    pub fn counts_on_from(&self, base: u32) -> bool {
        let ((lowest, highest), last) = (self.bounds(), u32::from(u16::MAX));
        lowest >= base && highest - base <= last && (lowest - base <= LATEST_START || highest > last)
    }

    /// Whether the numbers can be wire addresses, and some cannot be Modicon references.
    pub fn is_wire_only(&self) -> bool {
        !self.fits_modicon && self.bounds().1 <= u16::MAX.into()
    }

    /// Whether most rows leave room for two registers; with `only_vague`, those of a type such as `INT`.
    pub fn has_pairs(&self, only_vague: bool) -> bool {
        let steps = || self.numbers.windows(2).filter(|it| it[0].1 || !only_vague).map(|it| it[1].0 - it[0].0);
        steps().filter(|&step| step == 2).count() > 2 * steps().filter(|&step| step == 1).count()
    }
}

/// The wire address of `number` as a Modicon reference, unless something in its row speaks against that table.
fn fitting_reference(row: &Row<'_>, number: Numeral, is_register: bool, in_map: Option<Table>) -> Option<u16> {
    let (table, address) = number.as_reference().filter(|_| number.is_decimal())?;
    let is_written = row.stated(Column::Access).is_some_and(|it| words::access(it) == Ok(Access::ReadWrite));
    let is_stated = row.named_tables().map_or(in_map.is_none_or(|it| it == table), |tables| tables.contains(&table));
    (is_stated && !(is_register && table.holds_bits()) && (table.is_writable() || !is_written)).then_some(address)
}
