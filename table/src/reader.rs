//! The state of reading one table. The other modules add a method for each thing that a row can say.

use std::cell::OnceCell;

use rtud_image::{Point, SlaveId, Table};

use super::clashes::Clashes;
use super::columns::Column;
use super::doubt::Doubt;
use super::hints::Hints;
use super::numbers;
use super::options::Options;
use super::problems::{Fix, Problem};
use super::rows::{Destination, Rows};
use super::sheet::Sheet;
use super::summary::PassedOver;
use super::survey::Survey;
use super::text::{self, quoted};
use super::titles::{self, Title};

/// What holds for all rows of one table, and what the rows so far have declared.
pub(super) struct Reader<'a> {
    pub sheet: &'a Sheet<'a>,
    pub options: &'a Options,
    pub slave: &'a Destination<'a>,
    pub survey: &'a Survey,
    /// For rows that name none: that of the last title such as "Input registers", or else the map's.
    pub table: Option<Table>,
    pub rows: Rows,
    /// In a table of several slaves, the one whose rows count.
    pub only: Option<SlaveId>,
    pub noted: Vec<Doubt>,
    pub overlaps_noted: usize,
    pub clashes: Clashes,
    hints: OnceCell<Hints>,
}

impl<'a> Reader<'a> {
    pub fn new(sheet: &'a Sheet<'a>, survey: &'a Survey, slave: &'a Destination<'a>) -> Result<Self, Vec<Problem>> {
        let (options, mut rows) = (sheet.options, Rows::default());
        let only = options.slave.or((survey.slaves.len() > 1).then_some(slave.id));
        if let Some(first) =
            survey.slaves.first().filter(|_| only.is_some_and(|id| !survey.slaves.contains(&id)) && !sheet.is_ours())
        {
            let cause = format!(
                "no row is for this slave; set `slave` to the id whose rows count, one of {}",
                text::list(&survey.slaves)
            );
            return Err(Problem::new(sheet.header.line, cause).guess([Fix::key("slave", first)]).into());
        }
        if let Some(id) = survey.slaves.first().filter(|&&id| only.is_none() && id != slave.id && !sheet.is_ours()) {
            let what = format!("the rows are marked for slave {id}, and are served as slave {}", slave.id);
            rows.note(sheet.header.line, what);
        }
        if let Some(note) = &survey.note {
            rows.note(sheet.header.line, note.clone());
        }
        let mut reader = Self {
            sheet,
            options,
            slave,
            survey,
            table: options.table,
            rows,
            only,
            noted: Vec::new(),
            overlaps_noted: 0,
            clashes: Clashes::new(slave.points),
            hints: OnceCell::new(),
        };
        for (text, line) in sheet.preamble() {
            if options.skips(line) {
                reader.rows.counts.passed_over(PassedOver::Skipped, 1);
            }
            let has_other_say =
                options.table.is_some() || reader.survey.referenced_table.is_some_and(|it| it != Table::Coil);
            reader.take_title(&text, !has_other_say, line);
        }
        Ok(reader)
    }

    pub fn hints(&self) -> &Hints {
        self.hints.get_or_init(|| Hints::of(self.sheet))
    }

    /// Lets a title that `may_decide` set the table for the rows below it, and notes one that names another in vain.
    pub fn take_title(&mut self, text: &str, may_decide: bool, line: usize) {
        let named = match titles::read(text) {
            Title::Heads(table) if may_decide => return self.table = Some(table),
            Title::Heads(table) => vec![table],
            Title::Mentions(tables) => tables,
        };
        let rows_say = self.sheet.header.has(Column::Table) || self.sheet.header.has(Column::Function);
        if let Some(table) = self.table.filter(|table| !named.is_empty() && !named.contains(table) && !rows_say) {
            let what = format!(
                "{} is not taken to name the table, so the rows below stay in {table}; see `table`",
                quoted(text)
            );
            self.rows.note(line, what);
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
