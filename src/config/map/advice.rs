//! Finding all of a refused table's problems, and trying the keys that would settle them.
//!
//! One problem hides others, so the table is read again with each key that is safe to print, and then with the
//! first way of each choice. Such a way only serves to look further. It never gets into the printed map.

use rtud_table::text::ranges;
use rtud_table::{Destination, Finding, Fix, Reading, RegisterTable, Remedy};

use super::keys::MapKeys;

const MAX_ROUNDS: usize = 24;
/// After this much [work](RegisterTable::work), the table is not read again.
const MAX_WORK: usize = 32 << 20;

/// A finding, with what is done about it.
pub(super) struct Step {
    pub finding: Finding,
    /// The keys with which reading goes on.
    pub tried: Vec<Fix>,
    /// The keys for the printed map, some with a blank.
    pub printed: Vec<Fix>,
    /// For a choice, the ways of the first case, beginning with the one that is tried.
    pub ways: Vec<Fix>,
}

pub(super) struct Advice<'a> {
    table: &'a mut RegisterTable,
    slave: &'a Destination<'a>,
    /// As the user wrote them.
    pub keys: MapKeys,
    work_left: usize,
    pub steps: Vec<Step>,
    /// What no key settles.
    pub rest: Vec<Finding>,
    /// The table loads with all that is tried.
    pub loads: bool,
}

impl<'a> Advice<'a> {
    pub fn new(
        table: &'a mut RegisterTable,
        slave: &'a Destination<'a>,
        keys: MapKeys,
        mut problems: Vec<Finding>,
        mut doubts: Vec<Finding>,
    ) -> Self {
        let mut advice =
            Self { table, slave, keys, work_left: MAX_WORK, steps: Vec::new(), rest: Vec::new(), loads: false };
        for _ in 0..MAX_ROUNDS {
            let before = advice.steps.len();
            doubts = advice.settle(doubts, Self::skip);
            for fill in [Self::harmless, Self::skip, Self::column, Self::choice] {
                if advice.steps.len() == before {
                    problems = advice.settle(problems, fill);
                }
            }
            // A printed key may remove a doubt, so those wait for a round that has none.
            if advice.steps[before..].iter().all(|step| !step.ways.is_empty()) {
                advice.settle(doubts, Self::choice);
            }
            if advice.steps.len() == before {
                advice.loads = problems.is_empty();
                break;
            }
            let Some(reading) = advice.read(&advice.tried_keys()) else { break };
            (problems, doubts) = (reading.problems, reading.doubts);
        }
        advice.rest = problems;
        advice
    }

    pub fn has_choices(&self) -> bool {
        self.steps.iter().any(|step| !step.ways.is_empty())
    }

    /// A row that is needless with one table or one address column may be needed with another.
    fn knows_places(&self) -> bool {
        self.steps
            .iter()
            .flat_map(|step| &step.ways)
            .all(|way| way.path != ["table"] && way.path != ["columns", "address"])
    }

    /// Makes a step of each finding for which `fill` has a key, and returns the others.
    fn settle(&mut self, findings: Vec<Finding>, fill: fn(&Self, &mut Step)) -> Vec<Finding> {
        let mut others = Vec::new();
        for finding in findings {
            let mut step = Step { finding, tried: Vec::new(), printed: Vec::new(), ways: Vec::new() };
            fill(self, &mut step);
            if step.tried.is_empty() { others.push(step.finding) } else { self.steps.push(step) }
        }
        others
    }

    fn tried_keys(&self) -> MapKeys {
        self.keys.with(self.steps.iter().flat_map(|step| &step.tried))
    }

    fn harmless(&self, step: &mut Step) {
        if let Remedy::Harmless(fix) = &step.finding.cases[0].remedy
            && self.tried_keys().has_room_for(fix)
        {
            (step.tried, step.printed) = (vec![fix.clone()], vec![fix.clone()]);
        }
    }

    fn skip(&self, step: &mut Step) {
        if step.finding.cases[0].remedy == Remedy::Skip {
            let element = |range: String| if range.contains('-') { format!("\"{range}\"") } else { range };
            let ranges = ranges(step.finding.lines.iter().copied()).into_iter().map(element);
            step.tried.push(Fix::new(&["skip_lines"], format!("[{}]", crate::list(ranges))));
            step.printed.extend(step.tried.iter().filter(|_| self.knows_places()).cloned());
        }
    }

    /// What a column is decides what else there is to ask.
    fn column(&self, step: &mut Step) {
        if matches!(&step.finding.cases[0].remedy, Remedy::Choice { blank, .. } if blank.path[0] == "columns") {
            self.choice(step);
        }
    }

    fn choice(&self, step: &mut Step) {
        let mut keys = self.tried_keys();
        for case in &step.finding.cases {
            let Remedy::Choice { blank, ways } = &case.remedy else { continue };
            let Some(first) = ways.iter().find(|way| keys.has_room_for(way)) else { continue };
            if step.ways.is_empty() {
                let others = ways.iter().filter(|&way| way != first && self.keys.has_room_for(way));
                step.ways = [first].into_iter().chain(others).cloned().collect();
            }
            keys = keys.with([first]);
            step.tried.push(first.clone());
            step.printed.push(blank.clone());
        }
    }

    /// The table with `way` in place of the keys `replaced`. A way may need a further key, as "wire" does a `table`.
    pub fn read_instead(&mut self, replaced: &[Fix], way: &[Fix]) -> Option<Reading> {
        let add = |keys: MapKeys, fix: &Fix| {
            if !replaced.contains(fix) && keys.has_room_for(fix) { keys.with([fix]) } else { keys }
        };
        let keys = self.steps.iter().flat_map(|step| &step.tried).fold(self.keys.with(way), add);
        let reading = self.read(&keys)?;
        match reading.problems.first().map(|problem| &problem.cases[0].remedy) {
            Some(Remedy::Choice { ways, .. }) if reading.rows.points.is_empty() => self.read(&add(keys, &ways[0])),
            _ => Some(reading),
        }
    }

    /// The table under `keys`, unless it is too large to read again.
    fn read(&mut self, keys: &MapKeys) -> Option<Reading> {
        let options = keys.options().filter(|_| self.work_left > 0)?;
        let before = self.table.work();
        let reading = self.table.read(&options, self.slave);
        // An array makes many points of a few bytes.
        self.work_left = self.work_left.saturating_sub(self.table.work() - before + reading.rows.memory / 8);
        Some(reading)
    }
}
