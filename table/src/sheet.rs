//! Finding a table's header, and cutting the text below it into rows.

use std::rc::Rc;

use super::cells::Row;
use super::columns::{Choice, Column};
use super::header::Header;
use super::headerless::{self, MAX_PREAMBLE, SEPARATORS};
use super::numbers::Address;
use super::options::Options;
use super::problems::Problem;
use super::records::{Position, Record, TableText};
use super::types;

/// The rows without an address are tried as headers and as titles, which is slow. So their cells and bytes are limited.
const MAX_CELLS_WITHOUT_ADDRESS: usize = 200_000;
const MAX_BYTES_WITHOUT_ADDRESS: usize = 4 << 20;

pub(super) struct Sheet<'a> {
    pub text: &'a TableText,
    pub options: &'a Options,
    pub separator: u8,
    /// How many records stand above the first row.
    above: usize,
    /// The first header. Later ones may differ.
    pub header: Rc<Header>,
}

impl<'a> Sheet<'a> {
    pub fn new(text: &'a TableText, options: &'a Options) -> Result<Self, Vec<Problem>> {
        let mut obstacle = None;
        // Where the address is found by position, any row with a separator in one of its cells would pass for a header.
        let likeliest = options.finds_address_by_position().then(|| headerless::separator(text, options));
        for separator in likeliest.into_iter().chain(SEPARATORS) {
            for (number, record) in text.records(separator).take(MAX_PREAMBLE).enumerate() {
                let record = match record {
                    Ok(record) => record,
                    Err(problem) => {
                        obstacle = Some(problem);
                        break;
                    }
                };
                let Some((header, is_a_row)) = header_in(&record, options) else { continue };
                let (header, above) = (Rc::new(header.resolve(options)?), number + usize::from(!is_a_row));
                return Ok(Self { text, options, separator, above, header });
            }
        }
        Err(obstacle.map_or_else(|| headerless::missing_header(text), Into::into))
    }

    pub fn is_ours(&self) -> bool {
        self.header.is_ours
    }

    /// The rows above the header, or above the first row of a table that has none.
    pub fn preamble(&self) -> impl Iterator<Item = Row<'_>> {
        let above = self.text.records(self.separator).take(self.above - usize::from(self.header.has_headings()));
        above.flatten().map(|record| Row { options: self.options, header: self.header.clone(), record })
    }

    /// The rows below the header. A further header is not among them, and holds for the rows after it.
    pub fn rows(&self) -> impl Iterator<Item = Result<Row<'_>, Problem>> {
        self.rows_without(std::iter::empty())
    }

    /// The same without the rows in `gaps`, which ascend.
    pub fn rows_without(
        &self,
        gaps: impl Iterator<Item = (Position, Position)>,
    ) -> impl Iterator<Item = Result<Row<'_>, Problem>> {
        let (mut records, mut gaps) = (self.text.records(self.separator), gaps.peekable());
        records.by_ref().take(self.above).for_each(drop);
        let records = std::iter::from_fn(move || {
            while let Some((_, end)) = gaps.next_if(|&(start, _)| start == records.position()) {
                records.skip_to(end);
            }
            records.next()
        });
        let (mut header, mut cells_tried, mut bytes_tried) = (self.header.clone(), 0, 0);
        records.filter_map(move |record| {
            let row = match record {
                Ok(record) => Row { options: self.options, header: header.clone(), record },
                Err(problem) => return Some(Err(problem)),
            };
            row.record.filled().next()?;
            if Address::is_any(row.cell(Column::Address))
                || self.options.skips(row.line())
                || (self.is_ours() && row.has_several_cells())
                || (!row.has_several_cells() && row.is_remark())
            {
                return Some(Ok(row));
            }
            cells_tried += row.record.filled().count();
            bytes_tried += row.record.span.1.offset - row.record.span.0.offset;
            if cells_tried > MAX_CELLS_WITHOUT_ADDRESS || bytes_tried > MAX_BYTES_WITHOUT_ADDRESS {
                return Some(Err(Problem::fatal(row.line(), "too many rows have no address; check `columns`")));
            } else if !row.has_several_cells() {
                return Some(Ok(row));
            }
            let further = header_in(&row.record, self.options)
                .filter(|(it, is_a_row)| !is_a_row && is_further_header(it, &header));
            match further {
                None => Some(Ok(row)),
                Some((further, _)) if further.has_same_headings(&header) => None,
                Some((further, _)) => match further.resolve(self.options) {
                    Ok(further) => {
                        header = Rc::new(further);
                        None
                    }
                    Err(problems) => problems.into_iter().next().map(Err),
                },
            }
        })
    }
}

/// The header that `record` is, if it is one. A table whose columns are given by position may have none, and then this
/// says whether `record` is its first row.
fn header_in(record: &Record, options: &Options) -> Option<(Header, bool)> {
    let mut header = Header::new(record.cells(), record.width(), record.line);
    header.is_padded = (0..record.width()).any(|at| record.exact(at) != record.cell(at));
    let [address, name] =
        [Column::Address, Column::Name].map(|column| header.candidates(column, options).first().copied());
    let (address, _) = address.zip(name)?;
    if !options.finds_address_by_position() {
        return Some((header, false));
    }
    let cell = record.cell(address);
    let is_row = Address::is_numeral(cell)
        || (options.hex == Some(true) && Address::is_any(cell))
        || options.replace.get(&Column::Address).is_some_and(|cells| cells.contains_key(cell))
        || header
            .candidates(Column::Type, options)
            .iter()
            .any(|&at| types::is_type(record.cell(at)) && !cell.is_empty());
    if options.skips(record.line) || record.exact(0).starts_with('#') {
        None
    } else if is_row {
        Some((Header::new(std::iter::empty(), super::records::MAX_COLUMNS, record.line), true))
    } else {
        let is_too_narrow =
            options.columns.values().any(|it| matches!(*it, Choice::Position(at) if at >= record.width()));
        let is_title = cell.is_empty() || record.filled().nth(1).is_none() || is_too_narrow;
        (!is_title).then_some((header, false))
    }
}

/// Where the address is found by position, any row with text there would pass for a header.
fn is_further_header(found: &Header, current: &Header) -> bool {
    let by_heading = |column| !found.candidates(column, &Options::default()).is_empty();
    let address = current.position(Column::Address).map_or("", |at| found.heading_at(at));
    address == current.heading(Column::Address) && !address.is_empty()
        || (by_heading(Column::Address) && by_heading(Column::Name))
}
