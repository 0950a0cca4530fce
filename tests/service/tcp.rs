//! Listeners, on loopback.

use std::io::Write;

use nix::sys::signal::Signal;

use crate::METER;
use crate::support::{Rig, TcpClient, assert_has, eventually, hex, mbap};

pub const READ: &str = "11 03 0000 0001";
pub const REPLY: &str = "11 03 02 00C8";

pub fn listening(keys: &str) -> String {
    format!("[[tcp]]\nlisten = '127.0.0.1:0'\n{keys}\n{METER}")
}

#[test]
fn a_line_and_a_listener_share_values_limits_and_the_journal() {
    let (rig, bus, _service) = Rig::serving(&listening("writable = true"));
    let (client, mut writes) = (TcpClient::of(&rig), rig.open().writes().unwrap());
    client.expect("11 06 0000 00D7", "11 06 0000 00D7");
    bus.expect(READ, "11 03 02 00D7");
    assert!(matches!(writes.try_next(), Ok(Some(rtud_image::Event::Write(write))) if write.values == [215]));
    client.expect("11 06 0000 0999", "11 86 03");
    client.expect("11 04 0034 0002", "11 84 04");
    client.expect("00 03 0000 0001", "00 03 02 00D7");
    client.expect("FF 03 0000 0001", "FF 03 02 00D7");
    client.expect("12 03 0000 0001", "12 83 0B");
    for sub_function in ["0001", "0004", "000A"] {
        client.expect(&format!("11 08 {sub_function} 0000"), "11 88 01");
    }
    bus.expect(READ, "11 03 02 00D7");
}

#[test]
fn wireshark_decodes_a_capture_of_tcp() {
    let (rig, _bus, _service) = Rig::serving(&listening(""));
    let monitor = rig.spawn("rtud monitor --pcap tcp.pcap --count 2");
    monitor.await_text("monitoring");
    TcpClient::of(&rig).expect(READ, REPLY);
    monitor.wait().ok();
    let fields = "-e mbtcp.trans_id -e mbtcp.unit_id -e modbus.func_code -e modbus.word_cnt -e modbus.regval_uint16";
    let decoded = rig.run(&format!("tshark -n -r tcp.pcap -T fields -E separator=; {fields}")).ok();
    assert_eq!(decoded, "4660;17;3;1;\n4660;17;3;;200\n");
}

#[test]
fn flags_alone_serve_ipv6_without_a_line_and_refuse_writes() {
    let rig = Rig::new();
    let _service = rig.start(&mut rig.command("rtud serve --tcp [::1]:0 --slave 17"));
    TcpClient::of(&rig).expect("11 06 0000 0001", "11 86 01");
    eventually("status names the flag", || rig.run("rtud status").ok().contains("start rtud with --tcp-writable"));
    assert_has(&rig.run("rtud status --prometheus").ok(), &["refused_writes"]);
}

#[test]
fn a_client_outside_allow_is_refused_until_a_reload_admits_it() {
    let (rig, _bus, service) = Rig::serving(&listening("allow = '127.9.0.0/16'"));
    TcpClient::of(&rig).expect_closed();
    eventually("status names the key", || rig.status().listeners[0].hints.concat().contains("`allow`"));
    rig.reload(&service, "", &listening("allow = '127.0.0.1'"));
    TcpClient::of(&rig).expect(READ, REPLY);
}

#[test]
fn requests_may_come_by_the_byte_or_by_the_thousand() {
    let (rig, _bus, _service) = Rig::serving(&listening(""));
    let client = TcpClient::of(&rig);
    for byte in mbap(7, &hex(READ)) {
        client.send(&[byte]);
    }
    assert_eq!(client.receive().unwrap(), mbap(7, &hex(REPLY)));
    client.send(&(0..2000).flat_map(|number| mbap(number, &hex("11 03 0064 0064"))).collect::<Vec<_>>());
    client.0.shutdown(std::net::Shutdown::Write).unwrap();
    for number in 0..2000u16 {
        assert_eq!(client.receive().unwrap()[..6], [&number.to_be_bytes()[..], &[0, 0, 0, 203]].concat());
    }
}

