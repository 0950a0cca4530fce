//! The command line, with one module for each command.

/// Prints a line, as `println!` does, but ends the command with [`Exit`] where that would panic.
macro_rules! say {
    ($($argument:tt)*) => {
        $crate::cli::output::write((format!($($argument)*) + "\n").as_bytes())?
    };
}

mod answer;
mod check;
mod demo;
mod doctor;
mod get;
mod monitor;
mod output;
mod pcap;
mod prepare;
mod profiles;
mod read;
mod release;
mod selftest;
mod serve;
mod set;
mod status;
mod watch;

use std::io::Write;
use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use rtud_image::{Image, SlaveId};

use crate::config::{DEFAULT_IMAGE, time};
use crate::service::Error;

/// A Modbus slave on RS-485 that shares its registers with local applications
#[derive(Parser)]
#[command(
    name = "rtud",
    version,
    after_help = "Exit status: 0 done, 1 failed while running, 2 wrong usage or configuration."
)]
pub enum Cli {
    /// Run the whole product on a virtual line, without hardware or root
    Demo(demo::Args),
    /// Be a slave on serial lines, Modbus TCP, or both
    Serve(serve::Args),
    /// Validate a configuration and print its map; no device is opened
    Check(check::Args),
    /// Read other Modbus devices once and print their values: a file's remotes, or a meter by its profile
    Read(read::Args),
    /// List the built-in energy meters, or print one as a configuration
    Profiles(profiles::Args),
    /// Print values, all from one moment
    Get(get::Args),
    /// Publish values as one atomic update
    Set(set::Args),
    /// Print a line for each write by the master
    Watch(watch::Args),
    /// Print the requests that an application decides on, and read their answers
    Answer(answer::Args),
    /// Show the running service's lines, counters, reply delays and stale points
    Status(status::Args),
    /// Show the running service's bus traffic, decoded
    Monitor(monitor::Args),
    /// List the serial ports, or check a port or configuration and say how to fix it
    Doctor(doctor::Args),
    /// Prove two ports that are wired together: one plays master, and the other is served as by `rtud serve`
    Selftest(selftest::Args),
    /// As root, take the service's files back from other users before it starts
    Prepare(prepare::Args),
    /// Switch the RS-485 drivers off after a service that was killed
    Release(release::Args),
}

/// Why a command ends before it is done.
enum Exit {
    /// With this message.
    Error(Error),
    /// With this status, for reasons that were printed already.
    Silently(u8),
}

impl<T: Into<Error>> From<T> for Exit {
    fn from(error: T) -> Self {
        Self::Error(error.into())
    }
}

impl Exit {
    fn status(&self) -> u8 {
        match self {
            Self::Error(Error::Failed(_)) => 1,
            Self::Error(Error::Wrong(_)) => 2,
            Self::Silently(status) => *status,
        }
    }
}

type CommandResult = Result<(), Exit>;

pub fn main() -> ExitCode {
    let done = match Cli::parse() {
        Cli::Demo(args) => demo::run(&args),
        Cli::Serve(args) => serve::run(&args),
        Cli::Check(args) => check::run(&args),
        Cli::Read(args) => read::run(&args),
        Cli::Profiles(args) => profiles::run(&args),
        Cli::Get(args) => get::run(&args),
        Cli::Set(args) => set::run(&args),
        Cli::Watch(args) => watch::run(&args),
        Cli::Answer(args) => answer::run(&args),
        Cli::Status(args) => status::run(&args),
        Cli::Monitor(args) => monitor::run(&args),
        Cli::Doctor(args) => doctor::run(args),
        Cli::Selftest(args) => selftest::run(&args),
        Cli::Prepare(args) => prepare::run(&args),
        Cli::Release(args) => release::run(&args),
    };
    if let Err(Exit::Error(error)) = &done {
        // A table's problems take several lines.
        let message = error.to_string().lines().map(crate::printable).collect::<Vec<_>>().join("\n");
        write_to_stderr(&message);
    }
    done.err().map_or(0, |stop| stop.status()).into()
}

fn complain(message: impl std::fmt::Display) {
    write_to_stderr(&crate::printable(&message.to_string()));
}

fn write_to_stderr(message: &str) {
    // There is nowhere left to report that this failed.
    let _ = writeln!(std::io::stderr(), "rtud: {message}");
}

#[derive(clap::Args)]
struct ImageName {
    /// The image's name; it lives at /dev/shm/rtud.NAME
    #[arg(long, value_name = "NAME", env = "RTUD_IMAGE", default_value = DEFAULT_IMAGE)]
    image: String,
}

/// The flags of the commands that are applications of an image.
#[derive(clap::Args)]
struct Client {
    #[command(flatten)]
    name: ImageName,
    /// One of several slaves
    #[arg(long, value_name = "ID")]
    slave: Option<SlaveId>,
    /// Wait this long, such as 30s, for a service that has not started
    #[arg(long, value_name = "TIME", value_parser = time::parse)]
    wait: Option<Duration>,
}

impl Client {
    fn open(&self, read_only: bool) -> rtud_image::Result<Image> {
        let image = Image::options()
            .read_only(read_only)
            .slave(self.slave)
            .wait(self.wait.unwrap_or_default())
            .open(&self.name.image)?;
        if !image.service_is_alive() {
            complain("warning: no service is running, so no master sees these values");
        } else if image.service_cannot_save() {
            complain(
                "warning: the service cannot save its state file, so a reboot would lose values; see `rtud status`",
            );
        }
        Ok(image)
    }
}
