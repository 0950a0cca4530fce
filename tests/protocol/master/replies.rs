//! Which replies become values, case by case.

use std::time::Duration;

use rtud::protocol::master::{Cause, Event, Request, Rules};
use rtud::protocol::{EchoMode, Framing, Time, with_crc};

use super::bus::{Bus, Sends, TIMEOUT, exception, holding, ms, reply_to, rules};
use super::polling::promptly;
use crate::simulation::ports::Port;

/// Two reads whose replies look alike.
fn twins(count: usize) -> Bus {
    Bus::new(vec![(rules(1), vec![holding(10, count, ms(50)), holding(500, count, ms(50))])])
}

/// Each register must hold its address, and both reads must have given values.
#[track_caller]
fn assert_right(events: &[(usize, Event)]) {
    let mut firsts = Vec::new();
    for (_, event) in events {
        let Event::Values { range, entries, .. } = event else { panic!("{event:?}") };
        assert_eq!(*entries, (range.first()..=range.last()).collect::<Vec<_>>());
        firsts.push(range.first());
    }
    assert!(firsts.contains(&10) && firsts.contains(&500), "{firsts:?}");
}

/// A device that answers in order, and takes `first` for its third request. That reply has spoiled data.
fn stalling(first: Duration) -> impl FnMut(&Request, Time) -> Sends {
    let (mut count, mut free_at) = (0, Time::ZERO);
    move |request, now| {
        count += 1;
        free_at = free_at.max(now) + if count == 3 { first } else { ms(5) };
        vec![(free_at - now, with_crc(&reply_to(request, |address| if count == 3 { 999 } else { address })))]
    }
}

#[test]
fn a_late_reply_is_never_a_value_however_late_it_is() {
    for (count, late) in
        [1, 2, 10].into_iter().flat_map(|count| (110..30_000).step_by(197).map(move |late| (count, late)))
    {
        assert_right(&twins(count).run(ms(late + 5000), stalling(ms(late))));
    }
}

#[test]
fn a_device_that_is_always_late_gives_nothing_and_the_cause_says_so() {
    let mut bus = twins(2);
    let events = bus.run(ms(60_000), |request, _| vec![(TIMEOUT + ms(40), with_crc(&reply_to(request, |it| it)))]);
    assert_eq!(events, []);
    let health = bus.poller.health(0);
    assert_eq!((health.cause, health.reads.len()), (Some(Cause::Late), 2));
}

#[test]
fn a_doubled_reply_is_not_the_next_requests() {
    for gap in 0..40 {
        let mut free_at = Time::ZERO;
        assert_right(&twins(2).run(ms(3000), |request, now| {
            let (reply, first) = (with_crc(&reply_to(request, |it| it)), free_at.saturating_sub(now) + ms(3));
            let is_doubled = request.what_it_reads().is_some_and(|(_, range)| range.count() == 2);
            free_at = now + first + ms(gap);
            [(first, reply.clone()), (first + ms(gap), reply)][..1 + usize::from(is_doubled)].into()
        }));
    }
}

#[test]
fn equal_values_in_reads_that_look_alike_cost_nothing_while_they_stay() {
    let mut bus = twins(2);
    let zeros = |request: &Request, _| vec![(ms(5), with_crc(&reply_to(request, |_| 0)))];
    bus.run(ms(1000), zeros);
    bus.take_reads();
    assert_eq!(bus.run(ms(5000), zeros).len(), 200);
    assert_eq!(bus.take_reads().len(), 200);
}

#[test]
fn an_exception_to_the_check_settles_it_too() {
    let (mut bus, mut count) = (twins(1), 0);
    let mut device = |request: &Request, now| {
        count += 1;
        match request.reply_length() {
            _ if count == 1 => Vec::new(),
            5 => promptly(request, now),
            _ => vec![(ms(5), with_crc(&exception(request, 2)))],
        }
    };
    assert_right(&bus.run(3 * TIMEOUT, &mut device));
}

#[test]
fn a_device_that_ignores_the_check_is_read_again_after_ten_seconds() {
    let (mut bus, mut count) = (twins(1), 0);
    let mut device = |request: &Request, now| {
        count += 1;
        if count == 1 || request.reply_length() != 5 { Vec::new() } else { promptly(request, now) }
    };
    assert_eq!(bus.run(ms(10_000), &mut device), []);
    assert_right(&bus.run(ms(1000), &mut device));
}

#[test]
fn a_reply_that_was_written_off_is_no_value_if_it_comes_after_all() {
    for late in (9000..25_000).step_by(97) {
        let mut stalling = stalling(ms(late));
        let ignores_checks =
            |request: &Request, now| if request.reply_length() == 5 { stalling(request, now) } else { Vec::new() };
        assert_right(&twins(1).run(ms(late + 5000), ignores_checks));
    }
}

#[test]
fn a_reply_of_another_id_function_or_length_is_passed_over_and_the_right_one_taken() {
    assert_right(&twins(2).run(ms(2000), |request, now| {
        let others: [&[u8]; 4] =
            [&[2, 3, 4, 9, 9, 9, 9], &[1, 4, 4, 9, 9, 9, 9], &[1, 3, 6, 9, 9, 9, 9, 9, 9], &[1, 0x84, 2]];
        others.into_iter().zip(1..).map(|(body, at)| (ms(at), with_crc(body))).chain(promptly(request, now)).collect()
    }));
}

