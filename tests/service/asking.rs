//! Applications that decide, beside the running service. The timing is tested on a made-up clock.

use std::io::Write;
use std::net::Shutdown;
use std::time::Duration;

use nix::sys::signal::Signal;
use rtud::protocol::{Rule, with_crc};
use rtud_image::{ErrorKind, Request, Requests, SlaveId, Subject};

use crate::support::*;

const WRITE: &str = "01 06 0000 0007";
const COMMAND: &str = "01 41 0102";
const READ: &str = "01 03 0000 0001";
/// Longer than the shortest time-out that a master is believed to have.
const TIMEOUT: Duration = Duration::from_millis(50);

/// With a writable listener.
fn slaves(ask_timeout: &str) -> String {
    let slave = |id| {
        format!(
            "[[slave]]\nid = {id}\nask_timeout = '{ask_timeout}'\n\
             function = [{{ code = 65, length = 2 }}, {{ code = 67, access = 'r' }}, {{ code = 4, range = '100-199' }}]\n\
             point = [{{ name = 'mode', table = 'holding', address = 0, type = 'u16', ask = true, persist = true }}]\n"
        )
    };
    format!("{}{}[[tcp]]\nlisten = '127.0.0.1:0'\nwritable = true\n", slave(1), slave(2))
}

#[track_caller]
fn next(requests: &mut Requests) -> Request {
    requests.wait(PATIENCE).unwrap().expect("no request came")
}

#[track_caller]
fn expect_reply(bus: &Bus, reply: &str) {
    assert_eq!(bus.frame(PATIENCE), Some(with_crc(&hex(reply))));
}

fn answer(rig: &Rig, flags: &str) -> Process {
    let process = rig.spawn(&format!("rtud answer {flags}"));
    let pid = Some(process.child.id() as i32);
    eventually("it answers", || rig.status().slaves[0].asks.iter().any(|asked| asked.process == pid));
    process
}

fn say(process: &Process, line: &str) {
    writeln!(process.child.stdin.as_ref().unwrap(), "{line}").unwrap();
}

fn await_rule(rig: &Rig, rule: Rule) {
    eventually(rule.label(), || rig.status().slaves[0].rejected.iter().any(|it| it.rule == rule));
}

