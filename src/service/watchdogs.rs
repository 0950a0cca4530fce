//! The thread that lets the slaves' watchdogs expire. The main thread could be held up by a disk or a port.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rtud_control::status::WatchdogStatus;
use rtud_image::service::{Moment, Owner, View, WatchdogState};
use rtud_image::{Slave, SlaveId};

use super::Log;
use super::helper::Helper;
use super::log::Limiter;
use crate::config::{Config, time};
use crate::threads::Notifier;

/// How soon the log tells that a master is back.
const LONGEST_SLEEP: Duration = Duration::from_secs(1);

/// One watchdog since the service started.
struct History {
    expiries: u64,
    limiter: Limiter,
    /// The log has told of an expiry, and not yet of its end.
    is_told: bool,
}

#[derive(Default)]
struct Histories(Mutex<HashMap<SlaveId, History>>);

impl Histories {
    fn lock(&self) -> MutexGuard<'_, HashMap<SlaveId, History>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(super) struct Watchdogs {
    histories: Arc<Histories>,
    thread: Option<Helper>,
    log: Log,
    /// Why the thread could not be started, if it could not.
    pub trouble: Option<String>,
}

impl Watchdogs {
    pub fn new(log: Log) -> Self {
        Self { histories: Arc::default(), thread: None, log, trouble: None }
    }

    pub fn pause(&mut self) {
        self.thread = None;
    }

    /// Starts the thread on `owner`'s image, if it is needed and not running.
    pub fn resume(&mut self, config: &Config, owner: &Owner) {
        self.thread.iter().for_each(Helper::check);
        let is_needed = owner.layout().slaves().iter().any(|slave| slave.spec().watchdog.is_some());
        let started = if is_needed && self.thread.is_none() { self.start(config, owner.view()) } else { Ok(()) };
        self.trouble = started.err().map(|cause| format!("no watchdog can expire without its thread: {cause}"));
    }

    fn start(&mut self, config: &Config, view: View) -> io::Result<()> {
        let (histories, log, notifier) = (self.histories.clone(), self.log.clone(), Arc::new(Notifier::new()?));
        let woken = notifier.clone();
        let round = move || woken.wait(Some(check(&view, &histories, &log).min(LONGEST_SLEEP)));
        self.thread = Some(Helper::start("watchdogs", config, notifier, round)?);
        Ok(())
    }

    pub fn status(&self, view: &View, id: SlaveId) -> Option<WatchdogStatus> {
        Some(WatchdogStatus {
            seconds: view.layout().slave(id)?.spec().watchdog?.as_secs_f64(),
            state: view.watchdog(id)?.to_string(),
            expiries: self.histories.lock().get(&id).map_or(0, |history| history.expiries),
        })
    }
}

/// Returns how long there is nothing to do.
fn check(view: &View, histories: &Histories, log: &Log) -> Duration {
    for (id, history) in histories.lock().iter_mut() {
        if history.is_told && view.watchdog(*id) == Some(WatchdogState::Armed) {
            history.is_told = false;
            log.info(format_args!("slave {id}: the master is back; safe values stay until it writes"));
        }
    }
    let (now, mut expired) = (Moment::now(), Vec::new());
    let left = view.check_watchdogs(now, |slave| expired.push(slave.id()));
    for slave in expired.into_iter().filter_map(|id| view.layout().slave(id)) {
        let mut histories = histories.lock();
        let first = || History { expiries: 0, limiter: Limiter::for_one_kind(), is_told: false };
        let history = histories.entry(slave.id()).or_insert_with(first);
        history.expiries += 1;
        history.is_told = history.limiter.admits(now.uptime);
        if history.is_told {
            log.warn(describe_expiry(slave, history.expiries));
        }
    }
    left.unwrap_or(LONGEST_SLEEP)
}

fn describe_expiry(slave: &Slave, expiries: u64) -> String {
    let (id, limit) = (slave.id(), time::format(slave.spec().watchdog.unwrap_or_default()));
    let safe = slave.points().iter().filter(|point| point.safe.is_some());
    let effect = match rtud_control::words::some(safe.map(|point| &point.name)) {
        names if names.is_empty() => "no point has a `safe` value".into(),
        names => format!("safe values were set for {names}"),
    };
    let again = if expiries > 1 { format!(" ({expiries} times since the start)") } else { String::new() };
    format!("slave {id}: the watchdog has expired after {limit} without a request{again}; {effect}")
}
