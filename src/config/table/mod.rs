//! Register tables as vendors and spreadsheets save them. Whatever could be read in two ways is an error that names
//! the key which settles it.
//!
//! A table with problems is read again with the keys that would mend them, since one problem hides others. So the user
//! gets all of them at once, with a `map` that is known to load.

mod clashes;
mod columns;
mod guess;
mod header;
mod hints;
mod likely;
mod linear;
mod notes;
mod numbers;
mod options;
mod place;
mod problems;
mod records;
mod row;
mod row_type;
mod rules;
mod scale;
mod sheet;
mod size;
mod summary;
mod survey;
mod titles;
mod types;
mod words;

use std::path::Path;

use encoding_rs::Encoding;

use super::Result;
use super::draft::SlaveDraft;
use super::point::Defaults;
use super::source::{Location, Source, quoted};
use super::toml::TomlValue;
use columns::Column;
use options::{MapKeys, Options};
use problems::{Problem, ProblemReport};
use records::TableText;
use row::Reader;
use sheet::Sheet;
use summary::{PassedOver, RowCounts};
use survey::Survey;

/// How often a table is read at most, and after how much [work](TableText::work) no further round begins.
const MAX_ROUNDS: usize = 16;
const MAX_WORK_ON_PROBLEMS: usize = 32 << 20;
/// After this much work on all tables together, no further one is begun. It is a few seconds.
const MAX_WORK: usize = 96 << 20;
/// A round ends at this many problems. Their fixes mostly mend the rest too.
const MAX_PROBLEMS: usize = 2000;

/// Reads a configuration's tables. It keeps the last one, which the next slave often shares.
#[derive(Default)]
pub(super) struct Tables {
    last: Option<OpenTable>,
    earlier_work: usize,
}

struct OpenTable {
    text: TableText,
    encoding: Option<&'static Encoding>,
    /// The first letter that was taken for Windows-1252.
    assumed_at: Option<Location>,
    /// With the keys that it was made under.
    survey: Option<(String, Survey)>,
}

impl Tables {
    /// Adds the rows of the table that `item` names, which is a `map` section or just a path.
    pub fn read(&mut self, item: &TomlValue<'_>, defaults: &Defaults, draft: &mut SlaveDraft) -> Result<()> {
        let (file, options) = Options::read(item)?;
        let table = self.open(&file.path()?, options.encoding).map_err(|why| file.place().error(why))?;
        if let Some(place) = &table.assumed_at {
            let advice = "if its letters come out wrong, name the code page, as in encoding = \"windows-1250\"";
            draft.note(place, format!("the table is not UTF-8, so Windows-1252 was assumed; {advice}"));
        }
        let (start, work_before, mut keys) = (draft.checkpoint(), table.text.work(), MapKeys::of(item));
        let mut problems = match read_once(table, &keys, &options, defaults, draft) {
            Ok(counts) => {
                let (path, id) = (table.text.path().display(), draft.spec.id);
                draft.table_summaries.push(format!("{path}, slave {id}: {counts}"));
                return Ok(());
            }
            Err(problems) => problems,
        };
        let mut report = ProblemReport::new(table.text.path());
        for _ in 1..MAX_ROUNDS {
            if table.text.work() - work_before > MAX_WORK_ON_PROBLEMS {
                break;
            }
            let Some(options) = report.add(std::mem::take(&mut problems), &mut keys) else { break };
            draft.go_back(start);
            match read_once(table, &keys, &options, defaults, draft) {
                Ok(_) => return Err(report.into_error(&keys, true)),
                Err(more) => problems = more,
            }
        }
        report.add(problems, &mut keys);
        Err(report.into_error(&keys, false))
    }

    fn open(&mut self, path: &Path, encoding: Option<&'static Encoding>) -> Result<&mut OpenTable, String> {
        if self.earlier_work + self.last.as_ref().map_or(0, |last| last.text.work()) > MAX_WORK {
            return Err("the tables are too large together, counting each once for every `map` that names it".into());
        }
        if let Some(other) = self.last.take_if(|last| (last.text.path(), last.encoding) != (path, encoding)) {
            self.earlier_work += other.text.work();
        }
        let table = match self.last.take() {
            Some(table) => table,
            None => {
                let (source, is_assumed) = Source::table(path, encoding)?;
                let first_letter = || source.at(source.text.find(|c: char| !c.is_ascii()).unwrap_or(0)).line();
                let line = is_assumed.then(first_letter);
                let text = TableText::new(source);
                OpenTable { assumed_at: line.map(|line| text.place(line)), text, encoding, survey: None }
            }
        };
        Ok(self.last.insert(table))
    }
}

fn read_once(
    table: &mut OpenTable,
    keys: &MapKeys,
    options: &Options,
    defaults: &Defaults,
    draft: &mut SlaveDraft,
) -> Result<RowCounts, Vec<Problem>> {
    let (sheet, keys) = (Sheet::new(&table.text, options)?, keys.without_slave());
    let survey = match table.survey.take() {
        Some((same, survey)) if same == keys => survey,
        _ => Survey::of(&sheet)?,
    };
    let (_, survey) = table.survey.insert((keys, survey));
    let start = draft.checkpoint();
    let mut reader = Reader::new(&sheet, survey, defaults, draft)?;
    let (gaps, rows_in_gaps) = survey.others(reader.only);
    reader.counts.passed_over(PassedOver::OtherSlave, rows_in_gaps);
    let mut problems = Vec::new();
    for row in sheet.rows_without(gaps) {
        if let Err(problem) = row.and_then(|row| reader.add(&row, draft)) {
            let is_final = problem.ends_reading();
            problems.push(problem);
            if is_final || problems.len() == MAX_PROBLEMS {
                break;
            }
        }
    }
    let has_content =
        draft.spec.points.len() > start.points || (sheet.is_ours() && draft.spec.ranges.len() > start.ranges);
    if problems.is_empty() && !has_content {
        let whose =
            if sheet.header.has(Column::Slave) { format!(" for slave {}", draft.spec.id) } else { String::new() };
        problems.push(Problem::no_rows(sheet.header.line, format!("no row with a name{whose} follows this header")));
    }
    if !problems.is_empty() {
        return Err(problems);
    }
    let unread = crate::list(
        sheet.header.unread().map(|at| sheet.header.heading_at(at)).filter(|it| !it.is_empty()).take(30).map(quoted),
    );
    if !unread.is_empty() {
        draft.note(
            &sheet.text.place(sheet.header.line),
            format!("these columns are not read: {unread}; see `columns` if one matters"),
        );
    }
    Ok(reader.counts)
}
