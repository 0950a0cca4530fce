//! Making a reply wait until its write is on disk.

use std::sync::atomic::{AtomicU64, Ordering};

use super::Notifier;

/// Requests to save the state file at once, and their outcomes. Each request draws a ticket.
pub struct SaveRequests {
    pub notifier: Notifier,
    drawn: AtomicU64,
    tried: AtomicU64,
    saved: AtomicU64,
}

impl SaveRequests {
    pub fn new() -> std::io::Result<Self> {
        Ok(Self { notifier: Notifier::new()?, drawn: 0.into(), tried: 0.into(), saved: 0.into() })
    }

    pub fn ask(&self) -> u64 {
        let ticket = self.drawn.fetch_add(1, Ordering::AcqRel) + 1;
        self.notifier.notify();
        ticket
    }

    /// Whether what was written before `ticket` was drawn is on disk. `None` while that is open.
    pub fn outcome(&self, ticket: u64) -> Option<bool> {
        (self.tried.load(Ordering::Acquire) >= ticket).then(|| self.saved.load(Ordering::Acquire) >= ticket)
    }

    /// The newest ticket, if it is still open.
    pub fn open_ticket(&self) -> Option<u64> {
        Some(self.drawn.load(Ordering::Acquire)).filter(|&ticket| self.outcome(ticket).is_none())
    }

    /// Settles `ticket` and all before it.
    pub fn settle(&self, ticket: u64, saved: bool) {
        if saved {
            self.saved.store(ticket, Ordering::Release);
        }
        self.tried.store(ticket, Ordering::Release);
    }
}
