//! A row's cells, by the kind of their column.

use std::fmt::Display;
use std::rc::Rc;

use super::columns::Column;
use super::export;
use super::header::Header;
use super::headerless::MAX_PREAMBLE;
use super::numbers::{AMBIGUOUS_MARK, Address, split_unit};
use super::options::Options;
use super::point::MAX_DESCRIPTION;
use super::problems::Problem;
use super::records::Record;
use super::text::{self, quoted};
use super::words::is_blank;

pub(super) struct Row<'a> {
    pub options: &'a Options,
    pub header: Rc<Header>,
    pub record: Record,
}

/// Whether a cell is a spreadsheet's complaint, such as `#REF!`.
fn is_error(cell: &str) -> bool {
    cell == "#N/A" || (cell.ends_with(['!', '?']) && !cell.contains(|c: char| c.is_lowercase() || c == ' '))
}

impl Row<'_> {
    pub fn line(&self) -> usize {
        self.record.line
    }

    /// Whether it begins with `#`. A name may do so too, but its row has an address.
    pub fn is_remark(&self) -> bool {
        let is_named = || self.header.position(Column::Name) == Some(0) && Address::is_any(self.cell(Column::Address));
        let first = self.cell_at(0);
        first.starts_with('#') && !is_error(first) && !is_named()
    }

    /// Refuses a row whose cells have slipped, or are too long to be meant.
    pub fn check_shape(&self, separator: char) -> Result<(), Problem> {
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
                Err(self.problem_of(extra, cause))
            }
            _ => Ok(()),
        }
    }

    /// Whether more than one holds anything.
    pub fn has_several_cells(&self) -> bool {
        self.record.filled().nth(1).is_some()
    }

    /// The first text of a row that has no address, after a section's number.
    pub fn title(&self) -> &str {
        self.record.filled().find(|cell| cell.contains(char::is_alphabetic)).unwrap_or_default()
    }

    pub fn cell_at(&self, at: usize) -> &str {
        self.record.cell(at)
    }

    /// The cell as the table has it, before `replace`.
    pub fn original(&self, column: Column) -> &str {
        self.header.position(column).map_or("", |at| self.cell_at(at))
    }

    fn replaced(&self, column: Column) -> Option<&str> {
        self.options.replace.get(&column)?.get(self.original(column)).map(String::as_str)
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
            let at = self.header.position(column)?;
            let text = if self.header.is_padded { self.record.cell(at) } else { self.record.exact(at) };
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
        Some(self.cell(column).trim_start_matches('\'')).filter(|cell| !is_blank(cell))
    }

    /// What the cell means, if it is [stated](Self::stated).
    pub fn read<T>(&self, column: Column, parse: impl FnOnce(&str) -> Result<T, String>) -> Result<Option<T>, Problem> {
        self.stated(column).map(parse).transpose().map_err(|why| match self.problem(column, &why) {
            problem if why == AMBIGUOUS_MARK => problem.words(&["decimal"], [".", ","]),
            problem => self.unclear(problem, column),
        })
    }

    /// Asks what the cell stands for.
    pub fn unclear(&self, problem: Problem, column: Column) -> Problem {
        match split_unit(self.cell(column)) {
            (Some(number), _) if column == Column::Scale => self.replace_with(problem, column, &[number]),
            _ => self.replace_with(problem, column, column.usual_cells()),
        }
    }

    pub fn replace_with(&self, problem: Problem, column: Column, cells: &[impl Display]) -> Problem {
        problem.words(&["replace", &text::word(&column), self.original(column)], cells)
    }

    /// `cause` follows the point's name.
    pub fn problem_of(&self, name: &str, cause: impl Display) -> Problem {
        Problem::new(self.line(), cause).about(quoted(name) + " ", quoted(name))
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
