//! Which of another master's replies become values.

use rtud::protocol::master::Overhearer;
use rtud::protocol::{CapturedFrame, Frame, FrameOutcome, Mode, Timing, with_crc};

use super::bus::ms;
use crate::hex::hex;

const A: &str = "01 03 000A 0001";
const B: &str = "01 03 0014 0001";

/// What device 1 is heard to have, as addresses and values. Each step is a pause in milliseconds and a frame's address
/// and PDU, or "damage", "ours" or "lost". A "+" adds a stray 00.
fn heard(steps: &[(u64, &str)]) -> Vec<(u16, Vec<u16>)> {
    let mut overhearer = Overhearer::new(Mode::Rtu, Timing::new(115_200, 11), [(1, ms(500))].into_iter());
    let (mut now, mut values) = (ms(1000), Vec::new());
    for &(pause, step) in steps {
        now += ms(pause);
        let (outcome, bytes) = match step {
            "lost" => {
                overhearer.missed_frames();
                continue;
            }
            "damage" => (FrameOutcome::BadCrc, vec![1, 3, 0]),
            "ours" => (FrameOutcome::Answered, with_crc(&hex("11 03 0000 0001"))),
            _ => (
                FrameOutcome::OtherSlave,
                [with_crc(&hex(step.trim_end_matches('+'))), vec![0; step.matches('+').count()]].concat(),
            ),
        };
        let frame = Frame { bytes: bytes[..].into(), end: now };
        let captured = CapturedFrame { frame, outcome: Some(outcome), rejection: None, slave: None };
        values.extend(overhearer.take(&captured).map(|it| (it.range.first(), it.entries)));
    }
    values
}

#[test]
fn a_reply_counts_only_directly_after_its_own_request() {
    let reply = (20, "01 03 02 0007");
    assert_eq!(heard(&[(0, A), reply, reply]), [(10, vec![7])]);
    for between in ["damage", "ours", "lost", "02 03 000A 0001", "01 06 0000 0001", "00 06 0000 0001"] {
        assert_eq!(heard(&[(0, A), (5, between), reply]), [], "{between}");
    }
    for other in ["02 03 02 0007", "01 04 02 0007", "01 03 04 0007 0007", "01 83 02"] {
        assert_eq!(heard(&[(0, A), (20, other), reply]), [], "{other}");
    }
    assert_eq!(heard(&[(0, A), (510, reply.1)]), []);
}

#[test]
fn a_late_reply_behind_the_next_request_is_not_taken_for_that_one() {
    let lagging = [(0, A), (200, B), (20, "01 03 02 000A"), (5, A), (20, "01 03 02 0014"), (20, "01 03 02 000A")];
    assert_eq!(heard(&lagging), []);
    assert_eq!(heard(&[&lagging[..], &[(2000, B), (20, "01 03 02 0015")]].concat()), [(20, vec![21])]);
    let another_length = [(5, "01 03 0000 0002"), (20, "01 03 04 0001 0002"), (5, B), (20, "01 03 02 0014")];
    assert_eq!(heard(&[&lagging[..], &another_length].concat()), [(0, vec![1, 2]), (20, vec![20])]);
}

#[test]
fn the_reply_to_a_retry_counts_and_the_second_one_is_not_the_next_requests() {
    assert_eq!(heard(&[(0, A), (200, A), (20, "01 03 02 000A"), (5, B), (5, "01 03 02 000B")]), [(10, vec![10])]);
}

#[test]
fn a_doubled_reply_is_not_the_next_requests_but_equal_values_are_taken_in_the_end() {
    let round = [(1000, A), (20, "01 03 02 0000"), (5, B), (20, "01 03 02 0000")];
    assert_eq!(heard(&round), [(10, vec![0])]);
    assert!(heard(&round.repeat(5)).ends_with(&[(10, vec![0]), (20, vec![0])]));
}

#[test]
fn a_request_that_reads_as_a_reply_is_not_taken_for_one() {
    let (registers, coils) = ("01 03 0400 0002", "01 01 0000 0014");
    assert_eq!(heard(&[(0, registers), (50, "01 03 0400 0002+")]), []);
    assert_eq!(heard(&[(0, registers), (300, "01 03 0408 0002+")]), []);
    assert_eq!(heard(&[(0, coils), (300, "01 01 0300 0008")]), []);
    assert_eq!(heard(&[(0, coils), (20, "01 01 0300 0008")]).len(), 1);
}
