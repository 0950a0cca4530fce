//! A 64-bit word in shared memory, and the memory orderings with which it is used.
//!
//! The orderings stand here alone, in the provided methods of [`Word`], so that the model checker runs the very ones that are shipped.

use std::sync::atomic::{AtomicU64, Ordering, fence};

use crate::sys;

/// An atomic integer, and how the image uses one. The tests implement it for loom's.
pub(crate) trait Word {
    /// A relaxed load, which is the only kind that Rust allows on read-only memory.
    fn load_relaxed(&self) -> u64;
    fn fence(ordering: Ordering);
    fn store(&self, value: u64, ordering: Ordering);
    fn compare_exchange(&self, old: u64, new: u64, success: Ordering, failure: Ordering) -> bool;
    fn fetch_or(&self, bits: u64, ordering: Ordering) -> u64;
    fn fetch_add(&self, amount: u64, ordering: Ordering);

    /// An acquire load that is sound on a read-only mapping.
    #[inline]
    fn get(&self) -> u64 {
        let value = self.load_relaxed();
        Self::fence(Ordering::Acquire);
        value
    }

    fn set(&self, value: u64) {
        self.store(value, Ordering::Release);
    }

    /// Compare-and-swap.
    #[inline]
    fn replace(&self, old: u64, new: u64) -> bool {
        self.compare_exchange(old, new, Ordering::AcqRel, Ordering::Acquire)
    }

    /// Sets `bits` and returns what was there.
    fn raise(&self, bits: u64) -> u64 {
        self.fetch_or(bits, Ordering::AcqRel)
    }

    fn increment(&self) {
        self.fetch_add(1, Ordering::AcqRel);
    }
}

impl Word for AtomicU64 {
    #[inline]
    fn load_relaxed(&self) -> u64 {
        sys::load_relaxed(self)
    }

    #[inline]
    fn fence(ordering: Ordering) {
        fence(ordering);
    }

    #[inline]
    fn store(&self, value: u64, ordering: Ordering) {
        AtomicU64::store(self, value, ordering);
    }

    #[inline]
    fn compare_exchange(&self, old: u64, new: u64, success: Ordering, failure: Ordering) -> bool {
        AtomicU64::compare_exchange(self, old, new, success, failure).is_ok()
    }

    #[inline]
    fn fetch_or(&self, bits: u64, ordering: Ordering) -> u64 {
        AtomicU64::fetch_or(self, bits, ordering)
    }

    #[inline]
    fn fetch_add(&self, amount: u64, ordering: Ordering) {
        AtomicU64::fetch_add(self, amount, ordering);
    }
}
