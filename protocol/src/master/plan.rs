//! Merging the values that are wanted of a device into few reads, and splitting a read that it refuses.

use std::time::Duration;

use rtud_image::{AddressRange, Table};

use crate::functions::tables::{MAX_BITS_READ, MAX_REGISTERS_READ, MAX_REGISTERS_WRITTEN};

/// Addresses that must come in one reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wanted {
    pub table: Table,
    pub range: AddressRange,
    pub every: Duration,
    /// Neighbours of one family, such as the phases of a power, share a read if they can.
    pub family: Option<usize>,
}

/// Both count registers. A register stands for 16 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    pub max_registers: usize,
    /// The most unwanted ones in a row that are read to save a request.
    pub max_gap: usize,
}

impl Limits {
    pub const MOST_REGISTERS: usize = MAX_REGISTERS_READ;
    pub const LONGEST_WRITE: usize = MAX_REGISTERS_WRITTEN;

    fn in_entries_of(self, table: Table) -> Self {
        match table.holds_bits() {
            true => Self { max_registers: MAX_BITS_READ.min(16 * self.max_registers), max_gap: 16 * self.max_gap },
            false => self,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PlannedRead {
    pub table: Table,
    pub range: AddressRange,
    pub every: Duration,
    /// Their places in the list of wanted values, in the order of their addresses.
    pub values: Vec<usize>,
}

impl PlannedRead {
    /// `values` are of one table, in order, and at least one.
    fn of(values: &[usize], wanted: &[Wanted]) -> Self {
        let (first, all) = (wanted[values[0]], || values.iter().map(|&at| wanted[at]));
        let last = all().map(|value| value.range.last()).fold(0, u16::max);
        Self {
            table: first.table,
            range: AddressRange::between(first.range.first(), last).expect("the values are in order"),
            every: all().map(|value| value.every).fold(first.every, Duration::min),
            values: values.into(),
        }
    }

    /// Two reads for the same values, cut at the widest gap or else in the middle. `None` if it reads only one.
    pub(super) fn split(&self, wanted: &[Wanted]) -> Option<[Self; 2]> {
        let range = |at: usize| wanted[self.values[at]].range;
        let cuts = (1..self.values.len()).filter(|&at| range(at) != range(at - 1));
        let gap = |at: usize| range(at).first().saturating_sub(range(at - 1).last());
        let cut = cuts.max_by_key(|&at| (gap(at), at.min(self.values.len() - at)))?;
        Some([&self.values[..cut], &self.values[cut..]].map(|values| Self::of(values, wanted)))
    }
}

/// The reads for `wanted`, in the order in which that has their first values. No value may exceed the limits.
pub fn plan(wanted: &[Wanted], limits: Limits) -> Vec<PlannedRead> {
    let mut order: Vec<usize> = (0..wanted.len()).collect();
    order.sort_by_key(|&at| (wanted[at].every, wanted[at].table, wanted[at].range));
    let mut reads: Vec<PlannedRead> = Vec::new();
    for group in order.chunk_by(|&a, &b| (wanted[a].every, wanted[a].table) == (wanted[b].every, wanted[b].table)) {
        let mut left = Vec::new();
        for &at in group {
            // A value that lies within a more frequent read comes with that.
            match reads.iter_mut().find(|read| read.table == wanted[at].table && read.range.covers(wanted[at].range)) {
                Some(read) => read.values.push(at),
                None => left.push(at),
            }
        }
        let mut left = &left[..];
        while !left.is_empty() {
            let (values, rest) = left.split_at(fitting(left, wanted, limits));
            reads.push(PlannedRead::of(values, wanted));
            left = rest;
        }
    }
    for read in &mut reads {
        read.values.sort_by_key(|&at| wanted[at].range);
    }
    reads.sort_by_key(|read| read.values.iter().min().copied());
    reads
}

/// How many of the first `values` go into one read.
fn fitting(values: &[usize], wanted: &[Wanted], limits: Limits) -> usize {
    let first = wanted[values[0]];
    let (limits, start) = (limits.in_entries_of(first.table), usize::from(first.range.first()));
    let mut end = usize::from(first.range.last()) + 1;
    for (count, value) in values.iter().map(|&at| wanted[at]).enumerate().skip(1) {
        if usize::from(value.range.first()) > end + limits.max_gap {
            return count;
        }
        end = end.max(usize::from(value.range.last()) + 1);
        if end - start > limits.max_registers {
            let is_apart = |&at: &usize| value.family.is_none() || wanted[at].family != value.family;
            return values[..count].iter().rposition(is_apart).map_or(count, |last| last + 1);
        }
    }
    values.len()
}
