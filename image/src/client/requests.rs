//! Receiving the requests that an application answers, from whichever service is running.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use rustix::time::{Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, timerfd_create, timerfd_settime};

use super::Request;
use super::connection::{Connection, REPLACEMENT_LIMIT};
use crate::messages::{Claim, Inbox, Notice, send_bytes};
use crate::segment::{Segment, name_of, socket_path};
use crate::{Error, ErrorKind, Result};

/// How often a service that is down is looked for. A new one keeps its first requests waiting for longer than this.
const RETRY: Duration = Duration::from_millis(50);
const LONGEST_SLEEP: Duration = Duration::from_secs(3600);
/// A service that hangs up on so many claims in a row does not know them. Once, it may have been stopping.
const MOST_HANG_UPS: u32 = 5;

/// The requests that the service leaves to this application, in the order of their arrival. As an iterator it blocks,
/// and ends never.
///
/// It carries on by itself when the service restarts. A request whose time has passed is left out, so a program that was
/// held up does not execute what the master has been told has failed.
///
/// ```
/// # let _service = rtud_image::doc_service("doc-requests");
/// use std::time::Duration;
///
/// let mut requests = rtud_image::Image::open("doc-requests")?.requests()?;
/// while let Some(request) = requests.wait(Duration::from_millis(10))? {
///     match request.function {
///         _ if request.is_write() => request.accept()?,
///         65 => request.reply(b"v1.2")?,
///         _ => request.refuse(1)?,
///     }
/// }
/// # Ok::<(), rtud_image::Error>(())
/// ```
pub struct Requests {
    connection: Arc<Connection>,
    claim: Claim,
    /// It watches the link's socket and the timer, so it stays the same from one service to the next.
    poller: OwnedFd,
    /// It runs while there is no link.
    timer: OwnedFd,
    link: Option<Link>,
    retry_at: Instant,
    hang_ups: u32,
}

/// A connection to one service.
struct Link {
    socket: Arc<UnixStream>,
    inbox: Inbox,
    is_granted: bool,
    /// It has the service's clock.
    segment: Arc<Segment>,
    /// The one that made it.
    process: u32,
}

impl Drop for Link {
    /// Closing would not end the claim while a child process has the socket too.
    fn drop(&mut self) {
        if std::process::id() == self.process {
            let _ = self.socket.shutdown(std::net::Shutdown::Both);
        }
    }
}

fn failure(cause: Errno) -> Error {
    Error::system("wait for requests", &cause.into())
}

fn timespec(time: Duration) -> Timespec {
    Timespec { tv_sec: time.as_secs() as _, tv_nsec: time.subsec_nanos() as _ }
}

