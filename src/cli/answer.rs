//! `rtud answer`.

use std::collections::BTreeMap;
use std::io::{self, BufRead};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, TryRecvError, sync_channel};
use std::time::{Duration, SystemTime};

use nix::poll::{PollFd, PollFlags};
use rtud_image::{Request, Subject, Value};

use super::output::{Named, has_no_reader, json, since_1970};
use super::{Client, CommandResult, complain};
use crate::config::quoted;
use crate::service::Error;
use crate::threads::{self, Notifier, wait_for};

/// How soon it ends once nobody reads its output.
const READER_CHECK_INTERVAL: Duration = Duration::from_millis(250);
const FORMS: &str = "write `ID ok`, `ID ok HEX`, `ID exception N` or `ID silence`";

#[derive(clap::Args)]
#[command(
    after_help = "Each request is a line of JSON with id, slave, function, data in hexadecimal, broadcast, deadline, and points for a \
    write. Each answer is a line of `ID ok`, `ID ok HEX`, `ID exception N` or `ID silence`. It ends with its input."
)]
pub struct Args {
    /// Only the writes to points with `ask`, and any --function
    #[arg(long)]
    writes: bool,
    /// Only this function; it may be repeated
    #[arg(long, value_name = "CODE", value_parser = parse_function)]
    function: Vec<u8>,
    #[command(flatten)]
    client: Client,
}

#[derive(serde::Serialize)]
struct Record<'a> {
    id: u64,
    slave: u8,
    function: u8,
    data: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    points: Option<Named<'a>>,
    broadcast: bool,
    /// Seconds since 1970.
    deadline: f64,
}

/// Decimal, or hexadecimal after 0x.
fn parse_code(text: &str) -> Option<u8> {
    Value::parse_number(text)?.as_int()?.try_into().ok()
}

fn parse_function(text: &str) -> Result<u8, &'static str> {
    parse_code(text).filter(|code| (1..=127).contains(code)).ok_or("a function's code is 1 to 127")
}

pub(super) fn run(args: &Args) -> CommandResult {
    let image = args.client.open(false)?;
    let functions = args.function.iter().copied().map(Subject::Function);
    let subjects: Vec<_> = args.writes.then_some(Subject::Writes).into_iter().chain(functions).collect();
    let mut requests = if subjects.is_empty() { image.requests()? } else { image.requests_for(&subjects)? };
    let notifier = Arc::new(Notifier::new()?);
    let lines = read_lines(notifier.clone())?;
    // The ids are this process's own, so that none comes twice when the service restarts.
    let (mut open, mut id) = (BTreeMap::<u64, Request>::new(), 0);
    while !has_no_reader() {
        notifier.clear();
        loop {
            match lines.try_recv().map(|line| line.map(|line| take_answer(&line, &mut open, id))) {
                Ok(Ok(outcome)) => outcome.unwrap_or_else(complain),
                Ok(Err(cause)) => return Err(Error::Failed(format!("cannot read the input: {cause}")).into()),
                Err(TryRecvError::Empty) => break,
                Err(TryRecvError::Disconnected) => return Ok(()),
            }
        }
        open.retain(|_, request| !request.time_left().is_zero());
        if let Some(request) = requests.try_next()? {
            id += 1;
            say!("{}", as_json(id, &request));
            open.insert(id, request);
        }
        let mut ready = [requests.descriptor(), notifier.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        wait_for(&mut ready, Some(READER_CHECK_INTERVAL));
    }
    Ok(())
}

/// The lines of standard input. `notifier` is notified with each, and with their end.
fn read_lines(notifier: Arc<Notifier>) -> io::Result<Receiver<io::Result<String>>> {
    let (sender, lines) = sync_channel(64);
    threads::spawn("input", move || {
        for line in io::stdin().lock().split(b'\n') {
            // The command ends if nobody receives.
            let _ = sender.send(line.map(|bytes| String::from_utf8_lossy(&bytes).into()));
            notifier.notify();
        }
        drop(sender);
        notifier.notify();
    })?;
    Ok(lines)
}

fn as_json(id: u64, request: &Request) -> String {
    json(&Record {
        id,
        slave: request.slave.get(),
        function: request.function,
        data: request.data.iter().map(|byte| format!("{byte:02X}")).collect(),
        points: request.is_write().then_some(Named(&request.points)),
        broadcast: request.broadcast,
        deadline: since_1970(SystemTime::now() + request.time_left()).as_millis() as f64 / 1e3,
    })
}

/// A line that makes no sense leaves its request open. `latest` is the highest id so far.
fn take_answer(line: &str, open: &mut BTreeMap<u64, Request>, latest: u64) -> Result<(), String> {
    let wrong = |why: &dyn std::fmt::Display| format!("{} is no answer: {why}", quoted(line.trim()));
    let words: Vec<_> = line.trim_start_matches('\u{FEFF}').split_whitespace().collect();
    let Some((id, answer)) = words.split_first() else { return Ok(()) };
    let id = id.parse().map_err(|_| wrong(&FORMS))?;
    let request = match open.get(&id).filter(|request| !request.time_left().is_zero()) {
        Some(request) => request,
        None if (1..=latest).contains(&id) => return Err(format!("request {id} is over, so its answer is dropped")),
        None => return Err(wrong(&format_args!("there has been no request {id}"))),
    };
    let outcome = match *answer {
        ["ok", ref data @ ..] => {
            request.reply(&parse_hex(data).ok_or_else(|| wrong(&"HEX is two digits for each byte"))?)
        }
        ["exception", code] => {
            request.refuse(parse_code(code).ok_or_else(|| wrong(&"N is 1 to 255, as in 3 or 0x0B"))?)
        }
        ["silence"] => request.ignore(),
        _ => return Err(wrong(&FORMS)),
    };
    outcome.map_err(|error| wrong(&error))?;
    open.remove(&id);
    Ok(())
}

/// Spaces may stand between bytes.
fn parse_hex(words: &[&str]) -> Option<Vec<u8>> {
    let byte = |pair: &[u8]| match *pair {
        [high, low] => Some((char::from(high).to_digit(16)? << 4 | char::from(low).to_digit(16)?) as u8),
        _ => None,
    };
    words.iter().flat_map(|word| word.as_bytes().chunks(2)).map(byte).collect()
}
