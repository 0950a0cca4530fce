//! What real masters expect of a map beyond plain points.

use nix::sys::signal::Signal;
use rtud::protocol::{FrameOutcome, with_crc};
use rtud_image::{Event, Value};

use crate::support::{Rig, assert_has, eventually, hex};

pub const TYPES: &str = "[[slave]]\nid = 1\npersist = true\npoint = [
    { name = 'trim', table = 'holding', address = 0, type = 'i16', bits = '12-15' },
    { name = 'minor', table = 'holding', address = 0, type = 'u16', bits = '0-7' },
    { name = 'balance', table = 'holding', address = 1, type = 'i48' },
    { name = 'code', table = 'holding', address = 4, type = 'bcd32' },
    { name = 'plain', table = 'holding', address = 6, type = 'u16' },
]";

#[test]
fn fields_48_bit_integers_and_bcd_are_served_and_outlast_a_reboot() {
    let (rig, bus, service) = Rig::serving(TYPES);
    rig.run("rtud set trim=-2 minor=17 balance=-2 code=12345678").ok();
    rig.run("rtud set trim=8").fails(2, &["trim"]);
    bus.expect("01 10 0004 0002 04 0000 001A", "01 90 03");
    service.end(Signal::SIGTERM).ok();
    std::fs::remove_file(rig.image_path()).unwrap();
    let _service = rig.serve();
    bus.expect("01 03 0000 0006", "01 03 0C E011 FFFF FFFF FFFE 1234 5678");
}

#[test]
fn markers_fillers_and_a_point_that_is_read_alone() {
    let (_rig, bus, _service) = Rig::serving(
        "[[slave]]\nid = [1, 2]\nholes = 0xFFFF\nholding = { range = '5', initial = 9, access = 'r' }\npoint = [
        { name = 'a', table = 'holding', address = 0, type = 'f32', max_age = '1h', fallback = { raw = 0x7FC00000 } },
        { name = 'b', table = 'holding', address = 2, type = 'u32', initial = 0x10002 },
        { name = 'model', table = 'holding', address = 3, type = 'u16', initial = 71, alone = true },
    ]",
    );
    bus.expect("01 03 0000 0006", "01 03 0C 7FC0 0000 0001 0002 FFFF 0009");
    bus.expect("02 03 0003 0001", "02 03 02 0047");
    bus.expect("02 06 0005 0001", "02 86 02");
}

#[test]
fn check_notes_a_marker_that_would_be_served_as_a_number() {
    let rig = Rig::new();
    let point = "{ name = 'a', table = 'input', address = 0, type = 'f32', max_age = '1s', fallback = 0x7FC00000 }";
    rig.configure("", &format!("[[slave]]\nid = 1\npoint = {point}"));
    assert_has(&rig.run("rtud check --config rtud.toml").err, &["note:", "{ raw = 0x7FC00000 }"]);
}

#[test]
fn ignored_writes_keep_limits_and_are_listed() {
    let (rig, bus, _service) = Rig::serving(
        "[[slave]]\nid = 1\nignore_writes = true\nshared_registers = 'input'\npoint = [
        { name = 'mode', table = 'holding', address = 0, type = 'u16', max = 5 },
        { name = 'volts', table = 'input', address = 1, type = 'u16', initial = 230 },
    ]",
    );
    bus.write("01 10 0000 0003 06 0001 0002 0003");
    bus.expect("01 10 0000 0003 06 0006 0002 0003", "01 90 03");
    bus.expect("01 03 0000 0002", "01 03 04 0001 00E6");
    eventually("it is listed", || rig.status().slaves[0].dropped_writes.iter().any(|it| it.requests == 1));
}

