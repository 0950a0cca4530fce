//! A table's problems, grouped by cause, and the `map` that mends them.

use std::fmt::Write;
use std::path::{Path, PathBuf};

use rtud_table::{Fix, Options, Problem, Remedy};

use super::keys::MapKeys;
use crate::config::Error;

/// How many causes are shown, and how many further cells and lines for each.
const MAX_CAUSES: usize = 20;
const MAX_EXAMPLES: usize = 12;
/// A `map` with more fixes than this would be no help.
const MAX_FIXES: usize = 400;

struct Group {
    first: Problem,
    /// Its other rows.
    lines: std::collections::BTreeSet<usize>,
    examples: Vec<String>,
}

pub(super) struct ProblemReport {
    path: PathBuf,
    groups: Vec<Group>,
    has_more_causes: bool,
    fixes: usize,
    /// The keys whose values are guesses.
    guessed: Vec<String>,
    skips_rows: bool,
    several_maps: Option<String>,
}

impl ProblemReport {
    pub fn new(path: &Path) -> Self {
        let (groups, guessed) = (Vec::new(), Vec::new());
        Self {
            path: path.into(),
            groups,
            has_more_causes: false,
            fixes: 0,
            guessed,
            skips_rows: false,
            several_maps: None,
        }
    }

    /// Takes one round's problems, and adds their fixes to `keys`. Returns the options for another round, if that could
    /// get further.
    pub fn add(&mut self, problems: Vec<Problem>, keys: &mut MapKeys) -> Option<Options> {
        let fixes_before = self.fixes;
        // Rows that disagree on a key must not undo each other's fix.
        let mut settled = Vec::new();
        for problem in problems {
            let skip = [Fix::append("skip_lines", problem.line)];
            let fixes = match &problem.remedy {
                Remedy::NoRows if self.skips_rows => {
                    // Leaving out every row is no advice.
                    self.fixes = 0;
                    return None;
                }
                Remedy::None | Remedy::NoRows => &[][..],
                Remedy::SkipRow => &skip,
                Remedy::Sure(fixes) | Remedy::Guess(fixes) => fixes,
                Remedy::SeveralMaps(maps) => {
                    self.several_maps = Some(crate::list(maps.iter().map(|fixes| keys.with(fixes).inline())));
                    &[]
                }
            };
            for fix in fixes {
                if self.fixes < MAX_FIXES && (fix.appends || !settled.contains(&fix.path)) && keys.apply(fix) {
                    settled.push(fix.path.clone());
                    self.fixes += 1;
                    self.skips_rows |= matches!(problem.remedy, Remedy::SkipRow);
                    if matches!(problem.remedy, Remedy::Guess(_)) && !self.guessed.contains(&fix.path[0]) {
                        self.guessed.push(fix.path[0].clone());
                    }
                }
            }
            self.group(problem);
        }
        keys.options().filter(|_| self.fixes > fixes_before)
    }

    fn group(&mut self, problem: Problem) {
        let has_room = self.groups.len() < MAX_CAUSES;
        match self.groups.iter_mut().find(|group| group.first.cause == problem.cause) {
            Some(group) => {
                group.lines.extend(Some(problem.line).filter(|&line| line != group.first.line));
                let is_new = |it: &String| group.first.example.as_ref() != Some(it) && !group.examples.contains(it);
                let example = problem.example.filter(|it| group.examples.len() < MAX_EXAMPLES && is_new(it));
                group.examples.extend(example);
            }
            None if has_room => {
                self.groups.push(Group { first: problem, lines: Default::default(), examples: Vec::new() })
            }
            None => self.has_more_causes = true,
        }
    }

    /// `loads` says that the table loads with `keys`.
    pub fn into_error(self, keys: &MapKeys, loads: bool) -> Error {
        let mut text = String::new();
        self.write(&mut text, keys, loads).expect("a string takes any text");
        Error::new(text.trim_end())
    }

    fn write(&self, out: &mut String, keys: &MapKeys, loads: bool) -> std::fmt::Result {
        for Group { first, lines, examples } in &self.groups {
            writeln!(out, "{}:{}: {}{}", self.path.display(), first.line, first.subject, first.cause)?;
            if !lines.is_empty() || !examples.is_empty() {
                let numbers = lines.iter().take(MAX_EXAMPLES).map(usize::to_string);
                let more = lines.len().checked_sub(MAX_EXAMPLES + 1).map(|more| format!("and {} more", more + 1));
                let at = if lines.is_empty() {
                    String::new()
                } else {
                    format!(" at line {}", crate::list(numbers.chain(more)))
                };
                let colon = if examples.is_empty() { "" } else { ": " };
                writeln!(out, "    the same{at}{colon}{}", crate::list(examples))?;
            }
        }
        if self.has_more_causes {
            writeln!(out, "There are more problems, of other kinds.")?;
        }
        if let Some(maps) = &self.several_maps {
            return writeln!(out, "Write the map so:\nmap = [{maps}]");
        }
        if self.fixes == 0 {
            return Ok(());
        }
        write!(
            out,
            "{}",
            if loads { "The table loads with the map below." } else { "The map below mends some of this." }
        )?;
        if !self.guessed.is_empty() {
            let keys = crate::list(self.guessed.iter().map(|key| format!("`{key}`")));
            write!(out, " Check what it guesses against the device's manual: {keys}.")?;
        }
        if self.skips_rows {
            write!(out, " It leaves out the rows in skip_lines; correct those in the table, or with `replace`.")?;
        }
        writeln!(out, "\n{}", keys.written())
    }
}
