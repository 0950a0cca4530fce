//! `rtud selftest`: a master on one port against the service's own line code on another, to prove the hardware.

mod master;
mod results;

use std::path::{Path, PathBuf};
use std::time::Duration;

use rtud_image::service::Scratch;
use rtud_image::{AddressRange, Image, Layout, PlainRange, SlaveId, SlaveSpec, Table};

use self::master::Master;
use self::results::Results;
use super::{CommandResult, Exit, complain};
use crate::config::{Config, Flags, LineFlags, time};
use crate::line::{Direction, DirectionMode, Line, OpenedPort, PinName, Settings, realtime};
use crate::protocol::{EchoMode, FrameOutcome, SlaveOptions};
use crate::service::{Error, Signals};
use crate::threads::{Hooks, Notifier};

/// The id that a real device is least likely to have.
const ID: SlaveId = SlaveId::new(247).unwrap();
/// The registers of each write and read in turn. The frames end before, at and after the usual sizes of a FIFO or a USB
/// packet, and the last are the longest.
const QUANTITIES: [u16; 12] = [1, 2, 3, 4, 6, 12, 14, 20, 28, 29, 60, 123];
/// So many failures in a row say enough, and each may cost a time-out.
const MOST_FAILURES_IN_A_ROW: usize = 10;

#[derive(clap::Args)]
pub struct Args {
    /// The port that plays master. It must be wired to the slave's port, and to nothing else
    #[arg(long, value_name = "PATH")]
    master: PathBuf,
    /// Who switches the master's RS-485 driver
    #[arg(long, value_name = "WORD", default_value = "auto")]
    master_direction: DirectionMode,
    /// For --master-direction gpio, as --pin
    #[arg(long, value_name = "PIN", required_if_eq("master_direction", "gpio"))]
    master_pin: Option<PinName>,
    /// The master's pin or RTS is inverted, as with active_low = true
    #[arg(long)]
    master_active_low: bool,
    /// How many requests to send
    #[arg(long, value_name = "N", default_value = "240", value_parser = clap::value_parser!(u32).range(1..))]
    count: u32,
    /// How long the master waits for a reply, or for the rest of one, beyond the slave's turnaround
    #[arg(long, value_name = "TIME", value_parser = time::parse, default_value = "1s")]
    timeout: Duration,
    /// A configuration file, whose line is the slave's. Its slaves and its image are not used
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten, next_help_heading = "The slave's line (these override the file's); the master has its format")]
    line: LineFlags,
}

pub(super) fn run(args: &Args) -> CommandResult {
    let (slave, master) = settings_of(args)?;
    // A signal must not leave a driver on, or the image behind.
    let signals = Signals::catch(false)?;
    let port = open(&slave)?;
    let timeout = args.timeout + port.facts.timing.turnaround + port.facts.timing.driver_delay;
    let mut master = Master::new(open(&master)?, slave.framing.mode, timeout);
    say!("Slave   {}", describe(&slave.device, &port));
    say!("Master  {}", describe(&args.master, &master.port));
    master.check_bus_is_empty(&read_request(1))?;

    let (format, mode, timing) = (slave.format, crate::word(&slave.framing.mode).to_uppercase(), port.facts.timing);
    say!("Sending {} requests to slave {ID} at {format} {mode}. Ctrl-C ends it early.\n", args.count);
    let scratch = Scratch::new(layout())?;
    let (image, mut line) = (Image::open(&scratch.name)?, start_line(slave, port, &scratch)?);
    let (mut results, mut answered) = (Results::default(), 0);
    for round in 0..args.count as usize {
        if signals.should_stop() || results.failures_in_a_row == MOST_FAILURES_IN_A_ROW {
            break;
        }
        let [request, reply] = exchange(round, &image)?;
        let (heard, last_was_late) = master.ask(&request, &reply)?;
        if last_was_late {
            results.last_was_late();
        }
        if line.has_ended() {
            return Err(Error::Failed(format!("{} is gone", line.settings.device.display())).into());
        }
        // Asking takes time, which would lengthen the silence before the next request.
        let answered_now = if heard.is_intact() { answered + 1 } else { count_answered(&line) };
        results.count(&heard, answered_now > answered);
        answered = answered_now;
    }
    // It has nothing more to say that the results do not.
    let _ = line.pause();
    say!("{}", line.report(|report, _| results.summary(&report.statistics, &timing)));
    if results.is_flawless() { Ok(()) } else { Err(Exit::Silently(1)) }
}

