//! The file's bytes, as docs/formats.md gives them. A change here needs a new format version.

use std::time::{Duration, SystemTime};

use rtud_image::Table::{Coil, Holding};
use rtud_image::service::Moment;
use rtud_image::*;

use crate::support::*;

/// The example slave of docs/formats.md, after an update and a broadcast.
fn example() -> Rig {
    let limit = with(holding("limit", 100, Kind::U32), |it| {
        (it.unit, it.max, it.max_age) = ("W".into(), Some(0xF_0000.into()), Some(Duration::from_secs(2)));
    });
    let mut rig = Rig::new([slave([limit], [plain(Holding, 7, 1), plain(Coil, 0, 40)])]);
    let wall = SystemTime::UNIX_EPOCH + Duration::from_nanos(5 << 32 | 6);
    let now = Moment { uptime: Duration::from_secs(3), wall };
    rig.image.batch().set("coil:33", 1).set("holding:7", 0xAAAA).set("@diagnostic", 0xD1A6).commit().unwrap();
    rig.register_map.heard(ID, now);
    rig.register_map.write(ID, &[edit(Holding, 100, &[1, 2])], None, true, now).unwrap();
    rig.register_map.announce();
    rig
}

fn contents(rig: &Rig) -> (Vec<u8>, Vec<u64>) {
    let bytes = std::fs::read(rig.service.owner.path()).unwrap();
    let words = bytes.as_chunks().0.iter().map(|&word| u64::from_ne_bytes(word)).collect();
    (bytes, words)
}

#[test]
fn the_header_and_the_description_are_as_documented() {
    let description: &[&[u8]] = &[
        &[1, 0, 0, 0, 17, 0, 0],
        &[2, 0, 0, 0, 3, 0, 0, 0, 7, 0, 7, 0, 0, 0, 0, 0, 0, 0, 0, 39, 0, 0],
        &[1, 0, 0, 0, 3, 0, 0, 0, 100, 0, 3, 0, 255, 0, 1, 2, 0],
        &1f64.to_le_bytes(),
        &0f64.to_le_bytes(),
        &2000u64.to_le_bytes(),
        b"\x05\0\0\0limit\x01\0\0\0W\0\0\0\0",
        &[0, 0, 2],
        &0xF_0000_i128.to_le_bytes(),
        &[0],
    ];
    let (description, (bytes, words)) = (description.concat(), contents(&example()));
    let step = |hash: u64, &byte: &u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01B3);
    let checksum = description.iter().fold(0xCBF2_9CE4_8422_2325, step);
    assert_eq!(words[..8], [0x0047_4D49_4455_5452, 1, 1, 108, checksum, 0, 0, 0]);
    assert_eq!(words[16], 1, "the notifier");
    assert_eq!(bytes[256..][..108], description);
}

#[test]
fn the_cells_the_journal_and_the_log_are_as_documented() {
    let words = contents(&example()).1;
    let (last_requests, log, cells) = (48, 56, 8248);
    assert_eq!((words.len(), words[last_requests]), (42049, 3001));
    let values: Vec<u32> = words[cells..][..14].iter().map(|&word| word as u32).collect();
    assert_eq!(values[..7], [0xD1A6_0000, 0, 0b10, 0x0001_AAAA, 2, 3001, 0]);
    assert_eq!(values[7..], [1, 0, 0x8000_0311, 2 << 16 | 100, 6, 5, 0x0002_0001]);

    // Three turns so far: the new image's filling changed no cell, the batch three and the write nine.
    assert_eq!((words[8], words[9]), (3 << 26 | 12, 12));
    assert_eq!(words[log + 2 * 3..][..2], [3 << 32 | 3, 3 << 32 | 0x0001_AAAA]);
    assert_eq!(words[cells + 3] >> 32, 3);
}
