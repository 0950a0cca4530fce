//! Publishes the image: the master's writes at once, and other changes at a bounded rate.

use std::collections::{HashMap, HashSet};
use std::error::Error;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use rtud_image::{AddressRange, Event, Image, Key, Layout, Point, Reading, SlaveId, Value, Write, Writes};
use rumqttc::{Client, QoS};

use super::discovery::{Discovery, UNAVAILABLE};
use super::presence::Presence;
use super::{Broker, retained, topics};
use crate::config::Mqtt;
use crate::{Bridge, RETRY};

/// The most values that one round publishes. The next round goes on where it stopped.
const VALUES_PER_ROUND: usize = 1000;
/// Points read from the image at a time. The master's writes are looked for in between.
const POINTS_PER_READ: usize = 50;
/// A write that has waited longer for the broker is no event any more. Its value is still published.
const MAX_EVENT_AGE: Duration = Duration::from_secs(10);
/// How soon a command's effect is published.
const COMMAND_DELAY: Duration = Duration::from_millis(100);

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

struct Publisher<'a> {
    bridge: &'a Bridge,
    settings: &'a Mqtt,
    prefix: &'a str,
    image: &'a Image,
    /// It outlives a connection, so that writes during an outage are published afterwards.
    writes: Option<Writes>,
    /// The map that this connection has announced.
    layout: Option<Arc<Layout>>,
    /// The names of that map's points that are published, a few of one slave at a time.
    groups: Vec<(SlaveId, Vec<String>)>,
    next_group: usize,
    /// What the broker retains of ours, by topic.
    retained: HashMap<String, String>,
    /// Some brokers close the connection of a client that subscribes to what it may not read.
    may_subscribe: bool,
}

pub fn run(broker: &Broker, bridge: &Bridge, settings: &Mqtt, prefix: &str, image: &Image) -> ! {
    let mut publisher = Publisher {
        bridge,
        settings,
        prefix,
        image,
        writes: image.writes().ok(),
        layout: None,
        groups: Vec::new(),
        next_group: 0,
        retained: HashMap::new(),
        may_subscribe: true,
    };
    loop {
        bridge.publisher.fail(publisher.run_connection(broker));
        thread::sleep(RETRY);
    }
}

