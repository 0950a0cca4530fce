//! A look over all rows of a table, for what one row alone cannot show.

use std::collections::BTreeSet;

use rtud_image::{Kind, SlaveId, Table};

use super::columns::Column;
use super::numbers::{self, Address};
use super::problems::{Fix, Problem};
use super::records::Position;
use super::sheet::{Row, Sheet};
use super::{types, unread};

/// How many rows show whether a column called "offset" is a second address.
const OFFSETS_COMPARED: usize = 8;

#[derive(Default)]
pub(super) struct Survey {
    pub has_address_0: bool,
    pub has_decimal_addresses: bool,
    /// The table of the first Modicon reference.
    pub referenced_table: Option<Table>,
    /// Some number stands at a bit of a register.
    pub has_fields: bool,
    pub has_fractional_scales: bool,
    /// Some row has the length 1 and is no byte or bit, so lengths are not in bytes.
    pub counts_registers: bool,
    pub slaves: BTreeSet<SlaveId>,
    /// On a column that is not read.
    pub note: Option<String>,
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
        let note = unread::check_unread_columns(sheet)?;
        let (mut survey, mut offsets) = (Self { note, ..Self::default() }, Vec::new());
        let (header, options) = (&sheet.header, sheet.options);
        for row in sheet.rows().flatten().filter(|row| !options.skips(row.line())) {
            survey.note_slave(&row);
            let Some(address) = Address::parse(row.cell(Column::Address), header.is_hex) else { continue };
            survey.has_address_0 |= address.first.value == 0;
            survey.has_decimal_addresses |= address.first.is_decimal();
            survey.referenced_table = survey.referenced_table.or(address.first.as_reference().map(|(table, _)| table));
            survey.has_fractional_scales |= row.cell(Column::Scale).bytes().any(|byte| matches!(byte, b'.' | b','));
            if address.bit.is_some() && !address.bit_is_fraction {
                let stated = types::parse(row.cell(Column::Type), &options.types, false);
                survey.has_fields |= stated.is_ok_and(|stated| matches!(stated.kind, Some(Kind::U16 | Kind::I16)));
            }
            if !survey.counts_registers && row.cell(Column::Length) == "1" {
                let stated = types::parse(row.cell(Column::Type), &options.types, false);
                survey.counts_registers =
                    stated.is_ok_and(|it| it.bits.is_none() && matches!(it.kind, Some(Kind::U16 | Kind::I16)));
            }
            let offset = row.cell(Column::Offset).parse::<i32>().ok().filter(|_| offsets.len() < OFFSETS_COMPARED);
            offsets.extend(offset.map(|offset| (offset, i64::from(address.first.value) - i64::from(offset))));
        }
        let follows_address =
            offsets.len() > 2 && offsets.windows(2).all(|it| it[0].0 != it[1].0 && it[0].1 == it[1].1);
        match header.position(Column::Offset) {
            Some(at) if follows_address && !header.is_ours && !options.columns.contains_key(&Column::Offset) => {
                let (shown, choice) = (header.shown(at), header.choice(at));
                let cause = format!(
                    "column {shown} rises with the address; set columns = {{ offset = false }}, or {{ offset = {choice} }} if \
                     it is to be added to the values"
                );
                Err(Problem::new(header.line, cause).guess([Fix::column(Column::Offset, false)]).into())
            }
            _ => Ok(survey),
        }
    }

    fn note_slave(&mut self, row: &Row<'_>) {
        let Some(slave) = row.stated(Column::Slave).and_then(|id| numbers::slave(id).ok()) else { return };
        self.slaves.insert(slave);
        match self.runs.last_mut() {
            _ if row.is_remark() || !row.has_several_cells() => {}
            Some(run) if run.slave == slave && run.span.1 == row.span().0 => {
                run.span.1 = row.span().1;
                run.rows += 1;
            }
            _ => self.runs.push(Run { slave, span: row.span(), rows: 1 }),
        }
    }

    /// Where the rows of other slaves than `only` stand, and how many they are. In a table of many slaves, each would
    /// otherwise read them all.
    pub fn others(&self, only: Option<SlaveId>) -> (impl Iterator<Item = (Position, Position)>, usize) {
        let runs = self.runs.iter().filter(move |run| only.is_some_and(|id| id != run.slave));
        (runs.clone().map(|run| run.span), runs.map(|run| run.rows).sum())
    }
}
