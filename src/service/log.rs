//! The log: rate-limited, and written by a thread of its own, so that a blocked reader holds nobody up.

use std::fmt::Display;
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use rtud_image::service::uptime;
use syslog::{Facility, Formatter3164, Logger, LoggerBackend};

use crate::{config, threads};

/// This many messages may come at once, which is enough to start every line.
const BURST: u32 = 200;
/// After that, one in this long. It bounds the log at a few hundred kilobytes a day.
const PACE: Duration = Duration::from_secs(60);
const LONGEST_MESSAGE: usize = 1000;
/// How long the last messages may hold up the end of the process.
const FLUSH_PATIENCE: Duration = Duration::from_secs(1);

/// With syslog's numbers.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Level {
    Error = 3,
    Warning = 4,
    Info = 6,
}

enum Job {
    Write(Level, String, config::Log),
    Flush(SyncSender<()>),
}

/// Lets a burst through, then a trickle.
pub(super) struct Limiter {
    burst: u32,
    pace: Duration,
    /// When the allowance will be whole again.
    paid_off: Duration,
}

impl Limiter {
    fn new(burst: u32, pace: Duration) -> Self {
        Self { burst, pace, paid_off: Duration::ZERO }
    }

    /// For one kind of message, which must not crowd the others out if its cause comes and goes.
    pub fn for_one_kind() -> Self {
        Self::new(10, Duration::from_secs(3600))
    }

    pub fn admits(&mut self, now: Duration) -> bool {
        let paid_off = self.paid_off.max(now) + self.pace;
        let admitted = paid_off <= now + self.pace * self.burst;
        self.paid_off = if admitted { paid_off } else { self.paid_off };
        admitted
    }
}

struct Gate {
    jobs: SyncSender<Job>,
    target: config::Log,
    limiter: Limiter,
    dropped: u64,
    quiet: bool,
}

#[derive(Clone)]
pub struct Log(Arc<Mutex<Gate>>);

impl Log {
    pub fn start(target: &config::Log) -> std::io::Result<Self> {
        let (jobs, queue) = sync_channel(BURST as usize);
        threads::spawn("log", move || write_all(&queue))?;
        let gate = Gate { jobs, target: target.clone(), limiter: Limiter::new(BURST, PACE), dropped: 0, quiet: false };
        Ok(Self(Arc::new(Mutex::new(gate))))
    }

    /// Leaves out all but warnings and errors.
    pub fn quiet(self) -> Self {
        self.gate().quiet = true;
        self
    }

    fn gate(&self) -> std::sync::MutexGuard<'_, Gate> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn send_to(&self, target: &config::Log) {
        self.gate().target = target.clone();
    }

    pub fn info(&self, message: impl Display) {
        self.put(Level::Info, &message);
    }

    pub fn warn(&self, message: impl Display) {
        self.put(Level::Warning, &message);
    }

    pub fn error(&self, message: impl Display) {
        self.put(Level::Error, &message);
    }

    fn put(&self, level: Level, message: &dyn Display) {
        let mut gate = self.gate();
        if gate.quiet && level == Level::Info {
            return;
        }
        let mut text: String = crate::printable(&message.to_string()).chars().take(LONGEST_MESSAGE).collect();
        if gate.dropped > 0 {
            text += &format!(" ({} messages before this one were dropped)", gate.dropped);
        }
        let job = Job::Write(level, text, gate.target.clone());
        gate.dropped =
            if gate.limiter.admits(uptime()) && gate.jobs.try_send(job).is_ok() { 0 } else { gate.dropped + 1 };
    }

    /// Waits a little for the messages so far to be written.
    pub fn flush(&self) {
        let (done, wait) = sync_channel(1);
        if self.gate().jobs.try_send(Job::Flush(done)).is_ok() {
            // A log that is blocked loses them.
            let _ = wait.recv_timeout(FLUSH_PATIENCE);
        }
    }
}

fn write_all(queue: &Receiver<Job>) {
    let journal = is_journal();
    for job in queue {
        match job {
            Job::Flush(done) => _ = done.send(()),
            Job::Write(level, text, config::Log::Syslog(socket)) if to_syslog(&socket, level, &text).is_ok() => {}
            Job::Write(level, text, _) => {
                let line = match level {
                    _ if journal => format!("<{}>{text}\n", level as u8),
                    Level::Error => format!("rtud: error: {text}\n"),
                    Level::Warning => format!("rtud: warning: {text}\n"),
                    Level::Info => format!("rtud: {text}\n"),
                };
                // There is nowhere left to report that this failed.
                let _ = std::io::stderr().write_all(line.as_bytes());
            }
        }
    }
}

/// Connects for each message, so that a log daemon may come late or restart.
fn to_syslog(socket: &std::path::Path, level: Level, text: &str) -> Result<(), syslog::Error> {
    let format = Formatter3164 {
        facility: Facility::LOG_DAEMON,
        hostname: None,
        process: "rtud".into(),
        pid: std::process::id(),
    };
    let mut logger: Logger<LoggerBackend, _> = syslog::unix_custom(format, socket)?;
    match level {
        Level::Error => logger.err(text),
        Level::Warning => logger.warning(text),
        Level::Info => logger.info(text),
    }
}

/// Whether standard error is systemd's journal, which reads a level at the start of each line.
fn is_journal() -> bool {
    let stream = std::fs::metadata("/proc/self/fd/2").map(|it| format!("{}:{}", it.dev(), it.ino()));
    stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM") == Ok(stream))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_cut_to_a_burst_and_then_one_message_a_minute() {
        let (mut limiter, day) = (Limiter::new(BURST, PACE), 24 * 3600);
        let admitted = (0..10 * day).filter(|tenth| limiter.admits(Duration::from_millis(100 * tenth))).count();
        assert_eq!(admitted as u64, u64::from(BURST) + day / 60 - 1);
        let later = Duration::from_secs(2 * day);
        assert_eq!((0..1000).filter(|_| limiter.admits(later)).count(), BURST as usize);
    }
}
