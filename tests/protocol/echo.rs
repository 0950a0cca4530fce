//! Adapters that hear themselves, and masters that repeat themselves.

use rtud::protocol::FrameOutcome::*;
use rtud::protocol::{Batching, EchoMode, Mode, Strictness, Timing, crc};

use crate::rig::*;

const WRITE: &str = "11 06 0000 0001";
const READ: &str = "11 03 0000 0001";

/// Sends a request, and returns its reply as it starts.
#[track_caller]
fn ask(rig: &mut Rig, request: &[u8]) -> Vec<u8> {
    rig.send(request);
    let reply = rig.reply();
    assert!(!reply.is_empty(), "no reply to {request:02X?}");
    reply
}

/// Sends a request as soon after a reply of 8 bytes as a master may.
fn ask_at_once(rig: &mut Rig, request: &[u8]) -> Vec<u8> {
    rig.stays_silent(rig.timing.of(8) + rig.timing.t35);
    rig.send(request);
    rig.reply()
}

#[test]
fn an_echo_never_starts_a_loop_even_after_the_first_request() {
    let lines = [(Mode::Rtu, Strictness::Auto), (Mode::Rtu, Strictness::Strict), (Mode::Ascii, Strictness::Auto)];
    for (line, echo) in lines.into_iter().flat_map(|it| [(it, EchoMode::Auto), (it, EchoMode::Echoes)]) {
        for request in [WRITE, READ, "11 05 0000 FF00", "11 08 0000 1234 5678", "11 16 0000 0001 0002", "11 41"] {
            for (delay, batch) in [(ms(0), 1), (ms(0), 8), (ms(16), 600)] {
                let mut rig = Rig::with(|plan| {
                    (plan.framing.mode, plan.framing.strictness, plan.framing.echo) = (line.0, line.1, echo);
                });
                for _ in 0..3 {
                    let reply = ask(&mut rig, &line.0.encode(&hex(request)));
                    rig.stays_silent(delay);
                    reply.chunks(batch).for_each(|part| rig.send(part));
                    rig.stays_silent(ms(5));
                    assert_eq!(rig.outcomes(), [Answered, Echo]);
                }
                assert_eq!(rig.counters().bus_messages, 3);
            }
        }
    }
}

#[test]
fn an_echo_is_known_behind_the_glitch_of_the_driver_switching_on() {
    for mode in [Mode::Rtu, Mode::Ascii] {
        for glitch in ["00", "FF 00", "7F", "FC", "11", "3A"] {
            let mut rig = Rig::with(|plan| plan.framing.mode = mode);
            let reply = ask(&mut rig, &mode.encode(&hex(WRITE)));
            rig.trickle(&[hex(glitch), reply].concat());
            rig.stays_silent(PATIENCE);
            assert_eq!(rig.outcomes(), [Answered, Echo], "{mode:?}, {glitch}");
        }
    }
}

#[test]
fn a_request_may_share_a_read_with_the_echo() {
    let mut rig = Rig::new();
    let reply = ask(&mut rig, &rtu(WRITE));
    assert_eq!(rig.exchange(&[reply, rtu(WRITE)].concat()), rtu(WRITE));
}

#[test]
fn a_damaged_echo_is_damage_and_teaches_nothing() {
    let mut rig = Rig::new();
    let reply = ask(&mut rig, &rtu(WRITE));
    rig.trickle(&changed(reply, |it| it[4] ^= 1));
    rig.stays_silent(PATIENCE);
    assert_eq!((rig.outcomes(), rig.report().echo), (vec![Answered, BadCrc], EchoMode::Auto));
}

#[test]
fn what_follows_a_reply_teaches_whether_the_adapter_echoes() {
    let mut rig = Rig::new();
    let reply = ask(&mut rig, &rtu(READ));
    rig.send(&reply);
    assert_eq!(rig.report().echo, EchoMode::Echoes);
    ask(&mut rig, &rtu(READ));
    for belief in [EchoMode::Auto, EchoMode::Silent] {
        assert_eq!(ask_at_once(&mut rig, &rtu(READ)), reply);
        assert_eq!(rig.report().echo, belief);
    }
    rig.send(&reply);
    assert_eq!(rig.report().echo, EchoMode::Echoes);
}

