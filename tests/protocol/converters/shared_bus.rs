//! Other slaves' traffic behind a converter.

use super::*;

#[test]
fn known_text_is_no_traffic_on_a_shared_bus() {
    let (mut converter, write) = (Converter::new(true), rtu(WRITE));
    converter.ignores(HEARTBEAT, MOMENT);
    converter.ignores(&[HEARTBEAT, &write[..3]].concat(), MOMENT);
    converter.ignores(&[HEARTBEAT, &write[3..], HEARTBEAT].concat(), ms(1));
    assert_eq!(converter.send(HEARTBEAT, MOMENT), write);
}

#[test]
fn a_neighbours_reply_is_passed_over() {
    for reply in ["05 03 02 0001", "05 03 04 0001 0002", "05 83 02", "05 10 0000 0002", "05 01 01 01", "11 83 02"] {
        for mut converter in both() {
            converter.ignores(&rtu(reply), MOMENT);
            converter.expect(READ, ZERO);
            assert_eq!(converter.heard, [Heard::Foreign, Heard::Request], "{reply}");
        }
    }
}

#[test]
fn a_request_in_a_neighbours_payload_is_not_executed_wherever_the_segments_end() {
    let payloads = [rtu(WRITE), rtu("00 06 0000 0007"), [b"text".to_vec(), rtu(WRITE)].concat()];
    for (payload, id) in payloads.iter().flat_map(|payload| [(payload, 5), (payload, b'A')]) {
        let reply = with_crc(&[&[id, 3, payload.len() as u8][..], payload].concat());
        for mut converter in both() {
            for (first, second) in (0..reply.len()).flat_map(|first| (first..reply.len()).map(move |it| (first, it))) {
                converter.ignores(&reply[..first], MOMENT);
                converter.ignores(&reply[first..second], MOMENT);
                converter.ignores(&reply[second..], TIMEOUT);
                converter.expect(READ, ZERO);
            }
        }
    }
}

#[test]
fn without_a_shared_bus_every_unit_is_answered_in_order_however_slowly_it_comes() {
    let exchanges = [
        (WRITE, WRITE),
        (WRITE, WRITE),
        ("00 03 0000 0001", "00 03 02 0007"),
        ("FF 03 0000 0001", "FF 03 02 0007"),
        ("41 03 0000 0001", "41 83 0B"),
        ("11 41 0102", "11 C1 01"),
        ("11 08 0000 0102 0304", "11 08 0000 0102 0304"),
        ("11 10 0001 0004 08 7465 7874 7465 7874", "11 10 0001 0004"),
        ("11 10 0001 0008 10 FFFF 0000 FFFF 0000 FFFF 0000 FFFF 0000", "11 10 0001 0008"),
    ];
    let requests: Vec<_> = exchanges.iter().flat_map(|(request, _)| rtu(request)).collect();
    let replies: Vec<_> = exchanges.iter().flat_map(|(_, reply)| rtu(reply)).collect();
    for size in 1..=requests.len() {
        let mut converter = Converter::new(false);
        let answered: Vec<_> = requests.chunks(size).flat_map(|part| converter.send(part, ms(60_000))).collect();
        assert_eq!(answered, replies, "in parts of {size}");
    }
}

#[test]
fn a_shared_bus_is_silent_for_other_ids_and_executes_broadcasts() {
    let mut converter = Converter::new(true);
    for frame in ["05 06 0000 0001", "05 06 0000 0001", "FF 03 0000 0001", "00 03 0000 0001", "00 06 0000 0007"] {
        converter.ignores(&rtu(frame), MOMENT);
    }
    converter.expect(READ, SEVEN);
    converter.server.set_writable(false);
    converter.ignores(&rtu("00 06 0000 0008"), MOMENT);
    let glued = ["05 03 0000 0001", "05 03 02 0001", READ].map(rtu).concat();
    assert_eq!(converter.send(&glued, MOMENT), rtu(SEVEN));
}

#[test]
fn a_request_that_is_overtaken_or_overdue_is_neither_executed_nor_answered() {
    let (mut converter, other) = (Converter::new(true), rtu("05 03 0000 0001"));
    converter.ignores(&[rtu(WRITE), other.clone()].concat(), TIMEOUT);
    converter.ignores(&rtu(WRITE), ms(3));
    converter.ignores(&other, TIMEOUT);
    converter.ignores(&rtu(WRITE), Duration::ZERO);
    converter.now += ms(700);
    converter.ignores(&[], MOMENT);
    let (overtaken, overdue) = (Heard::Missed(Rule::OtherTraffic), Heard::Missed(Rule::Overdue));
    assert_eq!(converter.heard, [overtaken, Heard::Foreign, overtaken, Heard::Foreign, overdue]);
    assert_eq!(converter.send(&[rtu(WRITE), rtu(READ)].concat(), MOMENT), rtu(ZERO));
}

#[test]
fn a_reply_that_waits_for_the_disk_is_overtaken_by_traffic_and_not_by_text() {
    let mut converter = Converter::new(true);
    converter.expect(WRITE, WRITE);
    converter.ignores(HEARTBEAT, MOMENT);
    assert_eq!(converter.reader.why_too_late(converter.now), None);
    assert_eq!(converter.reader.why_too_late(converter.now + ms(500)), Some(Rule::Overdue));
    converter.ignores(&[5], Duration::ZERO);
    assert_eq!(converter.reader.why_too_late(converter.now), Some(Rule::OtherTraffic));
}

#[test]
fn babble_on_a_shared_bus_costs_no_write_or_broadcast() {
    for period in [ms(11), ms(30), ms(90)] {
        let mut converter = Converter::new(true);
        for value in 1..=4 {
            (0..40).for_each(|_| converter.ignores(&hex("12 9A 55"), period));
            converter.ignores(&rtu(&format!("00 06 0000 000{value}")), period);
            converter.ignores(&hex("12 9A 55"), period);
            let write = rtu(&format!("11 06 0001 000{value}"));
            assert_eq!(converter.send(&write, period), write, "every {period:?}");
            let reply = converter.send(&rtu("11 03 0000 0002"), period);
            assert_eq!(reply, rtu(&format!("11 03 04 000{value} 000{value}")), "every {period:?}");
        }
    }
}
