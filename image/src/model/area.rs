//! Where the declared entries of one table lie among the image's cells.
//!
//! Entries are packed without gaps in address order, two registers or 32 bits to a cell, so memory follows what is
//! declared and any range of addresses is one run of cells.

use std::ops::Range;

use super::address::{AddressRange, Table};
use crate::store::{Cells, Changes};

#[derive(Clone, Debug)]
pub(crate) struct Area {
    pub table: Table,
    first_cell: u32,
    /// Maximal runs of declared addresses, ascending, each with the number of entries before it.
    blocks: Vec<(AddressRange, u32)>,
    entries: u32,
}

impl Area {
    /// Stands for a table of which nothing is declared.
    pub const NONE: &Self = &Self { table: Table::Holding, first_cell: 0, blocks: Vec::new(), entries: 0 };

    /// `ranges` must be sorted; they may touch and overlap.
    pub fn new(table: Table, first_cell: u32, ranges: impl Iterator<Item = AddressRange>) -> Self {
        let mut blocks: Vec<(AddressRange, u32)> = Vec::new();
        let entries = |blocks: &[(AddressRange, u32)]| blocks.last().map_or(0, |(b, before)| before + b.count() as u32);
        for range in ranges {
            match blocks.last_mut() {
                Some((block, _)) if block.touches(range) => *block = block.hull(range),
                _ => blocks.push((range, entries(&blocks))),
            }
        }
        Self { table, first_cell, entries: entries(&blocks), blocks }
    }

    pub fn cell_count(&self) -> u32 {
        (self.entries * self.bits()).div_ceil(32)
    }

    fn bits(&self) -> u32 {
        if self.table.holds_bits() { 1 } else { 16 }
    }

    pub fn blocks(&self) -> impl Iterator<Item = AddressRange> + '_ {
        self.blocks.iter().map(|&(block, _)| block)
    }

    /// The declared parts of `range`, ascending.
    pub fn pieces(&self, range: AddressRange) -> impl Iterator<Item = Piece> + '_ {
        let start = self.blocks.partition_point(|(block, _)| block.last() < range.first());
        self.blocks[start..].iter().map_while(move |&(block, before)| {
            let range = block.overlap(range)?;
            let entry = before + u32::from(range.first() - block.first());
            Some(Piece { range, base: self.first_cell, first_bit: entry * self.bits(), bits: self.bits() })
        })
    }
}

/// Consecutive declared entries.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Piece {
    pub range: AddressRange,
    base: u32,
    first_bit: u32,
    bits: u32,
}

impl Piece {
    /// The cell and shift of the entry at `index`.
    fn place(&self, index: usize) -> (u32, u32) {
        let bit = self.first_bit + index as u32 * self.bits;
        (self.base + bit / 32, bit % 32)
    }

    fn ones(&self) -> u32 {
        (1 << self.bits) - 1
    }

    pub fn cells(&self) -> Range<u32> {
        self.place(0).0..self.place(self.range.count() - 1).0 + 1
    }

    pub fn load(&self, cells: &impl Cells, values: &mut [u16]) {
        let (mut cells, (_, mut shift)) = (cells.run(self.cells()), self.place(0));
        let mut cell = cells.next().unwrap_or(0);
        for value in values {
            if shift == u32::BITS {
                (cell, shift) = (cells.next().unwrap_or(0), 0);
            }
            *value = (cell >> shift & self.ones()) as u16;
            shift += self.bits;
        }
    }

    pub fn to_vec(self, cells: &impl Cells) -> Vec<u16> {
        let mut values = vec![0; self.range.count()];
        self.load(cells, &mut values);
        values
    }

    /// Stages the `mask` bits of each value.
    pub fn store(&self, changes: &mut Changes, values: &[u16], mask: u16) {
        for (index, &value) in values.iter().enumerate() {
            let (cell, shift) = self.place(index);
            changes.put(cell, (u32::from(mask) & self.ones()) << shift, u32::from(value) << shift);
        }
    }
}
