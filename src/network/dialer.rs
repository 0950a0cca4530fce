//! Keeping one connection to a converter that is the server.
//!
//! Looking up a name and connecting can each take many seconds, so a thread of their own does both. Nothing ever waits
//! for that thread: it ends by itself once its [`Dialer`] is gone.

use std::convert::Infallible;
use std::io;
use std::net::{SocketAddr, TcpStream};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::socket::connect;
use crate::protocol::Backoff;
use crate::threads::Notifier;

/// The C library's resolver needs more than rtud's other threads do.
const STACK_SIZE: usize = 256 << 10;

/// What is worth a line in the log.
#[derive(Clone, PartialEq, Eq)]
pub enum DialNews {
    Connected,
    Failing(String),
}

struct State {
    /// Since when there is a connection, or why there is none.
    link: Result<Instant, String>,
    /// The connection, until the network thread takes it.
    fresh: Option<(TcpStream, SocketAddr)>,
    /// Why the latest attempt failed or ended early, unless it did neither.
    failure: Option<String>,
    /// The latest connection ended early, so the next proves nothing until it has lasted.
    is_flapping: bool,
}

struct Shared {
    state: Mutex<State>,
    connected: Notifier,
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub struct Dialer {
    shared: Arc<Shared>,
    endings: Sender<Option<String>>,
    told: Option<DialNews>,
}

impl Dialer {
    pub fn start(target: &str) -> io::Result<Self> {
        let state =
            State { link: Err(format!("connecting to {target}")), fresh: None, failure: None, is_flapping: false };
        let shared = Arc::new(Shared { state: Mutex::new(state), connected: Notifier::new()? });
        let ((endings, ended), theirs, target) = (mpsc::channel(), shared.clone(), target.to_owned());
        let thread = std::thread::Builder::new().name("dial".into()).stack_size(STACK_SIZE);
        thread.spawn(move || dial(&target, &theirs, &ended))?;
        Ok(Self { shared, endings, told: None })
    }

    /// The new connection, if there is one. Its end must be reported to [`redial`](Self::redial).
    pub(super) fn take(&self) -> Option<(TcpStream, SocketAddr)> {
        self.shared.connected.clear();
        self.shared.state().fresh.take()
    }

    /// `cause` is `None` if rtud itself has closed the connection.
    pub(super) fn redial(&self, cause: Option<String>) {
        // The thread keeps its end for as long as this one exists.
        let _ = self.endings.send(cause);
    }

    /// Why there is no connection, if there is none.
    pub fn problem(&self) -> Option<String> {
        self.shared.state().link.clone().err()
    }

    /// Whether the latest attempt failed or ended early.
    pub fn has_failed(&self) -> bool {
        self.shared.state().failure.is_some()
    }

    /// An outage is told once however many attempts it takes, and so is its end.
    pub fn news(&mut self) -> Option<DialNews> {
        let state = self.shared.state();
        let present = match state.link {
            Ok(since) if !state.is_flapping || since.elapsed() >= Backoff::STEADY => DialNews::Connected,
            _ => DialNews::Failing(state.failure.clone()?),
        };
        let is_known = self.told.as_ref().map(std::mem::discriminant) == Some(std::mem::discriminant(&present));
        (!is_known).then(|| self.told.insert(present).clone())
    }
}

/// It is readable while there is a connection to [`take`](Dialer::take).
impl AsFd for Dialer {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.shared.connected.as_fd()
    }
}

fn dial(target: &str, shared: &Shared, ended: &Receiver<Option<String>>) -> Option<Infallible> {
    let mut backoff = Backoff::default();
    loop {
        let (why, lasted) = match connect(target) {
            Err(why) => (why, None),
            Ok(connection) => {
                let since = Instant::now();
                let mut state = shared.state();
                (state.link, state.fresh) = (Ok(since), Some(connection));
                drop(state);
                shared.connected.notify();
                match ended.recv().ok()? {
                    Some(cause) => (format!("lost the connection to {target}: {cause}"), Some(since.elapsed())),
                    None => (format!("connecting to {target}"), Some(Backoff::STEADY)),
                }
            }
        };
        let has_failed = lasted.is_none_or(|lasted| lasted < Backoff::STEADY);
        let mut state = shared.state();
        state.failure = has_failed.then(|| why.clone());
        state.link = Err(why);
        if lasted.is_some() {
            state.is_flapping = has_failed;
        }
        drop(state);
        let wait = backoff.wait_after(lasted.unwrap_or(Duration::ZERO));
        if ended.recv_timeout(wait) == Err(RecvTimeoutError::Disconnected) {
            return None;
        }
    }
}
