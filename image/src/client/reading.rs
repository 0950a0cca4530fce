//! A value together with how far it can be trusted.

use std::time::Duration;

use crate::Value;

/// A value with its age.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Reading {
    /// What the image holds, whether stale or not.
    pub value: Value,
    /// The time since a point was last written, or a computed one's latest input. `None` if it never was, and for keys that are not points.
    pub age: Option<Duration>,
    /// Whether the point is past its `max_age`, absent or `invalid`. A computed one is stale when an input that it needs is, or is `invalid`.
    pub stale: bool,
    /// Whether the point is computed from fresh inputs, and its result is not finite or does not fit. Its value is then
    /// not a number. Also whether a published value is not `plausible`.
    pub invalid: bool,
}
