//! A thread that must be punctual on a busy machine, and must never keep a line thread waiting.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;

use crate::config::Config;
use crate::line::{Realtime, Settings, realtime};
use crate::threads::{self, Notifier};

/// Puts `thread` above ordinary work, which would delay it by whole ticks, and below every line, if `line` has real time.
pub(super) fn put_below<T>(line: &Settings, thread: &JoinHandle<T>) {
    // A refusal is the line thread's too, and has been reported for that.
    let _ = realtime::grant(thread, &Settings { priority: 1, cpu: None, ..line.clone() });
}

/// It ends when this is dropped.
pub(super) struct Helper {
    stop: Arc<AtomicBool>,
    notifier: Arc<Notifier>,
    thread: Option<JoinHandle<()>>,
}

impl Helper {
    /// Repeats `round`, which may sleep until `notifier` is notified.
    pub fn start(
        name: &str,
        config: &Config,
        notifier: Arc<Notifier>,
        mut round: impl FnMut() + Send + 'static,
    ) -> io::Result<Self> {
        let stop = Arc::new(AtomicBool::new(false));
        let is_stopped = stop.clone();
        let thread = threads::spawn(name, move || {
            while !is_stopped.load(Ordering::Acquire) {
                round();
            }
        })?;
        if let Some(line) = config.lines.iter().find(|line| line.settings.realtime != Realtime::Off) {
            put_below(&line.settings, &thread);
        }
        Ok(Self { stop, notifier, thread: Some(thread) })
    }

    /// Passes a panic on, so that the service is started anew.
    pub fn check(&self) {
        assert!(!self.thread.as_ref().is_some_and(JoinHandle::is_finished), "a thread of the service has died");
    }
}

impl Drop for Helper {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Release);
        self.notifier.notify();
        // A panic has been printed already.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
