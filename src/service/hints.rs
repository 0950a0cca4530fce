//! The causes that the counters of a line or a listener point to, for `rtud status`.

use rtud_control::status::{Causes, Fault, ListenerCounters, Started};
use rtud_image::SlaveId;

use super::status::Setting;
use crate::line::{Line, PortFacts, Role};
use crate::network::Listener;
use crate::protocol::{Batching, EchoMode, FrameOutcome, LineStatistics, Report, Strictness, TcpFraming};
use crate::{list, word};

pub(super) fn echo_is_guessed(role: Role) -> String {
    let [ours, theirs] = match role {
        Role::Master => ["our write", "the device's reply"],
        _ => ["our reply to a write", "the master repeating the write"],
    };
    format!(
        "a copy of {ours} was dropped as an echo, but on this port it could as well have been {theirs}; set echo = false \
         if the adapter does not hear itself, and echo = true if it does"
    )
}

#[derive(Default)]
pub(super) struct Hints {
    pub all: Vec<String>,
    pub causes: Causes,
    pub unreached: Option<Fault>,
    /// The cause of that is an id that was written to a slave, which no change of the configuration undoes.
    pub is_moved: bool,
}

impl Hints {
    pub fn add(&mut self, hint: impl Into<String>, is_present: bool) {
        let hint = hint.into();
        self.all.push(hint.clone());
        if is_present { self.causes.present.push(hint) } else { self.causes.past.push(hint) }
    }

    fn add_lasting(&mut self, hint: impl Into<String>) {
        let hint = hint.into();
        self.all.push(hint.clone());
        self.causes.lasting.push(hint);
    }
}

/// The hints for an open line.
pub(super) fn for_line(line: &Line, facts: &PortFacts, report: &Report, setting: &Setting<'_>) -> Hints {
    let (statistics, timing, started, mut hints) =
        (&report.statistics, &facts.timing, setting.started, Hints::default());
    let lately = setting.earlier.lines.get(&line.settings.device).map_or(*statistics, |it| statistics.since(it));
    facts.notes.iter().for_each(|note| hints.add_lasting(note));
    let role = line.settings.role;
    match role {
        Role::Slave => add_wiring(&mut hints, line, report, &lately, setting),
        _ => add_for_remotes(&mut hints, line, statistics, &lately, started),
    }
    if line.echo().is_guessing {
        hints.add(echo_is_guessed(role), true);
    }
    if role != Role::Slave {
        return hints;
    }
    if statistics.unfiltered_echoes > 0 {
        let advice = started.change("echo = true", "--echo true");
        let hint = format!("our own replies come back as traffic, so the adapter hears itself; {advice}");
        hints.add(hint, lately.unfiltered_echoes > 0);
    }
    if statistics.replies_with_our_id > 0 {
        let count = statistics.replies_with_our_id;
        let hint = format!("another device has sent {count} replies with our id; give each device its own id");
        hints.add(hint, lately.replies_with_our_id > 0);
    }
    // With the wrong parity the bits are right, and an adapter that marks whole packets leaves the CRC to judge them.
    let is_suspect =
        |it: &LineStatistics| it.suspect_characters > it.characters / 2 && it.frames(FrameOutcome::Answered) > 0;
    if is_suspect(statistics) || is_suspect(&lately) {
        hints.add(
            "most characters come with a parity or framing error nearby, though their frames are good. If the master \
             gets no replies, its parity differs from ours; if it does, the bus needs bias (docs/boards.md)",
            is_suspect(&lately),
        );
    }
    // A few of each happen on any bus. This gives the count if they are or were many, and whether they are.
    let many = |count: fn(&LineStatistics) -> u64| {
        let is_many = |it: &LineStatistics| count(it) > it.frames(FrameOutcome::Answered) / 10;
        (is_many(statistics) || is_many(&lately)).then(|| (count(statistics), is_many(&lately)))
    };
    if let Some((count, is_present)) =
        many(|it| it.frames(FrameOutcome::TooLate).saturating_sub(it.unconfirmed + it.overdue))
        && statistics.replies_with_our_id == 0
    {
        let hint = format!(
            "other traffic followed {count} requests before the turnaround of {:.1?} had ended; the master's \
             time-out is shorter than that and the port's delay, or something else talks out of turn",
            timing.turnaround
        );
        hints.add(hint, is_present);
    }
    if let Some((count, is_present)) = many(|it| it.unconfirmed) {
        let batching = if timing.batching == Batching::Unknown { ", or set `batching` to shorten it" } else { "" };
        let hint = format!(
            "{count} requests after damage, or of unknown length, went unanswered because the master did not wait for \
             the hold time of {:.0?}; its retries are answered. Give it a longer time-out{batching}",
            timing.hold(0)
        );
        hints.add(hint, is_present);
    }
    if let Some((count, is_present)) = many(|it| it.overdue) {
        hints.add(format!("{count} replies were dropped as overdue; the machine or the disk has stalled"), is_present);
    }
    hints
}

