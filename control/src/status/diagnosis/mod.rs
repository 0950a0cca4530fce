//! What is wrong now, with each root cause once and the gravest first, and what only was.

mod requests;
mod stale;

use serde::{Deserialize, Serialize};

use super::{RemoteStatus, Status};
use crate::words;

/// A master that has been quiet for longer than this is not called present.
const QUIET_SECONDS: f64 = 30.0;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Fault {
    pub text: String,
    /// The next step, unless the text has it.
    pub advice: String,
}

impl Fault {
    pub fn new(text: impl Into<String>, advice: impl Into<String>) -> Self {
        Self { text: text.into(), advice: advice.into() }
    }
}

/// A source of values.
#[derive(Clone, Debug, Default)]
pub struct Feed {
    pub name: String,
    /// With the next step.
    pub problem: Option<String>,
    /// Each with its slave.
    pub points: Vec<(u8, String)>,
    /// It is one of the service's own remotes.
    pub is_remote: bool,
}

impl From<&RemoteStatus> for Feed {
    fn from(RemoteStatus { name, problem, points, .. }: &RemoteStatus) -> Self {
        Self { name: format!("remote {name}"), problem: problem.clone(), points: points.clone(), is_remote: true }
    }
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Diagnosis {
    /// One line. It is the text of the first fault if that is grave.
    pub verdict: String,
    /// How many of the first faults say that a master is missing, or gets no values.
    pub grave: usize,
    pub faults: Vec<Fault>,
    /// What has not happened lately.
    pub history: Vec<String>,
    /// What holds for as long as the service runs, and needs nothing done.
    pub notes: Vec<String>,
}

impl Diagnosis {
    /// `status` must have had its part [from the image](Status::add_from_image).
    pub fn of(status: &Status, feeds: &[Feed]) -> Self {
        let mut found = Self::default();
        let feeds: &[Feed] = &status.remotes.iter().map(Feed::from).chain(feeds.iter().cloned()).collect::<Vec<_>>();
        let is_slave = status.lines.iter().any(|line| line.is_slaves()) || !status.listeners.is_empty();
        let only_reads = !is_slave && status.lines.len() + status.remotes.len() > 0;
        if !only_reads {
            found.add_absence(status);
        }
        let mut explained = Vec::new();
        for slave in &status.slaves {
            if slave.watchdog.as_ref().is_some_and(|watchdog| watchdog.has_expired()) {
                let text = format!("The watchdog of slave {} has expired, and has set the safe values", slave.id);
                let advice = "check that the master is polling, and more often than `watchdog` allows";
                found.faults.push(Fault::new(text, advice));
            }
            let unserved = words::some(slave.asks.iter().filter(|it| it.process.is_none()).map(|it| &it.subject));
            if !unserved.is_empty() {
                let id = slave.id;
                let text =
                    format!("Slave {id}: no application answers its {unserved}, so the master gets exception 04");
                found.faults.push(Fault::new(text, "start the application, or try `rtud answer`"));
            }
            found.faults.extend(stale::faults(status, slave, feeds, &mut explained));
        }
        found.grave = found.faults.len();
        found.faults.extend(status.problems.iter().map(|problem| Fault::new(problem, "")));
        for feed in feeds {
            if let Some(problem) = feed.problem.as_ref().filter(|problem| !explained.contains(problem)) {
                found.faults.push(Fault::new(format!("{}: {problem}", feed.name), ""));
                explained.push(problem);
            }
        }
        for RemoteStatus { name, warnings, .. } in &status.remotes {
            found.faults.extend(warnings.iter().map(|warning| Fault::new(format!("remote {name}: {warning}"), "")));
        }
        found.add_hints(status);
        status.slaves.iter().for_each(|slave| found.add_requests(status, slave));
        let all_is_well = if only_reads { "rtud is reading its remotes" } else { "The master is polling" };
        found.verdict = match found.faults.first() {
            Some(first) if found.grave > 0 => first.text.clone(),
            Some(_) => format!("{all_is_well}, but see below"),
            None => all_is_well.into(),
        };
        found
    }

    /// Why no master reaches a slave.
    fn add_absence(&mut self, status: &Status) {
        let lines = status.lines.iter().filter(|it| it.is_slaves()).map(|it| (&it.device, &it.problem));
        for (name, problem) in lines.chain(status.listeners.iter().map(|it| (&it.listen, &it.problem))) {
            self.faults.extend(problem.iter().map(|it| Fault::new(format!("No master can reach rtud on {name}"), it)));
        }
        let lines = status.lines.iter().map(|it| &it.unreached);
        self.faults.extend(lines.chain(status.listeners.iter().map(|it| &it.unreached)).flatten().cloned());
        let advice = match status.lines.iter().all(|it| !it.is_slaves()) {
            true => "check that the master is polling, and the address and port that it has",
            false => "check that the master is polling, the port, and the wiring",
        };
        match status.slaves.iter().filter_map(|it| Some(it.last_request.as_ref()?.seconds_ago)).reduce(f64::min) {
            _ if !self.faults.is_empty() => {}
            None => self.faults.push(Fault::new("No master has asked yet", advice)),
            Some(quiet) if quiet > QUIET_SECONDS => {
                self.faults.push(Fault::new(format!("The master has been quiet for {}", words::age(quiet)), advice));
            }
            Some(_) => {}
        }
    }

    fn add_hints(&mut self, status: &Status) {
        let lines = status.lines.iter().map(|it| (&it.device, &it.causes));
        for (name, causes) in lines.chain(status.listeners.iter().map(|it| (&it.listen, &it.causes))) {
            let named = |text: &String| format!("{name}: {text}");
            self.faults.extend(causes.present.iter().map(|text| Fault::new(named(text), "")));
            self.history.extend(causes.past.iter().map(named));
            self.notes.extend(causes.lasting.iter().map(named));
        }
    }
}

#[cfg(test)]
mod tests;
