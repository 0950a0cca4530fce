//! A line as the main thread holds it: opened, started, paused and asked for reports.
//!
//! To change anything, the main thread ends the line thread, gets its state back and starts another. The port stays
//! open meanwhile and the framer keeps its place, so nothing on the bus is missed.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::Ordering;
use std::sync::{Arc, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags};
use rtud_image::service::{RegisterMap, uptime};

use super::direction::Transceiver;
use super::worker::{LineWorker, Outlet, Queued, Shared, SharedEcho, Side};
use super::{Error, OpenedPort, PortFacts, Realtime, Role, Settings, Tap, realtime, sys};
use crate::protocol::master::Master;
use crate::protocol::{CapturedFrame, EchoKnowledge, EchoMode, LineStatistics, Report, SlaveOptions, Station};
use crate::threads::{self, Hooks, Notifier, wait_for};

/// Frames that can wait for the monitor: over 100 ms of the fastest traffic.
const MONITOR_QUEUE: usize = 256;
/// How long a report may take before the line counts as unresponsive.
const REPORT_PATIENCE: Duration = Duration::from_millis(500);

struct Running {
    thread: JoinHandle<(Box<LineWorker>, io::Result<Transceiver>)>,
    /// For telling a thread with nothing to do from one that does nothing.
    port: OwnedFd,
}

pub struct Line {
    pub settings: Settings,
    /// `None` while the port is closed.
    pub facts: Option<PortFacts>,
    /// Whether the running thread has its real-time priority.
    pub realtime: bool,
    shared: Arc<Shared>,
    attention: Arc<Notifier>,
    captured_frames: rtrb::Consumer<Queued>,
    /// The thread's round, and whether it had work, when it was last looked at.
    last_look: (u64, bool),
    /// These two are here unless `running` is, whose thread then has them.
    worker: Option<Box<LineWorker>>,
    transceiver: Option<Transceiver>,
    running: Option<Running>,
}

/// Reports the end of a thread, by return or by panic.
struct ExitNotice(Arc<Shared>, Arc<Notifier>);

impl Drop for ExitNotice {
    fn drop(&mut self) {
        self.0.ended.store(true, Ordering::Release);
        self.1.notify();
    }
}

impl Line {
    /// A line with no port and no thread yet.
    pub fn new(
        settings: Settings,
        slave_options: Vec<SlaveOptions>,
        register_map: RegisterMap,
        hooks: Hooks,
        notifier: Notifier,
    ) -> Self {
        let shared = Arc::new(Shared {
            notifier,
            finish: false.into(),
            ended: true.into(),
            parked: false.into(),
            rounds: 0.into(),
            reported_round: 0.into(),
            damaged_frames: 0.into(),
            echo: SharedEcho::default(),
            report_wanted: false.into(),
            report: Report::default().into(),
            watched: false.into(),
            unseen: 0.into(),
        });
        let (framing, timing, now) = (settings.framing, settings.format.timing(), uptime());
        let side = match settings.role {
            Role::Master => Side::Master(Box::new(Master::new(framing, timing, now))),
            _ => Side::Slave(Box::new(Station::new(framing, timing, slave_options, register_map, now))),
        };
        let ((monitor, captured_frames), attention) = (rtrb::RingBuffer::new(MONITOR_QUEUE), hooks.attention.clone());
        let outlet = Outlet { shared: shared.clone(), hooks, monitor, tap: None, overruns: [0; 2] };
        Self {
            settings,
            facts: None,
            realtime: false,
            shared,
            attention,
            captured_frames,
            last_look: (0, false),
            worker: Some(Box::new(LineWorker { side, outlet })),
            transceiver: None,
            running: None,
        }
    }

    /// Gives a closed line its port. `learned` is what is known about that port's echo.
    pub fn attach(&mut self, OpenedPort { transceiver, facts, quiet_since }: OpenedPort, learned: EchoMode) {
        if let Some(worker) = &mut self.worker {
            worker.restart(self.settings.framing, facts.timing, learned, quiet_since);
            worker.outlet.overruns = sys::overruns(transceiver.port.as_fd()).unwrap_or_default();
            self.transceiver = Some(transceiver);
            self.facts = Some(facts);
        }
    }

    /// Gives a paused or closed line other slaves, another image or other hooks.
    pub fn rebind(&mut self, slave_options: Vec<SlaveOptions>, register_map: RegisterMap, hooks: Hooks) {
        if let Some(worker) = &mut self.worker {
            if let Side::Slave(station) = &mut worker.side {
                station.rebind(slave_options, register_map);
                let shared = self.shared.clone();
                station.connect(|| hooks.questions.connect(move || shared.notifier.notify()));
            }
            worker.outlet.hooks = hooks;
        }
    }

    /// Joins a paused or closed line to the thread of its remotes, which `notifier` wakes. It ends any earlier tap.
    pub fn tap(&mut self, notifier: Arc<Notifier>) -> Tap {
        self.untap();
        let (tap, end) = Tap::new(self.shared.clone(), notifier, self.settings.role != Role::Master);
        if let Some(worker) = &mut self.worker {
            worker.outlet.tap = Some(end);
        }
        tap
    }

    /// Takes a paused or closed line's tap away, with a request that has not been sent.
    pub fn untap(&mut self) {
        if let Some(worker) = &mut self.worker {
            worker.outlet.tap = None;
            if let Side::Master(master) = &mut worker.side {
                master.withdraw();
            }
        }
    }

