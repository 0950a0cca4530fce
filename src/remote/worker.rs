//! The loops of a remotes' thread, and the state that outlives it.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rtud_image::service::uptime;
use rtud_image::{AddressRange, Image, Table};

use super::feed::Feed;
use super::watch::Step;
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
    pub lacks_setting: bool,
    pub warnings: Vec<String>,
    /// The points whose values have yet to reach it.
    pub waiting: Vec<String>,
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
    let tell_all = |remotes: &mut [Remote], poller: &Poller, link: &Link| {
        remotes.iter_mut().enumerate().for_each(|(at, remote)| remote.tell(poller.health(at), link.problem()));
    };
    let mut closed_since = None;
    while !bell.should_stop() {
        for (at, remote) in remotes.iter_mut().enumerate() {
            if remote.look(at, poller, image) {
                remote.tell(poller.health(at), link.problem());
            }
        }
        let now = uptime();
        if !link.is_open() {
            closed_since.get_or_insert(now);
        } else if closed_since.take().is_some() {
            poller.link_is_up();
            tell_all(remotes, poller, link);
        }
        let wake = match closed_since.map(|since| since + SHORT_OUTAGE) {
            Some(limit) if now < limit => Some(limit),
            Some(_) => {
                poller.link_is_down();
                tell_all(remotes, poller, link);
                Some(now + SHORT_OUTAGE)
            }
            None => match poller.next(now) {
                Next::Wait(until) => until,
                Next::Ask(job) => {
                    let (at, remote) = (job.device(), &mut remotes[job.device()]);
                    let (event, time) = match link.transact(job.transaction, bell) {
                        Some(completion) => (poller.finish(&job, &completion), completion.at),
                        None => (poller.abandon(&job, uptime()), now),
                    };
                    event.into_iter().for_each(|event| remote.take_event(event, time, at, poller, image));
                    remote.tell(poller.health(at), link.problem());
                    continue;
                }
            },
        };
        link.wait(bell, [wake, has_watches.then(|| now + LOOK_FOR_CHANGES)].into_iter().flatten().min());
    }
    // What is waiting now is to be in the report, in case this is the end.
    for (at, remote) in remotes.iter_mut().enumerate() {
        remote.look(at, poller, image);
    }
    tell_all(remotes, poller, link);
}

fn overhear(remotes: &mut [Remote], overhearer: &mut Overhearer, tap: &mut Tap, image: &Image, bell: &Bell) {
    let (mut last_round, mut backlog_until) = (uptime(), Time::ZERO);
    while !bell.should_stop() {
        // After the whole process has stood still, the port has frames of any age, and they are all read as new.
        if uptime() > std::mem::replace(&mut last_round, uptime()) + 2 * TOO_OLD {
            backlog_until = last_round + TOO_OLD / 5;
        }
        while let Some(Overheard { id, table, range, entries, at }) = tap.next_overheard(overhearer) {
            let described = remotes.iter_mut().filter(|remote| remote.config.rules.id == id && at > backlog_until);
            described.for_each(|remote| remote.take((table, range), &entries, at, image));
        }
        for remote in &mut *remotes {
            remote.tell(overhearer.health(remote.config.rules.id), None);
        }
        bell.wait(None, Some(last_round + TOO_OLD));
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

    /// Takes what has come of a transaction that ended at `time`. `at` is the remote's place in the poller.
    fn take_event(&mut self, event: Event, time: Time, at: usize, poller: &mut Poller, image: &Image) {
        match event {
            Event::Values { table, range, entries } => {
                // Publishing would hide a value that was set during the poll, if the point had that already.
                self.look(at, poller, image);
                let steps = self.feed.compare(&self.config, (table, range), &entries);
                self.carry_out(steps, at, poller);
                self.take((table, range), &entries, time, image);
            }
            Event::Written { key, outcome } => {
                self.feed.written(&self.config, key, outcome);
                self.read_back(key, at, poller);
            }
        }
    }

    /// Has the poller do what the local points call for, and says whether they did.
    fn look(&mut self, at: usize, poller: &mut Poller, image: &Image) -> bool {
        let steps = self.feed.look(&self.config, image);
        let has_any = !steps.is_empty();
        self.carry_out(steps, at, poller);
        has_any
    }

    fn carry_out(&self, steps: Vec<(usize, Step)>, at: usize, poller: &mut Poller) {
        for (field, step) in steps {
            if let Step::Write(request) = step {
                poller.write(at, field, Some(*request));
            } else {
                poller.write(at, field, None);
                self.read_back(field, at, poller);
            }
        }
    }

    /// The local point is to show what the device has now.
    fn read_back(&self, field: usize, at: usize, poller: &mut Poller) {
        let point = &self.config.fields[field].point;
        poller.refresh(at, point.table, point.range(), uptime());
    }

    fn tell(&mut self, health: Health, link_problem: Option<String>) {
        let (config, is_down) = (&*self.config, health.cause.is_some());
        if is_down && config.is_polled {
            // The device that answers next may be another, or have been set up anew.
            self.decoder = Decoder::new(config);
        }
        let mut report = self.report();
        report.objection = self.decoder.objection(config).or_else(|| self.decoder.lack(config, &health.reads));
        report.warnings = self.feed.warnings().chain(self.decoder.doubt(config)).collect();
        report.lacks_setting = self.decoder.lacks_setting();
        report.waiting = self.feed.waiting(config);
        (report.health, report.link_problem) = (health, link_problem);
    }
}
