//! The functions on coils, discrete inputs and registers.

use rtud_image::service::{Edit, MAX_FIFO, RequestError};
use rtud_image::{AddressRange, Table};

use super::{Exception, FunctionResult, Pdu, RequestContext, fields, require, unpack};
use crate::{Rejection, Rule};

/// Application 6.1 and 6.2.
pub(crate) const MAX_BITS_READ: usize = 2000;
/// Application 6.3, 6.4 and 6.17.
pub(crate) const MAX_REGISTERS_READ: usize = 125;
/// Application 6.11.
const MAX_BITS_WRITTEN: usize = 1968;
/// Application 6.12.
pub(crate) const MAX_REGISTERS_WRITTEN: usize = 123;
/// Application 6.17.
const MAX_REGISTERS_EXCHANGED: usize = 121;

fn quantity(field: u16, limit: usize) -> Result<usize, Exception> {
    require((1..=limit).contains(&field.into())).map(|()| field.into())
}

fn range(address: u16, count: usize) -> Result<AddressRange, Exception> {
    AddressRange::new(address, count).ok_or(Exception::Address)
}

/// Splits `data` into `N` fields and the bytes that the byte count after them announces.
fn counted<const N: usize>(data: &[u8]) -> Result<([u16; N], &[u8]), Exception> {
    match data.split_at_checked(2 * N) {
        Some((head, [count, bytes @ ..])) if usize::from(*count) == bytes.len() => Ok((fields(head)?, bytes)),
        _ => Err(Exception::Value),
    }
}

/// Up to eight bits in a byte, the first in the lowest.
fn pack(bits: &[u16]) -> u8 {
    bits.iter().rev().fold(0, |byte, &bit| byte << 1 | u8::from(bit != 0))
}

impl RequestContext<'_> {
    fn write(&mut self, table: Table, address: u16, values: &[u16], mask: u16) -> FunctionResult {
        let edit = Edit { table, range: range(address, values.len())?, values, mask };
        let outcome = self.register_map.write(self.options.id, &[edit], None, self.broadcast, self.now);
        self.judge_write(outcome)
    }

    pub(super) fn read_bits(&mut self, table: Table, data: &[u8], reply: &mut Pdu) -> FunctionResult {
        let [address, count] = fields(data)?;
        let bits = &mut [0; MAX_BITS_READ][..quantity(count, MAX_BITS_READ)?];
        self.read(&[(table, range(address, bits.len())?)], bits)?;
        reply.push(bits.len().div_ceil(8) as u8);
        for byte in bits.chunks(8) {
            reply.push(pack(byte));
        }
        Ok(())
    }

    pub(super) fn read_registers(&mut self, table: Table, data: &[u8], reply: &mut Pdu) -> FunctionResult {
        let [address, count] = fields(data)?;
        let registers = &mut [0; MAX_REGISTERS_READ][..quantity(count, MAX_REGISTERS_READ)?];
        self.read(&[(self.options.source(table), range(address, registers.len())?)], registers)?;
        reply.push(2 * registers.len() as u8).push_words(registers);
        Ok(())
    }

    pub(super) fn write_coil(&mut self, data: &[u8], reply: &mut Pdu) -> FunctionResult {
        let [address, value] = fields(data)?;
        require(matches!(value, 0xFF00 | 0))?;
        reply.extend(data);
        self.write(Table::Coil, address, &[u16::from(value != 0)], u16::MAX)
    }

    pub(super) fn write_register(&mut self, data: &[u8], reply: &mut Pdu) -> FunctionResult {
        let [address, value] = fields(data)?;
        reply.extend(data);
        self.write(Table::Holding, address, &[value], u16::MAX)
    }

    pub(super) fn read_exception_status(&mut self, data: &[u8], reply: &mut Pdu) -> FunctionResult {
        let [] = fields(data)?;
        let (coils, mut ranges) = (self.options.exception_status, [(Table::Coil, AddressRange::ALL); 8]);
        let chosen = coils.iter().flatten();
        for (range, &coil) in ranges.iter_mut().zip(chosen.clone()) {
            range.1 = AddressRange::at(coil);
        }
        let mut values = [0; 8];
        self.read(&ranges[..chosen.count()], &mut values)?;
        let mut values = values.into_iter();
        reply.push(pack(&coils.map(|coil| coil.and_then(|_| values.next()).unwrap_or(0))));
        Ok(())
    }

    pub(super) fn write_coils(&mut self, data: &[u8], reply: &mut Pdu) -> FunctionResult {
        let ([address, count], bytes) = counted(data)?;
        let bits = &mut [0; MAX_BITS_WRITTEN][..quantity(count, MAX_BITS_WRITTEN)?];
        require(bytes.len() == bits.len().div_ceil(8))?;
        for (index, bit) in bits.iter_mut().enumerate() {
            *bit = u16::from(bytes[index / 8] >> (index % 8) & 1);
        }
        reply.extend(&data[..4]);
        self.write(Table::Coil, address, bits, u16::MAX)
    }

    pub(super) fn write_registers(&mut self, data: &[u8], reply: &mut Pdu) -> FunctionResult {
        let ([address, count], bytes) = counted(data)?;
        let registers = &mut [0; MAX_REGISTERS_WRITTEN][..quantity(count, MAX_REGISTERS_WRITTEN)?];
        if self.byte_registers && bytes.len() == registers.len() {
            for (register, &byte) in registers.iter_mut().zip(bytes) {
                *register = byte.into();
            }
        } else {
            require(bytes.len() == 2 * registers.len())?;
            unpack(bytes, registers);
        }
        reply.extend(&data[..4]);
        self.write(Table::Holding, address, registers, u16::MAX)
    }

    pub(super) fn mask_register(&mut self, data: &[u8], reply: &mut Pdu) -> FunctionResult {
        let [address, keep, set] = fields(data)?;
        reply.extend(data);
        self.write(Table::Holding, address, &[set], !keep)
    }

    pub(super) fn write_and_read(&mut self, data: &[u8], reply: &mut Pdu) -> FunctionResult {
        let ([read_address, read_count, address, count], bytes) = counted(data)?;
        let read = &mut [0; MAX_REGISTERS_READ][..quantity(read_count, MAX_REGISTERS_READ)?];
        let values = &mut [0; MAX_REGISTERS_EXCHANGED][..quantity(count, MAX_REGISTERS_EXCHANGED)?];
        require(bytes.len() == 2 * values.len())?;
        unpack(bytes, values);
        let edit = Edit { table: Table::Holding, range: range(address, values.len())?, values, mask: u16::MAX };
        let then_read = (self.options.source(Table::Holding), range(read_address, read.len())?, &mut *read);
        let outcome = self.register_map.write(self.options.id, &[edit], Some(then_read), self.broadcast, self.now);
        self.judge_write(outcome)?;
        reply.push(2 * read.len() as u8).push_words(read);
        Ok(())
    }

    pub(super) fn read_fifo(&mut self, data: &[u8], reply: &mut Pdu) -> FunctionResult {
        let [pointer] = fields(data)?;
        let room = &mut [0; MAX_FIFO + 1];
        let outcome = self.register_map.read_fifo(self.options.id, (Table::Holding, pointer), room, self.now);
        if outcome == Err(RequestError::Value) {
            return Err(Rejection::exception(Exception::Value, Rule::FifoCount));
        }
        let queue = self.judge(outcome)?;
        reply.push_word(2 * queue.len() as u16).push_words(queue);
        Ok(())
    }
}
