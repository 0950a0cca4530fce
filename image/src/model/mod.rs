//! What an image holds: slaves, tables and points, and how values are spelled in registers. No I/O.

mod additions;
pub(crate) mod address;
pub(crate) mod area;
pub(crate) mod bytes;
pub(crate) mod description;
pub(crate) mod encoding;
pub(crate) mod kind;
pub(crate) mod layout;
pub(crate) mod layout_error;
pub(crate) mod point;
pub(crate) mod slave;
pub(crate) mod spec;
pub(crate) mod stamp;
pub(crate) mod value;
pub(crate) mod watchdog;

/// Gives a field-less enum its words, as configuration files and the command line spell them.
///
/// The position in the list is also the enum's code in the image, so lists only grow at the end.
macro_rules! words {
    ($type:ty, $what:literal, [$($variant:ident = $word:literal),+ $(,)?]) => {
        impl $type {
            /// Every variant.
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            /// The word for this variant.
            pub fn word(self) -> &'static str {
                match self {
                    $(Self::$variant => $word),+
                }
            }

            /// The number that stands for this variant in the image.
            pub fn code(self) -> u8 {
                Self::ALL.iter().take_while(|other| **other != self).count() as u8
            }

            /// The inverse of `code`.
            pub fn from_code(code: u8) -> Option<Self> {
                Self::ALL.get(usize::from(code)).copied()
            }
        }

        impl std::fmt::Display for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.word())
            }
        }

        impl std::str::FromStr for $type {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                Self::ALL.iter().copied().find(|variant| variant.word().eq_ignore_ascii_case(text)).ok_or_else(|| {
                    format!("\"{text}\" is not {}; use one of {}", $what, [$($word),+].join(", "))
                })
            }
        }
    };
}
pub(crate) use words;
