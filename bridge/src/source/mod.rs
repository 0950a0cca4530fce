//! A `[[source]]`: decides what each of its messages may do to the image.
//!
//! | A value that is | sets a point with a `max_age` | sets any other |
//! |---|---|---|
//! | new | yes | yes |
//! | retained, and so of unknown age | no | if nobody has |
//! | unchanged, while its device is known to be there | yes, unless it has another that is fresh | if nobody has |

mod clock;
mod convert;
mod mapping;
pub mod payload;
mod units;

use std::sync::Mutex;
use std::time::{Duration, Instant, SystemTime};

use rtud_control::status::Feed;
use rtud_control::words::some;
use rtud_image::{Image, Layout, SlaveId};

use crate::config::{Condition, SourceConfig};
use crate::health::Health;
use crate::http::Poller;
use crate::mqtt::topics;
pub use convert::Raw;
pub use mapping::{Assignment, Mapping, Plan, Raws, Target};
use mapping::{fill, renew, set};
use payload::{Absent, Payload};

/// A device may send its values just before it says that it is there.
const BIRTH_DELAY: Duration = Duration::from_secs(2);
const ONLY_RETAINED: &str = "a retained message does not set points that have a `max_age`, and no new one has come; \
                             check that the device is on and publishes";
const CLOCK_STANDS: &str = "its clock has stopped, so its values are old; check the device behind it";

pub enum Origin {
    Topic(String),
    Http(Box<Poller>),
    Entities,
}

pub struct Source {
    pub origin: Origin,
    pub health: Health,
    pub mapping: Mapping,
    pub alive: Option<Condition>,
    valid: Vec<Condition>,
    clock: Option<String>,
    memory: Mutex<Memory>,
}

struct Memory {
    /// For each field, the clock of the latest message that had it.
    clocks: Vec<Option<String>>,
    /// For `alive`, each field's latest value on this connection or why that is in doubt, with when it came.
    held: Vec<Option<(Result<Raw, String>, Instant)>>,
    is_alive: bool,
    /// For entities, the latest value of each that could be used.
    last_used: Vec<Option<Raw>>,
    /// The points that have kept another value than this source's.
    kept: String,
}

impl Memory {
    fn new(fields: usize) -> Self {
        let (clocks, held, last_used) = (vec![None; fields], vec![None; fields], vec![None; fields]);
        Self { clocks, held, is_alive: false, last_used, kept: String::new() }
    }

    /// Stops keeping the values of these fields fresh.
    fn doubt(&mut self, fields: impl Iterator<Item = usize>, cause: &str) {
        for index in fields {
            self.held[index].iter_mut().for_each(|(raw, _)| *raw = Err(cause.into()));
        }
    }
}

/// A payload that has passed `valid`, and has all that is needed.
pub struct Message {
    pub raws: Raws,
    clock: Option<String>,
    /// Why it has no value at all, if it has none.
    pub emptiness: Option<String>,
}

impl Message {
    /// The indices of the fields that it has.
    fn given(&self) -> impl Iterator<Item = usize> {
        (0..self.raws.len()).filter(|&index| self.raws[index].is_some())
    }

    pub fn is_long_past(&self) -> bool {
        self.clock.as_deref().is_some_and(|clock| clock::is_long_past(clock, SystemTime::now()))
    }
}

impl Source {
    pub fn new(config: &SourceConfig) -> Result<Self, String> {
        let fields: Vec<_> = config.fields().iter().map(|(key, field)| (key.into(), field.clone())).collect();
        let (origin, name) = match (&config.url, &config.topic) {
            // A query can hold a key.
            (Some(url), _) => (Origin::Http(Poller::new(url, config)?.into()), url.split(['?', '#']).take(1).collect()),
            (_, Some(topic)) => (Origin::Topic(topic.clone()), topic.clone()),
            _ => (Origin::Entities, some(fields.iter().map(|(_, field)| &field.from))),
        };
        let slave = config.slave.map(|id| SlaveId::new(id).ok_or(format!("{name}: `slave` must be from 1 to 247")));
        Ok(Self {
            memory: Memory::new(fields.len()).into(),
            mapping: Mapping { slave: slave.transpose()?, fields, is_loose: config.entities.is_some() },
            origin,
            health: Health::new(name),
            alive: config.alive.clone(),
            valid: config.valid.clone(),
            clock: config.clock.clone(),
        })
    }

    pub fn topic(&self) -> Option<&str> {
        match &self.origin {
            Origin::Topic(topic) => Some(topic),
            _ => None,
        }
    }

    pub fn alive_topic(&self) -> Option<&str> {
        self.alive.as_ref()?.topic.as_deref()
    }

