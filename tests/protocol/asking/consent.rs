//! Writes to points with `ask`.

use rtud::protocol::SlaveOptions;
use rtud_image::service::Contents;
use rtud_image::{Event, Layout};

use super::*;

#[test]
fn a_write_takes_effect_whole_and_only_once_it_is_accepted() {
    let (mut rig, application) = rig_with(|plan| {
        plan.spec.points[0].persist = true;
        plan.spec.points.push(point("gain", Table::Holding, 1, Kind::F32));
    });
    let (mut writes, write) = (rig.app.writes().unwrap(), "11 10 0000 0004 08 0007 3FC0 0000 0009");
    for (decision, reply) in [(Decision::Exception(0x2A), "11 90 2A"), (Decision::Silence, SILENCE)] {
        let question = exchange(&mut rig, &application, write, decision, reply);
        assert_eq!(points(&rig, &question), ["mode=7", "gain=1.5"]);
    }
    let question = ask(&mut rig, &application, write);
    assert_eq!((rig.holding(0, 4), writes.try_next().unwrap()), (vec![0; 4], None));
    application.decide(&question, ok(""));
    rig.line.look();
    assert!(rig.line.station.reply().unwrap().persistent);
    rig.replies(&rtu("11 10 0000 0004"));
    assert!(matches!(writes.try_next().unwrap(), Some(Event::Write(it)) if it.values == [7, 0x3FC0, 0, 9]));
    assert_eq!((rig.holding(0, 4), writes.try_next().unwrap()), (vec![7, 0x3FC0, 0, 9], None));
    let counters = rig.counters();
    assert_eq!((counters.messages, counters.exceptions, counters.unanswered, counters.events), (3, 1, 1, 1));
}

#[test]
fn nobody_is_asked_about_a_write_that_fails_a_check_or_touches_no_such_point() {
    let (mut rig, application) = rig_with(|plan| plan.options.functions.retain(|&function| function != 22));
    rig.check_refused("06 0000 0064", 3);
    rig.check_refused("16 0000 0000 0001", 1);
    rig.check_refused("17 FFFF 0001 0000 0001 02 0001", 2);
    rig.check_refused("06 FFFF 0001", 2);
    rig.check_echoed("06 0001 0064");
    rig.app.set("@state", "busy").unwrap();
    rig.check_refused("06 0000 0001", 6);
    assert_eq!(application.questions().len(), 0);
    assert_eq!(rig.report().requests.misses.iter().map(|(_, count)| count).sum::<u64>(), 2);
}

#[test]
fn every_function_that_writes_asks() {
    let (mut rig, application) = rig_with(|plan| {
        plan.spec.points.extend((0..1968).map(|at| asking(point(&format!("c{at}"), Table::Coil, at, Kind::Bool))));
        plan.spec.points.push(asking(point("record", file(1), 5, Kind::I16)));
    });
    let coils = format!("11 0F 0000 07B0 F6 {}80", "00".repeat(245));
    for (request, reply, last) in [
        ("11 05 0009 FF00", "11 05 0009 FF00", "c9=1"),
        (&coils, "11 0F 0000 07B0", "c1967=1"),
        ("11 15 09 06 0001 0005 0001 FFFF", "11 15 09 06 0001 0005 0001 FFFF", "record=-1"),
        ("11 16 0000 FFF0 0005", "11 16 0000 FFF0 0005", "mode=5"),
        ("11 17 0000 0001 0000 0001 02 0006", "11 17 02 0006", "mode=6"),
    ] {
        let question = exchange(&mut rig, &application, request, ok(""), reply);
        assert_eq!(points(&rig, &question).last().unwrap(), last);
        assert_eq!(*question.pdu, hex(request)[1..]);
    }
}

#[test]
fn a_masked_write_is_asked_again_if_it_now_comes_to_another_value() {
    let (mut rig, application) = rig();
    let write = "11 16 0000 FFF0 0005";
    let first = ask(&mut rig, &application, write);
    rig.app.set("mode", 0x20).unwrap();
    application.decide(&first, ok(""));
    rig.stays_silent(A_WHILE);
    let second = application.question();
    assert_eq!((points(&rig, &first), points(&rig, &second)), (vec!["mode=5".into()], vec!["mode=37".into()]));
    assert_eq!((rig.holding(0, 1), second.deadline), (vec![0x20], first.deadline));
    application.decide(&second, ok(""));
    rig.replies(&rtu(write));
    assert_eq!(rig.holding(0, 1), [0x25]);
}

