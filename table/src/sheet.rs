//! Finding a table's header, and cutting the text below it into rows.

use std::fmt::Display;
use std::rc::Rc;

use rtud_image::Table;

use super::columns::{Choice, Column};
use super::export;
use super::guess::{self, MAX_PREAMBLE, SEPARATORS};
use super::header::Header;
use super::numbers::Address;
use super::options::Options;
use super::point::MAX_DESCRIPTION;
use super::problems::Problem;
use super::records::{Position, Record, TableText};
use super::text::{self, quoted};
use super::words::{self, is_blank};

/// How many rows a guess looks at: enough to meet each kind of row, and quick for the largest table.
pub(super) const MAX_SAMPLED: usize = 5000;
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
        let by_position = matches!(options.columns.get(&Column::Address), Some(Choice::Position(_)));
        let likeliest = by_position.then(|| guess::separator(text, options));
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
                guess::refuse_side_by_side(&header, options)?;
                let (header, above) = (Rc::new(header.resolve(options)?), number + usize::from(!is_a_row));
                return Ok(Self { text, options, separator, above, header });
            }
        }
        Err(obstacle.unwrap_or_else(|| guess::missing_header(text)).into())
    }

    pub fn is_ours(&self) -> bool {
        self.header.is_ours
    }

    /// The first text of each row above the header, with its line.
    pub fn preamble(&self) -> impl Iterator<Item = (String, usize)> {
        let above = self.text.records(self.separator).take(self.above - usize::from(self.header.has_headings()));
        above.flatten().filter_map(|record| Some((record.first_text()?.into(), record.line)))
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
                Ok(record) => {
                    let filled = record.cells().filter(|cell| !cell.is_empty()).take(2).count();
                    Row { sheet: self, header: header.clone(), record, filled }
                }
                Err(problem) => return Some(Err(problem)),
            };
            if row.filled == 0 {
                return None;
            } else if Address::is_any(row.cell(Column::Address))
                || self.options.skips(row.line())
                || (self.is_ours() && row.has_several_cells())
                || (!row.has_several_cells() && row.is_remark())
            {
                return Some(Ok(row));
            }
            cells_tried += row.record.cells().filter(|cell| !cell.is_empty()).count();
            bytes_tried += row.span().1.offset - row.span().0.offset;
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
    let header = Header::new(record.cells(), record.width(), record.line);
    let [address, name] =
        [Column::Address, Column::Name].map(|column| header.candidates(column, options).first().copied());
    let (address, _) = address.zip(name)?;
    if !matches!(options.columns.get(&Column::Address), Some(Choice::Position(_))) {
        return Some((header, false));
    }
    match record.cell(address) {
        _ if options.skips(record.line) || record.exact(0).starts_with('#') => None,
        "" => None,
        cell if Address::is_any(cell) && cell.contains(|c: char| c.is_ascii_digit()) => {
            Some((Header::new(std::iter::empty(), super::records::MAX_COLUMNS, record.line), true))
        }
        _ => Some((header, false)),
    }
}

/// Where the address is found by position, any row with text there would pass for a header.
fn is_further_header(found: &Header, current: &Header) -> bool {
    let by_heading = |column| !found.candidates(column, &Options::default()).is_empty();
    let address = current.position(Column::Address).map_or("", |at| found.heading_at(at));
    address == current.heading(Column::Address) && !address.is_empty()
        || (by_heading(Column::Address) && by_heading(Column::Name))
}

pub(super) struct Row<'a> {
    sheet: &'a Sheet<'a>,
    pub header: Rc<Header>,
    record: Record,
    /// How many cells hold anything, counted up to two.
    filled: usize,
}

/// Whether a cell is a spreadsheet's complaint, such as `#REF!`.
fn is_error(cell: &str) -> bool {
    cell == "#N/A" || (cell.ends_with(['!', '?']) && !cell.contains(|c: char| c.is_lowercase() || c == ' '))
}

