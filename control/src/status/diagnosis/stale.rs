//! The inputs for want of which a master gets no values.

use super::{Fault, Feed};
use crate::status::{Lack, SlaveStatus, Status};
use crate::words::{age, some};

const METER_NEEDS: &str =
    ". It must keep at least `power` fresh, or all three phases, or both `import_power` and `export_power`";

/// Adds to `explained` the problems of the feeds that it names.
pub(super) fn faults<'a>(
    status: &Status,
    slave: &SlaveStatus,
    feeds: &'a [Feed],
    explained: &mut Vec<&'a String>,
) -> Vec<Fault> {
    let feed_of =
        |name: &String| feeds.iter().position(|it| it.points.iter().any(|it| (it.0, &it.1) == (slave.id, name)));
    let mut faults = Vec::new();
    for Lack { effect, is_power, ways } in &slave.lacks {
        // The way that a source is set up for, or else the one that had values last.
        let fed = |way: &&Vec<_>| way.iter().filter(|(name, _)| feed_of(name).is_some()).count() > 0;
        let Some(inputs) = ways.iter().find(fed).or(ways.first()) else { continue };
        let who = if *is_power { "The inverter" } else { "The master" };
        let gets = if slave.last_request.is_some() { "gets" } else { "would get" };
        let whose = if status.slaves.len() > 1 { format!(" from slave {}", slave.id) } else { String::new() };
        let outcome = format!("{who} {gets} {effect}{whose}");

        let need = if *is_power { METER_NEEDS } else { "" };
        let warning_of = |name: &String| slave.warnings.iter().find(|warning| warning.point == *name);
        let mut groups: Vec<(Option<usize>, Vec<_>)> = Vec::new();
        for input @ (name, _) in inputs {
            match (warning_of(name), groups.iter_mut().find(|group| group.0 == feed_of(name))) {
                (Some(warning), _) => {
                    let source = feed_of(name).map_or("its source", |at| &feeds[at].name);
                    faults.push(Fault::new(format!("{outcome}: {}", warning.text), format!("check {source}")));
                }
                (None, Some((_, group))) => group.push(input),
                (None, None) => groups.push((feed_of(name), vec![input])),
            }
        }
        for (feed, group) in groups {
            let (feed, names) = (feed.map(|at| &feeds[at]), some(group.iter().map(|(name, _)| name)));
            let from = feed.map(|feed| format!(" from {}", feed.name)).unwrap_or_default();
            let since = group.iter().filter_map(|(_, age)| *age).reduce(f64::min);
            let since = since.map_or(" yet".into(), |seconds| format!(" for {}", age(seconds)));
            let advice = match feed {
                Some(Feed { problem: Some(problem), .. }) => {
                    explained.push(problem);
                    problem.clone()
                }
                Some(Feed { is_remote: true, .. }) => "see that remote's reads and warnings in `rtud status`".into(),
                Some(_) if status.started.app => "look at the entity in Home Assistant, and at the app's log".into(),
                Some(_) => "see what the source gives with `rtud-bridge check --once`".into(),
                None if feeds.iter().any(|feed| !feed.is_remote) => {
                    format!("no [[source]] sets that; add one, or check the program that does{need}")
                }
                None => format!("check the program that publishes it (rtud-bridge logs why a source fails){need}"),
            };
            faults.push(Fault::new(format!("{outcome}: no {names}{from}{since}"), advice));
        }
    }
    faults
}
