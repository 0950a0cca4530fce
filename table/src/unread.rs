//! Telling from their cells whether the columns that are not read matter.

use std::collections::HashSet;

use rtud_image::{Access, Order, Table};

use super::columns::Column;
use super::guess::{MAX_GUESSED, is_type};
use super::header::Header;
use super::numbers::{self, Address, Numeral};
use super::options::{Numbering, Options};
use super::problems::{Fix, Problem};
use super::sheet::{MAX_SAMPLED, Row, Sheet};
use super::text;
use super::words::{self, squeeze};
use super::{likely, linear};

/// Collects what the cells of one unread column look like.
#[derive(Default)]
struct Evidence {
    cells: usize,
    /// Powers of ten from 10 up, and below 1.
    large_factors: usize,
    small_factors: usize,
    ones: usize,
    other_numbers: usize,
    formulas: usize,
    orders: usize,
    /// Cells that give an offset or a word order among other text.
    named_offsets: usize,
    named_orders: usize,
    yeses: usize,
    /// R, R/W and their like.
    accesses: usize,
    /// Those that say R in a table that could be written.
    read_only: usize,
    /// Names of tables, and those of them that the map contradicts.
    tables: usize,
    other_tables: usize,
    types: usize,
    /// The row's own address, or one a little after it.
    end_addresses: usize,
    ids: HashSet<u8>,
}

impl Evidence {
    /// `address` and `table` are those of the cell's row, as far as they are known.
    fn add(&mut self, cell: &str, address: Option<Numeral>, table: Option<Table>) {
        self.cells += 1;
        self.named_offsets += usize::from(likely::offset(cell).is_some_and(|offset| offset != 0.0));
        self.named_orders +=
            usize::from(cell.starts_with('{') && likely::order(cell).is_some_and(|it| it != Order::Abcd));
        let access = words::access(cell).ok().filter(|_| words::truth(cell).is_err());
        self.accesses += usize::from(access.is_some());
        self.read_only += usize::from(access == Some(Access::Read) && table.is_none_or(Table::is_writable));
        if let Ok(named) = words::table(cell) {
            self.tables += 1;
            self.other_tables += usize::from(table != Some(named));
        }
        match numbers::factor(cell, Some(if cell.contains(',') { ',' } else { '.' })) {
            Ok(0.0 | 1.0) => self.ones += 1,
            Ok(factor) if numbers::is_power_of_ten(factor) && factor > 1.0 => self.large_factors += 1,
            Ok(factor) if factor > 0.0 && factor < 1.0 => self.small_factors += 1,
            Ok(_) => self.other_numbers += 1,
            Err(_) => self.formulas += usize::from(linear::parse(cell, None).is_some_and(|it| it != (1.0, 0.0))),
        }
        self.orders +=
            usize::from(words::order(cell).is_ok_and(|it| it != Order::Abcd) || squeeze(cell).starts_with("little"));
        self.yeses += usize::from(words::truth(cell) == Ok(true));
        self.types += usize::from(is_type(cell));
        let distance =
            Address::parse(cell, false).zip(address).and_then(|(end, start)| end.first.value.checked_sub(start.value));
        self.end_addresses += usize::from(distance.is_some_and(|distance| (1..125).contains(&distance)));
        self.ids.extend(cell.parse::<u8>());
    }

