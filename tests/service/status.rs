//! `rtud status`.

use nix::sys::signal::Signal;
use rtud::protocol::{FrameOutcome, with_crc};
use serde_json::{Value, json};

use crate::METER;
use crate::support::{Rig, assert_has, hex};

#[test]
fn status_shows_frames_delays_counters_stale_points_and_what_the_master_missed() {
    let (rig, bus, service) = Rig::serving(METER);
    bus.expect("11 04 0034 0002", "11 84 04");
    (0..2).for_each(|_| bus.expect("11 04 0046 0002", "11 84 02"));
    rig.inject(&bus, &with_crc(&hex("05 03 0000 0001")), FrameOutcome::OtherSlave);
    rig.inject(&bus, &hex("11 03 0000 0001 0000"), FrameOutcome::BadCrc);
    bus.expect("11 03 0000 0001", "11 03 02 00C8");
    let text =
        ["19200 8E1 RTU, direction none", "answered 4", "other slave 1", "bad CRC 1", "too late 0", "reply delay  p50"];
    let slave =
        ["exceptions 3", "last request function 3", "stale points power", "input 70-71 (30071-30072), requests 2"];
    assert_has(&rig.run("rtud status").ok(), &[&text[..], &slave].concat());

    let status: Value = serde_json::from_str(&rig.run("rtud status --json").ok()).unwrap();
    let (line, slave) = (&status["lines"][0], &status["slaves"][0]);
    let frames = json!({"answered": 4, "unanswered": 0, "broadcast": 0, "other_slave": 1, "bad_crc": 1, "parity": 0,
        "overrun": 0, "malformed": 0, "gap": 0, "echo": 0, "too_late": 0});
    assert_eq!([&line["frames"], &line["other_ids"], &line["hints"]], [&frames, &json!([5]), &json!([])]);
    assert!(line["reply_delay_us"]["p50"].as_u64().unwrap() >= line["turnaround_us"].as_u64().unwrap());
    assert_eq!(
        slave["missing"],
        json!([{"table": "input", "address": 70, "count": 2, "requests": 2, "undeclared": [[70, 71]], "hint": null}])
    );
    assert_eq!([&slave["stale_points"], &slave["counters"]["messages"]], [&json!(["power"]), &json!(4)]);

    let (metrics, image) = (rig.run("rtud status --prometheus").ok(), format!("image=\"{}\"", rig.image));
    let samples = [
        format!("rtud_up{{{image}}} 1\n"),
        format!("rtud_frames_total{{{image},device=\"a\",outcome=\"bad_crc\"}} 1\n"),
        format!("rtud_slave_stale_points{{{image},slave=\"17\"}} 1\n"),
    ];
    assert_has(&metrics, &samples.each_ref().map(String::as_str));
    assert_eq!(metrics.matches("# TYPE rtud_frames_total counter").count(), 1);
    drop(service);
    rig.run("rtud status --json").fails(1, &["no service is running"]);
    rig.run("rtud status --prometheus").fails(1, &[&format!("rtud_up{{{image}}} 0\n")]);
}

#[test]
fn a_pattern_with_a_usual_cause_gets_its_hint() {
    let (rig, bus, _service) = Rig::serving(METER);
    let hint = || rig.status().lines.remove(0).hints.join("\n");
    assert_has(&hint(), &["nothing has been received"]);
    rig.inject(&bus, b"noise!", FrameOutcome::BadCrc);
    assert_has(&hint(), &["baud rate", "parity", "swapped"]);
    rig.inject(&bus, &with_crc(&hex("01 03 0000 0001")), FrameOutcome::OtherSlave);
    assert_has(&hint(), &["only other ids are on the bus (1)", "serves 17"]);
    bus.expect("11 03 0000 0001", "11 03 02 00C8");
    assert_eq!(hint(), "");
}

#[test]
fn only_an_id_that_nobody_answers_under_is_advised() {
    let (rig, bus, _service) = Rig::serving(METER);
    let advice = |frames: &[&str]| {
        frames.iter().for_each(|frame| rig.inject(&bus, &with_crc(&hex(frame)), FrameOutcome::OtherSlave));
        rig.status().lines.remove(0).unreached.unwrap().advice
    };
    assert_has(&advice(&["01 03 7000 0001", "01 03 02 0000"]), &["have the master ask for id 17"]);
    assert_has(&advice(&["FE 03 7000 0001"; 2]), &["254", "reserved"]);
}

#[test]
fn only_what_is_still_undeclared_is_missing_and_a_usual_cause_is_named() {
    let slave = |holding| format!("[[slave]]\nid = 17\ninput = '52-53'\nholding = [{holding}, 40101]");
    let (rig, bus, service) = Rig::serving(&slave("'0-9'"));
    ["0000 000C", "0034 0002", "0064 0001"].iter().for_each(|range| bus.expect(&format!("11 03 {range}"), "11 83 02"));
    let expected = [
        "10-11 of holding 0-11 (40001-40012), requests 1\n  missing",
        "holding 52-53 (40053-40054), requests 1\n  hint         the input table has these addresses",
        "holding 100 (40101), requests 1\n  hint         holding 40101 is declared; if that is a Modicon reference",
    ];
    assert_has(&rig.run("rtud status").ok(), &expected);
    rig.configure("", &slave("'0-59'"));
    service.signal(Signal::SIGHUP);
    service.await_text("reloaded");
    assert_eq!(rig.status().slaves[0].missing.iter().map(|it| it.address).collect::<Vec<_>>(), [100]);
}
