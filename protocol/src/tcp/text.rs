//! Telling a converter's own text, a heartbeat or a registration packet, from the bytes of the bus.

use crate::frame::{MIN_FRAME, behind_strays, good_lengths};
use crate::frame_length;

/// The id of a frame can be a letter, and function 43 is a plus sign.
const TEXT_OF_A_HEADER: usize = 2;

/// How many of the first bytes are printable.
pub(super) fn printable(bytes: &[u8]) -> usize {
    bytes.iter().take_while(|byte| byte.is_ascii_graphic() || byte.is_ascii_whitespace()).count()
}

/// How much text stands alone in `bytes`, or in front of a whole frame. They must begin where a frame could.
pub(crate) fn in_front(bytes: &[u8]) -> usize {
    let run = printable(bytes);
    if run == 0 {
        return 0;
    }
    let length = if run == bytes.len() && run >= MIN_FRAME {
        run
    } else {
        let starts_frame = |&at: &usize| behind_strays(&bytes[at..]).any(|rest| frame_length(rest).is_some());
        (run.saturating_sub(TEXT_OF_A_HEADER)..=run).find(starts_frame).unwrap_or(0)
    };
    // Enough text and a whole frame are better evidence than a CRC that holds somewhere inside that frame.
    let searched = if length >= MIN_FRAME { &bytes[..length] } else { bytes };
    if frame_length(bytes).is_some() || good_lengths(searched).next().is_some() { 0 } else { length }
}
