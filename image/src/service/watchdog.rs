//! Feeding watchdogs, and setting the safe values when one expires.
//!
//! A watchdog's state is in the image, so it outlasts the service. When it was last fed is the service's own knowledge.
//! A master's write feeds it inside the write's turn, and it expires inside a turn of its own, so safe values never land
//! on a write that came in time.

use std::sync::atomic::Ordering;
use std::time::Duration;

use super::{Moment, View};
use crate::journal::Record;
use crate::model::stamp::{age_of, stamp_at};
use crate::model::watchdog::{WatchdogState, safe_places};
use crate::segment::Segment;
use crate::store::{Cells, Changes, Priority, StoreError, Word};
use crate::{MAX_POINT_REGISTERS, Point, Slave, SlaveId};

pub(super) fn note_feeding(segment: &Segment, slave: &Slave, now: Duration) {
    segment.fed_at[slave.index].fetch_max(stamp_at(now), Ordering::SeqCst);
}

/// For an image that an earlier service has left. No watchdog was fed after its slave's last request.
pub(super) fn recall_feedings(segment: &Segment) {
    for slave in segment.layout.slaves() {
        let stamp = segment.last_request(slave).get();
        segment.fed_at[slave.index].store(stamp.min(stamp_at(segment.uptime())), Ordering::SeqCst);
    }
}

/// Lets the watchdogs of `new` go on where those of `old` are. Without its values, the states were not carried either.
pub(super) fn carry_over(old: &Segment, new: &Segment, has_values: bool) {
    fn safe(slave: &Slave) -> impl Iterator<Item = &Point> {
        slave.points().iter().filter(|point| point.safe.is_some())
    }
    let lone = old.layout.lone_slave().filter(|_| new.layout.lone_slave().is_some());
    for slave in new.layout.slaves() {
        let Some(before) = old.layout.slave(lone.unwrap_or(slave.id())) else { continue };
        let is_new = before.spec().watchdog.is_none();
        let fed_at = if is_new { old.last_request(before) } else { &old.fed_at[before.index] }.get();
        if old.clock_lead() == 0 && !is_new {
            new.fed_at[slave.index].store(fed_at, Ordering::SeqCst);
        }
        new.changed_at[slave.index].store(old.changed_at[before.index].get(), Ordering::SeqCst);
        let state = match slave.spec().watchdog {
            None => WatchdogState::Unarmed,
            // One that had expired does so again, since its safe values are not all there.
            Some(_) if fed_at != 0 && (is_new || !has_values || !safe(before).eq(safe(slave))) => WatchdogState::Armed,
            Some(_) => continue,
        };
        // It fails only if the new image is damaged already, and will then be replaced in turn.
        let _ = new.store().transact(Priority::Application, &mut Changes::default(), |changes| {
            state.put(slave, changes);
            Ok::<_, StoreError>(())
        });
    }
}

/// How long the watchdog has left, if it is armed.
fn time_left(segment: &Segment, slave: &Slave, control: u32, now: Duration) -> Option<Duration> {
    let limit = slave.spec().watchdog.filter(|_| WatchdogState::in_control(control) == WatchdogState::Armed)?;
    let silence = age_of(segment.fed_at[slave.index].load(Ordering::SeqCst), now);
    // Stamps are whole milliseconds, and it must not expire early.
    Some((limit + Duration::from_millis(1)).saturating_sub(silence.unwrap_or(Duration::MAX)))
}

/// Stages the safe values with their journal records, and says how many those are.
fn stage_safe_values(segment: &Segment, slave: &Slave, changes: &mut Changes, now: Moment) -> u64 {
    let (store, journal, room) = (segment.store(), segment.journal(), &mut [0; MAX_POINT_REGISTERS]);
    let (first, places) = (journal.count(&store), safe_places(slave.points()));
    for (number, &(table, range)) in (0..).zip(&places) {
        let mut entries = slave.piece(table, range).expect("points declare their addresses").to_vec(&store);
        for index in slave.point_indices(table, range) {
            let point = &slave.points()[index];
            if let Some(safe) = &point.safe {
                let registers = point.encode(safe, room).expect("the layout has checked it");
                point.overlay(registers, range, &mut entries);
                slave.put_point(changes, index, registers, stamp_at(now.uptime));
            }
        }
        let (slave, address) = (slave.id(), range.first());
        let record = Record { slave, table, address, broadcast: false, time: now.wall, values: &entries[..] };
        journal.put(changes, first.wrapping_add(number), &record);
    }
    journal.put_count(changes, first.wrapping_add(places.len() as u64));
    places.len() as u64
}

impl View {
    /// The state of a slave's watchdog. `None` if it has none, or the image is damaged.
    pub fn watchdog(&self, id: SlaveId) -> Option<WatchdogState> {
        let slave = self.layout().slave(id).filter(|slave| slave.spec().watchdog.is_some())?;
        self.0.store().read_cell(slave.control_cell).ok().map(WatchdogState::in_control)
    }

    /// Sets the safe values of each slave whose watchdog has run out, and tells `expired` of it. Returns how long no
    /// other can run out, if there is any.
    pub fn check_watchdogs(&self, now: Moment, mut expired: impl FnMut(&Slave)) -> Option<Duration> {
        let (segment, store) = (&*self.0, self.0.store());
        let mut check = |slave: &Slave| {
            let limit = slave.spec().watchdog?;
            let left = |control| time_left(segment, slave, control, now.uptime).unwrap_or(limit);
            match store.read_cell(slave.control_cell).map_or(limit, left) {
                Duration::ZERO => {}
                left => return Some(left),
            }
            let outcome = store.transact(Priority::Application, &mut Changes::default(), |changes| {
                Ok::<_, StoreError>(left(store.cell(slave.control_cell)).is_zero().then(|| {
                    WatchdogState::Expired.put(slave, changes);
                    stage_safe_values(segment, slave, changes, now)
                }))
            });
            if let Ok(Some(records)) = outcome {
                segment.writes.fetch_add(records, Ordering::Relaxed);
                segment.changed_at[slave.index].store(stamp_at(now.uptime), Ordering::SeqCst);
                segment.notify();
                expired(slave);
            }
            Some(limit)
        };
        self.layout().slaves().iter().filter_map(&mut check).min()
    }
}
