//! What is allowed in a row, and may well be a mistake. A table that loads gets a note for each kind. One that is
//! refused anyway has those with a key among its choices.

use rtud_image::{Access, Kind, Order, Point, Value};

use super::cells::Row;
use super::columns::Column;
use super::modicon::wire_address_of;
use super::numbers::is_scaled_unit;
use super::options::Numbering;
use super::problems::Problem;
use super::reader::Reader;
use super::titles::{self, Weight};
use super::words;

/// Cells further right are not searched for a scale.
const MAX_SEARCHED: usize = 32;

impl Reader<'_> {
    pub fn doubt(&self, problem: Problem) {
        if !self.sheet.is_ours() {
            self.doubts.borrow_mut().add(problem);
        }
    }

    /// The doubts that show only in the finished point.
    pub fn note_doubts(&self, row: &Row<'_>, point: &Point) {
        let (encoding, word) = (&point.encoding, row.cell(Column::Type));
        let about = |cause| row.problem_of(&point.name, cause);
        if point.access == Access::ReadWrite && row.header.has(Column::Access) {
            if row.cell(Column::Access).is_empty() {
                self.doubt(row.unclear(about("has no access, so the master may write it"), Column::Access));
            }
        } else if point.access == Access::ReadWrite
            && !self.options.columns.contains_key(&Column::Access)
            && words::lettered_access(word) == Some(Access::Read)
        {
            let as_access = (self.survey.type_column_is() == Some(Column::Access)).then(|| row.choice(Column::Type));
            let cause = "is writable, though its type cell seems to forbid that; give the table a column for each, or the map a `type`";
            self.doubt(about(cause).values(&["columns", "access"], as_access.into_iter().chain(["false".into()])));
        }
        self.note_doubts_on_type(row, point);
        if encoding.scale == 1.0 && point.unit.is_empty() && (0..MAX_SEARCHED).any(|at| is_scaled_unit(row.cell_at(at)))
        {
            self.doubt(about("has no scale, though a cell outside the unit column looks like one"));
        }
        if word.is_empty()
            && row.header.has(Column::Type)
            && words::is_among(&words::squeeze(&point.name), "total sum summe")
        {
            self.doubt(about("has no type, and may be a spreadsheet's sum; if so, add its line to `skip_lines`"));
        }
        if word.is_empty() && titles::read(&point.name).1 == Weight::Exact {
            self.doubt(about("may be a title with its section's number; if so, remove that number"));
        }
        if self.survey.polls.has_references && point.table.holds_bits() {
            self.doubt(about("is one bit at the address given, though modpoll counts these eight at a time"));
        }
        if self.options.numbering.is_none()
            && row.header.numbering == Some(Numbering::OneBased)
            && self.survey.has_address_0
        {
            let cause = "is counted from 0 against its heading, since the table has an address 0";
            self.doubt(about(cause).words(&["numbering"], ["wire", "one-based"]));
        }
        let texts = [Column::Name, Column::SecondName, Column::Description].map(|column| row.cell(column));
        if encoding.kind.is_number() && encoding.width() == 1 && texts.into_iter().any(names_high_half) {
            self.doubt(about("may be the high half of a 32-bit value; if so, make one row of the two"));
        }
        if (self.options.numbering, self.options.base) == (None, None)
            && self.survey.has_address_0
            && wire_address_of(point.table, point.address).is_some()
        {
            let cause = "is at a wire address that looks like a Modicon reference";
            self.doubt(about(cause).words(&["numbering"], ["wire", "modicon"]));
        }
    }

    fn note_doubts_on_type(&self, row: &Row<'_>, point: &Point) {
        let (encoding, word) = (&point.encoding, row.cell(Column::Type));
        let about = |cause| row.problem_of(&point.name, cause);
        let is_usual_type = !word.is_empty() && !self.options.types.has(word);
        if is_usual_type && encoding.kind == Kind::Bool && encoding.bit.is_none() && !point.table.holds_bits() {
            let cause = match names_several_bits(&point.description) {
                true => Some("is one bool, though its description names several bits; if it has, make it a u16"),
                false => word
                    .eq_ignore_ascii_case("bit")
                    .then_some("is one bool, though its register may hold several; if it does, make it a u16"),
            };
            // The key would change the single bits of this type too.
            let ways = &["bool", "u16"][..if self.survey.has_bits { 1 } else { 2 }];
            cause.into_iter().for_each(|cause| self.doubt(about(cause).words(&["types", word], ways)));
        }
        if is_usual_type
            && encoding.order == Order::Dcba
            && encoding.kind.is_number()
            && encoding.width() > 1
            && words::squeeze(word).ends_with("le")
        {
            let ways = [Order::Dcba, Order::Cdab, Order::Abcd].map(|order| format!("{} {order}", encoding.kind));
            self.doubt(about("is DCBA, though tables differ in what LE means").words(&["types", word], ways));
        }
        if matches!(encoding.kind, Kind::U16 | Kind::U32 | Kind::U48 | Kind::U64)
            && encoding.scale > 0.0
            && point.min.as_ref().and_then(Value::as_f64).is_some_and(|min| min < encoding.offset.min(0.0))
        {
            self.doubt(about("has a negative minimum and an unsigned type; check its type"));
        }
    }
}

/// As in "Power H" or "PowerHI", but not "cos PHI".
fn names_high_half(text: &str) -> bool {
    let before_hi = text.strip_suffix("HI").filter(|before| !before.ends_with(char::is_uppercase));
    before_hi.is_some() || [" H", "_H", "_h", "MSW", "(high)"].iter().any(|end| text.ends_with(end))
}

/// As in "b0=off b1=on" or "Bit 3: ...; Bit 4: ...".
fn names_several_bits(text: &str) -> bool {
    let text = text.to_lowercase().replace("bit ", "b").replace("bit", "b");
    let is_bit = |word: &&str| word.strip_prefix('b').is_some_and(|number| number.parse::<u8>().is_ok());
    text.split(|c: char| !c.is_alphanumeric()).filter(is_bit).count() > 1
}