impl Requests {
    /// If a service is running, it waits for that to grant the claim.
    pub(super) fn new(connection: Arc<Connection>, claim: Claim) -> Result<Self> {
        connection.check_writable()?;
        let poller = epoll::create(CreateFlags::CLOEXEC).map_err(failure)?;
        let timer = timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::CLOEXEC).map_err(failure)?;
        epoll::add(&poller, &timer, EventData::new_u64(0), EventFlags::IN).map_err(failure)?;
        let start = Instant::now();
        let mut requests = Self { connection, claim, poller, timer, link: None, retry_at: start, hang_ups: 0 };
        loop {
            requests.next_notice()?;
            let is_open = requests.link.as_ref().map_or(requests.hang_ups > 0, |link| !link.is_granted);
            if !is_open || start.elapsed() > REPLACEMENT_LIMIT {
                return Ok(requests);
            }
            requests.sleep(RETRY)?;
        }
    }

    /// The next request if there is one. It never sleeps, except while the service replaces the image.
    pub fn try_next(&mut self) -> Result<Option<Request>> {
        while let Some(notice) = self.next_notice()? {
            if let (Notice::Question(question), Some(link)) = (notice, &self.link) {
                let time_left = question.deadline.saturating_sub(link.segment.uptime());
                if !time_left.is_zero() {
                    return Ok(Some(Request::new(question, time_left, Arc::downgrade(&link.socket))));
                }
            }
        }
        Ok(None)
    }

    /// The next request. `None` after `timeout`, or sooner if a signal handler ran, so that the caller can react.
    pub fn wait(&mut self, timeout: Duration) -> Result<Option<Request>> {
        let start = Instant::now();
        loop {
            let (request, left) = (self.try_next()?, timeout.saturating_sub(start.elapsed()));
            if request.is_some() || left.is_zero() || !self.sleep(left.min(LONGEST_SLEEP))? {
                return Ok(request);
            }
        }
    }

    /// A descriptor for `poll` and event loops, readable while [`try_next`](Self::try_next) has something to do. That
    /// is not always a request.
    pub fn descriptor(&self) -> BorrowedFd<'_> {
        self.poller.as_fd()
    }

    /// False if a signal cut the sleep short.
    fn sleep(&self, time: Duration) -> Result<bool> {
        match poll(&mut [PollFd::new(&self.poller, PollFlags::IN)], Some(&timespec(time))) {
            Err(Errno::INTR) => Ok(false),
            outcome => outcome.map(|_| true).map_err(failure),
        }
    }

    fn next_notice(&mut self) -> Result<Option<Notice>> {
        if self.link.is_none() && Instant::now() >= self.retry_at {
            self.unlink()?;
            self.link = self.connect()?;
            if self.link.is_some() {
                self.set_timer(Duration::ZERO)?;
            }
        }
        while let Some(link) = &mut self.link {
            match link.inbox.next(&link.socket).map(|message| message.as_deref().map(Notice::decode)) {
                Ok(None) => break,
                Ok(Some(None)) => {}
                Ok(Some(Some(Notice::Denied(why)))) => {
                    return self.unlink().and(Err(Error::new(ErrorKind::InUse, why)));
                }
                Ok(Some(notice)) => {
                    (link.is_granted, self.hang_ups) = (true, 0);
                    return Ok(notice);
                }
                Err(_) => {
                    self.hang_ups += u32::from(!link.is_granted);
                    self.unlink()?;
                }
            }
        }
        if self.hang_ups == MOST_HANG_UPS {
            self.hang_ups = 0;
            let message = "the service hangs up on applications that answer; if it is an older release, restart it";
            return Err(Error::new(ErrorKind::Version, message));
        }
        Ok(None)
    }

    /// Lets go of the link, if there is one, and sets the time for the next.
    fn unlink(&mut self) -> Result<()> {
        if let Some(link) = self.link.take() {
            // Closing would not do that while a child process has the socket too.
            epoll::delete(&self.poller, &link.socket).map_err(failure)?;
        }
        self.retry_at = Instant::now() + RETRY;
        self.set_timer(RETRY)
    }

    /// Zero stops it.
    fn set_timer(&self, time: Duration) -> Result<()> {
        let setting = Itimerspec { it_interval: timespec(Duration::ZERO), it_value: timespec(time) };
        timerfd_settime(&self.timer, TimerfdTimerFlags::empty(), &setting).map(drop).map_err(failure)
    }

    /// `None` while no service is running.
    fn connect(&self) -> Result<Option<Link>> {
        let path = socket_path(name_of(&self.connection.segment().path));
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let socket = rustix::net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None).map_err(failure)?;
        match SocketAddrUnix::new(&path).and_then(|address| rustix::net::connect(&socket, &address)) {
            Ok(()) => {}
            Err(Errno::ACCESS) => {
                return Err(Error::system(format_args!("connect to {}", path.display()), &Errno::ACCESS.into()));
            }
            Err(_) => return Ok(None),
        }
        let Ok(segment) = self.connection.read(|segment| Ok(segment.clone())) else { return Ok(None) };
        // Anyone can take the socket's name while the service is down.
        let peer = rustix::net::sockopt::socket_peercred(&socket).map_err(failure)?.uid.as_raw();
        if peer != 0 && !segment.file.metadata().is_ok_and(|image| image.uid() == peer) {
            return Ok(None);
        }
        let socket = Arc::new(UnixStream::from(socket));
        epoll::add(&self.poller, &socket, EventData::new_u64(0), EventFlags::IN).map_err(failure)?;
        // If it fails, the next read does too.
        let _ = send_bytes(&socket, self.claim.to_string().as_bytes());
        Ok(Some(Link { socket, inbox: Inbox::default(), is_granted: false, segment, process: std::process::id() }))
    }
}

impl Iterator for Requests {
    type Item = Result<Request>;

    fn next(&mut self) -> Option<Self::Item> {
        std::iter::repeat_with(|| self.wait(Duration::MAX)).find_map(Result::transpose)
    }
}

impl std::fmt::Debug for Requests {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Requests").field("claim", &self.claim).finish_non_exhaustive()
    }
}
