//! Characters, frames, their checks, and how each mode spells them on the wire.

use std::ops::{Deref, DerefMut};

use crc::{CRC_16_MODBUS, Crc};

use crate::Time;

/// Address, function, 252 bytes of data and CRC (Serial 2.5.1).
pub const MAX_FRAME: usize = 256;
/// Address, function and CRC.
pub(crate) const MIN_FRAME: usize = 4;
/// Function and data (Application 4.1).
pub(crate) const MAX_PDU: usize = 253;
/// The longest ASCII frame in characters (Serial 2.5.2.1).
pub(crate) const MAX_WIRE: usize = 513;
/// The stray bytes that may cling to one end of a frame: one as a driver lets go, one as the next takes over.
pub const MAX_STRAYS: usize = 2;
pub(crate) const BROADCAST: u8 = 0;
/// Set in the function code of an exception reply.
pub(crate) const EXCEPTION: u8 = 0x80;

static CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_MODBUS);

/// The transmission mode of a line.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Mode {
    Rtu,
    Ascii,
}

impl Mode {
    /// Spells an address and PDU for the wire.
    pub fn encode(self, body: &[u8]) -> Wire {
        let mut wire = Wire::default();
        self.encode_into(None, body, &mut wire);
        wire
    }

    /// The same, where the address may be given apart from the `rest`.
    pub(crate) fn encode_into(self, address: Option<u8>, rest: &[u8], wire: &mut Wire) {
        wire.clear();
        match self {
            Self::Rtu => {
                if let Some(address) = address {
                    wire.push(address);
                }
                let check = crc(wire.extend(rest));
                wire.extend(&check);
            }
            Self::Ascii => {
                let digit = |nibble: u8| b"0123456789ABCDEF"[usize::from(nibble)];
                wire.push(b':');
                for &byte in address.iter().chain(rest).chain(&[lrc(address.as_slice()).wrapping_add(lrc(rest))]) {
                    wire.push(digit(byte >> 4)).push(digit(byte & 15));
                }
                wire.extend(b"\r\n");
            }
        }
    }

    /// Whether `char` is what a driver that switches on or off makes of an unbiased line. That is one low pulse, whose
    /// length gives FF, FE, FC and so on down to 00. Seven data bits, which only ASCII allows, lack the top one.
    pub(crate) fn is_stray(self, char: Char) -> bool {
        let byte = if self == Self::Ascii { char.byte | 0x80 } else { char.byte };
        byte.leading_ones() + byte.trailing_zeros() == u8::BITS
    }

    /// An address and PDU as a [`Frame`] holds them.
    pub(crate) fn with_check(self, body: &[u8]) -> Bytes<MAX_FRAME> {
        let mut bytes = Bytes::from(body);
        match self {
            Self::Rtu => *bytes.extend(&crc(body)),
            Self::Ascii => *bytes.push(lrc(body)),
        }
    }

    /// The characters on the wire for an address and PDU of `length` bytes.
    pub fn wire_length(self, length: usize) -> usize {
        // ASCII has two for each byte, and a colon, CR and LF around them.
        if self == Self::Rtu { length + 2 } else { 2 * (length + 1) + 3 }
    }

    /// How many bytes the check takes at the end of a [`Frame`].
    pub fn check_length(self) -> usize {
        if self == Self::Rtu { 2 } else { 1 }
    }
}

/// The CRC as it is sent, low byte first.
pub fn crc(body: &[u8]) -> [u8; 2] {
    CRC.checksum(body).to_le_bytes()
}

/// `body` as an RTU frame.
pub fn with_crc(body: &[u8]) -> Vec<u8> {
    [body, &crc(body)].concat()
}

/// The ASCII mode's check byte.
pub fn lrc(body: &[u8]) -> u8 {
    body.iter().fold(0, |sum: u8, &byte| sum.wrapping_sub(byte))
}

/// Whether `bytes` are one RTU frame with a good CRC.
pub(crate) fn has_good_crc(bytes: &[u8]) -> bool {
    (MIN_FRAME..=MAX_FRAME).contains(&bytes.len()) && CRC.checksum(bytes) == 0
}

/// Every length at which the start of `bytes` is an RTU frame with a good CRC, ascending.
pub(crate) fn good_lengths(bytes: &[u8]) -> impl Iterator<Item = usize> {
    let mut digest = CRC.digest();
    bytes.iter().take(MAX_FRAME).zip(1..).filter_map(move |(&byte, length)| {
        digest.update(&[byte]);
        (length >= MIN_FRAME && digest.clone().finalize() == 0).then_some(length)
    })
}

