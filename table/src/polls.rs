//! The files of modpoll and its kin. Their registers' rows begin with "ref", and others with "device" or "poll".

use super::cells::Row;
use super::options::Options;
use super::problems::{Problem, Remedy};
use super::words;

#[derive(Default)]
pub(super) struct Polls {
    pub has_references: bool,
    devices: usize,
}

impl Polls {
    pub fn note(&mut self, row: &Row<'_>) {
        self.has_references |= matches!(row.cell_at(0), "ref" | "reference") && row.header.unread().next() == Some(0);
        self.devices += usize::from(row.cell_at(0) == "device");
    }

    pub fn is_register(&self, row: &Row<'_>) -> bool {
        !(self.has_references && matches!(row.cell_at(0), "poll" | "device"))
    }

    /// A row that is no register can be left out once the map has all that it says.
    pub fn problem(&self, row: &Row<'_>, options: &Options) -> Problem {
        let problem =
            |what: &str| Problem::new(row.line(), format!("the row is for a device or a poll, not a register{what}"));
        let differ = "use a `map` for each, with the other lines in `skip_lines`";
        let gives = |key| problem(&format!(", and gives the `{key}` of those below it; where these differ, {differ}"));
        let tables: Vec<_> = row.record.filled().filter_map(|cell| words::table(cell).ok()).collect();
        match row.record.filled().find_map(|cell| words::order(cell).ok()) {
            _ if row.cell_at(0) == "device" && self.devices > 1 => problem(&format!("; for several devices, {differ}")),
            _ if !tables.is_empty() && options.table.is_none_or(|it| !tables.contains(&it)) => {
                gives("table").words(&["table"], tables)
            }
            Some(order) if options.order != Some(order) => gives("order").words(&["order"], [order]),
            _ => problem("; it belongs in `skip_lines`").with(Remedy::Skip),
        }
    }
}
