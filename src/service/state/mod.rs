//! Persistent values and counters: the state file's format, its atomic replacement, and the threads that keep both.

mod counters;
mod disk;
mod file;
pub mod format;
mod lock;
mod pace;
mod source;
mod thread;
mod urgency;

pub use counters::Counters;
pub use file::{SaveOutcome, StateFile};
pub use pace::{Pace, Saver};
pub(super) use thread::StateThreads;
pub use {disk::folder_of, file::resolve, lock::lock_path};
