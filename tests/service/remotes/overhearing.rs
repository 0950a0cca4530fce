//! Overhearing, on a line of its own and beside a slave.

use std::time::Duration;

use nix::sys::signal::Signal;
use rtud::protocol::{FrameOutcome, with_crc};

use super::{await_cause, await_value, await_warning, remote};
use crate::support::{Bus, Rig, assert_has, eventually, float, hex};

const METER: &str = "[[remote]]\nline = 'a'\nprofile = 'sdm630'\ntimeout = '10s'\n[[slave]]\nid = 11\nprofile = 'em340'\nmax_age = '1h'";

/// Plays a read of floats and its reply.
fn exchange(bus: &Bus, [id, function]: [u8; 2], address: u16, values: &[f32]) {
    let data = values.iter().flat_map(|&value| float(value)).flat_map(u16::to_be_bytes);
    bus.send(&with_crc(&[[id, function], address.to_be_bytes(), [0, 2 * values.len() as u8]].concat()));
    std::thread::sleep(Duration::from_millis(3));
    bus.send(&with_crc(&[id, function, 4 * values.len() as u8].into_iter().chain(data).collect::<Vec<_>>()));
    std::thread::sleep(Duration::from_millis(3));
}

#[test]
fn a_line_that_listens_takes_values_and_never_sends() {
    let (rig, bus, _service) = Rig::serving(&format!("role = 'listen'\n{METER}"));
    for request in ["0B 03 0028 0002", "00 06 1002 0003"] {
        let outcome = if request.starts_with("00") { FrameOutcome::Broadcast } else { FrameOutcome::OtherSlave };
        rig.inject(&bus, &with_crc(&hex(request)), outcome);
    }
    exchange(&bus, [2, 4], 0x34, &[999.0]);
    exchange(&bus, [1, 3], 0x34, &[999.0]);
    exchange(&bus, [1, 4], 0x46, &[49.5]);
    let image = rig.open();
    await_value(&image, "frequency", 49.5);
    assert_eq!(image.readings(["power"]).unwrap()[0].age, None);
    exchange(&bus, [1, 4], 0x34, &[-1500.0]);
    await_value(&image, "meter.power", -1500.0);
    // The total must not lag behind phases that are read more often.
    exchange(&bus, [1, 4], 0x0C, &[100.0, 200.0, 300.0]);
    await_value(&image, "meter.power", 600.0);
    assert_eq!(image.get("measuring_system").unwrap(), 0.into());
    assert!(bus.take(Duration::ZERO).is_empty());
    assert!(!rig.run("rtud status").ok().contains("slave id is probably wrong"));
    assert_has(&await_cause(&rig, "not_asked"), &["no read of id 1 is heard"]);
}

#[test]
fn a_slave_takes_its_neighbours_values_while_it_serves() {
    let (rig, bus, _service) = Rig::serving(METER);
    for (power, reply) in [(100.0, "0B 03 04 03E8 0000"), (200.0, "0B 03 04 07D0 0000")] {
        exchange(&bus, [1, 4], 0x34, &[power]);
        await_value(&rig.open(), "power", power.into());
        bus.expect("0B 03 0028 0002", reply);
    }
    // A reply that comes behind our own exchange is nobody's.
    rig.inject(&bus, &with_crc(&hex("01 04 0034 0002")), FrameOutcome::OtherSlave);
    bus.expect("0B 03 0028 0002", "0B 03 04 07D0 0000");
    bus.send(&with_crc(&hex("01 04 04 4479 C000")));
    eventually("it is discarded", || remote(&rig).counters.discarded == 1);
    assert_eq!(rig.open().get("power").unwrap(), 200.0.into());
}

#[test]
fn any_of_a_meters_maps_is_understood_and_a_ratio_counts_once_it_is_heard() {
    let (rig, bus, service) = Rig::serving(&format!("role = 'listen'\n{}", METER.replace("sdm630", "dtsu666")));
    service.await_text("ratios count as 1 until its master reads them");
    let image = rig.open();
    exchange(&bus, [1, 3], 0x2012, &[1000.0]);
    await_value(&image, "power", 100.0);
    exchange(&bus, [1, 3], 6, &[f32::from_bits(40 << 16 | 10)]);
    exchange(&bus, [1, 4], 0x2012, &[2000.0]);
    await_value(&image, "power", 8000.0);
    await_warning(&rig, "set current_ratio = 40, since after a restart");
    exchange(&bus, [1, 4], 0x151C, &[1.5]);
    await_value(&image, "power", 1500.0);
}

#[test]
fn read_listens_for_an_overheard_remote_and_does_not_serve() {
    let rig = Rig::new();
    let bus = rig.bus("a");
    let point = "point = { name = 'power', table = 'input', address = 0x34, type = 'f32' }";
    rig.configure("", &METER.replace("profile = 'sdm630'", &format!("id = 1\n{point}")));
    let mut reader = rig.spawn("rtud read --config rtud.toml --wait 1h");
    eventually("it has heard enough", || {
        bus.send(&with_crc(&hex("0B 03 000B 0001")));
        std::thread::sleep(Duration::from_millis(60));
        exchange(&bus, [1, 4], 0x34, &[12.5]);
        reader.child.try_wait().unwrap().is_some()
    });
    assert_has(&reader.wait().ok(), &["power  12.5"]);
    assert!(!bus.take(Duration::ZERO).windows(3).any(|bytes| bytes == [0x0B, 3, 2]));
    rig.run("rtud read --config rtud.toml --wait 100ms").fails(1, &["no read of id 1 was heard in 100ms"]);
}

#[test]
fn a_total_is_not_replaced_by_the_phases_of_a_meter_that_has_none() {
    let (rig, bus, _service) = Rig::serving(&format!("role = 'listen'\n{METER}"));
    exchange(&bus, [1, 4], 0x34, &[-4000.0]);
    exchange(&bus, [1, 4], 0x0C, &[0.0; 3]);
    await_value(&rig.open(), "l3_power", 0.0);
    assert_eq!(rig.open().get("power").unwrap(), (-4000.0).into());
}

#[test]
fn a_sunspec_meter_sets_nothing_until_its_layout_is_borne_out() {
    let (rig, bus, _service) =
        Rig::serving(&format!("role = 'listen'\n{}", METER.replace("'sdm630'", "'sunspec-213'\nid = 1")));
    exchange(&bus, [1, 3], 40095, &[0.0, 999.0]);
    eventually("it is heard", || remote(&rig).counters.replies == 1);
    assert_eq!(rig.open().readings(["power"]).unwrap()[0].age, None);
    exchange(&bus, [1, 3], 40095, &[50.0, 100.0]);
    await_value(&rig.open(), "power", 100.0);
}

#[test]
fn what_has_waited_in_the_port_while_the_service_stood_still_is_not_published() {
    let (rig, bus, service) = Rig::serving(&format!("role = 'listen'\n{METER}"));
    exchange(&bus, [1, 4], 0x34, &[1.0]);
    await_value(&rig.open(), "power", 1.0);
    service.signal(Signal::SIGSTOP);
    let is_stopped =
        |task: &std::path::PathBuf| std::fs::read_to_string(task.join("status")).unwrap().contains("stopped");
    eventually("it has stopped", || service.threads(None).iter().all(is_stopped));
    exchange(&bus, [1, 4], 0x34, &[2.0]);
    std::thread::sleep(Duration::from_millis(1100));
    service.signal(Signal::SIGCONT);
    eventually("it is heard", || remote(&rig).counters.replies == 2);
    assert_eq!(rig.open().get("power").unwrap(), 1.0.into());
}
