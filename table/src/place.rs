//! Where a row stands: its table and its wire address.

use std::path::Path;

use rtud_image::Table;

use super::columns::Column;
use super::likely;
use super::modicon::resolve_reference;
use super::numbers::{Address, Numeral};
use super::options::Numbering;
use super::problems::{Fix, Problem};
use super::reader::Reader;
use super::sheet::Row;
use super::text;
use super::titles::{self, Title};
use super::words;

pub(super) struct RowPlace {
    pub table: Table,
    pub address: u16,
    /// How many addresses its range spans, if it has one.
    pub span: Option<usize>,
}

/// The columns whose cells show that a row describes a register, and is no title.
const DESCRIBING: [Column; 9] = [
    Column::Type,
    Column::Unit,
    Column::Scale,
    Column::Gain,
    Column::Length,
    Column::Access,
    Column::Bit,
    Column::Formula,
    Column::End,
];

/// The first Modicon reference of a table, with five digits.
fn first_reference(table: Table) -> Option<u32> {
    [1, 10_001, 30_001, 40_001].into_iter().find(|&first| resolve_reference(first, 10_000) == Some((table, 0)))
}

impl Reader<'_> {
    /// `None` for a title or a note.
    pub fn address(&self, row: &Row<'_>) -> Result<Option<Address>, Problem> {
        let (cell, hex) = (row.cell(Column::Address), row.header.is_hex);
        if let Some(mut address) = Address::parse(cell, hex) {
            if address.first.has_bare_x && self.survey.has_decimal_addresses && !self.options.x_is_hex {
                let cause = "this is no address among decimal ones; if the x marks hexadecimal, set x_is_hex = true";
                return Err(row.problem(Column::Address, cause).guess([Fix::key("x_is_hex", true)]));
            }
            let end =
                row.read(Column::End, |text| Address::parse(text, hex).ok_or_else(|| "this is no address".into()))?;
            address.last = address.last.or(end.map(|end| end.first));
            return Ok(Some(address));
        }
        let describes = DESCRIBING.into_iter().any(|column| row.stated(column).is_some());
        let is_named = row.stated(Column::Name).or(row.stated(Column::SecondName)).is_some();
        // "R21" is a mistyped address, and "4.2 Holding registers" a title.
        let is_like_address = cell.contains(|c: char| c.is_ascii_digit()) && !cell.contains(' ');
        let is_title = row.stated(Column::Type).is_none() && !(is_named && (describes || is_like_address));
        if Address::is_any(cell) && row.has_several_cells() {
            let cause = "if the addresses are hexadecimal, set hex = true";
            Err(row.problem(Column::Address, cause).guess([Fix::key("hex", true)]))
        } else if is_title && (!row.has_several_cells() || !is_like_address) {
            Ok(None)
        } else {
            let guess =
                likely::address(cell).map(|it| Fix::replace(Column::Address, row.original(Column::Address), &it));
            Err(row
                .problem(Column::Address, "this is no address such as 52, 0x0034, 30053, 7~8 or 9.b8")
                .guess_if(guess))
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

    /// The wire address, and the table if the number says which.
    fn wire_address(&self, row: &Row<'_>, numeral: Numeral) -> Result<(Option<Table>, u16), Problem> {
        let from = |base: u32| numeral.value.checked_sub(base).and_then(|address| u16::try_from(address).ok());
        let problem = |cause: &str| row.problem(Column::Address, cause);
        if let Some(base) = self.options.base.filter(|_| !row.header.is_ours) {
            let reference = resolve_reference(base, if base > 99_999 { 100_000 } else { 10_000 });
            let table = reference.filter(|&(_, wire)| wire == 0 && base > 1).map(|(table, _)| table);
            let address = from(base).ok_or_else(|| problem(&format!("there is no such address with base = {base}")))?;
            return Ok((table, address));
        }
        let Some(numbering) = self.numbering(row) else {
            let cause = "tables differ in where they start; set numbering = \"wire\" if this is the address on the wire, \
                         \"one-based\" if that is one less, or \"modicon\" for references such as 40001";
            return Err(problem(cause).guess([self.hints().numbering()]));
        };
        let found = match numbering {
            Numbering::Wire => from(0).map(|address| (None, address)),
            Numbering::OneBased => from(1).map(|address| (None, address)),
            Numbering::Modicon => numeral.as_reference().map(|(table, address)| (Some(table), address)),
        };
        let cause = || format!("there is no such address with numbering = \"{}\"", text::word(&numbering));
        found.ok_or_else(|| {
            let tables = self.table.or(self.survey.referenced_table).into_iter().chain([Table::Holding]);
            match tables.filter_map(first_reference).find(|&base| base > 1 && self.hints().counts_on_from(base)) {
                Some(base) if numbering == Numbering::Modicon || numeral.value > u16::MAX.into() => {
                    problem(&format!("{}; if the numbers count on from {base}, set base = {base}", cause()))
                        .guess([Fix::key("base", base)])
                }
                _ => problem(&cause()).guess_if(self.instead_of_modicon()),
            }
        })
    }

    /// For a table whose map says "modicon", and whose rows speak against it.
    pub fn instead_of_modicon(&self) -> Option<Fix> {
        (self.options.numbering == Some(Numbering::Modicon) && self.hints().is_wire_only())
            .then(|| Fix::word("numbering", "wire"))
    }

    pub fn place(&self, row: &Row<'_>, address: &Address) -> Result<RowPlace, Problem> {
        let (referenced, first) = self.wire_address(row, address.first)?;
        let span = match address.last.map(|last| self.wire_address(row, last)).transpose()? {
            Some((table, last)) if table == referenced && last >= first => Some(usize::from(last - first) + 1),
            Some(_) => return Err(row.problem(Column::Address, "the range runs backwards or into another table")),
            None => None,
        };
        match (referenced, self.stated_table(row, referenced)?) {
            (Some(referenced), Some(stated)) if referenced != stated => {
                let cause = format!(
                    "as a Modicon reference this is in the {referenced} table, not {stated}; check numbering and table"
                );
                Err(row.problem(Column::Address, cause).guess_if(self.instead_of_modicon()))
            }
            (Some(table), _) | (_, Some(table)) => Ok(RowPlace { table, address: first, span }),
            (None, None) => {
                let cause = "the row names no table; set table = \"holding\", \"input\", \"coil\" or \"discrete\"";
                let names = Path::new(&self.sheet.text.name).iter().rev().take(2);
                let likely = names.filter_map(|name| likely::table(name.to_str()?)).next();
                Err(Problem::new(row.line(), cause).guess([Fix::word("table", likely.unwrap_or(Table::Holding))]))
            }
        }
    }

    /// The table by the row's own cells, or else by its heading, the last title or the map.
    fn stated_table(&self, row: &Row<'_>, referenced: Option<Table>) -> Result<Option<Table>, Problem> {
        let replace = |column| {
            let table = likely::table(row.original(column)).or(self.table).unwrap_or(Table::Holding);
            [Fix::replace(column, row.original(column), &table.to_string())]
        };
        match row.read(Column::Table, words::table) {
            Ok(None) => {}
            Err(problem) if words::functions(row.cell(Column::Table)).is_ok() && !row.header.has(Column::Function) => {
                return Err(problem.guess([Fix::column(Column::Function, row.choice(Column::Table))]));
            }
            outcome => return outcome.map_err(|problem| problem.guess(replace(Column::Table))),
        }
        let reached =
            row.read(Column::Function, words::functions).map_err(|problem| problem.guess(replace(Column::Function)))?;
        match reached.as_deref() {
            Some(&[table]) => Ok(Some(table)),
            Some(tables @ [first, ..]) => match referenced.or(self.table).filter(|it| tables.contains(it)) {
                Some(table) => Ok(Some(table)),
                None => {
                    let cause = "these reach several tables; choose one with table, and see shared_registers";
                    Err(row
                        .problem(Column::Function, cause)
                        .guess([Fix::word("table", tables.last().unwrap_or(first))]))
                }
            },
            _ => Ok(self.table.or_else(|| {
                let remark = row.header.remark(Column::Address);
                let by_title = if let Title::Heads(table) = titles::read(&remark) { Some(table) } else { None };
                by_title.or(words::table(&remark).ok()).filter(|_| referenced.is_none())
            })),
        }
    }
}
