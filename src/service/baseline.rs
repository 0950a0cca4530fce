//! The counters as they were a while ago, so that the status can tell what is happening from what has happened.

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::Duration;

use rtud_control::status::{ListenerCounters, RECENT};

use super::lines::Lines;
use super::listeners::Listeners;
use crate::protocol::LineStatistics;

#[derive(Default)]
pub(super) struct Counts {
    pub lines: HashMap<PathBuf, LineStatistics>,
    pub listeners: HashMap<String, ListenerCounters>,
}

#[derive(Default)]
pub(super) struct Baseline {
    /// They are between a half of [`RECENT`] and all of it old.
    pub counts: Counts,
    next: Counts,
    due: Duration,
}

impl Baseline {
    pub fn advance(&mut self, lines: &Lines, listeners: &Listeners, now: Duration) {
        if now < self.due {
            return;
        }
        self.due = now + RECENT / 2;
        let lines = lines.all.iter().map(|it| (it.line.settings.device.clone(), it.line.statistics()));
        let listeners = listeners.thread.listeners().iter().map(|it| (it.name(), it.counters)).collect();
        self.counts = std::mem::replace(&mut self.next, Counts { lines: lines.collect(), listeners });
    }
}
