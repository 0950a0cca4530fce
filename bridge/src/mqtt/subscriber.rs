//! Hands the broker's messages to the sources whose topics they match, and to the commands.

use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Instant;

use rtud_image::Image;
use rumqttc::{Client, Connection, Event, Packet, Publish, QoS, SubscribeFilter, SubscribeReasonCode};

use super::{Broker, PROBE};
use crate::source::Source;
use crate::{Bridge, RETRY};

/// One connection, with its subscriptions.
pub struct Subscription<'a> {
    broker: &'a Broker,
    client: Client,
    connection: Connection,
    filters: Vec<SubscribeFilter>,
}

pub enum Heard {
    /// With the filters that the broker has refused.
    Subscribed(Vec<String>),
    Message(Publish),
    /// The answer to a probe. It follows all that the broker had for us.
    Confirmation,
}

pub fn filters(sources: &[Source]) -> impl Iterator<Item = &str> {
    sources.iter().flat_map(|source| source.alive_topic().into_iter().chain(source.topic()))
}

impl<'a> Subscription<'a> {
    pub fn open<'b>(broker: &'a Broker, role: &str, filters: impl Iterator<Item = &'b str>) -> Result<Self, String> {
        let (client, connection) = broker.connect(role, None)?;
        let filters = std::collections::BTreeSet::from_iter(filters);
        let filters: Vec<_> = filters.into_iter().map(|it| SubscribeFilter::new(it.into(), QoS::AtMostOnce)).collect();
        client.subscribe_many(filters.clone()).map_err(|cause| cause.to_string())?;
        Ok(Self { broker, client, connection, filters })
    }

    /// `None` at the deadline.
    pub fn next(&mut self, deadline: Option<Instant>) -> Result<Option<Heard>, String> {
        loop {
            let event = match deadline {
                None => self.connection.recv().ok(),
                Some(deadline) => self.connection.recv_timeout(deadline.saturating_duration_since(Instant::now())).ok(),
            };
            return Ok(Some(match event.transpose().map_err(|cause| self.broker.explain(&cause))? {
                None => return Ok(None),
                Some(Event::Incoming(Packet::Publish(message))) => Heard::Message(message),
                Some(Event::Incoming(Packet::UnsubAck(_))) => Heard::Confirmation,
                Some(Event::Incoming(Packet::SubAck(answer))) => {
                    let answers = self.filters.iter().zip(answer.return_codes);
                    let refused = answers.filter(|(_, code)| *code == SubscribeReasonCode::Failure);
                    Heard::Subscribed(refused.map(|(filter, _)| filter.path.clone()).collect())
                }
                Some(_) => continue,
            }));
        }
    }
}

pub fn run(broker: &Broker, bridge: &Bridge, image: &Image) -> ! {
    loop {
        if let Err(cause) = run_connection(broker, bridge, image) {
            bridge.subscriber.fail(cause);
        }
        bridge.sources.iter().for_each(Source::forget);
        thread::sleep(RETRY);
    }
}

fn run_connection(broker: &Broker, bridge: &Bridge, image: &Image) -> Result<(), String> {
    let mut layout = image.layout().ok();
    let commands = bridge.commands.iter().map(|commands| commands.filter.as_str());
    let mut subscription = Subscription::open(broker, "in", filters(&bridge.sources).chain(commands))?;
    let (client, filters) = (subscription.client.clone(), subscription.filters.clone());
    let (running, ended) = mpsc::channel::<()>();
    let watched = || bridge.sources.iter().filter(|source| source.alive.is_some());
    thread::scope(|threads| {
        // Dropping it ends the other thread.
        let _running = running;
        threads.spawn(move || {
            while ended.recv_timeout(crate::pace(watched(), image)) == Err(mpsc::RecvTimeoutError::Timeout) {
                // Subscribing again brings the retained messages again, for an image that is new or has new points.
                if let Ok(new) = image.layout()
                    && !layout.as_ref().is_some_and(|old| Arc::ptr_eq(old, &new))
                    && client.try_subscribe_many(filters.clone()).is_ok()
                {
                    layout = Some(new);
                }
                if watched().next().is_some() {
                    // A probe that finds the queue full is not needed.
                    let _ = client.try_unsubscribe(PROBE);
                }
            }
        });
        while let Some(heard) = subscription.next(None)? {
            match heard {
                Heard::Message(message) => deliver(&message, bridge, image),
                Heard::Confirmation => watched().for_each(|source| source.confirm(image)),
                Heard::Subscribed(refused) => {
                    bridge.subscriber.succeed();
                    for filter in refused {
                        let cause = format!("the broker does not let this user subscribe to {filter}; see its ACL");
                        let mut sources =
                            bridge.sources.iter().filter(|it| [it.topic(), it.alive_topic()].contains(&Some(&filter)));
                        sources
                            .next()
                            .map_or_else(|| crate::health::log(&cause), |source| source.health.fail(cause.clone()));
                    }
                }
            }
        }
        Ok(())
    })
}

fn deliver(message: &Publish, bridge: &Bridge, image: &Image) {
    for source in &bridge.sources {
        if source.alive_topic() == Some(&message.topic) {
            source.hear_alive(&message.payload);
        }
        match (source.takes(&message.topic), message.retain) {
            (true, true) => source.receive_retained(image, &message.payload),
            (true, false) => source.receive(image, &message.payload),
            (false, _) => {}
        }
    }
    if let Some(commands) = &bridge.commands {
        commands.receive(image, message);
    }
}
