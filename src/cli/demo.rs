//! `rtud demo`: the real service on a pseudo-terminal, with a publisher, a master and a monitor around it.

use std::fs::File;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags};
use nix::sys::termios::{SetArg, cfmakeraw, tcgetattr, tcsetattr};
use rtud_image::Image;
use rtud_image::service::Owner;

use super::monitor::Transcript;
use super::{CommandResult, Exit};
use crate::config::{self, Config, Flags};
use crate::line::{Parity, Realtime, realtime};
use crate::protocol::{EchoMode, with_crc};
use crate::service::control::{Client, MonitorEvent};
use crate::service::{Error, Log, Service, Signals};
use crate::threads::wait_for;

const NAME: &str = "demo";
const PUBLISH_EVERY: Duration = Duration::from_millis(200);
/// What the built-in master sends, without the CRC.
const TOUR: [(&str, &[u8]); 6] = [
    ("An application publishes voltage, current and power, and the master reads them:", &[17, 4, 0, 0, 0, 6]),
    ("It writes the setpoint:", &[17, 6, 0, 0, 0, 215]),
    ("A value past the setpoint's maximum is refused:", &[17, 6, 0, 0, 3, 132]),
    ("A request to a dead neighbour is none of our business:", &[5, 3, 0, 0, 0, 2]),
    ("And the next one for us is answered all the same:", &[17, 3, 0, 0, 0, 1]),
    ("The published values have moved on:", &[17, 4, 0, 4, 0, 2]),
];

#[derive(clap::Args)]
pub struct Args {
    /// End after this many seconds [default: at Ctrl-C]
    #[arg(long, value_name = "N", value_parser = seconds)]
    seconds: Option<Duration>,
    /// A name for the demo's image, which is removed at the end [default: demo]
    #[arg(long, value_name = "NAME", env = "RTUD_IMAGE")]
    image: Option<String>,
}

fn seconds(text: &str) -> Result<Duration, String> {
    config::time::parse(&format!("{text}s")).map_err(|_| "give a number of seconds".into())
}

/// A pseudo-terminal whose near end is kept open, so that programs can come and go on it.
struct Terminal {
    far: File,
    path: PathBuf,
    _near: OwnedFd,
}

