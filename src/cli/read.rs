//! `rtud read`: each remote once, as the service would read it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use rtud_image::service::{Scratch, uptime};
use rtud_image::{Layout, SlaveId, SlaveSpec, Value};

use super::output::{Grid, Json, json};
use super::{CommandResult, Exit, complain};
use crate::config::{self, Config, Flags, time};
use crate::line::{Hooks, Line, Notifier, OpenedPort, Realtime, Role, Settings, Tap};
use crate::protocol::master::{Event, Next, Overheard, Overhearer, Poller};
use crate::protocol::{EchoMode, TcpFraming};
use crate::remote::{Bell, Decoder, Link, RemoteConfig, Way, explain, explain_read};
use crate::service::{Error, Signals};

/// It is added to every period, so that each read is due once.
const NEVER: Duration = Duration::from_secs(365 * 24 * 3600);
/// How often a wait looks for a signal.
const NAP: Duration = Duration::from_millis(100);
const CONNECTING: Duration = Duration::from_secs(6);

#[derive(clap::Args)]
pub struct Args {
    /// Only the remote with this name or id
    #[arg(value_name = "REMOTE")]
    remote: Option<String>,
    /// With --profile, in place of --device: the meter's address, such as 192.0.2.7:502
    #[arg(long, value_name = "HOST:PORT", requires = "profile", conflicts_with = "device", value_parser = config::parse_connect)]
    connect: Option<String>,
    /// What that connection carries [default: mbap]
    #[arg(long, requires = "connect")]
    framing: Option<TcpFraming>,
    /// How long to listen for a remote that is overheard
    #[arg(long, value_name = "TIME", value_parser = time::parse, default_value = "10s")]
    wait: Duration,
    /// Print a JSON list of points
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    flags: Flags,
}

/// What has come of reading one remote.
struct Reading {
    config: Arc<RemoteConfig>,
    decoder: Decoder,
    /// By name, each with the place of its field.
    values: BTreeMap<String, (usize, Value)>,
    problems: Vec<String>,
}

#[derive(serde::Serialize)]
struct Listed<'a> {
    remote: &'a str,
    name: &'a str,
    table: String,
    address: u16,
    value: Json<'a>,
    unit: &'a str,
}

pub(super) fn run(args: &Args) -> CommandResult {
    let mut config = match &args.flags.profile {
        Some(_) => Config::for_reading_meter(&args.flags, args.connect.as_deref(), args.framing.unwrap_or_default())?,
        None if args.flags.config.is_some() => Config::load(&args.flags)?,
        None => return Err(Error::Wrong("give --config, or --profile with --device or --connect".into()).into()),
    };
    pick(&mut config, args.remote.as_deref())?;
    let (signals, mut readings) = (Signals::catch(false)?, Vec::new());
    for remotes in config.remotes_by_way() {
        let mut group: Vec<_> = remotes.iter().map(Reading::new).collect();
        if let Err(why) = read_group(&config, &remotes, &mut group, args.wait, &signals) {
            group.iter_mut().for_each(|reading| reading.problems.push(why.to_string()));
        }
        readings.extend(group);
    }
    for Reading { config, values, problems, .. } in &mut readings {
        problems.extend(values.values().filter_map(|(field, value)| config.fields[*field].lacks(value)));
    }
    print(&readings, args.json)?;
    for Reading { config, problems, .. } in &readings {
        problems.iter().for_each(|problem| complain(format_args!("remote {}: {problem}", config.name)));
    }
    let is_whole = readings.iter().all(|reading| reading.problems.is_empty()) && !signals.should_stop();
    if is_whole { Ok(()) } else { Err(Exit::Silently(1)) }
}

fn pick(config: &mut Config, wanted: Option<&str>) -> Result<(), Error> {
    let names = crate::list(config.remotes.iter().map(|remote| config::quoted(&remote.name)));
    config.remotes.retain(|remote| wanted.is_none_or(|it| it == remote.name || it == remote.rules.id.to_string()));
    match wanted.filter(|_| !names.is_empty()) {
        _ if !config.remotes.is_empty() => Ok(()),
        Some(wanted) => Err(Error::Wrong(format!("no remote has the name or id {wanted}; the file has {names}"))),
        None => Err(Error::Wrong("the file has no [[remote]]; `rtud get` prints a running service's values".into())),
    }
}

fn read_group(
    config: &Config,
    remotes: &[Arc<RemoteConfig>],
    readings: &mut [Reading],
    wait: Duration,
    signals: &Signals,
) -> Result<(), Error> {
    let bell = Bell::new()?;
    let settings = config.lines.iter().map(|line| &line.settings).find(|line| remotes[0].via.is(line));
    let mut line = settings.map(open).transpose()?;
    let way = Way::to(remotes, line.as_mut(), &bell, None);
    line.as_mut().map(Line::start).transpose()?;
    match way {
        Way::Polls(poller, link) => poll(readings, poller, link, &bell, signals),
        Way::Overhears(overhearer, tap) => {
            overhear(readings, *overhearer, tap, &bell, wait, signals);
            Ok(())
        }
    }
}

/// A line without slaves, which has its port and is not started yet.
fn open(settings: &Settings) -> Result<Line, Error> {
    let role = if settings.role == Role::Master { Role::Master } else { Role::Listen };
    let realtime = if settings.realtime == Realtime::Off { Realtime::Off } else { Realtime::Auto };
    let settings = Settings { role, realtime, ..settings.clone() };
    let mut port = OpenedPort::new(&settings)?;
    port.await_silence();
    let nobody = SlaveSpec::new(SlaveId::new(1).expect("not zero"));
    let image = Scratch::new(Layout::new(vec![nobody]).expect("a slave without points is valid"))?;
    let hooks = Hooks::unattended()?;
    let mut line = Line::new(settings, Vec::new(), image.owner.register_map(), hooks, Notifier::new()?);
    line.attach(port, EchoMode::Auto);
    Ok(line)
}

