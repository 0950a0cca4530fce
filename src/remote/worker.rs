//! The loops of a remotes' thread, and the state that outlives it.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rtud_image::service::uptime;
use rtud_image::{AddressRange, Image, Table};

use super::feed::Feed;
use super::{Bell, Decoder, Link, RemoteConfig, Way};
use crate::line::Tap;
use crate::protocol::Time;
use crate::protocol::master::{Event, Health, Next, Overheard, Overhearer, Poller};

/// How often the points that are written to a device are looked at.
const LOOK_FOR_CHANGES: Duration = Duration::from_millis(20);
/// A link that is back within this time has not failed. Many devices close an idle connection.
const SHORT_OUTAGE: Duration = Duration::from_secs(1);
/// A reply that has waited this long for a stalled thread would be published as newer than it is.
const TOO_OLD: Duration = Duration::from_millis(500);

/// What the main thread knows of a remote.
#[derive(Clone, Default)]
pub struct Report {
    pub health: Health,
    /// When it was configured.
    pub since: Time,
    pub last_values: Option<Time>,
    /// Why there is no connection.
    pub link_problem: Option<String>,
    /// Why its replies set nothing.
    pub objection: Option<String>,
    pub warnings: Vec<String>,
    /// For each field, whether the device has ever given it.
    pub has_given: Vec<bool>,
}

struct Remote {
    config: Arc<RemoteConfig>,
    decoder: Decoder,
    feed: Feed,
    report: Arc<Mutex<Report>>,
}

/// The remotes of one line or connection.
#[derive(Default)]
pub struct Worker {
    remotes: Vec<Remote>,
    pub way: Option<Way>,
}

impl Worker {
    /// Makes `configs` its remotes, once it has its way, and returns their reports. Those that it had already go on as
    /// they were.
    pub fn arrange(&mut self, configs: &[Arc<RemoteConfig>]) -> Vec<Arc<Mutex<Report>>> {
        let mut before: Vec<_> = std::mem::take(&mut self.remotes).into_iter().map(Some).collect();
        let mut devices = Vec::new();
        for config in configs {
            let place = before.iter().position(|it| it.as_ref().is_some_and(|it| it.config == *config));
            self.remotes.push(place.and_then(|at| before[at].take()).unwrap_or_else(|| Remote::new(config.clone())));
            devices.push((config.rules, config.wanted().map(|(_, wanted)| wanted).collect(), place));
        }
        if let Some(Way::Polls(poller, _)) = &mut self.way {
            poller.arrange(devices.into_iter(), uptime());
        }
        self.remotes.iter().map(|remote| remote.report.clone()).collect()
    }

    /// Works until the bell says to stop.
    pub fn run(&mut self, image: &Image, bell: &Bell) {
        match &mut self.way {
            Some(Way::Polls(poller, link)) => poll(&mut self.remotes, poller, link, image, bell),
            Some(Way::Overhears(overhearer, tap)) => overhear(&mut self.remotes, overhearer, tap, image, bell),
            None => {}
        }
    }
}

fn poll(remotes: &mut [Remote], poller: &mut Poller, link: &mut Link, image: &Image, bell: &Bell) {
    let has_watches = remotes.iter().any(|remote| remote.feed.has_watches());
    let mut closed_since = None;
    while !bell.should_stop() {
        for (at, remote) in remotes.iter_mut().enumerate().filter(|(_, remote)| remote.feed.has_watches()) {
            remote.pass_changes_on(at, poller, link, image);
        }
        let now = uptime();
        closed_since = (!link.is_open()).then(|| closed_since.unwrap_or(now));
        let wake = match closed_since.map(|since| since + SHORT_OUTAGE) {
            Some(limit) if now < limit => Some(limit),
            Some(_) => {
                poller.link_is_down();
                remotes.iter_mut().enumerate().for_each(|(at, remote)| remote.tell(poller.health(at), link.problem()));
                Some(now + SHORT_OUTAGE)
            }
            None => match poller.next(now) {
                Next::Wait(until) => until,
                Next::Ask(job) => {
                    let Some(completion) = link.transact(job.transaction, bell) else { return poller.abandon(&job) };
                    let remote = &mut remotes[job.device()];
                    match poller.finish(&job, &completion) {
                        Some(Event::Values { table, range, entries }) => {
                            remote.take((table, range), &entries, completion.at, image);
                        }
                        Some(Event::Written { key, outcome }) => remote.feed.written(&remote.config, key, outcome),
                        None => {}
                    }
                    remote.tell(poller.health(job.device()), link.problem());
                    continue;
                }
            },
        };
        link.wait(bell, [wake, has_watches.then(|| now + LOOK_FOR_CHANGES)].into_iter().flatten().min());
    }
}

fn overhear(remotes: &mut [Remote], overhearer: &mut Overhearer, tap: &mut Tap, image: &Image, bell: &Bell) {
    while !bell.should_stop() {
        while let Some(Overheard { id, table, range, entries, at }) = tap.next_overheard(overhearer) {
            let described = remotes.iter_mut().filter(|remote| remote.config.rules.id == id);
            described.for_each(|remote| remote.take((table, range), &entries, at, image));
        }
        for remote in &mut *remotes {
            remote.tell(overhearer.health(remote.config.rules.id), None);
        }
        bell.wait(None, None);
    }
}

impl Remote {
    fn new(config: Arc<RemoteConfig>) -> Self {
        let report = Report { since: uptime(), has_given: vec![false; config.fields.len()], ..Report::default() };
        Self { decoder: Decoder::new(&config), feed: Feed::new(&config), config, report: Arc::new(report.into()) }
    }

    fn report(&self) -> MutexGuard<'_, Report> {
        self.report.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Publishes a reply that came `at` that time.
    fn take(&mut self, place: (Table, AddressRange), entries: &[u16], at: Time, image: &Image) {
        let values = self.decoder.decode(&self.config, place, entries);
        if !values.is_empty() && uptime() <= at + TOO_OLD {
            self.feed.publish(&self.config, image, &values);
            let mut report = self.report();
            report.last_values = Some(at);
            values.iter().for_each(|&(field, _)| report.has_given[field] = true);
        }
    }

    /// Gives the poller the changes of the local points. `at` is the remote's place there.
    fn pass_changes_on(&mut self, at: usize, poller: &mut Poller, link: &Link, image: &Image) {
        for (field, request) in self.feed.changes(&self.config, image, poller.is_down(at)) {
            poller.write(at, field, request);
            self.tell(poller.health(at), link.problem());
        }
    }

    fn tell(&mut self, health: Health, link_problem: Option<String>) {
        let (config, is_down) = (&*self.config, health.cause.is_some());
        if is_down && config.is_polled {
            // The device that answers next may be another, or have been set up anew.
            self.decoder = Decoder::new(config);
        }
        let mut report = self.report();
        report.objection = self.decoder.objection(config).or_else(|| self.decoder.lack(config, &health.reads));
        report.warnings = self.feed.warnings(config, is_down);
        (report.health, report.link_problem) = (health, link_problem);
    }
}
