//! Turns the image's errors into the package's exceptions.

use pyo3::marker::Ungil;
use pyo3::{PyErr, PyResult, Python, import_exception};
use rtud_image::{Error, ErrorKind};

import_exception!(rtud._errors, BadValueError);
import_exception!(rtud._errors, DamagedError);
import_exception!(rtud._errors, InUseError);
import_exception!(rtud._errors, InvalidError);
import_exception!(rtud._errors, NotFoundError);
import_exception!(rtud._errors, PermissionDeniedError);
import_exception!(rtud._errors, ReadOnlyError);
import_exception!(rtud._errors, SystemCallError);
import_exception!(rtud._errors, UnknownKeyError);
import_exception!(rtud._errors, VersionError);

pub fn exception(error: Error) -> PyErr {
    let message = error.to_string();
    match error.kind() {
        ErrorKind::NotFound => NotFoundError::new_err(message),
        ErrorKind::Permission => PermissionDeniedError::new_err(message),
        ErrorKind::Version => VersionError::new_err(message),
        ErrorKind::Damaged => DamagedError::new_err(message),
        ErrorKind::UnknownKey => UnknownKeyError::new_err(message),
        ErrorKind::BadValue => BadValueError::new_err(message),
        ErrorKind::ReadOnly => ReadOnlyError::new_err(message),
        ErrorKind::Invalid => InvalidError::new_err(message),
        ErrorKind::InUse => InUseError::new_err(message),
        _ => SystemCallError::new_err(message),
    }
}

/// Runs a call into the image without the GIL.
pub fn detached<T: Send>(py: Python<'_>, call: impl Ungil + FnOnce() -> Result<T, Error>) -> PyResult<T> {
    py.detach(call).map_err(exception)
}
