//! What is allowed in a row, and may well be a mistake. A table gets few notes of each kind.

use rtud_image::{Access, Kind, Point, Value};

use super::columns::Column;
use super::row::Reader;
use super::sheet::Row;
use crate::config::draft::SlaveDraft;
use crate::config::source::quoted;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Doubt {
    EmptyAccess,
    DoubleLength,
    NegativeMinimum,
    Overlap,
}

/// The summary counts the rest.
const MAX_OVERLAPS_NOTED: usize = 5;

impl Reader<'_> {
    pub fn note_overlap(&mut self, row: &Row<'_>, point: &Point, earlier: usize, draft: &mut SlaveDraft) {
        if self.noted.iter().filter(|&&doubt| doubt == Doubt::Overlap).count() < MAX_OVERLAPS_NOTED {
            self.noted.push(Doubt::Overlap);
            let [name, other] = [point, &draft.spec.points[earlier]].map(|it| quoted(&it.name));
            draft.note(&row.place(), format!("{name} is left without a name, since it overlaps {other}"));
        }
    }

    /// `is_whole_row` says that the point is all that the row declares.
    pub fn note_doubts(&mut self, row: &Row<'_>, point: &Point, is_whole_row: bool, draft: &mut SlaveDraft) {
        for doubt in [Doubt::EmptyAccess, Doubt::DoubleLength, Doubt::NegativeMinimum] {
            if row.header.is_ours || self.noted.contains(&doubt) {
                continue;
            }
            let encoding = &point.encoding;
            let what = match doubt {
                Doubt::EmptyAccess
                    if point.access == Access::ReadWrite
                        && row.header.has(Column::Access)
                        && row.cell(Column::Access).is_empty() =>
                {
                    "has no access, so the master may write it; replace = { access = { \"\" = \"r\" } } makes such rows read-only"
                }
                Doubt::DoubleLength
                    if is_whole_row && encoding.kind.is_number() && self.has_doubtful_length(row, encoding.width()) =>
                {
                    "has twice the length of its type, which is taken as bytes; if such rows count registers, set odd_lengths"
                }
                Doubt::NegativeMinimum
                    if matches!(encoding.kind, Kind::U16 | Kind::U32 | Kind::U48 | Kind::U64)
                        && encoding.scale > 0.0
                        && point
                            .min
                            .as_ref()
                            .and_then(Value::as_f64)
                            .is_some_and(|min| min < encoding.offset.min(0.0)) =>
                {
                    "has a negative minimum and an unsigned type; check its type"
                }
                _ => continue,
            };
            self.noted.push(doubt);
            draft.note(&row.place(), format!("{} {what}", quoted(&point.name)));
        }
    }
}
