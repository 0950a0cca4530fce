//! Where a row stands: its table and its wire address.

use rtud_image::Table;

use super::cells::Row;
use super::columns::Column;
use super::modicon::resolve_reference;
use super::numbers::{Address, Numeral};
use super::options::Numbering;
use super::problems::{Problem, Remedy};
use super::reader::Reader;
use super::text;
use super::titles::{self, Weight};
use super::words;

pub(super) struct RowPlace {
    pub table: Table,
    pub address: u16,
    /// How many addresses its range spans, if it has one.
    pub span: Option<usize>,
    /// The row's table or function cell names the table.
    pub is_in_row: bool,
}

/// The columns whose cells show that a row describes a register, and is no title.
const DESCRIBING: [Column; 9] = {
    use Column::*;
    [Type, Unit, Scale, Gain, Length, Access, Bit, Formula, End]
};

impl Reader<'_> {
    /// `None` for a title or a note.
    pub fn address(&self, row: &Row<'_>) -> Result<Option<Address>, Problem> {
        let (cell, header, says_hex) = (row.cell(Column::Address), &row.header, self.options.hex);
        let hex = header.is_hex(self.options) || (header.says_hex && self.survey.has_hex_letters);
        let problem = |cause| row.problem(Column::Address, cause);
        if let Some(mut address) = Address::parse(cell, hex) {
            let is_hex_table = hex || header.says_hex || self.options.x_is_hex;
            if address.first.has_bare_x && self.survey.has_decimal_addresses && !is_hex_table {
                return Err(problem("among decimal addresses, the x may or may not mark hexadecimal")
                    .values(&["x_is_hex"], [true]));
            }
            if header.says_hex
                && says_hex.is_none()
                && !self.survey.has_hex_letters
                && Address::parse(cell, !hex).is_some_and(|other| other.first.value != address.first.value)
            {
                let cause = if hex { "only the heading makes this hexadecimal" } else { "this is read as decimal" };
                self.doubt(problem(cause).values(&["hex"], [hex, !hex]));
            }
            let end =
                row.read(Column::End, |text| Address::parse(text, hex).ok_or_else(|| "this is no address".into()))?;
            address.last = address.last.or(end.map(|end| end.first));
            return Ok(Some(address));
        }
        // What `replace` puts into empty cells makes no register of a title.
        let has = |column| row.stated(column).is_some() && !row.original(column).is_empty();
        let (describes, is_named) = (DESCRIBING.into_iter().any(has), has(Column::Name) || has(Column::SecondName));
        // "R21" is a mistyped address, and "4.2 Holding registers" a title.
        let is_like_address = cell.contains(|c: char| c.is_ascii_digit()) && !cell.contains(' ');
        let is_title = !has(Column::Type) && !(is_named && (describes || is_like_address));
        if Address::is_any(cell) && row.has_several_cells() {
            Err(problem("this is an address only if all are hexadecimal").values(&["hex"], [true]))
        } else if is_title && (!row.has_several_cells() || !is_like_address) {
            Ok(None)
        } else if words::is_blank(cell) && has(Column::Bit) {
            Err(Problem::new(row.line(), "the row has a bit and no address; repeat its register's address in it"))
        } else if words::is_blank(cell)
            && self.survey.highest.is_some()
            && row.record.filled().all(|cell| titles::read(cell).1 < Weight::Named || cell == row.cell(Column::Table))
        {
            Err(Problem::new(row.line(), "the row has no address").with(Remedy::Skip))
        } else {
            Err(problem("this is no address such as 52, 0x0034, 30053, 7~8 or 9.b8; say what it is with `replace`"))
        }
    }

    /// What the address column's heading or its cells show about the numbering, unless the user has said.
    fn numbering(&self, row: &Row<'_>) -> Option<Numbering> {
        let evident = match row.header.numbering {
            Some(Numbering::Modicon) => Some(Numbering::Modicon),
            _ if self.survey.has_address_0 => Some(Numbering::Wire),
            stated => stated,
        };
        // Our own column says what it holds, even where the map's other keys were written for the vendor's table.
        if row.header.squeezed(Column::Address) == "wireaddress" {
            Some(Numbering::Wire)
        } else {
            self.options.numbering.or(evident)
        }
    }

    fn which_numbering(&self, row: &Row<'_>) -> Problem {
        let problem = row.problem(Column::Address, "tables differ in where they start");
        match (self.survey.highest.unwrap_or(0), !self.survey.has_non_reference) {
            (..=10_000, _) => problem.words(&["numbering"], ["wire", "one-based"]),
            (..=65_536, true) => problem.words(&["numbering"], ["modicon", "wire", "one-based"]),
            (..=65_536, false) => problem.words(&["numbering"], ["wire", "one-based", "modicon"]),
            (..=105_536, false) => problem.values(&["base"], [40_001, 40_000]),
            _ => problem.words(&["numbering"], ["modicon"]),
        }
    }

    /// The wire address, and the table if the number says which.
    fn wire_address(&self, row: &Row<'_>, numeral: Numeral) -> Result<(Option<Table>, u16), Problem> {
        let from = |base: u32| numeral.value.checked_sub(base).and_then(|address| u16::try_from(address).ok());
        let problem = |key| row.problem(Column::Address, format_args!("there is no such address with {key}"));
        if let Some(base) = self.options.base.filter(|_| !row.header.is_ours) {
            let reference = resolve_reference(base, if base > 99_999 { 100_000 } else { 10_000 });
            let table = reference.filter(|&(_, wire)| wire == 0 && base > 1).map(|(table, _)| table);
            return Ok((
                table,
                from(base).ok_or_else(|| problem(format!("base = {base}, the table's number for wire address 0")))?,
            ));
        }
        let numbering = self.numbering(row).ok_or_else(|| self.which_numbering(row))?;
        let found = match numbering {
            Numbering::Wire => from(0).map(|address| (None, address)),
            Numbering::OneBased => from(1).map(|address| (None, address)),
            Numbering::Modicon => numeral.as_reference().map(|(table, address)| (Some(table), address)),
        };
        let advice = "or give the table's number for wire address 0, as in base = 40001 or 40000";
        found.ok_or_else(|| problem(format!("numbering = \"{}\"; check it, {advice}", text::word(&numbering))))
    }

    pub fn place(&self, row: &Row<'_>, address: &Address, takes_registers: bool) -> Result<RowPlace, Problem> {
        let (referenced, first) = self.wire_address(row, address.first)?;
        let span = match address.last.map(|last| self.wire_address(row, last)).transpose()? {
            Some((table, last)) if table == referenced && last >= first => Some(usize::from(last - first) + 1),
            Some(_) => return Err(row.problem(Column::Address, "the range runs backwards or into another table")),
            None => None,
        };
        let named = match row.read(Column::Table, words::table)? {
            Some(table) => vec![table],
            None => row.read(Column::Function, words::functions)?.unwrap_or_default(),
        };
        // A title that is not exact gives way to what the row shows.
        let fits = |table: &Table| referenced.map_or(!(takes_registers && table.holds_bits()), |it| it == *table);
        let loose = || self.titles.loose.into_iter().flatten();
        let titled = loose().find(fits).or(self.titles.firm).or(loose().next().filter(|_| referenced.is_none()));
        let stated = match named[..] {
            [table] => Some(table),
            [] => titled.or_else(|| table_in_heading(row).filter(|_| referenced.is_none())),
            _ => Some(referenced.or(titled).filter(|it| named.contains(it)).ok_or_else(|| {
                let cause = "these reach several tables; choose one with `table`, and see shared_registers";
                row.problem(Column::Function, cause).words(&["table"], named.iter().rev())
            })?),
        };
        let table = match (referenced, stated) {
            (Some(referenced), Some(stated)) if referenced != stated => {
                let cause = format!("as a Modicon reference this is in the {referenced} table, not {stated}");
                return Err(row.problem(Column::Address, cause + "; check `numbering` and `table`"));
            }
            (Some(table), _) | (_, Some(table)) => table,
            (None, None) => {
                let tables = &["holding", "input", "coil", "discrete"][..if takes_registers { 2 } else { 4 }];
                return Err(Problem::new(row.line(), "the row names no table").words(&["table"], tables));
            }
        };
        if referenced.is_none()
            && named.len() != 1
            && let Some(doubt) = self.titles.doubt(table)
        {
            self.doubt(doubt);
        }
        Ok(RowPlace { table, address: first, span, is_in_row: named.len() == 1 })
    }
}

/// As in "Address (input registers)".
fn table_in_heading(row: &Row<'_>) -> Option<Table> {
    let remark = row.header.remark(Column::Address);
    let (tables, weight) = titles::read(&remark);
    tables.first().copied().filter(|_| weight > Weight::Mention).or(words::table(&remark).ok())
}
