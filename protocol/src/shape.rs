//! The length that an RTU frame's first bytes announce (Application 6).

use crate::frame::{EXCEPTION, MAX_FRAME, word_at};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Length {
    /// With address and CRC.
    Known(usize),
    /// The bytes that say so have not come yet.
    Unseen,
    /// The function is unknown, or the header contradicts itself.
    Open,
}

impl Length {
    /// For a header that announces so many bytes.
    pub fn of(length: usize) -> Self {
        if length <= MAX_FRAME { Self::Known(length) } else { Self::Open }
    }

    /// Whether it announces more bytes than have `arrived`.
    pub fn exceeds(self, arrived: usize) -> bool {
        matches!(self, Self::Known(length) if length > arrived)
    }
}

fn length(find: impl FnOnce() -> Option<Option<usize>>) -> Length {
    match find() {
        None => Length::Unseen,
        Some(length) => length.map_or(Length::Open, Length::of),
    }
}

pub(crate) fn request(bytes: &[u8]) -> Length {
    let byte = |at: usize| bytes.get(at).map(|&byte| usize::from(byte));
    // A quantity, then a byte count that must agree with it.
    let counted = |at: usize, agrees: fn(usize, usize) -> bool| {
        let (quantity, count) = (word_at(bytes, at)?.into(), byte(at + 2)?);
        Some(agrees(quantity, count).then_some(at + 5 + count))
    };
    length(|| match byte(1)? {
        1..=6 | 8 => Some(Some(8)),
        7 | 11 | 12 | 17 => Some(Some(4)),
        15 => counted(4, |quantity, count| count == quantity.div_ceil(8)),
        16 => counted(4, |quantity, count| count == 2 * quantity || count == quantity),
        20 | 21 => Some(Some(5 + byte(2)?)),
        22 => Some(Some(10)),
        23 => counted(8, |quantity, count| count == 2 * quantity),
        24 => Some(Some(6)),
        43 => Some((byte(2)? == 14).then_some(7)),
        _ => Some(None),
    })
}

pub(crate) fn reply(bytes: &[u8]) -> Length {
    let byte = |at: usize| bytes.get(at).map(|&byte| usize::from(byte));
    length(|| match *bytes.get(1)? {
        7 | EXCEPTION.. => Some(Some(5)),
        1..=4 | 12 | 17 | 20 | 21 | 23 => Some(Some(5 + byte(2)?)),
        5 | 6 | 8 | 11 | 15 | 16 => Some(Some(8)),
        22 => Some(Some(10)),
        24 => Some(Some(6 + usize::from(word_at(bytes, 2)?))),
        43 if byte(2)? == 14 => {
            let skip = |at: usize, _| if at >= MAX_FRAME { Some(at) } else { Some(at + 2 + byte(at + 1)?) };
            Some(Some((0..byte(7)?).try_fold(8, skip)? + 2))
        }
        _ => Some(None),
    })
}

/// Whether a request with this function changes nothing, so that answering one wrongly does less harm than executing
/// anything else.
pub(crate) fn only_reads(function: u8) -> bool {
    matches!(function, 1..=4 | 7 | 11 | 12 | 17 | 20 | 24 | 43)
}

/// Whether it is one of the standard's functions that write.
pub fn writes(function: u8) -> bool {
    matches!(function, 5 | 6 | 15 | 16 | 21 | 22 | 23)
}

/// Whether `bytes` begin a frame that may have any length: one of an unknown function, or of diagnostics, whose
/// sub-function 0 carries any amount of data.
pub(crate) fn has_no_length(bytes: &[u8]) -> bool {
    bytes.get(1) == Some(&8) || (request(bytes), reply(bytes)) == (Length::Open, Length::Open)
}

/// The length of the good RTU request or reply that `bytes` begin with, if its header gives one.
pub fn frame_length(bytes: &[u8]) -> Option<usize> {
    [request(bytes), reply(bytes)].into_iter().find_map(|shape| match shape {
        Length::Known(length) if bytes.get(..length).is_some_and(super::frame::has_good_crc) => Some(length),
        _ => None,
    })
}

/// The reply that a request calls for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ExpectedReply {
    head: [u8; 2],
    length: Option<usize>,
}

impl ExpectedReply {
    pub fn after(request: &[u8]) -> Option<Self> {
        let head: [u8; 2] = *request.first_chunk()?;
        let quantity = word_at(request, 4).map(usize::from);
        let length = match head[1] {
            1 | 2 => quantity.map(|quantity| 5 + quantity.div_ceil(8)),
            3 | 4 | 23 => quantity.map(|quantity| 5 + 2 * quantity),
            _ => None,
        };
        Some(Self { head, length })
    }

    /// Whether `bytes` begin as that reply would, unless it were an exception.
    pub fn fits(self, bytes: &[u8]) -> bool {
        bytes.starts_with(&self.head) && self.length.is_none_or(|length| reply(bytes) == Length::Known(length))
    }
}