/// How many frames were for our slaves, good, and damaged.
fn shares(statistics: &LineStatistics) -> [u64; 3] {
    let frames = |outcome| statistics.frames(outcome);
    let ours = frames(FrameOutcome::Answered) + frames(FrameOutcome::Unanswered) + frames(FrameOutcome::TooLate);
    let good = ours + frames(FrameOutcome::OtherSlave) + frames(FrameOutcome::Broadcast);
    [ours, good, FrameOutcome::ALL.into_iter().filter(|it| it.is_damage()).map(frames).sum()]
}

/// The usual cause of the line's share of damaged, foreign and own frames, if it has one.
fn add_wiring(hints: &mut Hints, line: &Line, report: &Report, lately: &LineStatistics, setting: &Setting<'_>) {
    let (all, started, format) = (&report.statistics, setting.started, line.settings.format);
    let ([ours, good, damaged], [_, good_lately, damaged_lately]) = (shares(all), shares(lately));
    let has_gaps = |it: &LineStatistics| it.frames(FrameOutcome::Gap) > shares(it)[1];
    if good + damaged == 0 {
        hints.all.push("nothing has been received; check the wiring, the port, and that the master is polling".into());
    } else if has_gaps(all) && line.settings.framing.strictness == Strictness::Strict {
        let advice = started.change("timing = \"auto\"", "--timing auto");
        hints.add(
            format!("pauses void most frames; this port delivers bytes in batches, so {advice}"),
            has_gaps(lately),
        );
    } else if good == 0 || (good_lately == 0 && damaged_lately > 2) {
        let step = match started.app {
            true => "Compare the app's `baud` and `parity` with the master's settings".into(),
            false => {
                let device = line.settings.device.display();
                format!("To find out, {}, and run `rtud doctor --listen --device {device}`", started.stop())
            }
        };
        let advice =
            format!("the baud rate, parity or mode differs from the master's, or wires A and B are swapped. {step}");
        hints.all.push(format!("only character errors and damaged frames; {advice}"));
        let (baud, parity) = (format.baud, word(&format.parity));
        let text = format!("Something is sending, but rtud cannot read it at {baud} baud with parity {parity}");
        hints.unreached = Some(Fault::new(text, advice));
    } else if ours == 0 && all.frames(FrameOutcome::OtherSlave) > 0 {
        let (theirs, ours) = (list(all.other_ids()), list(report.slaves.iter().filter_map(|slave| slave.address)));
        let moved = report.slaves.iter().find(|slave| slave.address != Some(slave.id));
        // In the app, the option `slave` also sets the point.
        let moved = moved.filter(|_| !started.app || started.config.is_some());
        hints.is_moved = moved.is_some();
        hints.all.push(format!(
            "only other ids are on the bus ({theirs}), and this line serves {ours}; the slave id is probably wrong"
        ));
        // An id under which another device answers is not one to take.
        let advice = match (report.requests.foreign_reads.iter().next(), moved) {
            (Some((read, _)), Some(slave)) => format!(
                "a write has given slave {} another id; change the id in the master, or set the point that controls \
                 it, as with `rtud set bus_address={}`",
                slave.id, read.id
            ),
            (Some((read, _)), None) => format!("change the id in the master, or {}", take_id(started, read.id, None)),
            (None, _) => format!(
                "have the master ask for id {ours}; rtud can take only an id under which no other device answers"
            ),
        };
        let text = format!("The master asks for id {theirs}, and rtud serves id {ours}");
        hints.unreached = Some(Fault::new(text, advice));
    } else if all.frames(FrameOutcome::Overrun) > 0 {
        let hint = "the port has lost characters; lower the baud rate or its FIFO trigger (`rtud doctor`)";
        hints.add(hint, lately.frames(FrameOutcome::Overrun) > 0);
    }
    if hints.unreached.is_none() && hints.causes.present.is_empty() {
        add_damage(hints, all, lately);
    }
}

fn add_damage(hints: &mut Hints, all: &LineStatistics, lately: &LineStatistics) {
    let are_many = |[_, good, damaged]: [u64; 3]| damaged > good / 10 + 2;
    if are_many(shares(all)) || are_many(shares(lately)) {
        let hint = "many frames are damaged; check termination, bias and the common wire (docs/boards.md)";
        hints.add(hint, are_many(shares(lately)));
    }
}

/// For a line on which rtud is no slave. Each remote has a cause of its own besides.
fn add_for_remotes(hints: &mut Hints, line: &Line, all: &LineStatistics, lately: &LineStatistics, started: &Started) {
    if line.settings.role == Role::Listen && matches!(shares(all), [_, 0, 1..=u64::MAX]) {
        let (stop, device) = (started.stop(), line.settings.device.display());
        let hint = format!(
            "only damaged frames; the baud rate, parity or mode differs from the master's, or wires A and B are \
             swapped. To find out, {stop}, and run `rtud doctor --listen --device {device}`"
        );
        return hints.add(hint, true);
    }
    add_damage(hints, all, lately);
    if all.unfiltered_echoes > 0 {
        let advice = started.change("echo = true", "--echo true");
        let hint = format!("our own requests come back as traffic, so the adapter hears itself; {advice}");
        hints.add(hint, lately.unfiltered_echoes > 0);
    }
    if all.other_masters_requests > 0 {
        let advice = started.edit("set role = \"listen\" to overhear it");
        hints.add(format!("another master is sending on this bus; {advice}"), lately.other_masters_requests > 0);
    }
}

