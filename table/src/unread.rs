//! Telling from their cells whether the columns that are not read matter.

use std::collections::HashSet;

use rtud_image::{Access, Order, Table};

use super::cells::Row;
use super::columns::Column::{self, *};
use super::header::Header;
use super::headerless::MAX_EXAMINED;
use super::numbers::{self, Address, Numeral};
use super::options::Numbering;
use super::polls::Polls;
use super::problems::Problem;
use super::sheet::Sheet;
use super::words::{self, squeeze};
use super::{linear, text, types};

/// Enough to meet each kind of row, and quick for the largest table.
const MAX_ROWS: usize = 5000;
const MAX_CELLS: usize = 50_000;

/// A cell that says something, with its row's address and table as far as they are known.
struct Cell {
    text: String,
    address: Option<Numeral>,
    table: Option<Table>,
}

/// The kinds that a column may be, if leaving it unread could change what the master gets.
enum Suspicion {
    /// The table is refused.
    Strong(&'static [Column]),
    Weak(&'static [Column]),
}

fn suspicion(sheet: &Sheet<'_>, at: usize, cells: &[Cell]) -> Option<Suspicion> {
    use Suspicion::*;
    let (header, heading) = (&sheet.header, squeeze(sheet.header.heading_at(at)));
    let says = |words: &str| words.split(' ').any(|word| heading.contains(word));
    let count = |fits: &dyn Fn(&str) -> bool| cells.iter().filter(|cell| fits(&cell.text)).count();
    let is_mostly = |fits: &dyn Fn(&str) -> bool| 10 * count(fits) >= 9 * cells.len();
    let lacks = |columns: &[Column]| !columns.iter().any(|&column| header.has(column));

    let numbers: Vec<f64> = cells.iter().filter_map(|cell| numbers::any_factor(&cell.text)).collect();
    let others = numbers.iter().filter(|&&it| it != 0.0 && it != 1.0).count();
    let factors =
        numbers.iter().filter(|&&it| it != 1.0 && it > 0.0 && (it < 1.0 || numbers::is_power_of_ten(it))).count();
    let has_only_factors =
        factors > 0 && 10 * (factors + numbers.len() - others) >= 8 * cells.len() && lacks(&[Scale, Gain, Exponent]);
    let formulas =
        count(&|it| numbers::any_factor(it).is_none() && linear::parse(it, None).is_some_and(|it| it != (1.0, 0.0)));
    let orders = count(&|it| words::order(it).is_ok_and(|it| it != Order::Abcd) || squeeze(it).starts_with("little"));
    let types = count(&types::is_type);
    let is_end = |cell: &Cell| {
        let (end, start) = Address::parse(&cell.text, false).zip(cell.address)?;
        end.first.value.checked_sub(start.value).filter(|distance| (1..125).contains(distance))
    };
    let is_other_table = |cell: &Cell| words::table(&cell.text).is_ok_and(|named| cell.table != Some(named));
    let forbids = |cell: &Cell| {
        words::lettered_access(&cell.text) == Some(Access::Read) && cell.table.is_none_or(Table::is_writable)
    };
    let ids = || cells.iter().filter_map(|cell| cell.text.parse::<u8>().ok()).collect::<HashSet<_>>().len();

    Some(if formulas > 0 && (2 * formulas >= cells.len() || says("formula conver transform expr")) {
        Strong(&[Formula])
    } else if (others > 0 && says("scal factor faktor multipl divis divid gain coeff resol conver"))
        || (has_only_factors && !header.has_headings())
    {
        Strong(if says("offset") { &[Offset, Scale] } else { &[Scale, Gain] })
    } else if orders > types && (says("endian swap order") || !header.has_headings()) {
        Strong(&[Column::Order])
    } else if says("endian swap") && count(&|it| words::truth(it) == Ok(true)) > 0 {
        Strong(&[WordSwap])
    } else if says("end last stop") && says("addr reg") && cells.iter().any(|cell| is_end(cell).is_some()) {
        Strong(&[End])
    } else if says("slave deviceid deviceaddr unitid modbusid nodeid") && ids() > 1 {
        Strong(&[Slave])
    } else if lacks(&[Column::Table, Function])
        && cells.iter().any(is_other_table)
        && is_mostly(&|it| words::table(it).is_ok())
    {
        Strong(&[Column::Table])
    } else if lacks(&[Column::Access, ReadOnly])
        && cells.iter().any(forbids)
        && is_mostly(&|it| words::lettered_access(it).is_some())
    {
        Weak(&[Column::Access])
    } else if lacks(&[Offset]) && count(&|it| named_offset(it).is_some_and(|offset| offset != 0.0)) > 0 {
        Strong(&[Offset])
    } else if count(&|it| it.starts_with('{') && named_order(it).is_some_and(|order| order != Order::Abcd)) > 0 {
        Strong(&[Column::Order])
    } else if lacks(&[Type]) && 2 * types > cells.len() {
        Strong(&[Type])
    } else if lacks(&[Column::Table, Function])
        && count(&|it| words::table(it).is_err()) > 0
        && is_mostly(&speaks_of_table)
    {
        Weak(&[Column::Table])
    } else if lacks(&[Unit]) && count(&numbers::is_scaled_unit) > 0 {
        Weak(&[Unit])
    } else if says("min max default") {
        return None;
    } else if has_only_factors {
        Weak(&[Scale, Gain])
    } else if sheet.options.finds_address_by_position() && others > 0 && 2 * numbers.len() > cells.len() {
        Weak(&[Scale, Gain, Length, Function])
    } else {
        return None;
    })
}

/// As in `hold_register` or `IR-FC04`.
fn speaks_of_table(cell: &str) -> bool {
    let squeezed = squeeze(cell);
    words::table(cell).is_ok()
        || ["hold", "coil", "discrete", "inputreg", "fc0"].iter().any(|part| squeezed.contains(part))
}

/// The number in a cell such as `{"Offset": -40}`.
fn named_offset(cell: &str) -> Option<f64> {
    let lower = cell.to_lowercase();
    let value = lower.split_once("offset")?.1.trim_start_matches(['"', ' ']).strip_prefix([':', '='])?;
    value.split([',', ';', '}']).next()?.trim_matches(['"', ' ']).parse().ok()
}

/// The word order in a cell such as `{"Endian": "little-CDAB"}`.
fn named_order(cell: &str) -> Option<Order> {
    Order::ALL.iter().copied().find(|order| cell.split(|c: char| !c.is_alphanumeric()).any(|word| word == order.word()))
}

/// The table by the row's Modicon reference, or else by its cells or the map.
fn table_of(row: &Row<'_>, address: Option<Numeral>, sheet: &Sheet<'_>) -> Option<Table> {
    let reference =
        address.filter(|_| sheet.options.numbering == Some(Numbering::Modicon)).and_then(Numeral::as_reference);
    let named = || words::functions(row.stated(Column::Table).or(row.stated(Function))?).ok()?.pop();
    reference.map(|(table, _)| table).or_else(named).or(sheet.options.table)
}

/// Refuses the unread columns that look as if they mattered, and returns the doubts about the others. It looks at the
/// rows under the first header.
pub(super) fn check_unread_columns(sheet: &Sheet<'_>, polls: &Polls) -> Result<Vec<Problem>, Vec<Problem>> {
    let header = &sheet.header;
    let mut columns: Vec<_> = header.unread().take(MAX_EXAMINED).map(|at| (at, Vec::new())).collect();
    let rows = sheet.rows().take(MAX_CELLS.checked_div(columns.len()).unwrap_or(0).min(MAX_ROWS)).flatten();
    for row in rows.filter(|row| {
        row.header.line == header.line && Address::is_any(row.cell(Column::Address)) && polls.is_register(row)
    }) {
        let address = Address::parse(row.cell(Column::Address), false).map(|it| it.first);
        let table = table_of(&row, address, sheet);
        for (at, cells) in &mut columns {
            let text = Some(row.cell_at(*at)).filter(|cell| !words::is_blank(cell) && cell.len() < 100);
            cells.extend(text.map(|text| Cell { text: text.into(), address, table }));
        }
    }
    let (mut problems, mut doubts) = (Vec::new(), Vec::new());
    for (at, cells) in &columns {
        let (list, kinds) = match suspicion(sheet, *at, cells) {
            Some(Suspicion::Strong(kinds)) => (&mut problems, kinds),
            Some(Suspicion::Weak(kinds)) => (&mut doubts, kinds),
            None => continue,
        };
        let words = text::list(kinds.iter().map(text::word));
        let cause = format!("column {} is not read, and may be one that matters ({words})", header.shown(*at));
        list.push(Problem::new(header.line, cause).which_column(&header.choice(*at), kinds, true));
    }
    let has_cells = |at| columns.iter().any(|it| it.0 == at && !it.1.is_empty());
    doubts.extend(note(header, |at| !header.heading_at(at).is_empty() || has_cells(at)));
    if problems.is_empty() { Ok(doubts) } else { Err(problems) }
}

/// Names the columns that are not read.
pub(super) fn note(header: &Header, is_worth_naming: impl Fn(usize) -> bool) -> Option<Problem> {
    let unread = text::list(header.unread().filter(|&at| is_worth_naming(at)).take(30).map(|at| header.shown(at)));
    let cause = format!("these columns are not read: {unread}; see `columns` if one matters");
    (!unread.is_empty()).then(|| Problem::new(header.line, cause))
}
