//! Parity and framing errors, as each kind of driver reports them.

use rtud::protocol::ErrorReporting::{self, *};
use rtud::protocol::FrameOutcome::*;
use rtud::protocol::Soundness::{Flawed, Sound, Suspect};
use rtud::protocol::{Batching, Char, Decoder, DriverCounts, Mode, Soundness, Strictness, Timing, with_crc};

use crate::rig::*;
use crate::simulation::driver::Driver;

const WAYS: [ErrorReporting; 4] = [Marked, MarkedByPacket, CountedAsZero, Counted];
const WRITE: &str = "11 06 0000 0007";

fn decoded(reporting: ErrorReporting, raw: &str, received: u32, errors: u32) -> Vec<(u8, Soundness)> {
    let (mut decoder, mut room) = (Decoder::new(reporting, DriverCounts::default()), [Char::default(); 32]);
    let chars = decoder.decode(&hex(raw), || Some(DriverCounts { received, errors }), &mut room);
    chars.iter().map(|char| (char.byte, char.soundness)).collect()
}

fn rig(mode: Mode, strictness: Strictness) -> Rig {
    Rig::with(|plan| (plan.framing.mode, plan.framing.strictness) = (mode, strictness))
}

/// Hands over each of `reads` when it has had its time on the wire, and returns the reply.
fn exchange(rig: &mut Rig, driver: &mut Driver, reads: &[&[Char]]) -> Vec<u8> {
    for read in reads {
        rig.stays_silent(rig.timing.of(read.len()));
        rig.line.read(&driver.read(read));
    }
    let reply = rig.reply();
    rig.stays_silent(PATIENCE);
    reply
}

#[test]
fn marks_become_flawed_characters_and_doubled_ff_becomes_one() {
    let raw = "01 FFFF 00 FF0041 FF0000 FF00FF 02 FF0003";
    let expected =
        |run| [(1, Sound), (0xFF, Sound), (0, Sound), (0x41, run), (0, run), (0xFF, run), (2, Sound), (3, Flawed)];
    assert_eq!(decoded(Marked, raw, 0, 0), expected(Flawed));
    assert_eq!(decoded(MarkedByPacket, raw, 0, 0), expected(Suspect));
}

#[test]
fn a_mark_may_be_split_between_reads() {
    let (mut decoder, mut room) = (Decoder::new(Marked, DriverCounts::default()), [Char::default(); 2]);
    let reads = [&[0xFF][..], &[0], &[0x41, 0xFF], &[0xFF]].map(|raw| decoder.decode(raw, || None, &mut room).to_vec());
    assert_eq!(reads, [vec![], vec![], vec![Char::flawed(0x41)], vec![0xFF.into()]]);
}

#[test]
fn a_counted_error_is_placed_only_if_the_counts_leave_no_choice() {
    let zeros = |reporting, received, errors| {
        let [(0, first), (0x11, Sound), (0, second)] = decoded(reporting, "00 11 00", received, errors)[..] else {
            panic!("a byte that is not 0 was blamed or lost");
        };
        [first, second]
    };
    assert_eq!(zeros(CountedAsZero, 3, 0), [Sound; 2]);
    assert_eq!(zeros(CountedAsZero, 3, 1), [Suspect; 2]);
    assert_eq!(zeros(CountedAsZero, 3, 2), [Flawed; 2]);
    assert_eq!(zeros(CountedAsZero, 4, 2), [Suspect; 2], "a character that is not read yet may have had one");
    assert_eq!(zeros(Counted, 3, 2), [Suspect; 2]);
}

#[test]
fn the_stray_byte_of_the_masters_driver_costs_no_request() {
    for (reporting, mode) in WAYS.into_iter().flat_map(|it| [(it, Mode::Rtu), (it, Mode::Ascii)]) {
        let (mut rig, mut driver) = (rig(mode, Strictness::Auto), Driver::new(reporting));
        let (wire, stray) = (mode.encode(&hex(WRITE)).to_vec(), [Char::flawed(0)]);
        let request = chars(&wire);
        for read in [[&request[..], &stray].concat(), [&stray, &request[..]].concat()] {
            for batch in [1, 8, 16, 62] {
                let reads: Vec<_> = read.chunks(batch).collect();
                assert_eq!(exchange(&mut rig, &mut driver, &reads), wire, "{reporting:?}, {mode:?}, {reads:?}");
            }
        }
    }
}

