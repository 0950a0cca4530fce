//! Writes to a device: their functions, their retries, and their place among the reads.

use rtud::protocol::master::{Cause, Event, Failure, Request};
use rtud::protocol::{Framing, Time, with_crc};
use rtud_image::Table;

use super::bus::{Bus, Sends, exception, holding, ms, rules};
use super::polling::promptly;
use crate::hex::hex;
use crate::simulation::ports::PORTS;

fn write(address: u16, entries: &[u16]) -> Option<Request> {
    Some(Request::write(1, Table::Holding, address, entries, u16::MAX))
}

fn device() -> Bus {
    Bus::new(vec![(rules(1), vec![holding(0, 2, ms(1000))])])
}

fn writes(bus: &mut Bus) -> Vec<Vec<u8>> {
    bus.sent.drain(..).filter(|it| it.0.what_it_reads().is_none()).map(|it| it.0.body().into()).collect()
}

fn outcomes(events: Vec<(usize, Event)>) -> Vec<Result<(), Cause>> {
    events
        .into_iter()
        .filter_map(|(_, it)| if let Event::Written { outcome, .. } = it { Some(outcome) } else { None })
        .collect()
}

/// It answers reads, and gives `answer` to writes.
fn on_writes(answer: impl Fn(&Request) -> Sends) -> impl FnMut(&Request, Time) -> Sends {
    move |request, now| if request.what_it_reads().is_some() { promptly(request, now) } else { answer(request) }
}

#[test]
fn each_kind_of_point_has_its_function_and_touches_nothing_else() {
    let spelled = |table, entries: &[u16], mask| Request::write(17, table, 4, entries, mask).body().to_vec();
    assert_eq!(spelled(Table::Coil, &[1], u16::MAX), hex("11 05 0004 FF00"));
    assert_eq!(spelled(Table::Holding, &[3], u16::MAX), hex("11 06 0004 0003"));
    assert_eq!(spelled(Table::Holding, &[1, 2], u16::MAX), hex("11 10 0004 0002 04 0001 0002"));
    assert_eq!(spelled(Table::Holding, &[0x0500], 0x0F00), hex("11 16 0004 F0FF 0500"));
}

#[test]
fn a_device_without_function_6_gets_function_16_from_then_on() {
    let mut bus = device();
    let mut answer = on_writes(|request| match request.function() {
        6 => vec![(ms(5), with_crc(&exception(request, 1)))],
        _ => promptly(request, Time::ZERO),
    });
    for value in [7, 8] {
        bus.poller.write(0, 0, write(1, &[value]));
        assert_eq!(outcomes(bus.run(ms(500), &mut answer)), [Ok(())]);
    }
    assert_eq!(writes(&mut bus), ["01 06 0001 0007", "01 10 0001 0001 02 0007", "01 10 0001 0001 02 0008"].map(hex));
}

#[test]
fn a_refused_write_is_sent_once_and_an_unanswered_one_with_its_retries() {
    let mut bus = device();
    bus.poller.write(0, 0, write(1, &[7]));
    let refuse = on_writes(|request| vec![(ms(5), with_crc(&exception(request, 3)))]);
    assert_eq!((outcomes(bus.run(ms(5000), refuse)), writes(&mut bus).len()), (vec![Err(Cause::Exception(3))], 1));
    bus.poller.write(0, 0, write(1, &[7]));
    let events = bus.run(ms(60_000), on_writes(|_| Vec::new()));
    assert_eq!((outcomes(events), writes(&mut bus).len()), (vec![Err(Cause::Failure(Failure::Timeout))], 3));
}

#[test]
fn only_the_latest_write_waits_for_a_device_that_is_down() {
    let mut bus = device();
    bus.run(ms(2000), |_, _| Vec::new());
    for value in [7, 8] {
        bus.poller.write(0, 0, write(1, &[value]));
        assert_eq!(bus.run(ms(60_000), |_, _| Vec::new()), []);
    }
    assert_eq!(outcomes(bus.run(ms(3000), promptly)), [Ok(())]);
    assert_eq!(writes(&mut bus), [hex("01 06 0001 0008")]);
}

#[test]
fn an_echo_is_no_acknowledgement() {
    for (name, port) in PORTS {
        let mut bus = Bus::on(port, 9600, Framing::default(), vec![(rules(1), Vec::new())]);
        bus.echoes = true;
        bus.poller.write(0, 0, write(1, &[7]));
        let events = bus.run(ms(5000), on_writes(|_| Vec::new()));
        assert_eq!(outcomes(events), [Err(Cause::Failure(Failure::Timeout))], "{name}");
        bus.poller.write(0, 0, write(1, &[7]));
        assert_eq!(outcomes(bus.run(ms(5000), promptly)), [Ok(())], "{name}");
    }
}

#[test]
fn a_doubled_acknowledgement_does_not_vouch_for_the_next_write() {
    let (mut bus, ack) = (device(), with_crc(&hex("01 10 0000 0002")));
    bus.poller.write(0, 0, write(0, &[1, 1]));
    bus.poller.write(0, 1, write(0, &[2, 2]));
    let mut free_at = Time::ZERO;
    let events = bus.run(ms(5000), |request, now| match request.body().last() {
        _ if request.what_it_reads().is_some() => {
            vec![(free_at.saturating_sub(now), promptly(request, now).remove(0).1)]
        }
        Some(1) => {
            free_at = now + ms(20);
            vec![(ms(5), ack.clone()), (ms(15), ack.clone())]
        }
        _ => Vec::new(),
    });
    assert!(matches!(outcomes(events)[..], [Ok(()), Err(_)]));
}

#[test]
fn a_stream_of_writes_leaves_room_for_the_reads_of_every_device() {
    let mut bus = Bus::new([1, 2].map(|id| (rules(id), vec![holding(0, 2, ms(100))])).into());
    let (mut values, end) = ([0; 2], bus.now + ms(10_000));
    while let Some(step) = bus.step(end, &mut promptly) {
        values[step.device] += usize::from(matches!(step.event, Some(Event::Values { .. })));
        bus.poller.write(0, 0, write(50, &[1]));
        bus.poller.write(0, 1, write(60, &[1, 2]));
    }
    assert!(values.iter().all(|&count| count >= 98), "{values:?}");
    assert!(writes(&mut bus).len() > 300);
}

#[test]
fn a_device_that_answers_no_read_of_its_only_register_still_gets_its_writes() {
    let mut bus = Bus::new(vec![(rules(1), Vec::new())]);
    for value in [7, 8] {
        bus.poller.write(0, 0, write(1, &[value, 0]));
        let events =
            bus.run(ms(1000), |it, now| if it.what_it_reads().is_some() { Vec::new() } else { promptly(it, now) });
        assert_eq!(outcomes(events), [Ok(())]);
    }
    assert_eq!(bus.take_reads().len(), 1);
}

#[test]
fn a_busy_device_gets_the_write_once_it_is_free() {
    let (mut bus, end) = (device(), ms(1500));
    bus.poller.write(0, 0, write(1, &[7]));
    assert_eq!(outcomes(bus.run(end, |request, _| vec![(ms(5), with_crc(&exception(request, 6)))])), []);
    assert_eq!(outcomes(bus.run(ms(200), promptly)), [Ok(())]);
}
