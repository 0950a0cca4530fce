//! One slave's diagnostics on one line or listener: its counters, event log and listen-only mode, and the functions that reach them
//! (Serial appendix A; Application 6.8 to 6.10).

use rtud_image::SlaveState;
use serde::{Deserialize, Serialize};

use crate::frame::{EXCEPTION, word_at};
use crate::functions::{FunctionResult, Pdu, RequestContext, fields, require};
use crate::{Exception, Rejection, Rule, Time};

const EVENT_LOG_LENGTH: usize = 64;
/// The functions that a broadcast may carry.
const WRITES: [u8; 6] = [5, 6, 15, 16, 21, 22];
const RESTART: [u8; 3] = [8, 0, 1];

/// The event bytes of Application 6.10.
mod event {
    pub const RECEIVED: u8 = 0x80;
    pub const COMMUNICATION_ERROR: u8 = 0x02;
    pub const OVERRUN: u8 = 0x10;
    pub const BROADCAST: u8 = 0x40;
    pub const FINISHED: u8 = 0x40;
    pub const READ_EXCEPTION: u8 = 0x01;
    pub const ABORT_EXCEPTION: u8 = 0x02;
    pub const BUSY_EXCEPTION: u8 = 0x04;
    pub const NAK_EXCEPTION: u8 = 0x08;
    pub const WRITE_TIMEOUT: u8 = 0x10;
    pub const LISTENING: u8 = 0x20;
    pub const ENTERED_LISTEN_ONLY: u8 = 0x04;
    pub const RESTARTED: u8 = 0x00;
}

/// Counts since the master last cleared them. The wire carries their low 16 bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Counters {
    pub bus_messages: u64,
    pub bus_errors: u64,
    pub exceptions: u64,
    pub messages: u64,
    pub unanswered: u64,
    pub naks: u64,
    pub busy: u64,
    pub overruns: u64,
    pub events: u64,
}

/// The messages on the bus since the start, for any device. Each is counted before it is executed.
#[derive(Clone, Copy, Default)]
pub(crate) struct BusTotals {
    pub messages: u64,
    /// Damaged messages.
    pub errors: u64,
}

#[derive(Clone, Copy)]
pub(crate) struct Diagnostics {
    /// Its two bus counters hold the line's totals at the last clear, so that a frame need not visit every slave.
    counters: Counters,
    /// Newest first.
    log: [u8; EVENT_LOG_LENGTH],
    logged: usize,
    pub listen_only: bool,
    pub delimiter: u8,
    /// The function code and time of the latest request.
    pub last_request: Option<(u8, Time)>,
    /// The request under way has cleared the counters, and must leave them at zero.
    cleared: bool,
}

impl Diagnostics {
    pub fn new(bus: BusTotals) -> Self {
        Self {
            counters: Self::baseline(bus),
            log: [0; _],
            logged: 0,
            listen_only: false,
            delimiter: b'\n',
            last_request: None,
            cleared: false,
        }
    }

    fn baseline(bus: BusTotals) -> Counters {
        Counters { bus_messages: bus.messages, bus_errors: bus.errors, ..Counters::default() }
    }

    pub fn counters(&self, bus: BusTotals) -> Counters {
        Counters {
            bus_messages: bus.messages - self.counters.bus_messages,
            bus_errors: bus.errors - self.counters.bus_errors,
            ..self.counters
        }
    }

    fn log(&mut self, event: u8) {
        self.log.copy_within(..EVENT_LOG_LENGTH - 1, 1);
        self.log[0] = event;
        self.logged = EVENT_LOG_LENGTH.min(self.logged + 1);
    }

    /// Logs the receipt or the end of a request.
    fn log_with_mode(&mut self, event: u8) {
        self.log(event | if self.listen_only { event::LISTENING } else { 0 });
    }

    /// Takes note of a damaged frame that began with this slave's id.
    pub fn damaged(&mut self, overrun: bool) {
        self.counters.overruns += u64::from(overrun);
        self.log_with_mode(event::RECEIVED | event::COMMUNICATION_ERROR | if overrun { event::OVERRUN } else { 0 });
    }

    /// Counts a request before it is executed.
    pub fn received(&mut self, function: u8, broadcast: bool, now: Time) {
        self.counters.messages += 1;
        self.last_request = Some((function, now));
        self.log_with_mode(event::RECEIVED | if broadcast { event::BROADCAST } else { 0 });
    }

    /// Counts a request after it is executed. `rejection` is what the master got, or would have but for a broadcast.
    pub fn finished(&mut self, function: u8, rejection: Option<Rejection>, answered: bool) {
        let exception = rejection.and_then(|rejection| rejection.exception).map(Exception::code);
        if !std::mem::take(&mut self.cleared) {
            self.counters.exceptions += u64::from(exception.is_some());
            self.counters.naks += u64::from(answered && exception == Some(7));
            self.counters.busy += u64::from(answered && exception == Some(6));
            self.counters.unanswered += u64::from(!answered);
            self.counters.events += u64::from(rejection.is_none() && function != 11);
        }
        let cause = match exception {
            Some(1..=3) => event::READ_EXCEPTION,
            Some(4) => event::ABORT_EXCEPTION,
            Some(5 | 6) => event::BUSY_EXCEPTION,
            Some(7) => event::NAK_EXCEPTION,
            _ => 0,
        };
        self.log_with_mode(event::FINISHED | cause);
    }

