//! PREFIX/SLAVE/POINT/set, for the points that are `settable`.

use std::sync::Mutex;

use rtud_image::{Image, Point, SlaveId};
use rumqttc::Publish;

use super::patterns::Patterns;
use super::topics;
use crate::config::Field;
use crate::health::Health;
use crate::source::payload::Payload;

pub struct Commands {
    pub filter: String,
    settable: Patterns,
    health: Health,
    /// Whoever sent a command waits to see the point's value, even if that has not changed.
    to_publish: Mutex<Vec<(SlaveId, String)>>,
}

impl Commands {
    pub fn new(prefix: &str, settable: &Patterns) -> Self {
        let filter = format!("{prefix}/+/+/set");
        Self { health: Health::new(&filter), filter, settable: settable.clone(), to_publish: Mutex::default() }
    }

    pub fn allow(&self, slave: SlaveId, point: &Point) -> bool {
        point.formula.is_none() && self.settable.matches(slave, &point.name)
    }

    pub fn take_touched(&self) -> Vec<(SlaveId, String)> {
        std::mem::take(&mut self.to_publish.lock().unwrap())
    }

    pub fn receive(&self, image: &Image, message: &Publish) {
        // An empty message only clears a retained one.
        if topics::matches(&self.filter, &message.topic) && !message.payload.is_empty() {
            match self.set(image, message) {
                Ok(()) => self.health.succeed(),
                Err(cause) => self.health.fail(format!("{:.200} sets nothing: {cause}", message.topic)),
            }
        }
    }

    fn set(&self, image: &Image, message: &Publish) -> Result<(), Box<dyn std::error::Error>> {
        let (layout, mut levels) = (image.layout()?, message.topic.rsplit('/').skip(1));
        let (name, slave) = (levels.next(), levels.next().and_then(|id| layout.slave(id.parse().ok()?)));
        let slave = slave.ok_or("there is no such slave")?;
        let mut settable = slave.points().iter().filter(|point| self.allow(slave.id(), point));
        let point =
            settable.find(|point| Some(&*topics::level(&point.name)) == name).ok_or("no such point is `settable`")?;
        let outcome = (|| {
            let value = Payload::new(&message.payload)?
                .find("")
                .map_err(String::from)?
                .value(&Field::default(), Some(point))?;
            let mut batch = image.batch();
            batch.slave(slave.id()).set(&point.name, value);
            match (message.retain, point.max_age) {
                (false, _) => batch.commit()?,
                (true, None) if batch.fill()?.is_empty() => {}
                (true, None) => {
                    self.health.note(&format!("a retained message does not replace {}, which is set", point.name));
                }
                (true, Some(_)) => return Err("it is retained, and the point has a `max_age`".into()),
            }
            Ok(())
        })();
        let (mut waiting, touched) = (self.to_publish.lock().unwrap(), (slave.id(), point.name.clone()));
        if !message.retain && !waiting.contains(&touched) {
            waiting.push(touched);
        }
        outcome
    }
}
