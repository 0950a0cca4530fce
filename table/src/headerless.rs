//! Tables in which no heading says where the address and the name are.

use std::cmp::Reverse;
use std::collections::HashSet;

use super::columns::{Choice, Column};
use super::numbers::Address;
use super::options::Options;
use super::problems::{Fix, Problem};
use super::records::{Record, TableText};
use super::{text, types};

pub(super) const SEPARATORS: [u8; 3] = [b'\t', b';', b','];
/// How many rows of titles and notes may stand above the header.
pub(super) const MAX_PREAMBLE: usize = 200;
/// Columns further right are not looked into.
pub(super) const MAX_EXAMINED: usize = 64;

/// The first rows that have several cells, and are no remarks.
fn sample(text: &TableText, separator: u8) -> impl Iterator<Item = Record> {
    text.records(separator).take(MAX_PREAMBLE).flatten().filter(|it| it.width() > 1 && !it.cell(0).starts_with('#'))
}

/// The separator under which most rows have an address where `options` say, or else several cells.
pub(super) fn separator(text: &TableText, options: &Options) -> u8 {
    let fits = |record: &Record| match options.columns.get(&Column::Address) {
        Some(&Choice::Position(at)) => Address::is_any(record.cell(at)),
        _ => true,
    };
    SEPARATORS.into_iter().rev().max_by_key(|&it| sample(text, it).filter(fits).count()).unwrap_or(b',')
}

/// Asks for both positions, among the cells of the fullest row that could have them.
pub(super) fn missing_header(text: &TableText) -> Vec<Problem> {
    let cause = "no row has headings for both the address and the name, between commas, semicolons or tabs; add a header \
                 row, or give the headings or the positions with `columns`";
    let is_name =
        |cell: &str| cell.contains(char::is_alphabetic) && !Address::is_numeral(cell) && !types::is_type(cell);
    let rows: Vec<_> = sample(text, separator(text, &Options::default())).collect();
    let has = |row: &Record, fits: fn(&str) -> bool| row.cells().take(MAX_EXAMINED).any(fits);
    let candidates = rows.iter().filter(|row| has(row, Address::is_numeral) && has(row, is_name));
    let Some(row) = candidates.min_by_key(|row| Reverse(row.filled().count())) else {
        return Problem::fatal(1, cause).into();
    };
    let ways = |column, fits: fn(&str) -> bool| {
        let mut found: Vec<_> = (0..MAX_EXAMINED).filter(|&at| fits(row.cell(at))).collect();
        // Names and addresses differ from row to row.
        found.sort_by_cached_key(|&at| Reverse(rows.iter().map(|row| row.cell(at)).collect::<HashSet<_>>().len()));
        found.into_iter().take(4).map(move |at| Fix::column(column, at + 1))
    };
    let cells = row.cells().zip(1..=MAX_EXAMINED).map(|(cell, position)| format!("{position} {}", text::quoted(cell)));
    let shown = format!("this row's cells are, by position: {}", text::list(cells));
    vec![
        Problem::new(1, cause).choose(ways(Column::Name, is_name)),
        Problem::new(row.line, shown).choose(ways(Column::Address, Address::is_numeral)),
    ]
}
