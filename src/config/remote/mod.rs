//! `[[remote]]`: the way to a device, and how it is polled.

mod fields;
mod profile;
mod targets;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rtud_image::{Layout, SlaveId};

use super::line::read_slaves;
use super::map::Tables;
use super::profiles::Profile;
use super::toml::{Section, TomlValue};
use super::values::parse_connect;
use super::{LineConfig, ListenerConfig, Result, keys, quoted, time};
use crate::line::Role;
use crate::network::Endpoint;
use crate::protocol::TcpFraming;
use crate::protocol::master::{Limits, Rules};
use crate::remote::{RemoteConfig, Via};

const MAX_REMOTES: usize = 1024;
/// Each has two threads.
const MAX_CONNECTIONS: usize = 64;
const DEFAULT_EVERY: Duration = Duration::from_secs(1);
const DEFAULT_TIMEOUT: Duration = Duration::from_millis(500);
const DEFAULT_RETRIES: u8 = 2;
/// At 9600 baud, that many registers take as long as a further request and a usual device's delay.
const DEFAULT_LIMITS: Limits = Limits { max_registers: Limits::MOST_REGISTERS, max_gap: 16 };

/// What the rest of the file has declared.
pub(super) struct Surroundings<'a> {
    pub layout: &'a Layout,
    pub lines: &'a [LineConfig],
    pub listeners: &'a [ListenerConfig],
}

/// What reading the remotes has to say, apart from errors.
pub(super) struct Remarks<'a> {
    pub notes: &'a mut Vec<String>,
    pub table_summaries: &'a mut Vec<String>,
}

pub(super) fn read_all(
    top: &Section<'_>,
    around: &Surroundings<'_>,
    remarks: &mut Remarks<'_>,
) -> Result<Vec<Arc<RemoteConfig>>> {
    let (mut remotes, mut tables, mut taken) = (Vec::<Arc<RemoteConfig>>::new(), Tables::default(), Default::default());
    let mut connections = 0;
    for item in top.each("remote") {
        let section = item.section(&keys::REMOTE)?;
        let mut remote = read(&section, around)?;
        connections +=
            usize::from(matches!(remote.via, Via::Connect(..)) && remotes.iter().all(|it| it.via != remote.via));
        if remotes.len() == MAX_REMOTES || connections > MAX_CONNECTIONS {
            let message = format!("a service has at most {MAX_REMOTES} remotes, at up to {MAX_CONNECTIONS} addresses");
            return Err(section.place.error(message));
        }
        check_beside(&mut remote, &section, &remotes)?;
        fields::read(&section, &mut remote, around.layout, &mut tables, remarks)?;
        targets::claim(&remote, &section.place, &mut taken)?;
        remarks
            .notes
            .extend(targets::doubts(&remote, around.layout).map(|doubt| format!("{}: {doubt}", section.place)));
        remotes.push(Arc::new(remote));
    }
    for line in around.lines.iter().map(|line| &line.settings).filter(|line| line.role == Role::Master) {
        if remotes.iter().all(|remote| !remote.via.is(line)) {
            remarks.notes.push(format!("{} has role = \"master\", and no [[remote]] to poll", line.device.display()));
        }
    }
    Ok(remotes)
}

/// All but its fields.
fn read(section: &Section<'_>, around: &Surroundings<'_>) -> Result<RemoteConfig> {
    let (via, line) = read_via(section, around)?;
    let is_polled = line.is_none_or(|line| line.settings.role == Role::Master);
    let profile = section.read("profile", |item| item.check(Profile::find(item.text()?)))?;
    let id = match (section.get("id"), profile) {
        (Some(item), _) if matches!(via, Via::Connect(_, TcpFraming::Mbap)) => item.whole(0..=u8::MAX)?,
        (Some(item), _) => item.parsed::<SlaveId>()?.get(),
        (None, Some(profile)) => profile.usual_id().get(),
        (None, None) => return Err(section.missing("id", "1")),
    };
    if line.is_some_and(|line| line.slaves.iter().any(|slave| slave.get() == id)) {
        let advice = "to poll a device, give its line role = \"master\"; to overhear one, give the slave another id";
        return Err(section.place.error(format_args!("rtud itself answers as {id} on {via}; {advice}")));
    }
    let for_polling = ["retries", "pause", "max_registers", "max_gap"].into_iter().find_map(|key| section.get(key));
    if let Some(item) = for_polling.filter(|_| !is_polled) {
        return Err(item.error(format_args!("it does nothing, since {}", why_not_polled(&via))));
    }
    let mut rules = Rules {
        id,
        timeout: DEFAULT_TIMEOUT,
        retries: DEFAULT_RETRIES,
        pause: Duration::ZERO,
        limits: profile.map_or(DEFAULT_LIMITS, profile::limits),
    };
    section.fill("timeout", &mut rules.timeout, |item| item.time_up_to(Duration::from_secs(60)))?;
    section.fill("retries", &mut rules.retries, |item| item.whole(0..=10))?;
    section.fill("pause", &mut rules.pause, |item| item.timed(time::up_to(Duration::from_secs(60))))?;
    section.fill("max_registers", &mut rules.limits.max_registers, |item| item.whole(1..=Limits::MOST_REGISTERS))?;
    section.fill("max_gap", &mut rules.limits.max_gap, |item| item.whole(0..=Limits::MOST_REGISTERS))?;
    Ok(RemoteConfig {
        name: section.read("name", read_name)?.unwrap_or_else(|| format!("{id} on {via}")),
        slaves: read_targets(section, around.layout)?,
        profile: profile.map(|profile| profile.name),
        via,
        is_polled,
        rules,
        settings: Vec::new(),
        fields: Vec::new(),
    })
}

