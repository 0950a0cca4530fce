//! How a source or a connection is doing, for the log and the page.

use std::collections::VecDeque;
use std::io::Write;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use serde::Serialize;

/// A cause that comes and goes is logged again after this long.
const QUIET_TIME: Duration = Duration::from_secs(3600);
/// At most this many causes are logged in that time.
const REMEMBERED_CAUSES: usize = 16;

/// A closed log is no reason to stop.
pub fn log(message: &str) {
    let _ = writeln!(std::io::stderr(), "rtud-bridge: {message}");
}

pub struct Health {
    pub name: String,
    made: Instant,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    successes: u64,
    failures: u64,
    last_success: Option<Instant>,
    problem: Option<String>,
    /// The problem is no reason for a lack of messages, or only a guess at one, so another guess may replace it.
    problem_is_weak: bool,
    /// Why the latest message was passed over. That is no problem while others count.
    idle: Option<String>,
    /// Whether the log's last word on this is a problem.
    problem_is_logged: bool,
    logged: VecDeque<(String, Instant)>,
}

#[derive(Serialize)]
pub struct Report {
    pub name: String,
    pub successes: u64,
    pub failures: u64,
    pub seconds_since_success: Option<f64>,
    pub problem: Option<String>,
}

impl Health {
    pub fn new(name: impl Into<String>) -> Self {
        Self { name: name.into(), made: Instant::now(), state: Mutex::default() }
    }

    pub fn succeed(&self) {
        if self.state.lock().unwrap().succeed(Instant::now()) {
            self.log("works again");
        }
    }

    pub fn fail(&self, cause: String) {
        if self.state.lock().unwrap().fail(&cause, Instant::now()) {
            self.log(&cause);
        }
    }

    /// Logs what is no fault, as seldom as a fault that comes and goes.
    pub fn note(&self, text: &str) {
        if self.state.lock().unwrap().is_news(kind(text), Instant::now()) {
            self.log(text);
        }
    }

    fn log(&self, text: &str) {
        log(&format!("{}: {}", self.name, text.replace(char::is_control, " ")));
    }

    /// Some of a message was used, and the rest was not.
    pub fn succeed_in_part(&self, cause: String) {
        self.state.lock().unwrap().count_success(Instant::now());
        self.fail(cause);
        // Should all of it cease, that is the greater problem.
        self.state.lock().unwrap().problem_is_weak = true;
    }

    pub fn pass_over(&self, cause: String) {
        let mut state = self.state.lock().unwrap();
        if state.successes > 0 && state.problem.is_none() {
            state.idle = Some(cause);
        } else {
            drop(state);
            self.fail(cause);
        }
    }

    /// Fails if there has been no success for `limit`, and no reason has been given for that.
    pub fn expect_within(&self, limit: Duration, cause: String) {
        let mut state = self.state.lock().unwrap();
        let is_explained = state.problem.as_ref().is_some_and(|problem| !state.problem_is_weak || *problem == cause);
        if state.last_success.unwrap_or(self.made).elapsed() > limit && !is_explained {
            let idle = state.idle.take();
            let is_guess = idle.is_none();
            drop(state);
            self.fail(idle.unwrap_or(cause));
            self.state.lock().unwrap().problem_is_weak = is_guess;
        }
    }

    pub fn report(&self) -> Report {
        let state = self.state.lock().unwrap();
        Report {
            name: self.name.clone(),
            successes: state.successes,
            failures: state.failures,
            seconds_since_success: state.last_success.map(|time| time.elapsed().as_secs_f64()),
            problem: state.problem.clone(),
        }
    }
}

impl State {
    fn count_success(&mut self, now: Instant) {
        self.successes += 1;
        (self.last_success, self.idle) = (Some(now), None);
    }

    /// Returns whether to log the recovery.
    fn succeed(&mut self, now: Instant) -> bool {
        self.count_success(now);
        self.problem = None;
        std::mem::take(&mut self.problem_is_logged)
    }

    /// Returns whether to log the cause.
    fn fail(&mut self, cause: &str, now: Instant) -> bool {
        self.failures += 1;
        self.problem_is_weak = false;
        let previous = self.problem.replace(cause.into());
        let cause = kind(cause);
        let continues = self.problem_is_logged && previous.is_some_and(|previous| kind(&previous) == cause);
        let is_news = !continues && self.is_news(cause, now);
        self.problem_is_logged |= is_news;
        is_news
    }

    fn is_news(&mut self, kind: String, now: Instant) -> bool {
        self.logged.retain(|(_, time)| now - *time < QUIET_TIME);
        let is_news = self.logged.len() < REMEMBERED_CAUSES && self.logged.iter().all(|(known, _)| *known != kind);
        self.logged.extend(is_news.then_some((kind, now)));
        is_news
    }
}

/// Causes that differ only in a number, such as a value that does not fit, count as one.
fn kind(cause: &str) -> String {
    cause.replace(|letter: char| !letter.is_alphabetic(), "")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cause_is_logged_once_whether_it_lasts_or_comes_and_goes() {
        let (mut state, start) = (State::default(), Instant::now());
        assert!(state.fail("70000 does not fit", start));
        assert!(!state.fail("80000.5 does not fit", start));
        assert!(state.succeed(start));
        assert!(!state.fail("70000 does not fit", start));
        assert!(!state.succeed(start));
        assert!(state.fail("70000 does not fit", start + QUIET_TIME));
        assert!(!state.fail("70000 does not fit", start + QUIET_TIME * 3));
        assert!(state.fail("no answer", start + QUIET_TIME * 3));
    }
}
