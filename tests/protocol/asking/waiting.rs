//! What happens on a line while an application takes its time.

use rtud::protocol::{Batching, EchoMode, SlaveOptions, TcpFraming, TcpServer};

use super::*;

const READ: &str = "11 43";
const NEIGHBOUR: &str = "05 03 0000 0001";

/// Sends a frame, and expects no reply for a while.
#[track_caller]
fn send(rig: &mut Rig, frame: &str) {
    rig.send(&rtu(frame));
    rig.stays_silent(A_WHILE);
}

#[test]
fn the_question_is_asked_during_the_turnaround_so_a_prompt_answer_is_on_time() {
    for request in [WRITE, COMMAND, READ] {
        let (mut rig, application) = rig();
        rig.send(&rtu(request));
        application.decide(&application.question(), Decision::Exception(7));
        rig.line.look();
        assert_eq!(rig.replies(&rtu(&format!("11 {:02X} 07", hex(request)[1] | 0x80))), rig.timing.t35);
        assert_eq!((application.questions().len(), rig.counters().messages), (0, 1));
    }
}

#[test]
fn a_write_that_traffic_follows_within_the_turnaround_is_not_executed_though_accepted() {
    let (mut rig, application) = rig();
    rig.send(&rtu(WRITE));
    application.decide(&application.question(), ok(""));
    rig.line.read(&chars(&rtu(NEIGHBOUR)));
    rig.stays_silent(PATIENCE);
    assert_eq!(rig.holding(0, 1), [0]);
}

#[test]
fn without_an_answer_it_is_exception_04_on_time_and_a_late_one_changes_nothing() {
    for (request, reply) in [(WRITE, "11 86 04"), (COMMAND, "11 C1 04"), ("11 42", "11 C2 04")] {
        let (mut rig, application) = rig();
        rig.send(&rtu(request));
        assert_eq!(rig.replies(&rtu(reply)), ASK_TIMEOUT);
        application.decide(&application.question(), ok(""));
        rig.stays_silent(ms(100));
        assert_eq!((rig.holding(0, 1), rules(&rig)), (vec![0], vec![Rule::ApplicationLate]));
        exchange(&mut rig, &application, request, Decision::Silence, SILENCE);
    }
}

#[test]
fn an_answer_may_take_longer_than_a_stall_would_be_allowed() {
    let (mut rig, application) = rig_with(|plan| plan.options.ask_timeout = ms(5000));
    let question = ask(&mut rig, &application, WRITE);
    rig.stays_silent(ms(4000));
    application.decide(&question, ok(""));
    rig.replies(&rtu(WRITE));
}

#[test]
fn after_a_stall_consent_is_void_and_nothing_is_sent() {
    let (mut rig, application) = rig();
    application.decide(&ask(&mut rig, &application, WRITE), ok(""));
    rig.line.now += PATIENCE;
    rig.stays_silent(PATIENCE);
    assert_eq!(rig.holding(0, 1), [0]);
}

#[test]
fn the_line_serves_on_and_sends_no_answer_once_the_master_has_moved_on() {
    for request in [WRITE, COMMAND, READ] {
        let (mut rig, application) = rig();
        let question = ask(&mut rig, &application, request);
        rig.send(&rtu("11 03 0000 0001"));
        application.decide(&question, ok(""));
        assert_eq!(rig.replies(&rtu("11 03 02 0000")), rig.timing.t35);
        rig.stays_silent(PATIENCE);
        assert_eq!((rig.holding(0, 1), rules(&rig), rig.counters().unanswered), (vec![0], vec![Rule::Undecided], 1));
    }
}

#[test]
fn a_stray_byte_does_not_end_the_wait() {
    let (mut rig, application) = rig();
    let question = ask(&mut rig, &application, WRITE);
    rig.send(&[0xFF]);
    application.decide(&question, ok(""));
    assert_eq!(rig.replies(&rtu(WRITE)), rig.timing.t35);
}

#[test]
fn retries_share_the_first_trys_question_and_get_one_reply() {
    for (request, reply) in [(WRITE, WRITE), (COMMAND, "11 41"), (READ, READ), ("11 42 01", "11 42")] {
        let (mut rig, application) = rig();
        let (mut writes, question) = (rig.app.writes().unwrap(), ask(&mut rig, &application, request));
        send(&mut rig, request);
        send(&mut rig, request);
        application.decide(&question, ok(""));
        rig.replies(&rtu(reply));
        rig.stays_silent(PATIENCE);
        let written = std::iter::from_fn(|| writes.try_next().unwrap()).count();
        assert_eq!((application.questions().len(), written), (0, usize::from(request == WRITE)));
        exchange(&mut rig, &application, request, ok(""), reply);
    }
}

