//! A remote's side in the image: publishing what the device has, and noticing the changes that are to be written to it.

use std::collections::BTreeMap;
use std::time::Duration;

use rtud_image::service::uptime;
use rtud_image::{Image, MAX_POINT_REGISTERS, Point, Reading, SlaveId, Value};

use super::{Field, RemoteConfig, explain};
use crate::protocol::Time;
use crate::protocol::master::{Request, WriteOutcome};

/// Ages are whole milliseconds, so a point counts as set after a moment only if it is later by this much.
const STAMP_ERROR: Duration = Duration::from_millis(2);

/// A local point whose changes go to the device.
struct Watch {
    field: usize,
    /// Its place among the field's targets.
    target: usize,
    /// What it had at the last look, or was given since.
    known: Option<Value>,
    /// When that was.
    since: Time,
    /// The device is known to have that value too, so setting it again is no change.
    is_mirrored: bool,
    /// Its change has yet to reach the device, and no value from there may undo it meanwhile.
    is_pending: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Topic {
    Image,
    Value(usize, SlaveId),
    Write(usize),
}

pub(super) struct Feed {
    watches: Vec<Watch>,
    warnings: BTreeMap<Topic, String>,
}

impl Feed {
    pub fn new(config: &RemoteConfig) -> Self {
        let written = config.fields.iter().enumerate().filter(|(_, field)| field.is_written);
        let targets = written.flat_map(|(at, field)| (0..field.targets.len()).map(move |target| (at, target)));
        let watch = |(field, target)| Watch {
            field,
            target,
            known: None,
            since: uptime(),
            is_mirrored: false,
            is_pending: false,
        };
        Self { watches: targets.map(watch).collect(), warnings: BTreeMap::new() }
    }

    pub fn has_watches(&self) -> bool {
        !self.watches.is_empty()
    }

    /// What has gone wrong with values and writes, and the writes that wait.
    pub fn warnings(&self, config: &RemoteConfig, is_down: bool) -> Vec<String> {
        let waiting = self.watches.iter().filter(|watch| watch.is_pending && is_down);
        let waiting = waiting.map(|watch| format!("a write of {} waits for it", config.fields[watch.field].point.name));
        self.warnings.values().cloned().chain(waiting).collect()
    }

    /// Publishes the values of one reply in one update. One that does not fit its point is left out.
    pub fn publish(&mut self, config: &RemoteConfig, image: &Image, values: &[(usize, Value)]) {
        let mut entries = Vec::new();
        for (field, value) in values {
            if self.watches.iter().all(|watch| watch.field != *field || !watch.is_pending) {
                entries.extend((0..config.fields[*field].targets.len()).map(|target| (*field, target, value)));
            }
        }
        entries.retain(|&(field, target, value)| {
            let (slave, point) = &config.fields[field].targets[target];
            let refusal = image.slave(*slave).and_then(|image| image.check(&point.name, value.clone())).err();
            self.warn(Topic::Value(field, *slave), refusal.map(|why| format!("slave {slave} does not take {why}")))
        });
        let watch_of = |watches: &[Watch], (field, target, _): (usize, usize, _)| {
            watches.iter().position(|watch| (watch.field, watch.target) == (field, target))
        };
        let (mut batch, mut held) = (image.batch(), Vec::new());
        for &entry @ (field, target, value) in &entries {
            let (slave, point) = &config.fields[field].targets[target];
            batch.slave(*slave).set(&point.name, value.clone());
            held.push(watch_of(&self.watches, entry).and_then(|at| self.watches[at].known.clone()));
        }
        // A change that came since the last look must not be overwritten before it is noticed.
        let outcome = if held.iter().any(Option::is_some) {
            batch.commit_replacing(&held)
        } else {
            batch.commit().map(|()| Vec::new())
        };
        self.warn(Topic::Image, outcome.as_ref().err().map(|why| format!("its values cannot be published: {why}")));
        let Ok(passed_over) = outcome else { return };
        for (place, &entry) in entries.iter().enumerate() {
            if let Some(at) = watch_of(&self.watches, entry).filter(|_| !passed_over.contains(&place)) {
                let watch = &mut self.watches[at];
                (watch.known, watch.since, watch.is_mirrored) = (Some(entry.2.clone()), uptime(), true);
            }
        }
    }