#[test]
fn a_bad_header_closes_only_its_connection_and_is_counted() {
    let (rig, _bus, _service) = Rig::serving(&listening(""));
    let good = TcpClient::of(&rig);
    for header in ["0001 0001 0006", "0001 0000 0001", "0001 0000 00FF"] {
        let bad = TcpClient::of(&rig);
        bad.send(&hex(header));
        bad.expect_closed();
    }
    good.expect(READ, REPLY);
    eventually("they are counted", || {
        let counters = rig.status().listeners[0].counters;
        (counters.bad_protocol_ids, counters.bad_lengths) == (1, 2)
    });
}

#[test]
fn stalled_clients_hold_nobody_up_and_the_longest_idle_makes_room() {
    let (rig, bus, _service) = Rig::serving(&listening("max_connections = 3"));
    let unfinished = TcpClient::of(&rig);
    unfinished.expect(READ, REPLY);
    unfinished.send(&[0, 1, 0]);
    let deaf = TcpClient::of(&rig);
    deaf.expect(READ, REPLY);
    deaf.0.set_nonblocking(true).unwrap();
    let requests = mbap(1, &hex("11 03 0064 0064")).repeat(1000);
    assert!((0..100_000).any(|_| (&deaf.0).write_all(&requests).is_err()), "the service buffers without bound");
    let active = TcpClient::of(&rig);
    active.expect(READ, REPLY);
    bus.expect(READ, REPLY);
    TcpClient::of(&rig).expect(READ, REPLY);
    unfinished.expect_closed();
    active.expect(READ, REPLY);
}

#[test]
fn a_connection_outlasts_a_change_of_the_map() {
    let (rig, _bus, service) = Rig::serving(&listening(""));
    let client = TcpClient::of(&rig);
    client.expect(READ, REPLY);
    rig.reload(&service, "", &listening("").replace("address = 0,", "address = 1,"));
    client.expect("11 03 0001 0001", REPLY);
}

#[test]
fn save_before_reply_holds_for_a_client() {
    let rig = Rig::new();
    let _bus = rig.bus("a");
    let slave = listening("writable = true").replace("initial = 20,", "initial = 20, persist = true,");
    rig.configure("save_before_reply = true\nsave_interval = '1h'", &slave);
    let service = rig.serve();
    let client = TcpClient::of(&rig);
    for write in ["11 06 0000 00D6", "11 06 0000 00D7"] {
        client.expect(write, write);
    }
    service.end(Signal::SIGKILL);
    std::fs::remove_file(rig.image_path()).unwrap();
    let _service = rig.serve();
    assert_eq!(rig.run("rtud get setpoint").ok(), "21.5\n");
}

#[test]
fn mbpoll_reads_and_writes_and_the_monitor_shows_it() {
    let (rig, _bus, _service) = Rig::serving(&listening("writable = true"));
    let address = rig.status().listeners.remove(0).listen;
    let (host, port) = address.split_once(':').unwrap();
    let poll =
        |flags: &str, values| rig.run(&format!("mbpoll -p {port} -a 17 -0 -1 -o 10 {flags} {host} {values}")).ok();
    rig.run("rtud set power=1520.5").ok();
    poll("-t 4 -r 100", "1 2 3");
    poll("-t 0 -r 3", "1");
    assert_eq!(rig.run("rtud get holding:102 relay").ok(), "3\n1\n");
    let monitor = rig.spawn("rtud monitor");
    eventually("the monitor shows the value", || {
        assert_has(&poll("-t 3:float -B -r 52", ""), &["[52]: \t1520.5"]);
        monitor.out().contains("power 1520.5")
    });
}