fn why_not_polled(via: &Via) -> String {
    format!("rtud only overhears devices on {via}; to poll them, give that line role = \"master\"")
}

fn read_name(item: &TomlValue<'_>) -> Result<String> {
    match item.short_text(80)? {
        name if name.is_empty() || name.contains(char::is_control) => Err(item.expected("one line of text")),
        name => Ok(name.into()),
    }
}

fn read_every(section: &Section<'_>) -> Result<Option<Duration>> {
    section.read("every", |item| item.time_up_to(Duration::from_secs(24 * 3600)))
}

fn read_via<'a>(section: &Section<'_>, around: &Surroundings<'a>) -> Result<(Via, Option<&'a LineConfig>)> {
    let Some(connect) = section.get("connect") else {
        if let Some(item) = section.get("framing") {
            return Err(item.error("it goes with `connect`; a serial line has `mode`"));
        }
        let line = find_line(section, around.lines)?;
        return Ok((Via::Line(line.settings.device.clone()), Some(line)));
    };
    if let Some(item) = section.get("line") {
        return Err(item.error("a [[remote]] has either `line` or `connect`"));
    }
    let target = connect.check(parse_connect(&connect.word()?))?;
    if around.listeners.iter().any(|it| it.settings.endpoint == Endpoint::Connect(target.clone())) {
        return Err(connect.error("a [[tcp]] is a slave on this converter's bus, which has its master already"));
    }
    Ok((Via::Connect(target, section.read("framing", TomlValue::choice)?.unwrap_or_default()), None))
}

fn find_line<'a>(section: &Section<'_>, lines: &'a [LineConfig]) -> Result<&'a LineConfig> {
    let Some(item) = section.get("line") else {
        return match lines.iter().filter(|line| line.settings.role != Role::Slave).collect::<Vec<_>>()[..] {
            [only] => Ok(only),
            _ => Err(section.missing("line", "\"/dev/ttyUSB1\", or `connect` for a device on the network")),
        };
    };
    let (device, port) = (item.path()?, |path: &Path| path.canonicalize().unwrap_or(path.into()));
    lines.iter().find(|line| port(&line.settings.device) == port(&device)).ok_or_else(|| {
        let known = crate::list(lines.iter().map(|line| line.settings.device.display()));
        let known = if known.is_empty() { known } else { format!(" (the lines are {known})") };
        item.error(format_args!("no [[line]] has this `device`{known}; add one, with role = \"master\" to poll on it"))
    })
}

/// The slaves whose points it sets.
fn read_targets(section: &Section<'_>, layout: &Layout) -> Result<Vec<SlaveId>> {
    let Some(item) = section.get("slave") else {
        return match layout.slaves() {
            [only] => Ok(vec![only.id()]),
            all => {
                let ids = crate::list(all.iter().take(2).map(|slave| slave.id()));
                Err(section.missing("slave", &format!("{}, or [{ids}], to say whose points it sets", all[0].id())))
            }
        };
    };
    let mut ids: Vec<_> =
        read_slaves(&item, Some(layout))?.into_iter().filter_map(|id| Some(layout.slave(id)?.id())).collect();
    ids.sort();
    ids.dedup();
    if ids.is_empty() { Err(item.error("the list is empty")) } else { Ok(ids) }
}

/// Checks what it shares with the `earlier` ones, and makes its name its own.
fn check_beside(remote: &mut RemoteConfig, section: &Section<'_>, earlier: &[Arc<RemoteConfig>]) -> Result<()> {
    if earlier.iter().any(|other| other.via != remote.via && other.via.to_string() == remote.via.to_string()) {
        return Err(section.place.error(format_args!("another [[remote]] at {} has another `framing`", remote.via)));
    }
    let is_free = |name: &String| earlier.iter().all(|other| other.name != *name);
    match section.get("name") {
        _ if is_free(&remote.name) => {}
        Some(item) => return Err(item.error(format_args!("another [[remote]] is called {}", quoted(&remote.name)))),
        None => remote.name = (2..).map(|count| format!("{} ({count})", remote.name)).find(is_free).unwrap_or_default(),
    }
    Ok(())
}
