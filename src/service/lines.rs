//! Keeping every line served: opening ports, waiting for missing ones, and moving to a new configuration.

use std::time::Duration;

use rtud_image::service::{Owner, uptime};

use super::echo_memory::{Adapter, EchoMemory};
use super::{Error, Log, hints};
use crate::config::{Config, LineConfig};
use crate::line::{self, DirectionMode, Line, OpenedPort, Realtime, Role, Settings, realtime};
use crate::protocol::EchoMode;
use crate::threads::{Hooks, Notifier};

/// How often a missing port is looked for.
const RETRY: Duration = Duration::from_millis(400);
/// Damaged frames are summed up in the log after this long at first, and ever more rarely while they go on.
const FIRST_SUMMARY: Duration = Duration::from_secs(60);
const RAREST_SUMMARY: Duration = Duration::from_secs(24 * 3600);

pub(super) struct ServedLine {
    pub line: Line,
    /// Why its port is closed.
    pub trouble: Option<String>,
    retry_at: Duration,
    responsive: bool,
    noise: DamageSummary,
    /// The adapter whose echo the line is learning about.
    adapter: Option<Adapter>,
    warned_of_echo: bool,
}

/// When to tell the log about damaged frames.
#[derive(Default)]
struct DamageSummary {
    told: u64,
    not_before: Duration,
    pause: Duration,
}

impl DamageSummary {
    /// How many of `total` to report now, if any.
    fn due(&mut self, total: u64, now: Duration) -> Option<u64> {
        if total == self.told || now < self.not_before {
            return None;
        }
        let goes_on = now < self.not_before + self.pause;
        self.pause = if goes_on { RAREST_SUMMARY.min(2 * self.pause) } else { FIRST_SUMMARY };
        self.not_before = now + self.pause;
        Some(total - std::mem::replace(&mut self.told, total))
    }
}

/// All that a new configuration needs and that could fail to be had.
pub(super) struct Plan {
    /// For each configured line, its newly opened port or why there is none; `None` where the running line stays.
    ports: Vec<Option<Result<OpenedPort, line::Error>>>,
    /// One for each line that is new.
    notifiers: Vec<Notifier>,
}

pub(super) struct Lines {
    pub all: Vec<ServedLine>,
    pub memory_is_locked: bool,
    log: Log,
    echo_memory: EchoMemory,
    warned_of_realtime: bool,
}

impl Lines {
    pub fn new(image: &str, log: Log) -> Self {
        let echo_memory = EchoMemory::load(image);
        Self { all: Vec::new(), memory_is_locked: false, log, echo_memory, warned_of_realtime: false }
    }

    /// Opens the ports that `config` adds or changes. The lines that it closes for that reopen by themselves if the
    /// plan is not adopted.
    pub fn plan(&mut self, config: &Config) -> Result<Plan, Error> {
        let runs = |wanted: &Settings| self.all.iter().any(|it| it.line.settings == *wanted);
        let changed: Vec<_> = config.lines.iter().map(|it| Some(&it.settings).filter(|it| !runs(it))).collect();
        for settings in changed.iter().flatten() {
            realtime::probe(settings)?;
        }
        let is_new = |wanted: &&LineConfig| self.all.iter().all(|it| !it.goes_on_as(&wanted.settings));
        let notifiers = config.lines.iter().filter(is_new).map(|_| Notifier::new()).collect::<Result<_, _>>()?;
        for served in &mut self.all {
            if config.lines.iter().all(|wanted| wanted.settings != served.line.settings) {
                served.line.close();
            }
        }
        let mut ports = Vec::new();
        for settings in changed {
            match settings.map(OpenedPort::new) {
                Some(Err(error @ (line::Error::Unsuited(_) | line::Error::Refused(_)))) => return Err(error.into()),
                port => ports.push(port),
            }
        }
        for port in ports.iter_mut().flatten().flatten() {
            port.await_silence();
        }
        Ok(Plan { ports, notifiers })
    }

