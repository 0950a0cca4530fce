//! An application's connection to whichever file has the image's name. All following of a replacement is here.
//!
//! A mapped image is in one [`Condition`]. While that is `Live`, calls use it. In any other, [`Connection::follow`]
//! takes these steps until it has an image to use:
//!
//! | The name leads to | The mapped image is now | Step |
//! |---|---|---|
//! | another file, or none | anything | attach to what has the name |
//! | the same file | live again, because a replacement failed and was taken back | stay |
//! | the same file | blank, though the file may be whole again | attach to it anew |
//! | the same file | retired or damaged | wait for the service |
//!
//! A step that gives no image is repeated for as long as a service holds the old one, up to a time limit.

use std::path::Path;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::attach::attach;
use crate::model::stamp::stamp_at;
use crate::segment::{AttachError, Segment, is_same_file};
use crate::store::{Changes, StoreError, Word};
use crate::{Error, ErrorKind, Result, sys};

/// How long a call waits for a running service to replace the image. The service looks for damage once a second.
pub(super) const REPLACEMENT_LIMIT: Duration = Duration::from_secs(5);
/// How often a waiting call looks for the new image, which takes a few milliseconds to make.
const REPLACEMENT_POLL: Duration = Duration::from_millis(2);
/// How often the name is checked while a service holds the image, in milliseconds.
const NAME_CHECK_INTERVAL: u64 = 1000;
/// How often one file is mapped again. A file with holes in a full /dev/shm would blank every new mapping.
const MAX_REMAPS: u32 = 100;

/// What has become of a mapped image.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Condition {
    Live,
    /// The service is replacing it, or has. Its values and its journal are final.
    Retired,
    /// It was deleted while no service held it, and another file has its name.
    Displaced,
    /// It has lost its magic number, by truncation or by being overwritten.
    Blank,
    /// Its update log contradicts itself. Only a read or an update finds that out.
    LogDamaged,
}

impl Condition {
    pub fn of(segment: &Segment) -> Self {
        Self::at(segment, stamp_at(segment.uptime()))
    }

    #[inline]
    fn at(segment: &Segment, stamp: u64) -> Self {
        if !segment.is_live() {
            if segment.has_magic() { Self::Retired } else { Self::Blank }
        } else if is_displaced(segment, stamp) {
            Self::Displaced
        } else {
            Self::Live
        }
    }
}

/// Nobody retires a file that is deleted while no service runs, so then every call checks the name. With a service,
/// the check is needed only if a second one has taken the name of a deleted file, and is rare.
fn is_displaced(segment: &Segment, stamp: u64) -> bool {
    let is_served = sys::is_held(segment.presence().get());
    let is_recent = stamp < segment.name_checked_at.load(Ordering::Relaxed) + NAME_CHECK_INTERVAL;
    !(is_served && is_recent) && has_lost_name(segment, stamp)
}

#[cold]
fn has_lost_name(segment: &Segment, stamp: u64) -> bool {
    let displaced = !segment.is_named() && segment.path.exists();
    if !displaced {
        segment.name_checked_at.store(stamp, Ordering::Relaxed);
    }
    displaced
}

/// Why one attempt on one image gave no result.
pub(super) enum AttemptError {
    Store(StoreError),
    /// The call is wrong for this image's layout.
    Invalid(Error),
}

impl From<StoreError> for AttemptError {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}

impl From<Error> for AttemptError {
    fn from(error: Error) -> Self {
        Self::Invalid(error)
    }
}

enum Step {
    Attach,
    Stay,
    Wait,
}

pub(super) struct Connection {
    writable: bool,
    /// Locked only inside [`sys::without_fork`].
    current: Mutex<Arc<Segment>>,
    remaps: AtomicU32,
}

impl Connection {
    pub fn open(path: &Path, writable: bool) -> Result<Self> {
        Ok(Self::to(Arc::new(attach(path, writable)?), writable))
    }

    pub fn to(segment: Arc<Segment>, writable: bool) -> Self {
        Self { writable, current: Mutex::new(segment), remaps: 0.into() }
    }

    fn with_current<T>(&self, work: impl FnOnce(&mut Arc<Segment>) -> T) -> T {
        sys::without_fork(|| work(&mut self.current.lock().unwrap_or_else(PoisonError::into_inner)))
    }

    pub fn segment(&self) -> Arc<Segment> {
        self.with_current(|current| current.clone())
    }

    /// Runs `read` on the image, and again on its successor if the image was replaced meanwhile.
    pub fn read<T>(&self, read: impl FnMut(&Arc<Segment>) -> Result<T, AttemptError>) -> Result<T> {
        self.read_from(&mut self.segment(), read)
    }

