//! The state of reading one table. The other modules add a method for each thing that a row can say.

use std::cell::RefCell;

use rtud_image::{Point, SlaveId};

use super::clashes::Clashes;
use super::columns::Column;
use super::numbers::Address;
use super::options::Options;
use super::problems::{Findings, Problem};
use super::rows::{Destination, Rows};
use super::sheet::Sheet;
use super::summary::Fate;
use super::survey::Survey;
use super::titles::Titles;
use super::{Reading, numbers, text, types};

/// Reading ends at this many problems.
const MAX_PROBLEMS: usize = 20_000;

/// What holds for all rows of one table, and what the rows so far have declared.
pub(super) struct Reader<'a> {
    pub sheet: &'a Sheet<'a>,
    pub options: &'a Options,
    pub slave: &'a Destination<'a>,
    pub survey: &'a Survey,
    pub titles: Titles,
    pub rows: Rows,
    /// In a table of several slaves, the one whose rows count.
    pub only: Option<SlaveId>,
    pub doubts: RefCell<Findings>,
    pub clashes: Clashes,
}

impl<'a> Reader<'a> {
    pub fn new(sheet: &'a Sheet<'a>, survey: &'a Survey, slave: &'a Destination<'a>) -> Result<Self, Problem> {
        let (options, line) = (sheet.options, sheet.header.line);
        let only = options.slave.or((survey.slaves.len() > 1).then_some(slave.id));
        let (doubts, clashes) = (RefCell::new(survey.doubts.iter().cloned().collect()), Clashes::new(slave.points));
        let reader = Self {
            sheet,
            options,
            slave,
            survey,
            titles: Titles::new(options.table),
            rows: Rows::default(),
            only,
            doubts,
            clashes,
        };
        match (survey.slaves.first(), only) {
            (Some(_), Some(id)) if !survey.slaves.contains(&id) && !sheet.is_ours() => {
                let cause = format!("no row is for this slave; the table has the ids {}", text::list(&survey.slaves));
                return Err(Problem::new(line, cause).values(&["slave"], survey.slaves.iter().take(4)));
            }
            (Some(&id), None) if id != slave.id => {
                let what = format!("the rows are marked for slave {id}, and are served as slave {}", slave.id);
                reader.doubt(Problem::new(line, what));
            }
            _ => {}
        }
        Ok(reader)
    }

    pub fn read(mut self) -> Reading {
        self.read_preamble();
        let (gaps, rows_in_gaps) = self.survey.others(self.only);
        self.rows.counts.add(Fate::OtherSlave, rows_in_gaps);
        let (mut problems, mut count) = (Findings::default(), 0);
        for row in self.sheet.rows_without(gaps) {
            let Err(problem) = row.and_then(|row| self.add(&row)) else { continue };
            count += if problem.ends_reading { MAX_PROBLEMS } else { 1 };
            problems.add(problem);
            if count >= MAX_PROBLEMS {
                break;
            }
        }
        Reading { rows: self.rows, problems: problems.0, doubts: self.doubts.into_inner().0 }
    }

    /// Without headings, what stands above the first row may have been meant as one.
    fn read_preamble(&mut self) {
        let header = &self.sheet.header;
        let is_known = |column| !header.candidates(column, &Options::default()).is_empty();
        if header.has_headings()
            && self.options.finds_address_by_position()
            && !is_known(Column::Address)
            && !is_known(Column::Name)
        {
            self.doubt(Problem::new(
                header.line,
                "this row is taken for the headings; if it is no register, add its line to `skip_lines`",
            ));
        }
        for row in self.sheet.preamble() {
            let is_skipped = self.options.skips(row.line());
            self.rows.counts.add(Fate::Skipped, is_skipped.into());
            if !(is_skipped && self.options.table.is_some()) {
                self.titles.take(row.title(), row.line(), header.has_headings());
            }
            let is_like_row = Address::is_numeral(row.cell(Column::Address)) || types::is_type(row.cell(Column::Type));
            if is_like_row && !is_skipped && !header.has_headings() {
                self.doubt(row.problem_of(
                    row.cell(Column::Name),
                    "is left out; correct its row, or add the line to `skip_lines`",
                ));
            }
        }
    }

    /// One of the slave's points or, past those, of the table's.
    pub fn point(&self, index: usize) -> &Point {
        self.slave.points.get(index).unwrap_or_else(|| &self.rows.points[index - self.slave.points.len()])
    }

    /// Where that point is declared.
    pub fn place_of(&self, index: usize) -> String {
        match index.checked_sub(self.slave.points.len()) {
            Some(own) => format!("{}:{}", self.sheet.text.name, self.rows.lines[own]),
            None => (self.slave.place_of)(index),
        }
    }

    /// The decimal mark of `text`, where it is known. Whoever separates cells with commas writes decimal points.
    pub fn decimal(&self, text: &str) -> Option<char> {
        self.options.decimal.or((self.sheet.separator == b',' && !text.contains(',')).then_some('.'))
    }

    pub fn count(&self, text: &str) -> Result<usize, String> {
        let number = numbers::number(text, self.decimal(text))?.as_int();
        number.and_then(|it| it.try_into().ok()).ok_or_else(|| "this is not a count".into())
    }
}