/// Every length at which the end of `bytes` is an RTU frame with a good CRC, ascending.
///
/// A good frame takes the CRC's register from its initial value to zero. So this undoes the CRC's steps from zero, a
/// byte at a time, and notes where the initial value comes back.
pub(crate) fn good_lengths_from_end(bytes: &[u8]) -> impl Iterator<Item = usize> {
    const POLYNOMIAL: u16 = CRC_16_MODBUS.poly.reverse_bits();
    let undo_bit =
        |register: u16| if register & 0x8000 == 0 { register << 1 } else { (register ^ POLYNOMIAL) << 1 | 1 };
    let mut register = 0;
    bytes.iter().rev().take(MAX_FRAME).zip(1..).filter_map(move |(&byte, length)| {
        register = (0..8).fold(register, |register, _| undo_bit(register)) ^ u16::from(byte);
        (length >= MIN_FRAME && register == CRC_16_MODBUS.init).then_some(length)
    })
}

/// How many strays of two RTU frames `bytes` begin with.
pub(crate) fn strays<'a>(bytes: impl Iterator<Item = &'a u8>) -> usize {
    count_strays(bytes, 2 * MAX_STRAYS)
}

/// How many stray bytes `bytes` begin with, up to `limit`.
pub(crate) fn count_strays<'a>(bytes: impl Iterator<Item = &'a u8>, limit: usize) -> usize {
    bytes.take(limit).take_while(|&&byte| Mode::Rtu.is_stray(byte.into())).count()
}

/// `bytes`, and the same without each further stray at their front.
pub(crate) fn behind_strays(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    (0..=strays(bytes.iter())).map(|count| &bytes[count..])
}

/// Whether a character came with a parity or framing error, or was a break.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Soundness {
    #[default]
    Sound,
    /// The driver reported an error that may be this character's or another's. The frame's check must judge.
    Suspect,
    Flawed,
}

/// One received character.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Char {
    pub byte: u8,
    pub soundness: Soundness,
}

impl Char {
    pub fn flawed(byte: u8) -> Self {
        Self { byte, soundness: Soundness::Flawed }
    }

    /// Whether it is known to have come with an error, which voids its frame.
    pub fn is_flawed(self) -> bool {
        self.soundness == Soundness::Flawed
    }

    /// Whether no error can have come with it.
    pub fn is_sound(self) -> bool {
        self.soundness == Soundness::Sound
    }

    /// Whether it can stand for `byte` in a frame.
    pub fn passes_for(self, byte: u8) -> bool {
        self.byte == byte && !self.is_flawed()
    }
}

impl From<u8> for Char {
    fn from(byte: u8) -> Self {
        Self { byte, soundness: Soundness::Sound }
    }
}

/// Up to `N` bytes without allocation. What does not fit is left out.
#[derive(Clone, Copy)]
pub struct Bytes<const N: usize> {
    room: [u8; N],
    length: usize,
}

/// A frame as it is sent.
pub type Wire = Bytes<MAX_WIRE>;

impl<const N: usize> Bytes<N> {
    pub fn push(&mut self, byte: u8) -> &mut Self {
        if let Some(place) = self.room.get_mut(self.length) {
            *place = byte;
            self.length += 1;
        }
        self
    }

    /// Appends a 16-bit field, high byte first.
    pub fn push_word(&mut self, word: u16) -> &mut Self {
        self.push_words(&[word])
    }

    pub fn push_words(&mut self, words: &[u16]) -> &mut Self {
        let (places, _) = self.room[self.length..].as_chunks_mut();
        self.length += 2 * places.iter_mut().zip(words).map(|(place, word)| *place = word.to_be_bytes()).count();
        self
    }

    pub fn extend(&mut self, bytes: &[u8]) -> &mut Self {
        let count = bytes.len().min(N - self.length);
        self.room[self.length..][..count].copy_from_slice(&bytes[..count]);
        self.length += count;
        self
    }

    pub fn clear(&mut self) {
        self.length = 0;
    }
}

impl<const N: usize> Default for Bytes<N> {
    fn default() -> Self {
        Self { room: [0; N], length: 0 }
    }
}

impl<const N: usize> From<&[u8]> for Bytes<N> {
    fn from(bytes: &[u8]) -> Self {
        let mut this = Self::default();
        this.extend(bytes);
        this
    }
}

impl<const N: usize> Deref for Bytes<N> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.room[..self.length]
    }
}

impl<const N: usize> DerefMut for Bytes<N> {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.room[..self.length]
    }
}

impl<const N: usize> std::fmt::Debug for Bytes<N> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:02X?}", &**self)
    }
}

/// A frame, or what stood in the place of one. ASCII frames are held as the bytes that their digits spell.
#[derive(Clone, Copy, Debug, Default)]
pub struct Frame {
    /// Address, PDU and check.
    pub bytes: Bytes<MAX_FRAME>,
    /// When its last character was read.
    pub end: Time,
}

/// The 16-bit field at `at`, if `bytes` reach that far.
pub(crate) fn word_at(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}
