//! The status in Prometheus's text format.

use super::{ListenerStatus, SlaveStatus, Status};

/// A slave's diagnostic counters by name.
pub fn counters(slave: &SlaveStatus) -> [(&'static str, u64); 9] {
    let counters = slave.counters;
    [
        ("messages", counters.messages),
        ("exceptions", counters.exceptions),
        ("unanswered", counters.unanswered),
        ("busy", counters.busy),
        ("naks", counters.naks),
        ("overruns", counters.overruns),
        ("events", counters.events),
        ("bus_messages", counters.bus_messages),
        ("bus_errors", counters.bus_errors),
    ]
}

pub fn listener_counters(listener: &ListenerStatus) -> Vec<(&'static str, u64)> {
    let counters = listener.counters;
    let mut named = vec![
        ("requests", counters.requests),
        ("exceptions", counters.exceptions),
        ("unanswered", counters.unanswered),
        ("refused_writes", counters.refused_writes),
        ("unknown_units", counters.unknown_units),
        ("accepted", counters.accepted),
        ("refused_clients", counters.refused_clients),
        ("evicted", counters.evicted),
        ("bad_protocol_ids", counters.bad_protocol_ids),
        ("bad_lengths", counters.bad_lengths),
        ("bad_crcs", counters.bad_crcs),
    ];
    if listener.framing == "rtu" {
        named.extend([
            ("broadcasts", counters.broadcasts),
            ("other_slaves", counters.other_slaves),
            ("heartbeats", counters.heartbeats),
            ("echoes", counters.echoes),
            ("guessed_echoes", counters.guessed_echoes),
        ]);
    }
    named
}

/// One label of a sample, with its value escaped.
pub fn label(key: &str, text: &str) -> String {
    format!("{key}=\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
}

/// Samples by family, since the format wants each family's together.
struct Metrics<'a> {
    image: &'a str,
    families: Vec<(String, String)>,
}

impl Metrics<'_> {
    fn add(&mut self, name: &str, help: &str, labels: &[(&str, &str)], value: impl Into<f64>) {
        let at = self.families.iter().position(|(known, _)| known == name).unwrap_or_else(|| {
            let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
            self.families.push((name.into(), format!("# HELP rtud_{name} {help}\n# TYPE rtud_{name} {kind}\n")));
            self.families.len() - 1
        });
        let labels: Vec<_> = [("image", self.image)].iter().chain(labels).map(|(key, text)| label(key, text)).collect();
        self.families[at].1 += &format!("rtud_{name}{{{}}} {}\n", labels.join(","), value.into());
    }
}

/// `None` stands for a service that is down.
pub fn metrics(image: &str, status: Option<&Status>) -> String {
    let mut out = Metrics { image, families: Vec::new() };
    out.add("up", "Whether the service answers.", &[], status.is_some());
    if let Some(status) = status {
        out.add("uptime_seconds", "Time since the service started.", &[], status.uptime_seconds);
        out.add(
            "problems",
            "Faults of the service, such as a state file that cannot be saved.",
            &[],
            status.problems.len() as f64,
        );
        out.add("memory_locked", "Whether the service's memory is locked.", &[], status.memory_locked);
    }
    for line in status.iter().flat_map(|status| &status.lines) {
        let device = ("device", line.device.as_str());
        out.add("line_up", "Whether the port is open and served.", &[device], line.open && line.problem.is_none());
        out.add("line_realtime", "Whether the line's thread runs under SCHED_FIFO.", &[device], line.realtime);
        for (outcome, &count) in &line.frames {
            let outcome = outcome.label().to_lowercase().replace(' ', "_");
            out.add("frames_total", "Frames on the line.", &[device, ("outcome", &outcome)], count as f64);
        }
        let delays =
            line.reply_delay_us.iter().flat_map(|it| [("50", it.p50), ("90", it.p90), ("99", it.p99), ("100", it.max)]);
        for (percentile, micros) in delays {
            let help = "From the end of a request to its reply, since the service started.";
            out.add("reply_delay_seconds", help, &[device, ("percentile", percentile)], micros as f64 / 1e6);
        }
    }
    for listener in status.iter().flat_map(|status| &status.listeners) {
        let labels = [(if listener.connect.is_some() { "connect" } else { "listen" }, listener.listen.as_str())];
        out.add(
            "tcp_up",
            "Whether the listener has its address, or the connection that it dials.",
            &labels,
            listener.open,
        );
        out.add("tcp_connections", "Clients that are connected.", &labels, listener.clients.len() as f64);
        for (name, count) in listener_counters(listener) {
            out.add(&format!("tcp_{name}_total"), "A count since the service started.", &labels, count as f64);
        }
    }
    for remote in status.iter().flat_map(|status| &status.remotes) {
        let name = ("remote", remote.name.as_str());
        out.add("remote_up", "Whether the remote gives values.", &[name], remote.up);
        if let Some(cause) = &remote.cause {
            out.add("remote_failure", "Why it gives none.", &[name, ("cause", cause)], true);
        }
        out.add("remote_warnings", "Its reads, values and writes that fail.", &[name], remote.warnings.len() as f64);
        if let Some(age) = remote.last_values_seconds_ago {
            out.add("remote_values_age_seconds", "Time since it gave values.", &[name], age);
        }
        for (counter, count) in remote.named_counters() {
            out.add(&format!("remote_{counter}_total"), "A count since it was configured.", &[name], count as f64);
        }
    }
    for slave in status.iter().flat_map(|status| &status.slaves) {
        let id = slave.id.to_string();
        let labels = [("slave", id.as_str())];
        for (name, count) in counters(slave) {
            out.add(
                &format!("slave_{name}_total"),
                "A diagnostic counter, which the master may clear.",
                &labels,
                count as f64,
            );
        }
        out.add("slave_stale_points", "Points past their max_age.", &labels, slave.stale_points.len() as f64);
        out.add(
            "slave_missing_ranges",
            "Ranges that the master asked for in vain.",
            &labels,
            slave.missing.len() as f64,
        );
        out.add(
            "slave_invalid_points",
            "Computed points without a valid result.",
            &labels,
            slave.invalid_points.len() as f64,
        );
        out.add(
            "slave_dropped_parts_total",
            "Partial writes that were never completed.",
            &labels,
            slave.dropped_parts as f64,
        );
        for asked in &slave.asks {
            let labels = [labels[0], ("subject", &asked.subject)];
            out.add(
                "slave_application_up",
                "Whether an application answers these requests.",
                &labels,
                asked.process.is_some(),
            );
        }
        if let Some(watchdog) = &slave.watchdog {
            out.add("slave_watchdog_expired", "Whether the master is silent.", &labels, watchdog.has_expired());
            out.add("slave_watchdog_expiries_total", "How often it fell silent.", &labels, watchdog.expiries as f64);
        }
        if let Some(last) = &slave.last_request {
            out.add(
                "slave_last_request_age_seconds",
                "Time since the master spoke to the slave.",
                &labels,
                last.seconds_ago,
            );
        }
    }
    out.families.into_iter().map(|(_, text)| text).collect()
}
