//! `rtud._native`: the calls of `rtud-image` in Python's types. The package around it adds the public interface and
//! every loop that waits, so that Python sees signals between the steps.
//!
//! Each call into the image lets go of the GIL, since any may wait for the service to replace the image.

mod convert;
mod errors;
mod image;
mod requests;
mod writes;

#[pyo3::pymodule(name = "_native")]
mod native {
    #[pymodule_export]
    use crate::image::{Handle, Image};
    #[pymodule_export]
    use crate::requests::{Request, Requests};
    #[pymodule_export]
    use crate::writes::Writes;

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
