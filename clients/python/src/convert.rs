//! Values, addresses and definitions between Python and the image.

use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::types::{PyByteArray, PyBytes, PyDict, PyFloat, PyString};
use rtud_image::{Access, Key, Point, SlaveId, Table, Value};

use crate::errors::{BadValueError, InvalidError};

pub fn value_from(key: &Key, object: &Bound<'_, PyAny>) -> PyResult<Value> {
    let refuse = |why: String| BadValueError::new_err(format!("{key}: {why}"));
    if let Ok(float) = object.cast::<PyFloat>() {
        return Ok(float.value().into());
    }
    if let Ok(text) = object.cast::<PyString>() {
        let text = text.to_cow().map_err(|_| refuse("the text is not valid Unicode".into()))?;
        return Ok(text.into_owned().into());
    }
    if let Ok(bit) = object.extract::<bool>() {
        return Ok(bit.into());
    }
    if let Ok(number) = object.extract::<i128>() {
        return Ok(number.into());
    }
    if object.is_instance_of::<PyBytes>() || object.is_instance_of::<PyByteArray>() {
        return Err(refuse("bytes could mean text or registers; pass a str or a list of numbers".into()));
    }
    if let Ok(items) = object.extract::<Vec<Bound<'_, PyAny>>>() {
        let entry = |item: &Bound<'_, PyAny>| {
            let entry = item.extract::<u16>().or_else(|_| item.extract::<bool>().map(u16::from));
            entry.map_err(|_| refuse(format!("{item:?} is not a whole number from 0 to 65535")))
        };
        return items.iter().map(entry).collect::<PyResult<_>>().map(Value::List);
    }
    // Decimal, Fraction, NumPy's floats, and integers beyond 128 bits.
    object.extract::<f64>().map(Value::Float).map_err(|cause| {
        refuse(format!("a value is a number, a bool, a str or a list of registers ({})", cause.value(object.py())))
    })
}

pub fn value_to<'py>(py: Python<'py>, value: &Value) -> PyResult<Bound<'py, PyAny>> {
    match value {
        Value::Bool(bit) => bit.into_bound_py_any(py),
        Value::Int(number) => number.into_bound_py_any(py),
        // By way of its shortest decimal, so that an f32 set to 230.1 reads as 230.1 and not 230.10000610351562.
        Value::Single(number) => format!("{number:e}").parse().unwrap_or(f64::from(*number)).into_bound_py_any(py),
        Value::Float(number) => number.into_bound_py_any(py),
        Value::List(entries) => entries.into_bound_py_any(py),
        text => text.to_string().into_bound_py_any(py),
    }
}

pub fn points_to<'py>(py: Python<'py>, points: &[(String, Value)]) -> PyResult<Bound<'py, PyDict>> {
    let named = PyDict::new(py);
    for (name, value) in points {
        named.set_item(name, value_to(py, value)?)?;
    }
    Ok(named)
}

pub fn slave_from(id: i128) -> PyResult<SlaveId> {
    id.to_string().parse().map_err(InvalidError::new_err)
}

pub fn place_from(table: &str, address: i128) -> PyResult<(Table, u16)> {
    let outside = |_| InvalidError::new_err(format!("address {address} is not within 0 to 65535"));
    Ok((table.parse().map_err(InvalidError::new_err)?, address.try_into().map_err(outside)?))
}

/// The fields of an `rtud.Point`.
pub fn point_to<'py>(py: Python<'py>, slave: SlaveId, point: &Point) -> PyResult<Bound<'py, PyDict>> {
    let (fields, encoding) = (PyDict::new(py), &point.encoding);
    fields.set_item("name", &point.name)?;
    fields.set_item("slave", slave.get())?;
    let (table, range) = point.wire_place().unwrap_or((point.table, point.range()));
    fields.set_item("table", table.to_string())?;
    fields.set_item("address", range.first())?;
    fields.set_item("has_address", point.wire_place().is_some())?;
    fields.set_item("bits", encoding.field())?;
    fields.set_item("formula", &point.formula)?;
    fields.set_item("count", encoding.width())?;
    fields.set_item("type", encoding.kind.word())?;
    fields.set_item("order", encoding.order.word())?;
    fields.set_item("bit", encoding.bit)?;
    fields.set_item("length", (encoding.length != 0).then_some(encoding.length))?;
    fields.set_item("scale", encoding.scale)?;
    fields.set_item("offset", encoding.offset)?;
    fields.set_item("unit", &point.unit)?;
    fields.set_item("description", &point.description)?;
    fields.set_item("writable", point.access == Access::ReadWrite)?;
    fields.set_item("persist", point.persist)?;
    fields.set_item("max_age", point.max_age.map(|age| age.as_secs_f64()))?;
    fields.set_item("when_stale", point.when_stale.word())?;
    for (name, limit) in [("min", &point.min), ("max", &point.max)] {
        fields.set_item(name, limit.as_ref().map(|limit| value_to(py, limit)).transpose()?)?;
    }
    Ok(fields)
}
