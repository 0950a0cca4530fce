//! A remote's status, from what its thread has reported.

use std::time::Duration;

use rtud_control::status::{ReadStatus, RemoteStatus};
use rtud_control::words::some;

use crate::protocol::master::{Cause, Failure, ReadHealth};
use crate::remote::{RemoteConfig, Report, cause_name, explain, explain_read};

/// An overheard device is down once it has given no values for this long, or for three times its `every`.
const UNHEARD_FOR: Duration = Duration::from_secs(5);

pub(super) fn of(config: &RemoteConfig, report: &Report, now: Duration) -> RemoteStatus {
    let health = &report.health;
    let age = report.last_values.map(|then| now.saturating_sub(then));
    let (cause, problem) = problem(config, report, now).unzip();
    let read = |read: &ReadHealth| ReadStatus {
        table: read.table.to_string(),
        address: read.range.first(),
        count: read.range.count(),
        every_seconds: read.every.as_secs_f64(),
    };
    let mut warnings = report.warnings.clone();
    let waiting = report.waiting.iter().filter(|_| health.cause.is_some());
    warnings.extend(waiting.map(|name| format!("a write of {name} waits for it")));
    warnings.extend(health.is_shared.then(|| {
        "replies come that rtud has not asked for, so the converter seems to have another client; stop that. Until \
         then each poll takes a whole `timeout`"
            .into()
    }));
    if problem.is_none() {
        warnings.extend(health.reads.iter().filter_map(|read| explain_read(read, config)));
        warnings.extend(unheard(config, report, now));
    }
    let set = config.fields.iter().filter(|field| field.is_read);
    let mut points: Vec<_> =
        set.flat_map(|field| field.targets.iter().map(|it| (it.slave.get(), field.point.name.clone()))).collect();
    points.sort();
    points.dedup();
    RemoteStatus {
        name: config.name.clone(),
        id: config.rules.id,
        via: config.via.to_string(),
        polled: config.is_polled,
        profile: config.profile.map(Into::into),
        slaves: config.slaves.iter().map(|id| id.get()).collect(),
        up: problem.is_none() && (age.is_some() || health.counters.writes > 0),
        cause: cause.map(Into::into),
        problem,
        warnings,
        last_values_seconds_ago: age.map(|age| age.as_millis() as f64 / 1000.0),
        counters: health.counters,
        reads: health.reads.iter().map(read).collect(),
        points,
    }
}

/// Why it gives no values at all: in a word, and with the next step.
fn problem(config: &RemoteConfig, report: &Report, now: Duration) -> Option<(&'static str, String)> {
    let Report { health, link_problem, objection, .. } = report;
    let explained = |cause| {
        let (what, advice) = explain(cause, config);
        (cause_name(cause), format!("{what}; {advice}"))
    };
    let is_damaged = health.cause == Some(Cause::Failure(Failure::Damaged));
    if let Some(why) = link_problem.as_ref().filter(|_| health.cause.is_some() || !config.is_polled) {
        return Some((if is_damaged { "damaged" } else { "no_link" }, why.clone()));
    } else if let Some(why) = objection {
        return Some(("setting", why.clone()));
    } else if config.is_polled {
        let first_of_all = health.reads.first().filter(|_| health.reads.iter().all(|read| read.cause.is_some()));
        let of_reads = || Some((cause_name(first_of_all?.cause?), explain_read(first_of_all?, config)?));
        return health.cause.map(explained).or_else(of_reads);
    }
    if now <= report.last_values.unwrap_or(report.since) + patience(config) {
        return None;
    }
    let (id, is_asked) = (config.rules.id, health.last_request.is_some_and(|then| now <= then + patience(config)));
    if let Some((table, range)) = health.blocked_by.filter(|_| is_asked) {
        let why = format!(
            "its master's read of {table} {range} gets no reply, and the replies that follow could be that one; mend \
             that read, or if the device is never late, give it a shorter `timeout`"
        );
        return Some(("late", why));
    }
    let why = match health.cause {
        _ if !is_asked => format!(
            "no read of id {id} is heard; check the id, the line's baud rate and parity, and that its master is polling"
        ),
        Some(cause) => return Some(explained(cause)),
        None if health.counters.replies > 0 && report.lacks_setting => {
            let why = "nothing is set until its master reads the model or the frequency; restart that master";
            return Some(("setting", why.into()));
        }
        None => "its master reads none of these points; `rtud monitor` shows what it reads".into(),
    };
    Some(("not_asked", why))
}

fn patience(config: &RemoteConfig) -> Duration {
    config.fields.iter().map(|field| 3 * field.every).min().unwrap_or_default().max(UNHEARD_FOR)
}

/// The points that an overheard device has never given. No master reads all of a meter, but it must read a power.
fn unheard(config: &RemoteConfig, report: &Report, now: Duration) -> Option<String> {
    let fields = || config.fields.iter().zip(&report.has_given);
    let has_given = |name: &str| fields().any(|(field, &has_given)| has_given && field.point.name == name);
    let lacking = fields().filter(|(field, _)| field.family.is_none() || field.point.name == "power");
    let mut names: Vec<_> = lacking.map(|(field, _)| &field.point.name).filter(|name| !has_given(name)).collect();
    names.dedup();
    let is_due = !config.is_polled && !names.is_empty() && now > report.since + patience(config);
    is_due.then(|| format!("its master has not read {} in one piece; `rtud monitor` shows what it reads", some(names)))
}