/// How to serve under `id`, as `profile` if there is one.
pub(super) fn take_id(started: &Started, id: u8, profile: Option<&str>) -> String {
    let (mut keys, mut flags) = (format!("id = {id}"), format!("--slave {id}"));
    if SlaveId::new(id).is_some_and(SlaveId::is_reserved) {
        keys += " and, at the top, reserved_ids = true";
        flags += " --reserved-ids";
    }
    let Some(name) = profile else { return started.change(&keys, &flags) };
    let keys = format!("profile = \"{name}\" and {keys}");
    match &started.config {
        // --profile does not go with --config.
        Some(file) if started.flags.iter().any(|it| it == "--slave") => {
            format!("set {keys} in {file}, and {}", started.change(&keys, &flags))
        }
        _ => started.change(&keys, &format!("--profile {name} {flags}")),
    }
}

pub(super) fn for_lack_of_descriptors(listener: &Listener) -> Option<String> {
    let (room, wanted) = (listener.room(), listener.settings.max_connections);
    (room < wanted).then(|| {
        format!(
            "the limit of open files leaves room for {room} connections, not {wanted}; raise it (LimitNOFILE=, or \
             ulimit -n), or lower `max_connections`"
        )
    })
}

pub(super) fn for_listener(listener: &Listener, setting: &Setting<'_>) -> Hints {
    let (counters, rules, started) = (listener.counters, listener.settings.rules, setting.started);
    let earlier = setting.earlier.listeners.get(&listener.name()).copied().unwrap_or_default();
    let has_risen = |count: fn(&ListenerCounters) -> u64| count(&counters) > count(&earlier);
    let mut hints = Hints::default();
    for_lack_of_descriptors(listener).into_iter().for_each(|hint| hints.add(hint, true));
    if counters.refused_writes > 0 && !listener.settings.writable {
        let (count, advice) = (counters.refused_writes, started.change("writable = true", "--tcp-writable"));
        hints.add(
            format!("{count} writes were refused; if clients may write, {advice}"),
            has_risen(|it| it.refused_writes),
        );
    }
    if let Some(client) = listener.last_refused {
        let (count, advice) = (counters.refused_clients, started.edit("add it to `allow`"));
        let hint = format!("{count} connections were refused, the last from {client}; {advice}");
        hints.add(hint, has_risen(|it| it.refused_clients));
    }
    if counters.unknown_units > 0 {
        let count = counters.unknown_units;
        let hint = format!(
            "{count} requests had a unit id that no slave of this listener has; check the client's, and `slaves`"
        );
        hints.add(hint, has_risen(|it| it.unknown_units));
    }
    if counters.bad_protocol_ids + counters.bad_lengths > 0 && rules.framing == TcpFraming::Mbap {
        let hint = "connections were closed for unreadable requests; the client may need framing = \"rtu\"";
        hints.add(hint, has_risen(|it| it.bad_protocol_ids + it.bad_lengths));
    }
    if counters.bad_crcs > counters.requests + counters.other_slaves && rules.framing == TcpFraming::Rtu {
        hints.add(
            "most of what comes is no RTU frame; the client may need framing = \"mbap\", or a converter the bus's baud \
             rate and parity. If requests get through all the same, a device on the bus is sending junk",
            has_risen(|it| it.bad_crcs),
        );
    }
    // With no request served so far, what turns a client away is the reason.
    let has_had_client = counters.accepted + counters.refused_clients > 0;
    if has_had_client && counters.requests == counters.unknown_units && !hints.causes.present.is_empty() {
        let text = format!("A master is on {}, but its requests reach no slave", listener.name());
        hints.unreached = Some(Fault::new(text, std::mem::take(&mut hints.causes.present).join(". ")));
    }
    if counters.other_slaves > 0 && !rules.shared_bus {
        let advice = started.edit("set shared_bus = true");
        let hint = format!("other slaves' replies come in, and our exceptions collide with them; {advice}");
        hints.add(hint, has_risen(|it| it.other_slaves));
    }
    if counters.guessed_echoes > 0 && counters.guessed_echoes == counters.echoes && rules.echo == EchoMode::Auto {
        hints.add(echo_is_guessed(Role::Slave), has_risen(|it| it.guessed_echoes));
    }
    if counters.evicted > 0 {
        let hint =
            format!("{} idle connections were closed to make room for others; see `max_connections`", counters.evicted);
        hints.add(hint, has_risen(|it| it.evicted));
    }
    hints
}