    /// Whether its values come on `topic`. A filter may also match the topic of `alive`.
    pub fn takes(&self, topic: &str) -> bool {
        self.topic().is_some_and(|filter| {
            filter == topic || (topics::matches(filter, topic) && self.alive_topic() != Some(topic))
        })
    }

    pub fn read(&self, payload: &[u8]) -> Result<Message, String> {
        let payload = Payload::new(payload)?;
        let (mut raws, mut missing) = (Raws::new(), None);
        for (_, field) in &self.mapping.fields {
            raws.push(match payload.find(&field.from) {
                Ok(raw) => Some(Ok(raw)),
                Err(Absent::Missing(cause)) if field.optional => {
                    missing.get_or_insert(cause);
                    None
                }
                Err(absent) if field.optional => Some(Err(absent.into())),
                Err(absent) => return Err(absent.into()),
            });
        }
        let is_empty = raws.iter().all(Option::is_none);
        for condition in &self.valid {
            match payload.find(&condition.from) {
                Err(Absent::Missing(_)) if is_empty => {}
                Err(Absent::Missing(cause)) => return Err(format!("`valid` cannot be tested: {cause}")),
                _ => payload
                    .check(condition)
                    .map_err(|why| format!("the device marks its reading as not valid ({why}); check it"))?,
            }
        }
        if is_empty {
            return Ok(Message { raws, clock: None, emptiness: missing });
        }
        let clock = self.clock.as_deref().map(|from| payload.find(from)).transpose()?.map(|raw| raw.text);
        Ok(Message { raws, clock, emptiness: None })
    }

    /// Takes a new message. It sets all that it gives, or nothing.
    pub fn receive(&self, image: &Image, payload: &[u8]) {
        let mut memory = self.memory.lock().unwrap();
        if let Err(cause) = self.read(payload).and_then(|message| self.take(image, message, &mut memory)) {
            // It may have been a change of any of them.
            let cause = if self.alive.is_some() { format!("{cause}. Each value must now come anew") } else { cause };
            memory.doubt(0..self.mapping.fields.len(), &cause);
            self.health.fail(cause);
        }
    }

    fn take(&self, image: &Image, message: Message, memory: &mut Memory) -> Result<(), String> {
        if let Some(cause) = message.emptiness {
            self.health.pass_over(cause);
            return Ok(());
        }
        let layout = image.layout().map_err(|cause| cause.to_string())?;
        let plan = self.mapping.plan(image, &layout, &message.raws)?;
        if let Some(clock) = &message.clock {
            let last: Vec<_> = message.given().filter_map(|it| memory.clocks[it].replace(clock.clone())).collect();
            // With no earlier clock to go by, values that are there already may be a frozen device's.
            let is_old = match last.is_empty() {
                true => message.is_long_past() || plan.assignments.iter().all(|it| it.is_in(image)),
                false => !last.iter().all(|last| clock::has_moved(last, clock)),
            };
            if is_old {
                memory.doubt(message.given(), CLOCK_STANDS);
                self.health.pass_over(CLOCK_STANDS.into());
                return Ok(());
            }
        }
        set(image, &plan.assignments)?;
        self.count(plan);
        if self.alive.is_some() {
            for (held, raw) in memory.held.iter_mut().zip(message.raws) {
                *held = raw.map(|raw| (raw, Instant::now())).or(held.take());
            }
        }
        Ok(())
    }

    /// Takes a message that the broker had kept.
    pub fn receive_retained(&self, image: &Image, payload: &[u8]) {
        let outcome = self.read(payload).and_then(|message| {
            let mut memory = self.memory.lock().unwrap();
            for index in message.given() {
                memory.clocks[index] = memory.clocks[index].take().or(message.clock.clone());
            }
            let layout = image.layout().map_err(|cause| cause.to_string())?;
            let mut plan = self.mapping.plan(image, &layout, &message.raws)?;
            let needs_new = plan.assignments.extract_if(.., |it| it.can_go_stale()).count() > 0;
            let kept = fill(image, &plan.assignments)?;
            if !kept.is_empty() {
                self.health.note(&format!("a retained message does not replace {}, which may be newer", some(kept)));
            }
            if let Some(cause) = message.emptiness.or(needs_new.then(|| ONLY_RETAINED.into())) {
                return Err(cause);
            }
            self.count(plan);
            Ok(())
        });
        outcome.unwrap_or_else(|cause| self.health.pass_over(cause));
    }

    /// Takes a message on the topic of `alive`.
    pub fn hear_alive(&self, payload: &[u8]) {
        let (mut memory, is_alive) = (self.memory.lock().unwrap(), self.says_alive(payload).is_ok());
        if is_alive != std::mem::replace(&mut memory.is_alive, is_alive) {
            // What it sent before it went may have changed since.
            for held in &mut memory.held {
                held.take_if(|(_, time)| !is_alive || time.elapsed() > BIRTH_DELAY);
            }
        }
    }

