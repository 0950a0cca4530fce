//! Polling points on a line and over TCP, through failures, replugging and reloads.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::time::Duration;

use nix::sys::signal::Signal;
use rtud::protocol::{FrameOutcome, with_crc};

use super::{MASTER, await_cause, await_value, await_warning, impatient, remote};
use crate::support::{Device, Rig, assert_has, eventually, float, hex, mbap};

const POINTS: &str = "point = [
    { name = 'level', table = 'input', address = 0, type = 'i16', scale = 0.1, unit = 'm' },
    { name = 'flow', table = 'input', address = 4, type = 'f32' },
]
[[slave]]
id = 17
max_age = '1s'
when_stale = 'silence'
point = [
    { name = 'level', table = 'holding', address = 0, type = 'u16', scale = 0.01, unit = 'm' },
    { name = 'flow', table = 'holding', address = 1, type = 'u16' },
]
";

fn tank(rig: &Rig) -> Device {
    Device::on(rig.bus("a"), &[(0, &[25]), (4, &float(7.0))])
}

#[test]
fn a_devices_values_reach_the_master_of_another_line_and_its_failure_brings_silence() {
    let rig = Rig::new();
    let (device, inverter) = (tank(&rig), rig.bus("b"));
    rig.configure("", &format!("{}{POINTS}[[line]]\ndevice = 'b'\necho = false", impatient()));
    let service = rig.serve();
    let is_served =
        || inverter.try_ask(&hex("11 03 0000 0002"), Duration::from_millis(200)) == Some(hex("11 03 04 00FA 0007"));
    eventually("the values are served", is_served);
    assert_has(&rig.run("rtud status").ok(), &["RTU, role master", "Remote 1 on a", "reads        input 0, input 4-5"]);
    assert_has(&rig.run("rtud status --prometheus").ok(), &["rtud_remote_up{", "rtud_remote_replies_total{"]);
    let traffic = rig.run("rtud monitor --count 12").ok();
    assert_has(&traffic, &["> 01 04 00 04 00 02", "slave 1: read input:4-5 (flow)", "slave 1: reply: level 2.5 m"]);

    device.state().is_silent = true;
    assert_has(&await_cause(&rig, "timeout"), &["no reply within 150ms", "check its id"]);
    eventually("the points are stale", || rig.open().readings(["level", "flow"]).unwrap().iter().all(|it| it.stale));
    rig.inject(&inverter, &with_crc(&hex("11 03 0000 0002")), FrameOutcome::Unanswered);
    assert_has(&rig.run("rtud status").ok(), &["The master gets no answers: no ", " from remote 1 on a for "]);
    assert_has(&rig.run("rtud status --prometheus").ok(), &["remote=\"1 on a\",cause=\"timeout\"} 1"]);
    service.await_text("remote 1 on a: no reply within 150ms");

    device.state().is_silent = false;
    eventually("the values are served again", is_served);
    service.await_text("remote 1 on a is back");
    assert_eq!(device.writes(), Vec::<Vec<u8>>::new());
}

#[test]
fn doctor_checks_a_masters_or_listeners_line_and_sends_nothing() {
    for role in ["'master'", "'listen'"] {
        let rig = Rig::new();
        rig.configure("", &format!("{MASTER}{POINTS}").replace("'master'", role));
        rig.run("rtud doctor --config rtud.toml").fails(1, &["it is not there"]);
        let bus = rig.bus("a");
        assert_has(&rig.run("rtud doctor --config rtud.toml").ok(), &["it takes 115200", "No problems found"]);
        assert_eq!(bus.take(Duration::from_millis(50)), Vec::<u8>::new());
    }
}

#[test]
fn polling_goes_on_after_a_late_port_replugging_and_a_removed_image() {
    let rig = Rig::new();
    rig.configure("", &format!("{}{POINTS}", impatient()));
    let service = rig.serve();
    for flow in [1u16, 2] {
        assert_has(&await_cause(&rig, "no_link"), &["a is "]);
        let device = Device::on(rig.bus("a"), &[(0, &[25]), (4, &float(flow.into()))]);
        await_value(&rig.open(), "flow", flow.into());
        std::fs::remove_file(rig.image_path()).unwrap();
        service.await_times("it was made anew", flow.into());
        device.state().registers.insert(0, 30 + flow);
        await_value(&rig.open(), "level", 3.0 + f64::from(flow) / 10.0);
    }
    service.end(Signal::SIGTERM).ok();
}

