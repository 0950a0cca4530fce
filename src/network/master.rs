//! A master's connection to a device or a serial converter. It never blocks.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use rtud_image::service::uptime;

use super::Dialer;
use crate::protocol::master::{Completion, Failure, Master, MbapMaster, Transaction};
use crate::protocol::{CapturedFrame, EchoMode, PortObserver, TcpFraming, Time};

/// A connection on which nothing has come back for this long, and for this many requests, is made anew. Some devices
/// stop serving a connection and keep it open.
const DEAF_AFTER: (Duration, u32) = (Duration::from_secs(10), 3);
/// A peer that floods the connection must not keep the thread from its deadlines.
const READS_IN_A_ROW: usize = 8;

pub struct MasterConnection {
    target: String,
    framing: TcpFraming,
    dialer: io::Result<Dialer>,
    open: Option<Open>,
    /// What earlier connections have shown. Without it, the reply to a first write could be taken for an echo.
    echo: EchoMode,
}

struct Open {
    stream: TcpStream,
    framer: Framer,
    /// When the first of the requests was sent to which nothing has come back, and how many they are.
    unheard: Option<(Time, u32)>,
    has_replied: bool,
}

enum Framer {
    Mbap(Box<MbapMaster>),
    Rtu(Box<Master>),
}

/// Nobody watches these frames.
struct Unwatched;

impl PortObserver for Unwatched {
    fn overran(&mut self) -> bool {
        false
    }

    fn saw(&mut self, _: &CapturedFrame) {}
}

impl MasterConnection {
    pub fn new(target: &str, framing: TcpFraming) -> Self {
        Self { target: target.into(), framing, dialer: Dialer::start(target), open: None, echo: EchoMode::Auto }
    }

    /// Does all that can be done at once, and says whether there is a connection.
    pub fn tend(&mut self) -> bool {
        if self.dialer.is_err() {
            self.dialer = Dialer::start(&self.target);
        }
        let Ok(dialer) = &self.dialer else { return false };
        if self.open.is_none() {
            self.open = dialer.take().map(|(stream, _)| Open::new(stream, self.framing, self.echo));
        }
        let Some(open) = &mut self.open else { return false };
        let outcome = open.exchange();
        if let Framer::Rtu(master) = &open.framer {
            self.echo = master.echo().belief;
        }
        let Err(cause) = outcome else { return true };
        // A device that hangs up after a reply is in good health, and is dialled again without backing off.
        dialer.redial((!open.has_replied).then_some(cause));
        self.open = None;
        false
    }

    /// Why there is no connection, if there is none.
    pub fn problem(&self) -> Option<String> {
        self.dialer.as_ref().map_or_else(|cause| Some(format!("cannot start a thread: {cause}")), Dialer::problem)
    }

    /// Whether the latest attempt to connect has failed, and is not just still going on.
    pub fn has_failed(&self) -> bool {
        self.dialer.as_ref().map_or(true, Dialer::has_failed)
    }

    /// What is readable when there is something to [`tend`](Self::tend).
    pub fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        self.open.as_ref().map(|open| open.stream.as_fd()).or_else(|| Some(self.dialer.as_ref().ok()?.as_fd()))
    }

    /// When there is, whatever comes.
    pub fn deadline(&self) -> Option<Time> {
        match &self.open.as_ref()?.framer {
            Framer::Mbap(master) => master.deadline(),
            Framer::Rtu(master) => [master.due(), master.deadline()].into_iter().flatten().min(),
        }
    }

    /// Without a connection, it does nothing.
    pub fn begin(&mut self, transaction: Transaction) {
        match self.open.as_mut().map(|open| &mut open.framer) {
            Some(Framer::Mbap(master)) => master.begin(transaction),
            Some(Framer::Rtu(master)) => master.begin(transaction, uptime()),
            None => {}
        }
    }

    /// Ends the transaction under way. The next must not follow too closely on it, so the connection goes too.
    pub fn abandon(&mut self) {
        if let (Some(_), Ok(dialer)) = (self.open.take(), &self.dialer) {
            dialer.redial(None);
        }
    }

    pub fn take_completion(&mut self) -> Option<Completion> {
        self.open.as_mut()?.take_completion()
    }
}

impl Open {
    fn new(stream: TcpStream, framing: TcpFraming, echo: EchoMode) -> Self {
        let framer = match framing {
            TcpFraming::Mbap => Framer::Mbap(Box::new(MbapMaster::new(uptime()))),
            TcpFraming::Rtu => Framer::Rtu(Box::new(Master::of_converter(echo, uptime()))),
        };
        // It fails only for a descriptor that is no socket.
        let _ = stream.set_nonblocking(true);
        Self { stream, framer, unheard: None, has_replied: false }
    }

    fn take_completion(&mut self) -> Option<Completion> {
        let completion = match &mut self.framer {
            Framer::Mbap(master) => master.take_completion(),
            Framer::Rtu(master) => master.take_completion(),
        }?;
        self.has_replied |= completion.reply.is_ok();
        if completion.reply.err() == Some(Failure::Timeout) {
            let (since, count) = self.unheard.unwrap_or((completion.at, 0));
            self.unheard = Some((since, count + 1));
        }
        Some(completion)
    }

    fn is_done(&self) -> bool {
        match &self.framer {
            Framer::Mbap(master) => master.is_done(),
            Framer::Rtu(master) => master.is_done(),
        }
    }

    /// Reads what has come, and sends what is due. An error says why the connection is of no more use.
    fn exchange(&mut self) -> Result<(), String> {
        if self.unheard.is_some_and(|(since, count)| count >= DEAF_AFTER.1 && uptime() >= since + DEAF_AFTER.0) {
            self.has_replied = true;
            return Err("it has stopped answering".into());
        }
        let room = &mut [0; 512];
        for _ in 0..READS_IN_A_ROW {
            // A reply counts even if the device hangs up straight after it.
            if self.is_done() {
                return Ok(());
            }
            let now = uptime();
            match (self.stream.read(room), &mut self.framer) {
                (Ok(0), _) => return Err("it was closed by the other end".into()),
                (Ok(count), Framer::Rtu(master)) => {
                    master.receive_from_converter(&room[..count], uptime(), &mut Unwatched)
                }
                (Ok(count), Framer::Mbap(master)) => master.receive(&room[..count], uptime()),
                (Err(cause), _) if cause.kind() == io::ErrorKind::WouldBlock => return self.send_if_due(now),
                (Err(cause), _) => return Err(cause.to_string()),
            }
            self.unheard = None;
        }
        self.pass_time(uptime())
    }

    fn pass_time(&mut self, now: Time) -> Result<(), String> {
        match &mut self.framer {
            Framer::Rtu(master) => master.idle(now, &mut Unwatched),
            Framer::Mbap(master) if master.is_out_of_step() => {
                return Err("what it sends is not Modbus TCP; a serial converter may need framing = \"rtu\"".into());
            }
            Framer::Mbap(master) => master.idle(now),
        }
        Ok(())
    }

    /// Nothing was there to read at `now`.
    fn send_if_due(&mut self, now: Time) -> Result<(), String> {
        self.pass_time(now)?;
        let sent = match &mut self.framer {
            Framer::Mbap(master) => master.send(now).map(|adu| self.stream.write_all(&adu)),
            Framer::Rtu(master) => master.wire().filter(|_| master.due().is_some_and(|due| due <= now)).map(|wire| {
                master.sent(&wire, now, &mut Unwatched);
                self.stream.write_all(&wire)
            }),
        };
        sent.transpose().map(drop).map_err(|cause| cause.to_string())
    }
}
