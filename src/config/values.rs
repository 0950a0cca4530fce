//! The values that both the file and the flags have to read.

use std::net::SocketAddr;
use std::num::NonZeroU16;
use std::ops::RangeInclusive;
use std::time::Duration;

use rtud_image::SlaveId;

use super::source::quoted;
use super::time;
use crate::protocol::{Batching, EchoMode};

pub(super) const BAUD_RATES: RangeInclusive<u32> = 50..=50_000_000;
pub(super) const PRIORITIES: RangeInclusive<u8> = 1..=99;
const LONGEST_TURNAROUND: Duration = Duration::from_secs(10);

pub(super) fn parse_turnaround(text: &str) -> Result<Option<Duration>, String> {
    if text.eq_ignore_ascii_case("t3.5") {
        return Ok(None);
    }
    time::up_to(LONGEST_TURNAROUND)(text).map(Some).map_err(|why| format!("{why}; or use \"t3.5\""))
}

pub(super) fn parse_echo(text: &str) -> Result<EchoMode, String> {
    match text {
        "auto" => Ok(EchoMode::Auto),
        "true" => Ok(EchoMode::Echoes),
        "false" => Ok(EchoMode::Silent),
        _ => Err(format!("{} is not one of true, false and \"auto\"", quoted(text))),
    }
}

pub(super) fn parse_batching(text: &str) -> Result<Batching, String> {
    match text.parse::<i128>() {
        Ok(depth @ 1..=4096) => Ok(Batching::Fifo(depth as u16)),
        Ok(_) => Err("a FIFO's trigger is 1 to 4096 bytes".into()),
        Err(_) => time::up_to(Duration::from_secs(1))(text).map(Batching::Timer),
    }
}

/// One slave id, or a range such as `1-247`.
pub(super) fn parse_ids(text: &str) -> Result<Vec<SlaveId>, String> {
    let Some((first, last)) = text.split_once('-').filter(|(first, _)| !first.trim().is_empty()) else {
        return Ok(vec![text.parse()?]);
    };
    let (first, last): (SlaveId, SlaveId) = (first.trim().parse()?, last.trim().parse()?);
    if first > last {
        return Err(format!("the range {} runs backwards; write \"{last}-{first}\"", quoted(text)));
    }
    Ok((first.get()..=last.get()).filter_map(SlaveId::new).collect())
}

/// An IP address or a host's name, and a port. The name is looked up at each attempt to connect, not here.
pub fn parse_connect(text: &str) -> Result<String, String> {
    let is_name = |host: &str| {
        // The resolver would read "192.168.1" as an address, and not as the one that was meant.
        host.chars().all(|it| it.is_ascii_alphanumeric() || "-._".contains(it))
            && host.chars().any(|it| it.is_ascii_alphabetic())
    };
    match (text.parse::<SocketAddr>(), text.rsplit_once(':')) {
        (Ok(address), _) if address.ip().is_unspecified() || address.port() == 0 => {
            Err(format!("{} is an address to listen at; give the device's own address and port", quoted(text)))
        }
        (Ok(address), _) => Ok(address.to_string()),
        (_, Some((host, port))) if is_name(host) && port.parse::<NonZeroU16>().is_ok() => Ok(text.to_ascii_lowercase()),
        _ => Err(format!(
            "{} is not a host with a port; write \"192.0.2.7:8899\", \"[2001:db8::7]:8899\" or \"NAME:8899\"",
            quoted(text)
        )),
    }
}

/// Host names are refused: what a service without authentication is open to must not depend on a resolver.
pub(super) fn parse_listen(text: &str) -> Result<SocketAddr, String> {
    text.parse().map_err(|_| {
        let forms =
            "\"127.0.0.1:1502\" for this machine alone, \"0.0.0.0:502\" for all its IPv4 addresses, or \"[::1]:1502\"";
        format!("{} is not an IP address with a port; write {forms}", quoted(text))
    })
}
