//! The image as the service's threads see it that serve no master.

use std::sync::Arc;

use super::fill::adopt;
use super::migration::{Scope, capture};
use super::saved_integrals::replace_readings;
use super::{Contents, SavedPoint};
use crate::Layout;
use crate::segment::Segment;
use crate::store::Word;

/// Reads the values that belong in a state file, and looks after the watchdogs.
#[derive(Clone)]
pub struct View(pub(super) Arc<Segment>);

impl View {
    /// A number that changes whenever any value does.
    pub fn position(&self) -> u64 {
        self.0.store().position()
    }

    /// Its slaves.
    pub fn layout(&self) -> &Layout {
        &self.0.layout
    }

    /// The persistent values, all from one moment. `None` while the image is damaged or being replaced.
    pub fn persistent(&self) -> Option<Contents> {
        self.persistent_with(&[])
    }

    /// The same, with values that are about to be put into the image.
    pub fn persistent_with(&self, ahead: &[SavedPoint]) -> Option<Contents> {
        self.capture(ahead).filter(|_| self.0.damage().is_none())
    }

    /// The persistent values with which the image ended, once [`switch`](super::Owner::switch) has carried them over.
    pub fn last_persistent(&self) -> Option<Contents> {
        self.capture(&[]).filter(|_| self.0.is_retired())
    }

    fn capture(&self, ahead: &[SavedPoint]) -> Option<Contents> {
        let mut contents = capture(&self.0, Scope::Persistent).ok()?.contents;
        contents.points.retain(|it| !ahead.iter().any(|other| (other.slave, &other.name) == (it.slave, &it.name)));
        contents.points.extend_from_slice(ahead);
        replace_readings(&self.0.layout, &mut contents);
        Some(contents)
    }

    /// Takes up the values of a state file that was found after the start, wherever nobody has set one since. Integrals
    /// and the points that they follow are left to the caller; see [`total_in`](Self::total_in).
    ///
    /// Unnamed entries do not record who set them, so they count as unset while they hold what `started_with` gave
    /// them. Returns the notes on values that do not fit, or `None` if the image is damaged or being replaced.
    pub fn adopt(&self, found: &Contents, started_with: &Contents) -> Option<Vec<String>> {
        adopt(&self.0, found, started_with).ok()
    }

    /// Tells applications whether the state file cannot be written.
    pub fn set_save_alarm(&self, raised: bool) {
        self.0.save_alarm().set(raised.into());
    }
}
