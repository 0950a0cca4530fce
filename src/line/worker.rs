//! A line thread's state, and how the thread tells the others what it sees, without ever waiting for them.

use std::ffi::c_int;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use rtud_image::service::uptime;

use super::direction::Transceiver;
use super::serve::Serving;
use super::tap::TapEnd;
use super::{poll, sys};
use crate::protocol::master::Master;
use crate::protocol::{
    CapturedFrame, EchoKnowledge, EchoMode, FrameOutcome, Framing, PortObserver, Report, Station, Time, Timing,
};
use crate::threads::{Hooks, Notifier};

/// What a line thread and the main thread both see.
pub(super) struct Shared {
    pub notifier: Notifier,
    /// Answer the request under way, then stop.
    pub finish: AtomicBool,
    /// No thread is running.
    pub ended: AtomicBool,
    /// The thread sleeps until the port or the notifier wakes it.
    pub parked: AtomicBool,
    pub rounds: AtomicU64,
    pub damaged_frames: AtomicU64,
    pub echo: SharedEcho,
    pub report_wanted: AtomicBool,
    pub report: Mutex<Report>,
    /// The round in which it was filled.
    pub reported_round: AtomicU64,
    pub watched: AtomicBool,
    /// Frames that the queue had no room for, and that nobody has been told of.
    pub unseen: AtomicU64,
}

/// The echo filter's knowledge, which the main thread reads without waking the line thread.
#[derive(Default)]
pub(super) struct SharedEcho(AtomicU8);

impl SharedEcho {
    const STATES: [EchoKnowledge; 4] = [
        EchoKnowledge { belief: EchoMode::Auto, is_guessing: false },
        EchoKnowledge { belief: EchoMode::Auto, is_guessing: true },
        EchoKnowledge { belief: EchoMode::Echoes, is_guessing: false },
        EchoKnowledge { belief: EchoMode::Silent, is_guessing: false },
    ];

    pub fn set(&self, knowledge: EchoKnowledge) {
        let index = Self::STATES.iter().position(|&state| state == knowledge).unwrap_or(0);
        self.0.store(index as u8, Ordering::Relaxed);
    }

    pub fn get(&self) -> EchoKnowledge {
        Self::STATES[usize::from(self.0.load(Ordering::Relaxed))]
    }
}

/// A frame, after how many that the monitor had no room for.
pub(super) type Queued = (u64, CapturedFrame);

/// What outlives both a thread and a port.
pub(super) struct LineWorker {
    pub side: Side,
    pub outlet: Outlet,
}

pub(super) enum Side {
    /// A line that is only listened to has a station without slaves.
    Slave(Box<Station>),
    Master(Box<Master>),
}

/// The ways to the other threads.
pub(super) struct Outlet {
    pub shared: Arc<Shared>,
    pub hooks: Hooks,
    pub monitor: rtrb::Producer<Queued>,
    /// To the thread of the line's remotes, if it has any.
    pub tap: Option<TapEnd>,
    pub overruns: [c_int; 2],
}

impl LineWorker {
    /// Works until it is told to stop. An error means that the port is gone.
    pub fn run(&mut self, transceiver: &mut Transceiver, timing: &Timing) -> io::Result<()> {
        let outlet = &mut self.outlet;
        match &mut self.side {
            Side::Slave(station) => {
                let outcome = Serving { station, outlet }.serve(transceiver, timing);
                station.announce();
                outcome
            }
            Side::Master(master) => poll::run(master, outlet, transceiver, timing),
        }
    }

    /// Starts afresh on a port that was just opened. `learned` is what is known about its echo.
    pub fn restart(&mut self, framing: Framing, timing: Timing, learned: EchoMode, now: Time) {
        self.outlet.shared.echo.set(match &mut self.side {
            Side::Slave(station) => {
                station.restart(framing, timing, learned, now);
                station.echo()
            }
            Side::Master(master) => {
                master.restart(framing, timing, learned, now);
                master.echo()
            }
        });
        self.outlet.tap.iter_mut().for_each(TapEnd::restart);
    }

    pub fn fill(&self, report: &mut Report) {
        match &self.side {
            Side::Slave(station) => station.fill(report, uptime()),
            Side::Master(master) => master.fill(report),
        }
    }
}

impl Outlet {
    pub fn observer<'a>(&'a mut self, transceiver: &'a Transceiver) -> LineObserver<'a> {
        LineObserver { port: transceiver.port.as_fd(), outlet: self }
    }

    /// Gives the other threads what they are waiting for. It is called when nothing is about to be sent.
    pub fn share(&mut self, echo: EchoKnowledge, fill: impl FnOnce(&mut Report)) {
        self.tap.iter_mut().for_each(TapEnd::announce);
        self.shared.echo.set(echo);
        if self.shared.report_wanted.load(Ordering::Acquire)
            && let Ok(mut report) = self.shared.report.try_lock()
        {
            fill(&mut report);
            drop(report);
            self.shared.reported_round.store(self.shared.rounds.load(Ordering::Relaxed), Ordering::Relaxed);
            self.shared.report_wanted.store(false, Ordering::Release);
        }
    }

    /// Sleeps until the `watched` port has bytes, another thread calls, or it is `until`.
    pub fn sleep(&self, watched: Option<&Transceiver>, until: Option<Time>) {
        let (shared, port) = (&*self.shared, watched.map(|transceiver| transceiver.port.as_fd()));
        shared.parked.store(true, Ordering::Relaxed);
        shared.notifier.wait_beside(port, until.map(|until| until.saturating_sub(uptime())));
        shared.parked.store(false, Ordering::Relaxed);
    }
}

pub(super) struct LineObserver<'a> {
    port: BorrowedFd<'a>,
    outlet: &'a mut Outlet,
}

impl LineObserver<'_> {
    pub fn note_traffic(&self) {
        if let Some(activity) = &self.outlet.hooks.activity {
            activity.note_traffic();
        }
    }
}

impl PortObserver for LineObserver<'_> {
    fn overran(&mut self) -> bool {
        sys::overruns(self.port).is_ok_and(|counts| std::mem::replace(&mut self.outlet.overruns, counts) != counts)
    }

    fn saw(&mut self, captured: &CapturedFrame) {
        let Outlet { shared, hooks, monitor, tap, .. } = self.outlet;
        if captured.outcome.is_some_and(FrameOutcome::is_damage) {
            shared.damaged_frames.fetch_add(1, Ordering::Relaxed);
            if let Some(activity) = &hooks.activity {
                activity.note_damage();
            }
        }
        if shared.watched.load(Ordering::Relaxed) {
            let unseen = shared.unseen.swap(0, Ordering::Relaxed);
            if monitor.push((unseen, *captured)).is_err() {
                shared.unseen.fetch_add(unseen + 1, Ordering::Relaxed);
            }
        }
        if let Some(tap) = tap {
            tap.overhear(captured);
        }
    }
}