    pub fn says_alive(&self, payload: &[u8]) -> Result<(), String> {
        self.alive.iter().try_for_each(|condition| Payload::new(payload)?.check(condition))
    }

    /// The connection has ended, so changes may be missed.
    pub fn forget(&self) {
        let mut memory = self.memory.lock().unwrap();
        memory.held.fill(None);
        memory.is_alive = false;
    }

    /// The broker has just shown that it has nothing newer.
    pub fn confirm(&self, image: &Image) {
        let mut memory = self.memory.lock().unwrap();
        if memory.is_alive && memory.held.iter().any(Option::is_some) {
            let raws = memory.held.iter().map(|held| Some(held.as_ref()?.0.clone())).collect();
            self.renew(image, &raws, &mut memory.kept, |_| false);
        }
    }

    /// Takes the present states of its entities.
    pub fn receive_states(&self, image: &Image, raws: &Raws) {
        let Memory { last_used, kept, .. } = &mut *self.memory.lock().unwrap();
        self.renew(image, raws, kept, |assignment| {
            let raw = raws[assignment.index].clone().and_then(Result::ok);
            // The first state may be older than the master's last write.
            let last = std::mem::replace(&mut last_used[assignment.index], raw.clone());
            if last.is_some() { last != raw } else { !assignment.master_may_write() }
        });
    }

    /// Sets what is new, renews what would go stale, and fills the rest.
    fn renew(&self, image: &Image, raws: &Raws, kept: &mut String, mut is_new: impl FnMut(&Assignment<'_>) -> bool) {
        let outcome = image.layout().map_err(|cause| cause.to_string()).and_then(|layout| {
            let plan = self.mapping.plan(image, &layout, raws)?;
            let (new, old): (Vec<_>, Vec<_>) =
                plan.assignments.iter().partition(|it| is_new(it) || (it.can_go_stale() && !it.master_may_write()));
            let (ageing, lasting): (Vec<_>, Vec<_>) = old.into_iter().partition(|it| it.can_go_stale());
            let others = some([renew(image, &new, &ageing)?, fill(image, lasting)?].concat());
            if others != std::mem::replace(kept, others.clone()) && !others.is_empty() {
                self.health
                    .note(&format!("a value that has not changed does not replace {others}, which may be newer"));
            }
            self.count(plan);
            Ok(())
        });
        outcome.unwrap_or_else(|cause| self.health.fail(cause));
    }

    fn count(&self, Plan { assignments, remarks }: Plan<'_>) {
        match (assignments.is_empty(), remarks.is_empty()) {
            (true, true) => self.health.pass_over("it has none of its values at present; check the device".into()),
            (true, false) => self.health.fail(some(remarks)),
            (false, true) => self.health.succeed(),
            (false, false) => self.health.succeed_in_part(some(remarks)),
        }
    }

    /// The time within which it must deliver, if its points go stale.
    pub fn max_age(&self, image: &Image, layout: &Layout) -> Option<Duration> {
        self.mapping.targets(image, layout).iter().filter_map(|(_, target)| target.max_age).min()
    }

    /// Makes a problem of silence, once that lets its points go stale.
    pub fn watch(&self, image: &Image, layout: &Layout) {
        let Some(max_age) = self.max_age(image, layout) else { return };
        let cause = match (&self.origin, self.alive_topic()) {
            (Origin::Http(poller), _) if poller.every >= max_age => {
                format!("it is polled every {:?}, and `max_age` is {max_age:?}; shorten `every`", poller.every)
            }
            (Origin::Topic(_), Some(topic)) if !self.memory.lock().unwrap().is_alive => {
                format!("{topic} does not say that the device is there; check that it is on, and `alive`")
            }
            (Origin::Topic(_), Some(_)) => "the device is there, and has sent no new value; have it publish one".into(),
            (Origin::Topic(_), None) => format!(
                "no message has come within the `max_age` of {max_age:?}; check that the device is on and publishes \
                 there. If it sends only changes, give `alive`"
            ),
            _ => "it answers too slowly; check its network".into(),
        };
        self.health.expect_within(max_age, cause);
    }

    /// `problem` is that of the connection on which it depends.
    pub fn feed(&self, image: Option<&Image>, problem: Option<String>) -> Feed {
        let layout = image.and_then(|image| image.layout().ok());
        let targets =
            image.zip(layout.as_ref()).map(|(image, layout)| self.mapping.targets(image, layout)).unwrap_or_default();
        let points =
            targets.iter().map(|(index, target)| (target.slave.get(), self.mapping.fields[*index].0.to_string()));
        Feed { name: self.health.name.clone(), problem, points: points.collect(), is_remote: false }
    }
}
