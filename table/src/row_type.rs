//! A row's type and bits.

use rtud_image::{Kind, Order};

use super::cells::Row;
use super::columns::Column;
use super::numbers::Address;
use super::point::parse_bits;
use super::problems::{Fix, Problem};
use super::reader::Reader;
use super::text;
use super::types::{self, Type, TypeError};

impl Reader<'_> {
    pub fn stated_type(&self, row: &Row<'_>, address: Option<&Address>) -> Result<Option<Type>, Problem> {
        let Some(word) = row.stated(Column::Type) else { return Ok(None) };
        types::parse(word, &self.options.types, self.survey.has_fields).map(Some).map_err(|error| {
            let span = address.and_then(|it| Some(it.last?.value.checked_sub(it.first.value)? as usize + 1));
            let registers = span.or(self.length(row).ok().flatten().map(|it| it.entries()));
            if error == TypeError::Vague {
                let problem = row.problem(Column::Type, "it has 16 bits in some tables and 32 in others");
                return problem.values(&["int_bits"], if registers == Some(2) { [32, 16] } else { [16, 32] });
            } else if let Some(column) = self.survey.type_column_is().filter(|&it| !row.header.has(it)) {
                let cause = format!("this may be the {} column; if these are types, see `types`", text::word(&column));
                return row.problem(Column::Type, cause).choose([Fix::column(column, row.choice(Column::Type))]);
            }
            let examples = match registers {
                None | Some(..=1) => &["u16", "i16", "u32", "f32"][..],
                Some(2) => &["u32", "i32", "f32", "string"],
                Some(4) => &["u64", "i64", "f64", "string"],
                Some(_) => &["string", "reserved"],
            };
            row.problem(
                Column::Type,
                "unknown type; if it gives a scale or a bit too, name the column as that as well, with `replace`",
            )
            .words(&["types", word], examples)
        })
    }

    /// The lowest bit, and for a number how many it has.
    pub fn bits(
        &self,
        row: &Row<'_>,
        address: Option<&Address>,
        stated: Option<Type>,
    ) -> Result<(Option<u8>, Option<u8>), Problem> {
        let is_bool = stated.is_some_and(|it| it.kind == Some(Kind::Bool));
        // A spreadsheet may write address 9 as 9.0.
        let in_address = address.and_then(|it| it.bit.filter(|&bit| bit != 0 || !it.bit_is_fraction || is_bool));
        let in_column =
            row.read(Column::Bit, |text| match self.count(text).ok().and_then(|bit| u8::try_from(bit).ok()) {
                Some(bit) => Ok((bit, None)),
                None => parse_bits(text).map(|(lowest, count)| (lowest, Some(count))),
            })?;
        let count = in_column.and_then(|(_, count)| count).or(stated.and_then(|it| it.bits));
        // A byte is the low half of its register, unless its type says that the bytes are swapped.
        let is_high_byte =
            count == Some(8) && matches!(stated.and_then(|it| it.order), Some(Order::Dcba | Order::Badc));
        let implied = count.map(|_| if is_high_byte { 8 } else { 0 });
        Ok((in_address.or(in_column.map(|(lowest, _)| lowest)).or(implied), count.filter(|_| !is_bool)))
    }
}
