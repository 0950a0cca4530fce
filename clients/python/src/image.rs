//! An open image and its handles.

use pyo3::prelude::*;
use pyo3::types::PyDict;
use rtud_image::{Key, Reading, SlaveId, Subject};

use crate::convert::{place_from, point_to, slave_from, value_from, value_to};
use crate::errors::{InvalidError, detached};
use crate::requests::Requests;
use crate::writes::Writes;

#[pyclass(frozen, module = "rtud._native")]
pub struct Image {
    inner: rtud_image::Image,
    slave: Option<SlaveId>,
}

type Aged<'py> = (Bound<'py, PyAny>, Option<f64>, bool);

#[pymethods]
impl Image {
    #[new]
    fn new(py: Python<'_>, name: &str, read_only: bool, slave: Option<i128>) -> PyResult<Self> {
        let slave = slave.map(slave_from).transpose()?;
        let inner = detached(py, || rtud_image::Image::options().read_only(read_only).slave(slave).open(name))?;
        Ok(Self { inner, slave })
    }

    fn slave(&self, py: Python<'_>, slave: i128) -> PyResult<Self> {
        let slave = slave_from(slave)?;
        Ok(Self { inner: detached(py, || self.inner.slave(slave))?, slave: Some(slave) })
    }

    fn readings<'py>(&self, py: Python<'py>, keys: Vec<String>) -> PyResult<Vec<Aged<'py>>> {
        let aged = |it: &Reading| Ok((value_to(py, &it.value)?, it.age.map(|age| age.as_secs_f64()), it.stale));
        detached(py, || self.inner.readings(keys))?.iter().map(aged).collect()
    }

    fn commit(&self, py: Python<'_>, entries: Vec<(Option<i128>, String, Bound<'_, PyAny>)>) -> PyResult<()> {
        let mut batch = self.inner.batch();
        for (slave, key, value) in entries {
            if let Some(slave) = slave {
                let _ = batch.slave(slave_from(slave)?);
            }
            let key = Key::from(key);
            let _ = batch.set(&key, value_from(&key, &value)?);
        }
        detached(py, || batch.commit())
    }

    fn read(&self, py: Python<'_>, table: &str, address: i128, count: i128) -> PyResult<Vec<u16>> {
        let (table, address) = place_from(table, address)?;
        let count = count.try_into().map_err(|_| InvalidError::new_err(format!("cannot read {count} entries")))?;
        detached(py, || self.inner.read(table, address, count))
    }

    fn write(&self, py: Python<'_>, table: &str, address: i128, entries: &Bound<'_, PyAny>) -> PyResult<()> {
        let (table, address) = place_from(table, address)?;
        let key = Key::At(table, address);
        let entries = value_from(&key, entries)?;
        detached(py, || self.inner.set(key, entries))
    }

    fn handle(&self, py: Python<'_>, key: &str) -> PyResult<Handle> {
        detached(py, || self.inner.handle(key)).map(Handle)
    }

    fn writes(&self, py: Python<'_>) -> PyResult<Writes> {
        detached(py, || self.inner.writes()).map(Writes::from)
    }

    /// With neither `writes` nor `functions`, all.
    fn requests(&self, py: Python<'_>, writes: bool, functions: Option<Vec<i128>>) -> PyResult<Requests> {
        if !writes && functions.is_none() {
            return detached(py, || self.inner.requests()).map(Requests);
        }
        let function = |code: i128| Subject::Function(code.try_into().unwrap_or(u8::MAX));
        let subjects: Vec<_> =
            functions.into_iter().flatten().map(function).chain(writes.then_some(Subject::Writes)).collect();
        detached(py, || self.inner.requests_for(&subjects)).map(Requests)
    }

    fn slaves(&self, py: Python<'_>) -> PyResult<Vec<u32>> {
        Ok(detached(py, || self.inner.layout())?.slaves().iter().map(|slave| slave.id().get().into()).collect())
    }

    fn points<'py>(&self, py: Python<'py>) -> PyResult<Vec<Bound<'py, PyDict>>> {
        let layout = detached(py, || self.inner.layout())?;
        let slaves = layout.slaves().iter().filter(|slave| self.slave.is_none_or(|id| id == slave.id()));
        slaves.flat_map(|slave| slave.points().iter().map(|point| point_to(py, slave.id(), point))).collect()
    }

    fn service_is_alive(&self, py: Python<'_>) -> bool {
        py.detach(|| self.inner.service_is_alive())
    }

    fn since_last_request(&self, py: Python<'_>) -> PyResult<Option<f64>> {
        Ok(detached(py, || self.inner.since_last_request())?.map(|age| age.as_secs_f64()))
    }
}

/// A key that was looked up once. It follows its point if the service's map changes.
#[pyclass(frozen, module = "rtud")]
pub struct Handle(rtud_image::Handle);

#[pymethods]
impl Handle {
    /// What it was looked up by.
    #[getter]
    fn key(&self) -> String {
        self.0.key().to_string()
    }

    /// Return the value.
    fn get<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        value_to(py, &detached(py, || self.0.get())?)
    }

    /// Publish a value.
    fn set(&self, py: Python<'_>, value: &Bound<'_, PyAny>) -> PyResult<()> {
        let value = value_from(self.0.key(), value)?;
        detached(py, || self.0.set(value))
    }

    fn __repr__(&self) -> String {
        format!("<rtud.Handle {:?}>", self.key())
    }
}
