//! The main thread: start, signals, reload and recovery. It does all that a line thread must not.

mod applications;
mod baseline;
pub mod control;
mod echo_memory;
mod error;
mod helper;
mod hints;
mod leds;
mod lines;
mod listeners;
mod log;
mod profile_hints;
mod reload;
mod remote_status;
mod remotes;
mod signals;
mod started;
pub mod state;
pub mod status;
mod warnings;
mod watchdogs;

use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags};
use nix::unistd::Group;
use rtud_image::SlaveId;
use rtud_image::service::{Finding, Origin, Owner, uptime};
use sd_notify::NotifyState;

use crate::config::{Config, Flags, NO_LINE};
use crate::network::Listener;
use crate::threads::{Activity, Hooks, Notifier, SaveRequests, wait_for};
use applications::Applications;
use baseline::Baseline;
use control::Server;
pub use echo_memory::echo_memory_path;
pub use error::Error;
use leds::{Health, Leds};
use lines::Lines;
use listeners::Listeners;
pub use log::Log;
use remotes::Remotes;
pub use signals::Signals;
use state::{StateFile, StateThreads};
use warnings::Warnings;
use watchdogs::Watchdogs;

/// How often the image, the lines and the values to save are looked at.
const TICK: Duration = Duration::from_secs(1);
const SHORTEST_TICK: Duration = Duration::from_millis(10);

pub struct Service {
    // This comes first, so that a panic releases the buses before anything else.
    lines: Lines,
    listeners: Listeners,
    remotes: Remotes,
    watchdogs: Watchdogs,
    applications: Applications,
    state: StateThreads,
    warnings: Warnings,
    leds: Leds,
    control: Server,
    owner: Owner,
    config: Config,
    log: Log,
    attention: Arc<Notifier>,
    save_requests: Arc<SaveRequests>,
    activity: Arc<Activity>,
    started: Duration,
    /// Why the latest reload was refused, if it was.
    refused_reload: Option<String>,
    /// Why the image is damaged and cannot be rebuilt, if it is.
    image_trouble: Option<String>,
}

impl Service {
    /// Opens the ports, then takes the image over, so that a refused second service has disturbed nothing.
    pub fn start(config: Config, log: Log) -> Result<Self, Error> {
        if config.serves_nothing() {
            return Err(Error::Wrong(NO_LINE.into()));
        }
        let group = group_id(&config)?;
        Owner::check_free(&config.image)?;
        let mut lines = Lines::new(&config.image, log.clone());
        let listeners = Listeners::new(log.clone());
        let sockets = listeners.plan(&config)?;
        let bells = Remotes::plan(&config)?;
        let plan = lines.plan(&config)?;
        let state_file = StateFile::for_config(&config, &[], &log)?;
        let stored = state_file.as_deref().map(StateFile::contents).unwrap_or_default();
        let (owner, origin, notes) = Owner::open(&config.image, config.layout.clone(), group, &stored)?;
        if let Origin::Rebuilt(why) = origin {
            log.warn(format_args!("{why}; it was rebuilt"));
        }
        for note in notes {
            log.warn(note);
        }
        let activity = Arc::new(Activity::new()?);
        let save_requests = Arc::new(SaveRequests::new()?);
        let mut service = Self {
            lines,
            listeners,
            remotes: Remotes::new(log.clone()),
            watchdogs: Watchdogs::new(log.clone()),
            applications: Applications::new(&owner, log.clone())?,
            state: StateThreads::new(owner.view(), save_requests.clone(), log.clone()),
            warnings: Warnings::default(),
            leds: Leds::start(&config.leds, &activity, &log),
            control: Server::new(&config.image, group, &log),
            owner,
            config,
            log,
            attention: Arc::new(Notifier::new()?),
            save_requests,
            activity,
            started: uptime(),
            refused_reload: None,
            image_trouble: None,
        };
        service.start_saving(state_file);
        service.warn();
        service.adopt(plan, sockets, bells);
        service.lines.lock_memory()?;
        service.show_health();
        Ok(service)
    }

    /// Where the listeners are bound.
    pub fn listener_addresses(&self) -> Vec<std::net::SocketAddr> {
        self.listeners.thread.listeners().iter().filter_map(Listener::address).collect()
    }

