//! When requests are sent: silence, periods, retries, the share of failing devices, and splitting.

use std::time::Duration;

use rtud::protocol::master::{Cause, Event, FAILURES_SHARE, Failure, Request, Rules};
use rtud::protocol::{Framing, Mode, Strictness, Time, with_crc};

use super::bus::{Bus, Sends, TIMEOUT, exception, holding, ms, reply_to, rules};
use crate::simulation::ports::{PORTS, Port};

/// Each register holds its address.
pub fn promptly(request: &Request, _: Time) -> Sends {
    vec![(ms(5), with_crc(&reply_to(request, |address| address)))]
}

fn refusing(is_refused: impl Fn(u16, usize) -> bool, code: u8) -> impl FnMut(&Request, Time) -> Sends {
    move |request, now| match request.what_it_reads() {
        Some((_, range)) if is_refused(range.first(), range.count()) => {
            vec![(ms(5), with_crc(&exception(request, code)))]
        }
        _ => promptly(request, now),
    }
}

#[test]
fn every_request_follows_t35_of_silence_and_no_more_on_every_port() {
    for (name, port) in PORTS {
        for (baud, echoes) in [(1200, false), (9600, true), (115_200, false), (115_200, true)] {
            let mut bus = Bus::on(port, baud, Framing::default(), vec![(rules(1), vec![holding(0, 1, ms(1))])]);
            (bus.echoes, bus.now) = (echoes, bus.now + ms(1000));
            let timing = bus.timing;
            let events = bus.run(ms(2000), |request, _| vec![(timing.t35, with_crc(&reply_to(request, |_| 7)))]);
            assert_eq!(events.len(), bus.sent.len(), "{name} at {baud}");
            let most =
                timing.t35 + port.delay(&timing) + ms(1) / 10 + if port == Port::Pty { timing.of(8) } else { ms(0) };
            assert!(
                bus.sent[1..].iter().all(|(.., silence)| (timing.t35..=most).contains(silence)),
                "{name} at {baud}"
            );
        }
    }
}

#[test]
fn ascii_and_strict_lines_are_polled_too() {
    let ascii = Framing { mode: Mode::Ascii, ..Framing::default() };
    for framing in [ascii, Framing { strictness: Strictness::Strict, ..Framing::default() }] {
        let mut bus = Bus::on(PORTS[5].1, 9600, framing, vec![(rules(1), vec![holding(7, 2, ms(200))])]);
        let events =
            bus.run(ms(1000), |request, _| vec![(ms(5), framing.mode.encode(&reply_to(request, |it| it)).to_vec())]);
        assert_eq!(events.len(), 5);
        assert!(events.iter().all(|(_, event)| matches!(event, Event::Values { entries, .. } if entries == &[7, 8])));
    }
}

#[test]
fn the_first_request_waits_out_a_reply_to_an_earlier_process() {
    let mut bus = Bus::new(vec![(rules(1), vec![holding(0, 1, ms(1000))])]);
    bus.schedule(bus.now + TIMEOUT - ms(10), with_crc(&[1, 3, 2, 0, 99]));
    let events = bus.run(ms(500), |request, _| vec![(TIMEOUT - ms(5), with_crc(&reply_to(request, |_| 1)))]);
    assert!(matches!(&events[..], [(_, Event::Values { entries, .. })] if entries == &[1]));
}

#[test]
fn a_pause_is_kept_before_each_request_to_the_device_that_needs_it() {
    let wanted = vec![holding(0, 1, ms(1))];
    let mut bus = Bus::new(vec![(Rules { pause: ms(60), ..rules(1) }, wanted.clone()), (rules(2), wanted)]);
    bus.run(ms(2000), promptly);
    assert!(bus.sent.len() > 40);
    assert!(bus.sent.iter().all(|(request, _, silence)| (*silence >= ms(60)) == (request.id() == 1)));
}

#[test]
fn each_read_keeps_its_own_period() {
    let mut bus = Bus::new(vec![(rules(1), vec![holding(0, 2, ms(200)), holding(500, 4, ms(1000))])]);
    bus.run(ms(10_000), promptly);
    let reads = bus.take_reads();
    assert_eq!([0, 500].map(|first| reads.iter().filter(|read| read.0 == first).count()), [50, 10]);
}