/// The slave's line and the master's.
fn settings_of(args: &Args) -> Result<(Settings, Settings), Error> {
    let wrong = |message: &str| Err(Error::Wrong(message.into()));
    if args.config.is_none() && args.line.device.is_none() {
        return wrong("name the slave's port with --device, or its file with --config");
    }
    let flags = Flags { config: args.config.clone(), line: args.line.clone(), ..Flags::default() };
    let Ok([slave]) = <[Settings; 1]>::try_from(Config::lines_alone(&flags)?) else {
        return wrong("the file must have exactly one line; give --device and the line's other flags in its place");
    };
    if args.master.canonicalize().is_ok_and(|master| slave.device.canonicalize().is_ok_and(|slave| slave == master)) {
        return wrong("--master is the slave's own port; the test needs two ports that are wired together");
    }
    if args.master_pin.is_some() && args.master_direction != DirectionMode::Gpio {
        return wrong("--master-pin goes with --master-direction gpio");
    }
    if args.master_pin.is_some() && args.master_pin == slave.direction.pin {
        return wrong("--master-pin is the slave's own pin; each port's driver needs its own");
    }
    let direction = Direction {
        mode: args.master_direction,
        pin: args.master_pin.clone(),
        active_low: args.master_active_low.then_some(true),
        ..Direction::default()
    };
    let master = Settings { format: slave.format, direction, ..Settings::new(&args.master) };
    Ok((slave, master))
}

fn open(settings: &Settings) -> Result<OpenedPort, Error> {
    let port = OpenedPort::new(settings)?;
    port.facts.notes.iter().for_each(complain);
    Ok(port)
}

fn describe(device: &Path, port: &OpenedPort) -> String {
    format!("{} ({}), direction {}", device.display(), port.facts.driver, crate::word(&port.facts.direction))
}

fn layout() -> Layout {
    let (mut spec, range) = (SlaveSpec::new(ID), AddressRange::new(0, 125).expect("they fit in a table"));
    spec.ranges = vec![PlainRange { table: Table::Holding, range, persist: false }];
    Layout::new(vec![spec]).expect("one slave with one range is a valid layout")
}

fn start_line(settings: Settings, mut port: OpenedPort, scratch: &Scratch) -> Result<Line, Error> {
    let notifier = || Notifier::new().map_err(|cause| Error::Failed(format!("cannot start the line: {cause}")));
    let hooks = Hooks::unattended()?;
    let mut line = Line::new(settings, vec![SlaveOptions::new(ID)], scratch.owner.register_map(), hooks, notifier()?);
    // This drops the search for other devices, which the slave has heard too.
    port.await_silence();
    let hold = port.facts.timing.hold(0);
    line.attach(port, EchoMode::Auto);
    let refused = line.start()?.or_else(|| line.realtime.then(realtime::lock_memory)?.err());
    if let Some(what) = refused {
        complain(format_args!("the slave runs without {what}, so its turnaround may vary more than the service's"));
    }
    // A slave takes no frame until it has seen the line quiet.
    std::thread::sleep(2 * hold);
    Ok(line)
}

fn count_answered(line: &Line) -> u64 {
    line.report(|report, _| report.statistics.frames(FrameOutcome::Answered))
}

fn read_request(quantity: u16) -> Vec<u8> {
    [&[ID.get(), 3, 0, 0][..], &quantity.to_be_bytes()].concat()
}

/// The address and PDU of a request, and of its right reply. Writes and reads take turns.
fn exchange(round: usize, image: &Image) -> rtud_image::Result<[Vec<u8>; 2]> {
    let quantity = QUANTITIES[round / 2 % QUANTITIES.len()];
    let byte_count = 2 * quantity as u8;
    Ok(if round.is_multiple_of(2) {
        let reply = [&[ID.get(), 16, 0, 0][..], &quantity.to_be_bytes()].concat();
        // Every byte value comes up, those that a terminal treats specially among them.
        let data = (0..byte_count).map(|place| (round as u8).wrapping_add(place).wrapping_mul(167));
        [reply.iter().copied().chain([byte_count]).chain(data).collect(), reply]
    } else {
        let data = image.read(Table::Holding, 0, quantity.into())?.into_iter().flat_map(u16::to_be_bytes);
        [read_request(quantity), [ID.get(), 3, byte_count].into_iter().chain(data).collect()]
    })
}
