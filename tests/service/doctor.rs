//! `rtud doctor`, as far as a pseudo-terminal can show it. tests/boards has it on real drivers.

use std::time::Duration;

use rtud::protocol::with_crc;

use crate::METER;
use crate::port::unprivileged;
use crate::support::{Rig, assert_has, eventually, hex};

#[test]
fn a_good_port_passes_and_each_problem_comes_with_its_fix() {
    let rig = Rig::new();
    let _bus = rig.bus("a");
    rig.configure("", METER);
    assert_has(
        &rig.run("rtud doctor --config rtud.toml").ok(),
        &["it takes 19200 8E1", "SCHED_FIFO", "lock", "wake-up latency"],
    );
    rig.run("rtud doctor --device a --direction kernel").fails(1, &["problem  a has no kernel RS-485 mode"]);
    rig.run("rtud doctor --device b").fails(1, &["it is not there"]);
    let holder = rig.spawn("sh -c 'exec 3<>a; echo holding; exec cat'");
    holder.await_text("holding");
    rig.run("rtud doctor --device a").fails(1, &[&format!("process {} (", holder.child.id()), "stop that program"]);
}

#[test]
fn in_a_container_the_advice_is_for_its_compose_file() {
    let rig = Rig::new();
    let _bus = rig.bus("a");
    rig.run("env container=docker rtud doctor --device b").fails(1, &["mount the host's /dev at /host/dev"]);
    let said = rig.run(&unprivileged("env container=podman rtud doctor --device a")).ok();
    assert_has(&said, &["this is a container", "ulimits: { rtprio: 99, memlock: -1 }", "the host's processes"]);
    assert!(!said.contains("systemd") && !said.contains("sudo"), "{said}");
    assert_has(&rig.run(&unprivileged("env container=lxc rtud doctor --device a")).ok(), &["LimitRTPRIO"]);
}

/// Its user has no shell to run the doctor in.
#[test]
fn in_the_home_assistant_app_the_log_names_the_option() {
    let rig = Rig::new();
    let service = rig.spawn("env container=oci RTUD_APP=1 STATE_DIRECTORY=. rtud serve --profile sdm630 --device b");
    service.await_text("pick another `device` in the app's configuration");
}

#[test]
fn a_port_that_is_served_is_neither_opened_nor_released() {
    let (rig, bus, _service) = Rig::serving(METER);
    assert_has(&rig.run("rtud doctor --device a --baud 9600").ok(), &["rtud serves it"]);
    rig.run("rtud doctor --device a --listen").fails(1, &["in use"]);
    rig.run("rtud release --device a --direction rts").fails(1, &["in use"]);
    bus.expect("11 03 0000 0001", "11 03 02 00C8");
}

#[test]
fn listening_finds_the_rate_and_the_ids_and_sends_nothing() {
    let rig = Rig::new();
    let bus = rig.bus("a");
    let mut doctor = rig.spawn("rtud doctor --device a --listen --dwell 200ms");
    doctor.await_text("Listening");
    let traffic = [with_crc(&hex("05 03 0000 0001")), with_crc(&hex("11 04 0034 0002"))].concat();
    // The wire makes no sense at the first three rates.
    eventually("the doctor ends", || {
        let has_tried = doctor.out().contains("115200 8N1");
        bus.send(if has_tried { &traffic } else { b"\x80\xF8\x78" });
        assert_eq!(bus.take(Duration::from_millis(5)), b"");
        doctor.child.try_wait().unwrap().is_some()
    });
    assert_has(&doctor.wait().ok(), &["9600 8N1: ", "Heard Modbus RTU at", "slave ids 5, 17", "Serve with: --baud"]);
}