    /// Like `read`, for callers that keep their own reference to the segment.
    pub fn read_from<T>(
        &self,
        segment: &mut Arc<Segment>,
        mut read: impl FnMut(&Arc<Segment>) -> Result<T, AttemptError>,
    ) -> Result<T> {
        loop {
            let outcome = read(segment);
            let condition = match (Condition::of(segment), outcome) {
                (Condition::Live, Ok(value)) => return Ok(value),
                (Condition::Live, Err(error)) => Self::condition_behind(error)?,
                (condition, _) => condition,
            };
            *segment = self.follow(segment, condition, REPLACEMENT_LIMIT)?;
        }
    }

    /// Runs `update`, which gets the present stamp and must end in [`commit`](Self::commit), so that it takes effect
    /// exactly once.
    ///
    /// A commit that succeeds is never repeated, however late this thread learns of it: the service carries it over to
    /// the next image, where the master may have written a newer value by now.
    pub fn update_from(
        &self,
        segment: &mut Arc<Segment>,
        mut update: impl FnMut(&Arc<Segment>, u64) -> Result<(), AttemptError>,
    ) -> Result<()> {
        loop {
            let stamp = stamp_at(segment.uptime());
            let mut condition = Condition::at(segment, stamp);
            if condition == Condition::Live {
                condition = match update(segment, stamp) {
                    // Nothing is carried over from a blank image.
                    _ if !segment.has_magic() => Condition::Blank,
                    Ok(()) => return Ok(()),
                    Err(error) => Self::condition_behind(error)?,
                };
            }
            *segment = self.follow(segment, condition, REPLACEMENT_LIMIT)?;
        }
    }

    /// What a failed attempt says about an image that seemed live, or the error for the caller if it says nothing.
    fn condition_behind(error: AttemptError) -> Result<Condition> {
        match error {
            AttemptError::Invalid(error) => Err(error),
            AttemptError::Store(StoreError::Retired) => Ok(Condition::Retired),
            AttemptError::Store(StoreError::Damaged) => Ok(Condition::LogDamaged),
            AttemptError::Store(StoreError::Overtaken) => {
                let message = "the values kept changing faster than this many could be read; read fewer at once";
                Err(Error::new(ErrorKind::Invalid, message))
            }
        }
    }

    /// The image to use after `old` was found in `condition`. That may be `old` again.
    pub fn follow(&self, old: &Arc<Segment>, condition: Condition, patience: Duration) -> Result<Arc<Segment>> {
        let deadline = Instant::now() + patience;
        loop {
            let current = self.segment();
            if !Arc::ptr_eq(&current, old) {
                return Ok(current);
            }
            // Asked first: a service lets go of the old file only after the new one has the name.
            let is_served = sys::is_claimed(&old.file);
            let error = match self.next_step(old, condition) {
                Step::Stay => return Ok(current),
                Step::Attach => match attach(&old.path, self.writable) {
                    Ok(new) => return Ok(self.move_to(Arc::new(new), old)),
                    Err(error) => error,
                },
                Step::Wait => AttachError::Damaged("it was overwritten, truncated or left half replaced")
                    .for_application(&old.path),
            };
            if !is_served || Instant::now() >= deadline {
                return Err(error);
            }
            std::thread::sleep(REPLACEMENT_POLL);
        }
    }

    fn next_step(&self, old: &Segment, condition: Condition) -> Step {
        if !old.is_named() {
            Step::Attach
        } else if old.is_live() && condition != Condition::LogDamaged {
            Step::Stay
        } else if !old.has_magic() && self.remaps.load(Ordering::Relaxed) < MAX_REMAPS {
            Step::Attach
        } else {
            Step::Wait
        }
    }

    /// Makes `new` the current image, unless another thread has moved on from `old` already. Returns the current one.
    fn move_to(&self, new: Arc<Segment>, old: &Arc<Segment>) -> Arc<Segment> {
        let remaps = if is_same_file(&new.file, &old.file) { self.remaps.load(Ordering::Relaxed) + 1 } else { 0 };
        self.with_current(|current| {
            if Arc::ptr_eq(current, old) {
                self.remaps.store(remaps, Ordering::Relaxed);
                *current = new.clone();
            }
            current.clone()
        })
    }

    pub fn commit(&self, segment: &Segment, changes: &mut Changes) -> Result<(), AttemptError> {
        self.admit(segment, changes)?;
        Ok(segment.store().update(changes)?)
    }

    #[inline(always)]
    pub fn check_writable(&self) -> Result<()> {
        if self.writable {
            return Ok(());
        }
        Err(Error::new(ErrorKind::ReadOnly, format!("{} was opened read-only", self.segment().path.display())))
    }

    /// Settles `changes`, and refuses them if they cannot be committed.
    #[inline(always)]
    pub fn admit(&self, segment: &Segment, changes: &mut Changes) -> Result<(), AttemptError> {
        self.check_writable()?;
        changes.settle();
        if changes.len() > segment.store().limit() {
            let message = "one update takes up to 65,536 registers, where a point counts as its registers plus 4; \
                           split this one";
            return Err(Error::new(ErrorKind::Invalid, message).into());
        }
        Ok(())
    }
}