    /// Takes note that the port did not take the reply to the latest request.
    pub fn write_timed_out(&mut self) {
        self.log[0] |= event::WRITE_TIMEOUT;
    }

    /// Executes a request, and leaves the PDU of its reply or exception in `reply`.
    #[inline(always)]
    pub fn execute(
        &mut self,
        call: &mut RequestContext<'_>,
        bus: BusTotals,
        diagnostic: u16,
        screened: Option<Rejection>,
        pdu: &[u8],
        reply: &mut Pdu,
    ) -> FunctionResult {
        let (function, data) = (pdu[0], &pdu[1..]);
        reply.clear();
        reply.push(function);
        let was_listening = self.listen_only;
        let served = match function {
            _ if call.state == SlaveState::Offline => return Err(Rejection::silence(Rule::Offline)),
            _ if was_listening && !pdu.starts_with(&RESTART) => Err(Rejection::silence(Rule::ListenOnly)),
            _ if screened.is_some() && !was_listening => screened.map_or(Ok(()), Err),
            // The exception is counted, though nobody is sent it (Serial 6.1.1, counter 3).
            _ if call.broadcast && !WRITES.contains(&function) => Err(Exception::Function.into()),
            _ if !call.options.functions.contains(&function) => Err(Exception::Function.into()),
            8 => self.diagnose(call, bus, diagnostic, data, reply),
            11 => self.read_event_counter(call.state, data, reply),
            12 => self.read_event_log(call.state, bus, data, reply),
            _ => call.serve(function, data, reply),
        };
        if let Err(Rejection { exception: Some(exception), .. }) = served {
            reply.clear();
            reply.extend(&[function | EXCEPTION, exception.code()]);
        }
        if was_listening { Err(Rejection::silence(Rule::ListenOnly)) } else { served }
    }

    fn read_event_counter(&self, state: SlaveState, data: &[u8], reply: &mut Pdu) -> FunctionResult {
        let [] = fields(data)?;
        reply.push_words(&[status_word(state), self.counters.events as u16]);
        Ok(())
    }

    fn read_event_log(&self, state: SlaveState, bus: BusTotals, data: &[u8], reply: &mut Pdu) -> FunctionResult {
        let [] = fields(data)?;
        let counters = self.counters(bus);
        let words = [status_word(state), counters.events as u16, counters.bus_messages as u16];
        reply.push((2 * words.len() + self.logged) as u8);
        reply.push_words(&words);
        reply.extend(&self.log[..self.logged]);
        Ok(())
    }

    fn clear(&mut self, bus: BusTotals) {
        self.counters = Self::baseline(bus);
        self.cleared = true;
    }

    fn diagnose(
        &mut self,
        call: &mut RequestContext<'_>,
        bus: BusTotals,
        diagnostic: u16,
        data: &[u8],
        reply: &mut Pdu,
    ) -> FunctionResult {
        let counters = self.counters(bus);
        let sub_function = word_at(data, 0).ok_or(Exception::Value)?;
        let argument = match sub_function {
            0 => {
                reply.extend(data);
                return Ok(());
            }
            1..=4 | 10..=20 => fields::<2>(data)?[1],
            _ => return Err(Exception::Function.into()),
        };
        require(match sub_function {
            1 => matches!(argument, 0 | 0xFF00),
            3 => argument & 0xFF == 0,
            _ => argument == 0,
        })?;
        let mut answer = u64::from(argument);
        match sub_function {
            1 => {
                self.clear(bus);
                self.logged = if argument == 0 { self.logged } else { 0 };
                self.listen_only = false;
                self.delimiter = b'\n';
                self.log(event::RESTARTED);
            }
            2 => answer = diagnostic.into(),
            3 => self.delimiter = data[2],
            4 => {
                self.listen_only = true;
                self.log(event::ENTERED_LISTEN_ONLY);
                return Err(Rejection::silence(Rule::ListenOnly));
            }
            10 => {
                let outcome = call.register_map.clear_diagnostic(call.options.id);
                call.judge(outcome)?;
                self.clear(bus);
            }
            11 => answer = counters.bus_messages,
            12 => answer = counters.bus_errors,
            13 => answer = counters.exceptions,
            14 => answer = counters.messages,
            15 => answer = counters.unanswered,
            16 => answer = counters.naks,
            17 => answer = counters.busy,
            18 | 19 => answer = counters.overruns,
            _ => self.counters.overruns = 0,
        }
        reply.push_words(&[sub_function, answer as u16]);
        Ok(())
    }
}

/// The first field of the replies to functions 11 and 12.
fn status_word(state: SlaveState) -> u16 {
    if state == SlaveState::Busy { 0xFFFF } else { 0 }
}
