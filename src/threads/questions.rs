//! The rings through which lines and listeners put questions to the applications' thread, and get its decisions.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use rtrb::{Consumer, Producer, RingBuffer};

use super::Notifier;
use crate::protocol::{Applications, Decision, Question};

/// A broadcast asks once for each slave.
const QUEUE: usize = 256;

/// Names a line or a listener that asks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Asker(u64);

/// The end that the applications' thread has.
struct Rings {
    asker: Asker,
    questions: Consumer<Question>,
    decisions: Producer<(u64, Decision)>,
    wake: Box<dyn Fn() + Send>,
}

/// The end that a line or a listener has.
struct AskersEnd {
    questions: Producer<Question>,
    decisions: Consumer<(u64, Decision)>,
    notifier: Arc<Notifier>,
}

impl Applications for AskersEnd {
    fn ask(&mut self, question: &Question) -> bool {
        let is_queued = self.questions.push(*question).is_ok();
        self.notifier.notify();
        is_queued
    }

    fn next_decision(&mut self) -> Option<(u64, Decision)> {
        self.decisions.pop().ok()
    }
}

pub struct Questions {
    /// Notified with each question.
    pub notifier: Arc<Notifier>,
    /// Notified with each decision for a listener.
    pub for_network: Arc<Notifier>,
    /// With how many there have been. No line thread takes this lock.
    rings: Mutex<(Vec<Rings>, u64)>,
}

impl Questions {
    pub fn new() -> io::Result<Self> {
        Ok(Self { notifier: Notifier::new()?.into(), for_network: Notifier::new()?.into(), rings: Mutex::default() })
    }

    fn rings(&self) -> MutexGuard<'_, (Vec<Rings>, u64)> {
        self.rings.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A new asker's end. `wake` is called with each decision for it.
    pub fn connect(&self, wake: impl Fn() + Send + 'static) -> Box<dyn Applications> {
        let ((ask, questions), (decisions, decided)) = (RingBuffer::new(QUEUE), RingBuffer::new(QUEUE));
        let (all, count) = &mut *self.rings();
        *count += 1;
        all.retain(|rings| !rings.questions.is_abandoned());
        all.push(Rings { asker: Asker(*count), questions, decisions, wake: Box::new(wake) });
        Box::new(AskersEnd { questions: ask, decisions: decided, notifier: self.notifier.clone() })
    }

    pub fn next(&self) -> Option<(Asker, Question)> {
        self.rings().0.iter_mut().find_map(|rings| Some((rings.asker, rings.questions.pop().ok()?)))
    }

    pub fn decide(&self, asker: Asker, question: u64, decision: Decision) {
        if let Some(rings) = self.rings().0.iter_mut().find(|rings| rings.asker == asker) {
            // The asker has its own time-out.
            let _ = rings.decisions.push((question, decision));
            (rings.wake)();
        }
    }
}
