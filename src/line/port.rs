//! A serial port: opened exclusively, set to a format that is read back, and read and written without blocking.

use std::cell::LazyCell;
use std::fs::{File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use nix::fcntl::{Flock, FlockArg};
use nix::poll::{PollFd, PollFlags};
use nix::sys::termios::{FlushArg, tcflush};
use rtud_image::service::{Moment, uptime};

use super::{Driver, Error, Format, Parity, holder_of, low_latency, sys};
use crate::container;
use crate::protocol::{Char, Decoder, DriverCounts, ErrorReporting, Time};
use crate::threads::wait_for;

pub struct Port {
    file: Flock<File>,
    pub path: PathBuf,
    pub driver: Driver,
    decoder: Decoder,
    /// We have shortened the adapter's latency timer, and must restore it.
    made_low_latency: bool,
    /// What the driver's receive count will be while it has nothing that we have not read. `None` where it does not
    /// count.
    count_when_empty: Option<u32>,
    /// Room for one read, which is kept so that no read has to clear it first.
    raw: [u8; Self::READ_SIZE],
}

impl Port {
    /// The most characters that one read gives.
    pub const READ_SIZE: usize = 512;

    /// Opens the port, and changes nothing but its treatment of input.
    pub fn open(path: &Path) -> Result<Self, Error> {
        let shown = path.display();
        let in_use = |holder: Option<u32>| {
            let who = holder.filter(|&id| id != 0).map_or("another process".into(), |id| format!("process {id}"));
            Error::Refused(format!("{shown} is in use by {who}; stop it, or see `rtud doctor --device {shown}`"))
        };
        // Every open raises RTS, which would disturb the holder's bus, so look before opening.
        if let Some(holder) = holder_of(path) {
            return Err(in_use(Some(holder)));
        }
        let no_port = || Error::Unsuited(format!("{shown} is not a serial port; `rtud doctor` lists the ports"));
        let opened =
            OpenOptions::new().read(true).write(true).custom_flags(libc::O_NOCTTY | libc::O_NONBLOCK).open(path);
        let file = opened.map_err(|cause| match cause.raw_os_error() {
            Some(code @ (libc::EACCES | libc::EPERM)) if container::is_inside() => {
                let how = container::how_to_permit(path, nix::Error::from_raw(code));
                Error::Refused(format!("no permission to open {shown}; {how}"))
            }
            Some(libc::ENOENT | libc::ENODEV | libc::ENXIO | libc::EIO) => {
                Error::Absent(format!("{shown} is not there; {}", container::how_to_find(path)))
            }
            Some(libc::EBUSY) => in_use(None),
            Some(libc::EISDIR) => no_port(),
            Some(libc::EACCES | libc::EPERM) => Error::Refused(format!(
                "no permission to open {shown}; join its group (usually `sudo usermod -aG dialout $USER`) and log in again"
            )),
            _ => Error::Refused(format!("cannot open {shown}: {cause}")),
        })?;
        // TIOCEXCL does not stop root, and the lock does not stop programs that ignore it.
        let file = Flock::lock(file, FlockArg::LockExclusiveNonblock).map_err(|_| in_use(None))?;
        // A port opens with ECHO on, and would send whatever it hears back onto the bus.
        let silenced = |termios: libc::termios2| libc::termios2 { c_iflag: 0, c_lflag: 0, ..termios };
        sys::termios(file.as_fd())
            .and_then(|it| sys::set_termios(file.as_fd(), silenced(it)))
            .map_err(|_| no_port())?;
        let driver = Driver::of(path, Path::new("/sys"));
        let port = Self {
            file,
            path: path.into(),
            driver,
            decoder: Decoder::new(ErrorReporting::Marked, DriverCounts::default()),
            made_low_latency: false,
            count_when_empty: None,
            raw: [0; Self::READ_SIZE],
        };
        // A pseudo-terminal would keep the flag after a crash, and lock the next service out.
        if !port.driver.is_pseudo_terminal {
            sys::forbid_other_opens(port.as_fd()).map_err(|cause| port.failure("claim", cause))?;
        }
        Ok(port)
    }

    pub(super) fn failure(&self, verb: &str, cause: nix::Error) -> Error {
        let message = format!("cannot {verb} {}: {}", self.path.display(), cause.desc());
        if matches!(cause, nix::Error::EIO | nix::Error::ENODEV) {
            Error::Absent(message)
        } else {
            Error::Refused(message)
        }
    }

    /// Makes the port raw with this format, checks that the driver took it, and drops what was received before.
    pub fn set_format(&mut self, format: Format) -> Result<(), Error> {
        let failed = |cause| self.failure("set up", cause);
        let mut termios = sys::termios(self.as_fd()).map_err(failed)?;
        // With PARMRK, the kernel starts the transmitter after each batch of input, in case there is an echo to send. In
        // RS-485 mode, a PL011 then switches the driver on and its receiver off in the middle of the master's frame.
        let in_rs485_mode = self.is_in_rs485_mode();
        termios.c_iflag = if in_rs485_mode { libc::INPCK } else { libc::INPCK | libc::PARMRK };
        termios.c_oflag = 0;
        termios.c_lflag = 0;
        termios.c_cflag = termios.c_cflag & libc::HUPCL | libc::CREAD | libc::CLOCAL | libc::BOTHER | flags_of(format);
        termios.c_ispeed = format.baud;
        termios.c_ospeed = format.baud;
        (termios.c_cc[libc::VMIN], termios.c_cc[libc::VTIME]) = (1, 0);
        sys::set_termios(self.as_fd(), termios).map_err(failed)?;
        let taken = sys::termios(self.as_fd()).map_err(failed)?;
        tcflush(self.as_fd(), FlushArg::TCIFLUSH).map_err(failed)?;
        let counts = sys::counts(self.as_fd()).ok();
        self.decoder = Decoder::new(self.driver.error_reporting(!in_rs485_mode), counts.unwrap_or_default());
        self.count_when_empty = counts.map(|counts| counts.received).filter(|_| self.driver.counts_received());
        let complaint = compare(format, taken.c_cflag, taken.c_ospeed, &self.driver);
        complaint.map_or(Ok(()), |what| Err(Error::Unsuited(format!("{} {what}", self.path.display()))))
    }

    pub(super) fn is_in_rs485_mode(&self) -> bool {
        sys::rs485(self.as_fd()).is_ok_and(|it| it.has(sys::Rs485::ENABLED))
    }

    /// Asks an adapter with a latency timer for its shortest, until the port is dropped.
    pub(super) fn ask_for_low_latency(&mut self) -> nix::Result<()> {
        if self.driver.latency_timer().is_some() {
            self.made_low_latency = low_latency::set(self.as_fd(), true)?;
        }
        Ok(())
    }

    /// Whether a flawed character comes with the bits that were received.
    pub fn keeps_flawed_bytes(&self) -> bool {
        !self.decoder.reporting.is_counted()
    }

    /// Chooses whether RTS and DTR drop when the port is closed, which includes a crash.
    pub(super) fn drop_modem_lines_at_close(&self, drop: bool) -> nix::Result<()> {
        let mut termios = sys::termios(self.as_fd())?;
        termios.c_cflag = termios.c_cflag & !libc::HUPCL | if drop { libc::HUPCL } else { 0 };
        sys::set_termios(self.as_fd(), termios)
    }

    /// Whether [`is_known_empty`](Self::is_known_empty) can ever be true.
    pub(super) fn counts_received(&self) -> bool {
        self.count_when_empty.is_some()
    }

    /// Whether the driver's count shows that there is nothing to read. A read that finds nothing waits for the kernel's
    /// tty worker, which has ordinary priority; this does not.
    pub(super) fn is_known_empty(&self) -> bool {
        self.count_when_empty.is_some_and(|count| sys::received(self.as_fd()) == Ok(count))
    }

    /// The characters that are waiting, with a moment by which all had come; `None` if there are none. An error means
    /// that the port is gone.
    #[inline(always)]
    pub fn read<'a>(&mut self, room: &'a mut [Char; Self::READ_SIZE]) -> io::Result<Option<(&'a [Char], Moment)>> {
        let raw = &mut self.raw;
        let count_before = self.count_when_empty.and_then(|_| sys::received(self.file.as_fd()).ok());
        match (&*self.file).read(raw) {
            Ok(0) => Err(io::ErrorKind::NotConnected.into()),
            Ok(count) => {
                // The turnaround counts from here, so what follows does not delay the reply.
                let now = Moment::now();
                let chars = self.decoder.decode(&raw[..count], || sys::counts(self.file.as_fd()).ok(), room);
                self.count_when_empty = self.count_when_empty.map(|before| before.wrapping_add(chars.len() as u32));
                Ok(Some((chars, now)))
            }
            Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => {
                // This puts the two counts in step again after the kernel has dropped a character.
                self.count_when_empty = count_before;
                Ok(None)
            }
            Err(cause) if cause.kind() == io::ErrorKind::Interrupted => Ok(Some((&[], Moment::now()))),
            Err(cause) => Err(cause),
        }
    }

    /// Hands `bytes` to the driver, and says whether it took them all by `deadline`, which is asked for only if it
    /// does not take them at once.
    #[inline(always)]
    pub(super) fn write(&self, mut bytes: &[u8], deadline: impl FnOnce() -> Time) -> io::Result<bool> {
        let deadline = LazyCell::new(deadline);
        while !bytes.is_empty() {
            match (&*self.file).write(bytes) {
                Ok(count) => bytes = &bytes[count..],
                Err(cause) if matches!(cause.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) => {
                    let Some(left) = deadline.checked_sub(uptime()) else { return Ok(false) };
                    wait_for(&mut [PollFd::new(self.as_fd(), PollFlags::POLLOUT)], Some(left));
                }
                Err(cause) => return Err(cause),
            }
        }
        Ok(true)
    }

    /// Drops what the driver has not sent, so that it cannot go out in someone else's turn.
    pub(super) fn discard_output(&self) {
        // A port that refuses this is gone, as the next read will find.
        let _ = tcflush(self.as_fd(), FlushArg::TCOFLUSH);
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        if self.made_low_latency {
            // An adapter that refuses this is gone, and comes back with its usual timer.
            let _ = low_latency::set(self.as_fd(), false);
        }
    }
}

