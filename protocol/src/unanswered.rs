//! Notices the reads for other ids that nobody answers. They show what device the master is looking for.

use crate::{ForeignRead, RecentCounts, Time};

#[derive(Default)]
pub(crate) struct UnansweredReads {
    /// The latest frame, if it was such a read.
    open: Option<ForeignRead>,
}

impl UnansweredReads {
    /// Takes the id and PDU of each good frame. `is_foreign` says that the id is none of ours.
    pub fn take(&mut self, id: u8, pdu: &[u8], is_foreign: bool, now: Time, counts: &mut RecentCounts<ForeignRead>) {
        let read = if is_foreign { ForeignRead::parse(id, pdu) } else { None };
        if let Some(open) = self.open.filter(|open| open.id != id || read.is_some()) {
            counts.count(open, now);
        }
        self.open = read;
    }

    /// A damaged frame may have been the reply.
    pub fn forget(&mut self) {
        self.open = None;
    }
}
