//! `rtud status`.

use std::time::Duration;

use rtud_control::status::{Causes, ReadStatus};
use rtud_image::{AddressRange, SlaveId};

use super::output::{self, json};
use super::{CommandResult, ImageName};
use crate::config::{modicon, time};
use crate::list;
use crate::protocol::Rule;
use crate::service::control::Client;
use crate::service::status::prometheus;
use crate::service::status::{Diagnosis, LineStatus, ListenerStatus, Missing, RemoteStatus, SlaveStatus, Status};

/// More stale points than this are left to `--json` and `rtud get`.
const MAX_NAMED: usize = 12;

#[derive(clap::Args)]
pub struct Args {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Print metrics for node_exporter's textfile collector
    #[arg(long, conflicts_with = "json")]
    prometheus: bool,
    /// Show only this slave
    #[arg(long, value_name = "ID")]
    slave: Option<SlaveId>,
    #[command(flatten)]
    name: ImageName,
}

pub(super) fn run(args: &Args) -> CommandResult {
    let image = &args.name.image;
    let status = Client::status(image);
    if args.prometheus && status.is_err() {
        output::write(prometheus::metrics(image, None).as_bytes())?;
    }
    let mut status = status?;
    status.slaves.retain(|slave| args.slave.is_none_or(|id| id.get() == slave.id));
    if let Some(id) = args.slave.filter(|_| status.slaves.is_empty()) {
        return Err(
            crate::service::Error::Wrong(format!("the service has no slave {id} on any line or listener")).into()
        );
    }
    status.add_from_image();
    if args.prometheus {
        return output::write(prometheus::metrics(image, Some(&status)).as_bytes());
    }
    status.diagnosis = Some(Diagnosis::of(&status, &[]));
    say!("{}", if args.json { json(&status) } else { describe(&status).join("\n") });
    Ok(())
}

fn age(seconds: f64) -> String {
    time::roughly(Duration::try_from_secs_f64(seconds).unwrap_or_default())
}

fn describe(status: &Status) -> Vec<String> {
    let Status { version, image, pid, .. } = status;
    let mut text = vec![format!("rtud {version}, image \"{image}\", process {pid}, up {}", age(status.uptime_seconds))];
    text.extend(status.problems.iter().map(|problem| format!("  problem      {problem}")));
    if let Some(diagnosis) = &status.diagnosis {
        text.extend(
            diagnosis.faults[..diagnosis.grave]
                .iter()
                .map(|it| format!("\n{}\n  {}", crate::printable(&it.text), crate::printable(&it.advice))),
        );
    }
    let lines =
        status.lines.iter().map(|line| (format!("Line {}", line.device), describe_line(line, status.memory_locked)));
    for (title, facts) in lines
        .chain(status.listeners.iter().map(|it| (listener_title(it), describe_listener(it))))
        .chain(status.remotes.iter().map(|remote| (format!("Remote {}", remote.name), describe_remote(remote))))
        .chain(status.slaves.iter().map(|slave| (format!("Slave {}", slave.id), describe_slave(slave))))
    {
        text.push(format!("\n{title}"));
        text.extend(facts.into_iter().map(|(label, fact)| format!("  {label:12} {}", crate::printable(&fact))));
    }
    text
}

