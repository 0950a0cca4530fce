//! Opening, setting up and serving a port.

use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use nix::sys::termios::{ControlFlags, InputFlags, LocalFlags, SetArg, tcgetattr, tcsetattr};
use rtud::protocol::{FrameOutcome, with_crc};

use crate::METER;
use crate::support::{PATIENCE, Rig, assert_has, eventually, hex};

/// Runs a command without the right to real time, whoever runs the tests.
pub fn unprivileged(line: &str) -> String {
    let drop = if nix::unistd::geteuid().is_root() { "setpriv --bounding-set=-sys_nice,-ipc_lock" } else { "" };
    format!("prlimit --rtprio=0 --memlock=0 {drop} {line}")
}

#[test]
fn flags_alone_serve_every_address_at_the_default_format() {
    let rig = Rig::new();
    let bus = rig.bus("a");
    let service = rig.start(&mut rig.command("rtud serve --device a --slave 17 --slave 18"));
    service.await_text("serving a at 19200 8E1 RTU, direction none (the port has no kernel RS-485 mode)");
    rig.run("rtud set --slave 17 holding:107=555,0,100 input:65535=7").ok();
    bus.send(&hex("11 03 00 6B 00 03 76 87"));
    assert_eq!(bus.frame(PATIENCE).unwrap(), hex("11 03 06 02 2B 00 00 00 64 C8 BA"));
    bus.expect("11 04 FFFF 0001", "11 04 02 0007");
    bus.expect("12 04 FFFF 0001", "12 04 02 0000");
    rig.inject(&bus, &with_crc(&hex("00 06 0001 FFFF")), FrameOutcome::Broadcast);
    bus.expect("11 03 0001 0001", "11 03 02 FFFF");
    bus.expect("12 03 0001 0001", "12 03 02 FFFF");
}

#[test]
fn the_port_is_raw_with_the_format_asked_for() {
    let (rig, bus, _service) = Rig::serving(&format!("baud = 31250\nparity = 'none'\n{METER}"));
    let termios = tcgetattr(&bus).unwrap();
    assert!(termios.control_flags.contains(ControlFlags::CSTOPB | ControlFlags::CLOCAL));
    assert_eq!(
        (termios.input_flags, termios.local_flags),
        (InputFlags::INPCK | InputFlags::PARMRK, LocalFlags::empty())
    );
    assert_has(&rig.run("rtud status").ok(), &["31250 8N2 RTU"]);
    // Bytes that a terminal would act on.
    bus.write("11 10 0064 0004 08 0D0A 1113 FF00 037F");
    bus.expect("11 03 0064 0004", "11 03 08 0D0A 1113 FF00 037F");
}

#[test]
fn a_parity_error_voids_its_frame() {
    let (rig, bus, _service) = Rig::serving(METER);
    // Without PARMRK a pseudo-terminal passes on our own mark as the kernel would make it.
    let mut termios = tcgetattr(&bus).unwrap();
    termios.input_flags = InputFlags::empty();
    tcsetattr(&bus, SetArg::TCSANOW, &termios).unwrap();
    let write = with_crc(&hex("11 06 0064 0001"));
    rig.inject(&bus, &[&write[..5], &[0xFF, 0], &write[5..]].concat(), FrameOutcome::Parity);
    bus.expect("11 03 0064 0001", "11 03 02 0000");
}

#[test]
fn no_reply_starts_before_the_turnaround() {
    for (turnaround, micros) in [("t3.5", 2005), ("30ms", 30_000)] {
        let (_rig, bus, _service) = Rig::serving(&format!("turnaround = '{turnaround}'\n{METER}"));
        for _ in 0..10 {
            let start = Instant::now();
            bus.expect("11 03 0000 0001", "11 03 02 00C8");
            assert!(start.elapsed() >= Duration::from_micros(micros));
        }
    }
}

#[test]
fn an_adapter_that_echoes_the_first_write_gets_one_reply() {
    let rig = Rig::new();
    let bus = rig.bus("a");
    let _service = rig.start(&mut rig.command("rtud serve --device a --slave 17 --baud 50 --turnaround 0us"));
    // At 50 baud, start-up's silence is long, and so is the time that this thread has for the echo.
    std::thread::sleep(Duration::from_secs(5));
    bus.write("11 06 0001 0003");
    rig.inject(&bus, &with_crc(&hex("11 06 0001 0003")), FrameOutcome::Echo);
    bus.expect("11 03 0001 0001", "11 03 02 0003");
    assert_eq!(rig.status().lines[0].frames[&FrameOutcome::Answered], 2);
}

