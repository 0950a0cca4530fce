//! RTU frames from a serial converter, on a made-up clock.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use proptest::collection::vec;
use proptest::prelude::*;
use rtud::protocol::{
    Backoff, EchoMode, Heard, Rule, SlaveOptions, StreamRules, TcpExchange, TcpFraming, TcpReader, TcpServer, Time,
    with_crc,
};
use rtud_image::service::{Moment, Scratch};
use rtud_image::{Layout, SlaveSpec, Table};

use crate::rig::{ID, hex, ms, plain, rtu};

const READ: &str = "11 03 0000 0001";
const ZERO: &str = "11 03 02 0000";
const WRITE: &str = "11 06 0000 0007";
const SEVEN: &str = "11 03 02 0007";
const HEARTBEAT: &[u8] = b"www.example.com";
/// Less than a pause, and more than the turnaround.
const MOMENT: Duration = Duration::from_millis(20);
/// The time-out of a quick master.
const TIMEOUT: Duration = Duration::from_millis(200);
const NOTHING: [u8; 0] = [];

/// A connection to slave [`ID`], driven as the network thread drives it.
struct Converter {
    reader: TcpReader,
    server: TcpServer,
    now: Time,
    heard: Vec<Heard>,
    replies: Vec<u8>,
    _service: Scratch,
}

impl Converter {
    fn new(shared_bus: bool) -> Self {
        Self::with_echo(shared_bus, EchoMode::Auto)
    }

    fn with_echo(shared_bus: bool, echo: EchoMode) -> Self {
        Self::with(StreamRules { shared_bus, echo, ..StreamRules::default() })
    }

    fn with(rules: StreamRules) -> Self {
        let mut spec = SlaveSpec::new(ID);
        spec.ranges = vec![plain(Table::Holding, 0, 200)];
        let service = Scratch::new(Layout::new(vec![spec]).unwrap()).unwrap();
        let server = TcpServer::new(TcpFraming::Rtu, true, vec![SlaveOptions::new(ID)], service.owner.register_map());
        let now = Duration::from_secs(60);
        let reader = TcpReader::new(StreamRules { framing: TcpFraming::Rtu, ..rules }, now);
        Self { reader, server, now, heard: Vec::new(), replies: Vec::new(), _service: service }
    }

    fn act(&mut self) {
        let (now, mut exchange) = (Moment { uptime: self.now, wall: SystemTime::UNIX_EPOCH }, TcpExchange::default());
        while let Some((frame, heard)) = self.reader.next(self.now) {
            self.server.take(frame, heard, now, &mut exchange);
            self.heard.push(heard);
            if !exchange.reply.is_empty() {
                self.reader.sent(&exchange.reply, self.now);
                self.replies.extend(&*exchange.reply);
            }
        }
    }

    /// Sends one segment, and returns the replies that come within `time`.
    fn send(&mut self, mut bytes: &[u8], time: Duration) -> Vec<u8> {
        while !bytes.is_empty() {
            let count = std::io::Read::read(&mut bytes, self.reader.room()).unwrap();
            assert!(count > 0, "there is no room");
            self.reader.receive(count, self.now, &mut self.server);
            self.act();
        }
        let end = self.now + time;
        while let Some(deadline) = self.reader.deadline().filter(|&deadline| deadline <= end) {
            self.now = self.now.max(deadline);
            self.reader.idle(self.now, &mut self.server);
            self.act();
            assert!(self.reader.deadline().is_none_or(|next| next > self.now), "it would spin");
        }
        self.now = end;
        std::mem::take(&mut self.replies)
    }

    #[track_caller]
    fn expect(&mut self, request: &str, reply: &str) {
        assert_eq!(self.send(&rtu(request), MOMENT), rtu(reply), "in reply to {request}, after {:?}", self.heard);
    }

    #[track_caller]
    fn ignores(&mut self, bytes: &[u8], time: Duration) {
        assert_eq!(self.send(bytes, time), NOTHING, "in reply to {bytes:02X?}, after {:?}", self.heard);
    }
}

fn both() -> [Converter; 2] {
    [false, true].map(Converter::new)
}

#[test]
fn the_first_request_after_any_noise_and_a_pause_is_answered_at_once() {
    for mut converter in both() {
        let pairs = (0..=255).flat_map(|function| [0x00, 0x05, 0x11, 0x41, 0xFF].map(|id| vec![id, function]));
        let longer = ["05 03 F0", "05 10 0000 00", "11 03 0000 0001 0000", "11", "11 08 0000 01"].map(hex);
        for noise in pairs.chain(longer) {
            converter.ignores(&noise, TIMEOUT);
            converter.expect("11 06 0001 0009", "11 06 0001 0009");
            converter.expect(READ, ZERO);
        }
    }
}