    /// Makes the lines those of `config`, and leaves them paused.
    pub fn adopt(&mut self, mut plan: Plan, config: &Config, owner: &Owner, hooks: &Hooks) {
        self.pause();
        let mut before = std::mem::take(&mut self.all);
        for (LineConfig { settings, .. }, opened) in config.lines.iter().zip(plan.ports) {
            // A line with new settings keeps its counters.
            let mut served = match before.iter().position(|it| it.goes_on_as(settings)) {
                Some(at) => before.swap_remove(at),
                None => ServedLine {
                    line: Line::new(
                        settings.clone(),
                        Vec::new(),
                        owner.register_map(),
                        hooks.clone(),
                        plan.notifiers.pop().expect("the plan has one for each new line"),
                    ),
                    trouble: None,
                    retry_at: Duration::ZERO,
                    responsive: true,
                    noise: DamageSummary::default(),
                    adapter: None,
                    warned_of_echo: false,
                },
            };
            served.line.settings = settings.clone();
            if let Some(opened) = opened {
                served.attach(opened, &self.echo_memory, &self.log);
            }
            self.all.push(served);
        }
    }

    /// Stops the threads, and keeps the ports open.
    pub fn pause(&mut self) {
        for served in &self.all {
            served.line.wind_down();
        }
        for served in &mut self.all {
            served.pause(&self.log);
        }
        self.remember_echoes();
    }

    fn remember_echoes(&mut self) {
        for served in &self.all {
            if let Some(adapter) = &served.adapter
                && let Err(cause) = self.echo_memory.remember(adapter, served.line.echo().belief)
            {
                let device = served.line.settings.device.display();
                self.log.warn(format_args!("cannot keep for a restart whether {device} echoes: {cause}"));
            }
        }
    }

    /// Serves the paused lines from `owner`'s image.
    pub fn resume(&mut self, config: &Config, owner: &Owner, hooks: &Hooks) {
        for (at, wanted) in config.lines.iter().enumerate() {
            self.all[at].line.rebind(config.options_on(wanted), owner.register_map(), hooks.clone());
            self.start(at);
        }
        self.lock_again();
    }

    pub fn close(&mut self) {
        self.pause();
        self.all.clear();
    }

    fn start(&mut self, at: usize) {
        let served = &mut self.all[at];
        match served.line.start() {
            Ok(Some(refused)) => self.warn_of_realtime(&refused),
            Ok(None) => {}
            Err(error) => {
                served.line.close();
                served.wait(error.to_string(), &self.log);
            }
        }
    }

    fn warn_of_realtime(&mut self, refused: &str) {
        if !std::mem::replace(&mut self.warned_of_realtime, true) {
            let how = realtime::how_to_grant();
            self.log.warn(format_args!("running without {refused}, so replies may be late under load; {how}"));
        }
    }

    /// Locks all that is mapped now, if any line wants real time.
    pub fn lock_memory(&mut self) -> Result<(), Error> {
        let any = |modes: &[Realtime]| self.all.iter().any(|served| modes.contains(&served.line.settings.realtime));
        let (wanted, required) = (any(&[Realtime::Auto, Realtime::Required]), any(&[Realtime::Required]));
        let outcome = wanted.then(realtime::lock_memory);
        self.memory_is_locked = outcome == Some(Ok(()));
        match outcome {
            Some(Err(refused)) if required => return Err(realtime::required(&refused).into()),
            Some(Err(refused)) => self.warn_of_realtime(&refused),
            _ => {}
        }
        Ok(())
    }

    /// Locks the stacks and the image that were mapped since the last time.
    fn lock_again(&mut self) {
        if self.memory_is_locked
            && let Err(why) = self.lock_memory()
        {
            self.log.error(why);
        }
    }

    pub fn are_open(&self) -> bool {
        self.all.iter().all(|served| served.line.facts.is_some())
    }

