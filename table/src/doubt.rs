//! The kinds of likely mistake in a row that get a note.

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Doubt {
    EmptyAccess,
    DoubleLength,
    NegativeMinimum,
    LargeFactorInUnit,
    ScaleElsewhere,
    LikeReference,
}

impl Doubt {
    /// It follows the point's name.
    pub fn text(self) -> &'static str {
        match self {
            Self::EmptyAccess => {
                "has no access, so the master may write it; replace = { access = { \"\" = \"r\" } } makes such rows read-only"
            }
            Self::DoubleLength => {
                "has twice the length of its type, which is taken as bytes; if such rows count registers, set odd_lengths"
            }
            Self::NegativeMinimum => "has a negative minimum and an unsigned type; check its type",
            Self::LargeFactorInUnit => {
                "is multiplied by the number in its unit; if that divides, write the unit as 0.1V with `replace`"
            }
            Self::ScaleElsewhere => "has no scale, though a cell outside the unit column looks like one",
            Self::LikeReference => {
                "is at a wire address that looks like a Modicon reference; set `numbering` to say which it is"
            }
        }
    }
}
