//! What became of a table's rows.

use std::collections::BTreeMap;
use std::fmt;

use super::text;

/// Why a row's addresses are served without a name.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Unnamed {
    Reserved,
    NoName,
    Overlap,
}

/// Why a row declares nothing.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum PassedOver {
    Title,
    Remark,
    OtherSlave,
    Skipped,
}

#[derive(Default)]
pub struct RowCounts {
    pub read: usize,
    unnamed: BTreeMap<Unnamed, usize>,
    passed_over: BTreeMap<PassedOver, usize>,
}

impl RowCounts {
    pub(crate) fn unnamed(&mut self, why: Unnamed) {
        *self.unnamed.entry(why).or_default() += 1;
    }

    pub(crate) fn passed_over(&mut self, why: PassedOver, rows: usize) {
        if rows > 0 {
            *self.passed_over.entry(why).or_default() += rows;
        }
    }
}

fn counted<T: Copy>(counts: &BTreeMap<T, usize>, what: &str, why: fn(T) -> &'static str) -> String {
    let reasons = text::list(counts.iter().map(|(&reason, count)| format!("{count} {}", why(reason))));
    let total: usize = counts.values().sum();
    if total == 0 { format!("0 {what}") } else { format!("{total} {what} ({reasons})") }
}

impl fmt::Display for RowCounts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let unnamed = counted(&self.unnamed, "left unnamed", |why| match why {
            Unnamed::Reserved => "marked as reserved",
            Unnamed::NoName => "with no name",
            Unnamed::Overlap => "overlapping an earlier row",
        });
        let passed_over = counted(&self.passed_over, "passed over", |why| match why {
            PassedOver::Title => "with only a title or a note",
            PassedOver::Remark => "beginning with #",
            PassedOver::OtherSlave => "for another slave",
            PassedOver::Skipped => "in skip_lines",
        });
        write!(f, "{} {} read, {unnamed}, {passed_over}", self.read, if self.read == 1 { "row" } else { "rows" })
    }
}
