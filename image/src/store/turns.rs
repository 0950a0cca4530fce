//! Who waits for whom: applications give way to the service and, for a short while, to each other.
//!
//! Nothing here is needed for correctness, only for progress.

use std::time::{Duration, Instant};

use super::{CellStore, Changes, HOLD_MASK, LIVE, RETIRED, Snapshot, StoreError, Turn, TurnHolder, Word};

/// How often the service tries before it answers with an exception. Only another line or garbage makes it try twice.
const SERVICE_ATTEMPTS: usize = 32;
/// How long a line spins for another line's turn, which takes microseconds, before it takes the turn away.
const SERVICE_SPINS: usize = 2000;
/// A read fails only if the reader is preempted while writers fill half the log.
const READ_ATTEMPTS: usize = 64;

/// How a writer gets the turn.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Priority {
    /// A line thread takes it from any application at once.
    Line,
    /// Applications and the service's other threads wait for the holder, though no longer than it has asked for.
    Application,
}

impl TurnHolder {
    /// 256 us: what a small update asks for.
    const SHORTEST: u8 = 8;
    /// 65 ms: the longest that a dead holder, service or application, keeps other applications waiting.
    const LONGEST: u8 = 16;

    /// About a microsecond a cell.
    fn for_cells(count: usize) -> Self {
        Self(count.next_power_of_two().ilog2().clamp(Self::SHORTEST.into(), Self::LONGEST.into()) as u8)
    }

    fn doubled(self) -> Self {
        Self((self.0 + 1).min(Self::LONGEST))
    }

    fn duration(self) -> Duration {
        Duration::from_micros(1 << self.0.min(Self::LONGEST))
    }
}

impl<W: Word> CellStore<'_, W> {
    /// Fills `snapshot` in a bounded number of steps.
    pub fn read(&self, snapshot: &mut Snapshot) -> Result<(), StoreError> {
        snapshot.settle();
        retry(READ_ATTEMPTS, || self.try_read(snapshot))
    }

    /// The same for one cell.
    pub fn read_cell(&self, index: u32) -> Result<u32, StoreError> {
        retry(READ_ATTEMPTS, || self.try_read_cell(index))
    }

    /// Commits an application's settled `changes`. If it succeeds, they are in this image and in any successor that
    /// gets its values; if it fails, they are in neither.
    pub fn update(&self, changes: &Changes) -> Result<(), StoreError> {
        self.as_application(changes.len(), |turn| self.commit(turn, changes))
    }

    /// Waits for the turn and runs `attempt` in it, until that is not overtaken.
    fn as_application<T>(
        &self,
        cell_count: usize,
        mut attempt: impl FnMut(Turn) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let mut hold = TurnHolder::for_cells(cell_count);
        loop {
            let turn = match self.take_if_live(self.await_turn(), hold) {
                Err(StoreError::Overtaken) => continue,
                turn => turn?,
            };
            match attempt(turn) {
                // On a slow or busy machine, writers could keep taking the turn from each other. Asking for longer
                // ends that.
                Err(StoreError::Overtaken) => hold = hold.doubled(),
                done => return done,
            }
        }
    }

    /// Takes the turn, unless the image is retired.
    ///
    /// The state is loaded inside the turn. So either [`retire`](Self::retire) comes later, and aborts the update
    /// unless it has committed, or this sees the retirement.
    pub(super) fn take_if_live(&self, seen: u64, hold: TurnHolder) -> Result<Turn, StoreError> {
        let turn = self.take(seen, hold)?;
        if self.state.get() == LIVE {
            return Ok(turn);
        }
        self.commit(turn, &Changes::default())?;
        Err(StoreError::Retired)
    }

    /// Returns `head` once the turn is free or its holder has had the time that it asked for.
    fn await_turn(&self) -> u64 {
        let head = self.head.get();
        if TurnHolder::of(head) == TurnHolder::FREE { head } else { self.await_holder() }
    }

    #[cold]
    fn await_holder(&self) -> u64 {
        let mut watched = None;
        loop {
            // An update takes well under a microsecond, so a short spin usually saves reading the clock.
            for _ in 0..100 {
                let head = self.head.get();
                if TurnHolder::of(head) == TurnHolder::FREE {
                    return head;
                }
                std::hint::spin_loop();
            }
            let head = self.head.get();
            match watched {
                Some((same, until)) if same == head && Instant::now() >= until => return head,
                // Brief sleeps by many writers upset the scheduler, which then keeps the kernel's serial worker waiting
                // for milliseconds. So the shortest hold is sat out awake.
                Some((same, _)) if same == head && TurnHolder::of(head) == TurnHolder(TurnHolder::SHORTEST) => {}
                // The holder is not running. It may need this core.
                Some((same, _)) if same == head => std::thread::sleep(Duration::from_micros(20)),
                _ => watched = Some((head, Instant::now() + TurnHolder::of(head).duration())),
            }
        }
    }

    /// Takes the turn for the service without waiting for any application.
    pub(super) fn seize(&self, spins: usize) -> Result<Turn, StoreError> {
        // One unconditional step aborts the holder and makes all other applications wait.
        let before = self.head.raise(HOLD_MASK);
        let mut seen = before | HOLD_MASK;
        if TurnHolder::of(before) == TurnHolder::SERVICE {
            for _ in 0..spins {
                std::hint::spin_loop();
                seen = self.head.get();
                if TurnHolder::of(seen) != TurnHolder::SERVICE {
                    return Err(StoreError::Overtaken);
                }
            }
        }
        self.take(seen, TurnHolder::SERVICE)
    }

    /// Reads cells and changes others in one atomic step. With [`Priority::Line`] the number of steps is bounded.
    ///
    /// `decide` may run more than once. If it fails, nothing changes.
    pub fn transact<T, E: From<StoreError>>(
        &self,
        priority: Priority,
        changes: &mut Changes,
        mut decide: impl FnMut(&mut Changes) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut decision = Err(StoreError::Overtaken.into());
        let mut attempt = |turn| {
            changes.clear();
            decision = decide(changes);
            if decision.is_err() {
                // The empty commit still proves that the cells behind the decision were current.
                changes.clear();
            }
            changes.settle();
            self.commit(turn, changes)
        };
        match priority {
            Priority::Line => retry(SERVICE_ATTEMPTS, || attempt(self.seize(SERVICE_SPINS)?))?,
            Priority::Application => self.as_application(0, attempt)?,
        }
        decision
    }

    /// Aborts the update under way, if any, and finishes the last committed one.
    fn flush(&self) -> Result<(), StoreError> {
        retry(SERVICE_ATTEMPTS, || self.commit(self.seize(SERVICE_SPINS)?, &Changes::default()))
    }

    /// Ends applications' updates. Afterwards the cells hold every update that has reported success, or ever will.
    pub fn retire(&self) -> Result<(), StoreError> {
        self.state.set(RETIRED);
        self.flush()
    }

    /// Takes back a [`retire`](Self::retire) whose successor never came.
    pub fn revive(&self) {
        self.state.set(LIVE);
    }

    /// Whether updates would fail. It disturbs writers only when something is unfinished.
    pub fn is_damaged(&self) -> bool {
        self.position() != self.tail.get() && self.flush() == Err(StoreError::Damaged)
    }
}

#[inline(always)]
fn retry<T>(attempts: usize, mut attempt: impl FnMut() -> Result<T, StoreError>) -> Result<T, StoreError> {
    for _ in 0..attempts {
        match attempt() {
            Err(StoreError::Overtaken) => {}
            done => return done,
        }
    }
    Err(StoreError::Overtaken)
}
