//! `rtud serve`.

use super::{CommandResult, Exit};
use crate::config::{self, Config, Flags};
use crate::line::realtime;
use crate::service::{Error, Log, Service, Signals};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    flags: Flags,
}

pub(super) fn run(Args { flags }: &Args) -> CommandResult {
    realtime::keep_heap_small();
    let signals = Signals::catch(true)?;
    let config = Config::load(flags)?;
    let log = Log::start(&config.log)?;
    let logs_to_stderr = config.log == config::Log::Stderr;
    let outcome = serve(config, &log, &signals, flags);
    if let Err(error) = &outcome {
        log.error(error);
    }
    log.flush();
    match outcome.map_err(Exit::from) {
        // Whoever started the service by hand is told once, wherever the log goes.
        Err(exit) if logs_to_stderr => Err(Exit::Silently(exit.status())),
        outcome => outcome,
    }
}

fn serve(config: Config, log: &Log, signals: &Signals, flags: &Flags) -> Result<(), Error> {
    let mut service = Service::start(config, log.clone())?;
    service.run(signals, flags);
    service.stop()?;
    Ok(())
}
