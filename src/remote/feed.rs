//! A remote's side in the image: publishing what the device has, and what has gone wrong with that and with writes.

use std::collections::BTreeMap;

use rtud_image::{AddressRange, Image, Point, SlaveId, Table, Value};

use super::decoder::Reply;
use super::watch::{Step, Watch};
use super::{Field, RemoteConfig, explain};
use crate::protocol::master::WriteOutcome;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Topic {
    Image,
    NoValue(usize),
    Value(usize, SlaveId),
    Write(usize),
}

pub(super) struct Feed {
    /// By the places of the fields that are written.
    watches: BTreeMap<usize, Watch>,
    warnings: BTreeMap<Topic, String>,
}

impl Feed {
    pub fn new(config: &RemoteConfig) -> Self {
        let written = config.fields.iter().enumerate().filter(|(_, field)| field.is_written);
        Self { watches: written.map(|(at, field)| (at, Watch::new(field))).collect(), warnings: BTreeMap::new() }
    }

    pub fn has_watches(&self) -> bool {
        !self.watches.is_empty()
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.warnings.values().cloned()
    }

    /// The points whose values have yet to reach the device.
    pub fn waiting(&self, config: &RemoteConfig) -> Vec<String> {
        let waiting = self.watches.iter().filter(|(_, watch)| watch.is_pending());
        waiting.map(|(&field, _)| config.fields[field].point.name.clone()).collect()
    }

    /// What the local points call for since the last look, in the order in which they were set.
    pub fn look(&mut self, config: &RemoteConfig, image: &Image) -> Vec<(usize, Step)> {
        let mut steps = Vec::new();
        for (&at, watch) in &mut self.watches {
            steps.extend(
                watch.look(config.rules.id, &config.fields[at], image).map(|(set_at, step)| (set_at, at, step)),
            );
        }
        steps.sort_by_key(|&(set_at, at, _)| (set_at, config.fields[at].point.address));
        for (_, at, step) in &steps {
            if let Step::Drop(why) = step {
                self.warn(Topic::Write(*at), Some(format!("{} was not written: {why}", config.fields[*at].point.name)));
            }
        }
        steps.into_iter().map(|(_, at, step)| (at, step)).collect()
    }

    /// Takes note of what the device has. Returns the writes that this makes necessary.
    pub fn compare(
        &mut self,
        config: &RemoteConfig,
        place: (Table, AddressRange),
        entries: &[u16],
    ) -> Vec<(usize, Step)> {
        let step = |(&at, watch): (&usize, &mut Watch)| {
            let field = &config.fields[at];
            let registers = Reply { place, entries }.of(&field.point).filter(|_| field.is_read)?;
            Some((at, watch.compare(config.rules.id, field, registers)?))
        };
        self.watches.iter_mut().filter_map(step).collect()
    }

    /// Publishes the values of one reply in one update. One that does not fit its point is left out.
    pub fn publish(&mut self, config: &RemoteConfig, image: &Image, values: &[(usize, Value)]) {
        let (mut batch, mut entries, mut held) = (image.batch(), Vec::new(), Vec::new());
        for (at, value) in values {
            let field @ Field { point, targets, .. } = &config.fields[*at];
            self.warn(Topic::NoValue(*at), field.lacks(value));
            // No value from the device may undo one that has yet to reach it.
            if self.watches.get(at).is_some_and(Watch::is_pending) {
                continue;
            }
            for (index, slave) in targets.iter().map(|target| target.slave).enumerate() {
                let refusal = image.slave(slave).and_then(|image| image.check(&point.name, value.clone())).err();
                if self.warn(Topic::Value(*at, slave), refusal.map(|why| format!("slave {slave} does not take {why}")))
                {
                    batch.slave(slave).set(&point.name, value.clone());
                    held.push(self.watches.get(at).and_then(|watch| watch.known(index)));
                    entries.push((*at, index, value));
                }
            }
        }
        // A change that came since the last look must not be overwritten before it is noticed.
        let outcome = match held.iter().any(Option::is_some) {
            true => batch.commit_replacing(&held),
            false => batch.commit().map(|()| Vec::new()),
        };
        self.warn(Topic::Image, outcome.as_ref().err().map(|why| format!("its values cannot be published: {why}")));
        let Ok(passed_over) = outcome else { return };
        for (place, (at, index, value)) in entries.into_iter().enumerate() {
            if let Some(watch) = self.watches.get_mut(&at).filter(|_| !passed_over.contains(&place)) {
                watch.published(index, value);
            }
        }
    }

    /// Takes note of how a field's write has ended.
    pub fn written(&mut self, config: &RemoteConfig, field: usize, outcome: WriteOutcome) {
        let written @ Field { point: Point { name, .. }, .. } = &config.fields[field];
        let value = self.watches.get_mut(&field).and_then(|watch| watch.written(written, outcome.is_ok()));
        let failure = outcome.err().zip(value).map(|(cause, value)| (explain(cause, config).0, value));
        self.warn(
            Topic::Write(field),
            failure.map(|(why, value)| format!("the write of {name} = {value} failed: {why}")),
        );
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