#[test]
fn the_timeout_is_for_the_start_of_the_reply_however_long_that_takes() {
    let mut bus = Bus::on(PORTS[0].1, 1200, Framing::default(), vec![(rules(1), vec![holding(0, 125, ms(60_000))])]);
    assert_eq!(bus.run(ms(5000), promptly).len(), 1);
}

#[test]
fn retries_are_bounded_and_then_the_device_is_down_until_it_answers() {
    for retries in [0, 2] {
        let mut bus = Bus::new(vec![(Rules { retries, ..rules(1) }, vec![holding(0, 2, ms(5000))])]);
        assert_eq!(bus.run(ms(4000), |_, _| Vec::new()), []);
        assert_eq!(bus.take_reads().len(), 1 + usize::from(retries));
        assert_eq!(bus.poller.health(0).cause, Some(Cause::Failure(Failure::Timeout)));
        assert_eq!(bus.run(ms(2000), promptly).len(), 1);
        assert_eq!(bus.poller.health(0).cause, None);
    }
}

#[test]
fn failing_devices_together_take_no_more_than_their_share() {
    let polls_beside = |failing: u8, how: fn(&Request, Time) -> Sends| {
        let wanted = vec![holding(0, 2, ms(1)), holding(500, 2, ms(1))];
        let mut bus = Bus::new((1..=1 + failing).map(|id| (rules(id), wanted.clone())).collect());
        let mut devices =
            |request: &Request, now| if request.id() == 1 { promptly(request, now) } else { how(request, now) };
        bus.run(ms(10_000), &mut devices);
        let polls = bus.run(ms(60_000), &mut devices).iter().filter(|(device, _)| *device == 0).count();
        // They are still tried, and so found when they are back.
        let back = bus.run(ms(30_000), promptly);
        assert!((0..=usize::from(failing)).all(|device| back.iter().any(|it| it.0 == device)));
        polls as f64
    };
    let ways: [fn(&Request, Time) -> Sends; 3] = [
        |_, _| Vec::new(),
        |request, _| vec![(ms(90), with_crc(&exception(request, 4)))],
        |request, _| vec![(ms(90), reply_to(request, |_| 0))],
    ];
    let (alone, share) = (polls_beside(0, ways[0]), 1.0 / f64::from(FAILURES_SHARE));
    for (failing, how) in [1, 5].into_iter().flat_map(|failing| ways.map(|how| (failing, how))) {
        let loss = 1.0 - polls_beside(failing, how) / alone;
        assert!((share / 2.0..share + 0.01).contains(&loss), "{failing} devices cost {loss}");
    }
}

fn four_values() -> Bus {
    Bus::new(vec![(rules(1), [0, 2, 10, 12].map(|first| holding(first, 2, ms(1000))).into())])
}

#[test]
fn a_read_across_a_gap_is_split_where_it_is_refused_and_stays_so() {
    for code in [2, 3] {
        let (mut bus, mut device) =
            (four_values(), refusing(|first, count| first < 10 && first as usize + count > 4, code));
        bus.run(ms(900), &mut device);
        assert_eq!(bus.take_reads(), [(0, 14), (0, 4), (10, 4)]);
        bus.run(ms(3_600_000), &mut device);
        assert_eq!(bus.take_reads(), [(0, 4), (10, 4)].repeat(3600));
    }
}

#[test]
fn a_read_that_gets_silence_while_shorter_ones_work_is_split_too() {
    let mut bus = four_values();
    let mut device =
        |request: &Request, now| if request.reply_length() > 11 { Vec::new() } else { promptly(request, now) };
    bus.run(ms(5000), &mut device);
    bus.take_reads();
    bus.run(ms(2000), &mut device);
    assert_eq!(bus.take_reads(), [(0, 4), (10, 4)].repeat(2));
}

#[test]
fn one_refused_value_takes_no_other_with_it_and_is_tried_rarely() {
    let (mut bus, mut device) = (four_values(), refusing(|first, count| first <= 2 && first as usize + count > 2, 2));
    bus.run(ms(60_000), &mut device);
    bus.take_reads();
    bus.run(ms(20_000), &mut device);
    let reads = bus.take_reads();
    assert_eq!([(0, 2), (2, 2), (10, 4)].map(|read| reads.iter().filter(|it| **it == read).count()), [20, 2, 20]);
    let causes: Vec<_> = bus.poller.health(0).reads.iter().map(|read| read.cause).collect();
    assert_eq!(causes, [None, Some(Cause::Exception(2)), None]);
}

