//! A row's type and bits, with the advice for those that cannot be read.

use rtud_image::{Kind, Order};

use super::columns::Column;
use super::numbers::Address;
use super::place::RowPlace;
use super::point::parse_bits;
use super::problems::{Fix, Problem};
use super::reader::Reader;
use super::sheet::Row;
use super::text::quoted;
use super::types::{self, Type, TypeError};
use super::words;

impl Reader<'_> {
    pub fn stated_type(&self, row: &Row<'_>, place: Option<&RowPlace>) -> Result<Option<Type>, Problem> {
        let Some(word) = row.stated(Column::Type) else { return Ok(None) };
        let registers =
            || place.and_then(|place| place.span).or(self.length(row).ok().flatten().map(|it| it.entries()));
        match types::parse(word, &self.options.types, self.survey.has_fields) {
            Ok(stated) => Ok(Some(stated)),
            Err(TypeError::Vague) => {
                let cause = "it has 16 bits in some tables and 32 in others; set int_bits = 16 or 32";
                let has_two = registers().map_or_else(|| self.hints().has_pairs(true), |count| count == 2);
                Err(row.problem(Column::Type, cause).guess([Fix::key("int_bits", if has_two { 32 } else { 16 })]))
            }
            Err(TypeError::Unknown) if words::table(word).is_ok() && !row.header.has(Column::Table) => {
                Err(self.table_as_type(row))
            }
            // Such a table has rows of other kinds too, such as the length of a block to poll.
            Err(TypeError::Unknown) if !row.header.has_headings() && word.parse::<u16>().is_ok() => {
                Err(row.problem(Column::Type, "this is a number; if it stands for a type, say which with `types`"))
            }
            Err(TypeError::Unknown) => {
                let fix = Fix::type_of(word, &types::guess(word, registers()));
                let is_array = types::is_raw(word) && registers() > Some(1) && self.options.odd_lengths.is_none();
                let fixes = [fix].into_iter().chain(is_array.then(|| Fix::word("odd_lengths", "array")));
                Err(row.problem(Column::Type, "unknown type; say which it is with `types`").guess(fixes))
            }
        }
    }

    fn table_as_type(&self, row: &Row<'_>) -> Problem {
        let cause = "this names a table; say with `columns` that it is the table column";
        let is_chosen = self.options.columns.contains_key(&Column::Type);
        let fixes = [Fix::column(Column::Table, row.choice(Column::Type))];
        row.problem(Column::Type, cause)
            .guess(fixes.into_iter().chain(is_chosen.then(|| Fix::column(Column::Type, false))))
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

    pub fn number_among_bits(&self, row: &Row<'_>, name: &str, kind: Kind) -> Problem {
        let cause = format!(
            "a coil or a discrete input is one bit, so the type must be bool, not {kind}; check `table` and `numbering`"
        );
        let word = row.stated(Column::Type).filter(|_| matches!(kind, Kind::U16 | Kind::I16));
        Problem::new(row.line(), cause)
            .about(format!("point {}: ", quoted(name)), quoted(name))
            .guess_if(self.instead_of_modicon().or(word.map(|word| Fix::type_of(word, "bool"))))
    }
}
