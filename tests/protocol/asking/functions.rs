//! Functions that are handed over, and how their requests are found.

use rtud::protocol::{Batching, EchoMode, Mode, Strictness, with_crc};

use super::*;

#[test]
fn an_application_gives_data_an_exception_or_silence() {
    let (mut rig, application) = rig_with(|plan| plan.timing.batching = Batching::Timer(ms(1)));
    let longest = "AB".repeat(252);
    for (request, decision, reply) in [
        (COMMAND, ok("CAFE01"), "11 41 CAFE01"),
        (COMMAND, ok(""), "11 41"),
        (COMMAND, Decision::Exception(8), "11 C1 08"),
        (COMMAND, Decision::Silence, SILENCE),
        (COMMAND, Decision::Failed(Rule::NoApplication), "11 C1 04"),
        ("11 42", ok("01"), "11 42 01"),
        (&format!("11 42 {longest}"), ok(&longest), &format!("11 42 {longest}")),
    ] {
        let question = exchange(&mut rig, &application, request, decision, reply);
        assert_eq!((&*question.pdu, question.proposal.is_none()), (&hex(request)[1..], true));
    }
}

#[test]
fn nobody_is_asked_unless_the_length_and_the_slaves_state_are_right() {
    let (mut rig, application) = rig();
    rig.check_refused("41 010203", 3);
    rig.check_refused("44 0102", 1);
    rig.broadcast("43");
    for (state, reply) in [("busy", "C1 06"), ("failed", "C1 04"), ("offline", SILENCE)] {
        rig.app.set("@state", state).unwrap();
        rig.check("41 0102", reply);
    }
    rig.app.set("@state", "ready").unwrap();
    rig.check("08 0004 0000", SILENCE);
    rig.check("41 0102", SILENCE);
    assert_eq!(application.questions().len(), 0);
}

#[test]
fn an_application_may_turn_busy_before_it_acknowledges() {
    let (mut rig, application) = rig();
    let question = ask(&mut rig, &application, COMMAND);
    rig.app.set("@state", "busy").unwrap();
    application.decide(&question, Decision::Exception(5));
    rig.replies(&rtu("11 C1 05"));
}

#[test]
fn exceptions_feed_their_counters_and_events() {
    let (mut rig, application) = rig();
    for code in [7, 7, 6, 5] {
        exchange(&mut rig, &application, COMMAND, Decision::Exception(code), &format!("11 C1 0{code}"));
    }
    rig.check("0C", "0C 0F 0000 0000 0005 80 44 80 44 80 48 80 48 80");
    rig.check("08 0010 0000", "08 0010 0002");
    rig.check("08 0011 0000", "08 0011 0001");
    rig.check("08 000D 0000", "08 000D 0004");
}

#[test]
fn a_broadcast_command_is_passed_on_each_time_and_never_answered() {
    let (mut rig, application) = rig();
    for _ in 0..2 {
        assert!(exchange(&mut rig, &application, "00 41 0102", ok("01"), SILENCE).broadcast);
    }
    assert_eq!((rig.counters().events, rules(&rig)), (2, vec![]));
}

fn enron(plan: &mut Plan) {
    let floats = Some((7001, 7999));
    plan.spec.zero_holes = true;
    plan.options.handovers =
        [(3, None), (6, Some(6)), (16, None), (23, None)].map(|(code, length)| handover(code, floats, length)).into();
}

#[test]
fn a_range_gives_enron_its_32_bit_registers_on_time() {
    let (mut rig, application) = rig_with(enron);
    for (request, data, reply) in [
        ("11 03 1B59 0002", "08 3FC00000 40200000", "11 03 08 3FC00000 40200000"),
        ("11 06 1F3F 3FC00000", "", "11 06 1F3F 3FC00000"),
        ("11 10 1B59 0002 08 3FC00000 40200000", "", "11 10 1B59 0002"),
        ("11 17 1B59 0001 1B5A 0001 04 3FC00000", "04 00000000", "11 17 04 00000000"),
    ] {
        rig.send(&rtu(request));
        application.decide(&application.question(), ok(data));
        assert_eq!(rig.replies(&rtu(reply)), rig.timing.t35, "{request}");
        rig.stays_silent(PATIENCE);
    }
    rig.check_echoed("06 0001 0007");
    rig.check("03 1B58 0001", "03 02 0000");
    for partly in ["03 1B58 0002", "03 1F3F 0002", "17 1B59 0001 0001 0001 02 0000", "17 0001 0001 1B59 0001 02 0000"] {
        rig.check_refused(partly, 2);
    }
    rig.check_refused("06 1B59 0001", 3);
    assert_eq!(application.questions().len(), 0);
}