#[test]
fn two_lines_in_two_modes_share_one_slave_and_keep_another_apart() {
    let rig = Rig::new();
    let (a, b) = (rig.bus("a"), rig.bus("b"));
    rig.configure(
        "",
        &format!(
            "slaves = [17]\n[[line]]\ndevice = 'b'\nmode = 'ascii'\n{METER}\n[[slave]]\nid = 10\ncoil = ['0-511']"
        ),
    );
    let service = rig.serve();
    assert_eq!(service.threads(Some("line")).len(), 2);
    a.write("11 06 0064 1234");
    b.send(b":11030064000187\r\n");
    assert_eq!(b.frame(PATIENCE).unwrap(), b":1103021234A4\r\n");
    b.send(b":0A0104A100014F\r\n");
    assert_eq!(b.frame(PATIENCE).unwrap(), b":0A810273\r\n");
    rig.inject(&a, &with_crc(&hex("0A 01 0000 0001")), FrameOutcome::OtherSlave);
}

#[test]
fn what_a_port_cannot_do_is_refused_with_the_alternatives() {
    let rig = Rig::new();
    let _bus = rig.bus("a");
    std::fs::write(rig.path("file"), "kept").unwrap();
    let serve = |flags: &str| rig.run(&format!("rtud serve --slave 1 {flags}"));
    serve("--device a --direction kernel").fails(2, &["no kernel RS-485 mode", "\"gpio\"", "\"rts\"", "\"none\""]);
    serve("--device a --direction rts").fails(2, &["has no RTS line"]);
    serve("--device a --cpu 1023").fails(2, &["cpu = 1023"]);
    serve("--device file").fails(2, &["file is not a serial port"]);
    serve("").fails(2, &["no serial port is named"]);
    assert!(!rig.image_path().exists());
}

#[test]
fn without_the_privilege_it_warns_once_and_serves_unless_real_time_is_required() {
    let rig = Rig::new();
    let (a, _b) = (rig.bus("a"), rig.bus("b"));
    rig.configure("", &format!("[[line]]\ndevice = 'b'\n{METER}"));
    let service = rig.start(&mut rig.command(&unprivileged("rtud serve --config rtud.toml")));
    rig.reload(&service, "", &format!("baud = 9600\n{METER}"));
    a.expect("11 03 0000 0001", "11 03 02 00C8");
    assert!(!rig.status().lines[0].realtime && !rig.status().memory_locked);
    let log = service.end(Signal::SIGTERM).err;
    assert_eq!(log.matches("LimitRTPRIO").count(), 1, "{log}");
    rig.run(&unprivileged("rtud serve --config rtud.toml --realtime required"))
        .fails(1, &["real time is required", "setcap"]);
}

#[test]
fn the_line_thread_has_its_priority_and_cpu_exactly_where_this_user_may_have_them() {
    let allowed = nix::sched::sched_getaffinity(nix::unistd::Pid::from_raw(0)).unwrap();
    let cpu = (0..1024).rfind(|&cpu| allowed.is_set(cpu) == Ok(true)).unwrap();
    let (rig, _bus, service) = Rig::serving(&format!("priority = 7\ncpu = {cpu}\n{METER}"));
    let granted = rig.run("chrt --fifo 7 true").status == 0;
    let stat = std::fs::read_to_string(service.threads(Some("line"))[0].join("stat")).unwrap();
    let priority_and_policy: Vec<_> = stat.split(' ').skip(39).take(2).collect();
    assert_eq!(priority_and_policy, if granted { ["7", "1"] } else { ["0", "0"] });
    assert_eq!(service.figure(Some("line"), "Cpus_allowed_list"), cpu as u64);
    let status = rig.status();
    assert_eq!((status.lines[0].realtime, status.memory_locked), (granted, service.figure(Some("line"), "VmLck") > 0));
}

#[test]
fn the_line_thread_sleeps_while_the_bus_is_idle() {
    let (_rig, bus, service) = Rig::serving(METER);
    bus.expect("11 03 0000 0001", "11 03 02 00C8");
    let wake_ups =
        || ["voluntary", "nonvoluntary"].map(|kind| service.figure(Some("line"), &format!("{kind}_ctxt_switches")));
    eventually("it sleeps through two of the main thread's rounds", || {
        let before = wake_ups();
        std::thread::sleep(Duration::from_millis(2100));
        wake_ups() == before
    });
}