fn poll(
    readings: &mut [Reading],
    mut poller: Poller,
    mut link: Link,
    bell: &Bell,
    signals: &Signals,
) -> Result<(), Error> {
    let once = |Reading { config, .. }: &Reading| {
        let wanted = config.wanted().map(|(_, mut wanted)| {
            wanted.every += NEVER;
            wanted
        });
        (config.rules, wanted.collect(), None)
    };
    let (mut open_at, start) = (uptime(), uptime());
    poller.arrange(readings.iter().map(once), start);
    while !signals.should_stop() && (0..readings.len()).any(|at| !poller.is_down(at)) {
        let now = uptime();
        if !link.is_open() {
            let problem = link.problem().unwrap_or("its port is gone".into());
            if matches!(&link, Link::Tcp(connection) if connection.has_failed()) || now > open_at + CONNECTING {
                return Err(Error::Failed(problem));
            }
            link.wait(bell, Some(now + NAP));
            continue;
        }
        open_at = now;
        match poller.next(now) {
            Next::Wait(Some(until)) if until < start + NEVER => link.wait(bell, Some(until.min(now + NAP))),
            Next::Wait(_) => break,
            Next::Ask(job) => {
                let Some(completion) = link.transact(job.transaction, bell) else { break };
                if let Some(Event::Values { table, range, entries }) = poller.finish(&job, &completion) {
                    readings[job.device()].take(table, range, &entries);
                }
            }
        }
    }
    for (at, Reading { config, decoder, problems, .. }) in readings.iter_mut().enumerate() {
        let health = poller.health(at);
        let of_device =
            health.cause.map(|cause| explain(cause, config)).map(|(what, advice)| format!("{what}; {advice}"));
        match of_device.or(decoder.objection(config)).or(decoder.lack(config, &health.reads)) {
            Some(problem) => problems.push(problem),
            None => problems.extend(health.reads.iter().filter_map(|read| explain_read(read, config))),
        }
    }
    Ok(())
}

fn overhear(
    readings: &mut [Reading],
    mut overhearer: Overhearer,
    mut tap: Tap,
    bell: &Bell,
    wait: Duration,
    signals: &Signals,
) {
    let end = uptime().saturating_add(wait);
    while !signals.should_stop() && uptime() < end && readings.iter().any(|reading| reading.lacking().next().is_some())
    {
        bell.wait(None, Some(uptime() + NAP));
        while let Some(Overheard { id, table, range, entries, .. }) = tap.next_overheard(&mut overhearer) {
            readings.iter_mut().filter(|it| it.config.rules.id == id).for_each(|it| it.take(table, range, &entries));
        }
    }
    for reading in readings {
        let (config, wait) = (&reading.config, time::format(wait));
        let (id, health) = (config.rules.id, overhearer.health(config.rules.id));
        // No master reads all of a meter.
        let lacking =
            rtud_control::words::some(reading.lacking().filter(|name| config.profile.is_none() || *name == "power"));
        reading.problems.extend(reading.decoder.objection(config).or(match health.cause.map(|it| explain(it, config)) {
            _ if lacking.is_empty() => None,
            _ if health.last_request.is_none() => Some(format!(
                "no read of id {id} was heard in {wait}; check the id, the baud rate and the parity, or give a longer --wait"
            )),
            Some((what, advice)) => Some(format!("{what}; {advice}")),
            None => Some(format!("its master did not read {lacking} in {wait}")),
        }));
    }
}

impl Reading {
    fn new(config: &Arc<RemoteConfig>) -> Self {
        Self { config: config.clone(), decoder: Decoder::new(config), values: BTreeMap::new(), problems: Vec::new() }
    }

    fn take(&mut self, table: rtud_image::Table, range: rtud_image::AddressRange, entries: &[u16]) {
        for (field, value) in self.decoder.decode(&self.config, (table, range), entries) {
            self.values.insert(self.config.fields[field].point.name.clone(), (field, value));
        }
    }

    /// The names of the values that have not come.
    fn lacking(&self) -> impl Iterator<Item = &String> {
        let names = self.config.fields.iter().filter(|field| field.is_read).map(|field| &field.point.name);
        names.filter(|name| !self.values.contains_key(*name)).collect::<std::collections::BTreeSet<_>>().into_iter()
    }
}

fn print(readings: &[Reading], as_json: bool) -> CommandResult {
    let mut listed = Vec::new();
    for Reading { config, values, .. } in readings {
        let mut points: Vec<_> = values.values().map(|(field, value)| (&config.fields[*field].point, value)).collect();
        points.sort_by_key(|(point, _)| (point.table, point.address));
        listed.extend(points.into_iter().map(|(point, value)| Listed {
            remote: &config.name,
            name: &point.name,
            table: point.table.to_string(),
            address: point.address,
            value: Json(value),
            unit: &point.unit,
        }));
    }
    let row = |Listed { remote, name, table, address, value, unit }: &Listed<'_>| {
        let remote = if readings.len() > 1 { remote } else { "" };
        [remote.into(), (*name).into(), value.0.to_string(), (*unit).into(), format!("{table}:{address}")]
    };
    if as_json {
        say!("{}", json(&listed));
    } else if !listed.is_empty() {
        Grid::print(["Remote", "Point", "Value", "Unit", "Address"], || listed.iter().map(row), false)?;
    }
    Ok(())
}
