//! Register tables as vendors and spreadsheets save them: text in, rows out. Whatever could be read in two ways is a
//! problem that names the key which settles it. It opens no file.

mod clashes;
mod columns;
mod doubt;
pub mod export;
mod guess;
mod header;
mod hints;
mod likely;
mod linear;
pub mod modicon;
mod notes;
mod numbers;
mod options;
mod place;
pub mod point;
mod problems;
mod reader;
mod records;
mod row;
mod row_type;
mod rows;
mod rules;
mod scale;
mod sheet;
mod size;
mod summary;
mod survey;
pub mod text;
pub mod time;
mod titles;
mod types;
mod unread;
mod words;

pub use columns::{Choice, Column};
pub use options::{Lines, Options};
pub use problems::{Fix, Problem, Remedy};
use reader::Reader;
pub use records::MAX_COLUMNS;
use records::TableText;
pub use rows::{DeclaredRange, Destination, MAX_NOTES, MAX_POINTS, Room, Rows};
use sheet::Sheet;
use summary::PassedOver;
use survey::Survey;
pub use types::{TypeWords, parse_own as parse_own_type};

/// Reading ends at this many problems. Their fixes mostly mend the rest too.
const MAX_PROBLEMS: usize = 2000;

/// A table, which may be read for several slaves.
pub struct RegisterTable {
    text: TableText,
    /// With the options that it was made under.
    survey: Option<(Options, Survey)>,
}

impl RegisterTable {
    /// Messages call it `name`.
    pub fn new(name: String, text: String) -> Self {
        Self { text: TableText::new(name, text), survey: None }
    }

    /// How much reading there has been so far, counted in bytes.
    pub fn work(&self) -> usize {
        self.text.work()
    }

    pub fn read(&mut self, options: &Options, slave: &Destination<'_>) -> Result<Rows, Vec<Problem>> {
        let sheet = Sheet::new(&self.text, options)?;
        let for_any_slave = Options { slave: None, ..options.clone() };
        let survey = match self.survey.take() {
            Some((same, survey)) if same == for_any_slave => survey,
            _ => Survey::of(&sheet)?,
        };
        let (_, survey) = self.survey.insert((for_any_slave, survey));
        let mut rows = read_rows(&sheet, survey, slave)?;
        if rows.points.is_empty() && (rows.ranges.is_empty() || !sheet.is_ours()) {
            let whose =
                if sheet.header.has(Column::Slave) { format!(" for slave {}", slave.id) } else { String::new() };
            let cause = format!("no row with a name{whose} follows this header");
            return Err(Problem::no_rows(sheet.header.line, cause).into());
        }
        let headings = sheet.header.unread().map(|at| sheet.header.heading_at(at)).filter(|it| !it.is_empty());
        let unread = text::list(headings.take(30).map(text::quoted));
        if !unread.is_empty() {
            rows.note(sheet.header.line, format!("these columns are not read: {unread}; see `columns` if one matters"));
        }
        Ok(rows)
    }
}

fn read_rows(sheet: &Sheet<'_>, survey: &Survey, slave: &Destination<'_>) -> Result<Rows, Vec<Problem>> {
    let mut reader = Reader::new(sheet, survey, slave)?;
    let (gaps, rows_in_gaps) = survey.others(reader.only);
    reader.rows.counts.passed_over(PassedOver::OtherSlave, rows_in_gaps);
    let mut problems = Vec::new();
    for row in sheet.rows_without(gaps) {
        if let Err(problem) = row.and_then(|row| reader.add(&row)) {
            let is_final = problem.ends_reading();
            problems.push(problem);
            if is_final || problems.len() == MAX_PROBLEMS {
                break;
            }
        }
    }
    if problems.is_empty() { Ok(reader.rows) } else { Err(problems) }
}
