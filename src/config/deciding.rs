//! Notes on `ask`, `safe` and `watchdog` that load, and will not do what they seem to.

use rtud_control::words::some;
use rtud_image::{Point, Table};

use super::Config;
use crate::protocol::Handover;

pub(super) fn notes(config: &Config) -> Vec<String> {
    let mut notes = Vec::new();
    for options in &config.slave_options {
        let Some(slave) = config.layout.slave(options.id) else { continue };
        let mut note_on = |is_meant: &dyn Fn(&Point) -> bool, what: &str| {
            let names = some(slave.points().iter().filter(|point| is_meant(point)).map(|point| &point.name));
            notes.extend((!names.is_empty()).then(|| format!("slave {}: {names}: {what}", options.id)));
        };
        note_on(
            &|point| slave.starts_unsafe(point),
            "after a reboot the value is not `safe`, and the watchdog waits for a request; set `initial` to it, and no `persist`",
        );
        note_on(
            &|point| point.ask && options.handovers.iter().any(|handover| takes_writes_to(handover, point)),
            "a `function` hands its writes over, so they neither ask nor reach the point; give that a `range`",
        );
        let is_on_line = config.lines.iter().any(|line| line.slaves.contains(&options.id));
        let mut listeners = config.listeners.iter().filter(|it| it.slaves.contains(&options.id)).peekable();
        let is_only_read = !is_on_line && listeners.peek().is_some() && listeners.all(|it| !it.settings.writable);
        if slave.spec().watchdog.is_some() && is_only_read {
            notes
                .push(format!("slave {}: only read-only listeners serve it, and those feed no `watchdog`", options.id));
        }
    }
    notes
}

fn takes_writes_to(handover: &Handover, point: &Point) -> bool {
    let codes: &[u8] = match point.table {
        Table::Coil => &[5, 15],
        Table::Holding => &[6, 16, 22, 23],
        _ => &[21],
    };
    codes.contains(&handover.code) && handover.range.is_none_or(|range| range.overlap(point.range()).is_some())
}
