//! One step of following the master's writes.

use std::os::fd::{AsRawFd, RawFd};
use std::time::{Duration, SystemTime};

use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::types::PyDict;
use rtud_image::{Event, Write};

use crate::convert::points_to;
use crate::errors::detached;

#[pyclass(module = "rtud._native")]
pub struct Writes(rtud_image::Writes);

impl From<rtud_image::Writes> for Writes {
    fn from(writes: rtud_image::Writes) -> Self {
        Self(writes)
    }
}

#[pymethods]
impl Writes {
    /// The fields of the next write, or how many were lost, or `None` after the time or a signal.
    fn wait<'py>(&mut self, py: Python<'py>, seconds: f64) -> PyResult<Option<Bound<'py, PyAny>>> {
        let timeout = Duration::try_from_secs_f64(seconds).unwrap_or_default();
        let convert = |event| match event {
            Event::Write(write) => fields(py, write).map(Bound::into_any),
            Event::Lost(count) => count.into_bound_py_any(py),
        };
        detached(py, || self.0.wait(timeout))?.map(convert).transpose()
    }

    fn fileno(&mut self, py: Python<'_>) -> PyResult<RawFd> {
        detached(py, || Ok(self.0.descriptor()?.as_raw_fd()))
    }
}

/// The fields of an `rtud.Write`.
fn fields(py: Python<'_>, write: Write) -> PyResult<Bound<'_, PyDict>> {
    let (fields, points) = (PyDict::new(py), points_to(py, &write.points)?);
    fields.set_item("slave", write.slave.get())?;
    fields.set_item("table", write.table.to_string())?;
    fields.set_item("address", write.address)?;
    fields.set_item("values", write.values)?;
    fields.set_item("points", points)?;
    fields.set_item("time", write.time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs_f64())?;
    fields.set_item("broadcast", write.broadcast)?;
    Ok(fields)
}
