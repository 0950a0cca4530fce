//! Keeping the remotes' threads running, moving them to a new configuration, and logging how their devices are doing.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use rtud_control::status::RemoteStatus;
use rtud_image::service::{Owner, uptime};

use super::helper::put_below;
use super::lines::Lines;
use super::{Log, remote_status};
use crate::config::Config;
use crate::line::Settings;
use crate::remote::{Bell, RemoteConfig, Report, Via, Way, Worker};
use crate::threads;

/// The least time between two lines about the failure of one remote, or about one of its warnings.
const REPEAT_AFTER: Duration = Duration::from_secs(3600);

/// The remotes of one line or connection.
struct Group {
    via: Via,
    /// The line whose real time its thread shares. The wire bounds what a line's remotes can ask of the processor.
    /// Nothing does over TCP, so those threads are ordinary ones.
    scheduling: Option<Settings>,
    bell: Arc<Bell>,
    /// The thread has it locked for as long as it runs.
    worker: Arc<Mutex<Worker>>,
    thread: Option<JoinHandle<()>>,
}

/// All that a new configuration needs and that could fail to be had: a bell for each group.
pub(super) struct Plan(Vec<Arc<Bell>>);

#[derive(Default)]
struct Told {
    /// The failure is in the log, and its end is not.
    is_down: bool,
    down_at: Option<Duration>,
    warnings: Vec<String>,
    warned_at: Option<Duration>,
}

pub(super) struct Remotes {
    groups: Vec<Group>,
    /// In the configuration's order.
    reports: Vec<(Arc<RemoteConfig>, Arc<Mutex<Report>>)>,
    told: HashMap<String, Told>,
    log: Log,
    /// Why a thread is not running, if one is not.
    pub trouble: Option<String>,
    /// Whether all were well at the last check.
    pub are_well: bool,
}

impl Remotes {
    pub fn new(log: Log) -> Self {
        Self { groups: Vec::new(), reports: Vec::new(), told: HashMap::new(), log, trouble: None, are_well: true }
    }

    pub fn plan(config: &Config) -> io::Result<Plan> {
        config.remotes_by_way().iter().map(|_| Bell::new().map(Arc::new)).collect::<Result<_, _>>().map(Plan)
    }

    /// Makes the remotes those of `config`. They and the `lines`, which are its own already, must be paused.
    pub fn adopt(&mut self, Plan(bells): Plan, config: &Config, lines: &mut Lines) {
        self.log_lost_writes(&config.remotes);
        let (mut before, mut reports) = (std::mem::take(&mut self.groups), HashMap::new());
        lines.all.iter_mut().for_each(|served| served.line.untap());
        for (remotes, bell) in config.remotes_by_way().into_iter().zip(bells) {
            let via = remotes[0].via.clone();
            let worker = before.iter().position(|it| it.via == via).map(|at| before.swap_remove(at).worker);
            let line = lines.all.iter_mut().map(|served| &mut served.line).find(|line| via.is(&line.settings));
            let scheduling = line.as_ref().map(|line| line.settings.clone());
            let group = Group { via, scheduling, bell, worker: worker.unwrap_or_default(), thread: None };
            let mut worker = group.worker.lock().unwrap_or_else(PoisonError::into_inner);
            worker.way = Some(Way::to(&remotes, line, &group.bell, worker.way.take()));
            reports.extend(remotes.iter().map(|remote| remote.name.clone()).zip(worker.arrange(&remotes)));
            drop(worker);
            self.groups.push(group);
        }
        let with_report = |remote: &Arc<RemoteConfig>| Some((remote.clone(), reports.remove(&remote.name)?));
        self.reports = config.remotes.iter().filter_map(with_report).collect();
        self.told.retain(|name, _| config.remotes.iter().any(|remote| remote.name == *name));
    }

    pub fn stop(&mut self) {
        self.pause();
        self.log_lost_writes(&[]);
    }