#[test]
fn a_request_that_noise_has_swallowed_is_not_answered_after_the_next() {
    for mut converter in both() {
        let swallowed = converter.send(&[hex("05 03 F0"), rtu("11 03 0000 0002")].concat(), TIMEOUT);
        assert!(swallowed.is_empty() || swallowed == rtu("11 03 04 0000 0000"));
        converter.expect(READ, ZERO);
    }
}

#[test]
fn text_costs_no_request_whether_it_is_alone_or_glued_in_front() {
    for text in [HEARTBEAT, b"heartbeat\r\n", b"00012A\n\r", b"Q"] {
        for mut converter in both() {
            assert_eq!(converter.send(&[text, &rtu(WRITE)].concat(), MOMENT), rtu(WRITE));
            converter.ignores(text, if text.len() > 1 { MOMENT } else { TIMEOUT });
            converter.expect(READ, SEVEN);
            assert_eq!(converter.heard[..2], [Heard::Text, Heard::Request]);
        }
    }
}

#[test]
fn heartbeats_that_leave_no_pause_lock_nobody_out_even_after_noise() {
    for mut converter in both() {
        for noise in ["", "AA 55", "05 03 20"] {
            converter.ignores(&hex(noise), MOMENT);
            (0..10).for_each(|_| converter.ignores(HEARTBEAT, MOMENT));
            assert!((0..2).any(|_| converter.send(&rtu(WRITE), MOMENT) == rtu(WRITE)), "after {noise}");
            converter.expect(READ, SEVEN);
        }
    }
}

#[test]
fn a_read_is_answered_behind_a_binary_registration_packet() {
    for mut converter in both() {
        assert_eq!(converter.send(&[hex("02 5E 77 7C 42 2F"), rtu(READ)].concat(), TIMEOUT), rtu(ZERO));
    }
}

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
fn a_flood_of_requests_is_answered_whole() {
    let stream = [hex("00 FF"), rtu(READ).repeat(2000)].concat();
    assert_eq!(Converter::new(false).send(&stream, MOMENT), rtu(ZERO).repeat(2000));
}