#[test]
fn a_reload_keeps_what_was_learned_unless_the_remote_changes() {
    let rig = Rig::new();
    let (device, rest) = (tank(&rig), format!("{MASTER}{POINTS}"));
    rig.configure("", &rest);
    let service = rig.serve();
    let wide_reads = || device.state().requests.iter().filter(|request| **request == hex("01 04 0000 0006")).count();
    await_value(&rig.open(), "flow", 7.0);
    rig.reload(&service, "", &format!("{rest}[[slave]]\nid = 18").replace("every =", "slave = 17\nevery ="));
    device.await_polls();
    assert_eq!(wide_reads(), 1);
    rig.reload(&service, "", &rest.replace("scale = 0.1", "scale = 1"));
    await_value(&rig.open(), "level", 25.0);
    assert_eq!(wide_reads(), 2);

    rig.reload(&service, "", "role = 'listen'\n[[slave]]\nid = 17");
    let status = rig.status();
    assert_eq!((status.lines[0].role.as_str(), status.remotes.len()), ("listen", 0));
}

#[test]
fn a_reload_keeps_a_remote_that_feeds_a_meter() {
    let rig = Rig::new();
    let (device, rest) =
        (Device::on(rig.bus("a"), &[]), format!("{MASTER}profile = 'sdm630'\n[[slave]]\nprofile = 'em24'"));
    device.state().fills_gaps = true;
    rig.configure("", &rest);
    let service = rig.serve();
    eventually("it has been polled for a while", || remote(&rig).counters.replies > 100);
    rig.reload(&service, "", &rest);
    assert!(remote(&rig).counters.replies > 100);
}

#[test]
fn a_value_that_is_refused_or_does_not_fit_takes_no_other_with_it() {
    let rig = Rig::new();
    let device = Device::on(rig.bus("a"), &[(0, &[-5i16 as u16, 0, 0, 0]), (4, &float(7.0))]);
    rig.configure("", &format!("{MASTER}{POINTS}"));
    let (_service, image) = (rig.serve(), rig.open());
    await_value(&image, "flow", 7.0);
    await_warning(&rig, "slave 17 does not take level: -0.5 does not fit type u16");
    assert!(image.readings(["level"]).unwrap()[0].stale);

    device.state().registers = [(0, 25)].into();
    await_value(&image, "level", 2.5);
    await_warning(&rig, "input 4-5 (flow): exception 02, illegal data address");
    eventually("the other warning is gone", || remote(&rig).warnings.len() == 1);
    assert!(remote(&rig).up);
}

#[test]
fn a_register_table_sets_the_points_of_the_same_names() {
    let rig = Rig::new();
    let device = tank(&rig);
    let table = "name,table,address,type,scale\nlevel,input,0,i16,0.1\npressure,input,100,u16,1\n";
    std::fs::write(rig.path("map.csv"), table).unwrap();
    let slave = &POINTS[POINTS.find("[[slave]]").unwrap()..];
    rig.configure("", &format!("{MASTER}map = {{ file = 'map.csv', numbering = 'wire' }}\n{slave}"));
    assert_has(&rig.run("rtud check --config rtud.toml").ok(), &["1 of 2 points are not read", "\"pressure\""]);
    let _service = rig.serve();
    await_value(&rig.open(), "level", 2.5);
    assert!(device.state().requests.iter().all(|request| request.starts_with(&hex("01 04 0000"))));
}

