//! What is written to a device, and above all what is not.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use rtud::protocol::with_crc;

use super::{MASTER, await_cause, await_value, await_warning, impatient, remote};
use crate::support::{Bus, Device, PATIENCE, Rig, TcpClient, assert_has, eventually, hex};

const POINTS: &str = "point = [
    { name = 'limit', table = 'holding', address = 0, type = 'u16', scale = 0.5, write = true },
    { name = 'mode', table = 'holding', address = 1, type = 'u16' },
]
[[tcp]]
listen = '127.0.0.1:0'
writable = true
[[slave]]
id = 17
point = [
    { name = 'limit', table = 'holding', address = 10, type = 'i16', scale = 0.1, initial = 99, persist = true },
    { name = 'mode', table = 'holding', address = 11, type = 'u16' },
]
";

/// Answers the next request with zeros if it is a read, and otherwise returns it.
fn answer_read(bus: &Bus) -> Option<Vec<u8>> {
    let request = bus.frame(PATIENCE).unwrap();
    let [1, 3, _, _, _, count, ..] = request[..] else { return Some(request) };
    bus.send(&with_crc(&[&[1, 3, 2 * count], &[0; 4][..2 * usize::from(count)]].concat()));
    None
}

#[test]
fn a_change_by_the_master_or_an_application_is_written_once_and_nothing_else_ever() {
    let rig = Rig::new();
    let (device, rest) = (Device::on(rig.bus("a"), &[(0, &[20, 1])]), format!("{MASTER}{POINTS}"));
    rig.configure("", &rest);
    let (service, image) = (rig.serve(), rig.open());
    await_value(&image, "limit", 10.0);
    TcpClient::of(&rig).expect("11 06 000A 0079", "11 06 000A 0079");
    // The device's rounding comes back, and is no change in its turn.
    await_value(&image, "limit", 12.0);
    image.set("limit", 15).unwrap();
    eventually("it is written", || device.state().registers[&0] == 30);
    device.await_polls();

    image.batch().set("limit", 15).set("mode", 5).commit().unwrap();
    await_value(&image, "mode", 1.0);
    device.state().registers.insert(0, 40);
    await_value(&image, "limit", 20.0);
    rig.reload(
        &service,
        "",
        &rest.replace("type = 'i16', scale = 0.1", "type = 'f32', scale = 2").replace("= 11", "= 12"),
    );
    device.await_polls();
    std::fs::File::create(rig.image_path()).unwrap();
    service.await_text("it was rebuilt");
    device.await_polls();
    service.end(Signal::SIGTERM).ok();
    device.state().registers.insert(0, 50);
    std::fs::remove_file(rig.image_path()).unwrap();
    let _service = rig.serve();
    await_value(&rig.open(), "limit", 25.0);
    device.await_polls();
    assert_eq!(device.writes(), ["01 06 0000 0018", "01 06 0000 001E"].map(hex));
}

#[test]
fn no_poll_undoes_a_change_however_closely_they_meet() {
    let rig = Rig::new();
    let bus = rig.bus("a");
    rig.configure("", &format!("{MASTER}{POINTS}").replace("'20ms'", "'1ms'"));
    let (_service, image) = (rig.serve(), rig.open());
    for limit in 1..=400 {
        assert_eq!(answer_read(&bus), None);
        // The change comes a little later each time, and so at some time just as that reply is being stored.
        let replied = Instant::now();
        while replied.elapsed() < Duration::from_micros(limit.into()) {}
        image.set("limit", limit).unwrap();
        let write = (0..1000).find_map(|_| answer_read(&bus)).expect("the change is lost");
        assert_eq!(write, with_crc(&[&[1, 6, 0, 0], &u16::to_be_bytes(2 * limit)[..]].concat()));
        bus.send(&write);
        assert_eq!(answer_read(&bus), None);
    }
}

#[test]
fn a_point_keeps_its_new_value_while_the_device_is_too_busy_for_it() {
    let rig = Rig::new();
    let device = Device::on(rig.bus("a"), &[(0, &[20, 1])]);
    rig.configure("", &format!("{MASTER}{POINTS}"));
    let (_service, image) = (rig.serve(), rig.open());
    await_value(&image, "limit", 10.0);
    device.state().refusal = Some(6);
    image.set("limit", 15).unwrap();
    eventually("it is tried", || !device.writes().is_empty());
    device.await_polls();
    assert_eq!(image.get("limit").unwrap().as_f64(), Some(15.0));
}

