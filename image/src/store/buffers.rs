//! A process's private side of a read or an update. Neither allocates once it has grown to its size.

use std::ops::Range;

/// Somewhere to read cell values from.
pub(crate) trait Cells {
    fn cell(&self, index: u32) -> u32;

    /// The values of consecutive cells.
    fn run(&self, cells: Range<u32>) -> impl Iterator<Item = u32> {
        cells.map(|index| self.cell(index))
    }

    /// A 64-bit number in two cells, low half first.
    fn pair(&self, index: u32) -> u64 {
        u64::from(self.cell(index)) | u64::from(self.cell(index + 1)) << 32
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Change {
    pub cell: u32,
    mask: u32,
    bits: u32,
    /// Keeps the order of changes to one cell through a sort that does not allocate.
    sequence: u32,
}

impl Change {
    pub fn over(&self, old: u32) -> u32 {
        old & !self.mask | self.bits
    }

    fn absorb(&mut self, later: &Self) {
        self.bits = later.over(self.bits);
        self.mask |= later.mask;
    }
}

/// The bits that one update sets. Later changes win.
#[derive(Clone, Debug, Default)]
pub(crate) struct Changes(Vec<Change>);

impl Changes {
    pub fn with_capacity(changes: usize) -> Self {
        Self(Vec::with_capacity(changes))
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    pub fn put(&mut self, cell: u32, mask: u32, bits: u32) {
        let change = Change { cell, mask, bits: bits & mask, sequence: self.0.len() as u32 };
        match self.0.last_mut() {
            Some(last) if last.cell == cell => last.absorb(&change),
            _ => self.0.push(change),
        }
    }

    pub fn put_pair(&mut self, cell: u32, number: u64) {
        self.put(cell, u32::MAX, number as u32);
        self.put(cell + 1, u32::MAX, (number >> 32) as u32);
    }

    /// Leaves one change for each cell, ascending. Nothing may be put afterwards.
    #[inline(always)]
    pub fn settle(&mut self) {
        if !self.0.is_sorted_by(|a, b| a.cell < b.cell) {
            self.0.sort_unstable_by_key(|change| (change.cell, change.sequence));
            self.0.dedup_by(|later, earlier| {
                let same = later.cell == earlier.cell;
                if same {
                    earlier.absorb(later);
                }
                same
            });
        }
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Change> {
        self.0.iter()
    }

    /// What `cells` will hold once these settled changes are committed.
    pub fn over<'a>(&'a self, cells: &'a impl Cells) -> impl Cells + 'a {
        Preview(self, cells)
    }
}

struct Preview<'a, C>(&'a Changes, &'a C);

impl<C: Cells> Cells for Preview<'_, C> {
    fn cell(&self, index: u32) -> u32 {
        let Self(Changes(changes), cells) = self;
        let old = cells.cell(index);
        changes.binary_search_by_key(&index, |change| change.cell).map_or(old, |found| changes[found].over(old))
    }
}

#[derive(Clone, Copy, Debug)]
struct Run {
    first: u32,
    end: u32,
    /// Where the run's values start.
    at: usize,
}

/// A set of cells and, once the store has filled it, their values at one moment.
#[derive(Clone, Debug, Default)]
pub(crate) struct Snapshot {
    runs: Vec<Run>,
    values: Vec<u32>,
}

impl Snapshot {
    pub fn with_capacity(runs: usize, cells: usize) -> Self {
        Self { runs: Vec::with_capacity(runs), values: Vec::with_capacity(cells) }
    }

    pub fn clear(&mut self) {
        self.runs.clear();
    }

    pub fn want(&mut self, cells: Range<u32>) {
        match self.runs.last_mut() {
            _ if cells.is_empty() => {}
            Some(last) if (last.first..=last.end).contains(&cells.start) => last.end = last.end.max(cells.end),
            _ => self.runs.push(Run { first: cells.start, end: cells.end, at: 0 }),
        }
    }

    /// Sorts and joins the runs and makes room, ahead of a read, which should be short.
    pub(super) fn settle(&mut self) {
        if !self.runs.is_sorted_by(|earlier, later| earlier.end < later.first) {
            self.runs.sort_unstable_by_key(|run| run.first);
            self.runs.dedup_by(|later, earlier| {
                let touches = later.first <= earlier.end;
                if touches {
                    earlier.end = earlier.end.max(later.end);
                }
                touches
            });
        }
        let mut total = 0;
        for run in &mut self.runs {
            run.at = total;
            total += (run.end - run.first) as usize;
        }
        self.values.resize(total, 0);
    }

    pub(super) fn fill(&mut self, source: impl Fn(u32) -> u32) {
        for run in &self.runs {
            for (value, cell) in self.values[run.at..].iter_mut().zip(run.first..run.end) {
                *value = source(cell);
            }
        }
    }

    pub(super) fn overlay(&mut self, cell: u32, value: u32) {
        if let Some(places) = self.locate(cell) {
            self.values[places.start] = value;
        }
    }

    /// The places in `values` of `cell` and of the rest of its run.
    fn locate(&self, cell: u32) -> Option<Range<usize>> {
        let run = self.runs.get(self.runs.partition_point(|run| run.end <= cell))?;
        Some(run.at + cell.checked_sub(run.first)? as usize..run.at + (run.end - run.first) as usize)
    }
}

impl Cells for Snapshot {
    fn cell(&self, index: u32) -> u32 {
        self.locate(index).map_or(0, |places| self.values[places.start])
    }

    /// They must all have been wanted, which makes them neighbours here too.
    fn run(&self, cells: Range<u32>) -> impl Iterator<Item = u32> {
        let values = self.locate(cells.start).map_or(&[][..], |places| &self.values[places]);
        values.iter().copied().take(cells.len())
    }
}
