//! A key that was looked up once.

use std::sync::{Arc, Mutex, PoisonError, TryLockError};

use super::target::Target;
use super::{Image, Key};
use crate::formula::Evaluator;
use crate::segment::Segment;
use crate::store::{Changes, Snapshot};
use crate::{Layout, Result, Value, sys};

/// Reads and sets one key with no look-up and, for numbers, no allocation.
///
/// ```
/// # let _service = rtud_image::doc_service("doc-handle");
/// let image = rtud_image::Image::open("doc-handle")?;
/// let power = image.handle("power")?;
/// power.set(1520.5)?;
/// assert_eq!(power.get()?.as_f64(), Some(1520.5));
/// # Ok::<(), rtud_image::Error>(())
/// ```
pub struct Handle {
    image: Image,
    key: Key,
    state: Mutex<State>,
    /// The fork count of the process that made it.
    forks: u64,
}

struct State {
    segment: Arc<Segment>,
    binding: Binding,
}

impl State {
    fn new(image: &Image, key: &Key) -> Result<Self> {
        image
            .connection
            .read(|segment| Ok(Self { segment: segment.clone(), binding: Binding::new(segment, image, key)? }))
    }
}

struct Binding {
    /// The layout in which `target` was found.
    layout: Arc<Layout>,
    target: Target,
    evaluator: Evaluator,
    snapshot: Snapshot,
    changes: Changes,
}

impl Binding {
    fn new(segment: &Segment, image: &Image, key: &Key) -> Result<Self> {
        let (layout, mut snapshot) = (segment.layout.clone(), Snapshot::default());
        let target = Target::find(&layout, image.slave, key)?;
        let mut evaluator = Evaluator::new(&layout);
        target.want(&layout, &mut evaluator, &mut snapshot);
        Ok(Self { layout, target, evaluator, snapshot, changes: Changes::default() })
    }

    /// Looks the key up again if `segment` has another layout.
    fn renew(&mut self, segment: &Segment, handle: &Handle) -> Result<()> {
        if !Arc::ptr_eq(&self.layout, &segment.layout) {
            *self = Self::new(segment, &handle.image, &handle.key)?;
        }
        Ok(())
    }
}

impl std::fmt::Debug for Handle {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Handle").field("image", &self.image).field("key", &self.key).finish_non_exhaustive()
    }
}

impl Image {
    /// Looks `key` up once, for fast reads and writes.
    pub fn handle(&self, key: impl Into<Key>) -> Result<Handle> {
        Handle::new(self.clone(), key.into())
    }
}

impl Handle {
    fn new(image: Image, key: Key) -> Result<Self> {
        Ok(Self { state: Mutex::new(State::new(&image, &key)?), forks: sys::fork_count(), image, key })
    }

    /// What it was looked up by.
    pub fn key(&self) -> &Key {
        &self.key
    }

    /// The value.
    pub fn get(&self) -> Result<Value> {
        self.with_state(|State { segment, binding }| {
            self.image.connection.read_from(segment, |segment| {
                binding.renew(segment, self)?;
                segment.store().read(&mut binding.snapshot)?;
                Ok(binding
                    .target
                    .value(&binding.layout, &mut binding.evaluator, &binding.snapshot, || segment.uptime()))
            })
        })
    }

    /// Publishes a value.
    pub fn set(&self, value: impl Into<Value>) -> Result<()> {
        // The small steps that this calls are `inline(always)`, since calls would cost as much as their work.
        let value = value.into();
        self.with_state(|State { segment, binding }| {
            self.image.connection.update_from(segment, |segment, stamp| {
                binding.renew(segment, self)?;
                binding.changes.clear();
                binding.target.stage(&binding.layout, &self.key, &value, stamp, &mut binding.changes)?;
                self.image.connection.commit(segment, &mut binding.changes)
            })
        })
    }

    fn with_state<T>(&self, call: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        let mut state = match self.state.try_lock() {
            Ok(state) => state,
            // The holder may be a thread of the parent, which will never let go in this process.
            Err(TryLockError::WouldBlock) if self.forks != sys::fork_count() => {
                return call(&mut State::new(&self.image, &self.key)?);
            }
            Err(TryLockError::WouldBlock) => self.state.lock().unwrap_or_else(PoisonError::into_inner),
            Err(TryLockError::Poisoned(poisoned)) => poisoned.into_inner(),
        };
        call(&mut state)
    }
}
