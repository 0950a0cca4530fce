//! Does for the service and the bridge what their systemd units do: in a container, in the Home Assistant app, and under
//! other init systems.

mod app;
mod health;
mod plan;
mod supervise;
mod sys;

use std::fmt::Display;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;

use plan::Plan;

/// The status with which all of rtud's programs say that starting them again will not help.
const WRONG_CONFIGURATION: u8 = 2;

/// Keeps rtud and rtud-bridge running. SIGHUP reloads the one and restarts the other
#[derive(Parser)]
#[command(version)]
struct Cli {
    /// It holds default.toml for the service and, if the bridge is to run, bridge.toml
    #[arg(long, value_name = "FOLDER", env = "RTUD_FOLDER", default_value = "/etc/rtud")]
    folder: PathBuf,
    /// The image's name. It overrides the files'
    #[arg(long, value_name = "NAME", env = "RTUD_IMAGE", default_value = "default")]
    image: String,
    /// Run as the Home Assistant app, whose options are in this file. They stand in for the files that FOLDER lacks
    #[arg(long, value_name = "FILE")]
    app_options: Option<PathBuf>,
    /// Run nothing, and exit with 1 unless the programs are running and every port is open
    #[arg(long)]
    health: bool,
}

/// A closed log is no reason to stop.
fn log(message: impl Display) {
    let _ = writeln!(std::io::stderr(), "rtud-run: {message}");
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    let plan = || match &cli.app_options {
        Some(options) => app::plan(options, &cli.folder),
        None => Plan::of_folder(&cli.folder),
    };
    let outcome = match cli.health {
        true => health::check(&cli.image, plan::bridge_file(&cli.folder).is_some()).map_err(|cause| (1, cause)),
        false => supervise::run(&cli.image, plan),
    };
    outcome.map_or_else(
        |(status, cause)| {
            log(cause);
            status.into()
        },
        |()| ExitCode::SUCCESS,
    )
}
