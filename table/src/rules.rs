//! A row's word order, access, limits and other rules.

use rtud_image::{Access, Kind, Order, Point, Value};

use super::cells::Row;
use super::columns::Column;
use super::point::make_alone;
use super::problems::Problem;
use super::reader::Reader;
use super::time::parse_max_age;
use super::{numbers, words};

pub(super) fn access(row: &Row<'_>) -> Result<Option<Access>, Problem> {
    let read_only = row.read(Column::ReadOnly, words::truth)?.filter(|&it| it).map(|_| Access::Read);
    Ok(row.read(Column::Access, words::access)?.or(read_only))
}

impl Reader<'_> {
    /// A type that says "be" may still have its words swapped by a column.
    pub fn order(&self, row: &Row<'_>, point: &Point, in_type: Option<Order>) -> Result<Order, Problem> {
        let stated = row.read(Column::Order, words::order)?.or(in_type);
        let (order, swaps) =
            (stated.or(self.options.order).or(self.slave.defaults.order), row.read(Column::WordSwap, words::truth)?);
        let has_column = row.header.has(Column::Order) || row.header.has(Column::WordSwap);
        if order.is_none() && !has_column && point.encoding.kind.is_number() && point.encoding.width() > 1 {
            self.doubt(
                row.problem_of(&point.name, "has no word order, so it is ABCD").words(&["order"], ["ABCD", "CDAB"]),
            );
        }
        Ok(match (swaps, order.unwrap_or(Order::Abcd)) {
            (Some(true), Order::Abcd) => Order::Cdab,
            (Some(true), Order::Dcba) if in_type.is_some() => Order::Badc,
            (_, order) => order,
        })
    }

    pub fn rules(&self, row: &Row<'_>, point: &mut Point) -> Result<(), Problem> {
        point.access = access(row)?.unwrap_or(point.access);
        if point.access == Access::ReadWrite && !point.table.is_writable() {
            let advice = "check `table` and `numbering`, or set columns = { access = false }";
            return Err(
                row.problem(Column::Access, format!("no Modbus function writes the {} table; {advice}", point.table))
            );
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
        point.ask = row.read(Column::Ask, words::truth)? == Some(true);
        point.safe = self.value(row, Column::Safe, kind)?;
        point.controls_id = row.stated(Column::Controls) == Some("id");
        if row.read(Column::Alone, words::truth)? == Some(true) {
            make_alone(point);
        }
        Ok(())
    }

    fn value(&self, row: &Row<'_>, column: Column, kind: Kind) -> Result<Option<Value>, Problem> {
        if kind == Kind::String {
            return Ok(row.text(column).map(Value::Text));
        }
        row.read(column, |text| {
            let raw = text.strip_prefix("raw ").and_then(|bits| Value::parse_number(bits)?.as_int()).map(Value::Raw);
            raw.map_or_else(|| numbers::number(text, self.decimal(text)), Ok)
        })
    }
}
