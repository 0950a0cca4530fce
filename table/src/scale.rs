//! A row's scale, offset and unit. A scale that is misread goes unnoticed, so each doubtful spelling is an error.

use rtud_image::{Kind, Point};

use super::columns::Column;
use super::problems::{Fix, Problem};
use super::reader::Reader;
use super::sheet::Row;
use super::text::{self, quoted};
use super::{likely, linear, numbers, words};

impl Reader<'_> {
    pub fn scale(&self, row: &Row<'_>, point: &mut Point) -> Result<(), Problem> {
        self.refuse_doubtful(row)?;
        let (in_unit, unit) = self.unit(row)?;
        point.unit = unit;
        let formula = self.formula(row)?;
        // A float's decimals are for showing it.
        let decimals = match point.encoding.kind {
            Kind::F32 | Kind::F64 => None,
            _ => row.read(Column::Decimals, |text| self.factor(&format!("10^-{}", self.count(text)?)))?,
        };
        let exponent = self.number_in(row, Column::Exponent)?.map(|power| self.factor(&format!("10^{power}")));
        let scales = [
            (Column::Scale, self.number_in(row, Column::Scale)?),
            (Column::Gain, self.number_in(row, Column::Gain)?.map(|gain| 1.0 / gain)),
            (Column::Exponent, exponent.transpose().map_err(|why| row.problem(Column::Exponent, why))?),
            (Column::Formula, formula.map(|(scale, _)| scale)),
            (Column::Unit, in_unit),
            (Column::Decimals, decimals),
        ];
        // Tables fill these cells with 0 or 1 for "none". But a unit such as 1W contradicts any decimals.
        let counts = |column, scale: f64| {
            scale.is_normal() && (scale != 1.0 || (column == Column::Unit && decimals.is_some_and(|it| it != 1.0)))
        };
        let scales =
            scales.into_iter().filter_map(|(column, scale)| Some((column, scale.filter(|&it| counts(column, it))?)));
        point.encoding.scale = self.one_scale(row, &scales.collect::<Vec<_>>())?;
        let in_column = self.number_in(row, Column::Offset).map_err(|problem| {
            let cell = row.original(Column::Offset);
            let likely = likely::offset(cell).or(likely::order(cell).map(|_| 0.0));
            problem.guess_if(likely.map(|it| Fix::replace(Column::Offset, cell, &it.to_string())))
        })?;
        let offsets = [in_column, formula.map(|(_, offset)| offset)];
        point.encoding.offset = match offsets.map(|offset| offset.unwrap_or(0.0)) {
            [offset, 0.0] | [0.0, offset] => offset,
            [one, other] if one == other || self.options.scale_from == Some(Column::Formula) => other,
            _ => {
                let cause =
                    "the row has another offset in its offset column; set scale_from = \"formula\" if this one holds";
                return Err(row.problem(Column::Formula, cause).guess([Fix::word("scale_from", "formula")]));
            }
        };
        Ok(())
    }

    /// Its scale and offset.
    fn formula(&self, row: &Row<'_>) -> Result<Option<(f64, f64)>, Problem> {
        let cause = "this is not a linear formula such as x/10; give one in its place with `replace`, where \"x\" stands \
                     for the register's plain number";
        row.read(Column::Formula, |text| linear::parse(text, self.decimal(text)).ok_or_else(|| cause.into())).map_err(
            |problem| {
                let cell = row.original(Column::Formula);
                problem.guess_if(
                    likely::formula(cell, self.decimal(cell)).map(|it| Fix::replace(Column::Formula, cell, it)),
                )
            },
        )
    }

    fn one_scale(&self, row: &Row<'_>, scales: &[(Column, f64)]) -> Result<f64, Problem> {
        let Some(&(first, scale)) = scales.first() else { return Ok(1.0) };
        if let Some(&(_, chosen)) = scales.iter().find(|(column, _)| Some(*column) == self.options.scale_from) {
            return Ok(chosen);
        }
        let Some(&(second, other)) = scales.iter().find(|(_, other)| (other / scale - 1.0).abs() > 1e-12) else {
            return Ok(scale);
        };
        let subject = format!("the row has two scales, {scale} and {other}; ");
        let [one, two] = [first, second].map(|column| text::word(&column));
        let (cause, fix) = match second {
            Column::Decimals => (
                "if the decimals are only for showing the value, set columns = { decimals = false }".into(),
                Fix::column(Column::Decimals, false),
            ),
            _ => (
                format!("say which of the columns holds where they differ, with scale_from = \"{one}\" or \"{two}\""),
                Fix::word("scale_from", if second == Column::Formula { two } else { one }),
            ),
        };
        Err(Problem::new(row.line(), cause).about(subject, format!("{scale} and {other}")).guess([fix]))
    }

    /// The factor that the unit begins with, and the rest of it.
    fn unit(&self, row: &Row<'_>) -> Result<(Option<f64>, String), Problem> {
        let text = row.text(Column::Unit).unwrap_or_default();
        if row.header.is_ours || text.is_empty() {
            return Ok((None, text));
        }
        let text = if words::is_blank(&text) { "" } else { text.as_str() };
        let unsigned = text.strip_prefix(['-', '−']).map(numbers::split_unit).filter(|(factor, _)| factor.is_some());
        let (factor, unit) = unsigned.unwrap_or_else(|| numbers::split_unit(text));
        let is_mistyped = |it: &str| it.starts_with('0') && it[1..].starts_with(|c: char| c.is_ascii_digit());
        if !row.is_replaced(Column::Unit) && (unsigned.is_some() || factor.is_some_and(is_mistyped)) {
            let cause = "it is not clear what scale this is; say with `replace`, as in 0.1V or -0.1V";
            let likely = factor
                .filter(|it| is_mistyped(it))
                .map_or(text.into(), |it| format!("0.{} {unit}", it[1..].replace(['.', ','], "")));
            return Err(row.problem(Column::Unit, cause).guess([Fix::replace(
                Column::Unit,
                row.original(Column::Unit),
                &likely,
            )]));
        }
        if let Some(likely) = numbers::trailing_factor(unit) {
            let cause = "it is not clear which way this scales; put the scale first with `replace`, as in 0.1V, since \
                         columns = { unit = false } would lose it";
            return Err(row.problem(Column::Unit, cause).guess([Fix::replace(
                Column::Unit,
                row.original(Column::Unit),
                &likely,
            )]));
        }
        let sign = if unsigned.is_some() { -1.0 } else { 1.0 };
        let factor = factor.map(|text| self.factor(text).map(|factor| sign * factor)).transpose();
        Ok((factor.map_err(|why| self.number_problem(row, Column::Unit, &why))?, unit.into()))
    }

    fn factor(&self, text: &str) -> Result<f64, String> {
        numbers::factor(text, self.decimal(text))
    }

    fn number_in(&self, row: &Row<'_>, column: Column) -> Result<Option<f64>, Problem> {
        row.stated(column)
            .map(|text| self.factor(text))
            .transpose()
            .map_err(|why| self.number_problem(row, column, &why))
    }

    pub fn number_problem(&self, row: &Row<'_>, column: Column, why: &str) -> Problem {
        if why != numbers::AMBIGUOUS_MARK {
            return row.problem(column, format_args!("{why}; say what it is with `replace`"));
        }
        // A mark before three zeros mostly groups thousands.
        let cell = row.cell(column);
        row.problem(column, why)
            .guess([Fix::word("decimal", if cell.contains(',') == cell.contains("000") { "." } else { "," })])
    }

    fn refuse_doubtful(&self, row: &Row<'_>) -> Result<(), Problem> {
        let either = |column| {
            let choice = row.choice(column);
            format!(
                "it multiplies in some tables and divides in others; set columns = {{ scale = {choice} }} or {{ gain = {choice} }}"
            )
        };
        if let Some(text) = row.stated(Column::ScaleOrGain) {
            let (choice, cause) = (
                row.choice(Column::ScaleOrGain),
                either(Column::ScaleOrGain) + ", or { scale_factor = false } if it is neither",
            );
            let fix = match self.factor(text) {
                Ok(0.0 | 1.0) => None,
                Ok(..0.0) => Some(Fix::column(Column::Exponent, choice)),
                Ok(factor) => Some(Fix::column(if factor < 1.0 { Column::Scale } else { Column::Gain }, choice)),
                Err(_) if text.ends_with('%') => Some(Fix::column(Column::ScaleOrGain, false)),
                Err(_) => return Err(row.problem(Column::ScaleOrGain, cause)),
            };
            if let Some(fix) = fix {
                return Err(row.problem(Column::ScaleOrGain, cause).guess([fix]));
            }
        }
        let is_settled = || {
            row.header.is_ours
                || self.options.columns.contains_key(&Column::Scale)
                || row.header.remark(Column::Scale).contains("multipl")
        };
        match self.number_in(row, Column::Scale)?.filter(|&factor| !(0.0..=1.0).contains(&factor) && !is_settled()) {
            // "x10" is as often what the device did to the value.
            Some(factor) if factor > 1.0 && row.cell(Column::Scale).starts_with(numbers::TIMES) => Err(row
                .problem(Column::Scale, either(Column::Scale))
                .guess([Fix::column(Column::Gain, row.choice(Column::Scale))])),
            Some(factor) if factor < 0.0 && factor.fract() == 0.0 => {
                let heading = quoted(row.header.heading(Column::Scale));
                let cause = format!(
                    "it may be a power of ten; set columns = {{ exponent = {heading} }}, or {{ scale = {heading} }} if it multiplies"
                );
                let likely = if self.survey.has_fractional_scales { Column::Scale } else { Column::Exponent };
                Err(row.problem(Column::Scale, cause).guess([Fix::column(likely, row.choice(Column::Scale))]))
            }
            _ => Ok(()),
        }
    }
}
