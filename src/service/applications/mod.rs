//! The applications that answer requests, and the thread that stands between them and the lines and listeners.
//!
//! It does all that a line thread must not: it allocates, uses sockets and logs. The main thread hands it the
//! applications that have come to the control socket.

mod desk;

use std::io;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use desk::Desk;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use rtud_control::status::Asked;
use rtud_image::service::{Claim, Owner};
use rtud_image::{SlaveId, Subject};

use super::Log;
use super::helper::Helper;
use crate::config::Config;
use crate::threads::{Questions, until};

pub(super) struct Applications {
    pub questions: Arc<Questions>,
    desk: Arc<Mutex<Desk>>,
    epoll: Arc<Epoll>,
    thread: Option<Helper>,
    /// Why the thread could not be started, if it could not.
    pub trouble: Option<String>,
}

fn lock(desk: &Mutex<Desk>) -> MutexGuard<'_, Desk> {
    desk.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Each kind of request that the configuration leaves to an application.
fn subjects(config: &Config) -> impl Iterator<Item = (SlaveId, Subject)> {
    config.slave_options.iter().flat_map(|options| {
        let writes = config.layout.slave(options.id).is_some_and(|slave| slave.asks()).then_some(Subject::Writes);
        let mut codes: Vec<_> = options.handovers.iter().map(|handover| handover.code).collect();
        codes.sort_unstable();
        codes.dedup();
        writes.into_iter().chain(codes.into_iter().map(Subject::Function)).map(|subject| (options.id, subject))
    })
}

impl Applications {
    pub fn new(owner: &Owner, log: Log) -> io::Result<Self> {
        let (questions, epoll) = (Arc::new(Questions::new()?), Arc::new(Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?));
        epoll.add(&*questions.notifier, EpollEvent::new(EpollFlags::EPOLLIN, 0))?;
        let desk = Desk::new(owner.layout().clone(), questions.clone(), epoll.clone(), log);
        Ok(Self { questions, desk: Arc::new(desk.into()), epoll, thread: None, trouble: None })
    }

    /// Starts the thread if it is needed and not running.
    pub fn resume(&mut self, config: &Config) {
        self.thread.iter().for_each(Helper::check);
        let is_needed = self.thread.is_none() && subjects(config).next().is_some();
        let started = if is_needed { self.start(config) } else { Ok(()) };
        self.trouble = started.err().map(|cause| format!("no application can answer without its thread: {cause}"));
    }

    fn start(&mut self, config: &Config) -> io::Result<()> {
        let (desk, epoll, notifier) = (self.desk.clone(), self.epoll.clone(), self.questions.notifier.clone());
        let round = move || {
            let deadline = lock(&desk).work();
            // With sound descriptors the only error is EINTR.
            let _ = epoll.wait(&mut [EpollEvent::empty()], deadline.map_or(EpollTimeout::NONE, until));
            notifier.clear();
        };
        self.thread = Some(Helper::start("applications", config, self.questions.notifier.clone(), round)?);
        Ok(())
    }

    /// Moves to the layout of a new image. The lines and listeners must be paused.
    pub fn follow(&self, owner: &Owner) {
        let mut desk = lock(&self.desk);
        desk.work();
        desk.layout = owner.layout().clone();
        self.questions.notifier.notify();
    }

    pub fn admit(&self, socket: UnixStream, claim: Claim, config: &Config) {
        let is_needed = subjects(config).any(|(slave, subject)| claim.covers(slave, subject));
        lock(&self.desk).admit(socket, claim, is_needed);
    }

    pub fn status(&self, config: &Config, id: SlaveId) -> Vec<Asked> {
        let asked = |(_, subject): (_, Subject)| Asked {
            subject: subject.to_string(),
            process: lock(&self.desk).holder(id, subject),
        };
        subjects(config).filter(|(slave, _)| *slave == id).map(asked).collect()
    }
}
