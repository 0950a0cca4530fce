//! Counts of the latest different events, in fixed room.

use crate::Time;

/// How many different events are kept.
const ROOM: usize = 64;

/// The most recent first. A new kind of event pushes the oldest out.
#[derive(Clone, Copy)]
pub struct RecentCounts<T>([Option<(T, u64, Time)>; ROOM]);

impl<T: Copy> Default for RecentCounts<T> {
    fn default() -> Self {
        Self([None; ROOM])
    }
}

impl<T: Copy + PartialEq> RecentCounts<T> {
    pub(crate) fn count(&mut self, event: T, now: Time) {
        let is_same = |entry: &(T, u64, Time)| entry.0 == event;
        let place = self.0.iter().position(|entry| entry.as_ref().is_none_or(is_same)).unwrap_or(ROOM - 1);
        let count = 1 + self.0[place].filter(is_same).map_or(0, |(_, count, _)| count);
        self.0.copy_within(..place, 1);
        self.0[0] = Some((event, count, now));
    }

    /// Each event, and how often it came.
    pub fn iter(&self) -> impl Iterator<Item = (T, u64)> {
        self.with_times().map(|(event, count, _)| (event, count))
    }

    /// The same with when it came last.
    pub fn with_times(&self) -> impl Iterator<Item = (T, u64, Time)> {
        self.0.iter().flatten().copied()
    }
}