#[test]
fn a_fast_repeat_is_taken_for_an_echo_only_while_nothing_is_known_of_adapter_or_port() {
    let write = rtu(WRITE);
    let mut rig = Rig::new();
    ask(&mut rig, &write);
    assert!(!rig.line.station.echo().is_guessing);
    assert_eq!(ask_at_once(&mut rig, &write), b"");
    assert!(rig.line.station.echo().is_guessing);
    ask(&mut rig, &write);
    rig.stays_silent(rig.timing.hold(0) + TICK);
    assert_eq!(ask(&mut rig, &write), write);

    for (echo, first) in [(EchoMode::Auto, READ), (EchoMode::Silent, WRITE)] {
        let mut rig = Rig::with(|plan| plan.framing.echo = echo);
        ask(&mut rig, &rtu(first));
        (0..3).for_each(|_| assert_eq!(ask_at_once(&mut rig, &write), write));
    }
}

#[test]
fn a_request_that_begins_with_its_own_reply_can_be_repeated() {
    let head = |address: u16| hex(&format!("11 10 {address:04X} 0001"));
    let head = (0..3000).map(head).find(|head| crc(head)[0] == 2).unwrap();
    let reply = Mode::Rtu.encode(&head);
    let request = Mode::Rtu.encode(&[&reply[..], &[7]].concat());
    let mut rig = Rig::new();
    ask(&mut rig, &rtu(READ));
    (0..3).for_each(|_| assert_eq!(ask_at_once(&mut rig, &request), *reply));
}

#[test]
fn a_request_that_is_the_start_of_the_last_reply_is_answered() {
    let mut rig = Rig::new();
    let request = rtu("11 03 0600 0001");
    rig.check(&format!("10 0000 0003 06 000001 {:02X}{:02X} 00", request[6], request[7]), "10 0000 0003");
    assert!(ask(&mut rig, &rtu("11 03 0000 0003")).starts_with(&request));
    assert_eq!(ask_at_once(&mut rig, &request), rtu("11 03 02 0000"));
}

#[test]
fn noise_in_the_place_of_an_echo_keeps_its_distance_from_the_next_request() {
    let mut rig = Rig::new();
    ask(&mut rig, &rtu(WRITE));
    for part in [vec![0x11], rtu(READ)] {
        rig.stays_silent(ms(6));
        rig.trickle(&part);
    }
    rig.replies(&rtu("11 03 02 0001"));
}

#[test]
fn an_echo_may_come_as_much_later_as_the_driver_is_delayed() {
    let mut rig = Rig::with(|plan| plan.timing.driver_delay = ms(200));
    let reply = ask(&mut rig, &rtu(WRITE));
    rig.stays_silent(ms(200) + rig.timing.hold(0));
    assert_eq!(rig.exchange(&reply), b"");
    assert_eq!(rig.outcomes(), [Answered, Echo]);
}

/// Lines whose ports keep bytes back for less time than a repeat takes, with the longest that they do.
fn quick_ports() -> impl Iterator<Item = (Timing, std::time::Duration)> {
    [1200, 19200, 115_200].into_iter().flat_map(|baud| {
        let timing = Timing::new(baud, 11);
        [(Batching::Fifo(1), ms(0)), (Batching::Fifo(16), timing.of(4)), (Batching::Timer(ms(1)), ms(1))]
            .map(|(batching, delay)| (Timing { batching, ..timing }, delay))
    })
}

#[test]
fn where_the_batching_is_known_a_fast_repeat_is_answered_from_the_first() {
    for (timing, _) in quick_ports() {
        let (mut rig, write) = (Rig::with(|plan| plan.timing = timing), rtu(WRITE));
        ask(&mut rig, &write);
        (0..5).for_each(|_| assert_eq!(ask_at_once(&mut rig, &write), write, "{timing:?}"));
        assert_eq!(rig.report().echo, EchoMode::Silent);
    }
}