impl Row<'_> {
    pub fn line(&self) -> usize {
        self.record.line
    }

    pub fn span(&self) -> (Position, Position) {
        self.record.span
    }

    /// Whether it begins with `#`. A name may do so too, but its row has an address.
    pub fn is_remark(&self) -> bool {
        let is_named = || self.header.position(Column::Name) == Some(0) && Address::is_any(self.cell(Column::Address));
        let first = self.cell_at(0);
        first.starts_with('#') && !is_error(first) && !is_named()
    }

    /// Refuses a row whose cells have slipped, or are too long to be meant.
    pub fn check_shape(&self) -> Result<(), Problem> {
        let separator = char::from(self.sheet.separator);
        let is_row = |line: &str| {
            let cell =
                |column| Some(line.split(separator).nth(self.header.position(column)?)?.trim_matches(['"', ' ']));
            cell(Column::Name).is_some() && cell(Column::Address).is_some_and(|it| Address::parse(it, false).is_some())
        };
        let takes_in_rows = |at| self.record.exact(at).split(['\r', '\n']).skip(1).take(MAX_PREAMBLE).any(is_row);
        if !self.header.is_ours && self.record.has_line_breaks() && (0..self.record.width()).any(takes_in_rows) {
            return Err(Problem::fatal(
                self.line(),
                "a quote opens here and takes in the rows that follow; close or remove it",
            ));
        }
        let is_long = |cell: &str| cell.len() > MAX_DESCRIPTION && cell.chars().nth(MAX_DESCRIPTION).is_some();
        if let Some((column, _)) = self.header.read_columns().find(|&(column, _)| is_long(self.cell(column))) {
            return Err(self.problem(column, format_args!("a cell has at most {MAX_DESCRIPTION} characters")));
        }
        match (self.header.width..self.record.width()).map(|at| self.cell_at(at)).find(|cell| !cell.is_empty()) {
            Some(extra) if self.has_several_cells() && !self.cell(Column::Address).contains(' ') => {
                let cause =
                    format!("is past the last column; quote a cell that has a {} in it", separator.escape_default());
                Err(Problem::new(self.line(), cause).about(quoted(extra) + " ", quoted(extra)))
            }
            _ => Ok(()),
        }
    }

    /// Whether more than one holds anything.
    pub fn has_several_cells(&self) -> bool {
        self.filled > 1
    }

    /// The first text of a row that has no address.
    pub fn title(&self) -> &str {
        self.record.first_text().unwrap_or_default()
    }

    pub fn cell_at(&self, at: usize) -> &str {
        self.record.cell(at)
    }

    /// The cell as the table has it, before `replace`.
    pub fn original(&self, column: Column) -> &str {
        self.header.position(column).map_or("", |at| self.cell_at(at))
    }

    fn replaced(&self, column: Column) -> Option<&str> {
        self.sheet.options.replace.get(&column)?.get(self.original(column)).map(String::as_str)
    }

    pub fn is_replaced(&self, column: Column) -> bool {
        self.replaced(column).is_some()
    }

    pub fn cell(&self, column: Column) -> &str {
        self.replaced(column).unwrap_or_else(|| self.original(column))
    }

    /// Free text; `None` if the cell is empty.
    pub fn text(&self, column: Column) -> Option<String> {
        if self.header.is_ours && !self.is_replaced(column) {
            let text = self.record.exact(self.header.position(column)?);
            return (!text.is_empty()).then(|| export::unguard(text));
        }
        let cell = self.cell(column);
        if text::is_plain(cell) && !self.is_replaced(column) {
            return (!cell.is_empty()).then(|| cell.into());
        }
        // A cell that was wrapped in its spreadsheet is one line all the same.
        let lines = cell.split(char::is_control).map(str::trim).filter(|line| !line.is_empty());
        Some(lines.collect::<Vec<_>>().join(" ")).filter(|text| !text.is_empty())
    }

    /// The cell, unless it is empty or says "none".
    pub fn stated(&self, column: Column) -> Option<&str> {
        let cell = self.cell(column);
        let cell = if cell.as_bytes().first()? == &b'\'' { cell.trim_start_matches('\'') } else { cell };
        (!is_blank(cell)).then_some(cell)
    }

    /// The tables that its table or function cell names, if that can be read.
    pub fn named_tables(&self) -> Option<Vec<Table>> {
        words::functions(self.stated(Column::Table).or(self.stated(Column::Function))?).ok()
    }

    /// What the cell means, if it is [stated](Self::stated).
    pub fn read<T>(&self, column: Column, parse: impl FnOnce(&str) -> Result<T, String>) -> Result<Option<T>, Problem> {
        self.stated(column).map(parse).transpose().map_err(|why| self.problem(column, why))
    }

    pub fn problem(&self, column: Column, cause: impl Display) -> Problem {
        let cell = quoted(self.cell(column));
        let shown = self.header.position(column).map_or_else(|| text::word(&column), |at| self.header.shown(at));
        Problem::new(self.line(), cause).about(format!("{cell} in column {shown}: "), cell)
    }

    /// The column as `columns` names it.
    pub fn choice(&self, column: Column) -> String {
        self.header.choice(self.header.position(column).unwrap_or(0))
    }
}
