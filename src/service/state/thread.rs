//! The threads that count and that save, so that a slow disk holds up neither a line, a counter nor the main thread.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use rtud_image::service::{Finding, View, uptime};

use super::urgency::Urgency;
use super::{Counters, Pace, SaveOutcome, Saver, StateFile};
use crate::service::Log;
use crate::threads::{self, SaveRequests};

/// How often the rates and sources of counters are sampled.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(100);

/// What the main thread wants saved.
struct Job {
    /// The configured file, if anything persists.
    file: Option<Arc<StateFile>>,
    /// Files of earlier configurations that have yet to get their last values.
    former: Vec<Arc<StateFile>>,
    view: View,
    interval: Duration,
    is_new: bool,
}

struct Shared {
    /// Never locked while the disk is at work.
    job: Mutex<Job>,
    counters: Counters,
    requests: Arc<SaveRequests>,
    stopping: AtomicBool,
}

pub(in crate::service) struct StateThreads {
    shared: Arc<Shared>,
    /// Each is started when it is first needed.
    saving: Option<JoinHandle<()>>,
    counting: Option<JoinHandle<()>>,
    /// Why one could not be.
    trouble: Option<String>,
    log: Log,
}

impl StateThreads {
    pub fn new(view: View, requests: Arc<SaveRequests>, log: Log) -> Self {
        let counters = Counters::new(view.clone(), log.clone());
        let job = Job { file: None, former: Vec::new(), view, interval: Duration::ZERO, is_new: true };
        let shared = Arc::new(Shared { job: job.into(), counters, requests, stopping: false.into() });
        Self { shared, saving: None, counting: None, trouble: None, log }
    }

    /// The configured file.
    pub fn file(&self) -> Option<Arc<StateFile>> {
        self.shared.job().file.clone()
    }

    /// The configured file, and those that are still being saved.
    pub fn files(&self) -> Vec<Arc<StateFile>> {
        let job = self.shared.job();
        job.file.iter().chain(&job.former).cloned().collect()
    }

    pub fn troubles(&self) -> Vec<String> {
        self.files().iter().filter_map(|file| file.trouble()).chain(self.trouble.clone()).collect()
    }

    pub fn findings(&self) -> Vec<Finding> {
        self.shared.counters.findings()
    }

    /// Counts in `view`'s image, and saves it to `file`, from now on. It does not wait for the disk.
    pub fn move_to(&mut self, file: Option<Arc<StateFile>>, view: View, interval: Duration) {
        self.shared.counters.move_to(view.clone(), interval);
        self.shared.counters.sample(uptime());
        if let Some(file) = file.as_ref().filter(|file| !self.files().iter().any(|known| Arc::ptr_eq(known, file))) {
            self.shared.counters.adopt(&file.contents());
        }
        view.set_save_alarm(file.as_ref().is_some_and(|file| file.trouble().is_some()));
        let mut former = self.files();
        former.retain(|other| !file.as_ref().is_some_and(|file| Arc::ptr_eq(file, other)));
        *self.shared.job() = Job { file, former, view, interval, is_new: true };
        self.wake();
        if let Some(counting) = &self.counting {
            counting.thread().unpark();
        }
    }

    /// Makes the save thread look at the image and the disk.
    pub fn wake(&mut self) {
        assert!(
            !self.saving.iter().chain(&self.counting).any(JoinHandle::is_finished),
            "a thread that counts or saves has died"
        );
        let trouble = self.start().err().map(|cause| format!("cannot save values, for lack of a thread: {cause}"));
        if let Some(trouble) = trouble.as_ref().filter(|_| self.trouble.is_none()) {
            self.shared.job().view.set_save_alarm(true);
            self.log.error(trouble);
        }
        self.trouble = trouble;
        if !self.files().is_empty() {
            self.shared.requests.notifier.notify();
        }
    }

    fn start(&mut self) -> std::io::Result<()> {
        if self.saving.is_none() && !self.files().is_empty() {
            let shared = self.shared.clone();
            self.saving = Some(threads::spawn("state", move || shared.save())?);
        }
        if self.counting.is_none() && self.shared.job().view.has_integrals() {
            let shared = self.shared.clone();
            self.counting = Some(threads::spawn("count", move || shared.count())?);
        }
        Ok(())
    }

    /// Saves for the last time, and says whether the files then hold all that they should.
    pub fn stop(mut self) -> bool {
        self.shared.stopping.store(true, Ordering::Release);
        self.shared.requests.notifier.notify();
        // After a panic in a thread, the save below is still worth trying.
        if let Some(counting) = self.counting.take() {
            counting.thread().unpark();
            let _ = counting.join();
        }
        self.shared.counters.sample(uptime());
        let _ = self.saving.take().map(JoinHandle::join);
        self.shared.save_former();
        let view = self.shared.job().view.clone();
        let is_saved = self.files().iter().all(|file| self.shared.flush(file, &view));
        self.shared.counters.replace_readings();
        is_saved
    }
}

impl Shared {
    fn job(&self) -> MutexGuard<'_, Job> {
        self.job.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn count(&self) {
        while !self.stopping.load(Ordering::Acquire) {
            if self.counters.sample(uptime()) {
                self.requests.notifier.notify();
            }
            let has_integrals = self.job().view.has_integrals();
            if has_integrals { std::thread::park_timeout(SAMPLE_INTERVAL) } else { std::thread::park() }
        }
    }

    fn save(&self) {
        let mut pace = Pace::default();
        while !self.stopping.load(Ordering::Acquire) {
            self.save_former();
            let ticket = self.requests.open_ticket();
            let mut job = self.job();
            if std::mem::take(&mut job.is_new) {
                pace.start_anew();
            }
            let saver = job.file.clone().map(|file| Saver { file, view: job.view.clone(), interval: job.interval });
            drop(job);
            if let Some(saver) = saver {
                let outcome = pace.look(&saver, &self.counters, ticket.is_some(), uptime());
                // A ticket for an image that was replaced waits for the next one.
                if let Some(ticket) = ticket.filter(|_| outcome != Some(SaveOutcome::NoImage)) {
                    self.requests.settle(ticket, outcome != Some(SaveOutcome::Failed) || !saver.file.is_behind());
                }
            }
            self.requests.notifier.wait(pace.not_before().checked_sub(uptime()));
        }
    }

    /// Saves at once, and says whether the file then holds all that it should.
    fn flush(&self, file: &StateFile, view: &View) -> bool {
        file.save(view, &self.counters, Urgency::Step) != SaveOutcome::Failed || !file.is_behind()
    }

    /// Values that a former file does not take go to the new one. Without one, it is tried until it takes them.
    fn save_former(&self) {
        let job = self.job();
        let (former, successor, view) = (job.former.clone(), job.file.clone(), job.view.clone());
        drop(job);
        for file in former {
            match &successor {
                _ if self.flush(&file, &view) => {}
                Some(successor) => successor.keep_missing(&file.contents()),
                None => continue,
            }
            self.job().former.retain(|other| !Arc::ptr_eq(other, &file));
        }
    }
}