fn describe_line(line: &LineStatus, memory_locked: bool) -> Vec<(&'static str, String)> {
    let LineStatus { baud, data_bits, stop_bits, direction, timing, turnaround_us, priority, .. } = line;
    let (parity, mode) = (line.parity.chars().take(1).collect::<String>().to_uppercase(), line.mode.to_uppercase());
    let mut facts = Vec::new();
    let driver = line.driver.as_ref().map(|driver| format!(", driver {driver}")).unwrap_or_default();
    let role = if line.is_slaves() { String::new() } else { format!(", role {}", line.role) };
    let settings = format!("{baud} {data_bits}{parity}{stop_bits} {mode}{role}, direction {direction}{driver}");
    facts.push(("settings", settings));
    facts.extend(line.problem.clone().filter(|_| !line.is_slaves()).map(|problem| ("problem", problem)));
    let echo = line.echo.map_or("not known yet", |echo| if echo { "yes" } else { "no" });
    let batching = line.batching.as_deref().unwrap_or("unknown");
    facts.push(("timing", format!("{timing}, turnaround {turnaround_us} us, batching {batching}, echo {echo}")));
    let scheduling = if line.realtime { format!("granted, SCHED_FIFO priority {priority}") } else { "no".into() };
    let cpu = line.cpu.map(|cpu| format!(", CPU {cpu}")).unwrap_or_default();
    facts.push(("real time", format!("{scheduling}{cpu}, memory {}locked", if memory_locked { "" } else { "not " })));
    let frames = |damage: bool| {
        let kinds = line.frames.iter().filter(|(outcome, _)| outcome.is_damage() == damage);
        list(kinds.map(|(outcome, count)| format!("{} {count}", outcome.label())))
    };
    facts.extend([("frames", frames(false)), ("damaged", frames(true))]);
    facts.extend(line.reply_delay_us.iter().map(|delay| {
        (
            "reply delay",
            format!("p50 {} us, p90 {} us, p99 {} us, max {} us", delay.p50, delay.p90, delay.p99, delay.max),
        )
    }));
    facts.extend((!line.other_ids.is_empty()).then(|| ("other ids", list(&line.other_ids))));
    facts.extend(describe_causes(&line.causes));
    facts
}

fn describe_causes(causes: &Causes) -> impl Iterator<Item = (&'static str, String)> {
    let hints = causes.lasting.iter().chain(&causes.present).map(|hint| ("hint", hint.clone()));
    hints.chain(causes.past.iter().map(|hint| ("earlier", hint.clone())))
}

/// How long ago it last happened, unless that was lately.
fn when(seconds_ago: Option<f64>) -> String {
    seconds_ago.map(|seconds| format!(", the last {} ago", age(seconds))).unwrap_or_default()
}

fn listener_title(listener: &ListenerStatus) -> String {
    format!("{} {}", if listener.connect.is_some() { "Connection to" } else { "Listener" }, listener.listen)
}

fn describe_listener(listener: &ListenerStatus) -> Vec<(&'static str, String)> {
    let mut facts = Vec::new();
    let access = if listener.writable { "writable" } else { "read-only" };
    let bus = if listener.shared_bus { ", shared bus" } else { "" };
    let settings = format!("{} over TCP{bus}, {access}", listener.framing.to_uppercase());
    if listener.connect.is_some() {
        let state =
            listener.clients.first().map_or("not connected; dialling".into(), |it| format!("connected to {it}"));
        facts.extend([("settings", settings), ("state", state)]);
    } else {
        let allowed = listener.allow.as_ref().map_or("any client".into(), list);
        facts.push(("settings", format!("{settings}, for {allowed}")));
        let clients = Some(some_of(&listener.clients)).filter(|it| !it.is_empty()).map(|it| format!(": {it}"));
        facts.push((
            "clients",
            format!("{} of {}{}", listener.clients.len(), listener.max_connections, clients.unwrap_or_default()),
        ));
    }
    let counters = prometheus::listener_counters(listener)
        .into_iter()
        .map(|(name, count)| format!("{} {count}", name.replace('_', " ")));
    facts.push(("counters", list(counters)));
    facts.extend(describe_causes(&listener.causes));
    facts
}

fn describe_remote(remote: &RemoteStatus) -> Vec<(&'static str, String)> {
    let RemoteStatus { id, via, .. } = remote;
    let way = if remote.polled { "polled" } else { "overheard" };
    let profile = remote.profile.as_ref().map(|profile| format!(", profile {profile}")).unwrap_or_default();
    let state = match (remote.up, &remote.problem) {
        (true, _) => "up",
        (_, Some(_)) => "down",
        _ => "waiting",
    };
    let last =
        remote.last_values_seconds_ago.map(|it| format!(", the last values {} ago", age(it))).unwrap_or_default();
    let mut facts = vec![
        ("settings", format!("id {id}, {way} on {via}{profile}, for slave {}", list(&remote.slaves))),
        ("state", format!("{state}{last}")),
    ];
    facts.extend(remote.problem.clone().map(|problem| ("problem", problem)));
    facts.extend(remote.warnings.iter().map(|warning| ("warning", warning.clone())));
    let counters = remote.named_counters().map(|(name, count)| format!("{} {count}", name.replace('_', " ")));
    facts.push(("counters", list(counters)));
    let read = |it: &ReadStatus| Some(format!("{} {}", it.table, AddressRange::new(it.address, it.count)?));
    let reads: Vec<_> = remote.reads.iter().filter_map(read).collect();
    facts.extend((!reads.is_empty()).then(|| ("reads", some_of(&reads))));
    facts
}