#[test]
fn the_command_prints_requests_and_takes_every_form_of_answer() {
    let (rig, bus, _service) = Rig::serving(&slaves("60s"));
    let application = answer(&rig, "");
    let cases = [
        (WRITE, r#""slave":1,"function":6,"data":"00000007","points":{"mode":7},"broadcast":false"#, "ok", WRITE),
        (COMMAND, r#""slave":1,"function":65,"data":"0102","broadcast":false"#, "ok cafe 01\r", "01 41 CAFE01"),
        (COMMAND, "", "silence", ""),
        ("02 43", r#""slave":2,"function":67,"data":"","#, "exception 0x0B", "02 C3 0B"),
        ("01 04 0064 0001", "", "ok 022A00", "01 04 02 2A00"),
    ];
    for (id, (request, fields, line, reply)) in (1..).zip(cases) {
        bus.send(&with_crc(&hex(request)));
        application.await_text(&format!("{{\"id\":{id},{fields}"));
        for (wrong, why) in [
            ("ok 2A00", "number of bytes"),
            ("ok 2", "two digits"),
            ("exception 0", "no exception code"),
            ("yes", "`ID ok`"),
        ] {
            if id == 5 {
                say(&application, &format!("{id} {wrong}"));
                application.await_text(why);
            }
        }
        say(&application, &format!("{id} {line}"));
        if reply.is_empty() { await_rule(&rig, Rule::Refused) } else { expect_reply(&bus, reply) }
    }
    say(&application, "1 ok\n\n9 ok");
    let ended = application.wait();
    assert_has(&ended.err, &["request 1 is over", "there has been no request 9"]);
    assert!(ended.ok().lines().all(|line| serde_json::from_str::<serde_json::Value>(line).is_ok()));
    assert_eq!(rig.run("rtud get --slave 1 mode").ok(), "7\n");
}

#[test]
fn a_standard_function_whose_reply_has_data_cannot_go_without() {
    let (rig, bus, _service) = Rig::serving(&slaves("60s").replace("code = 67", "code = 7"));
    let mut requests = rig.open().requests().unwrap();
    bus.send(&with_crc(&hex("01 07")));
    let request = next(&mut requests);
    assert_eq!(request.accept().unwrap_err().to_string(), "a reply to function 7 has data");
    request.reply(&[9]).unwrap();
    expect_reply(&bus, "01 07 09");
}

#[test]
fn a_missing_or_killed_application_costs_exception_04_and_is_named() {
    let (rig, bus, service) = Rig::serving(&slaves("60s"));
    bus.expect(WRITE, "01 86 04");
    TcpClient::of(&rig).expect(COMMAND, "01 C1 04");
    service.await_text("slave 1: a request of function 6 failed: no application answers it");
    let words =
        ["Slave 1: no application answers its writes, function 4,", "application  function 65: none is running"];
    assert_has(&rig.run("rtud status").ok(), &words);
    let status: serde_json::Value = serde_json::from_str(&rig.run("rtud status --json").ok()).unwrap();
    assert_eq!(status["slaves"][0]["rejected"], serde_json::json!([]));
    assert_eq!(status["slaves"][0]["rejected_asks"][0]["rule"], "no_application");

    let application = answer(&rig, "");
    bus.send(&with_crc(&hex(WRITE)));
    application.await_text("\"id\":1");
    application.end(Signal::SIGKILL);
    expect_reply(&bus, "01 86 04");
    bus.expect(READ, "01 03 02 0000");
    await_rule(&rig, Rule::ApplicationFailed);
}

#[test]
fn an_application_that_was_held_up_never_sees_the_requests_that_have_failed() {
    let (rig, bus, service) = Rig::serving(&slaves("1ms"));
    let (mut requests, client) = (rig.open().requests().unwrap(), TcpClient::of(&rig));
    bus.expect(COMMAND, "01 C1 04");
    // More than its socket holds.
    (0..1000).for_each(|_| client.expect(WRITE, "01 86 04"));
    std::thread::sleep(Duration::from_millis(2));
    assert!(requests.try_next().unwrap().is_none());
    assert!(service.err().matches("failed").count() <= 10);
    rig.reload(&service, "", &slaves("60s"));
    bus.send(&with_crc(&hex(WRITE)));
    next(&mut requests).accept().unwrap();
    expect_reply(&bus, WRITE);
}

#[test]
fn others_are_served_meanwhile_and_answers_may_come_in_any_order() {
    let (rig, bus, service) = Rig::serving(&slaves("60s"));
    let mut requests = rig.open().requests().unwrap();
    let [waiting, other] = [(); 2].map(|()| TcpClient::of(&rig));
    bus.send(&with_crc(&hex(COMMAND)));
    let first = next(&mut requests);
    waiting.send(&[mbap(1, &hex(WRITE)), mbap(2, &hex(READ))].concat());
    let second = next(&mut requests);
    other.expect(READ, "01 03 02 0000");
    rig.reload(&service, "save_before_reply = true", &slaves("60s"));
    second.accept().unwrap();
    assert_eq!([(); 2].map(|()| waiting.receive().unwrap()), [mbap(1, &hex(WRITE)), mbap(2, &hex("01 03 02 0007"))]);
    assert_has(&std::fs::read_to_string(rig.path("state")).unwrap(), &["mode"]);
    first.reply(&[9]).unwrap();
    expect_reply(&bus, "01 41 09");
}

#[test]
fn a_tcp_retry_is_executed_once_on_the_same_connection_or_a_new_one() {
    let (rig, _bus, _service) = Rig::serving(&slaves("60s"));
    let mut requests = rig.open().requests().unwrap();
    let unanswered = || rig.status().slaves[0].counters.unanswered;
    for (round, reconnects) in (1..).zip([false, true]) {
        let mut client = TcpClient::of(&rig);
        client.send(&mbap(1, &hex(COMMAND)));
        let request = next(&mut requests);
        std::thread::sleep(TIMEOUT);
        if reconnects {
            client = TcpClient::of(&rig);
            eventually("the first connection is gone", || unanswered() == round);
        }
        client.send(&mbap(2, &hex(COMMAND)));
        eventually("the first try is given up", || unanswered() == round);
        request.reply(&[9]).unwrap();
        assert_eq!(client.receive().unwrap(), mbap(2, &hex("01 41 09")));
        assert!(requests.try_next().unwrap().is_none());
    }
}

#[test]
fn a_request_that_has_lain_unread_for_all_its_time_is_not_put_to_the_application() {
    let (rig, _bus, service) = Rig::serving(&slaves("50ms"));
    let (mut requests, client) = (rig.open().requests().unwrap(), TcpClient::of(&rig));
    client.expect(READ, "01 03 02 0000");
    service.freeze();
    client.send(&mbap(1, &hex(COMMAND)));
    std::thread::sleep(2 * TIMEOUT);
    service.signal(Signal::SIGCONT);
    assert_eq!(client.receive().unwrap(), mbap(1, &hex("01 C1 04")));
    await_rule(&rig, Rule::Overdue);
    assert!(requests.try_next().unwrap().is_none());
}

#[test]
fn the_time_of_queued_requests_runs_while_they_wait_their_turn() {
    let (rig, _bus, _service) = Rig::serving(&slaves("50ms"));
    let (_requests, client) = (rig.open().requests().unwrap(), TcpClient::of(&rig));
    client.send(&(0..100).flat_map(|id| mbap(id, &[1, 65, 0, id as u8])).collect::<Vec<_>>());
    (0..100).for_each(|id| assert_eq!(client.receive().unwrap(), mbap(id, &hex("01 C1 04"))));
    let overdue = rig.status().slaves.remove(0).rejected.into_iter().find(|it| it.rule == Rule::Overdue);
    assert!(overdue.unwrap().requests >= 99);
}

#[test]
fn of_two_writes_from_one_address_the_earlier_never_lands_on_the_later() {
    const LATER: &str = "01 06 0000 0008";
    for is_in_order in [true, false] {
        let (rig, _bus, service) = Rig::serving(&slaves("60s"));
        let (mut requests, [new, old]) = (rig.open().requests().unwrap(), [(); 2].map(|()| TcpClient::of(&rig)));
        let [first, second] = [(&old, WRITE), (&new, LATER)].map(|(client, write)| {
            client.send(&mbap(1, &hex(write)));
            next(&mut requests)
        });
        service.signal(Signal::SIGSTOP);
        if is_in_order {
            first.accept().unwrap();
        }
        second.accept().unwrap();
        service.signal(Signal::SIGCONT);
        assert_eq!(new.receive().unwrap(), mbap(1, &hex(LATER)));
        assert_eq!(old.receive().unwrap(), mbap(1, &hex(if is_in_order { WRITE } else { "01 86 04" })));
        new.expect(READ, "01 03 02 0008");
    }
}

#[test]
fn a_write_whose_client_has_gone_is_not_executed() {
    let (rig, _bus, _service) = Rig::serving(&slaves("60s"));
    let (mut requests, client) = (rig.open().requests().unwrap(), TcpClient::of(&rig));
    client.send(&mbap(1, &hex(WRITE)));
    let request = next(&mut requests);
    std::thread::sleep(TIMEOUT);
    client.0.shutdown(Shutdown::Write).unwrap();
    client.expect_closed();
    request.accept().unwrap();
    TcpClient::of(&rig).expect(READ, "01 03 02 0000");
}

#[test]
fn a_read_only_listener_passes_on_only_what_reads() {
    let (rig, _bus, _service) = Rig::serving(&slaves("60s").replace("writable = true", ""));
    let (mut requests, client) = (rig.open().requests().unwrap(), TcpClient::of(&rig));
    client.expect(COMMAND, "01 C1 01");
    client.expect(WRITE, "01 86 01");
    client.send(&mbap(1, &hex("01 43")));
    next(&mut requests).reply(&[9]).unwrap();
    assert_eq!(client.receive().unwrap(), mbap(1, &hex("01 43 09")));
}

#[test]
fn a_second_application_for_the_same_requests_is_told_who_has_them() {
    let (rig, bus, service) = Rig::serving(&slaves("60s"));
    let first = answer(&rig, "--slave 1 --function 65");
    let holder = format!("process {} answers function 65 for slave 1 already", first.child.id());
    rig.run("rtud answer").fails(1, &[&holder]);
    let (image, two) = (rig.open(), SlaveId::new(2).unwrap());
    assert_eq!(image.requests_for(&[Subject::Function(65)]).unwrap_err().kind(), ErrorKind::InUse);
    let mut second = image.slave(two).unwrap().requests_for(&[Subject::Function(65)]).unwrap();
    let _writes = image.requests_for(&[Subject::Writes]).unwrap();
    bus.send(&with_crc(&hex("02 41 0102")));
    next(&mut second).refuse(5).unwrap();
    expect_reply(&bus, "02 C1 05");
    assert_eq!(first.end(Signal::SIGKILL).out, "");
    image.slave(SlaveId::new(1).unwrap()).unwrap().requests_for(&[Subject::Function(65)]).unwrap();
    rig.run("rtud answer --function 99").ok();
    service.await_text("waits for requests that no `ask` or `function` gives it");
}

#[test]
fn an_application_carries_on_after_a_restart_and_its_old_answers_go_nowhere() {
    let (rig, bus, service) = Rig::serving(&slaves("60s"));
    let mut requests = rig.open().requests().unwrap();
    bus.send(&with_crc(&hex(WRITE)));
    let old = next(&mut requests);
    service.end(Signal::SIGKILL);
    assert!(requests.wait(TIMEOUT).unwrap().is_none());
    rig.configure("", &slaves("60s").replace("id = 2", "id = 3"));
    let _service = rig.serve();
    eventually("it is back", || {
        requests.try_next().unwrap().is_none() && rig.status().slaves[0].asks[0].process.is_some()
    });
    bus.send(&with_crc(&hex("01 06 0000 0008")));
    let new = next(&mut requests);
    old.accept().unwrap();
    new.refuse(3).unwrap();
    expect_reply(&bus, "01 86 03");
    bus.expect(READ, "01 03 02 0000");
}
