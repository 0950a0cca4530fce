//! The functions that reach a slave's data. Each checks quantities and values, then addresses, then executes.

mod files;
mod identity;
pub(crate) mod tables;

use rtud_image::service::{Moment, RegisterMap, RequestError};
use rtud_image::{AddressRange, SlaveId, SlaveState, Table};

use super::frame::MAX_PDU;
use super::{Bytes, Exception, RecentCounts, Rejection, SlaveOptions};

pub(super) type Pdu = Bytes<MAX_PDU>;

/// Addresses that the master asked for and the slave lacks, or whose write it dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MissingRange {
    pub slave: SlaveId,
    pub table: Table,
    pub range: AddressRange,
}

pub(super) type FunctionResult = Result<(), Rejection>;

/// One request on its way through a slave.
pub(super) struct RequestContext<'a> {
    pub options: &'a SlaveOptions,
    pub register_map: &'a mut RegisterMap,
    pub misses: &'a mut RecentCounts<MissingRange>,
    pub dropped: &'a mut RecentCounts<MissingRange>,
    pub state: SlaveState,
    pub now: Moment,
    pub broadcast: bool,
    /// Function 16 may come with one byte for each register.
    pub byte_registers: bool,
}

impl RequestContext<'_> {
    /// Executes `function` on `data`, and appends the reply's data to `reply`.
    #[inline(always)]
    pub fn serve(&mut self, function: u8, data: &[u8], reply: &mut Pdu) -> FunctionResult {
        match function {
            1 => self.read_bits(Table::Coil, data, reply),
            2 => self.read_bits(Table::Discrete, data, reply),
            3 => self.read_registers(Table::Holding, data, reply),
            4 => self.read_registers(Table::Input, data, reply),
            5 => self.write_coil(data, reply),
            6 => self.write_register(data, reply),
            7 => self.read_exception_status(data, reply),
            15 => self.write_coils(data, reply),
            16 => self.write_registers(data, reply),
            17 => self.report_id(data, reply),
            20 => self.read_records(data, reply),
            21 => self.write_records(data, reply),
            22 => self.mask_register(data, reply),
            23 => self.write_and_read(data, reply),
            24 => self.read_fifo(data, reply),
            43 => self.read_identity(data, reply),
            _ => Err(Exception::Function.into()),
        }
    }

    /// Turns the image's refusal into the bus's, noting the addresses that the master wants and we lack.
    pub fn judge<T>(&mut self, outcome: Result<T, RequestError>) -> Result<T, Rejection> {
        if let Err(RequestError::Undeclared(table, range)) = outcome {
            self.misses.count(MissingRange { slave: self.options.id, table, range }, self.now.uptime);
        }
        outcome.map_err(|error| Rejection::of_error(error, self.register_map.refusing_point()))
    }

    /// Like [`judge`](Self::judge) for a write, also noting the parts that were dropped.
    fn judge_write(&mut self, outcome: Result<(), RequestError>) -> FunctionResult {
        for &(table, range) in self.register_map.dropped() {
            self.dropped.count(MissingRange { slave: self.options.id, table, range }, self.now.uptime);
        }
        self.judge(outcome)
    }

    fn read(&mut self, ranges: &[(Table, AddressRange)], values: &mut [u16]) -> FunctionResult {
        let outcome = self.register_map.read(self.options.id, ranges, values, self.now);
        self.judge(outcome)?;
        if let Some(slave) = self.register_map.layout().slave(self.options.id).filter(|slave| slave.spec().zero_holes) {
            for &(table, range) in ranges.iter().filter(|&&(table, range)| !slave.is_readable(table, range)) {
                self.misses.count(MissingRange { slave: self.options.id, table, range }, self.now.uptime);
            }
        }
        Ok(())
    }
}

/// `data` as exactly `N` 16-bit fields.
pub(super) fn fields<const N: usize>(data: &[u8]) -> Result<[u16; N], Exception> {
    require(data.len() == 2 * N)?;
    Ok(std::array::from_fn(|index| u16::from_be_bytes([data[2 * index], data[2 * index + 1]])))
}

/// Exception 03 unless `holds`.
pub(super) fn require(holds: bool) -> Result<(), Exception> {
    if holds { Ok(()) } else { Err(Exception::Value) }
}

/// Fills `registers` from pairs of bytes.
fn unpack(bytes: &[u8], registers: &mut [u16]) {
    for (register, &pair) in registers.iter_mut().zip(bytes.as_chunks().0) {
        *register = u16::from_be_bytes(pair);
    }
}
