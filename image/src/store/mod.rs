//! Atomic updates of many cells in shared memory, by processes that may stop or die at any instruction.
//!
//! A writer takes the *turn*, writes its new cell values to the free part of a ring, the *log*, and commits them
//! with one compare-and-swap on the `head` word. After that, anyone can copy them to the cells and advance `tail`.
//!
//! - The turn can be taken away at any time, so nobody depends on its holder. Losing it aborts an uncommitted update.
//! - A writer that wakes up late can do no harm: every word carries a tag, and is changed by loading it, checking
//!   that the work is still current, and a compare-and-swap, which fails if anyone has been there since.
//! - Readers write nothing. They copy the cells, which may be changing, then replay what the log gained meanwhile.
//!   A busy writer cannot starve them unless it laps the whole log during one read.
//!
//! For example, an application sets a float that lies in cells 4 and 5, while `tail` and the end in `head` are both 20:
//!
//! | Step | Log | End in `head` | Cells 4, 5 | `tail` | A reader gets |
//! |---|---|---|---|---|---|
//! | It takes the turn | | 20 | old, old | 20 | old, old |
//! | It stages both cells | entries 20, 21 | 20 | old, old | 20 | old, old, since the entries are past the end |
//! | It commits | entries 20, 21 | 22 | old, old | 20 | new, new, by replaying 20 and 21 |
//! | It copies one, and is killed | entries 20, 21 | 22 | new, old | 20 | new, new, in the same way |
//! | The next writer takes the turn | | 22 | new, new | 22 | new, new |
//!
//! Every loop here is bounded and every index is checked, whatever the memory holds.

mod buffers;
#[cfg(test)]
mod tests;
mod turns;
mod word;

use std::sync::atomic::AtomicU64;

pub(crate) use buffers::{Cells, Changes, Snapshot};
pub(crate) use turns::Priority;
pub(crate) use word::Word;

/// The values of the `state` word.
pub(crate) const LIVE: u64 = 1;
pub(crate) const RETIRED: u64 = 2;

/// Why an attempt failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum StoreError {
    /// Others got ahead; nothing was changed, and another attempt may succeed.
    Overtaken,
    /// The words contradict each other: something wrote over them.
    Damaged,
    /// The image is being replaced, and takes no more updates. Nothing was changed.
    Retired,
}

// `head` is, from the top: a ticket that each turn increments (38 bits), the hold (6 bits), and the low 20 bits of the
// log position at which committed entries end.
const END_MASK: u64 = (1 << 20) - 1;
const HOLD_SHIFT: u32 = 20;
const HOLD_MASK: u64 = 63 << HOLD_SHIFT;
const TICKET_SHIFT: u32 = 26;

/// Who has the turn: 0 nobody, 63 the service, otherwise an application that asks for 2^n microseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct TurnHolder(u8);

impl TurnHolder {
    const FREE: Self = Self(0);
    const SERVICE: Self = Self(63);

    fn of(head: u64) -> Self {
        Self(((head & HOLD_MASK) >> HOLD_SHIFT) as u8)
    }
}

/// The right to commit one update, until someone takes it away. All earlier updates have reached the cells.
pub(crate) struct Turn {
    head: u64,
    position: u64,
}

pub(crate) struct CellStore<'a, W = AtomicU64> {
    /// Updates commit only while this is [`LIVE`].
    pub state: &'a W,
    /// A futex that changes after each write by the master, and when the image has been replaced.
    pub notifier: &'a W,
    pub head: &'a W,
    /// How many log entries have reached the cells.
    pub tail: &'a W,
    /// Two words an entry, the cell's index and its value; the number of entries is a power of two.
    pub log: &'a [W],
    pub cells: &'a [W],
}

fn tagged(tag: u64, payload: u32) -> u64 {
    tag << 32 | u64::from(payload)
}

/// How many committed entries lie between `position` and the end that `head` names.
fn distance(position: u64, head: u64) -> u64 {
    head.wrapping_sub(position) & END_MASK
}