fn some_of(names: &[String]) -> String {
    let more = names.len().checked_sub(MAX_NAMED + 1).map(|more| format!("and {} more", more + 1));
    list(names.iter().take(MAX_NAMED).cloned().chain(more))
}

fn describe_slave(slave: &SlaveStatus) -> Vec<(&'static str, String)> {
    let state = slave.state.iter().map(String::as_str).chain(slave.listen_only.then_some("listen-only"));
    let last = slave.last_request.as_ref().map(|it| format!("function {}, {} ago", it.function, age(it.seconds_ago)));
    let counters = prometheus::counters(slave).map(|(name, count)| format!("{} {count}", name.replace('_', " ")));
    let mut facts =
        vec![("state", list(state)), ("counters", list(counters)), ("last request", last.unwrap_or("none".into()))];
    facts.extend(slave.profile.clone().map(|profile| ("profile", profile)));
    facts.extend(slave.watchdog.iter().map(|it| {
        let limit = time::format(Duration::try_from_secs_f64(it.seconds).unwrap_or_default());
        ("watchdog", format!("{}, {limit}, expiries {}", it.state, it.expiries))
    }));
    facts.extend(slave.asks.iter().map(|it| match it.process {
        Some(process) => ("application", format!("{}: process {process}", it.subject)),
        None => ("application", format!("{}: none is running, so the master gets exception 04", it.subject)),
    }));
    if slave.answers_as != [slave.id] {
        facts.push((
            "answers as",
            if slave.answers_as.is_empty() { "no id, since its own is taken".into() } else { list(&slave.answers_as) },
        ));
    }
    // All that a meter measures goes stale with its power.
    if !slave.stale_points.is_empty() && !slave.lacks.iter().any(|lack| lack.is_power) {
        facts.push(("stale points", some_of(&slave.stale_points)));
    }
    facts.extend(slave.warnings.iter().map(|warning| ("warning", warning.text.clone())));
    let mut unexplained = slave.invalid_points.clone();
    unexplained.retain(|name| slave.warnings.iter().all(|warning| warning.point != *name));
    if !unexplained.is_empty() {
        facts.push(("no result", format!("not finite, or does not fit its point: {}", some_of(&unexplained))));
    }
    for dropped in &slave.dropped_writes {
        let range =
            AddressRange::new(dropped.address, dropped.count).map(|range| range.to_string()).unwrap_or_default();
        facts.push((
            "dropped",
            format!(
                "writes to {} {range} (ignore_writes), requests {}{}",
                dropped.table,
                dropped.requests,
                when(dropped.seconds_ago)
            ),
        ));
    }
    if slave.dropped_parts > 0 {
        facts.push(("dropped", format!("{} partial writes that were never completed", slave.dropped_parts)));
    }
    // The missing ranges tell of the undeclared ones.
    for it in slave.rejections().iter().filter(|it| it.rule != Rule::Undeclared || slave.missing.is_empty()) {
        let text = format!("{}, {}, requests {}{}", it.answer, it.reason, it.requests, when(it.seconds_ago));
        facts.push((if it.is_past { "earlier" } else { "rejected" }, text));
    }
    for missing in &slave.missing {
        facts.extend(describe_missing(missing).map(|text| ("missing", text)));
        facts.extend(missing.hint.clone().map(|hint| ("hint", hint)));
    }
    facts
}

fn describe_missing(missing: &Missing) -> Option<String> {
    let (table, range) = (missing.table.parse().ok()?, AddressRange::new(missing.address, missing.count)?);
    let reference = Some(modicon::references(table, range, "-")).filter(|it| !it.is_empty());
    let reference = reference.map(|it| format!(" ({it})")).unwrap_or_default();
    let parts = missing.undeclared.iter().filter_map(|&[first, last]| AddressRange::between(first, last));
    let only = if parts.clone().eq([range]) { String::new() } else { format!("{} of ", list(parts)) };
    Some(format!("{only}{table} {range}{reference}, requests {}{}", missing.requests, when(missing.seconds_ago)))
}
