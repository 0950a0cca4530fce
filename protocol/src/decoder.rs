//! From the bytes of a read to characters, by the way in which the port's driver reports parity and framing errors.
//!
//! A character is called flawed only where the report leaves no doubt. A wrong guess would void a good frame, and the
//! same one at every try if the error is the stray byte that the master's driver leaves behind each request.

use crate::{Char, Soundness};

/// How a driver reports a character with a parity or framing error, or a break.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorReporting {
    /// By PARMRK's marks: a bad character X reads as FF 00 X, a break as FF 00 00, and a real FF as FF FF.
    Marked,
    /// The same, but one error marks every character of its USB packet.
    MarkedByPacket,
    /// The character reads as 0, and raises the driver's count of errors.
    CountedAsZero,
    /// The count rises, but no character need show for it, as with DMA.
    Counted,
}

impl ErrorReporting {
    pub fn is_counted(self) -> bool {
        matches!(self, Self::CountedAsZero | Self::Counted)
    }
}

/// What a driver has counted. Both counts wrap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DriverCounts {
    pub received: u32,
    /// Parity errors, framing errors and breaks.
    pub errors: u32,
}

/// How much of a mark the previous read ended with.
#[derive(Clone, Copy)]
enum Mark {
    Outside,
    AfterEscape,
    BeforeFlawed,
}

pub struct Decoder {
    pub reporting: ErrorReporting,
    mark: Mark,
    counts: DriverCounts,
}

impl Decoder {
    /// For a port that has nothing to read, and whose driver has `counts`.
    pub fn new(reporting: ErrorReporting, counts: DriverCounts) -> Self {
        Self { reporting, mark: Mark::Outside, counts }
    }

    /// Decodes one read into `room`, which is no shorter. `counts` asks the driver, and is called only where errors are
    /// counted.
    #[inline(always)]
    pub fn decode<'a>(
        &mut self,
        raw: &[u8],
        counts: impl FnOnce() -> Option<DriverCounts>,
        room: &'a mut [Char],
    ) -> &'a [Char] {
        if self.reporting.is_counted() {
            let for_zeros = self.soundness_of_zeros(raw, counts().unwrap_or(self.counts));
            let soundness = |byte| if byte == 0 { for_zeros } else { Soundness::Sound };
            return fill(room, raw.iter().map(|&byte| Char { byte, soundness: soundness(byte) }));
        }
        if matches!(self.mark, Mark::Outside) && !raw.contains(&0xFF) {
            return fill(room, raw.iter().map(|&byte| byte.into()));
        }
        let chars = fill(room, raw.iter().filter_map(|&byte| self.unmark(byte)));
        if self.reporting == ErrorReporting::MarkedByPacket {
            // Only a mark that stands alone was a packet of one character.
            let runs = chars.chunk_by_mut(|one, next| one.is_flawed() && next.is_flawed());
            runs.filter(|run| run.len() > 1).flatten().for_each(|char| char.soundness = Soundness::Suspect);
        }
        chars
    }

    fn soundness_of_zeros(&mut self, raw: &[u8], counts: DriverCounts) -> Soundness {
        let before = std::mem::replace(&mut self.counts, counts);
        let errors = counts.errors.wrapping_sub(before.errors) as usize;
        // The counts rise in the interrupt, so they may include characters that the next read will bring.
        let counts_this_read = counts.received.wrapping_sub(before.received) as usize == raw.len();
        let is_exact = self.reporting == ErrorReporting::CountedAsZero && counts_this_read;
        match errors {
            0 => Soundness::Sound,
            _ if is_exact && errors == raw.iter().filter(|&&byte| byte == 0).count() => Soundness::Flawed,
            _ => Soundness::Suspect,
        }
    }

    fn unmark(&mut self, byte: u8) -> Option<Char> {
        let char;
        (self.mark, char) = match (self.mark, byte) {
            (Mark::Outside, 0xFF) => (Mark::AfterEscape, None),
            (Mark::AfterEscape, 0x00) => (Mark::BeforeFlawed, None),
            (Mark::Outside, _) | (Mark::AfterEscape, 0xFF) => (Mark::Outside, Some(byte.into())),
            // FF before anything else means that bytes were lost, so it counts as a flaw too.
            (Mark::AfterEscape | Mark::BeforeFlawed, _) => (Mark::Outside, Some(Char::flawed(byte))),
        };
        char
    }
}

fn fill(room: &mut [Char], chars: impl Iterator<Item = Char>) -> &mut [Char] {
    let count = room.iter_mut().zip(chars).map(|(place, char)| *place = char).count();
    &mut room[..count]
}
