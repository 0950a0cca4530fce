//! Sleeping until something happens, and waking a thread that does.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::epoll::EpollTimeout;
use nix::sys::eventfd::{EfdFlags, EventFd};
use rtud_image::service::uptime;

/// Sleeps until one of `descriptors` is ready, a signal comes or `timeout` is over.
pub fn wait_for(descriptors: &mut [PollFd<'_>], timeout: Option<Duration>) {
    // With sound descriptors the only error is EINTR, and every caller looks again anyway.
    let _ = ppoll(descriptors, timeout.map(Into::into), None);
}

/// The time until `deadline`, rounded up, since waking early would only spin.
pub fn until(deadline: Duration) -> EpollTimeout {
    let millis = deadline.saturating_sub(uptime()).as_nanos().div_ceil(1_000_000);
    u16::try_from(millis).unwrap_or(u16::MAX).into()
}

/// A descriptor that is readable from `notify` until `clear`.
pub struct Notifier(EventFd);

impl Notifier {
    pub fn new() -> std::io::Result<Self> {
        Ok(Self(EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?))
    }

    pub fn notify(&self) {
        // It fails only if it has been notified 2^64 times, and is then readable.
        let _ = self.0.write(1);
    }

    /// Says whether it had been notified.
    pub fn clear(&self) -> bool {
        self.0.read().is_ok()
    }

    /// Sleeps until it is notified or `timeout` is over, and clears it.
    pub fn wait(&self, timeout: Option<Duration>) {
        wait_for(&mut [PollFd::new(self.as_fd(), PollFlags::POLLIN)], timeout);
        self.clear();
    }

    /// Like [`wait`](Self::wait), and also ends when `other` is readable.
    pub fn wait_beside(&self, other: Option<BorrowedFd<'_>>, timeout: Option<Duration>) {
        let mut descriptors =
            [self.as_fd(), other.unwrap_or(self.as_fd())].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        wait_for(&mut descriptors, timeout);
        if descriptors[0].any() == Some(true) {
            self.clear();
        }
    }
}

impl AsFd for Notifier {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
