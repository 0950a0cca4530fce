//! Asking each source once.

use std::thread;
use std::time::{Duration, Instant};

use rumqttc::Publish;

use crate::Peers;
use crate::mqtt::Broker;
use crate::mqtt::subscriber::{self, Heard, Subscription};
use crate::source::{Message, Origin, Raws, Source};

/// How long further keys are waited for, from a source whose values are optional.
const LINGER: Duration = Duration::from_secs(2);
const LONG_PAST: &str = "its clock is long past, so the device is frozen or has the wrong time; a message will count \
                         only once that clock has moved";

pub struct Sample {
    pub raws: Result<Raws, String>,
    /// For each field, whether its value is from a retained message.
    pub is_retained: Vec<bool>,
    /// Why its points would go stale between messages.
    pub slowness: Option<String>,
    pub problem: Option<String>,
}

impl Sample {
    fn new(source: &Source, raws: Result<Raws, String>) -> Self {
        Self { raws, is_retained: vec![false; source.mapping.fields.len()], slowness: None, problem: None }
    }
}

fn values(message: Message, is_retained: bool) -> Result<Raws, String> {
    if message.is_long_past() && !is_retained {
        return Err(LONG_PAST.into());
    }
    message.emptiness.map_or(Ok(message.raws), Err)
}

pub fn all(
    sources: &[Source],
    peers: &Peers,
    wait: Duration,
    max_age: impl Fn(&Source) -> Option<Duration>,
) -> Vec<Sample> {
    thread::scope(|threads| {
        let ask = |source: &Source| match (&source.origin, &peers.home_assistant) {
            (Origin::Http(poller), _) => Some(poller.fetch().and_then(|body| values(source.read(&body)?, false))),
            (Origin::Entities, Some(peer)) => {
                Some(peer.subscribe(std::slice::from_ref(source)).map(|it| it.states(source)))
            }
            _ => None,
        };
        let asked: Vec<_> = sources.iter().map(|source| threads.spawn(move || ask(source))).collect();
        let mut topics: Vec<_> = sources.iter().map(|source| Listener::new(source, max_age(source), wait)).collect();
        if let Some(broker) = peers.broker.as_ref().filter(|_| sources.iter().any(|it| it.topic().is_some()))
            && let Err(cause) = listen(broker, sources, &mut topics, Instant::now() + wait)
        {
            topics.iter_mut().for_each(|listener| listener.sample.raws = Err(cause.clone()));
        }
        let sample = |(asked, listener): (thread::ScopedJoinHandle<'_, _>, Listener<'_>)| match asked.join() {
            Ok(Some(raws)) => Sample::new(listener.source, raws),
            _ => listener.finish(),
        };
        asked.into_iter().zip(topics).map(sample).collect()
    })
}

fn listen(broker: &Broker, sources: &[Source], listeners: &mut [Listener<'_>], end: Instant) -> Result<(), String> {
    let mut subscription = Subscription::open(broker, "check", subscriber::filters(sources))?;
    loop {
        let waiting = listeners.iter().filter(|listener| listener.source.topic().is_some());
        let deadline = waiting.map(|listener| listener.deadline(end)).max().unwrap_or(end).min(end);
        match subscription.next(Some(deadline))?.filter(|_| Instant::now() < deadline) {
            Some(Heard::Message(message)) => listeners.iter_mut().for_each(|listener| listener.hear(&message)),
            Some(Heard::Subscribed(refused)) if !refused.is_empty() => {
                return Err(format!("the broker does not let this user subscribe to {}", refused.join(", ")));
            }
            Some(_) => {}
            None => return Ok(()),
        }
    }
}

/// What has come for one source.
struct Listener<'a> {
    source: &'a Source,
    max_age: Option<Duration>,
    sample: Sample,
    first: Option<Instant>,
    /// When each of the first two messages came that were not retained.
    new: Vec<Instant>,
    has_heard_alive: bool,
}

