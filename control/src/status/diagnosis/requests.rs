//! A slave's requests that were not served as asked, and its doubtful values.

use rtud_image::AddressRange;
use rtud_protocol::Rule;

use super::{Diagnosis, Fault};
use crate::meter;
use crate::status::{SlaveStatus, Status};
use crate::words::{age, requests, some};

impl Diagnosis {
    pub(super) fn add_requests(&mut self, status: &Status, slave: &SlaveStatus) {
        let mut add = |text: String, advice: String, is_past: bool, seconds_ago: Option<f64>| {
            let when = seconds_ago.map(|it| format!(", the last {} ago", age(it))).unwrap_or_default();
            let text = format!("Slave {}: {text}{when}", slave.id);
            if is_past || seconds_ago.is_some() {
                self.history.push(text)
            } else {
                self.faults.push(Fault::new(text, advice))
            }
        };
        let span = |table, address, count| {
            format!("{table} {}", AddressRange::new(address, count).map(|it| it.to_string()).unwrap_or_default())
        };
        if slave.listen_only {
            let advice = "have it send diagnostics sub-function 1, or restart rtud";
            add("the master has put it in listen-only mode".into(), advice.into(), false, None);
        }
        for it in &slave.missing {
            let text = format!(
                "{} for {}, which is not all in the map",
                requests(it.requests),
                span(&it.table, it.address, it.count)
            );
            add(text, it.hint.clone().unwrap_or_else(|| status.started.edit("declare it")), false, it.seconds_ago);
        }
        for group in slave.rejections() {
            let is_said_already = match group.rule {
                Rule::Stale => !slave.lacks.is_empty(),
                Rule::ListenOnly => slave.listen_only,
                Rule::NoApplication => slave.asks.iter().any(|it| it.process.is_none()),
                // The missing ranges have these, and a listener's hint the next.
                Rule::Undeclared | Rule::NotWritable => true,
                _ => false,
            };
            if !is_said_already {
                let text = format!("{} got {}, {}", requests(group.requests), group.answer, group.reason);
                add(text, advice_on(group.rule, status), group.is_past, group.seconds_ago);
            }
        }
        for it in &slave.dropped_writes {
            let text =
                format!("writes to {} were dropped, {}", span(&it.table, it.address, it.count), requests(it.requests));
            add(text, status.started.edit("if they matter, declare a writable point"), false, it.seconds_ago);
        }
        let lacking = || slave.lacks.iter().flat_map(|lack| lack.ways.iter().flatten());
        let is_blamed = |point: &String| {
            lacking().any(|(name, _)| name == point)
                || (point == meter::POWER && slave.lacks.iter().any(|it| it.is_power))
        };
        for warning in slave.warnings.iter().filter(|warning| !is_blamed(&warning.point)) {
            add(warning.text.clone(), String::new(), false, None);
        }
        let invalid = slave.invalid_points.iter().filter(|&name| slave.warnings.iter().all(|it| it.point != *name));
        if invalid.clone().next().is_some() {
            let text = format!("no result that is finite and fits for {}", some(invalid));
            add(text, "look at the inputs with `rtud get`".into(), false, None);
        }
    }
}

fn advice_on(rule: Rule, status: &Status) -> String {
    match rule {
        Rule::ReadOnly => status.started.edit("if the master may write it, set access = \"rw\""),
        Rule::OutsideLimits => status.started.edit("correct the master's value, or widen `min` and `max`"),
        Rule::Partial => status.started.edit("have the master write the whole point, or set `partial_writes`"),
        Rule::Busy | Rule::Failed | Rule::Offline => {
            "an application has set that; `rtud set @state=ready` ends it".into()
        }
        Rule::ApplicationLate => status.started.edit("see what holds the application up, or raise `ask_timeout`"),
        Rule::Undecided | Rule::Crossed => {
            "make the master's time-out longer than `ask_timeout`, or the application quicker".into()
        }
        _ if status.started.app => "the page's list of traffic shows these requests".into(),
        _ => "`rtud monitor` shows these requests".into(),
    }
}