#[test]
fn a_device_that_refuses_all_for_a_night_gets_its_wide_read_back() {
    let mut bus = four_values();
    bus.run(ms(5000), promptly);
    bus.run(Duration::from_secs(3600), refusing(|_, _| true, 2));
    assert!(bus.take_reads().len() < 5 * 3600);
    bus.run(ms(15_000), promptly);
    bus.take_reads();
    bus.run(ms(3000), promptly);
    assert_eq!(bus.take_reads(), [(0, 14); 3]);
}

#[test]
fn neither_one_refusal_nor_lost_replies_split_a_read_that_has_worked() {
    let mut bus = four_values();
    bus.run(ms(900), promptly);
    bus.run(ms(1000), refusing(|_, _| true, 2));
    bus.run(ms(30_000), |request, now| if request.reply_length() > 11 { Vec::new() } else { promptly(request, now) });
    assert_eq!(bus.poller.health(0).reads.len(), 1);
}

#[test]
fn a_line_that_is_never_silent_gets_no_request() {
    let mut bus = four_values();
    (0..5000).for_each(|at| bus.schedule(bus.now + ms(at), vec![0x55]));
    bus.run(ms(4000), promptly);
    assert_eq!((bus.sent.len(), bus.poller.health(0).cause), (0, Some(Cause::Failure(Failure::NeverSilent))));
}

#[test]
fn a_silent_long_read_is_split_behind_a_gateway_and_without_retries_too() {
    for (retries, gateway) in [(0, false), (2, true), (0, true)] {
        let wanted = [0, 2, 10, 12].map(|first| holding(first, 2, ms(1000)));
        let mut bus = Bus::new(vec![(Rules { retries, ..rules(1) }, wanted.into())]);
        let mut device = |request: &Request, now| match request.reply_length() {
            ..=11 => promptly(request, now),
            _ => gateway.then(|| (ms(50), with_crc(&exception(request, 11)))).into_iter().collect(),
        };
        bus.run(ms(30_000), &mut device);
        assert_eq!(bus.run(ms(2000), &mut device).len(), 4, "{retries} retries");
    }
}

#[test]
fn a_device_that_is_deaf_just_after_its_replies_gets_a_rest_and_keeps_its_reads() {
    let mut bus = Bus::new(vec![(
        rules(1),
        vec![holding(0, 2, ms(1000)), holding(2, 2, ms(1000)), holding(500, 2, ms(1000)), holding(502, 4, ms(1000))],
    )]);
    let mut deaf_until = Time::ZERO;
    let events = bus.run(Duration::from_secs(3600), |request, now| {
        let hears = now >= deaf_until;
        deaf_until = if hears { now + ms(65) } else { deaf_until };
        if hears { promptly(request, now) } else { Vec::new() }
    });
    assert!(events.len() >= 2 * 3600 - 10, "{}", events.len());
    assert_eq!(bus.poller.health(0).reads.len(), 2);
}

#[test]
fn silent_addresses_take_no_good_one_with_them() {
    let wanted = [0, 100, 200, 300].map(|first| holding(first, 1, ms(1000)));
    let mut bus = Bus::new(vec![(rules(1), wanted.into()), (rules(2), vec![holding(0, 1, ms(200))])]);
    let events = bus.run(
        ms(60_000),
        |request, now| if request.body()[2..4] == [0, 0] { promptly(request, now) } else { Vec::new() },
    );
    assert!(events.iter().filter(|(device, _)| *device == 0).count() >= 50, "{}", events.len());
}

#[test]
fn a_sound_device_is_not_kept_waiting_when_many_others_fail_at_once() {
    let every = |id| if id == 1 { ms(50) } else { ms(1000) };
    let mut bus = Bus::new((1..=13).map(|id| (rules(id), vec![holding(0, 2, every(id))])).collect());
    bus.run(ms(2500), promptly);
    bus.sent.clear();
    bus.run(ms(10_000), |request, now| if request.id() == 1 { promptly(request, now) } else { Vec::new() });
    let polls: Vec<_> = bus.sent.iter().filter(|it| it.0.id() == 1).map(|it| it.1).collect();
    assert!(polls.windows(2).all(|pair| pair[1] - pair[0] < 2 * TIMEOUT));
}
