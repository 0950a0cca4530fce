//! Gathering the status from the lines and the listeners.

use std::collections::BTreeMap;
use std::time::Duration;

pub use rtud_control::status::{
    Delays, Diagnosis, Dropped, LastRequest, LineStatus, ListenerStatus, Missing, Rejected, RemoteStatus, SlaveStatus,
    Status, Warning, prometheus,
};
use rtud_control::status::{RECENT, Started};
use rtud_image::service::{Finding, uptime};
use rtud_image::{AddressRange, Layout, Slave, SlaveId};

use crate::config::{Config, modicon};
use crate::network::Listener;
use crate::protocol::{Counters, EchoMode, FrameOutcome, MissingRange, Rejection, Report, RequestLog, SlaveReport};
use crate::service::baseline::Counts;
use crate::service::hints::Hints;
use crate::service::lines::{Lines, ServedLine};
use crate::service::listeners::Listeners;
use crate::service::{hints, profile_hints};
use crate::word;

/// What hints go by, apart from the counters.
pub(super) struct Setting<'a> {
    pub config: &'a Config,
    pub started: &'a Started,
    pub earlier: &'a Counts,
}

pub(super) fn collect(
    setting: &Setting<'_>,
    start: Duration,
    problems: Vec<String>,
    lines: &Lines,
    listeners: &Listeners,
) -> Status {
    let (mut slaves, mut line_statuses, mut listener_statuses) = (BTreeMap::new(), Vec::new(), Vec::new());
    let config = setting.config;
    for served in &lines.all {
        let ((mut status, mut hints), requests, reports) = served.line.report(|report, current| {
            let facts = served.line.facts.as_ref();
            let hints = facts.map(|facts| hints::for_line(&served.line, facts, report, setting)).unwrap_or_default();
            ((line_status(served, report, current), hints), report.requests, report.slaves.clone())
        });
        if status.is_slaves() {
            profile_hints::add(&mut hints, &requests, setting);
        }
        Hints { all: status.hints, causes: status.causes, unreached: status.unreached, .. } = hints;
        add_slaves(&requests, &reports, config, &mut slaves);
        line_statuses.push(status);
    }
    let copy = |listener: &Listener| {
        let hints = hints::for_listener(listener, setting);
        (listener_status(listener), hints, *listener.server.requests(), listener.server.slaves(uptime()))
    };
    let copies: Vec<_> = listeners.thread.listeners().iter().map(copy).collect();
    for (mut status, mut hints, requests, reports) in copies {
        status.slaves = reports.iter().map(|slave| slave.id.get()).collect();
        profile_hints::add(&mut hints, &requests, setting);
        Hints { all: status.hints, causes: status.causes, unreached: status.unreached, .. } = hints;
        add_slaves(&requests, &reports, config, &mut slaves);
        listener_statuses.push(status);
    }
    Status {
        version: env!("CARGO_PKG_VERSION").into(),
        image: config.image.clone(),
        pid: std::process::id(),
        uptime_seconds: seconds_since(start),
        memory_locked: lines.memory_is_locked,
        problems,
        lines: line_statuses,
        listeners: listener_statuses,
        remotes: Vec::new(),
        slaves: slaves.into_values().collect(),
        started: setting.started.clone(),
        diagnosis: None,
    }
}

pub(super) fn add_findings(status: &mut Status, mut findings: Vec<Finding>) {
    findings.sort_by(|a, b| a.point.cmp(&b.point));
    for Finding { slave, point, text, .. } in findings {
        if let Some(slave) = status.slaves.iter_mut().find(|it| it.id == slave.get()) {
            slave.warnings.push(Warning { point, text });
        }
    }
}

fn seconds_since(then: Duration) -> f64 {
    uptime().saturating_sub(then).as_millis() as f64 / 1000.0
}

/// The time since `then`, unless that was lately.
pub(super) fn if_past(then: Duration) -> Option<f64> {
    Some(seconds_since(then)).filter(|&seconds| seconds > RECENT.as_secs_f64())
}

/// The later of two such times.
fn later(one: Option<f64>, other: Option<f64>) -> Option<f64> {
    Some(one?.min(other?))
}