#[test]
fn the_other_bits_of_a_register_need_no_consent_and_do_not_void_it() {
    let bit = |name, bit| changed(point(name, Table::Holding, 5, Kind::Bool), |it| it.encoding.bit = Some(bit));
    let (mut rig, application) = rig_with(|plan| plan.spec.points.extend([asking(bit("start", 0)), bit("lamp", 1)]));
    rig.check_echoed("16 0005 FFFD 0002");
    let question = ask(&mut rig, &application, "11 16 0005 FFFE 0001");
    assert_eq!(points(&rig, &question), ["start=1"]);
    rig.app.set("lamp", false).unwrap();
    application.decide(&question, ok(""));
    rig.replies(&rtu("11 16 0005 FFFE 0001"));
    assert_eq!(rig.holding(5, 1), [1]);
}

#[test]
fn a_point_that_is_written_in_part_is_shown_whole() {
    let (mut rig, application) = rig_with(|plan| {
        plan.spec.points.push(asking(point("limit", Table::Holding, 2, Kind::U32)));
        plan.spec.partial_writes = true;
    });
    rig.app.set("limit", 0x1_0000).unwrap();
    let question = exchange(&mut rig, &application, "11 06 0003 0002", ok(""), "11 06 0003 0002");
    assert_eq!(points(&rig, &question), ["limit=65538"]);
}

#[test]
fn held_parts_are_asked_about_once_they_are_whole_and_do_not_expire_meanwhile() {
    let (mut rig, application) = rig_holding_parts();
    for (high, decision, reply, value) in [
        (1, ok(""), "11 06 0003 0002", 0x1_0002),
        (3, Decision::Exception(3), "11 86 03", 0x1_0002),
        (4, ok(""), "11 06 0003 0002", 0x4_0002),
    ] {
        let first = rtu(&format!("11 06 0002 000{high}"));
        rig.send(&first);
        rig.replies(&first);
        rig.stays_silent(ms(900));
        let question = ask(&mut rig, &application, "11 06 0003 0002");
        assert_eq!(points(&rig, &question), [format!("limit={}", high << 16 | 2)]);
        rig.stays_silent(ms(200));
        application.decide(&question, decision);
        rig.replies(&rtu(reply));
        rig.stays_silent(PATIENCE);
        assert_eq!(rig.app.get("limit").unwrap(), value.into());
    }
    assert_eq!(rig.report().slaves[0].dropped_parts, 0);
}

#[test]
fn a_broadcast_is_put_to_each_slave_and_outlasts_all_but_a_write_to_its_addresses() {
    let (mut rig, application) = rig_with(|plan| plan.ids = vec![0x11, 0x12, 0x13, 0x14]);
    rig.send(&rtu("00 10 0000 0002 04 0007 0007"));
    rig.stays_silent(ms(10));
    let questions = application.questions();
    assert!(questions.iter().map(|it| (it.slave.get(), it.broadcast)).eq((0x11..=0x14).map(|id| (id, true))));
    for (request, reply) in [
        ("11 03 0000 0001", "11 03 02 0000"),
        ("11 10 0002 0001 02 0001", "11 10 0002 0001"),
        ("11 06 0000 0064", "11 86 03"),
        ("12 10 0001 0001 02 0001", "12 10 0001 0001"),
    ] {
        rig.send(&rtu(request));
        rig.replies(&rtu(reply));
        rig.stays_silent(ms(20));
    }
    application.decide(&questions[0], ok(""));
    application.decide(&questions[1], ok(""));
    application.decide(&questions[2], Decision::Exception(3));
    rig.stays_silent(ASK_TIMEOUT);
    application.decide(&questions[3], ok(""));
    rig.stays_silent(PATIENCE);
    let mode = |question: &Question| rig.app.slave(question.slave).unwrap().get("mode").unwrap();
    assert_eq!(questions.iter().map(mode).collect::<Vec<_>>(), [7, 0, 0, 0].map(Into::into));
    assert_eq!(rules(&rig), [Rule::ApplicationLate, Rule::Refused, Rule::Superseded, Rule::OutsideLimits]);
}

