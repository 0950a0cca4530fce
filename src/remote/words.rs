//! Why a remote gives no values, and what to do about it.

use super::{RemoteConfig, Via};
use crate::config::time;
use crate::protocol::master::{Cause, Failure, ReadHealth};
use crate::protocol::{TcpFraming, exception_name};

/// The word for it in the status's JSON and in the metrics.
pub fn cause_name(cause: Cause) -> &'static str {
    match cause {
        Cause::Failure(Failure::Timeout) => "timeout",
        Cause::Failure(Failure::Damaged) => "damaged",
        Cause::Failure(Failure::NeverSilent | Failure::OtherMaster) => "busy_line",
        Cause::Failure(Failure::LinkLost) => "no_link",
        Cause::Late => "late",
        Cause::Exception(_) => "exception",
    }
}

/// What happens, and the next step.
pub fn explain(cause: Cause, config: &RemoteConfig) -> (String, &'static str) {
    let timeout = time::format(config.rules.timeout);
    let (what, advice) = match (cause, &config.via) {
        (Cause::Exception(code), _) => {
            return (format!("exception {code:02X}, {}", exception_name(code)), advice_on_exception(code));
        }
        (Cause::Failure(Failure::Timeout), via) if config.is_polled => {
            let advice = match via {
                Via::Line(_) => "check its id, the line's baud rate and parity, the wiring and its power",
                Via::Connect(_, TcpFraming::Mbap) => "check its id; a serial converter may need framing = \"rtu\"",
                Via::Connect(..) => "check its id, the converter's baud rate and parity, and `framing`",
            };
            return (format!("no reply within {timeout}"), advice);
        }
        (Cause::Late, _) => {
            let advice = "give it a longer `timeout`; `rtud monitor` shows when replies on a serial line come";
            return (format!("its replies come later than {timeout}, or do not fit their requests"), advice);
        }
        (Cause::Failure(Failure::Timeout), _) => ("it does not answer its master", "check its wiring and its power"),
        (Cause::Failure(Failure::Damaged), Via::Line(_)) => (
            "its replies are damaged",
            "check the parity, termination and bias (docs/boards.md), and that no two devices have its id",
        ),
        (Cause::Failure(Failure::Damaged), _) => ("its replies cannot be read", "check `framing`, and the port"),
        (Cause::Failure(Failure::OtherMaster), Via::Connect(..)) => {
            ("something else is talking on its bus", "a bus has one master, and a converter one client; stop the other")
        }
        (Cause::Failure(Failure::NeverSilent | Failure::OtherMaster), _) => (
            "something else is talking on its bus",
            "a bus has one master; if this one has another, overhear it with role = \"listen\"",
        ),
        (Cause::Failure(Failure::LinkLost), Via::Line(_)) => ("its line was interrupted", "check the adapter"),
        (Cause::Failure(Failure::LinkLost), _) => {
            ("it closes the connection", "many devices take one client at a time; check that it has no other")
        }
    };
    (what.into(), advice)
}

fn advice_on_exception(code: u8) -> &'static str {
    match code {
        1 => "it lacks this table; try the other of input and holding",
        2 | 3 => "check the table and the address, which counts from 0",
        10 | 11 => "the gateway has no device with this id, or that does not answer",
        _ => "the device's manual says when it sends this",
    }
}

/// What is wrong with one read, if anything is.
pub fn explain_read(read: &ReadHealth, config: &RemoteConfig) -> Option<String> {
    let (what, advice) = explain(read.cause?, config);
    let within = config.wanted().filter(|(_, wanted)| wanted.table == read.table && read.range.covers(wanted.range));
    let names = rtud_control::words::some(within.map(|(name, _)| name));
    let advice = match read.cause {
        Some(Cause::Failure(Failure::Timeout)) => {
            "check the address, or try a `pause`, a lower `max_registers` or a longer `timeout`"
        }
        _ => advice,
    };
    Some(format!("{} {} ({names}): {what}; {advice}", read.table, read.range))
}