#[test]
fn a_request_is_found_behind_the_neighbours_in_any_batches_and_never_inside_them() {
    for (request, size) in [COMMAND, "11 42 0102030405"].into_iter().flat_map(|it| (1..40).map(move |size| (it, size)))
    {
        let (mut rig, application) = rig_with(|plan| plan.timing.batching = Batching::Timer(ms(16)));
        let payload = [hex("05 10 0000 0004 08"), rtu("11 41 0BAD"), hex("0102")].concat();
        let traffic =
            [with_crc(&payload), rtu("05 10 0000 0004"), rtu("06 41 0102"), rtu("06 41"), rtu(request)].concat();
        for batch in traffic.chunks(size) {
            rig.stays_silent(ms(16));
            rig.line.read(&chars(batch));
        }
        rig.stays_silent(A_WHILE);
        assert_eq!(*application.question().pdu, hex(request)[1..], "in batches of {size}");
    }
}

#[test]
fn without_a_length_the_application_gets_no_request_that_lacks_its_last_byte() {
    let frame = (0..=255).map(|last| with_crc(&[0x11, 0x42, 1, last])).find(|it| it.ends_with(&[0])).unwrap();
    let (mut rig, application) = rig_with(|plan| plan.timing.batching = Batching::Timer(ms(16)));
    rig.send(&frame[..5]);
    rig.stays_silent(ms(15));
    rig.send(&frame[5..]);
    rig.stays_silent(A_WHILE);
    assert_eq!(*application.question().pdu, frame[1..4]);
}

#[test]
fn strict_timing_and_ascii_ask_too() {
    for mode in [Mode::Rtu, Mode::Ascii] {
        let (mut rig, application) =
            rig_with(|plan| (plan.framing.mode, plan.framing.strictness) = (mode, Strictness::Strict));
        rig.trickle(&mode.encode(&hex("11 42 0102")));
        rig.stays_silent(rig.timing.t35);
        application.decide(&application.question(), ok("03"));
        rig.replies(&mode.encode(&hex("11 42 03")));
    }
}

#[test]
fn the_echo_of_a_reply_that_looks_like_a_request_is_not_executed() {
    for (echo, junk) in [(EchoMode::Auto, ""), (EchoMode::Echoes, "05 83 02 8130")] {
        let (mut rig, application) = rig_with(|plan| plan.framing.echo = echo);
        application.decide(&ask(&mut rig, &application, COMMAND), ok("0304"));
        rig.replies(&rtu("11 41 0304"));
        rig.send(&[hex(junk), rtu("11 41 0304")].concat());
        rig.stays_silent(PATIENCE);
        assert_eq!(application.questions().len(), 0, "{echo:?}");
    }
}

#[test]
fn a_request_that_equals_the_last_reply_is_no_echo() {
    let (mut rig, application) = rig();
    exchange(&mut rig, &application, COMMAND, ok("0304"), "11 41 0304");
    exchange(&mut rig, &application, "11 41 0304", ok("05"), "11 41 05");
}

#[test]
fn with_a_length_only_the_first_address_counts_as_enrons_archives_need() {
    let (mut rig, application) = rig_with(|plan| plan.options.handovers = vec![handover(3, Some((701, 702)), Some(4))]);
    exchange(&mut rig, &application, "11 03 02BD 000A", ok("02 0001"), "11 03 02 0001");
}

#[test]
fn diagnostics_that_are_accepted_get_their_echo() {
    let (mut rig, application) = rig_with(|plan| plan.options.handovers = vec![Handover::new(8)]);
    exchange(&mut rig, &application, "11 08 0002 0000", ok(""), "11 08 0002 0000");
}