impl Terminal {
    fn new() -> Result<Self, Error> {
        let make = || {
            let pair = nix::pty::openpty(None, None)?;
            let mut termios = tcgetattr(&pair.slave)?;
            cfmakeraw(&mut termios);
            tcsetattr(&pair.slave, SetArg::TCSANOW, &termios)?;
            fcntl(&pair.master, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
            Ok(Self { path: nix::unistd::ttyname(&pair.slave)?, far: pair.master.into(), _near: pair.slave })
        };
        make().map_err(|cause: nix::Error| Error::Failed(format!("cannot make a pseudo-terminal: {}", cause.desc())))
    }

    /// What has been sent on it since the last call.
    fn take(&self) -> Vec<u8> {
        let mut bytes = vec![0; 1024];
        let count = (&self.far).read(&mut bytes).unwrap_or(0);
        bytes[..count].into()
    }

    /// Like a wire, it loses what nobody takes.
    fn give(&self, bytes: &[u8]) {
        let _ = (&self.far).write(bytes);
    }
}

pub(super) fn run(args: &Args) -> CommandResult {
    realtime::keep_heap_small();
    let (signals, end) = (Signals::catch(false)?, args.seconds.map(|seconds| Instant::now() + seconds));
    let (name, bus, user) = (image_name(args)?, Terminal::new()?, Terminal::new()?);
    let mut flags = Flags { image: Some(name.clone()), ..Flags::default() };
    flags.line.device = Some(bus.path.clone());
    flags.line.parity = Some(Parity::None);
    flags.line.realtime = Some(Realtime::Off);
    flags.line.echo = Some(EchoMode::Silent);
    // A machine without a loopback interface still gets the serial demo.
    let loopback = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
    flags.tcp = TcpListener::bind(loopback).is_ok().then_some(loopback);
    let config = Config::parse(include_str!("demo.toml"), Path::new("demo.toml"), &flags)?;
    let mut service = Service::start(config, Log::start(&config::Log::Stderr)?.quiet())?;
    let image = Image::open(&name)?;
    let listener = service.listener_addresses().pop();
    let show = std::thread::spawn(move || {
        let shown = perform(&name, &image, [&bus, &user], listener, end);
        // This ends the service as Ctrl-C does. The terminals must outlast it.
        let _ = signal_hook::low_level::raise(libc::SIGTERM);
        (shown, bus)
    });
    service.run(&signals, &flags);
    let finished = show.is_finished() || end.is_some_and(|end| Instant::now() >= end);
    service.stop()?.remove();
    match show.join().map_err(|_| Exit::Silently(1))?.0 {
        // After Ctrl-C, the show fails for want of a service.
        Err(Exit::Error(_)) if !finished => Ok(()),
        shown => shown,
    }
}

/// A name that no real values live under.
fn image_name(args: &Args) -> Result<String, Error> {
    match &args.image {
        Some(name) if name != NAME && rtud_image::image_path(name)?.exists() => Err(Error::Wrong(format!(
            "there is an image \"{name}\" already, whose values the demo would replace; choose another with --image, or \
             remove /dev/shm/rtud.{name}"
        ))),
        Some(name) => Ok(name.clone()),
        None if Owner::check_free(NAME).is_ok() => Ok(NAME.into()),
        None => Ok(format!("{NAME}-{}", std::process::id())),
    }
}

fn publish(image: &Image, since: Instant) -> CommandResult {
    // A triangle, since a sine would link the mathematics library, and the service would lock its megabyte too.
    let wave = |period: u128| (since.elapsed().as_millis() % period * 200 / period).abs_diff(100) as f64;
    let (voltage, current) = ((2250.0 + wave(7000)) / 10.0, (400.0 + 5.0 * wave(20_000)) / 100.0);
    Ok(image
        .batch()
        .set("voltage", voltage)
        .set("current", current)
        .set("power", (voltage * current).round())
        .commit()?)
}

fn perform(
    name: &str,
    image: &Image,
    [bus, user]: [&Terminal; 2],
    listener: Option<SocketAddr>,
    end: Option<Instant>,
) -> CommandResult {
    let (mut client, mut transcript, start) = (Client::monitor(name)?, Transcript::default(), Instant::now());
    let _watching: MonitorEvent = client.receive()?;
    let mut show_frame = move || -> CommandResult {
        if let MonitorEvent::Frame(frame) = client.receive()? {
            say!("  {}", transcript.line_for(&frame));
        }
        Ok(())
    };
    say!("rtud is slave 17 on a virtual line.");
    for (caption, request) in TOUR {
        std::thread::sleep(Duration::from_millis(60));
        publish(image, start)?;
        say!("\n{caption}");
        bus.give(&with_crc(request));
        show_frame()?;
        let has_reply = request[0] == 17;
        if has_reply {
            show_frame()?;
        }
        bus.take();
    }
    let (port, rtud) = (user.path.display(), std::env::args().next().unwrap_or("rtud".into()));
    say!("\nNow be the master, from another terminal (Debian and Ubuntu have a package mbpoll):");
    say!("  mbpoll -m rtu -b 19200 -P none -a 17 -0 -t 3:float -B -r 0 -c 3 -1 {port}");
    say!("  mbpoll -m rtu -b 19200 -P none -a 17 -0 -t 4 -r 0 {port} 230");
    if let Some(address) = listener {
        say!("Or read the same values over Modbus TCP:");
        say!("  mbpoll -m tcp -p {} -a 17 -0 -t 3:float -B -r 0 -c 3 -1 {}", address.port(), address.ip());
    }
    say!("Or be an application:");
    for command in ["get", "set setpoint=22.5", "watch", "status"] {
        say!("  {rtud} {command} --image {name}");
    }
    say!("{}", if end.is_some() { "" } else { "Ctrl-C ends the demo.\n" });
    let monitor = std::thread::spawn(move || std::iter::repeat_with(&mut show_frame).find(Result::is_err));
    while !monitor.is_finished() && end.is_none_or(|end| Instant::now() < end) {
        publish(image, start)?;
        wait_for(&mut [bus, user].map(|it| PollFd::new(it.far.as_fd(), PollFlags::POLLIN)), Some(PUBLISH_EVERY));
        bus.give(&user.take());
        user.give(&bus.take());
    }
    Ok(())
}
