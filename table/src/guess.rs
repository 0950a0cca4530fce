//! Telling from the first rows where a table's columns are, when no heading says so. A guess only ever becomes advice.

use std::collections::HashSet;

use clap::ValueEnum;

use super::columns::{Choice, Column};
use super::header::Header;
use super::numbers::Address;
use super::options::Options;
use super::problems::{Fix, Problem};
use super::records::{Record, TableText};
use super::{types, words};

pub(super) const SEPARATORS: [u8; 3] = [b'\t', b';', b','];
/// How many rows of titles and notes may stand above the header.
pub(super) const MAX_PREAMBLE: usize = 200;
/// Columns further right are not looked into.
pub(super) const MAX_GUESSED: usize = 64;
const COMMON_UNITS: [&str; 12] = ["V", "A", "W", "kW", "kWh", "Wh", "Hz", "%", "°C", "s", "rpm", "bar"];

/// The first rows that have several cells.
fn sample(text: &TableText, separator: u8) -> impl Iterator<Item = Record> {
    text.records(separator).take(MAX_PREAMBLE).flatten().filter(|record| record.width() > 1)
}

/// The separator under which most rows have an address where `options` say, or else several cells.
pub(super) fn separator(text: &TableText, options: &Options) -> u8 {
    let fits = |record: &Record| match options.columns.get(&Column::Address) {
        Some(&Choice::Position(at)) => Address::is_any(record.cell(at)),
        _ => true,
    };
    SEPARATORS.into_iter().rev().max_by_key(|&it| sample(text, it).filter(fits).count()).unwrap_or(b',')
}

/// For a table in which no row has the headings of an address and a name.
pub(super) fn missing_header(text: &TableText) -> Problem {
    let cause = "no row has headings for both the address and the name, between commas, semicolons or tabs; add a header \
                 row, or give the headings or the positions, as in columns = { address = 1, name = \"Text\" }";
    let rows: Vec<Record> = sample(text, separator(text, &Options::default())).collect();
    // The column in which most cells fit, counting each different cell once if `distinct`.
    let best = |fits: &dyn Fn(&str) -> bool, distinct: bool, taken: &[usize]| {
        let score = |at: usize| {
            let cells = rows.iter().map(|row| row.cell(at)).filter(|cell| fits(cell));
            if distinct { cells.collect::<HashSet<_>>().len() } else { cells.count() }
        };
        (0..MAX_GUESSED).rev().filter(|at| !taken.contains(at) && score(*at) > 0).max_by_key(|&at| score(at))
    };
    let kind = best(&is_type, false, &[]);
    let address = best(&|cell| Address::parse(cell, false).is_some(), true, kind.as_slice());
    let taken: Vec<_> = kind.into_iter().chain(address).collect();
    let name = best(&|cell| cell.contains(char::is_alphabetic), true, &taken);
    let unit = best(&|cell| COMMON_UNITS.contains(&cell), false, &[&taken[..], name.as_slice()].concat());
    if address.is_none() || name.is_none() {
        return Problem::fatal(1, cause);
    }
    let found = [(Column::Address, address), (Column::Name, name), (Column::Type, kind), (Column::Unit, unit)];
    Problem::new(1, cause).guess(found.into_iter().filter_map(|(column, at)| Some(Fix::column(column, at? + 1))))
}

/// Refuses a header that has the same columns twice or more, since it heads several tables.
pub(super) fn refuse_side_by_side(header: &Header, options: &Options) -> Result<(), Problem> {
    let [addresses, names] = [Column::Address, Column::Name].map(|column| header.candidates(column, options));
    if addresses.len() < 2 || names.len() != addresses.len() {
        return Ok(());
    }
    let starts: Vec<_> = addresses.iter().zip(&names).map(|(address, name)| *address.min(name)).collect();
    let first_read =
        Column::value_variants().iter().flat_map(|&column| header.candidates(column, options)).min().unwrap_or(0);
    let part = |number: usize| {
        let start = |number: usize| starts.get(number).map_or(header.width, |start| start - (starts[0] - first_read));
        let within = start(number)..start(number + 1);
        let fix = |&column: &Column| match &header.candidates(column, options)[..] {
            [] => None,
            _ if column == Column::SecondName => Some(Fix::column(column, false)),
            all => Some(
                all.iter()
                    .find(|at| within.contains(at))
                    .map_or(Fix::column(column, false), |at| Fix::column(column, at + 1)),
            ),
        };
        Column::value_variants().iter().filter_map(fix).collect()
    };
    let cause = "several tables stand side by side; give each a `map` of its own, with its `columns` by position";
    Err(Problem::new(header.line, cause).split((0..starts.len()).map(part).collect()))
}

pub(super) fn is_type(cell: &str) -> bool {
    types::is_known(cell) && !words::is_reserved(cell)
}
