//! `rtud doctor`.

mod checks;
mod confinement;
mod findings;
mod hardware;
mod listen;
mod machine;

use std::time::Duration;

use super::output::Grid;
use super::{CommandResult, Exit};
use crate::config::{Config, Flags, time};
use crate::container::HOW_TO_PASS_PORTS;
use crate::service::Error;
use findings::{Findings, Severity};
use machine::Machine;

#[derive(clap::Args)]
pub struct Args {
    /// Find the master's baud rate, parity and slave ids from its traffic. Nothing is ever sent
    #[arg(long)]
    listen: bool,
    /// How long to listen with each setting; make it longer than the master's pauses
    #[arg(long, value_name = "TIME", value_parser = time::parse, default_value = "2500ms", requires = "listen")]
    dwell: Duration,
    #[command(flatten)]
    flags: Flags,
}

pub(super) fn run(Args { listen, dwell, flags }: Args) -> CommandResult {
    let machine = Machine::this();
    if !listen && flags.config.is_none() && flags.line == Default::default() {
        return list(&machine);
    }
    let config = (flags.config.is_some() || flags.profile.is_some()).then(|| Config::load(&flags)).transpose()?;
    let lines = Config::lines_alone(&flags)?;
    if listen {
        let [settings] = &lines[..] else {
            return Err(Error::Wrong("--listen takes one port; give --device".into()).into());
        };
        return listen::run(settings, dwell);
    }
    let mut all = vec![];
    for settings in &lines {
        all.push(show(&settings.device.display().to_string(), checks::line(settings, &machine))?);
    }
    all.push(show("The service", checks::service(config.as_ref(), &lines, &machine))?);
    match all.iter().sum() {
        0 => say!("No problems found."),
        problems @ 1usize.. => {
            say!("Problems found: {problems}");
            return Err(Exit::Silently(1));
        }
    }
    Ok(())
}

/// Prints findings, and counts the problems among them.
fn show(title: &str, findings: Findings) -> Result<usize, Exit> {
    if !findings.0.is_empty() {
        let line =
            |(severity, text): &(Severity, String)| format!("  {:8} {text}\n", format!("{severity:?}").to_lowercase());
        say!("{title}\n{}", findings.0.iter().map(line).collect::<String>());
    }
    Ok(findings.0.iter().filter(|(severity, _)| *severity == Severity::Problem).count())
}

fn list(machine: &Machine) -> CommandResult {
    let ports = machine.ports();
    if ports.is_empty() {
        say!("No serial port was found. Plug in an adapter, or enable a UART with an overlay (docs/boards.md).");
        return Ok(());
    }
    let row = |(name, driver): (String, crate::line::Driver)| {
        let file = machine.device_file(&name);
        let notes = [
            (machine.is_container && file.is_none()).then(|| "not given to this container".into()),
            machine.is_console(&name).then(|| "the kernel's console".into()),
            driver.is_mini_uart().then(|| "mini UART: no parity".into()),
            file.as_ref().and_then(|file| machine.stable_name(file)).map(|path| format!("also {}", path.display())),
        ];
        [
            file.map_or(format!("/dev/{name}"), |file| file.display().to_string()),
            driver.name.clone(),
            driver.batching().to_string(),
            crate::list(notes.into_iter().flatten()),
        ]
    };
    let rows: Vec<_> = ports.into_iter().map(row).collect();
    Grid::print(["Port", "Driver", "Batching", "Notes"], || rows.iter().cloned(), false)?;
    if machine.is_container {
        say!("\nThese are the host's ports, and {HOW_TO_PASS_PORTS}.");
    }
    say!("\nCheck one with `rtud doctor --device PORT`.");
    Ok(())
}
