//! A master's request, and what a reply to it looks like.

use rtud_image::{AddressRange, Table};

use crate::frame::{EXCEPTION, word_at};
use crate::functions::tables::{MAX_BITS_READ, MAX_REGISTERS_READ};
use crate::{Bytes, MAX_FRAME};

/// An address and a PDU.
pub type Body = Bytes<MAX_FRAME>;

#[derive(Clone, Copy, Debug)]
pub struct Request(Body);

/// All that a reply says about its request. Two requests of one shape can be given each other's reply.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Shape {
    Read {
        function: u8,
        bytes: usize,
    },
    /// Writes are all taken for alike.
    Write,
}

impl PartialEq for Request {
    fn eq(&self, other: &Self) -> bool {
        *self.0 == *other.0
    }
}

impl Request {
    fn new(id: u8, function: u8, words: &[u16]) -> Self {
        Self(*Body::default().push(id).push(function).push_words(words))
    }

    /// `table` is one of the four primary ones.
    pub fn read(id: u8, table: Table, range: AddressRange) -> Self {
        let function = match table {
            Table::Coil => 1,
            Table::Discrete => 2,
            Table::Input => 4,
            _ => 3,
        };
        Self::new(id, function, &[range.first(), range.count() as u16])
    }

    /// Writes a coil, or the bits of `mask` in holding registers. A single entry takes function 5 or 6.
    pub fn write(id: u8, table: Table, address: u16, entries: &[u16], mask: u16) -> Self {
        match *entries {
            [bit] if table.holds_bits() => Self::new(id, 5, &[address, if bit == 0 { 0 } else { 0xFF00 }]),
            [register] if mask == u16::MAX => Self::new(id, 6, &[address, register]),
            [register] => Self::new(id, 22, &[address, !mask, register & mask]),
            _ => Self::write_registers(id, address, entries),
        }
    }

    fn write_registers(id: u8, address: u16, registers: &[u16]) -> Self {
        let mut request = Self::new(id, 16, &[address, registers.len() as u16]);
        request.0.push(2 * registers.len() as u8).push_words(registers);
        request
    }

    /// The same write with function 15 or 16, if it has function 5 or 6.
    pub(super) fn as_multiple(&self) -> Option<Self> {
        let (address, value) = (word_at(&self.0, 2)?, word_at(&self.0, 4)?);
        match self.function() {
            5 => Some(Self(*Self::new(self.id(), 15, &[address, 1]).0.push(1).push(u8::from(value != 0)))),
            6 => Some(Self::write_registers(self.id(), address, &[value])),
            _ => None,
        }
    }

    /// A read at its address whose reply has another length. Even an exception to that is an answer.
    pub(super) fn other_length(&self) -> Self {
        let address = word_at(&self.0, 2).unwrap_or(0);
        let (function, count) = match (self.function(), self.data_bytes().unwrap_or(0)) {
            (function @ (1 | 2), 1) => (function, 9),
            (function @ (3 | 4), 2) => (function, 2),
            // Some meters take only whole pairs of registers.
            (function @ (3 | 4), 6..) => (function, 2),
            (function @ 1..=4, _) => (function, 1),
            (5 | 15, _) => (1, 1),
            _ => (3, 1),
        };
        Self::new(self.id(), function, &[address.min(u16::MAX - (count - 1)), count])
    }

    /// The read that `body` spells, if it is a valid one.
    pub(super) fn parse_read(body: &[u8]) -> Option<Self> {
        let request = Self(body.into());
        request.what_it_reads().map(|_| request)
    }

    /// `None` for a write.
    pub fn what_it_reads(&self) -> Option<(Table, AddressRange)> {
        let (table, most) = match *self.0 {
            [_, 1, _, _, _, _] => (Table::Coil, MAX_BITS_READ),
            [_, 2, _, _, _, _] => (Table::Discrete, MAX_BITS_READ),
            [_, 3, _, _, _, _] => (Table::Holding, MAX_REGISTERS_READ),
            [_, 4, _, _, _, _] => (Table::Input, MAX_REGISTERS_READ),
            _ => return None,
        };
        let range = AddressRange::new(word_at(&self.0, 2)?, word_at(&self.0, 4)?.into())?;
        (range.count() <= most).then_some((table, range))
    }

    pub fn body(&self) -> &[u8] {
        &self.0
    }

    pub fn id(&self) -> u8 {
        self.0[0]
    }

    pub fn function(&self) -> u8 {
        self.0[1]
    }

    pub(super) fn shape(&self) -> Shape {
        self.data_bytes().map_or(Shape::Write, |bytes| Shape::Read { function: self.function(), bytes })
    }

    /// The byte count in the reply to a read.
    fn data_bytes(&self) -> Option<usize> {
        let (table, range) = self.what_it_reads()?;
        Some(if table.holds_bits() { range.count().div_ceil(8) } else { 2 * range.count() })
    }

    /// The bytes of the address and PDU of a normal reply.
    pub fn reply_length(&self) -> usize {
        match (self.data_bytes(), self.function()) {
            (Some(bytes), _) => 3 + bytes,
            (_, 15 | 16) => 6,
            _ => self.0.len(),
        }
    }

    /// Whether `reply` can be the answer to it, or its exception.
    pub(super) fn is_answered_by(&self, reply: &[u8]) -> bool {
        match *reply {
            [id, function, _] if function >= EXCEPTION => (id, function) == (self.id(), self.function() | EXCEPTION),
            _ if reply.len() != self.reply_length() => false,
            [_, 1..=4, count, ..] => reply[..2] == self.0[..2] && Some(count.into()) == self.data_bytes(),
            _ => self.0.starts_with(reply),
        }
    }

    /// The registers in the normal reply to a read, or its bits as 0 and 1.
    pub(super) fn entries(&self, reply: &[u8]) -> Option<(Table, AddressRange, Vec<u16>)> {
        let ((table, range), data) = (self.what_it_reads()?, reply.get(3..)?);
        let entry = |at: usize| match table.holds_bits() {
            true => Some(u16::from(data.get(at / 8)? >> (at % 8) & 1)),
            false => word_at(data, 2 * at),
        };
        Some((table, range, (0..range.count()).map(entry).collect::<Option<_>>()?))
    }
}

/// Whether the request is still open after this exception: the device has acknowledged it (05), or a gateway has given up
/// on the device (0A, 0B), and may pass a late reply on like any converter.
pub(super) fn leaves_open(exception: u8) -> bool {
    matches!(exception, 5 | 10 | 11)
}

/// The code of an exception reply.
pub(super) fn exception_in(reply: &[u8]) -> Option<u8> {
    if let [_, EXCEPTION..=u8::MAX, code] = *reply { Some(code) } else { None }
}
