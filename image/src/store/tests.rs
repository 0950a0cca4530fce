//! The store under loom's interleavings, with a writer frozen at each of its steps, and over garbage.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering};

use loom::sync::Arc;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::word::Word;
use super::*;

struct Memory<W> {
    words: Vec<W>,
}

impl<W: Word> Memory<W> {
    /// Two cells, and the smallest log that takes an update of both, so that it is lapped all the time.
    fn new(word: impl Fn(u64) -> W) -> Self {
        Self { words: [0; 2 + 8 + 2].into_iter().chain([LIVE, 0]).map(word).collect() }
    }

    fn store(&self) -> CellStore<'_, W> {
        let words = &self.words;
        let (state, notifier) = (&words[12], &words[13]);
        CellStore { head: &words[0], tail: &words[1], log: &words[2..10], cells: &words[10..12], state, notifier }
    }

    fn read(&self) -> Result<[u32; 2], StoreError> {
        let mut snapshot = Snapshot::default();
        snapshot.want(0..2);
        snapshot.settle();
        self.store().try_read(&mut snapshot).map(|()| [snapshot.cell(0), snapshot.cell(1)])
    }

    /// One attempt by an application with no patience at all. Adds `amount` to both cells.
    fn add(&self, amount: u32) -> bool {
        self.add_in(self.store().take_if_live(self.words[0].get(), TurnHolder(8)), amount)
    }

    fn add_as_service(&self, amount: u32) -> bool {
        self.add_in(self.store().seize(0), amount)
    }

    fn add_in(&self, turn: Result<Turn, StoreError>, amount: u32) -> bool {
        let store = self.store();
        let outcome = turn.and_then(|turn| {
            let mut changes = Changes::default();
            for cell in 0..2 {
                changes.put(cell, u32::MAX, store.cell(cell).wrapping_add(amount));
            }
            store.commit(turn, &changes)
        });
        assert_ne!(outcome, Err(StoreError::Damaged));
        outcome.is_ok()
    }
}

impl Word for loom::sync::atomic::AtomicU64 {
    fn load_relaxed(&self) -> u64 {
        self.load(Ordering::Relaxed)
    }

    fn fence(ordering: Ordering) {
        loom::sync::atomic::fence(ordering);
    }

    fn store(&self, value: u64, ordering: Ordering) {
        self.store(value, ordering);
    }

    fn compare_exchange(&self, old: u64, new: u64, success: Ordering, failure: Ordering) -> bool {
        self.compare_exchange(old, new, success, failure).is_ok()
    }

    fn fetch_or(&self, bits: u64, ordering: Ordering) -> u64 {
        self.fetch_or(bits, ordering)
    }

    fn fetch_add(&self, amount: u64, ordering: Ordering) {
        self.fetch_add(amount, ordering);
    }
}

type Modelled = Arc<Memory<loom::sync::atomic::AtomicU64>>;

fn model(preemptions: usize, scenario: fn(Modelled)) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(preemptions);
    builder.check(move || scenario(Arc::new(Memory::new(loom::sync::atomic::AtomicU64::new))));
}

fn beside<T: 'static>(memory: &Modelled, work: fn(&Modelled) -> T) -> loom::thread::JoinHandle<T> {
    let memory = memory.clone();
    loom::thread::spawn(move || work(&memory))
}

#[test]
fn loom_a_reader_sees_whole_updates_while_the_log_is_lapped() {
    model(3, |memory| {
        let writer = beside(&memory, |memory| (0..3).all(|_| memory.add(1)));
        match memory.read() {
            Ok([a, b]) => assert_eq!(a, b),
            Err(error) => assert_eq!(error, StoreError::Overtaken),
        }
        assert!(writer.join().unwrap());
        assert_eq!(memory.read(), Ok([3, 3]));
    });
}

#[test]
fn loom_exactly_the_updates_that_report_success_take_effect() {
    model(3, |memory| {
        let other = beside(&memory, |memory| u32::from(memory.add(1)));
        let sum = 2 * u32::from(memory.add(2)) + 4 * u32::from(memory.add(4)) + other.join().unwrap();
        assert_eq!(memory.read(), Ok([sum, sum]));
    });
}

#[test]
fn loom_the_service_wins_at_once_against_a_writer_and_beside_a_reader() {
    model(2, |memory| {
        let writer = beside(&memory, |memory| {
            // An application that respects a held turn, as `update` does until its patience ends.
            let head = memory.words[0].get();
            u32::from(
                TurnHolder::of(head) == TurnHolder::FREE && memory.add_in(memory.store().take(head, TurnHolder(8)), 1),
            )
        });
        let reader = beside(&memory, |memory| memory.read());
        assert!(memory.add_as_service(2));
        let sum = 2 + writer.join().unwrap();
        assert!(reader.join().unwrap().map_or_else(|error| error == StoreError::Overtaken, |[a, b]| a == b));
        assert_eq!(memory.read(), Ok([sum, sum]));
    });
}