#[test]
fn check_shows_the_reads_and_their_time_on_the_wire() {
    let rig = Rig::new();
    rig.configure("", &format!("{MASTER}{POINTS}").replace("115200", "9600"));
    // 8 and 17 characters of 11 bits, and t3.5 twice.
    let checked = rig.run("rtud check --config rtud.toml");
    assert_has(&checked.err, &["cannot carry all that, so values come 1.8 times less often"]);
    assert_has(&checked.ok(), &["input  0-5      6      20ms   36.7 ms      level, flow", "nothing is written"]);
}

#[test]
fn read_prints_each_value_once_and_says_what_is_missing() {
    let rig = Rig::new();
    let device = tank(&rig);
    rig.configure("", &format!("{MASTER}{POINTS}"));
    assert_has(&rig.run("rtud read --config rtud.toml").ok(), &["level  2.5    m     input:0", "flow   7"]);
    assert_eq!(device.state().requests.len(), 4, "a check, the refused read, and its halves");
    let listed: serde_json::Value =
        serde_json::from_str(&rig.run("rtud read 1 --json --config rtud.toml").ok()).unwrap();
    assert_eq!((&listed[1]["name"], &listed[1]["value"]), (&"flow".into(), &7.0.into()));
    rig.run("rtud read 2 --config rtud.toml").fails(2, &["no remote has the name or id 2", "\"1 on a\""]);

    device.state().registers.remove(&5);
    rig.run("rtud read --config rtud.toml").fails(1, &["level  2.5", "input 4-5 (flow): exception 02"]);
    device.state().is_silent = true;
    rig.configure("", &format!("{}{POINTS}", impatient()));
    rig.run("rtud read --config rtud.toml").fails(1, &["remote 1 on a: no reply within 150ms"]);
    assert!(!rig.image_path().exists());
}

#[test]
fn a_server_that_hangs_up_after_each_reply_is_polled_and_one_that_is_gone_is_named() {
    let (rig, server) = (Rig::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let remote_keys =
        format!("[[remote]]\nconnect = '{}'\nid = 255\ntimeout = '10s'\nevery = '20ms'", server.local_addr().unwrap());
    std::fs::write(rig.path("rtud.toml"), format!("{remote_keys}\n{POINTS}")).unwrap();
    let _service = rig.serve();
    for flow in 1..=4 {
        let (mut stream, mut request) = (server.accept().unwrap().0, [0; 12]);
        stream.read_exact(&mut request).unwrap();
        let [high, low] = float(flow as f32).map(u16::to_be_bytes);
        let registers = [[0, 25], [0; 2], [0; 2], [0; 2], high, low].concat();
        let reply = [&[255, 4, 2 * request[11]], &registers[..2 * usize::from(request[11])]].concat();
        stream.write_all(&mbap(u16::from_be_bytes([request[0], request[1]]), &reply)).unwrap();
    }
    // One of the four may have been a check, if a request met a closing connection.
    eventually("the values are taken", || rig.open().get("flow").unwrap().as_f64() >= Some(3.0));
    drop(server);
    eventually("the cause is named", || remote(&rig).problem.is_some_and(|it| it.contains("Connection refused")));
    assert!(!rig.run("rtud status").ok().contains("No master has asked"));
}

#[test]
fn a_server_that_hangs_up_a_moment_after_each_reply_gets_every_read() {
    let (rig, server) = (Rig::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let keys = format!("connect = '{}'\nid = 1\ntimeout = '10s'\nmax_gap = 0", server.local_addr().unwrap());
    std::fs::write(rig.path("rtud.toml"), format!("[[remote]]\n{keys}\n{}", POINTS.replace("'1s'", "'1h'"))).unwrap();
    let (_service, image) = (rig.serve(), rig.open());
    eventually("both values have come", || {
        let (mut stream, mut request) = (server.accept().unwrap().0, [0; 12]);
        stream.read_exact(&mut request).unwrap();
        let reply = [&[1, 4, 2 * request[11]], &[0; 4][..2 * usize::from(request[11])]].concat();
        stream.write_all(&mbap(u16::from_be_bytes([request[0], request[1]]), &reply)).unwrap();
        std::thread::sleep(Duration::from_millis(20));
        image.readings(["level", "flow"]).unwrap().iter().all(|reading| !reading.stale)
    });
}
