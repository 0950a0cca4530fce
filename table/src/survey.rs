//! A look over all rows of a table, for what one row alone cannot show.

use std::collections::BTreeSet;

use rtud_image::{Kind, SlaveId, Table};

use super::cells::Row;
use super::columns::Column;
use super::numbers::{self, Address};
use super::polls::Polls;
use super::problems::Problem;
use super::records::Position;
use super::sheet::Sheet;
use super::{types, unread, words};

/// How many rows show whether a column called "offset" is a second address.
const OFFSETS_COMPARED: usize = 8;

#[derive(Default)]
pub(super) struct Survey {
    pub has_address_0: bool,
    pub has_decimal_addresses: bool,
    /// Some address, such as `1A`, can only be hexadecimal and has no mark for it.
    pub has_hex_letters: bool,
    /// Some row makes no sense as a Modicon reference.
    pub has_non_reference: bool,
    pub highest: Option<u32>,
    /// Some cell of the type column names no table; some is no access.
    has_non_table: bool,
    has_non_access: bool,
    pub polls: Polls,
    pub has_fractional_scales: bool,
    /// Some row names a bit of a register.
    pub has_bits: bool,
    /// Some number stands at a bit of a register.
    pub has_fields: bool,
    /// Some row has the length 1 and is no byte or bit, so lengths are not in bytes.
    pub counts_registers: bool,
    pub slaves: BTreeSet<SlaveId>,
    /// On columns that are not read.
    pub doubts: Vec<Problem>,
    runs: Vec<Run>,
}

/// Rows of one slave that follow each other.
struct Run {
    slave: SlaveId,
    span: (Position, Position),
    rows: usize,
}

impl Survey {
    pub fn of(sheet: &Sheet<'_>) -> Result<Self, Vec<Problem>> {
        let (header, options) = (&sheet.header, sheet.options);
        let (mut survey, mut offsets, mut header_line) = (Self::default(), Vec::new(), header.line);
        for row in sheet.rows().flatten().filter(|row| !options.skips(row.line())) {
            survey.note_slave(&row);
            survey.polls.note(&row);
            if row.header.line > std::mem::replace(&mut header_line, row.header.line) {
                survey.doubts.extend(unread::note(&row.header, |at| !row.header.heading_at(at).is_empty()));
            }
            let parse = |hex| Address::parse(row.cell(Column::Address), hex);
            let Some(address) = parse(header.is_hex(options)).or_else(|| parse(header.says_hex)) else { continue };
            survey.note_register(&row, &address);
            let offset = row.cell(Column::Offset).parse::<i32>().ok().filter(|_| offsets.len() < OFFSETS_COMPARED);
            offsets.extend(offset.map(|offset| (offset, i64::from(address.first.value) - i64::from(offset))));
        }
        survey.doubts.extend(unread::check_unread_columns(sheet, &survey.polls)?);
        let follows_address =
            offsets.len() > 2 && offsets.windows(2).all(|it| it[0].0 != it[1].0 && it[0].1 == it[1].1);
        match header.position(Column::Offset) {
            Some(at) if follows_address && !header.is_ours && !options.columns.contains_key(&Column::Offset) => {
                let cause =
                    format!("column {} rises with the address, so it may not be for the values", header.shown(at));
                Err(Problem::new(header.line, cause)
                    .values(&["columns", "offset"], ["false".into(), header.choice(at)])
                    .into())
            }
            _ => Ok(survey),
        }
    }

    fn note_register(&mut self, row: &Row<'_>, address: &Address) {
        let (first, word) = (address.first, row.cell(Column::Type));
        let stated = || types::parse(word, &row.options.types, false).unwrap_or_default();
        let is_register = || matches!(stated().kind, Some(Kind::U16 | Kind::I16));
        let fits = |(table, _): (Table, u16)| {
            let kind = || if word.is_empty() { row.options.default_type.unwrap_or_default() } else { stated() };
            row.options.table.is_none_or(|it| it == table) && !(table.holds_bits() && kind().takes_registers())
        };
        self.highest = self.highest.max(Some(first.value));
        self.has_address_0 |= first.value == 0;
        self.has_decimal_addresses |= first.is_decimal();
        self.has_hex_letters |= !first.is_decimal()
            && row.has_several_cells()
            && Address::parse(row.cell(Column::Address), false).is_none();
        self.has_fractional_scales |= row.cell(Column::Scale).contains(['.', ',', '/']);
        self.has_bits |= address.bit.is_some() || row.stated(Column::Bit).is_some();
        self.has_fields |= address.bit.is_some() && !address.bit_is_fraction && is_register();
        // These take longer, and are not worked out once they are known.
        self.has_non_reference =
            self.has_non_reference || !first.is_decimal() || !first.as_reference().is_some_and(fits);
        self.has_non_table = self.has_non_table || (!word.is_empty() && words::table(word).is_err());
        self.has_non_access = self.has_non_access || (!word.is_empty() && words::lettered_access(word).is_none());
        if !self.counts_registers && row.cell(Column::Length) == "1" {
            self.counts_registers = is_register() && stated().bits.is_none();
        }
    }

    /// What all cells of the type column are, if not types.
    pub fn type_column_is(&self) -> Option<Column> {
        if self.has_non_table { (!self.has_non_access).then_some(Column::Access) } else { Some(Column::Table) }
    }

    fn note_slave(&mut self, row: &Row<'_>) {
        let Some(slave) = row.stated(Column::Slave).and_then(|id| numbers::slave(id).ok()) else { return };
        self.slaves.insert(slave);
        match self.runs.last_mut() {
            _ if row.is_remark() || !row.has_several_cells() => {}
            Some(run) if run.slave == slave && run.span.1 == row.record.span.0 => {
                run.span.1 = row.record.span.1;
                run.rows += 1;
            }
            _ => self.runs.push(Run { slave, span: row.record.span, rows: 1 }),
        }
    }

    /// Where the rows of other slaves than `only` stand, and how many they are. In a table of many slaves, each would
    /// otherwise read them all.
    pub fn others(&self, only: Option<SlaveId>) -> (impl Iterator<Item = (Position, Position)>, usize) {
        let runs = self.runs.iter().filter(move |run| only.is_some_and(|id| id != run.slave));
        (runs.clone().map(|run| run.span), runs.map(|run| run.rows).sum())
    }
}
