//! The part of `rtud check` that shows what will be asked of each remote, and how long that takes on the wire.

use std::time::Duration;

use crate::cli::output::Grid;
use crate::cli::{CommandResult, complain};
use crate::config::{Config, time};
use crate::line::Settings;
use crate::protocol::master::{PlannedRead, Request};
use crate::remote::{RemoteConfig, Via};
use crate::{list, printable, word};

pub(super) fn print(config: &Config, markdown: bool) -> CommandResult {
    let (heading, bullet) = if markdown { ("## ", "\n- ") } else { ("", "\n  ") };
    for remote in &config.remotes {
        let line = config.lines.iter().map(|line| &line.settings).find(|line| remote.via.is(line));
        let facts: Vec<_> = facts(remote, line).iter().map(|fact| printable(fact)).collect();
        say!("\n{heading}Remote {}{bullet}{}", remote.name, facts.join(bullet));
        let (names, reads): (Vec<_>, _) = (remote.wanted().map(|(name, _)| name).collect(), remote.plan());
        let row = |read: &PlannedRead| {
            [
                read.table.to_string(),
                read.range.to_string(),
                read.range.count().to_string(),
                time::format(read.every),
                line.map(|line| milliseconds(wire_time(read, remote, line))).unwrap_or_default(),
                list(read.values.iter().map(|&at| names[at])),
            ]
        };
        if remote.is_polled && !reads.is_empty() {
            say!("");
            let header = ["Table", "Address", "Count", "Every", "On the wire", "Points"];
            Grid::print(header, || reads.iter().map(row), markdown)?;
        }
    }
    for line in config.lines.iter().map(|line| &line.settings) {
        print_load(config, line)?;
    }
    Ok(())
}

fn facts(remote: &RemoteConfig, line: Option<&Settings>) -> Vec<String> {
    let (rules, verb) = (&remote.rules, if remote.is_polled { "polled" } else { "overheard" });
    let way = match (&remote.via, line) {
        (Via::Connect(target, framing), _) => format!("at {target}, {} over TCP", word(framing).to_uppercase()),
        (via, line) => format!("on {via}{}", line.map(|line| format!(" at {}", line.format)).unwrap_or_default()),
    };
    let mut facts = vec![format!("id {}, {verb} {way}", rules.id)];
    facts.extend(remote.profile.map(|profile| format!("profile {profile}")));
    let names = |is_meant: fn(&crate::remote::Field) -> bool| {
        let names = remote.fields.iter().filter(|field| is_meant(field)).map(|field| &field.point.name);
        Some(list(names.collect::<std::collections::BTreeSet<_>>())).filter(|names| !names.is_empty())
    };
    let slaves = list(&remote.slaves);
    if remote.is_polled {
        let (timeout, pause) = (time::format(rules.timeout), time::format(rules.pause));
        let pause = if rules.pause.is_zero() { String::new() } else { format!(", pause {pause}") };
        facts.push(format!("timeout {timeout}, retries {}{pause}", rules.retries));
        facts.push(format!("sets points of slave {slaves}"));
        facts.push(
            names(|field| field.is_written).map_or("nothing is written".into(), |it| format!("writes changes of {it}")),
        );
    } else {
        facts.extend(
            names(|field| field.is_read).map(|it| format!("sets in slave {slaves}, if its master reads them: {it}")),
        );
    }
    facts
}

/// Of the request and the reply, each with the silence before it. The device's own delay comes on top.
fn wire_time(read: &PlannedRead, remote: &RemoteConfig, line: &Settings) -> Duration {
    let (request, timing) = (Request::read(remote.rules.id, read.table, read.range), line.format.timing());
    let characters = [request.body().len(), request.reply_length()].map(|it| line.framing.mode.wire_length(it));
    let before_request = timing.t35.max(line.turnaround.unwrap_or_default()).max(remote.rules.pause);
    before_request + timing.of(characters.into_iter().sum()) + timing.t35
}

fn print_load(config: &Config, line: &Settings) -> CommandResult {
    let remotes = config.remotes.iter().filter(|remote| remote.is_polled && remote.via.is(line));
    let times = remotes.flat_map(|remote| remote.plan().into_iter().map(|it| (wire_time(&it, remote, line), it.every)));
    let add =
        |(round, load): (Duration, f64), (time, every)| (round + time, load + Duration::div_duration_f64(time, every));
    let ((round, load), device) = (times.fold((Duration::ZERO, 0.0), add), line.device.display());
    if !round.is_zero() {
        let (round, percent) = (milliseconds(round), 100.0 * load);
        say!(
            "\nOn {device}, all reads together take {round} and {percent:.0}% of the time, without the devices' delays."
        );
    }
    if load > 1.0 {
        complain(format_args!(
            "note: {device} cannot carry all that, so values come {load:.1} times less often than `every` says"
        ));
    }
    Ok(())
}

fn milliseconds(time: Duration) -> String {
    format!("{:.1} ms", 1000.0 * time.as_secs_f64())
}