#[test]
fn the_reply_to_another_masters_request_is_not_ours() {
    let (theirs, their_reply) = (with_crc(&[1, 3, 0, 77, 0, 2]), with_crc(&[1, 3, 4, 9, 9, 9, 9]));
    let mut count = 0;
    assert_right(&twins(2).run(ms(2000), |request, now| {
        count += 1;
        if count == 3 { vec![(ms(2), theirs.clone()), (ms(9), their_reply.clone())] } else { promptly(request, now) }
    }));
    // Its request comes while none of ours is open, and is answered only after our next is due.
    for asked in (450..700).step_by(10) {
        let mut bus = Bus::new(vec![(rules(1), vec![holding(10, 2, ms(500)), holding(500, 2, ms(500))])]);
        let answered = bus.now + ms(asked + 40);
        bus.schedule(bus.now + ms(asked), theirs.clone());
        bus.schedule(answered, their_reply.clone());
        assert_right(&bus.run(ms(2000), |request, _| vec![(ms(45), with_crc(&reply_to(request, |it| it)))]));
    }
}

#[test]
fn an_echo_with_a_stray_behind_it_is_no_reply_even_where_echoes_are_ruled_out() {
    let framing = Framing { echo: EchoMode::Silent, ..Framing::default() };
    let mut bus = Bus::on(Port::Pty, 9600, framing, vec![(rules(1), vec![holding(0x0400, 2, ms(50))])]);
    assert_eq!(bus.run(ms(2000), |request, _| vec![(ms(1), [with_crc(request.body()), vec![0]].concat())]), []);
}

#[test]
fn a_slow_reply_to_an_earlier_process_is_not_ours() {
    for (late, count) in (900..2900).step_by(100).flat_map(|late| [1, 2].map(|count| (late, count))) {
        let wanted = vec![holding(10, 2, ms(1)), holding(500, 2, ms(1))];
        let mut bus = Bus::new(vec![(Rules { timeout: ms(3000), ..rules(1) }, wanted)]);
        let mut free_at = bus.now + ms(late);
        bus.schedule(free_at, with_crc(&[&[1, 3, 2 * count], &[9; 4][..2 * usize::from(count)]].concat()));
        assert_right(&bus.run(ms(20_000), |request, now| {
            free_at = free_at.max(now) + ms(1400);
            vec![(free_at - now, with_crc(&reply_to(request, |it| it)))]
        }));
    }
}

#[test]
fn a_device_that_has_fallen_a_reply_behind_unnoticed_is_in_step_again_after_ten_seconds() {
    let (mut bus, mut free_at) =
        (Bus::new(vec![(rules(1), vec![holding(10, 2, ms(1)), holding(500, 2, ms(1))])]), Time::ZERO);
    let mut device = |request: &Request, now: Time| {
        let is_first = free_at.is_zero();
        free_at = free_at.max(now) + ms(20);
        let unasked = is_first.then(|| (ms(1), with_crc(&[1, 3, 4, 9, 9, 9, 9])));
        unasked.into_iter().chain([(free_at - now, with_crc(&reply_to(request, |it| it)))]).collect()
    };
    bus.run(ms(10_500), &mut device);
    assert_right(&bus.run(ms(1000), &mut device));
}

#[test]
fn the_data_that_follows_an_acknowledgement_is_not_the_next_requests() {
    let mut count = 0;
    assert_right(&twins(2).run(ms(1000), |request, _| {
        count += 1;
        let data = (ms(if count == 4 { 30 } else { 20 }), with_crc(&reply_to(request, |it| it)));
        (count == 3).then(|| (ms(5), with_crc(&exception(request, 5)))).into_iter().chain([data]).collect()
    }));
}

#[test]
fn another_masters_read_is_known_at_any_address() {
    for page in 0..8 {
        let (theirs, mut count) = (with_crc(&[1, 3, page, 2, 0, 1]), 0);
        assert_right(&twins(1).run(ms(1000), |request, now| {
            count += 1;
            let rival = vec![(ms(2), theirs.clone()), (ms(9), with_crc(&[1, 3, 2, 9, 9]))];
            if count == 3 { rival } else { promptly(request, now) }
        }));
    }
}

#[test]
fn a_converters_other_client_is_noticed_and_its_replies_are_not_ours() {
    let mut bus =
        Bus::new(vec![(rules(1), vec![holding(10, 2, ms(500)), holding(500, 2, ms(500))])]).behind_converter();
    (0..1000).for_each(|turn| bus.schedule(bus.now + ms(330 + 173 * turn), with_crc(&[1, 3, 4, 9, 9, 9, 9])));
    let slowly = |request: &Request, _| vec![(ms(40), with_crc(&reply_to(request, |it| it)))];
    assert_right(&bus.run(ms(170_000), slowly));
    assert!(bus.poller.health(0).is_shared);
    bus.run(ms(70_000), slowly);
    assert!(!bus.poller.health(0).is_shared);
}
