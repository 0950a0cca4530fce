//! Functions 20 and 21: file records (Application 6.14 and 6.15).

use std::num::NonZeroU16;

use rtud_image::service::Edit;
use rtud_image::{AddressRange, Table};

use super::{Exception, FunctionResult, Pdu, RequestContext, fields, require, unpack};
use crate::frame::MAX_PDU;

const REFERENCE_TYPE: u8 = 6;
const LAST_RECORD: u16 = 9999;
/// Reference type, file, record and length.
const HEADER: usize = 7;
const MAX_PARTS: usize = MAX_PDU / HEADER;
const MAX_RECORDS: usize = MAX_PDU / 2;

/// The sub-requests, after a byte count that must lie in `allowed`.
fn parts(data: &[u8], allowed: std::ops::RangeInclusive<u8>) -> Result<&[u8], Exception> {
    match data {
        [count, parts @ ..] if allowed.contains(count) && usize::from(*count) == parts.len() => Ok(parts),
        _ => Err(Exception::Value),
    }
}

fn length_of(header: &[u8; HEADER]) -> usize {
    u16::from_be_bytes([header[5], header[6]]).into()
}

fn place_of(header: &[u8; HEADER]) -> Result<(Table, AddressRange), Exception> {
    let [file, record, length] = fields(&header[1..])?;
    let file = NonZeroU16::new(file).filter(|_| header[0] == REFERENCE_TYPE);
    let range = AddressRange::new(record, length.into()).filter(|range| range.last() <= LAST_RECORD);
    file.map(Table::File).zip(range).ok_or(Exception::Address)
}

impl RequestContext<'_> {
    pub(super) fn read_records(&mut self, data: &[u8], reply: &mut Pdu) -> FunctionResult {
        let (headers, rest) = parts(data, 7..=245)?.as_chunks();
        let size: usize = headers.iter().map(|header| 2 + 2 * length_of(header)).sum();
        require(rest.is_empty() && headers.iter().all(|header| length_of(header) > 0) && 2 + size <= MAX_PDU)?;
        let places = &mut [(Table::Holding, AddressRange::ALL); MAX_PARTS][..headers.len()];
        for (place, header) in places.iter_mut().zip(headers) {
            *place = place_of(header)?;
        }
        let records = &mut [0; MAX_RECORDS];
        self.read(places, records)?;
        reply.push(size as u8);
        let mut rest = &records[..];
        for (_, range) in places {
            let part;
            (part, rest) = rest.split_at(range.count());
            reply.push(1 + 2 * part.len() as u8).push(REFERENCE_TYPE).push_words(part);
        }
        Ok(())
    }

    pub(super) fn write_records(&mut self, data: &[u8], reply: &mut Pdu) -> FunctionResult {
        let (mut rest, mut room) = (parts(data, 9..=251)?, &mut [0; MAX_RECORDS][..]);
        let blank = Edit { table: Table::Holding, range: AddressRange::ALL, values: &[], mask: u16::MAX };
        let (mut edits, mut count, mut placed) = ([blank; MAX_PARTS], 0, Ok(()));
        while !rest.is_empty() {
            let (header, after) = rest.split_first_chunk().ok_or(Exception::Value)?;
            let bytes;
            (bytes, rest) = after.split_at_checked(2 * length_of(header)).ok_or(Exception::Value)?;
            require(!bytes.is_empty())?;
            let values;
            (values, room) = room.split_at_mut(length_of(header));
            unpack(bytes, values);
            // A later sub-request's exception 03 comes before this one's 02.
            match place_of(header) {
                Ok((table, range)) => edits[count] = Edit { table, range, values, ..blank },
                Err(exception) => placed = Err(exception),
            }
            count += 1;
        }
        placed?;
        reply.extend(data);
        let outcome = self.register_map.write(self.options.id, &edits[..count], None, self.broadcast, self.now);
        self.judge_write(outcome)
    }
}
