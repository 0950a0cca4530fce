//! `map`: a slave's register tables.
//!
//! A table with problems is read again with the keys that would mend them, since one problem hides others. So the user
//! gets all of them at once, with a `map` that is known to load.

mod keys;
mod report;
mod section;

use std::path::Path;
use std::sync::Arc;

use encoding_rs::Encoding;
use rtud_table::point::Defaults;
use rtud_table::{Destination, Options, RegisterTable, Rows};

use super::Result;
use super::draft::SlaveDraft;
use super::source::{self, Source};
use super::toml::TomlValue;
use keys::MapKeys;
use report::ProblemReport;
use section::MapSection;

/// How often a table is read at most, and after how much [work](RegisterTable::work) no further round begins.
const MAX_ROUNDS: usize = 16;
const MAX_WORK_ON_PROBLEMS: usize = 32 << 20;
/// After this much work on all tables together, no further one is begun. It is a few seconds.
const MAX_WORK: usize = 96 << 20;

/// Reads a configuration's tables. It keeps the last one, which the next slave often shares.
#[derive(Default)]
pub(super) struct Tables {
    last: Option<OpenTable>,
    earlier_work: usize,
}

struct OpenTable {
    table: RegisterTable,
    /// It has no text, which the places of the table's points would keep in memory.
    file: Arc<Source>,
    encoding: Option<&'static Encoding>,
    /// The line of the first letter that was taken for Windows-1252.
    assumed_at: Option<usize>,
}

impl Tables {
    /// Adds the rows of the table that `item` names.
    pub fn read(&mut self, item: &TomlValue<'_>, defaults: &Defaults, draft: &mut SlaveDraft) -> Result<()> {
        let MapSection { file, encoding, options } = MapSection::read(item)?;
        let open = self.open(&file.path()?, encoding).map_err(|why| file.place().error(why))?;
        if let Some(line) = open.assumed_at {
            let advice = "if its letters come out wrong, name the code page, as in encoding = \"windows-1250\"";
            let what = format!("the table is not UTF-8, so Windows-1252 was assumed; {advice}");
            draft.note(&open.file.at_line(line), what);
        }
        let slave = Destination {
            id: draft.spec.id,
            defaults,
            room: draft.room_left(),
            points: &draft.spec.points,
            place_of: &|index| draft.places[index].to_string(),
            complete: &|point| draft.complete(point),
        };
        let rows = open.read(item, &options, &slave)?;
        draft.add_rows(rows, &open.file)
    }

    fn open(&mut self, path: &Path, encoding: Option<&'static Encoding>) -> Result<&mut OpenTable, String> {
        if self.earlier_work + self.last.as_ref().map_or(0, |last| last.table.work()) > MAX_WORK {
            return Err("the tables are too large together, counting each once for every `map` that names it".into());
        }
        if let Some(other) = self.last.take_if(|last| (&*last.file.path, last.encoding) != (path, encoding)) {
            self.earlier_work += other.table.work();
        }
        let open = self.last.take().map_or_else(|| OpenTable::new(path, encoding), Ok)?;
        Ok(self.last.insert(open))
    }
}

impl OpenTable {
    fn new(path: &Path, encoding: Option<&'static Encoding>) -> Result<Self, String> {
        let (text, is_assumed) = source::read_table(path, encoding)?;
        let first_letter = text.find(|c: char| !c.is_ascii()).filter(|_| is_assumed);
        Ok(Self {
            assumed_at: first_letter.map(|offset| source::line_at(&text, offset)),
            table: RegisterTable::new(path.display().to_string(), text),
            file: Source::new(path, String::new()),
            encoding,
        })
    }

    /// The rows, or else all problems with the keys that would mend them.
    fn read(&mut self, item: &TomlValue<'_>, options: &Options, slave: &Destination<'_>) -> Result<Rows> {
        let work_before = self.table.work();
        let mut problems = match self.table.read(options, slave) {
            Ok(rows) => return Ok(rows),
            Err(problems) => problems,
        };
        let (mut report, mut keys) = (ProblemReport::new(&self.file.path), MapKeys::of(item));
        for _ in 1..MAX_ROUNDS {
            if self.table.work() - work_before > MAX_WORK_ON_PROBLEMS {
                break;
            }
            let Some(options) = report.add(std::mem::take(&mut problems), &mut keys) else { break };
            match self.table.read(&options, slave) {
                Ok(_) => return Err(report.into_error(&keys, true)),
                Err(more) => problems = more,
            }
        }
        report.add(problems, &mut keys);
        Err(report.into_error(&keys, false))
    }
}
