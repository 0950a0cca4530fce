//! Which changes may wait for the disk.

use std::collections::HashMap;

use rtud_image::Layout;
use rtud_image::service::{Contents, SavedPoint};

/// How soon a change must reach the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Urgency {
    /// A counter has moved.
    Step,
    /// A counter has been set, or a meter's input that persists. A program may well do that every second.
    Setting,
    /// Anything else. It waits only for `save_interval`.
    Prompt,
}

impl Urgency {
    /// That of the most urgent difference between two states, if there is one.
    pub fn between(old: &Contents, new: &Contents, layout: &Layout) -> Option<Self> {
        let of_point = |saved: &SavedPoint| match layout.slave(saved.slave) {
            Some(slave) if slave.is_counted(&saved.name) => Self::Step,
            Some(slave)
                if slave.has_followers() && slave.point(&saved.name).is_some_and(|it| it.wire_place().is_none()) =>
            {
                Self::Setting
            }
            _ => Self::Prompt,
        };
        let known: HashMap<_, _> = old.points.iter().map(|it| ((it.slave, &it.name), it)).collect();
        let changed = new.points.iter().filter(|it| known.get(&(it.slave, &it.name)) != Some(it));
        let has_other_change = old.ranges != new.ranges || old.lone_slave != new.lone_slave;
        changed.map(of_point).chain(has_other_change.then_some(Self::Prompt)).max()
    }
}