fn line_status(served: &ServedLine, report: &Report, current: bool) -> LineStatus {
    let (settings, facts, statistics) = (&served.line.settings, served.line.facts.as_ref(), &report.statistics);
    let delay = |share| statistics.delay(share).map(|delay| delay.as_micros() as u64);
    let delays = || Some(Delays { p50: delay(0.5)?, p90: delay(0.9)?, p99: delay(0.99)?, max: delay(1.0)? });
    LineStatus {
        device: settings.device.display().to_string(),
        role: word(&settings.role),
        open: facts.is_some(),
        problem: served.trouble.clone().or((!current).then(|| "its thread does not respond".into())),
        driver: facts.map(|facts| facts.driver.clone()).filter(|driver| !driver.is_empty()),
        baud: settings.format.baud,
        data_bits: settings.format.data_bits,
        parity: word(&settings.format.parity),
        stop_bits: settings.format.stop_bits,
        mode: word(&settings.framing.mode),
        direction: word(&facts.map_or(settings.direction.mode, |facts| facts.direction)),
        timing: word(&settings.framing.strictness),
        batching: facts.map(|facts| facts.timing.batching.to_string()),
        turnaround_us: settings.turnaround.unwrap_or(settings.format.timing().t35).as_micros() as u64,
        echo: (report.echo != EchoMode::Auto).then_some(report.echo == EchoMode::Echoes),
        realtime: facts.is_some() && served.line.realtime,
        priority: settings.priority,
        cpu: settings.cpu,
        slaves: report.slaves.iter().map(|slave| slave.id.get()).collect(),
        other_ids: statistics.other_ids().collect(),
        frames: FrameOutcome::ALL.into_iter().map(|outcome| (outcome, statistics.frames(outcome))).collect(),
        reply_delay_us: delays(),
        ..LineStatus::default()
    }
}

fn listener_status(listener: &Listener) -> ListenerStatus {
    let (settings, problem) = (&listener.settings, listener.problem());
    ListenerStatus {
        listen: listener.name(),
        connect: listener.dials().then(|| listener.name()),
        open: problem.is_none(),
        problem,
        framing: word(&settings.rules.framing),
        shared_bus: settings.rules.shared_bus,
        writable: settings.writable,
        allow: settings.allow.as_ref().map(|ranges| ranges.iter().map(ToString::to_string).collect()),
        max_connections: settings.max_connections,
        clients: listener.clients().map(|client| client.to_string()).collect(),
        counters: listener.counters,
        ..ListenerStatus::default()
    }
}