    /// Serves until a signal ends it. `flags` are for reloading.
    pub fn run(&mut self, signals: &Signals, flags: &Flags) {
        let watchdog = sd_notify::watchdog_enabled();
        self.notify(&[NotifyState::Ready]);
        let (mut next_tick, mut baseline, started) = (uptime(), Baseline::default(), started::of(flags));
        while !signals.should_stop() {
            if signals.take_reload() {
                self.reload(flags);
            }
            let alerted = self.attention.clear();
            if uptime() >= next_tick || alerted {
                self.check_image();
            }
            if uptime() >= next_tick {
                next_tick = uptime() + self.tick(watchdog);
                self.state.wake();
                self.warn();
                baseline.advance(&self.lines, &self.listeners, uptime());
                self.control.keep_bound(&self.log);
                self.listeners.tend(&self.config, &self.hooks());
                self.remotes.check(&self.lines, &self.owner);
                self.watchdogs.resume(&self.config, &self.owner);
                self.applications.resume(&self.config);
                if self.lines.check() && watchdog.is_some() {
                    self.notify(&[NotifyState::Watchdog]);
                }
            }
            let retry = self.lines.tend();
            self.show_health();
            let troubles: Vec<_> = self.faults().chain(self.refused_reload.clone()).collect();
            let status = |lines: &Lines| {
                let setting = status::Setting { config: &self.config, started: &started, earlier: &baseline.counts };
                let mut status = status::collect(&setting, self.started, troubles.clone(), lines, &self.listeners);
                status.remotes = self.remotes.statuses(lines);
                for (id, slave) in status.slaves.iter_mut().filter_map(|it| Some((SlaveId::new(it.id)?, it))) {
                    slave.watchdog = self.watchdogs.status(&self.owner.view(), id);
                    slave.asks = self.applications.status(&self.config, id);
                }
                status::add_findings(&mut status, findings(&self.owner, &self.state));
                status
            };
            let drain = self.control.serve(&mut self.lines, &self.listeners, &self.config, status);
            for (socket, claim) in self.control.take_claims() {
                self.applications.admit(socket, claim, &self.config);
            }
            let wake = [retry, drain].into_iter().flatten().fold(next_tick, Duration::min);
            let mut ready =
                [signals.as_fd(), self.attention.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN)).to_vec();
            ready.extend(self.control.descriptors());
            wait_for(&mut ready, Some(wake.saturating_sub(uptime())));
        }
        self.notify(&[NotifyState::Stopping]);
    }

    /// Finishes the replies under way, releases the buses and saves the state.
    pub fn stop(mut self) -> Result<Owner, Error> {
        self.remotes.stop();
        self.lines.close();
        self.listeners.thread.pause();
        self.watchdogs.pause();
        if !self.state.stop() {
            return Err(Error::Failed(format!(
                "stopped, but {} lacks the latest values",
                self.config.state.file.display()
            )));
        }
        self.log.info("stopped");
        Ok(self.owner)
    }

    /// The time between two rounds of checks.
    fn tick(&self, watchdog: Option<Duration>) -> Duration {
        let for_saving = self.state.file().map_or(TICK, |_| self.config.state.interval);
        // Two feedings in a row may then be late before the watchdog bites.
        let for_watchdog = watchdog.map_or(TICK, |limit| limit / 3);
        TICK.min(for_saving).min(for_watchdog).max(SHORTEST_TICK)
    }

    fn notify(&self, states: &[NotifyState<'_>]) {
        if let Err(cause) = sd_notify::notify(states) {
            self.log.warn(format_args!("cannot reach the service manager: {cause}"));
        }
    }

    fn hooks(&self) -> Hooks {
        let waits = self.config.state.before_reply && self.config.layout.persists();
        Hooks {
            attention: self.attention.clone(),
            save_requests: waits.then(|| self.save_requests.clone()),
            activity: self.leds.is_lit().then(|| self.activity.clone()),
            questions: self.applications.questions.clone(),
        }
    }

    /// Saves the present image to `file` from now on.
    fn start_saving(&mut self, file: Option<Arc<StateFile>>) {
        self.state.move_to(file, self.owner.view(), self.config.state.interval);
    }

    /// Logs what is newly wrong with the values and the ids.
    fn warn(&mut self) {
        self.warnings.log_values(findings(&self.owner, &self.state), &self.log, uptime());
        self.warnings.log_notes(&self.config.notes, &self.log);
        self.warnings.log_moves(self.owner.view().moved_slaves(), &self.log);
    }

    fn faults(&self) -> impl Iterator<Item = String> {
        let others = [
            &self.image_trouble,
            &self.listeners.trouble,
            &self.remotes.trouble,
            &self.watchdogs.trouble,
            &self.applications.trouble,
        ]
        .map(Clone::clone);
        self.state.troubles().into_iter().chain(others.into_iter().flatten())
    }

    fn show_health(&self) {
        let is_in_touch = self.lines.are_open() && self.listeners.are_open() && self.remotes.are_well;
        self.leds.show(if self.faults().next().is_some() {
            Health::Fault
        } else if self.refused_reload.is_some() || !is_in_touch {
            Health::Misconfigured
        } else {
            Health::Good
        });
    }
}

/// The values that the master does not get as they were published.
fn findings(owner: &Owner, state: &StateThreads) -> Vec<Finding> {
    [owner.view().doubtful_values(uptime()), state.findings()].concat()
}

/// The configured group's number.
pub fn group_id(config: &Config) -> Result<Option<u32>, Error> {
    let look_up = |name: &String| {
        let found = name.parse().ok().or_else(|| Some(Group::from_name(name).ok()??.gid.as_raw()));
        found.ok_or_else(|| Error::Wrong(format!("there is no group \"{name}\"; make it with `sudo groupadd {name}`")))
    };
    config.group.as_ref().map(look_up).transpose()
}