    /// The kind of column that it seems to be, if leaving it unread could change what the master gets.
    fn seems(&self, header: &Header, at: usize) -> Option<Column> {
        let heading = squeeze(header.heading_at(at));
        let says = |words: &[&str]| words.iter().any(|word| heading.contains(word));
        let factors = self.large_factors + self.small_factors;
        let says_scale =
            says(&["scal", "factor", "faktor", "multipl", "divis", "divid", "gain", "coeff", "resol", "conver"]);
        let has_only_factors = !header.has_headings() && factors > 0 && 10 * (factors + self.ones) >= 8 * self.cells;
        let has_scale = [Column::Scale, Column::Gain, Column::Exponent].into_iter().any(|column| header.has(column));
        let is_mostly = |count: usize| 10 * count >= 9 * self.cells;
        let lacks = |columns: [Column; 2]| !columns.into_iter().any(|column| header.has(column));
        Some(
            if self.formulas > 0
                && (2 * self.formulas >= self.cells || says(&["formula", "conver", "transform", "expr"]))
            {
                Column::Formula
            } else if (says_scale && factors + self.other_numbers > 0) || (has_only_factors && !has_scale) {
                let divides = says(&["divis", "divid", "gain"]) || (self.small_factors == 0 && !says(&["multipl"]));
                if divides { Column::Gain } else { Column::Scale }
            } else if self.orders > 0
                && (says(&["endian", "swap", "order"]) || !header.has_headings())
                && self.types < self.orders
            {
                Column::Order
            } else if self.yeses > 0 && says(&["endian", "swap"]) {
                Column::WordSwap
            } else if self.end_addresses > 0 && says(&["end", "last", "stop"]) && says(&["addr", "reg"]) {
                Column::End
            } else if self.ids.len() > 1 && says(&["slave", "deviceid", "deviceaddr", "unitid", "modbusid", "nodeid"]) {
                Column::Slave
            } else if self.other_tables > 0 && is_mostly(self.tables) && lacks([Column::Table, Column::Function]) {
                Column::Table
            } else if self.read_only > 0 && is_mostly(self.accesses) && lacks([Column::Access, Column::ReadOnly]) {
                Column::Access
            } else if self.named_offsets > 0 && !header.has(Column::Offset) {
                Column::Offset
            } else if self.named_orders > 0 {
                Column::Order
            } else if !header.has(Column::Type) && 2 * self.types > self.cells {
                Column::Type
            } else {
                return None;
            },
        )
    }
}

/// The table by the row's Modicon reference, or else by its cells or the map.
fn table_of(row: &Row<'_>, address: Option<Numeral>, options: &Options) -> Option<Table> {
    let reference = address.filter(|_| options.numbering == Some(Numbering::Modicon)).and_then(Numeral::as_reference);
    reference.map(|(table, _)| table).or_else(|| row.named_tables()?.pop()).or(options.table)
}

/// Refuses the unread columns that look as if they mattered. It looks at the rows under the first header.
/// One that looks like the access column changes no value, so it only gets a note, which is returned.
pub(super) fn check_unread_columns(sheet: &Sheet<'_>) -> Result<Option<String>, Vec<Problem>> {
    const MAX_CELLS: usize = 50_000;
    let header = &sheet.header;
    let mut columns: Vec<_> = header.unread().take(MAX_GUESSED).map(|at| (at, Evidence::default())).collect();
    let rows =
        sheet.rows().take(if columns.is_empty() { 0 } else { MAX_SAMPLED.min(MAX_CELLS / columns.len()) }).flatten();
    for row in rows.filter(|row| row.header.line == header.line && Address::is_any(row.cell(Column::Address))) {
        let address = Address::parse(row.cell(Column::Address), false).map(|it| it.first);
        let table = table_of(&row, address, sheet.options);
        for (at, evidence) in &mut columns {
            let cell = row.cell_at(*at);
            if !words::is_blank(cell) && cell.len() < 100 {
                evidence.add(cell, address, table);
            }
        }
    }
    let problem = |(at, evidence): &(usize, Evidence)| {
        let column = evidence.seems(header, *at).filter(|&column| column != Column::Access)?;
        let (shown, choice, key) = (header.shown(*at), header.choice(*at), text::word(&column));
        let either =
            if matches!(column, Column::Scale | Column::Gain) { " (a scale multiplies, a gain divides)" } else { "" };
        let cause = format!(
            "column {shown} is not read, and looks like the {key} column; set columns = {{ {key} = {choice} }}{either}, or \
             ignore = [{choice}]"
        );
        let is_free = !header.has(column) && !sheet.options.columns.contains_key(&column);
        let has_both = column == Column::Offset && evidence.named_orders > 0 && !header.has(Column::Order);
        let order = has_both.then(|| Fix::column(Column::Order, &choice));
        let fix = if is_free { Fix::column(column, choice) } else { Fix::append("ignore", choice) };
        Some(Problem::new(header.line, cause).guess([fix].into_iter().chain(order)))
    };
    let problems: Vec<_> = columns.iter().filter_map(problem).collect();
    let access = columns.iter().find(|(at, evidence)| evidence.seems(header, *at) == Some(Column::Access));
    let note = access.map(|&(at, _)| {
        let (shown, choice) = (header.shown(at), header.choice(at));
        format!("column {shown} is not read, so the master may write its R rows; set columns = {{ access = {choice} }}")
    });
    if problems.is_empty() { Ok(note) } else { Err(problems) }
}