#[test]
fn loom_a_retired_image_holds_exactly_the_updates_that_report_success() {
    model(3, |memory| {
        let writer = beside(&memory, |memory| u32::from(memory.add(1)));
        assert_eq!(memory.store().retire(), Ok(()));
        let carried = memory.read();
        let sum = writer.join().unwrap();
        assert_eq!((carried, memory.read()), (Ok([sum, sum]), Ok([sum, sum])));
    });
}

#[test]
fn loom_a_reader_that_sees_the_retirement_has_seen_the_last_write() {
    model(3, |memory| {
        let service = beside(&memory, |memory| memory.add_as_service(1) && memory.store().retire().is_ok());
        if memory.store().state.get() == RETIRED {
            assert_eq!(memory.read(), Ok([1, 1]));
        }
        assert!(service.join().unwrap());
    });
}

#[test]
fn loom_a_reader_never_sleeps_through_the_last_notification() {
    model(3, |memory| {
        let service = beside(&memory, |memory| {
            assert!(memory.add_as_service(1));
            memory.store().notify();
        });
        // With the final count, the futex would let the reader sleep for good.
        if memory.store().notifications() == 1 {
            assert_eq!(memory.read(), Ok([1, 1]));
        }
        service.join().unwrap();
    });
}

/// Runs something else before the access that brings a shared countdown to zero.
struct Interrupted(AtomicU64, Rc<Interruption>);

#[derive(Default)]
struct Interruption {
    countdown: Cell<usize>,
    action: RefCell<Option<Box<dyn FnOnce()>>>,
}

impl Interrupted {
    fn step(&self) -> &AtomicU64 {
        if self.1.countdown.replace(self.1.countdown.get().wrapping_sub(1)) == 0 {
            self.1.action.take().expect("the countdown passes zero once")();
        }
        &self.0
    }
}

impl Word for Interrupted {
    fn load_relaxed(&self) -> u64 {
        self.step().load_relaxed()
    }

    fn fence(_: Ordering) {}

    fn store(&self, value: u64, ordering: Ordering) {
        self.step().store(value, ordering);
    }

    fn compare_exchange(&self, old: u64, new: u64, success: Ordering, failure: Ordering) -> bool {
        self.step().compare_exchange(old, new, success, failure).is_ok()
    }

    fn fetch_or(&self, bits: u64, ordering: Ordering) -> u64 {
        self.step().fetch_or(bits, ordering)
    }

    fn fetch_add(&self, amount: u64, ordering: Ordering) {
        self.step().fetch_add(amount, ordering);
    }
}

#[test]
fn a_writer_frozen_at_any_step_holds_nobody_up_and_does_no_harm_on_waking() {
    for others in 0..9 {
        for step in 0.. {
            let interruption = Rc::new(Interruption::default());
            let memory = Rc::new(Memory::new(|value| Interrupted(AtomicU64::new(value), interruption.clone())));
            let meanwhile = memory.clone();
            interruption.countdown.set(step);
            interruption.action.replace(Some(Box::new(move || {
                for round in 0..others {
                    let [a, b] = meanwhile.read().unwrap();
                    assert_eq!(a, b);
                    assert!(if round % 2 == 0 { meanwhile.add_as_service(10) } else { meanwhile.add(10) });
                }
            })));
            let landed = memory.add(1);
            interruption.countdown.set(usize::MAX);
            if interruption.action.take().is_some() {
                assert!(step > 20, "the update has fewer steps than it must");
                break;
            }
            let sum = 10 * others + u32::from(landed);
            assert_eq!(memory.read(), Ok([sum, sum]), "frozen at step {step} for {others} updates");
        }
    }
}

#[test]
fn an_application_gets_past_a_holder_that_died() {
    for hold in [TurnHolder(8), TurnHolder(62), TurnHolder::SERVICE] {
        let memory = Memory::new(AtomicU64::new);
        let _never_committed = memory.store().take(0, hold).unwrap();
        let mut changes = Changes::default();
        changes.put(1, 0xFF, 7);
        assert_eq!(memory.store().update(&changes), Ok(()));
        assert_eq!(memory.read(), Ok([0, 7]));
    }
}

#[test]
fn later_changes_to_a_cell_win_bit_by_bit() {
    let memory = Memory::new(AtomicU64::new);
    let mut changes = Changes::default();
    for (cell, mask, bits) in [(1, 0xFF, 0x12), (0, 0xF, 0xFF), (1, 0xF0, 0x30)] {
        changes.put(cell, mask, bits);
    }
    changes.settle();
    memory.store().update(&changes).unwrap();
    assert_eq!(memory.read(), Ok([0xF, 0x32]));
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn over_garbage_the_service_either_works_or_reports_damage(
        garbage in prop::collection::vec(prop_oneof![any::<u64>(), 0..4u64, Just(u64::MAX)], 12),
    ) {
        let memory = Memory { words: garbage.into_iter().chain([LIVE, 0]).map(AtomicU64::new).collect() };
        let outcome = memory.store().transact(Priority::Line, &mut Changes::default(), |changes| {
            changes.put_pair(0, 5 << 32 | 5);
            Ok::<(), StoreError>(())
        });
        match outcome {
            Ok(_) => prop_assert_eq!(memory.read(), Ok([5, 5])),
            Err(error) => prop_assert_eq!(error, StoreError::Damaged),
        }
    }
}
