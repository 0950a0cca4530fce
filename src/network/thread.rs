//! The network thread, as the main thread holds it.

use std::convert::Infallible;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use rtud_image::service::{Moment, uptime};

use super::Listener;
use crate::threads::{self, Hooks, Notifier, until};

const EVENTS_AT_ONCE: usize = 64;
/// How long the thread rests when it has no descriptor left for a client, which would otherwise wake it at once.
const REST: Duration = Duration::from_millis(50);
/// A client that asks again this soon is polled for, since sleeping and waking would take about as long. Across a
/// network, or at any usual polling rate, none does.
const QUICK_CLIENT: Duration = Duration::from_micros(60);
const STOP_TOKEN: u64 = u64::MAX;
const DECISIONS_TOKEN: u64 = u64::MAX - 1;

#[derive(Default)]
struct Shared {
    listeners: Mutex<Vec<Listener>>,
    /// The main thread wants the lock. A busy network thread would otherwise take it again before that has woken up.
    is_wanted: AtomicBool,
    is_pausing: AtomicBool,
}

impl Shared {
    /// The listeners for one socket's turn, once the main thread has had its own. `None` if the thread is to end.
    fn next_turn(&self) -> Option<MutexGuard<'_, Vec<Listener>>> {
        while self.is_wanted.load(Ordering::Relaxed) {
            std::thread::yield_now();
        }
        let goes_on = !self.is_pausing.load(Ordering::Relaxed);
        goes_on.then(|| self.listeners.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

#[derive(Default)]
pub struct NetworkThread {
    shared: Arc<Shared>,
    running: Option<(JoinHandle<()>, Arc<Notifier>)>,
}

impl NetworkThread {
    /// The thread waits meanwhile. Add, remove or rebind listeners only while it is [paused](Self::pause).
    pub fn listeners(&self) -> MutexGuard<'_, Vec<Listener>> {
        self.shared.is_wanted.store(true, Ordering::Relaxed);
        let listeners = self.shared.listeners.lock().unwrap_or_else(PoisonError::into_inner);
        self.shared.is_wanted.store(false, Ordering::Relaxed);
        listeners
    }

    pub fn is_running(&self) -> bool {
        assert!(!self.running.as_ref().is_some_and(|(thread, _)| thread.is_finished()), "the network thread has died");
        self.running.is_some()
    }

    /// Starts serving the listeners, if there are any.
    pub fn start(&mut self, hooks: &Hooks) -> io::Result<()> {
        self.pause();
        if self.listeners().is_empty() {
            return Ok(());
        }
        let (epoll, stop) = (Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?, Arc::new(Notifier::new()?));
        epoll.add(&*stop, EpollEvent::new(EpollFlags::EPOLLIN, STOP_TOKEN))?;
        let decisions = hooks.questions.for_network.clone();
        epoll.add(&*decisions, EpollEvent::new(EpollFlags::EPOLLIN, DECISIONS_TOKEN))?;
        for (index, listener) in self.listeners().iter_mut().enumerate() {
            let decisions = decisions.clone();
            listener.server.connect(|| hooks.questions.connect(move || decisions.notify()));
            listener.save_requests.clone_from(&hooks.save_requests);
            listener.register(&epoll, index)?;
        }
        self.shared.is_pausing.store(false, Ordering::Relaxed);
        let (shared, attention) = (self.shared.clone(), hooks.attention.clone());
        let body = move || _ = run(&shared, &epoll, &attention, &decisions);
        self.running = Some((threads::spawn("network", body)?, stop));
        Ok(())
    }

    /// Ends the thread between two requests. The sockets stay open.
    pub fn pause(&mut self) {
        if let Some((thread, stop)) = self.running.take() {
            self.shared.is_pausing.store(true, Ordering::Relaxed);
            stop.notify();
            if let Err(panic) = thread.join()
                && !std::thread::panicking()
            {
                std::panic::resume_unwind(panic);
            }
        }
    }
}

impl Drop for NetworkThread {
    fn drop(&mut self) {
        self.pause();
    }
}

/// Returns how many of `events` it has filled. With sound descriptors the only error is EINTR, which fills none.
fn wait(epoll: &Epoll, events: &mut [EpollEvent], timeout: EpollTimeout, has_quick_client: &mut bool) -> usize {
    let start = Instant::now();
    while *has_quick_client && start.elapsed() < QUICK_CLIENT {
        if let Ok(count @ 1..) = epoll.wait(events, EpollTimeout::ZERO) {
            return count;
        }
        // The client may be waiting for this very core.
        std::thread::yield_now();
    }
    let count = epoll.wait(events, timeout).unwrap_or(0);
    *has_quick_client = start.elapsed() < QUICK_CLIENT;
    count
}

/// Serves until it is paused. The listeners are locked for one socket's turn at a time.
fn run(shared: &Shared, epoll: &Epoll, attention: &Notifier, decisions: &Notifier) -> Option<Infallible> {
    let mut events = [EpollEvent::empty(); EVENTS_AT_ONCE];
    let announce = |listener: &mut Listener| {
        if listener.server.announce() {
            attention.notify();
        }
    };
    // Connections may have been waiting since before a reload.
    let mut deadline = Some(Duration::ZERO);
    let mut has_quick_client = false;
    loop {
        let count = wait(epoll, &mut events, deadline.map_or(EpollTimeout::NONE, until), &mut has_quick_client);
        let (mut can_accept, mut keeps_time) = (true, deadline.is_some());
        for event in &events[..count] {
            let mut listeners = shared.next_turn().filter(|_| event.data() != STOP_TOKEN)?;
            if event.data() == DECISIONS_TOKEN {
                decisions.clear();
                for (index, listener) in listeners.iter_mut().enumerate().filter(|(_, it)| it.server.asks()) {
                    listener.take_decisions(epoll, index, Moment::now());
                    announce(listener);
                }
                keeps_time = true;
                continue;
            }
            let listener = &mut listeners[(event.data() >> 32) as usize];
            can_accept &= listener.handle(epoll, event, Moment::now());
            keeps_time |= listener.keeps_time();
            announce(listener);
        }
        if keeps_time {
            let due = due_at(uptime(), &shared.next_turn()?);
            for (index, slot) in due {
                let listener = &mut shared.next_turn()?[index];
                listener.serve(epoll, index, slot, Moment::now());
                announce(listener);
            }
            deadline = shared.next_turn()?.iter().flat_map(Listener::deadlines).map(|(_, time)| time).min();
        }
        if !can_accept {
            std::thread::sleep(REST);
        }
    }
}

/// The listener's place and the slot of each connection whose deadline has come.
fn due_at(now: Duration, listeners: &[Listener]) -> Vec<(usize, u32)> {
    let all = listeners.iter().map(Listener::deadlines).enumerate();
    all.flat_map(|(index, slots)| slots.filter(|&(_, time)| time <= now).map(move |(slot, _)| (index, slot))).collect()
}