impl AsFd for Port {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

fn flags_of(format: Format) -> libc::tcflag_t {
    let size = if format.data_bits == 7 { libc::CS7 } else { libc::CS8 };
    let parity = match format.parity {
        Parity::Even => libc::PARENB,
        Parity::Odd => libc::PARENB | libc::PARODD,
        Parity::None => 0,
    };
    size | parity | if format.stop_bits == 2 { libc::CSTOPB } else { 0 }
}

/// What the driver changed about `wanted`, and what to do about it.
fn compare(wanted: Format, flags: libc::tcflag_t, baud: u32, driver: &Driver) -> Option<String> {
    let differs = |mask| flags & mask != flags_of(wanted) & mask;
    let cause = if driver.is_mini_uart() {
        "; on a Raspberry Pi this is the mini UART, which has no parity and one stop bit. Use /dev/ttyAMA0 \
         (docs/boards.md) or"
    } else {
        ". Use another port or"
    };
    Some(if driver.is_pseudo_terminal {
        // It has no wire, and drops whatever concerns one.
        return None;
    } else if baud.abs_diff(wanted.baud) > (wanted.baud / 100).max(1) {
        // Drivers round the true rate down, which alone is more than 1% below 100 baud.
        format!("runs at {baud} baud when asked for {}, and the standard allows 1%. Choose another rate", wanted.baud)
    } else if differs(libc::PARENB) || (wanted.parity != Parity::None && differs(libc::PARODD)) {
        let parity = crate::word(&wanted.parity);
        format!("dropped {parity} parity{cause} set parity = \"none\" on every device")
    } else if differs(libc::CSIZE) {
        format!("cannot do {} data bits. Use another port or set data_bits = 8 on every device", wanted.data_bits)
    } else if differs(libc::CSTOPB) {
        format!("dropped the second stop bit{cause} set stop_bits = 1")
    } else {
        return None;
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whatever_a_driver_changes_is_named_with_its_fix() {
        let (even, uart) = (Format::default(), Driver::default());
        let mini = Driver { name: "bcm2835-aux-uart".into(), ..Driver::default() };
        let two_stop_bits = Format { parity: Parity::None, stop_bits: 2, ..even };
        assert_eq!(compare(even, flags_of(even), 19392, &uart), None);
        assert_eq!(compare(Format { baud: 50, ..even }, flags_of(even), 49, &uart), None);
        assert!(compare(even, flags_of(even), 19393, &uart).unwrap().contains("runs at 19393 baud"));
        assert!(compare(even, libc::CS8, 19200, &mini).unwrap().contains("dropped even parity; on a Raspberry Pi"));
        assert!(compare(even, flags_of(even) | libc::PARODD, 19200, &uart).unwrap().contains("dropped even parity"));
        assert!(compare(two_stop_bits, libc::CS8, 19200, &mini).unwrap().contains("stop_bits = 1"));
        assert!(
            compare(Format { data_bits: 7, ..even }, flags_of(even), 19200, &uart).unwrap().contains("7 data bits")
        );
    }
}