#[test]
fn allow_takes_an_ipv4_address_in_its_ipv6_form() {
    for (entry, admits) in [("::ffff:127.0.0.1", true), ("::ffff:127.0.0.0/104", true), ("::ffff:127.0.0.2", false)] {
        let (rig, _bus, _service) = Rig::serving(&listening(&format!("allow = '{entry}'")));
        let client = TcpClient::of(&rig);
        if admits { client.expect(READ, REPLY) } else { client.expect_closed() }
    }
}

#[test]
fn a_reload_moves_ipv4_clients_between_listeners_as_a_restart_would() {
    // A port that the kernel has just handed out is not handed out again soon.
    let port = std::net::TcpListener::bind("[::]:0").unwrap().local_addr().unwrap().port();
    let listener = |host: &str| format!("[[tcp]]\nlisten = '{host}:{port}'\nallow = ['127.0.0.1', '::1']\n");
    let (alone, beside) = (listener("[::]") + METER, listener("[::]") + &listener("0.0.0.0") + METER);
    let (rig, _bus, service) = Rig::serving(&alone);
    for rest in [&beside, &alone, &beside] {
        rig.reload(&service, "", rest);
        assert_eq!(rig.status().problems, [""; 0]);
        for host in ["127.0.0.1", "[::1]"] {
            TcpClient::to(&format!("{host}:{port}")).expect(READ, REPLY);
        }
    }
}

#[test]
fn the_halves_of_two_clients_are_kept_apart_and_outlast_a_reload_and_a_new_connection() {
    let slave = "[[tcp]]\nlisten = '127.0.0.1:0'\nwritable = true\n[[slave]]\nid = 1\npartial_writes = 'together'
        point = { name = 'limit', table = 'holding', address = 0, type = 'u32' }";
    let (rig, _bus, service) = Rig::serving(slave);
    let write = |client: &TcpClient, part: &str| client.expect(&format!("01 06 {part}"), &format!("01 06 {part}"));
    let limit = || rig.open().get("limit").unwrap().as_int().unwrap();
    let (other, mut round) = (TcpClient::of(&rig), 0);
    // On a busy machine the halves can be over a second apart.
    eventually("the value is written", || {
        let first = TcpClient::of(&rig);
        round += 1;
        write(&first, &format!("0000 {round:04X}"));
        write(&other, "0000 FFFF");
        rig.reload(&service, "", &format!("{slave}\ncoil = '{round}'"));
        drop(first);
        eventually("it has gone", || rig.status().listeners[0].clients.len() == 1);
        write(&TcpClient::of(&rig), &format!("0001 {round:04X}"));
        assert!([0, 0x1_0001 * round].contains(&limit()), "{:#X}", limit());
        limit() != 0
    });
}

#[test]
fn a_client_that_only_reads_does_not_take_the_place_of_one_that_connects_for_each_half() {
    let (rig, _bus, _service) = Rig::serving(
        "[[tcp]]\nlisten = '127.0.0.1:0'\nwritable = true\n[[slave]]\nid = 1\npartial_writes = 'together'\nholding = '9'
        point = { name = 'limit', table = 'holding', address = 0, type = 'u32' }",
    );
    let (mut readers, mut round) = (Vec::new(), 0);
    // On a busy machine the halves can be over a second apart.
    eventually("the value is written", || {
        round += 1;
        for address in 0..2 {
            let half = format!("01 06 000{address} {round:04X}");
            TcpClient::of(&rig).expect(&half, &half);
            eventually("it has gone", || rig.status().listeners[0].clients.len() == readers.len());
            readers.push(TcpClient::of(&rig));
            readers.last().unwrap().expect("01 03 0009 0001", "01 03 02 0000");
        }
        let limit = rig.open().get("limit").unwrap().as_int().unwrap();
        assert!([0, 0x1_0001 * round].contains(&limit), "{limit:#X}");
        limit != 0
    });
}
