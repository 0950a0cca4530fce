//! The ways to remotes, and carrying out one transaction at a time on a master's line or over TCP.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rtud_image::service::uptime;

use super::{RemoteConfig, Via};
use crate::line::{Line, Tap};
use crate::network::MasterConnection;
use crate::protocol::master::{Completion, Failure, Overhearer, Poller, Transaction};
use crate::protocol::{TcpFraming, Time};
use crate::threads::Notifier;

/// When the thread is to stop, a read gets until this long after its start to end, and a write, which might otherwise be
/// repeated, the longer time.
const TIME_TO_END: [Duration; 2] = [Duration::from_millis(250), Duration::from_secs(5)];
/// How often a waiting thread makes sure that its line is still there.
const LINE_CHECK: Duration = Duration::from_millis(100);

/// What wakes a remotes' thread, and tells it to stop.
pub struct Bell {
    pub notifier: Arc<Notifier>,
    stop: AtomicBool,
}

impl Bell {
    pub fn new() -> io::Result<Self> {
        Ok(Self { notifier: Arc::new(Notifier::new()?), stop: false.into() })
    }

    pub fn set_stop(&self, stop: bool) {
        self.stop.store(stop, Ordering::Release);
        self.notifier.notify();
    }

    pub fn should_stop(&self) -> bool {
        self.stop.load(Ordering::Acquire)
    }

    /// Sleeps until it rings, `other` is readable, or it is `until`.
    pub fn wait(&self, other: Option<BorrowedFd<'_>>, until: Option<Time>) {
        self.notifier.wait_beside(other, until.map(|until| until.saturating_sub(uptime())));
    }
}

/// How the remotes of one line or connection are read.
pub enum Way {
    Polls(Poller, Link),
    Overhears(Box<Overhearer>, Tap),
}

impl Way {
    /// The way to `remotes`, which share their `via`. If that is a `line`, it must be paused. What the way `before` has
    /// learned of polled devices is kept, and so is its connection.
    pub fn to(remotes: &[Arc<RemoteConfig>], line: Option<&mut Line>, bell: &Bell, before: Option<Self>) -> Self {
        let (poller, link) =
            if let Some(Self::Polls(poller, link)) = before { (Some(poller), Some(link)) } else { (None, None) };
        let link = match (&remotes[0].via, line) {
            (Via::Connect(target, framing), _) => {
                link.unwrap_or_else(|| Link::Tcp(Box::new(MasterConnection::new(target, *framing))))
            }
            (_, Some(line)) if remotes[0].is_polled => Link::Line(line.tap(bell.notifier.clone())),
            (_, line) => {
                let line = line.expect("a remote's line is among those of its configuration");
                let devices = remotes.iter().map(|remote| (remote.rules.id, remote.rules.timeout));
                let overhearer = Overhearer::new(line.settings.framing.mode, line.settings.format.timing(), devices);
                return Self::Overhears(Box::new(overhearer), line.tap(bell.notifier.clone()));
            }
        };
        let has_transaction_ids = matches!(remotes[0].via, Via::Connect(_, TcpFraming::Mbap));
        Self::Polls(poller.unwrap_or_else(|| Poller::new(has_transaction_ids)), link)
    }
}

pub enum Link {
    Line(Tap),
    Tcp(Box<MasterConnection>),
}

impl Link {
    pub fn is_open(&mut self) -> bool {
        match self {
            Self::Line(tap) => tap.is_running(),
            Self::Tcp(connection) => connection.tend(),
        }
    }

    /// Why there is no connection. A line's trouble is known to the main thread.
    pub fn problem(&self) -> Option<String> {
        if let Self::Tcp(connection) = self { connection.problem() } else { None }
    }

    /// Sleeps until there may be something to do, or it is `until`.
    pub fn wait(&self, bell: &Bell, until: Option<Time>) {
        let (other, own) = match self {
            Self::Line(tap) => (None, (tap.is_awaited() || !tap.is_running()).then(|| uptime() + LINE_CHECK)),
            Self::Tcp(connection) => (connection.descriptor(), connection.deadline()),
        };
        bell.wait(other, [until, own].into_iter().flatten().min());
    }

    /// `None` if the thread is to stop first.
    pub fn transact(&mut self, transaction: Transaction, bell: &Bell) -> Option<Completion> {
        let earliest_stop = uptime() + TIME_TO_END[usize::from(transaction.request.what_it_reads().is_none())];
        match self {
            Self::Line(tap) => tap.begin(transaction),
            Self::Tcp(connection) => connection.begin(transaction),
        }
        loop {
            let is_open = self.is_open();
            let completion = match self {
                Self::Line(tap) => tap.take_completion(),
                Self::Tcp(connection) => connection.take_completion(),
            };
            if completion.is_some() || !is_open {
                return completion.or(Some(Completion::failed(Failure::LinkLost, uptime())));
            } else if bell.should_stop() && uptime() >= earliest_stop {
                if let Self::Tcp(connection) = self {
                    connection.abandon();
                }
                return None;
            }
            self.wait(bell, bell.should_stop().then_some(earliest_stop));
        }
    }
}