#[test]
fn the_parts_of_a_point_are_one_write_in_either_order() {
    let (rig, bus, _service) = Rig::serving(
        "[[slave]]\nid = 1\npartial_writes = 'together'
        point = { name = 'a', table = 'holding', address = 0, type = 'u32', initial = 65000, min = 60000, max = 70000 }",
    );
    let mut writes = rig.open().writes().unwrap();
    let mut seen = Vec::new();
    // On a busy machine the parts can be over a second apart.
    eventually("the whole is written", || {
        bus.write("01 06 0001 01D0");
        bus.write("01 06 0000 0001");
        seen.extend(writes.try_next().unwrap());
        !seen.is_empty()
    });
    assert!(matches!(&seen[..], [Event::Write(write)] if write.points == [("a".into(), Value::Int(66000))]));
    bus.try_ask(&hex("01 06 0000 0009"), crate::support::PATIENCE);
    eventually("a lone part is dropped", || rig.status().slaves[0].dropped_parts > 0);
    assert_eq!(rig.run("rtud get a").ok(), "66000\n");
}

#[test]
fn the_master_changes_the_id_for_good_and_handles_stay_valid() {
    let (rig, bus, service) = Rig::serving(
        "[[slave]]\nid = 1\nholding = '1'\npoint = { name = 'id', table = 'holding', address = 0, type = 'u16', controls = 'id' }
        [[slave]]\nid = 2\nholding = '0'",
    );
    let handle = rig.open().slave("1".parse().unwrap()).unwrap().handle("holding:1").unwrap();
    for refused in ["0000", "0002", "00F8"] {
        bus.expect(&format!("01 06 0000 {refused}"), "01 86 03");
    }
    bus.write("01 06 0000 0004");
    handle.set(7).unwrap();
    bus.expect("04 03 0000 0002", "04 03 04 0004 0007");
    assert_has(&format!("{:?}", rig.status().slaves[0].answers_as), &["[4]"]);
    service.end(Signal::SIGTERM).ok();
    std::fs::remove_file(rig.image_path()).unwrap();
    let service = rig.serve();
    service.await_text("slave 1 answers as 4, which was written to its point \"id\"");
    bus.expect("04 03 0000 0001", "04 03 02 0004");
    rig.inject(&bus, &with_crc(&hex("01 03 0000 0001")), FrameOutcome::OtherSlave);

    // To a master that still asks for the old id, a change of the configuration would be no help.
    service.end(Signal::SIGTERM).ok();
    let _service = rig.serve();
    eventually("it advises on the point", || {
        rig.inject(&bus, &with_crc(&hex("01 03 0000 0001")), FrameOutcome::OtherSlave);
        rig.run("rtud status").ok().contains("rtud set bus_address=1")
    });
}

#[test]
fn a_range_of_ids_answers_under_each_and_a_line_may_take_a_part_of_it() {
    let (rig, bus, _service) = Rig::serving("slaves = ['2-247']\n[[slave]]\nid = '1-247'\nholding = '0'");
    bus.write("02 06 0000 0007");
    bus.expect("F7 03 0000 0001", "F7 03 02 0007");
    rig.inject(&bus, &with_crc(&hex("01 03 0000 0001")), FrameOutcome::OtherSlave);
    for (ids, cause) in
        [("'9-3'", "write \"3-9\""), ("'1-250'", "reserved"), ("['1-5', 5]", "declared at"), ("'0-3'", "broadcast")]
    {
        rig.configure("", &format!("[[slave]]\nid = {ids}"));
        rig.run("rtud check --config rtud.toml").fails(2, &[cause]);
    }
}

#[test]
fn a_slave_that_is_configured_later_gets_its_id_back_from_one_that_was_moved_there() {
    let slave = |id: u8| {
        let point = "point = { name = 'id', table = 'holding', address = 0, type = 'u16', controls = 'id' }";
        format!("[[slave]]\nid = {id}\nholding = {{ range = '1', initial = {id} }}\n{point}\n")
    };
    let (rig, bus, service) = Rig::serving(&slave(1));
    bus.write("01 06 0000 0002");
    service.await_text("slave 1 answers as 2");
    rig.reload(&service, "", &(slave(1) + &slave(2)));
    service.await_text("slave 1 answers as 1 again, since another slave has the id 2");
    bus.expect("02 03 0001 0001", "02 03 02 0002");
    bus.expect("01 03 0001 0001", "01 03 02 0001");
    bus.write("02 06 0000 0002");
}
