//! A row's word order, access, limits and other rules.

use rtud_image::{Access, Kind, Order, Point, Value};

use super::columns::Column;
use super::point::make_alone;
use super::problems::{Fix, Problem};
use super::reader::Reader;
use super::sheet::Row;
use super::time::parse_max_age;
use super::{likely, numbers, words};

/// A cell that says yes or no.
pub(super) fn truth(row: &Row<'_>, column: Column) -> Result<Option<bool>, Problem> {
    row.read(column, words::truth).map_err(|problem| problem.guess([Fix::replace(column, row.original(column), "yes")]))
}

pub(super) fn access(row: &Row<'_>) -> Result<Option<Access>, Problem> {
    let read_only = truth(row, Column::ReadOnly)?.filter(|&it| it).map(|_| Access::Read);
    let stated = row.read(Column::Access, words::access).map_err(|problem| {
        let cell = row.original(Column::Access);
        problem.guess([Fix::replace(Column::Access, cell, if cell.contains(['w', 'W']) { "rw" } else { "r" })])
    })?;
    Ok(stated.or(read_only))
}

impl Reader<'_> {
    /// A type that says "be" may still have its words swapped by a column.
    pub fn order(&self, row: &Row<'_>, in_type: Option<Order>) -> Result<Order, Problem> {
        let guess = || {
            let cell = row.original(Column::Order);
            let otherwise = if likely::offset(cell).is_some() { "" } else { "CDAB" };
            [Fix::replace(Column::Order, cell, likely::order(cell).map_or(otherwise, |order| order.word()))]
        };
        let stated = row.read(Column::Order, words::order).map_err(|problem| problem.guess(guess()))?;
        let order = stated.or(in_type).or(self.options.order).unwrap_or(self.slave.defaults.order);
        Ok(match (truth(row, Column::WordSwap)?, order) {
            (Some(true), Order::Abcd) => Order::Cdab,
            (Some(true), Order::Dcba) if in_type.is_some() => Order::Badc,
            _ => order,
        })
    }

    pub fn rules(&self, row: &Row<'_>, point: &mut Point) -> Result<(), Problem> {
        point.access = access(row)?.unwrap_or(point.access);
        if point.access == Access::ReadWrite && !point.table.is_writable() {
            let cause = format!(
                "no Modbus function writes the {} table; check `table`, or set columns = {{ access = false }}",
                point.table
            );
            return Err(row.problem(Column::Access, cause).guess([Fix::column(Column::Access, false)]));
        }
        point.description = row.text(Column::Description).unwrap_or_default();
        let kind = point.encoding.kind;
        if kind.is_number() {
            point.min = self.value(row, Column::Min, kind)?;
            point.max = self.value(row, Column::Max, kind)?;
        }
        point.initial = self.value(row, Column::Initial, kind)?;
        point.fallback = self.value(row, Column::Fallback, kind)?.or(point.fallback.take());
        point.max_age = row.read(Column::MaxAge, parse_max_age)?.unwrap_or(point.max_age);
        point.when_stale = row.read(Column::WhenStale, str::parse)?.unwrap_or(point.when_stale);
        point.formula = row.text(Column::Value);
        point.integrate = row.text(Column::Integrate);
        point.follows = row.text(Column::Follows);
        if let Some(text) = row.text(Column::Plausible) {
            let bounds = text.split_once(" to ").and_then(|(low, high)| low.parse().ok().zip(high.parse().ok()));
            point.plausible = Some(bounds.ok_or_else(|| row.problem(Column::Plausible, "write it as 40 to 70"))?);
        }
        point.controls_id = row.stated(Column::Controls) == Some("id");
        if truth(row, Column::Alone)? == Some(true) {
            make_alone(point);
        }
        Ok(())
    }

    fn value(&self, row: &Row<'_>, column: Column, kind: Kind) -> Result<Option<Value>, Problem> {
        if kind == Kind::String {
            return Ok(row.text(column).map(Value::Text));
        }
        let Some(text) = row.stated(column) else { return Ok(None) };
        let raw = text.strip_prefix("raw ").and_then(|bits| Value::parse_number(bits)?.as_int()).map(Value::Raw);
        match raw.map_or_else(|| numbers::number(text, self.decimal(text)), Ok) {
            Ok(value) => Ok(Some(value)),
            Err(why) if why == numbers::AMBIGUOUS_MARK => Err(self.number_problem(row, column, &why)),
            Err(why) => {
                Err(self.number_problem(row, column, &why).guess([Fix::replace(column, row.original(column), "")]))
            }
        }
    }
}