#[test]
fn where_the_batching_is_known_the_echo_of_a_write_is_still_dropped() {
    let slow_timer = (Timing { batching: Batching::Timer(ms(16)), ..Timing::new(19200, 11) }, ms(16));
    for (timing, delay) in quick_ports().chain([slow_timer]) {
        let mut rig = Rig::with(|plan| plan.timing = timing);
        for _ in 0..5 {
            let reply = ask(&mut rig, &rtu(WRITE));
            rig.stays_silent(delay);
            assert_eq!(rig.exchange(&reply), b"", "{timing:?}");
        }
    }
}

#[test]
fn the_kernels_usual_delay_does_not_turn_an_echo_into_a_repeat_at_the_highest_rates() {
    let timing = Timing { batching: Batching::Fifo(16), ..Timing::new(921_600, 11) };
    let mut rig = Rig::with(|plan| plan.timing = timing);
    let reply = ask(&mut rig, &rtu(WRITE));
    rig.stays_silent(ms(1) / 2);
    assert_eq!(rig.exchange(&reply), b"");
}

#[test]
fn a_delay_of_our_own_does_not_turn_an_echo_into_a_repeat() {
    let mut rig = Rig::with(|plan| plan.timing.batching = Batching::Fifo(16));
    let reply = ask(&mut rig, &rtu(WRITE));
    rig.line.now += ms(100);
    rig.line.read(&chars(&reply));
    assert_eq!(rig.reply(), b"");
}

/// Sends `request` to a line that returns each reply as `returned` says, and counts the replies, up to 2000.
fn replies_to(rig: &mut Rig, request: &[u8], returned: impl Fn(&mut Rig, &[u8])) -> usize {
    rig.send(request);
    let next = |_: &usize| {
        let reply = rig.reply();
        if !reply.is_empty() {
            returned(rig, &reply);
        }
        !reply.is_empty()
    };
    (0..2000).take_while(next).count()
}

#[test]
fn junk_before_each_echo_starts_no_loop() {
    let lines = [(Mode::Rtu, Strictness::Auto), (Mode::Rtu, Strictness::Strict), (Mode::Ascii, Strictness::Auto)];
    let junks = ["00 00 00", "FF 00 FF FF 00", "A7 93 C1", "11 06 00", "05 03 FA 01"].map(hex);
    for ((mode, strictness), (echo, most)) in lines
        .into_iter()
        .flat_map(|line| [(EchoMode::Echoes, 1), (EchoMode::Auto, 1), (EchoMode::Silent, 3)].map(|echo| (line, echo)))
    {
        let mut rig = Rig::with(|plan| {
            (plan.framing.mode, plan.framing.strictness, plan.framing.echo) = (mode, strictness, echo);
        });
        for request in
            [WRITE, READ, "11 05 0000 FF00", "11 08 0000 1234 5678", "11 01 0000 0018", "11 10 0000 0001 02 0001"]
        {
            for junk in junks.iter().chain([&vec![0x55; 300]]) {
                for pause in [ms(0), ms(3), ms(25)] {
                    let replies = replies_to(&mut rig, &mode.encode(&hex(request)), |rig, reply| {
                        junk.chunks(8).for_each(|part| rig.send(part));
                        rig.stays_silent(pause);
                        rig.send(reply);
                    });
                    assert!(
                        (1..=most).contains(&replies),
                        "{replies} to {request} behind {junk:02X?}, {mode:?}, {echo:?}"
                    );
                }
            }
        }
    }
}

#[test]
fn an_adapter_that_is_known_to_echo_may_be_slow_behind_its_junk() {
    let mut rig = Rig::with(|plan| plan.framing.echo = EchoMode::Echoes);
    let replies = replies_to(&mut rig, &rtu(WRITE), |rig, reply| {
        rig.send(b"junk");
        rig.stays_silent(ms(200));
        rig.send(reply);
    });
    assert_eq!(replies, 1);
}