impl Publisher<'_> {
    /// Returns why the connection ended.
    fn run_connection(&mut self, broker: &Broker) -> String {
        let mut presence = Presence::new(self.prefix);
        let (client, mut connection) = match broker.connect("out", Some(presence.will())) {
            Ok(connected) => connected,
            Err(cause) => return cause,
        };
        (self.layout, self.retained) = (None, HashMap::new());
        if std::mem::replace(&mut self.may_subscribe, true) {
            let layout = self.image.layout();
            let (slaves, discovery) = (layout.as_ref().map_or(&[][..], |it| it.slaves()), &self.settings.discovery);
            match retained::survey(&client, &mut connection, self.prefix, discovery.as_deref(), slaves) {
                Ok(found) => self.retained = found,
                Err(cause) => {
                    self.may_subscribe = false;
                    return broker.explain(&cause);
                }
            }
            presence.subscribe(&client);
        }
        // When this thread ends, it drops the connection, and publishing fails instead of waiting.
        let hear = presence.listener();
        let network = thread::spawn(move || connection.iter().find_map(|event| event.map(&hear).err()));
        while !network.is_finished() {
            match self.round(&client, &mut presence, || network.is_finished()) {
                Ok(()) => {}
                Err(cause) if cause.is::<rumqttc::ClientError>() => break,
                Err(cause) => {
                    self.bridge.publisher.fail(cause.to_string());
                    if presence.keep(&client, false).is_ok() {
                        thread::sleep(RETRY);
                    }
                }
            }
        }
        let cause = network.join().expect("a panic ends the process");
        cause.map_or("the connection was closed".into(), |cause| broker.explain(&cause))
    }

    fn round(&mut self, client: &Client, presence: &mut Presence, disconnected: impl Fn() -> bool) -> Outcome {
        let end = Instant::now() + self.settings.publish_every.unwrap_or(Duration::from_secs(1));
        if self.writes.is_none() {
            self.writes = Some(self.image.writes()?);
        }
        let layout = self.image.layout()?;
        if !self.has_announced(&layout) {
            self.announce(client, &layout)?;
            self.layout = Some(layout);
        }
        self.publish_changes(client)?;
        self.bridge.publisher.succeed();
        let pause = if self.bridge.commands.is_some() { COMMAND_DELAY } else { RETRY };
        loop {
            // This follows the values, so that those of an earlier run are not shown as live.
            presence.keep(client, self.image.service_is_alive())?;
            if Instant::now() >= end || disconnected() || !self.has_announced(&self.image.layout()?) {
                return Ok(());
            }
            self.publish_writes(client, end.min(Instant::now() + pause))?;
            for (slave, name) in self.bridge.commands.iter().flat_map(|commands| commands.take_touched()) {
                let payload = state(&self.image.slave(slave)?.readings([&name])?[0]);
                self.publish(client, topics::value(self.prefix, slave, &name), payload)?;
            }
        }
    }

    fn has_announced(&self, layout: &Arc<Layout>) -> bool {
        self.layout.as_ref().is_some_and(|known| Arc::ptr_eq(known, layout))
    }

    fn is_settable(&self, slave: SlaveId, point: &Point) -> bool {
        self.bridge.commands.as_ref().is_some_and(|commands| commands.allow(slave, point))
    }

    fn is_published(&self, slave: SlaveId, name: &str) -> bool {
        self.settings.points.as_ref().is_none_or(|it| it.matches(slave, name))
            || self.settings.settable.matches(slave, name)
    }

    /// Makes the broker's retained messages those of `layout`.
    fn announce(&mut self, client: &Client, layout: &Layout) -> Outcome {
        let (settings, value_prefix, image) = (self.settings, self.prefix, self.bridge.config.image());
        let discovery = settings.discovery.as_ref().map(|prefix| Discovery { prefix, value_prefix, image });
        let (mut wanted, mut announcements) = (HashSet::new(), Vec::new());
        self.groups.clear();
        for slave in layout.slaves() {
            let id = slave.id();
            let points: Vec<_> = slave.points().iter().filter(|point| self.is_published(id, &point.name)).collect();
            let names = |points: &[&Point]| points.iter().map(|point| point.name.clone()).collect();
            self.groups.extend(points.chunks(POINTS_PER_READ).map(|points| (id, names(points))));
            for point in points {
                let is_named = settings.points.as_ref().is_some_and(|it| it.name(id, &point.name));
                wanted.insert(topics::value(self.prefix, id, &point.name));
                if let Some(discovery) = &discovery {
                    let topic = discovery.topic(id, point, self.is_settable(id, point));
                    wanted.insert(topic.clone());
                    announcements.push((topic, slave, point, is_named));
                }
            }
        }
        let list = |(id, names): &(SlaveId, Vec<String>)| -> String {
            names.iter().map(|name| format!("{id}/{}\n", topics::level(name))).collect()
        };
        let index: Vec<_> =
            (0..).map(|number: u32| topics::index(self.prefix, number)).zip(self.groups.iter().map(list)).collect();
        wanted.extend(index.iter().map(|(topic, _)| topic.clone()));
        let mut others: Vec<_> = self.retained.keys().filter(|&topic| !wanted.contains(topic)).cloned().collect();
        // An entity goes before its state, which it could not read once that is empty. An index goes last.
        others.sort_by_key(|topic| (!topic.ends_with("/config"), topic.starts_with(&topics::index(self.prefix, ""))));
        for topic in others {
            let payload = self.unnamed_value(layout, &topic).unwrap_or_default();
            self.publish_if_changed(client, topic, payload)?;
        }
        for (topic, list) in index {
            self.publish_if_changed(client, topic, list)?;
        }
        for (discovery, (topic, slave, point, is_named)) in discovery.iter().cycle().zip(announcements) {
            let config = discovery.config(slave, point, self.is_settable(slave.id(), point), is_named);
            self.publish_if_changed(client, topic, config)?;
            self.publish_writes(client, Instant::now())?;
        }
        Ok(())
    }

    /// The present value for a topic such as PREFIX/17/holding:100, if that address still has no name.
    fn unnamed_value(&self, layout: &Layout, topic: &str) -> Option<String> {
        let (id, name) = topics::split_value(self.prefix, topic)?;
        let (slave, Key::At(table, address)) = (layout.slave(id)?, name.into()) else { return None };
        let is_unnamed = slave.points_in(table, AddressRange::at(address)).is_empty();
        let value = self.image.slave(slave.id()).ok()?.get(name).ok()?;
        (is_unnamed && self.is_published(slave.id(), name)).then(|| plain(&value))
    }

    fn publish_changes(&mut self, client: &Client) -> Outcome {
        let mut published = 0;
        for _ in 0..self.groups.len() {
            if published + POINTS_PER_READ > VALUES_PER_ROUND {
                break;
            }
            self.publish_writes(client, Instant::now())?;
            let (slave, names) = &self.groups[self.next_group % self.groups.len()];
            self.next_group = (self.next_group + 1) % self.groups.len();
            let readings = self.image.slave(*slave)?.readings(names)?;
            let topics: Vec<_> = names.iter().map(|name| topics::value(self.prefix, *slave, name)).collect();
            for (topic, reading) in topics.into_iter().zip(readings) {
                published += usize::from(self.publish_if_changed(client, topic, state(&reading))?);
            }
        }
        Ok(())
    }

    /// Publishes the writes that wait, or the first that comes before `end`.
    fn publish_writes(&mut self, client: &Client, end: Instant) -> Outcome {
        let mut patience = end.saturating_duration_since(Instant::now());
        // The bound keeps a flood of writes from starving the other values.
        for _ in 0..rtud_image::JOURNAL_LENGTH {
            let Some(writes) = &mut self.writes else { break };
            match writes.wait(std::mem::take(&mut patience))? {
                None => break,
                Some(Event::Write(write)) => self.publish_write(client, &write)?,
                // The next round publishes the values that those writes left.
                Some(_) => {}
            }
        }
        Ok(())
    }

    /// A write is published even if it changes nothing, since it may be a command.
    fn publish_write(&mut self, client: &Client, write: &Write) -> Outcome {
        let layout = self.image.layout()?;
        let Some(slave) = layout.slave(write.slave) else { return Ok(()) };
        let named = write.points.iter().filter(|(name, _)| slave.point(name).is_some());
        let mut messages: Vec<_> = named.map(|(name, value)| (name.clone(), plain(value))).collect();
        for (address, value) in (write.address..=u16::MAX).zip(&write.values) {
            if slave.points_in(write.table, AddressRange::at(address)).is_empty() {
                messages.push((format!("{}:{address}", write.table), value.to_string()));
            }
        }
        messages.retain(|(name, _)| self.is_published(write.slave, name));
        for (name, payload) in messages {
            let topic = topics::value(self.prefix, write.slave, &name);
            if write.time.elapsed().unwrap_or_default() < MAX_EVENT_AGE {
                client.publish(format!("{topic}/write"), QoS::AtLeastOnce, false, payload.as_bytes())?;
            } else {
                let text =
                    format!("a write to {name} has waited over {MAX_EVENT_AGE:?}, so only its value is published");
                self.bridge.publisher.note(&text);
            }
            self.publish(client, topic, payload)?;
        }
        Ok(())
    }

    fn publish_if_changed(&mut self, client: &Client, topic: String, payload: String) -> Outcome<bool> {
        let is_new = self.retained.get(&topic) != Some(&payload);
        if is_new {
            self.publish(client, topic, payload)?;
        }
        Ok(is_new)
    }

    fn publish(&mut self, client: &Client, topic: String, payload: String) -> Outcome {
        client.publish(&topic, QoS::AtLeastOnce, true, payload.as_bytes())?;
        self.retained.insert(topic, payload);
        Ok(())
    }
}

fn state(reading: &Reading) -> String {
    if reading.stale { UNAVAILABLE.into() } else { plain(&reading.value) }
}

fn plain(value: &Value) -> String {
    match value {
        Value::Bool(bit) => u8::from(*bit).to_string(),
        Value::Text(text) => text.clone(),
        number if number.as_f64().is_some_and(|number| !number.is_finite()) => UNAVAILABLE.into(),
        number => number.to_string(),
    }
}
