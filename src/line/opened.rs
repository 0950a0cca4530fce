//! A port that is set up as a line's settings say, and what came of that.

use std::os::fd::AsFd;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags};
use rtud_image::service::uptime;

use super::direction::Transceiver;
use super::{DirectionMode, Error, Format, Port, Settings};
use crate::protocol::{Char, Time, Timing};
use crate::threads::wait_for;

/// How early a real-time thread wakes for a reply. It covers the usual wake-up latency, and the rest is spun away.
const LEAD: Duration = Duration::from_micros(200);
/// The most that opening a port waits for silence.
const LONGEST_SILENCE: Duration = Duration::from_millis(100);

/// What is in force on an open port.
#[derive(Clone, Debug)]
pub struct PortFacts {
    pub driver: String,
    pub direction: DirectionMode,
    pub timing: Timing,
    /// What the driver did differently than asked.
    pub notes: Vec<String>,
}

/// A port that is set up and not yet served.
pub struct OpenedPort {
    pub(super) transceiver: Transceiver,
    pub facts: PortFacts,
    /// Nothing had been received since this time when the port was last looked at.
    pub(super) quiet_since: Time,
}

impl OpenedPort {
    pub fn new(settings: &Settings) -> Result<Self, Error> {
        let mut notes = Vec::new();
        let transceiver = Transceiver::open(settings, &mut notes)?;
        let (driver, standard) = (&transceiver.port.driver, settings.format.timing());
        let timing = Timing {
            turnaround: settings.turnaround.unwrap_or(standard.t35),
            lead: LEAD,
            driver_delay: transceiver.delay(),
            batching: settings.batching.unwrap_or_else(|| driver.batching()),
            paced: !driver.is_pseudo_terminal,
            ..standard
        };
        let facts = PortFacts { driver: driver.name.clone(), direction: transceiver.mode(), timing, notes };
        Ok(Self { transceiver, facts, quiet_since: uptime() })
    }

    /// Waits out the silence that a slave needs before its first frame (Serial 2.5.1.1), so that a line which is said
    /// to be served takes the very next request. On a busy bus it returns at once, and the framer finds the silence.
    pub fn await_silence(&mut self) {
        let (port, end) =
            (&mut self.transceiver.port, self.quiet_since + self.facts.timing.hold(0).min(LONGEST_SILENCE));
        wait_for(&mut [PollFd::new(port.as_fd(), PollFlags::POLLIN)], Some(end.saturating_sub(uptime())));
        while let Ok(Some(_)) = port.read(&mut [Char::default(); Port::READ_SIZE]) {
            self.quiet_since = uptime();
        }
    }

    /// The kernel's RS-485 settings in words, if they are in use.
    pub fn kernel_settings(&self) -> Option<String> {
        self.transceiver.kernel_settings()
    }

    /// Whether [`listen`](Self::listen) gives the bits of a flawed character, and not 0.
    pub fn keeps_flawed_bytes(&self) -> bool {
        self.transceiver.port.keeps_flawed_bytes()
    }

    /// Collects what arrives in `format` for `time`, or until there are `enough` characters. It never sends.
    pub fn listen(&mut self, format: Format, time: Duration, enough: usize) -> Result<Vec<Char>, Error> {
        self.transceiver.set_format(format)?;
        let (mut heard, end) = (Vec::new(), uptime() + time);
        while heard.len() < enough
            && uptime() < end
            && let Some((chars, _)) = self.receive(end)?
        {
            heard.extend(chars);
        }
        Ok(heard)
    }

    /// The next read and its time, unless nothing has come by `deadline`.
    pub fn receive(&mut self, deadline: Time) -> Result<Option<(Vec<Char>, Time)>, Error> {
        let (port, room) = (&mut self.transceiver.port, &mut [Char::default(); Port::READ_SIZE]);
        loop {
            let left = deadline.saturating_sub(uptime());
            wait_for(&mut [PollFd::new(port.as_fd(), PollFlags::POLLIN)], Some(left));
            match port.read(room).map_err(|cause| gone(port, &cause))? {
                Some((chars, at)) if !chars.is_empty() => return Ok(Some((chars.into(), at.uptime))),
                _ if left.is_zero() => return Ok(None),
                _ => {}
            }
        }
    }

    /// Sends a frame, with the direction control of a line's replies.
    pub fn send(&mut self, frame: &[u8]) -> Result<(), Error> {
        let sent = self.transceiver.send(frame, &self.facts.timing);
        let port = &self.transceiver.port;
        match sent.map_err(|cause| gone(port, &cause))? {
            true => Ok(()),
            false => Err(Error::Refused(format!("{} did not send a frame in time", port.path.display()))),
        }
    }
}

fn gone(port: &Port, cause: &std::io::Error) -> Error {
    Error::Absent(format!("{} is gone ({cause})", port.path.display()))
}
