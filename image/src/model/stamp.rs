//! Stamps: instants as the image stores them, in milliseconds since boot plus one. Zero means never.

use std::time::Duration;

/// A stamp can be a little ahead of a clock that was read before it was made. One further ahead than this is garbage.
const MAX_AHEAD: u64 = 60_000;

/// For a value from a state file. It has been set, and has no age.
pub(crate) const RESTORED: u64 = u64::MAX;

/// Whether an application or the master has written the point in this image's lineage.
pub(crate) fn is_published(stamp: u64) -> bool {
    !matches!(stamp, 0 | RESTORED)
}

/// The stamp for something that happens at `uptime`.
pub(crate) fn stamp_at(uptime: Duration) -> u64 {
    uptime.as_secs() * 1000 + u64::from(uptime.subsec_millis()) + 1
}

/// The age of a stamp. `None` for never, and for garbage.
pub(crate) fn age_of(stamp: u64, uptime: Duration) -> Option<Duration> {
    let now = stamp_at(uptime);
    (stamp != 0 && stamp <= now + MAX_AHEAD).then(|| Duration::from_millis(now.saturating_sub(stamp)))
}