#[test]
fn a_shared_bus_is_silent_for_other_ids_and_executes_broadcasts() {
    let mut converter = Converter::new(true);
    for frame in ["05 06 0000 0001", "05 06 0000 0001", "FF 03 0000 0001", "00 03 0000 0001", "00 06 0000 0007"] {
        converter.ignores(&rtu(frame), MOMENT);
    }
    converter.expect(READ, SEVEN);
    converter.server.writable = false;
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
fn an_echo_is_never_answered() {
    let requests = [WRITE, WRITE, READ, "11 03 1000 0001", "11 10 0000 0001 02 0007", "11 03 0000 0010", WRITE, WRITE];
    for (prefix, delay) in [(&[][..], ms(1)), (&[], ms(400)), (HEARTBEAT, MOMENT)] {
        // Without a shared bus, it takes a reply that is no request to show that there is an echo.
        for (mut converter, first) in both().into_iter().zip([2, 0]) {
            for request in &requests[first..] {
                let reply = converter.send(&[prefix, &rtu(request)].concat(), ms(5) + delay);
                assert_ne!(reply, NOTHING, "{request}");
                converter.ignores(&[prefix, &reply].concat(), MOMENT);
            }
        }
    }
}

#[test]
fn a_repeated_write_is_dropped_as_an_echo_only_while_nothing_is_known() {
    let mut converter = Converter::new(true);
    converter.expect(WRITE, WRITE);
    converter.ignores(&rtu(WRITE), TIMEOUT);
    assert_eq!(converter.heard[1], Heard::Echo { is_guess: true });
    converter.expect(WRITE, WRITE);
    converter.ignores(&[], ms(500));
    converter.expect(WRITE, WRITE);
    converter.expect(READ, SEVEN);
    (0..3).for_each(|_| converter.expect(WRITE, WRITE));
}

#[test]
fn a_loop_of_echoes_that_are_too_slow_for_a_guess_ends() {
    let mut converter = Converter::new(true);
    let replies = (0..2000).take_while(|_| converter.send(&rtu(WRITE), ms(2000)) == rtu(WRITE)).count();
    assert_eq!(replies, 1000);
}

#[test]
fn a_loop_of_clean_echoes_ends_where_no_converter_is_expected() {
    let (mut converter, write) = (Converter::new(false), rtu(WRITE));
    assert_eq!((0..200_000).take_while(|_| converter.send(&write, MOMENT) == write).count(), 100_000);
    converter.expect(WRITE, WRITE);
}

#[test]
fn a_dialled_converter_may_echo_its_first_write_and_still_gets_all_that_are_pipelined() {
    let mut converter = Converter::with(StreamRules { is_dialled: true, ..StreamRules::default() });
    assert_eq!(converter.send(&rtu(WRITE).repeat(3), MOMENT), rtu(WRITE).repeat(3));
    converter.ignores(&rtu(WRITE), MOMENT);
}

#[test]
fn an_echo_that_the_next_request_has_overtaken_is_not_executed() {
    for (shared_bus, second) in
        [(true, "11 06 0000 0008"), (true, "11 10 0000 0001 02 0008"), (false, "11 06 0000 0008")]
    {
        let mut converter = Converter::with_echo(shared_bus, EchoMode::Echoes);
        let replies = [WRITE, second].map(|request| converter.send(&rtu(request), ms(60)));
        replies.iter().for_each(|reply| converter.ignores(reply, ms(60)));
        converter.expect(READ, "11 03 02 0008");
    }
}

#[test]
fn a_loop_of_two_echoes_ends_too() {
    let mut converter = Converter::new(true);
    let mut under_way = VecDeque::from([WRITE, "11 06 0000 0008"].map(rtu));
    for _ in 0..3000 {
        let Some(frame) = under_way.pop_front() else { return };
        under_way.extend(Some(converter.send(&frame, ms(60))).filter(|reply| !reply.is_empty()));
    }
    panic!("it is still answering");
}

#[test]
fn the_echo_of_one_register_does_not_keep_a_bus_in_doubt() {
    let mut converter = Converter::with_echo(true, EchoMode::Echoes);
    converter.ignores(&hex("A7 93"), TIMEOUT);
    converter.expect(READ, ZERO);
    converter.ignores(&rtu(ZERO), MOMENT);
    assert_eq!(converter.send(&rtu(WRITE), MOMENT), rtu(WRITE));
}

#[test]
fn the_echo_key_settles_what_a_copy_is() {
    for shared_bus in [false, true] {
        let mut silent = Converter::with_echo(shared_bus, EchoMode::Silent);
        (0..200).for_each(|_| silent.expect(WRITE, WRITE));
        let mut echoing = Converter::with_echo(shared_bus, EchoMode::Echoes);
        assert_eq!(echoing.send(&rtu(WRITE), ms(5000)), rtu(WRITE));
        echoing.ignores(&rtu(WRITE), MOMENT);
        echoing.expect(WRITE, WRITE);
    }
}

#[test]
fn the_wait_before_dialling_doubles_up_to_a_bound_until_a_connection_lasts() {
    let mut backoff = Backoff::default();
    let lasted = [0, 0, 10, 0, 4999, 0, 0, 5000, 0].map(ms);
    assert_eq!(lasted.map(|it| backoff.wait_after(it)), [250, 500, 1000, 2000, 4000, 5000, 5000, 250, 500].map(ms));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 32, rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn garbage_is_survived(segments in vec((vec(prop_oneof![0..24u8, 32..127u8, any::<u8>()], 1..700), 0..150u64), 1..6)) {
        for mut converter in both() {
            for (bytes, gap) in &segments {
                converter.send(bytes, ms(*gap));
            }
            converter.send(&[], ms(1000));
            converter.expect("11 03 0064 0001", ZERO);
        }
    }
}

#[test]
fn noise_that_looks_like_a_header_queues_no_replies_for_a_master_that_never_pauses() {
    for noise in ["05 03", "11 41", "11 10", "11 10 0000 0040 80"] {
        let mut converter = Converter::new(false);
        converter.ignores(&hex(noise), ms(60));
        for count in 1..=10 {
            let heard = converter.send(&rtu(&format!("11 03 0000 {count:04X}")), ms(60));
            let reply = rtu(&format!("11 03 {:02X} {}", 2 * count, "0000".repeat(count)));
            assert!(heard == reply || (heard.is_empty() && count == 1), "{heard:02X?} for poll {count} after {noise}");
        }
    }
}

#[test]
fn a_slow_write_is_executed_and_a_write_in_its_data_is_not() {
    let write = with_crc(&[hex("11 10 0001 0006 0C 0102"), rtu("11 06 0000 DEAD"), hex("0304")].concat());
    for (noise, gap) in [("", ms(15)), ("", ms(250)), ("12 9A", ms(15)), ("05 03", ms(15)), ("11 10", ms(15))] {
        let mut converter = Converter::new(false);
        converter.ignores(&hex(noise), ms(1000));
        converter.ignores(&write[..9], gap);
        converter.ignores(&write[9..17], gap);
        assert_eq!(converter.send(&write[17..], MOMENT), rtu("11 10 0001 0006"), "after {noise}");
        converter.expect(READ, ZERO);
    }
}

#[test]
fn a_write_behind_noise_needs_a_pause_or_a_retry() {
    for (before, gap, tries) in [("A7 93", TIMEOUT, 1), ("A7 93", MOMENT, 2), ("11 10 0000 0040 80", TIMEOUT, 2)] {
        let mut converter = Converter::new(false);
        converter.ignores(&hex(before), gap);
        let answered = (1..=3).find(|_| converter.send(&rtu(WRITE), gap) == rtu(WRITE));
        assert_eq!(answered, Some(tries), "behind {before}");
    }
}

#[test]
fn junk_before_each_echo_starts_no_loop_whatever_the_settings() {
    let modes = [EchoMode::Auto, EchoMode::Echoes, EchoMode::Silent];
    for (shared_bus, echo) in [false, true].into_iter().flat_map(|bus| modes.map(|echo| (bus, echo))) {
        for junk in ["00 00 00", "A7 93 C1"] {
            let mut converter = Converter::with_echo(shared_bus, echo);
            converter.expect(WRITE, WRITE);
            let copy = [hex(junk), rtu(WRITE)].concat();
            let replies = 1 + (0..2000).take_while(|_| !converter.send(&copy, TIMEOUT).is_empty()).count();
            let most = if shared_bus && echo == EchoMode::Silent { 1000 } else { 3 };
            assert!(replies <= most, "{replies} behind {junk}, {echo:?}, shared: {shared_bus}");
        }
    }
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

#[test]
fn a_reply_that_looks_like_the_start_of_a_write_holds_no_request_up() {
    for (request, reply) in [(READ, ZERO), (WRITE, WRITE)] {
        let mut converter = Converter::new(false);
        converter.ignores(&rtu("05 10 000D 0028"), TIMEOUT);
        converter.expect(request, reply);
    }
}

#[test]
fn a_master_that_never_pauses_or_repeats_gets_no_stale_reply_and_is_not_locked_out() {
    for (noise, wait) in [("55 99 13", MOMENT), ("11 10 0000 003C 78 0001", TIMEOUT), ("11 10 0000 003C 78", MOMENT)] {
        let mut converter = Converter::new(false);
        converter.ignores(&hex(noise), wait);
        for value in 0..120 {
            let write = rtu(&format!("11 06 0000 {value:04X}"));
            let heard = converter.send(&write, MOMENT);
            assert!(heard == write || (heard.is_empty() && value < 2), "{heard:02X?} for {value} after {noise}");
        }
    }
}

#[test]
fn a_slow_write_behind_noise_or_a_stray_is_executed_and_its_data_is_not() {
    let write = with_crc(&[hex("11 10 0001 0006 0C"), rtu("11 06 0000 DEAD"), hex("01020304")].concat());
    for (noise, stray) in [("9C A5 25 AA BB CC", ""), ("", "FF"), ("55 99 13", "")] {
        let mut converter = Converter::new(false);
        converter.ignores(&hex(noise), TIMEOUT);
        converter.ignores(&[&hex(stray), &write[..7]].concat(), TIMEOUT);
        assert_eq!(converter.send(&write[7..], MOMENT), rtu("11 10 0001 0006"), "behind {noise}{stray}");
        converter.expect(READ, ZERO);
    }
}

#[test]
fn the_retry_after_a_cut_write_is_known_behind_text_and_strays() {
    for write in [[b"REG1".to_vec(), rtu(WRITE)].concat(), [rtu(WRITE), hex("FF")].concat()] {
        let mut converter = Converter::new(false);
        converter.ignores(&hex("11 10 0000 003C 78 0001"), TIMEOUT);
        converter.ignores(&write, TIMEOUT);
        assert_eq!(converter.send(&write, TIMEOUT), rtu(WRITE));
    }
}

#[test]
fn a_frame_that_the_network_has_held_up_is_put_together() {
    let data = [hex("0102 0304 0506 0708"), rtu("00 06 0000 DEAD"), rtu("00 06 0000 BEEF")].concat();
    let cases = [(true, "05 03 18"), (true, "05 10 0000 000C 18"), (false, "05 03 18")];
    for ((shared_bus, header), stray) in cases.into_iter().flat_map(|case| [(case, ""), (case, "FF")]) {
        let frame = [hex(stray), with_crc(&[hex(header), data.clone()].concat())].concat();
        for at in 1..frame.len() - 4 {
            let mut converter = Converter::new(shared_bus);
            converter.ignores(&frame[..at], ms(1000));
            converter.ignores(&frame[at..], TIMEOUT);
            converter.expect(READ, ZERO);
            assert!(converter.heard.ends_with(&[Heard::Foreign, Heard::Request]), "{at}: {:?}", converter.heard);
        }
    }
}

/// A write whose last byte is `last`, without that byte.
fn cut_write(last: u8) -> Vec<u8> {
    let mut writes = (1..=u16::MAX).map(|value| rtu(&format!("11 06 0000 {value:04X}")));
    writes.find(|write| write[7] == last).unwrap()[..7].into()
}

#[test]
fn a_cut_request_is_not_completed_by_what_comes_after_a_pause() {
    let read = rtu(READ);
    let spliced = (0..=u16::MAX).map(|value| rtu(&format!("11 10 0000 0001 02 {value:04X}")));
    let lacks_two = spliced.into_iter().find(|write| write.ends_with(&read[..2])).unwrap()[..9].to_vec();
    for (cut, at) in (0..read.len()).map(|at| (cut_write(read[0]), at)).chain([(lacks_two, 0)]) {
        for mut converter in both() {
            converter.ignores(&cut, TIMEOUT);
            converter.ignores(&read[..at], ms(5));
            assert_eq!(converter.send(&read[at..], MOMENT), rtu(ZERO), "{cut:02X?}, split at {at}");
        }
    }
    for mut converter in both() {
        converter.ignores(&cut_write(HEARTBEAT[0]), TIMEOUT);
        converter.ignores(HEARTBEAT, TIMEOUT);
        converter.expect(READ, ZERO);
    }
}

#[test]
fn an_echo_is_known_though_a_last_zero_makes_a_request_of_it() {
    for (value, request, stray) in [(391, "11 03 0000 0002", ""), (70, "11 03 0000 0002", ""), (0, READ, "00")] {
        for shared_bus in [false, true] {
            let mut converter = Converter::with_echo(shared_bus, EchoMode::Echoes);
            for request in [&format!("11 10 0001 0001 02 {value:04X}"), request] {
                let reply = converter.send(&rtu(request), MOMENT);
                assert_ne!(reply, NOTHING);
                converter.ignores(&[reply, hex(stray)].concat(), TIMEOUT);
            }
        }
    }
}

#[test]
fn other_traffic_keeps_no_loop_alive() {
    for (other, echoes_it) in [("05 03 0000 0001", false), ("11 03 0001 0001", true)] {
        let mut converter = Converter::with_echo(true, EchoMode::Silent);
        let is_answered = |turn: &u32| {
            if turn.is_multiple_of(100) {
                let reply = converter.send(&rtu(other), MOMENT);
                assert_eq!(reply.is_empty(), !echoes_it);
                converter.ignores(&reply, MOMENT);
            }
            !converter.send(&rtu(WRITE), MOMENT).is_empty()
        };
        assert!((0..3000).take_while(is_answered).count() < 1100, "with {other}");
    }
}

#[test]
fn a_string_in_a_held_up_write_is_not_learned_as_the_converters_text() {
    let (mut converter, write) =
        (Converter::new(true), with_crc(&[&hex("11 10 0000 000A 14")[..], b"Pump 1              "].concat()));
    for stall in [ms(300), ms(8)] {
        let gaps = [ms(8), stall, ms(8), TIMEOUT];
        let heard: Vec<_> = write.chunks(8).zip(gaps).flat_map(|(part, gap)| converter.send(part, gap)).collect();
        assert_eq!(heard.is_empty(), stall > TIMEOUT);
    }
}

#[test]
fn text_is_no_part_of_a_request_though_a_crc_holds_by_chance() {
    for mut converter in both() {
        let request = "11 06 06E0 1D3C";
        assert_eq!(converter.send(&[b"REG12345", &rtu(request)[..]].concat(), MOMENT), rtu("11 86 02"));
    }
}

#[test]
fn a_stray_between_text_and_a_write_costs_nothing() {
    for mut converter in both() {
        for (value, stray) in (1..).zip(["FF", "00", "00 FC"]) {
            let write = rtu(&format!("11 06 0000 000{value}"));
            assert_eq!(converter.send(&[b"REG12345", &hex(stray)[..], &write].concat(), TIMEOUT), write);
        }
    }
}