    /// Logs the writes that are waiting for any paused remote that is not among those `kept`.
    fn log_lost_writes(&self, kept: &[Arc<RemoteConfig>]) {
        for (remote, report) in self.reports.iter().filter(|(remote, _)| !kept.contains(remote)) {
            let waiting = &report.lock().unwrap_or_else(PoisonError::into_inner).waiting;
            if !waiting.is_empty() {
                self.log.warn(format_args!("remote {}: the write of {} is dropped", remote.name, crate::list(waiting)));
            }
        }
    }

    /// Stops the threads, and keeps the connections and all that is known about the devices.
    pub fn pause(&mut self) {
        self.groups.iter().for_each(|group| group.bell.set_stop(true));
        self.groups.iter_mut().for_each(Group::join);
    }

    /// Starts the threads that are not running, on `owner`'s image.
    pub fn resume(&mut self, owner: &Owner) {
        self.trouble = None;
        for group in self.groups.iter_mut().filter(|group| group.thread.is_none()) {
            group.bell.set_stop(false);
            let (worker, bell, image) = (group.worker.clone(), group.bell.clone(), owner.image());
            let body = move || worker.lock().unwrap_or_else(PoisonError::into_inner).run(&image, &bell);
            match threads::spawn("remotes", body) {
                Ok(thread) => {
                    group.scheduling.iter().for_each(|line| put_below(line, &thread));
                    group.thread = Some(thread);
                }
                Err(cause) => self.trouble = Some(format!("cannot start the thread for {}: {cause}", group.via)),
            }
        }
    }

    pub fn statuses(&self, lines: &Lines) -> Vec<RemoteStatus> {
        let status = |(config, report): &(Arc<RemoteConfig>, Arc<Mutex<Report>>)| {
            let mut report = report.lock().unwrap_or_else(PoisonError::into_inner).clone();
            if let Some(served) = lines.all.iter().find(|served| config.via.is(&served.line.settings)) {
                report.link_problem.clone_from(&served.trouble);
            }
            remote_status::of(config, &report, uptime())
        };
        self.reports.iter().map(status).collect()
    }

    /// Logs what has changed, and starts a thread that could not be had before.
    pub fn check(&mut self, lines: &Lines, owner: &Owner) {
        let has_ended = |group: &&mut Group| group.thread.as_ref().is_some_and(JoinHandle::is_finished);
        self.groups.iter_mut().filter(has_ended).for_each(Group::join);
        self.resume(owner);
        let (statuses, now) = (self.statuses(lines), uptime());
        self.are_well = statuses.iter().all(|status| status.problem.is_none());
        for status in statuses {
            self.told.entry(status.name.clone()).or_default().update(status, &self.log, now);
        }
    }
}

impl Group {
    /// A thread's panic becomes the service's, which its manager then starts again.
    fn join(&mut self) {
        if let Some(Err(panic)) = self.thread.take().map(JoinHandle::join)
            && !std::thread::panicking()
        {
            std::panic::resume_unwind(panic);
        }
    }
}

impl Drop for Remotes {
    fn drop(&mut self) {
        self.pause();
    }
}

impl Told {
    fn update(&mut self, RemoteStatus { name, up, problem, warnings, .. }: RemoteStatus, log: &Log, now: Duration) {
        let may_repeat = |then: Option<Duration>| then.is_none_or(|then| now >= then + REPEAT_AFTER);
        match problem {
            Some(problem) if !self.is_down && may_repeat(self.down_at) => {
                log.warn(format_args!("remote {name}: {problem}"));
                (self.is_down, self.down_at) = (true, Some(now));
            }
            None if up && std::mem::take(&mut self.is_down) => log.info(format_args!("remote {name} is back")),
            _ => {}
        }
        // A warning may have a value in it, and so be new at every poll.
        let new: Vec<_> = warnings.iter().filter(|warning| !self.warnings.contains(warning)).collect();
        if !new.is_empty() && may_repeat(self.warned_at) {
            let more = if new.len() > 1 { "; `rtud status` has more" } else { "" };
            log.warn(format_args!("remote {name}: {}{more}", new[0]));
            (self.warnings, self.warned_at) = (warnings, Some(now));
        }
    }
}
