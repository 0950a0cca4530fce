//! Writes that need an application's consent.
//!
//! Such a write is executed twice. The first time it passes every check, changes nothing, and leaves a [`Proposal`]. The
//! second time it takes effect, if it still comes to the values that the application has seen.

use std::time::Duration;

use super::write::touched;
use super::{Edit, RegisterMap, RequestError};
use crate::model::description::checksum;
use crate::segment::Segment;
use crate::store::Cells;
use crate::{Access, AddressRange, Layout, MAX_POINT_REGISTERS, Point, Slave, SlaveId, Table, Value};

/// The longest write, the rest of a point at each end, and the heads.
const ROOM: usize = 1024;
/// The table's code, the first and the last address, and the mask.
const HEAD: usize = 4 + 2 + 2 + 2;
/// The most entries that a write's points can span.
const MAX_SPAN: usize = 1968;

/// What an application has said about the write that is being executed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Consent {
    /// Nothing. The write takes effect if it needs no consent.
    #[default]
    Unasked,
    /// Nothing, and the write must not take effect in any case.
    Trial,
    /// It has accepted a proposal.
    Accepted {
        /// The proposal's.
        fingerprint: u64,
        /// When the request came, which is when it has fed the watchdog.
        asked_at: Duration,
    },
}

/// The values that a write would give its points. It is plain bytes, so that a line thread can pass it on.
#[derive(Clone, Copy)]
pub struct Proposal {
    /// For each edit a head, and then the entries from its first point to its last, with the bits of those points alone.
    bytes: [u8; ROOM],
    length: usize,
    layout_checksum: u64,
}

fn is_written(point: &Point, mask: u16) -> bool {
    point.access == Access::ReadWrite && point.encoding.mask() & mask != 0
}

pub(super) fn is_needed(slave: &Slave, edits: &[Edit<'_>]) -> bool {
    slave.asks() && edits.iter().any(|edit| touched(slave, edit).any(|index| slave.points()[index].ask))
}

impl Proposal {
    pub(super) fn new(segment: &Segment) -> Self {
        Self { bytes: [0; _], length: 0, layout_checksum: segment.layout_checksum() }
    }

    pub(super) fn clear(&mut self) {
        self.length = 0;
    }

    fn push(&mut self, bytes: &[u8]) -> Result<(), RequestError> {
        let room = self.bytes.get_mut(self.length..self.length + bytes.len()).ok_or(RequestError::Value)?;
        room.copy_from_slice(bytes);
        self.length += bytes.len();
        Ok(())
    }

    /// Takes the values that `edits` leave in `after`.
    pub(super) fn fill(&mut self, slave: &Slave, edits: &[Edit<'_>], after: &impl Cells) -> Result<(), RequestError> {
        self.clear();
        for &Edit { table, range, mask, .. } in edits {
            let points = || slave.points_in(table, range).iter().filter(|point| is_written(point, mask));
            let Some(span) = points().map(Point::range).reduce(AddressRange::hull) else { continue };
            let entries = &mut [0; MAX_SPAN][..span.count()];
            for point in points() {
                let registers = &mut [0; MAX_POINT_REGISTERS][..point.encoding.width()];
                slave.piece_of(point).load(after, registers);
                point.overlay(registers, span, entries);
            }
            self.push(&table.code().to_le_bytes())?;
            self.push([span.first(), span.last(), mask].map(u16::to_le_bytes).as_flattened())?;
            if table.holds_bits() {
                let pack = |bits: &[u16]| bits.iter().rev().fold(0, |byte, &bit| byte << 1 | bit as u8);
                entries.chunks(8).try_for_each(|bits| self.push(&[pack(bits)]))?;
            } else {
                entries.iter().try_for_each(|entry| self.push(&entry.to_le_bytes()))?;
            }
        }
        Ok(())
    }

    /// The same for two proposals of the same values under the same layout.
    pub fn fingerprint(&self) -> u64 {
        checksum(&self.bytes[..self.length]) ^ self.layout_checksum
    }

    /// The points with their new values. `layout` must be the one that it was made under. This allocates.
    pub fn points(&self, layout: &Layout, id: SlaveId) -> Option<Vec<(String, Value)>> {
        let (slave, mut rest, mut points) = (layout.slave(id)?, &self.bytes[..self.length], Vec::new());
        while let Some(head) = rest.split_off(..HEAD) {
            let table = Table::from_code(u32::from_le_bytes(*head.first_chunk()?))?;
            let [first, last, mask] = [4, 6, 8].map(|at| u16::from_le_bytes([head[at], head[at + 1]]));
            let span = AddressRange::between(first, last)?;
            let entries: Vec<u16> = if table.holds_bits() {
                let bytes = rest.split_off(..span.count().div_ceil(8))?;
                (0..span.count()).map(|at| u16::from(bytes[at / 8] >> (at % 8) & 1)).collect()
            } else {
                rest.split_off(..2 * span.count())?.as_chunks().0.iter().copied().map(u16::from_le_bytes).collect()
            };
            for point in slave.points_in(table, span).iter().filter(|point| is_written(point, mask)) {
                let registers = entries.get(point.range().overlap(span)?.within(span))?;
                let is_whole = registers.len() == point.encoding.width();
                points.push((point.name.clone(), is_whole.then(|| point.encoding.decode(registers))?));
            }
        }
        Some(points)
    }
}

impl RegisterMap {
    /// Says what holds for the following writes.
    pub fn set_consent(&mut self, consent: Consent) {
        self.consent = consent;
    }

    /// After [`RequestError::NeedsConsent`], what the application is to be asked. `None` for a trial of a write that
    /// needs no consent.
    pub fn proposal(&self) -> Option<&Proposal> {
        (self.proposal.length > 0).then_some(&*self.proposal)
    }
}