#[test]
fn only_a_command_keeps_its_answer_for_a_retry_after_other_traffic() {
    for (request, other) in [WRITE, COMMAND, READ].into_iter().flat_map(|it| [(it, NEIGHBOUR), (it, "11 07")]) {
        let (mut rig, application) = rig();
        let question = ask(&mut rig, &application, request);
        rig.send(&rtu(other));
        rig.line.run(rig.line.now + A_WHILE);
        application.decide(&question, ok("0A"));
        rig.stays_silent(ms(20));
        if request == COMMAND {
            rig.stays_silent(ms(4000));
            rig.check("41 0102", "41 0A");
            assert_eq!(application.questions().len(), 0);
        }
        exchange(&mut rig, &application, request, Decision::Silence, SILENCE);
    }
}

#[test]
fn a_command_is_a_new_one_once_anything_may_have_undone_it_or_after_a_long_time() {
    fn over_tcp(rig: &mut Rig, _: &Application) {
        let (options, map) = (
            SlaveOptions { handovers: vec![Handover::new(65)], ..SlaveOptions::new(ID) },
            rig.service.owner.network_register_map(),
        );
        let mut server = TcpServer::new(TcpFraming::Rtu, true, vec![options], map);
        server.answer(&rtu("11 06 0001 0001"), rig.line.moment(), &mut Default::default());
        rig.stays_silent(ASK_TIMEOUT);
    }
    let between: [fn(&mut Rig, &Application); 5] = [
        over_tcp,
        |rig, _| {
            rig.stays_silent(ms(1000));
            assert!(rig.watchdog_expires());
        },
        |rig, _| rig.check_echoed("06 0001 0001"),
        |rig, application| _ = exchange(rig, application, "11 41 0000", ok(""), "11 41"),
        |rig, _| rig.stays_silent(ms(5300)),
    ];
    for happen in between {
        let (mut rig, application) = rig_with(|plan| plan.spec.watchdog = Some(ms(1000)));
        let question = ask(&mut rig, &application, COMMAND);
        send(&mut rig, NEIGHBOUR);
        application.decide(&question, ok("0A"));
        happen(&mut rig, &application);
        exchange(&mut rig, &application, COMMAND, ok("0B"), "11 41 0B");
    }
}

#[test]
fn only_what_may_have_been_executed_is_kept_and_a_refused_write_changes_nothing_in_that() {
    for (decision, kept) in [
        (ok("0A"), "41 0A"),
        (Decision::Exception(5), "C1 05"),
        (Decision::Failed(Rule::ApplicationFailed), "C1 04"),
        (Decision::Exception(6), ""),
        (Decision::Failed(Rule::NoApplication), ""),
    ] {
        let (mut rig, application) = rig();
        let question = ask(&mut rig, &application, COMMAND);
        send(&mut rig, NEIGHBOUR);
        application.decide(&question, decision);
        rig.check_refused("06 FFFF 0001", 2);
        match kept {
            "" => drop(ask(&mut rig, &application, COMMAND)),
            reply => rig.check("41 0102", reply),
        }
        assert_eq!(application.questions().len(), 0);
    }
}

#[test]
fn a_command_whose_reply_could_not_go_out_is_not_executed_again() {
    let (mut rig, application) = rig();
    application.decide(&ask(&mut rig, &application, COMMAND), ok("0A"));
    rig.line.look();
    assert!(rig.line.station.reply().is_some());
    rig.line.read(&chars(&hex("5555")));
    rig.stays_silent(PATIENCE);
    rig.check("41 0102", "41 0A");
    assert_eq!(application.questions().len(), 0);
}

#[test]
fn a_retry_that_the_adapter_kept_back_behind_a_late_reply_is_dropped() {
    for (delay, gap, is_dropped) in [(100, 10, true), (100, 30, false), (10, 10, false)] {
        let (mut rig, application) = rig_with(|plan| {
            (plan.timing.batching, plan.framing.echo) = (Batching::Timer(ms(16)), EchoMode::Silent);
        });
        rig.send(&rtu(COMMAND));
        rig.stays_silent(ms(delay));
        application.decide(&application.question(), ok("0A"));
        rig.replies(&rtu("11 41 0A"));
        rig.stays_silent(ms(gap));
        rig.line.read(&chars(&rtu(COMMAND)));
        rig.stays_silent(A_WHILE);
        assert_eq!((application.questions().is_empty(), rules(&rig) == [Rule::Crossed]), (is_dropped, is_dropped));
    }
}