#[test]
fn an_echo_that_the_next_request_has_overtaken_is_not_executed() {
    let mut rig = Rig::with(|plan| plan.framing.echo = EchoMode::Echoes);
    let replies = [WRITE, "11 06 0000 0002"].map(|request| {
        let reply = ask(&mut rig, &rtu(request));
        rig.stays_silent(ms(60));
        reply
    });
    for reply in replies {
        rig.send(&reply);
        rig.stays_silent(ms(60));
    }
    assert_eq!((rig.outcomes(), rig.holding(0, 1)), (vec![Answered, Answered, Echo, Echo], vec![2]));
}

#[test]
fn an_echo_that_is_denied_or_doubled_ends_too() {
    let at_next_tick = |rig: &mut Rig, reply: &[u8]| {
        rig.stays_silent(ms(16));
        rig.send(reply);
    };
    let mut denied =
        Rig::with(|plan| (plan.framing.echo, plan.timing.batching) = (EchoMode::Silent, Batching::Timer(ms(16))));
    assert_eq!(replies_to(&mut denied, &rtu(READ), |rig, reply| rig.send(reply)), 1);
    assert_eq!(replies_to(&mut denied, &rtu(WRITE), at_next_tick), 1000);
    assert_eq!(denied.report().statistics.unfiltered_echoes, 2);
    let mut doubled = Rig::with(|plan| plan.framing.echo = EchoMode::Echoes);
    assert_eq!(replies_to(&mut doubled, &rtu(WRITE), |rig, reply| rig.send(&reply.repeat(2))), 1000);
}

#[test]
fn a_master_may_repeat_a_write_as_fast_as_the_standard_allows() {
    for echo in [EchoMode::Silent, EchoMode::Echoes] {
        let mut rig = Rig::with(|plan| (plan.framing.echo, plan.timing.batching) = (echo, Batching::Fifo(16)));
        let replies = replies_to(&mut rig, &rtu(WRITE), |rig, reply| {
            if echo == EchoMode::Echoes {
                rig.send(reply)
            } else {
                rig.stays_silent(rig.timing.of(reply.len()))
            }
            rig.stays_silent(rig.timing.t35);
            rig.send(&[&[0xFF], reply, &[0, 0xFF]].concat());
        });
        assert_eq!(replies, 2000, "{echo:?}");
    }
}

#[test]
fn a_loop_of_copies_that_come_as_late_as_a_cyclic_write_ends() {
    let (mut rig, write) = (Rig::new(), rtu(WRITE));
    let is_answered = |_: &u32| {
        rig.line.port.seen.clear();
        rig.exchange(&write) == write
    };
    assert_eq!((0..200_000).take_while(is_answered).count(), 100_000);
    assert_eq!(rig.exchange(&write), write, "a master's retry is answered");
    assert_eq!(rig.report().statistics.unfiltered_echoes, 0, "that is no sign of an echo");
}

#[test]
fn a_loop_of_two_late_copies_ends_too() {
    let (mut rig, writes) = (Rig::new(), [WRITE, "11 06 0000 0002"].map(rtu));
    let is_answered = |write: &&Vec<u8>| {
        rig.line.port.seen.clear();
        rig.exchange(write) == **write
    };
    assert_eq!(writes.iter().cycle().take(200_000).take_while(is_answered).count(), 100_001);
}

#[test]
fn a_master_may_repeat_a_write_within_the_hold_time_of_an_unknown_port_that_does_not_echo() {
    for paced in [true, false] {
        let mut rig = Rig::with(|plan| plan.timing.paced = paced);
        for request in [READ, "11 03 0001 0001"] {
            assert_ne!(rig.exchange(&rtu(request)), b"");
        }
        let replies = replies_to(&mut rig, &rtu(WRITE), |rig, reply| {
            rig.stays_silent(ms(10));
            rig.send(reply);
        });
        assert_eq!(replies, 2000, "paced: {paced}");
    }
}
