//! Masters that are quick to ask again, and what `status`, `monitor` and the log say about requests that fail.

use std::time::Duration;

use nix::sys::signal::Signal;
use rtud::protocol::{FrameOutcome, with_crc};
use serde_json::{Value, json};

use crate::METER;
use crate::support::{PATIENCE, Rig, assert_has, eventually, hex};

/// With this timer the hold time is about a second, so that no stall of the machine looks like a quiet line.
const SLOW_PORT: &str = "batching = '1s'";

fn configure_with_echo_unknown(rig: &Rig, keys: &str) {
    std::fs::write(rig.path("rtud.toml"), format!("[[line]]\ndevice = 'a'\n{keys}\n{METER}")).unwrap();
}

fn hints(rig: &Rig) -> String {
    rig.status().lines.remove(0).hints.join("\n")
}

#[test]
fn a_guessed_echo_is_logged_once_and_what_is_learned_outlasts_a_reload_and_a_restart_but_not_a_replug() {
    let (rig, write) = (Rig::new(), with_crc(&hex("11 06 0064 0001")));
    let bus = rig.bus("a");
    configure_with_echo_unknown(&rig, SLOW_PORT);
    let service = rig.serve();
    for round in 1..=2 {
        bus.write("11 06 0064 0001");
        bus.send(&write);
        eventually("the copy is dropped", || rig.status().lines[0].frames[&FrameOutcome::Echo] == round);
        assert_has(&hints(&rig), &["echo = false"]);
        service.await_text("echo = false");
    }
    bus.write("11 06 0064 0000");
    bus.expect("11 03 0064 0001", "11 03 02 0000");
    assert_eq!((rig.status().lines[0].echo, hints(&rig)), (Some(false), String::new()));

    configure_with_echo_unknown(&rig, &format!("{SLOW_PORT}\nbaud = 9600"));
    service.signal(Signal::SIGHUP);
    service.await_text("reloaded");
    assert_eq!(rig.status().lines[0].echo, Some(false));
    assert_eq!(service.end(Signal::SIGTERM).err.matches("echo = false").count(), 1);

    let service = rig.serve();
    (0..5).for_each(|_| bus.write("11 06 0064 0001"));
    service.end(Signal::SIGTERM).ok();
    std::fs::remove_file(&bus.path).unwrap();
    let _new = rig.bus("a");
    let _service = rig.serve();
    assert_eq!(rig.status().lines[0].echo, None);
}

#[test]
fn retries_after_damage_are_blamed_on_the_hold_time_and_not_on_a_second_device() {
    let (rig, bus, _service) = Rig::serving(&format!("{SLOW_PORT}\n{METER}"));
    bus.send(&hex("11 10 0000 007B F6"));
    eventually("a retry is answered", || {
        std::thread::sleep(Duration::from_millis(20));
        bus.try_ask(&hex("11 06 0064 0001"), Duration::from_millis(50)).is_some()
    });
    let hints = hints(&rig);
    assert_has(&hints, &["did not wait for the hold time"]);
    assert!(!hints.contains("our id") && !hints.contains("turnaround"), "{hints}");
}

#[test]
fn a_second_device_a_short_time_out_and_an_unfiltered_echo_each_get_their_own_hint() {
    let read = with_crc(&hex("11 03 0064 0001"));
    let (rig, bus, _service) = Rig::serving(METER);
    rig.inject(&bus, &[read.clone(), with_crc(&hex("05 03 0000 0001"))].concat(), FrameOutcome::TooLate);
    assert_has(&hints(&rig), &["before the turnaround"]);
    rig.inject(&bus, &[read, with_crc(&hex("11 03 02 0007"))].concat(), FrameOutcome::Unanswered);
    assert_eq!(hints(&rig), "another device has sent 1 replies with our id; give each device its own id");

    let (rig, bus, _service) = Rig::serving(METER);
    bus.send(&with_crc(&hex("11 03 0300 0001")));
    rig.inject(&bus, &bus.frame(PATIENCE).unwrap(), FrameOutcome::Unanswered);
    let advice = format!("set echo = true in {}, and restart rtud", rig.path("rtud.toml").display());
    assert_eq!(hints(&rig), format!("our own replies come back as traffic, so the adapter hears itself; {advice}"));
}

#[test]
fn status_and_monitor_name_the_rule_and_the_point_behind_each_exception() {
    let serial = "{ name = 'serial', table = 'holding', address = 20, type = 'u16', access = 'r' },\n]";
    let (rig, bus, _service) = Rig::serving(&format!("broadcasts = false\n{}", METER.replace("\n]", serial)));
    let monitor = rig.spawn("rtud monitor --count 11");
    monitor.await_text("monitoring");
    let cases = [
        ("04 0034 0002", "84 04", "stale: power"),
        ("06 0014 0001", "86 02", "read-only: serial"),
        ("06 000B 0001", "86 02", "partial write: label"),
        ("06 0000 0FFF", "86 03", "outside the limits: setpoint"),
        ("03 0300 0002", "83 02", "undeclared: holding:768-769"),
    ];
    for (request, reply, _) in cases {
        bus.expect(&format!("11 {request}"), &format!("11 {reply}"));
    }
    rig.inject(&bus, &with_crc(&hex("00 06 0064 0001")), FrameOutcome::Broadcast);
    let (shown, status) = (monitor.wait().ok(), rig.run("rtud status").ok());
    for (_, reply, reason) in cases {
        assert_has(&shown, &[&format!("[{reason}]")]);
        let line = format!("exception {}, {reason}, requests 1", &reply[3..]);
        assert_has(&status, &[if reason.starts_with("undeclared") { "missing      holding 768-769" } else { &line }]);
    }
    assert_eq!(status.matches("768-769").count(), 1, "{status}");
    assert_has(&shown, &["[not executed: broadcasts = false]"]);
    assert_eq!(rig.run("rtud get holding:100").ok(), "0\n");
    let status: Value = serde_json::from_str(&rig.run("rtud status --json").ok()).unwrap();
    let stale = json!({"exception": 4, "rule": "stale", "point": "power", "reason": "stale: power", "requests": 1});
    assert_eq!(status["slaves"][0]["rejected"][5], stale);
}