    /// Closes lost ports and tries closed ones. Returns when to call it again.
    pub fn tend(&mut self) -> Option<Duration> {
        for at in 0..self.all.len() {
            let served = &mut self.all[at];
            if served.line.has_ended() {
                served.pause(&self.log);
            }
            if served.line.facts.is_none() && uptime() >= served.retry_at {
                let mut opened = OpenedPort::new(&served.line.settings);
                if let Ok(port) = &mut opened {
                    port.await_silence();
                }
                served.attach(opened, &self.echo_memory, &self.log);
                if served.line.facts.is_some() {
                    self.start(at);
                    self.lock_again();
                }
            }
        }
        self.all.iter().filter(|served| served.line.facts.is_none()).map(|served| served.retry_at).min()
    }

    /// Reports noise, guessed echoes and stuck threads, and says whether every thread is responsive.
    pub fn check(&mut self) -> bool {
        self.remember_echoes();
        for served in &mut self.all {
            let was_responsive = std::mem::replace(&mut served.responsive, served.line.is_responsive());
            let device = served.line.settings.device.display();
            if was_responsive && !served.responsive {
                self.log.error(format_args!("the thread of {device} does not respond"));
            }
            if served.line.echo().is_guessing && !served.warned_of_echo {
                served.warned_of_echo = true;
                self.log.warn(format_args!("{device}: {}", hints::echo_is_guessed(served.line.settings.role)));
            }
            if let Some(count) = served.noise.due(served.line.damaged_frames(), uptime()) {
                self.log.warn(format_args!("{device}: {count} more damaged frames; see `rtud status`"));
            }
        }
        self.all.iter().all(|served| served.responsive)
    }
}

impl ServedLine {
    fn goes_on_as(&self, settings: &Settings) -> bool {
        (&self.line.settings.device, self.line.settings.role) == (&settings.device, settings.role)
    }

    fn attach(&mut self, opened: Result<OpenedPort, line::Error>, echo_memory: &EchoMemory, log: &Log) {
        let opened = match opened {
            Ok(opened) => opened,
            Err(error) => return self.wait(error.to_string(), log),
        };
        self.adapter = Adapter::of(&self.line.settings);
        self.line.attach(opened, self.adapter.as_ref().map_or(EchoMode::Auto, |adapter| echo_memory.recall(adapter)));
        self.trouble = None;
        let Line { settings, facts: Some(facts), .. } = &self.line else { return };
        let why = match (settings.direction.mode, facts.direction) {
            (DirectionMode::Auto, DirectionMode::None) => " (the port has no kernel RS-485 mode)",
            _ => "",
        };
        let (mode, direction) = (crate::word(&settings.framing.mode).to_uppercase(), crate::word(&facts.direction));
        let verb = match settings.role {
            Role::Slave => "serving",
            Role::Master => "polling on",
            Role::Listen => "listening to",
        };
        log.info(format_args!(
            "{verb} {} at {} {mode}, direction {direction}{why}",
            settings.device.display(),
            settings.format
        ));
        for note in &facts.notes {
            log.warn(note);
        }
    }

    fn pause(&mut self, log: &Log) {
        if let Err(cause) = self.line.pause() {
            self.wait(format!("{} is gone ({cause})", self.line.settings.device.display()), log);
        }
    }

    fn wait(&mut self, trouble: String, log: &Log) {
        if self.trouble.as_ref() != Some(&trouble) {
            log.warn(format_args!("{trouble}; waiting for it"));
        }
        self.trouble = Some(trouble);
        self.retry_at = uptime() + RETRY;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_year_of_noise_takes_about_a_line_a_day_and_every_frame_is_counted() {
        let mut noise = DamageSummary::default();
        let minutes = 365 * 24 * 60;
        let lines: Vec<_> =
            (1..=minutes).filter_map(|minute| noise.due(minute, Duration::from_secs(60 * minute))).collect();
        assert!((365..380).contains(&lines.len()), "{}", lines.len());
        let after_a_calm_week = Duration::from_secs(60 * minutes) + 7 * RAREST_SUMMARY;
        assert_eq!(lines.iter().sum::<u64>() + noise.due(minutes + 1, after_a_calm_week).unwrap(), minutes + 1);
        assert_eq!(noise.due(minutes + 2, after_a_calm_week + FIRST_SUMMARY), Some(1));
    }
}