impl<'a> Listener<'a> {
    fn new(source: &'a Source, max_age: Option<Duration>, wait: Duration) -> Self {
        let mut sample = Sample::new(source, Err(format!("no message within {wait:?}; --wait gives it longer")));
        sample.problem = source.alive_topic().map(|topic| format!("nothing came on {topic}, so `alive` does not hold"));
        Self { source, max_age, sample, first: None, new: Vec::new(), has_heard_alive: false }
    }

    fn hear(&mut self, message: &Publish) {
        let Self { source, sample, .. } = self;
        if source.alive_topic() == Some(&message.topic) {
            self.has_heard_alive = true;
            sample.problem =
                source.says_alive(&message.payload).err().map(|why| format!("`alive` does not hold: {why}"));
        }
        if !source.takes(&message.topic) {
            return;
        }
        let read = source.read(&message.payload);
        let is_about_others = read.as_ref().is_ok_and(|it| it.emptiness.is_some());
        match (read.and_then(|it| values(it, message.retain)), &mut sample.raws) {
            (Err(_), Ok(_)) if is_about_others => {}
            (Err(cause), _) => sample.raws = Err(cause),
            (Ok(new), old) => {
                let mut raws = old.clone().unwrap_or_else(|_| new.clone());
                for (index, raw) in new.into_iter().enumerate().filter(|(_, raw)| raw.is_some()) {
                    (raws[index], sample.is_retained[index]) = (raw, message.retain);
                }
                *old = Ok(raws);
            }
        }
        if !is_about_others {
            self.first.get_or_insert(Instant::now());
            self.new.extend(Some(Instant::now()).filter(|_| !message.retain && self.new.len() < 2));
        }
    }

    /// When it will have heard enough.
    fn deadline(&self, end: Instant) -> Instant {
        let Some(first) = self.first else { return end };
        let is_whole =
            self.sample.raws.as_ref().is_ok_and(|raws| raws.iter().all(Option::is_some)) || self.sample.raws.is_err();
        let has_all = is_whole && (self.has_heard_alive || self.source.alive.is_none());
        let for_the_rest = if has_all { first } else { first + LINGER };
        for_the_rest.max(match (self.max_age.filter(|_| self.sample.raws.is_ok()), &self.new[..]) {
            (Some(_), []) => end,
            // The second shows whether they come often enough.
            (Some(max_age), &[one]) if self.source.alive.is_none() && one + max_age < end => one + max_age,
            _ => first,
        })
    }

    fn finish(mut self) -> Sample {
        let gap = self.new.first().map(|&one| self.new.get(1).copied().unwrap_or_else(Instant::now) - one);
        if let Some(max_age) = self.max_age.filter(|&max_age| gap >= Some(max_age) && self.source.alive.is_none()) {
            self.sample.slowness = Some(format!(
                "no second message came within the `max_age` of {max_age:?}, so its points go stale in between; have \
                 the device publish more often, or give `alive` if it sends each change"
            ));
        }
        self.sample
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_are_too_seldom_at_a_gap_of_max_age_unless_the_source_has_alive() {
        let is_slow = |more: &str, max_age: Option<u64>, gap: u64| {
            let config = toml::from_str(&format!("topic = 'm'\nset = {{ power = '' }}\n{more}")).unwrap();
            let source = Source::new(&config).unwrap();
            let mut listener = Listener::new(&source, max_age.map(Duration::from_secs), Duration::ZERO);
            let start = Instant::now();
            listener.new = vec![start, start + Duration::from_secs(gap)];
            listener.finish().slowness.is_some()
        };
        assert!(is_slow("", Some(5), 5));
        assert!(!is_slow("", Some(5), 4));
        assert!(!is_slow("", None, 300));
        assert!(!is_slow("alive = { topic = 'm/LWT', is = 'Online' }", Some(5), 300));
    }
}
