//! Telling the LEDs of traffic.

use std::sync::atomic::{AtomicBool, Ordering};

use super::Notifier;

/// Traffic, as the LEDs learn of it. It costs the line one system call for each look that they take.
pub struct Activity {
    pub notifier: Notifier,
    traffic: AtomicBool,
    damage: AtomicBool,
}

impl Activity {
    pub fn new() -> std::io::Result<Self> {
        Ok(Self { notifier: Notifier::new()?, traffic: false.into(), damage: false.into() })
    }

    pub fn note_traffic(&self) {
        self.raise(&self.traffic);
    }

    pub fn note_damage(&self) {
        self.raise(&self.damage);
    }

    fn raise(&self, flag: &AtomicBool) {
        if !flag.swap(true, Ordering::AcqRel) {
            self.notifier.notify();
        }
    }

    /// Whether there was traffic, and whether there was a damaged frame, since the last call.
    pub fn take(&self) -> (bool, bool) {
        (self.traffic.swap(false, Ordering::AcqRel), self.damage.swap(false, Ordering::AcqRel))
    }
}