    /// Starts serving, if the port is open and not served yet. Returns what was wanted for real time and refused.
    pub fn start(&mut self) -> Result<Option<String>, Error> {
        let (Some(facts), Some(transceiver)) = (&self.facts, &self.transceiver) else { return Ok(None) };
        let (device, timing) = (self.settings.device.display(), facts.timing);
        let failed = |cause| Error::Refused(format!("cannot start the thread for {device}: {cause}"));
        let port = transceiver.port.as_fd().try_clone_to_owned().map_err(failed)?;
        self.shared.finish.store(false, Ordering::Release);
        self.shared.ended.store(false, Ordering::Release);
        // The thread gets its state once it exists, so that a failure to start it loses nothing.
        let (hand_over, handed) = std::sync::mpsc::sync_channel::<(Box<LineWorker>, Transceiver)>(1);
        let exit_notice = ExitNotice(self.shared.clone(), self.attention.clone());
        let body = move || {
            let _exit_notice = exit_notice;
            realtime::prepare_this_thread();
            let (mut worker, mut transceiver) = handed.recv().expect("the state follows the thread");
            let outcome = worker.run(&mut transceiver, &timing);
            (worker, outcome.map(|()| transceiver))
        };
        let thread = threads::spawn("line", body).map_err(failed)?;
        let granted = realtime::grant(&thread, &self.settings);
        self.realtime = self.settings.realtime != Realtime::Off && granted == Ok(None);
        let state = self.worker.take().zip(self.transceiver.take()).expect("an open line that is not running has both");
        hand_over.send(state).expect("the thread waits for its state");
        self.running = Some(Running { thread, port });
        granted
    }

    /// Lets the reply under way go out, releases the bus and closes the port.
    pub fn close(&mut self) {
        // It is being closed anyway.
        let _ = self.pause();
        self.transceiver = None;
        self.facts = None;
    }

    /// Lets the thread begin to [`pause`](Self::pause), so that several lines can do so side by side.
    pub fn wind_down(&self) {
        self.shared.finish.store(true, Ordering::Release);
        self.shared.notifier.notify();
    }

    /// Stops the thread between two frames and keeps the port open. An error means that the port was lost, and is
    /// closed.
    pub fn pause(&mut self) -> io::Result<()> {
        let Some(running) = self.running.take() else { return Ok(()) };
        self.wind_down();
        match running.thread.join() {
            Ok((worker, outcome)) => {
                self.worker = Some(worker);
                if outcome.is_err() {
                    self.facts = None;
                }
                self.transceiver = Some(outcome?);
                Ok(())
            }
            // Unwinding has released this line's bus, and now releases the others.
            Err(panic) if !std::thread::panicking() => std::panic::resume_unwind(panic),
            Err(_) => Ok(()),
        }
    }

    /// Whether the thread has ended by itself; [`pause`](Self::pause) then says why.
    pub fn has_ended(&self) -> bool {
        self.running.is_some() && self.shared.ended.load(Ordering::Acquire)
    }

    /// False if the thread has had work since the last call, and has not moved. It does not wake the thread.
    pub fn is_responsive(&mut self) -> bool {
        let Some(running) = &self.running else { return true };
        let mut ready =
            [running.port.as_fd(), self.shared.notifier.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        wait_for(&mut ready, Some(Duration::ZERO));
        let has_work = !self.shared.parked.load(Ordering::Relaxed) || ready.iter().any(|it| it.any() == Some(true));
        let look = (self.shared.rounds.load(Ordering::Relaxed), has_work);
        std::mem::replace(&mut self.last_look, look) != look || !has_work
    }

    pub fn echo(&self) -> EchoKnowledge {
        self.shared.echo.get()
    }

    /// How many damaged frames the line has seen.
    pub fn damaged_frames(&self) -> u64 {
        self.shared.damaged_frames.load(Ordering::Relaxed)
    }

    /// Shows `read` the line's counters, and whether they are current; an unresponsive thread leaves older ones.
    pub fn report<T>(&self, read: impl FnOnce(&Report, bool) -> T) -> T {
        let (shared, start) = (&*self.shared, uptime());
        if self.running.is_some() {
            shared.report_wanted.store(true, Ordering::Release);
            shared.notifier.notify();
            while shared.report_wanted.load(Ordering::Acquire)
                && uptime() < start + REPORT_PATIENCE
                && !self.has_ended()
            {
                std::thread::sleep(Duration::from_micros(200));
            }
        }
        let current = !shared.report_wanted.swap(false, Ordering::AcqRel);
        let mut report = shared.report.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(worker) = &self.worker {
            worker.fill(&mut report);
        }
        read(&report, current)
    }

    /// The line's statistics. It leaves a thread asleep that has done nothing since the last report.
    pub fn statistics(&self) -> LineStatistics {
        let [round, reported] = [&self.shared.rounds, &self.shared.reported_round].map(|it| it.load(Ordering::Relaxed));
        if self.running.is_some() && round == reported {
            return self.shared.report.lock().unwrap_or_else(PoisonError::into_inner).statistics;
        }
        self.report(|report, _| report.statistics)
    }

    /// Turns the recording of frames on or off.
    pub fn watch(&self, on: bool) {
        self.shared.watched.store(on, Ordering::Relaxed);
    }

    /// The oldest recorded frame, after how many that there was no room for.
    pub fn next_captured(&mut self) -> Option<(u64, CapturedFrame)> {
        self.captured_frames.pop().ok()
    }

    /// How many frames there was no room for after the last recorded one.
    pub fn take_unseen(&self) -> u64 {
        self.shared.unseen.swap(0, Ordering::Relaxed)
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        self.close();
    }
}