    /// The fields whose local points have changed since the last look, each with its write if one is to be made.
    pub fn changes(&mut self, config: &RemoteConfig, image: &Image, is_down: bool) -> Vec<(usize, Option<Request>)> {
        let mut changes = Vec::new();
        for at in 0..self.watches.len() {
            let watch = &mut self.watches[at];
            let (index, field) = (watch.field, &config.fields[watch.field]);
            let (slave, point) = &field.targets[watch.target];
            // A device that comes back may have lost what it had.
            watch.is_mirrored &= !is_down;
            let now = uptime();
            let Ok(mut readings) = image.slave(*slave).and_then(|image| image.readings([&point.name])) else {
                continue;
            };
            let reading = readings.remove(0);
            let outcome = if watch.has_changed(point, &reading, now) {
                write_request(config, field, &reading.value)
            } else if watch.is_pending && reading.stale {
                Err("its value went stale before the device answered".into())
            } else {
                continue;
            };
            self.watches.iter_mut().filter(|watch| watch.field == index).for_each(|watch| watch.is_pending = false);
            self.watches[at].is_pending = outcome.is_ok();
            if let Err(why) = &outcome {
                self.warn(Topic::Write(index), Some(format!("{} was not written: {why}", field.point.name)));
            }
            changes.push((index, outcome.ok()));
        }
        changes
    }

    /// Takes note of how a field's write has ended.
    pub fn written(&mut self, config: &RemoteConfig, field: usize, outcome: WriteOutcome) {
        let mut value = String::new();
        for watch in self.watches.iter_mut().filter(|watch| watch.field == field) {
            let was_its_own = std::mem::take(&mut watch.is_pending);
            watch.is_mirrored = was_its_own && outcome.is_ok();
            value.extend(watch.known.iter().filter(|_| was_its_own).map(Value::to_string));
        }
        let name = &config.fields[field].point.name;
        let failure =
            outcome.err().map(|cause| format!("the write of {name} = {value} failed: {}", explain(cause, config).0));
        self.warn(Topic::Write(field), failure);
    }

    /// Sets or clears a warning, and says whether there is none.
    fn warn(&mut self, topic: Topic, text: Option<String>) -> bool {
        let is_fine = text.is_none();
        match text {
            Some(text) => self.warnings.insert(topic, text),
            None => self.warnings.remove(&topic),
        };
        is_fine
    }
}

impl Watch {
    /// Takes a look. Only what somebody has set counts: an initial, restored or stale value is never written.
    fn has_changed(&mut self, point: &Point, reading: &Reading, now: Time) -> bool {
        let value = &reading.value;
        let differs = |known: Value| known != *value && !point.encoding.reads_back_as(&known, value);
        let differs = self.known.replace(value.clone()).is_some_and(differs);
        let is_usable = !reading.stale && !value.as_f64().is_some_and(f64::is_nan);
        let Some(age) = reading.age.filter(|_| is_usable) else { return false };
        let was_set_again = now.saturating_sub(age) > self.since + STAMP_ERROR && !self.is_mirrored && !self.is_pending;
        if differs || was_set_again {
            self.since = uptime();
        }
        differs || was_set_again
    }
}

fn write_request(config: &RemoteConfig, field: &Field, value: &Value) -> Result<Request, String> {
    let Point { table, address, encoding, .. } = field.point;
    let entries = &mut [0; MAX_POINT_REGISTERS][..encoding.width()];
    encoding.encode(value, entries)?;
    Ok(Request::write(config.rules.id, table, address, entries, encoding.mask()))
}
