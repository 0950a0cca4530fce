//! The C interface of `rtud-image`. The comments on exported items become include/rtud.h, so they are written for C.
//!
//! Programs built against any release must keep working: add functions, error codes, flags and fields at the end of a
//! struct, and change nothing that exists.
//!
//! Most pointers arrive as `Option<&T>` or `Option<Box<T>>`, which have a pointer's ABI and make the check for NULL
//! impossible to forget.
#![allow(unsafe_code)]

// The header follows this order, which the empty lines keep rustfmt from sorting.
mod status;

mod image;

mod access;

mod batch;

mod handle;

mod values;

mod writes;

mod requests;

mod points;

mod arguments;
mod constants;
mod results;
