//! A watchdog in the running service. What feeds it, and when, is tested on a made-up clock.

use nix::sys::signal::Signal;

use crate::support::*;

fn slave(watchdog: &str, more: &str) -> String {
    let valve = "{ name = 'valve', table = 'holding', address = 0, type = 'u16', initial = 40, safe = 5 }";
    format!("[[slave]]\nid = 1\nwatchdog = '{watchdog}'\npoint = [{valve}]\n{more}")
}

fn state(rig: &Rig) -> (String, u64) {
    rig.status().slaves.remove(0).watchdog.map(|it| (it.state, it.expiries)).unwrap()
}

#[test]
fn an_expiry_reaches_applications_the_log_and_the_status_while_a_read_only_client_polls() {
    let (rig, bus, service) = Rig::serving(&slave("200ms", "[[tcp]]\nlisten = '127.0.0.1:0'"));
    let (client, mut writes) = (TcpClient::of(&rig), rig.open().writes().unwrap());
    client.expect("01 03 0000 0001", "01 03 02 0028");
    assert_eq!((state(&rig), rig.open().since_last_request().unwrap()), (("unarmed".into(), 0), None));
    bus.write("01 06 0000 0050");
    eventually("the client reads the safe value", || {
        client.send(&mbap(1, &hex("01 03 0000 0001")));
        client.receive().unwrap().ends_with(&[0, 5])
    });
    for value in [80, 5] {
        let event = writes.next().unwrap().unwrap();
        assert!(matches!(event, rtud_image::Event::Write(it) if it.points == [("valve".into(), value.into())]));
    }
    service
        .await_text("slave 1: the watchdog has expired after 200ms without a request; safe values were set for valve");
    let status = rig.run("rtud status").ok();
    assert_has(&status, &["The watchdog of slave 1 has expired", "watchdog     expired, 200ms, expiries 1"]);
    assert_has(&rig.run("rtud status --prometheus").ok(), &["slave_watchdog_expired{", "slave=\"1\"} 1"]);

    rig.reload(&service, "", &slave("1h", ""));
    assert_eq!(state(&rig), ("expired".into(), 1));
    bus.expect("01 03 0000 0001", "01 03 02 0005");
    service.await_text("slave 1: the master is back");
    assert!(!rig.run("rtud status").ok().contains("has expired"));
}

#[test]
fn it_stays_armed_across_a_reload_and_a_kill() {
    for is_killed in [false, true] {
        let (rig, bus, mut service) = Rig::serving(&slave("1h", ""));
        bus.write("01 06 0000 0050");
        if is_killed {
            service.end(Signal::SIGKILL);
            service = rig.serve();
        }
        rig.reload(&service, "", &slave("1h", "coil = '0-9'"));
        assert_eq!((state(&rig), rig.run("rtud get valve").ok()), (("armed".into(), 0), "80\n".into()));
        rig.reload(&service, "", &slave("1ms", ""));
        service.await_text("the watchdog has expired");
        assert_eq!(rig.run("rtud get valve").ok(), "5\n");
    }
}

#[test]
fn a_watchdog_or_a_safe_value_that_comes_with_a_reload_applies_to_a_master_that_is_silent_already() {
    let without = slave("1ms", "").replace("watchdog = '1ms'", "").replace(", safe = 5", "");
    let (rig, bus, service) = Rig::serving(&without);
    rig.reload(&service, "", &slave("1ms", ""));
    assert_eq!(state(&rig), ("unarmed".into(), 0));
    rig.reload(&service, "", &without);
    bus.write("01 06 0000 0050");
    rig.reload(&service, "", &slave("1h", ""));
    assert_eq!((state(&rig), rig.open().get("valve").unwrap()), (("armed".into(), 0), 80.into()));
    for safe in [5, 6] {
        rig.reload(&service, "", &slave("1ms", "").replace("safe = 5", &format!("safe = {safe}")));
        eventually("it is safe", || rig.open().get("valve").unwrap() == safe.into());
    }
}