#[test]
fn a_refusal_shows_in_the_status_and_the_point_goes_back_to_what_the_device_has() {
    let rig = Rig::new();
    let device = Device::on(rig.bus("a"), &[(0, &[20, 1])]);
    rig.configure("", &format!("{MASTER}{POINTS}"));
    let (service, image) = (rig.serve(), rig.open());
    await_value(&image, "limit", 10.0);
    device.state().refusal = Some(3);
    image.set("limit", 500).unwrap();
    service.await_text("the write of limit = 500 failed: exception 03");
    await_value(&image, "limit", 10.0);
    assert_has(&rig.run("rtud status").ok(), &["warning      the write of limit = 500 failed", "failed writes 1"]);

    image.set("limit", -1).unwrap();
    await_warning(&rig, "limit was not written: -1 does not fit type u16");
    await_value(&image, "limit", 10.0);
    device.state().refusal = None;
    image.set("limit", 11).unwrap();
    eventually("the warning is gone", || remote(&rig).warnings.is_empty());
    assert_eq!(device.writes(), ["01 06 0000 03E8", "01 06 0000 0016"].map(hex));
}

#[test]
fn a_value_that_is_set_while_the_device_is_away_reaches_it_even_if_it_was_there_before() {
    let rig = Rig::new();
    let device = Device::on(rig.bus("a"), &[(0, &[20, 1])]);
    rig.configure("", &format!("{}{POINTS}", impatient()));
    let (_service, image) = (rig.serve(), rig.open());
    await_value(&image, "limit", 10.0);
    device.state().is_silent = true;
    await_cause(&rig, "timeout");
    image.set("limit", 10).unwrap();
    await_warning(&rig, "a write of limit waits for it");
    device.state().registers.insert(0, 0);
    device.state().is_silent = false;
    eventually("it is written", || device.state().registers[&0] == 20);
}

#[test]
fn a_computed_point_is_written_when_its_result_changes_and_never_read() {
    let rig = Rig::new();
    let device = Device::on(rig.bus("a"), &[(0, &[0, 0])]);
    let point = "{ name = 'twice', table = 'holding', address = 0, type = 'u32', read = false, write = true }";
    let slave = "[[slave]]\nid = 17\npoint = [{ name = 'input' }, { name = 'twice', value = '2 * input' }]";
    rig.configure("", &format!("{MASTER}point = [{point}]\n{slave}"));
    let (_service, image) = (rig.serve(), rig.open());
    for (count, input) in [(1, 0), (2, 4)] {
        image.set("input", input).unwrap();
        eventually("it is written", || remote(&rig).counters.writes == count);
    }
    assert_eq!(device.writes(), ["01 10 0000 0002 04 0000 0000", "01 10 0000 0002 04 0000 0008"].map(hex));
    assert!(remote(&rig).up);
}

#[test]
fn a_fail_safe_result_is_written_when_its_input_goes_stale() {
    let rig = Rig::new();
    let device = Device::on(rig.bus("a"), &[(0, &[0])]);
    let point = "{ name = 'limit', table = 'holding', address = 0, type = 'u16', read = false, write = true }";
    let slave =
        "[[slave]]\nid = 17\npoint = [{ name = 'a', max_age = '500ms' }, { name = 'limit', value = 'first(a, 7)' }]";
    rig.configure("", &format!("{MASTER}point = [{point}]\n{slave}"));
    let (_service, image) = (rig.serve(), rig.open());
    eventually("it is written", || image.set("a", 500).is_ok() && device.state().registers[&0] == 500);
    eventually("the safe value is written", || device.state().registers[&0] == 7);
}

#[test]
fn a_result_is_not_written_while_one_of_its_inputs_is_stale() {
    let rig = Rig::new();
    let device = Device::on(rig.bus("a"), &[(0, &[0, 0])]);
    let point = |name, at| {
        format!("{{ name = '{name}', table = 'holding', address = {at}, type = 'u16', read = false, write = true }}")
    };
    let points = "{ name = 'a', max_age = '500ms' }, { name = 'b' }, { name = 'sum', value = 'a + b' }";
    let slave = format!("[[slave]]\nid = 17\npoint = [{points}]");
    rig.configure("", &format!("{MASTER}point = [{}, {}]\n{slave}", point("sum", 0), point("b", 1)));
    let (_service, image) = (rig.serve(), rig.open());
    image.set("b", 0).unwrap();
    eventually("the sum is written", || image.set("a", 5).is_ok() && device.state().registers[&0] == 5);
    eventually("it is stale", || image.readings(["sum"]).unwrap()[0].stale);
    for b in 1..=2 {
        image.set("b", b).unwrap();
        eventually("the input is written", || device.state().registers[&1] == b);
    }
    assert_eq!(device.state().registers[&0], 5);
    eventually("the new sum is written", || image.set("a", 5).is_ok() && device.state().registers[&0] == 7);
}

