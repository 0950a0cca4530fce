//! What is allowed in a row, and may well be a mistake. A table gets few notes of each kind.

use rtud_image::{Access, Kind, Point, Value};

use super::columns::Column;
use super::doubt::Doubt;
use super::modicon::wire_address_of;
use super::numbers::split_unit;
use super::reader::Reader;
use super::sheet::Row;
use super::text::quoted;

/// Cells further right are not searched for a scale.
const MAX_SEARCHED: usize = 32;
/// The summary counts the rest.
const MAX_OVERLAPS_NOTED: usize = 5;

impl Reader<'_> {
    pub fn note_overlap(&mut self, row: &Row<'_>, point: &Point, earlier: usize) {
        if self.overlaps_noted < MAX_OVERLAPS_NOTED {
            self.overlaps_noted += 1;
            let [name, other] = [point, self.point(earlier)].map(|it| quoted(&it.name));
            self.rows.note(row.line(), format!("{name} is left without a name, since it overlaps {other}"));
        }
    }

    /// `is_whole_row` says that the point is all that the row declares.
    pub fn note_doubts(&mut self, row: &Row<'_>, point: &Point, is_whole_row: bool) {
        use Doubt::*;
        for doubt in [EmptyAccess, DoubleLength, NegativeMinimum, LargeFactorInUnit, ScaleElsewhere, LikeReference] {
            if !row.header.is_ours && !self.noted.contains(&doubt) && self.applies(doubt, row, point, is_whole_row) {
                self.noted.push(doubt);
                self.rows.note(row.line(), format!("{} {}", quoted(&point.name), doubt.text()));
            }
        }
    }

    fn applies(&self, doubt: Doubt, row: &Row<'_>, point: &Point, is_whole_row: bool) -> bool {
        let encoding = &point.encoding;
        match doubt {
            Doubt::EmptyAccess => {
                point.access == Access::ReadWrite
                    && row.header.has(Column::Access)
                    && row.cell(Column::Access).is_empty()
            }
            Doubt::DoubleLength => {
                is_whole_row && encoding.kind.is_number() && self.has_doubtful_length(row, encoding.width())
            }
            Doubt::NegativeMinimum => {
                matches!(encoding.kind, Kind::U16 | Kind::U32 | Kind::U48 | Kind::U64)
                    && encoding.scale > 0.0
                    && point.min.as_ref().and_then(Value::as_f64).is_some_and(|min| min < encoding.offset.min(0.0))
            }
            Doubt::LargeFactorInUnit => {
                encoding.scale >= 10.0 && row.cell(Column::Unit).starts_with("10") && !row.is_replaced(Column::Unit)
            }
            Doubt::ScaleElsewhere => {
                encoding.scale == 1.0
                    && point.unit.is_empty()
                    && (0..MAX_SEARCHED).any(|at| is_scaled_unit(row.cell_at(at)))
            }
            Doubt::LikeReference => {
                (self.options.numbering, self.options.base) == (None, None)
                    && self.survey.has_address_0
                    && wire_address_of(point.table, point.address).is_some()
            }
        }
    }
}

/// Whether a cell is no more than a fraction and a unit, such as `0.1V`.
fn is_scaled_unit(cell: &str) -> bool {
    let is_unit = |unit: &str| (1..=4).contains(&unit.chars().count()) && !unit.contains(|c: char| c.is_ascii_digit());
    matches!(cell.as_bytes(), [b'0', b'.' | b',', ..]) && matches!(split_unit(cell), (Some(_), unit) if is_unit(unit))
}