fn add_slaves(log: &RequestLog, reports: &[SlaveReport], config: &Config, slaves: &mut BTreeMap<u8, SlaveStatus>) {
    let layout = &*config.layout;
    for slave in reports {
        let id = slave.id.get();
        let status = slaves.entry(id).or_insert_with(|| SlaveStatus { id, ..SlaveStatus::default() });
        // A line that has had no traffic since the slave moved has not noticed yet.
        if status.answers_as.is_empty() || slave.address != Some(slave.id) {
            let aliases = layout.slave(slave.id).map_or(&[][..], |declared| &declared.spec().aliases);
            status.answers_as = slave.address.iter().chain(aliases).map(|id| id.get()).collect();
        }
        status.profile = config.profiles.iter().find(|(id, _)| *id == slave.id).map(|(_, name)| (*name).into());
        status.dropped_parts += slave.dropped_parts;
        for (dropped, requests, time) in log.dropped.with_times().filter(|(dropped, ..)| dropped.slave == slave.id) {
            let (table, address, count) = (dropped.table.to_string(), dropped.range.first(), dropped.range.count());
            match status
                .dropped_writes
                .iter_mut()
                .find(|it| (&it.table, it.address, it.count) == (&table, address, count))
            {
                Some(known) => {
                    (known.requests, known.seconds_ago) =
                        (known.requests + requests, later(known.seconds_ago, if_past(time)))
                }
                None => {
                    status.dropped_writes.push(Dropped { table, address, count, requests, seconds_ago: if_past(time) })
                }
            }
        }
        status.listen_only |= slave.listen_only;
        let (sum, part) = (&mut status.counters, slave.counters);
        *sum = Counters {
            bus_messages: sum.bus_messages + part.bus_messages,
            bus_errors: sum.bus_errors + part.bus_errors,
            exceptions: sum.exceptions + part.exceptions,
            messages: sum.messages + part.messages,
            unanswered: sum.unanswered + part.unanswered,
            naks: sum.naks + part.naks,
            busy: sum.busy + part.busy,
            overruns: sum.overruns + part.overruns,
            events: sum.events + part.events,
        };
        let here =
            slave.last_request.map(|(function, time)| LastRequest { function, seconds_ago: seconds_since(time) });
        let both = status.last_request.take().into_iter().chain(here);
        status.last_request = both.min_by(|a, b| a.seconds_ago.total_cmp(&b.seconds_ago));
        for ((_, rejection), requests, time) in log.rejections.with_times().filter(|((id, _), ..)| *id == slave.id) {
            add_rejected(&mut status.rejected, rejected(layout, slave.id, rejection, requests, time));
        }
        for (miss, requests, time) in log.misses.with_times().filter(|(miss, ..)| miss.slave == slave.id) {
            let (table, address, count) = (miss.table.to_string(), miss.range.first(), miss.range.count());
            match status.missing.iter_mut().find(|it| (&it.table, it.address, it.count) == (&table, address, count)) {
                Some(known) => {
                    (known.requests, known.seconds_ago) =
                        (known.requests + requests, later(known.seconds_ago, if_past(time)))
                }
                None => status
                    .missing
                    .extend(layout.slave(slave.id).and_then(|declared| still_missing(declared, miss, requests, time))),
            }
        }
        status.missing.sort_by(|a, b| (&a.table, a.address, a.count).cmp(&(&b.table, b.address, b.count)));
    }
}

fn rejected(layout: &Layout, slave: SlaveId, rejection: Rejection, requests: u64, time: Duration) -> Rejected {
    Rejected {
        exception: rejection.exception.map(|exception| exception.code()),
        rule: rejection.rule,
        point: rejection.subject.and_then(|subject| subject.point(layout, slave)).map(|point| point.name.clone()),
        reason: rejection.explain(layout, slave),
        requests,
        seconds_ago: if_past(time),
    }
}

/// Adds up the same rejection on several lines.
fn add_rejected(all: &mut Vec<Rejected>, more: Rejected) {
    match all.iter_mut().find(|known| known.exception == more.exception && known.reason == more.reason) {
        Some(known) => {
            (known.requests, known.seconds_ago) =
                (known.requests + more.requests, later(known.seconds_ago, more.seconds_ago))
        }
        None => all.push(more),
    }
}

/// `None` once a reload has declared it all.
fn still_missing(
    slave: &Slave,
    MissingRange { table, range, .. }: MissingRange,
    requests: u64,
    time: Duration,
) -> Option<Missing> {
    let seconds_ago = if_past(time);
    let undeclared: Vec<_> = slave.undeclared(table, range).iter().map(|part| [part.first(), part.last()]).collect();
    if slave.is_all_gaps(table, range) {
        let hint = "it has no value there; add a point, or set holes = \"zero\" if the master accepts zeros";
        let (table, address, count) = (table.to_string(), range.first(), range.count());
        let undeclared = vec![[range.first(), range.last()]];
        return Some(Missing { table, address, count, requests, undeclared, hint: Some(hint.into()), seconds_ago });
    } else if undeclared.is_empty() || slave.is_readable(table, range) {
        return None;
    }
    let in_twin = table.twin().filter(|&twin| slave.declares(twin, range));
    let as_reference = slave.blocks().find(|&(it, block)| {
        it == table
            && modicon::wire_address_of(table, block.first()).is_some_and(|wire| range.covers(AddressRange::at(wire)))
    });
    let hint = in_twin.map(|twin| format!("the {twin} table has these addresses; move them, or set shared_registers"));
    let hint = hint.or(as_reference.map(|(_, block)| {
        format!("{table} {block} is declared; if that is a Modicon reference, give the wire address instead")
    }));
    let (table, address) = (table.to_string(), range.first());
    Some(Missing { table, address, count: range.count(), requests, undeclared, hint, seconds_ago })
}