#[test]
fn a_result_that_the_device_has_refused_is_tried_again_when_its_input_is_next_set() {
    let rig = Rig::new();
    let device = Device::on(rig.bus("a"), &[(0, &[0])]);
    let point = "{ name = 'twice', table = 'holding', address = 0, type = 'u16', read = false, write = true }";
    let slave = "[[slave]]\nid = 17\npoint = [{ name = 'input' }, { name = 'twice', value = '2 * input' }]";
    rig.configure("", &format!("{MASTER}point = [{point}]\n{slave}"));
    let (_service, image) = (rig.serve(), rig.open());
    device.state().refusal = Some(4);
    image.set("input", 4).unwrap();
    await_warning(&rig, "the write of twice = 8 failed");
    device.state().refusal = None;
    eventually("it is written", || image.set("input", 4).is_ok() && device.state().registers[&0] == 8);
}

#[test]
fn a_set_reaches_a_device_that_has_moved_since_its_poll_and_spares_one_that_has_the_rounded_value() {
    let rig = Rig::new();
    let device = Device::on(rig.bus("a"), &[(0, &[20, 1])]);
    rig.configure("", &format!("{MASTER}{POINTS}").replace("'20ms'", "'1h'"));
    let (_service, image) = (rig.serve(), rig.open());
    await_value(&image, "limit", 10.0);
    image.set("limit", 10.1).unwrap();
    await_value(&image, "limit", 10.0);
    device.state().registers.insert(0, 0);
    eventually("it is written", || image.set("limit", 10).is_ok() && device.state().registers[&0] == 20);
    image.set("limit", -1).unwrap();
    await_value(&image, "limit", 10.0);
    assert_eq!(device.writes(), [hex("01 06 0000 0014")]);
}

#[test]
fn commands_go_out_at_every_set_and_in_its_order_and_a_dropped_one_is_logged() {
    let rig = Rig::new();
    let device = Device::on(rig.bus("a"), &[(0, &[0, 0])]);
    let point = |at| {
        format!("{{ name = 'p{at}', table = 'holding', address = {at}, type = 'u16', read = false, write = true }}")
    };
    let slave = "[[slave]]\nid = 17\npoint = [{ name = 'p0' }, { name = 'p1' }]";
    rig.configure("", &format!("{MASTER}point = [{}, {}]\n{slave}", point(0), point(1)));
    let (service, image) = (rig.serve(), rig.open());
    for round in 1..=3 {
        for name in ["p1", "p0"] {
            std::thread::sleep(Duration::from_millis(5));
            image.set(name, 1).unwrap();
        }
        eventually("both are written", || remote(&rig).counters.writes == 2 * round);
    }
    assert_eq!(
        device.writes(),
        ["01 06 0001 0001", "01 06 0000 0001"].repeat(3).into_iter().map(hex).collect::<Vec<_>>()
    );
    drop(device);
    await_cause(&rig, "no_link");
    image.set("p0", 2).unwrap();
    assert_has(&service.end(Signal::SIGTERM).err, &["the write of p0 is dropped"]);
}

#[test]
fn a_reload_does_not_repeat_a_write_that_is_under_way() {
    let rig = Rig::new();
    let (bus, rest) = (rig.bus("a"), format!("{MASTER}{POINTS}").replace("'20ms'", "'1h'"));
    rig.configure("", &rest);
    let (service, image) = (rig.serve(), rig.open());
    image.set("limit", 1).unwrap();
    let write = (0..1000).find_map(|_| answer_read(&bus)).unwrap();
    service.signal(Signal::SIGHUP);
    std::thread::sleep(Duration::from_millis(500));
    bus.send(&write);
    service.await_text("reloaded");
    assert_eq!(remote(&rig).counters.writes, 1);
}

#[test]
fn a_converters_first_reply_on_a_new_connection_is_not_taken_for_an_echo() {
    let (rig, server) = (Rig::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let keys =
        format!("connect = '{}'\nframing = 'rtu'\nid = 1\nevery = '1h'\ntimeout = '1s'", server.local_addr().unwrap());
    std::fs::write(rig.path("rtud.toml"), format!("state_file = 'state'\n[[remote]]\n{keys}\n{POINTS}")).unwrap();
    let (_service, image) = (rig.serve(), rig.open());
    let exchange = |stream: &mut TcpStream| {
        let mut request = [0; 8];
        stream.read_exact(&mut request).unwrap();
        let read = || with_crc(&[&[1, 3, 2 * request[5]], &[0, 1, 0, 1][..2 * usize::from(request[5])]].concat());
        stream.write_all(&if request[1] == 6 { request.into() } else { read() }).unwrap();
        request[1]
    };
    exchange(&mut server.accept().unwrap().0);
    await_value(&image, "mode", 1.0);
    let mut stream = server.accept().unwrap().0;
    image.set("limit", 5).unwrap();
    while exchange(&mut stream) != 6 {}
    eventually("it is acknowledged", || remote(&rig).counters.writes == 1);
}
