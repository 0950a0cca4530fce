//! What can be wrong with a set of slaves.

use std::fmt;

use super::address::SlaveId;

/// Why a set of slaves is no layout. Numbers are positions in the slave's `points` as they were given.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LayoutError {
    /// Two slaves have this id.
    SameId(SlaveId),
    /// A point contradicts itself, for the reason given.
    BadPoint(SlaveId, usize, String),
    /// Two points have one name.
    SameName(SlaveId, usize, usize),
    /// Two points share a register or bit.
    Overlap(SlaveId, usize, usize),
    /// The image would pass 256 MiB.
    TooLarge,
}

impl fmt::Display for LayoutError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::SameId(id) => write!(f, "slave {id} is declared twice"),
            Self::BadPoint(id, point, why) => write!(f, "point {point} of slave {id}: {why}"),
            Self::SameName(id, a, b) => write!(f, "points {a} and {b} of slave {id} have one name"),
            Self::Overlap(id, a, b) => write!(f, "points {a} and {b} of slave {id} overlap"),
            Self::TooLarge => write!(f, "the image would be larger than 256 MiB; declare fewer addresses or files"),
        }
    }
}

impl std::error::Error for LayoutError {}
