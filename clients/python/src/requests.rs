//! One step of waiting for requests, and their answers.

use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;

use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict};

use crate::convert::points_to;
use crate::errors::{InvalidError, detached, exception};

#[pyclass(module = "rtud._native")]
pub struct Requests(pub rtud_image::Requests);

#[pymethods]
impl Requests {
    /// The next request, or `None` after the time or a signal.
    fn wait(&mut self, py: Python<'_>, seconds: f64) -> PyResult<Option<Request>> {
        let timeout = Duration::try_from_secs_f64(seconds).unwrap_or_default();
        Ok(detached(py, || self.0.wait(timeout))?.map(Request))
    }

    fn fileno(&self) -> RawFd {
        self.0.descriptor().as_raw_fd()
    }
}

/// A master's request that waits for an answer. It may be answered from any thread or task, once.
///
/// An answer that comes too late is no error, and changes nothing. Without one, the master gets exception 04.
#[pyclass(frozen, module = "rtud")]
pub struct Request(rtud_image::Request);

#[pymethods]
impl Request {
    /// The slave that it is for. A broadcast gives one request for each slave that asks.
    #[getter]
    fn slave(&self) -> u8 {
        self.0.slave.get()
    }

    /// Its function code.
    #[getter]
    fn function(&self) -> u8 {
        self.0.function
    }

    /// What follows the function code, without the check.
    #[getter]
    fn data<'py>(&self, py: Python<'py>) -> Bound<'py, PyBytes> {
        PyBytes::new(py, &self.0.data)
    }

    /// Whether it is a write that needs consent, and not a function to serve.
    #[getter]
    fn is_write(&self) -> bool {
        self.0.is_write()
    }

    /// For a write, every point that it touches, with the value that it would get. Otherwise it is empty.
    #[getter]
    fn points<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        points_to(py, &self.0.points)
    }

    /// Whether it was addressed to all slaves. No reply is then sent, whatever the answer.
    #[getter]
    fn broadcast(&self) -> bool {
        self.0.broadcast
    }

    /// Return how many seconds of the slave's `ask_timeout` are left.
    fn time_left(&self) -> f64 {
        self.0.time_left().as_secs_f64()
    }

    /// Let a write take effect, or acknowledge a function whose reply has no data of its own.
    ///
    /// An accepted write can still come to nothing, so act on it when `Image.writes` reports it.
    fn accept(&self) -> PyResult<()> {
        self.0.accept().map_err(exception)
    }

    /// Answer a function with up to 252 bytes, which follow the function code. A byte count is part of them.
    fn reply(&self, data: Vec<u8>) -> PyResult<()> {
        self.0.reply(&data).map_err(exception)
    }

    /// Give the master the exception `code`, from 1 to 255. A write then changes nothing.
    fn refuse(&self, code: i128) -> PyResult<()> {
        let wrong = |_| InvalidError::new_err(format!("{code} is no exception code; they are 1 to 255"));
        self.0.refuse(code.try_into().map_err(wrong)?).map_err(exception)
    }

    /// Give the master no reply. A write then changes nothing.
    fn ignore(&self) -> PyResult<()> {
        self.0.ignore().map_err(exception)
    }

    fn __repr__(&self) -> String {
        format!("<rtud.Request of function {} for slave {}: {:02X?}>", self.0.function, self.0.slave, self.0.data)
    }
}
