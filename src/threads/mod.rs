//! How the service's threads are started and get each other's attention. Notifying never blocks the caller.

mod activity;
mod notifier;
mod questions;
mod save_requests;

use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;

pub use activity::Activity;
pub use notifier::{Notifier, until, wait_for};
pub use questions::{Asker, Questions};
pub use save_requests::SaveRequests;

/// All of a stack is locked in memory. The most is needed where a framer of some 70 kB is made and moved into place.
const STACK_SIZE: usize = 384 << 10;

/// What a thread that serves requests tells the rest of the service.
#[derive(Clone)]
pub struct Hooks {
    /// Notified when the thread ends or finds the image damaged.
    pub attention: Arc<Notifier>,
    /// If set, a reply to a persistent write waits for the state file.
    pub save_requests: Option<Arc<SaveRequests>>,
    pub activity: Option<Arc<Activity>>,
    pub questions: Arc<Questions>,
}

impl Hooks {
    /// For a line outside a service, to which nobody listens.
    pub fn unattended() -> io::Result<Self> {
        let (attention, questions) = (Notifier::new()?.into(), Questions::new()?.into());
        Ok(Self { attention, save_requests: None, activity: None, questions })
    }
}

/// Starts a thread whose stack is small enough to lock.
pub fn spawn<T: Send + 'static>(name: &str, body: impl FnOnce() -> T + Send + 'static) -> io::Result<JoinHandle<T>> {
    std::thread::Builder::new().name(name.into()).stack_size(STACK_SIZE).spawn(body)
}