#[test]
fn broadcasts_in_a_row_take_effect_in_their_order() {
    let (mut rig, application) = rig();
    let mut writes = rig.app.writes().unwrap();
    let questions = [1, 2, 3, 4].map(|mode| ask(&mut rig, &application, &format!("00 06 0000 000{mode}")));
    for at in [0, 1, 3, 2] {
        application.decide(&questions[at], ok(""));
        rig.stays_silent(ms(1));
    }
    let written = std::iter::from_fn(|| writes.try_next().unwrap());
    let values = written.map(|event| if let Event::Write(write) = event { write.values[0] } else { 0 });
    assert_eq!(values.collect::<Vec<_>>(), [1, 2, 4]);
}

fn rig_holding_parts() -> (Rig, Application) {
    rig_with(|plan| {
        plan.spec.points.push(asking(point("limit", Table::Holding, 2, Kind::U32)));
        plan.spec.holds_parts = true;
        plan.framing.echo = rtud::protocol::EchoMode::Silent;
    })
}

#[test]
fn a_last_part_whose_reply_was_lost_to_noise_writes_the_value_when_it_is_repeated() {
    let (mut rig, application) = rig_holding_parts();
    rig.send(&rtu("11 06 0002 0001"));
    rig.replies(&rtu("11 06 0002 0001"));
    rig.stays_silent(A_WHILE);
    let question = ask(&mut rig, &application, "11 06 0003 0002");
    rig.send(&hex("5555"));
    application.decide(&question, ok(""));
    rig.stays_silent(ms(3000));
    exchange(&mut rig, &application, "11 06 0003 0002", ok(""), "11 06 0003 0002");
    assert_eq!(rig.holding(2, 2), [1, 2]);
}

#[test]
fn a_broadcast_last_part_is_never_joined_with_the_next_values_first() {
    let (mut rig, application) = rig_holding_parts();
    for part in ["0002 0001", "0003 0001", "0002 0002"] {
        rig.send(&rtu(&format!("00 06 {part}")));
        rig.stays_silent(ms(20));
    }
    application.decide(&application.question(), ok(""));
    rig.stays_silent(ms(20));
    let question = ask(&mut rig, &application, "00 06 0003 0002");
    assert_eq!(points(&rig, &question), ["limit=131074"]);
}

#[test]
fn a_write_feeds_the_watchdog_as_of_its_request_and_a_refused_broadcast_does_not() {
    let limit = ms(1000);
    let (mut rig, application) = rig_with(|plan| plan.spec.watchdog = Some(limit));
    let question = ask(&mut rig, &application, WRITE);
    let expiry = rig.line.now - A_WHILE + limit + ms(10);
    rig.stays_silent(ms(200));
    application.decide(&question, ok(""));
    rig.replies(&rtu(WRITE));
    rig.stays_silent(ms(200));
    application.decide(&ask(&mut rig, &application, "00 06 0000 0001"), Decision::Exception(3));
    rig.stays_silent(expiry - rig.line.now);
    assert!(rig.watchdog_expires());
}

#[test]
fn consent_outlasts_a_reload_unless_the_map_has_changed() {
    for scale in [1.0, 10.0] {
        let (mut rig, application) = rig();
        let first = ask(&mut rig, &application, WRITE);
        let mut spec = rig.service.owner.layout().slaves()[0].spec().clone();
        spec.points[0].encoding.scale = scale;
        let successor = rig.service.owner.prepare(Layout::new(vec![spec]).unwrap().into(), None).unwrap();
        rig.service.owner.switch(successor, &Contents::default(), true).unwrap();
        rig.line.station.rebind(vec![SlaveOptions::new(ID)], rig.service.owner.register_map());
        application.decide(&first, ok(""));
        if scale != 1.0 {
            rig.stays_silent(A_WHILE);
            let second = application.question();
            assert_eq!(points(&rig, &second), ["mode=70"]);
            application.decide(&second, ok(""));
        }
        rig.replies(&rtu(WRITE));
    }
}

#[test]
fn a_request_ends_with_its_slave() {
    let (mut rig, application) = rig_with(|plan| plan.ids = vec![0x10, 0x11]);
    let question = ask(&mut rig, &application, WRITE);
    let other = SlaveOptions::new(rtud_image::SlaveId::new(0x10).unwrap());
    rig.line.station.rebind(vec![other], rig.service.owner.register_map());
    application.decide(&question, ok(""));
    rig.stays_silent(PATIENCE);
    assert_eq!(rig.app.slave(ID).unwrap().get("mode").unwrap(), 0.into());
}
