//! PREFIX/status. The broker may publish the will of an earlier connection long after this one has said "online".

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rumqttc::{Client, ClientError, Event, LastWill, Packet, QoS};

use super::topics;
use crate::RETRY;

/// How often it is repeated for a user who may not read it.
const BLIND_INTERVAL: Duration = Duration::from_secs(30);

pub struct Presence {
    topic: String,
    /// Whether the broker's latest word was "online".
    heard: Arc<Mutex<Option<bool>>>,
    sent: Option<(bool, Instant)>,
}

impl Presence {
    pub fn new(prefix: &str) -> Self {
        Self { topic: topics::status(prefix), heard: Arc::default(), sent: None }
    }

    pub fn will(&self) -> LastWill {
        LastWill::new(&self.topic, "offline", QoS::AtLeastOnce, true)
    }

    pub fn subscribe(&self, client: &Client) {
        // Failing leaves it blind.
        let _ = client.try_subscribe(&self.topic, QoS::AtMostOnce);
    }

    /// What takes the connection's events.
    pub fn listener(&self) -> impl Fn(Event) + use<> {
        let (topic, heard) = (self.topic.clone(), self.heard.clone());
        move |event| match event {
            Event::Incoming(Packet::Publish(message)) if message.topic == topic => {
                *heard.lock().unwrap() = Some(message.payload == "online");
            }
            _ => {}
        }
    }

    pub fn keep(&mut self, client: &Client, is_online: bool) -> Result<(), ClientError> {
        let is_due = match (self.sent, *self.heard.lock().unwrap()) {
            (Some((said, time)), None) if said == is_online => time.elapsed() > BLIND_INTERVAL,
            (Some((said, time)), Some(heard)) if said == is_online => heard != is_online && time.elapsed() > RETRY,
            _ => true,
        };
        if is_due {
            client.publish(&self.topic, QoS::AtLeastOnce, true, if is_online { "online" } else { "offline" })?;
            self.sent = Some((is_online, Instant::now()));
        }
        Ok(())
    }
}