#[test]
fn a_stray_may_be_a_pulse_of_any_length() {
    for (mode, low_bits) in (0..=8).flat_map(|bits| [(Mode::Rtu, bits), (Mode::Ascii, bits)]) {
        let (mut rig, mut driver) = (rig(mode, Strictness::Auto), Driver::new(Marked));
        let (wire, stray) = (mode.encode(&hex(WRITE)).to_vec(), [Char::from((0xFF_u16 << low_bits) as u8)]);
        let read = [&stray, &chars(&wire)[..], &stray].concat();
        for batch in [1, 8, 62] {
            let reads: Vec<_> = read.chunks(batch).collect();
            assert_eq!(exchange(&mut rig, &mut driver, &reads), wire, "{mode:?}, {reads:?}");
        }
    }
}

#[test]
fn a_slow_frame_stays_whole_when_the_driver_drops_a_stray_from_its_first_batch() {
    let timing = Timing { batching: Batching::Fifo(8), ..Timing::new(1200, 11) };
    let (mut rig, mut driver) = (Rig::with(|plan| plan.timing = timing), Driver::new(Counted));
    let frame = with_crc(&[hex("05 10 0000 0005 0A"), rtu(WRITE), hex("0102")].concat());
    for batch in [&[Char::flawed(0)], &chars(&frame)[..]].concat().chunks(8) {
        rig.stays_silent(rig.timing.of(2 * batch.len()));
        rig.line.read(&driver.read(batch));
    }
    rig.stays_silent(PATIENCE);
    assert_eq!((rig.outcomes(), rig.holding(0, 1)), (vec![OtherSlave], vec![0]));
}

#[test]
fn an_error_without_a_character_is_not_blamed_on_the_next_frame() {
    for strictness in [Strictness::Auto, Strictness::Strict] {
        let (mut rig, mut driver) = (rig(Mode::Rtu, strictness), Driver::new(Counted));
        for (errors, batch) in (1..=4).flat_map(|errors| [(errors, 1), (errors, 8)]) {
            assert_eq!(driver.read(&vec![Char::flawed(0); errors]), []);
            let request = chars(&rtu(WRITE));
            assert_eq!(exchange(&mut rig, &mut driver, &request.chunks(batch).collect::<Vec<_>>()), rtu(WRITE));
        }
    }
}

#[test]
fn an_echo_that_shares_a_packet_with_a_stray_is_still_an_echo() {
    let (mut rig, mut driver) = (Rig::new(), Driver::new(MarkedByPacket));
    rig.send(&rtu(WRITE));
    let echo = [chars(&rig.reply()), vec![Char::flawed(0)]].concat();
    assert_eq!(exchange(&mut rig, &mut driver, &[&echo]), b"");
    assert_eq!(rig.outcomes()[..2], [Answered, Echo]);
}

#[test]
fn the_crc_finds_every_character_that_an_error_has_changed() {
    for (reporting, strictness) in WAYS.into_iter().flat_map(|it| [(it, Strictness::Auto), (it, Strictness::Strict)]) {
        let (mut rig, mut driver) = (rig(Mode::Rtu, strictness), Driver::new(reporting));
        for at in [0, 1, 5, 6, 7] {
            let request = changed(chars(&rtu(WRITE)), |it| it[at] = Char::flawed(it[at].byte ^ 4));
            assert_eq!(exchange(&mut rig, &mut driver, &[&request]), b"", "{reporting:?} at {at}");
            assert_eq!((rig.outcomes(), rig.holding(0, 1)), (vec![Parity], vec![0]), "{reporting:?} at {at}");
        }
    }
}

#[test]
fn a_character_that_is_known_to_be_flawed_voids_its_frame_though_the_crc_holds() {
    let request = changed(chars(&rtu(WRITE)), |it| it[2] = Char::flawed(0));
    for reporting in [Marked, MarkedByPacket, CountedAsZero] {
        for strictness in [Strictness::Auto, Strictness::Strict] {
            let (mut rig, mut driver) = (rig(Mode::Rtu, strictness), Driver::new(reporting));
            assert_eq!(exchange(&mut rig, &mut driver, &request.chunks(1).collect::<Vec<_>>()), b"");
            assert_eq!(rig.outcomes(), [Parity], "{reporting:?}");
            // In one piece, only exact marks say which character it was.
            let reply = exchange(&mut rig, &mut driver, &[&request]);
            assert_eq!(reply, if reporting == Marked { vec![] } else { rtu(WRITE) }, "{reporting:?}");
        }
    }
}