impl<W: Word> CellStore<'_, W> {
    /// The most cells that one update changes: half the log, so that staging never overwrites what a reader replays.
    pub fn limit(&self) -> usize {
        self.log.len() / 4
    }

    fn slot(&self, position: u64) -> usize {
        2 * (position as usize & (self.log.len() / 2 - 1))
    }

    fn entry(&self, position: u64) -> (u32, u32) {
        let slot = self.slot(position);
        (self.log[slot].get() as u32, self.log[slot + 1].get() as u32)
    }

    /// Fills `snapshot` with its cells as they all were at one moment.
    pub fn try_read(&self, snapshot: &mut Snapshot) -> Result<(), StoreError> {
        let from = self.tail.get();
        snapshot.fill(|cell| self.cell(cell));
        self.replay(from, |cell, value| snapshot.overlay(cell, value))
    }

    /// The same for one cell.
    fn try_read_cell(&self, index: u32) -> Result<u32, StoreError> {
        let from = self.tail.get();
        let mut found = self.cell(index);
        self.replay(from, |cell, value| found = if cell == index { value } else { found })?;
        Ok(found)
    }

    /// Gives a reader, which has copied its cells since `tail` was `from`, the entries that they may have lacked.
    fn replay(&self, from: u64, mut overlay: impl FnMut(u32, u32)) -> Result<(), StoreError> {
        let limit = self.limit() as u64;
        let pending = distance(from, self.head.get());
        if pending <= 2 * limit {
            for step in 0..pending {
                let (cell, value) = self.entry(from.wrapping_add(step));
                overlay(cell, value);
            }
        }
        match self.tail.get().wrapping_sub(from) {
            moved if moved > limit => Err(StoreError::Overtaken),
            moved if pending > moved + limit => Err(StoreError::Damaged),
            _ => Ok(()),
        }
    }

    /// Takes the turn from whoever has it, if `head` still is `seen`, and finishes the last committed update.
    fn take(&self, seen: u64, hold: TurnHolder) -> Result<Turn, StoreError> {
        let head = (seen & !HOLD_MASK).wrapping_add(1 << TICKET_SHIFT) | u64::from(hold.0) << HOLD_SHIFT;
        if !self.head.replace(seen, head) {
            return Err(StoreError::Overtaken);
        }
        let from = self.tail.get();
        let pending = distance(from, head);
        if pending != 0 {
            if self.head.get() != head {
                return Err(StoreError::Overtaken);
            }
            if pending > self.limit() as u64 {
                return Err(StoreError::Damaged);
            }
            self.apply(from, pending)?;
        }
        Ok(Turn { head, position: from.wrapping_add(pending) })
    }

    /// Commits `changes`, which must be settled and within the limit, and gives the turn up.
    ///
    /// Success also proves that the cells read during the turn were current.
    pub fn commit(&self, turn: Turn, changes: &Changes) -> Result<(), StoreError> {
        let mut count = 0;
        for change in changes.iter().take(self.limit()) {
            let old = self.cell(change.cell);
            let new = change.over(old);
            if new != old {
                let slot = self.slot(turn.position.wrapping_add(count));
                self.stage(&turn, &self.log[slot], change.cell)?;
                self.stage(&turn, &self.log[slot + 1], new)?;
                count += 1;
            }
        }
        let end = turn.position.wrapping_add(count) & END_MASK;
        if !self.head.replace(turn.head, turn.head & !(HOLD_MASK | END_MASK) | end) {
            return Err(StoreError::Overtaken);
        }
        if count == 0 { Ok(()) } else { self.apply(turn.position, count) }
    }

    #[inline(always)]
    fn stage(&self, turn: &Turn, word: &W, payload: u32) -> Result<(), StoreError> {
        // Each writer that lost its turn at this very word can get one more swap in.
        for _ in 0..16 {
            let old = word.get();
            if self.head.get() != turn.head {
                break;
            }
            if word.replace(old, tagged(turn.head >> TICKET_SHIFT, payload)) {
                return Ok(());
            }
        }
        Err(StoreError::Overtaken)
    }

    /// Copies `count` committed entries to their cells, unless someone else gets there first.
    #[inline(always)]
    fn apply(&self, from: u64, count: u64) -> Result<(), StoreError> {
        for position in (0..count).map(|step| from.wrapping_add(step)) {
            let (index, value) = self.entry(position);
            let found = self.cells.get(index as usize).map(|cell| (cell, cell.get()));
            if self.tail.get() != from {
                return Ok(());
            }
            let (cell, old) = found.ok_or(StoreError::Damaged)?;
            let new = tagged(position, value);
            if old != new {
                // Failing means that another helper has stored this entry.
                cell.replace(old, new);
            }
        }
        self.tail.replace(from, from.wrapping_add(count));
        Ok(())
    }

    /// Tells the readers of the journal to look again. The caller then wakes those that sleep on the futex.
    pub fn notify(&self) {
        self.notifier.increment();
    }

    /// A reader takes this before it looks, and sleeps only while the notifier still has this value.
    pub fn notifications(&self) -> u64 {
        self.notifier.get()
    }

    /// Changes whenever any value does.
    pub fn position(&self) -> u64 {
        let tail = self.tail.get();
        tail.wrapping_add(distance(tail, self.head.get()))
    }
}

/// Straight from memory: consistent only during a turn that then commits.
impl<W: Word> Cells for CellStore<'_, W> {
    fn cell(&self, index: u32) -> u32 {
        self.cells.get(index as usize).map_or(0, |cell| cell.get() as u32)
    }
}
