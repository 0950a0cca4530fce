//! The service's side of an image: owning it, executing a master's requests on it, and moving its values.
//!
//! Applications need none of this, except to test themselves against a [`Scratch`] image.

mod contents;
mod draft;
mod fill;
mod findings;
mod integrals;
mod migration;
mod owner;
mod presence;
mod register_map;
mod saved_integrals;
mod scratch;
mod view;
mod watchdog;

pub use contents::{Contents, SavedPoint, SavedRange};
pub use findings::Finding;
pub use integrals::{Integral, SourceReading};
pub use owner::{Origin, Owner, Successor};
pub use register_map::{Consent, Edit, MAX_FIFO, Moment, Proposal, RegisterMap, RequestError};
pub use scratch::Scratch;
pub use view::View;

#[doc(hidden)]
pub use crate::messages::{Answer, Claim, Inbox, MAX_DATA, Notice, Question, send};
pub use crate::model::watchdog::WatchdogState;
pub use crate::segment::{PLACEHOLDER, socket_path};
pub use crate::sys::uptime;

/// The former name of [`RegisterMap`].
#[deprecated(note = "renamed to `RegisterMap`")]
pub type Master = RegisterMap;

/// The former name of [`RequestError`]. It is no type alias, since `use Refusal::Stale` would not work through one.
#[deprecated(note = "renamed to `RequestError`")]
pub use register_map::RequestError as Refusal;
