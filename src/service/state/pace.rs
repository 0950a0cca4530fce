//! When the state file is written. A meter changes all the time, and flash memory wears out.

use std::sync::Arc;
use std::time::Duration;

use rtud_image::service::View;

use super::urgency::Urgency;
use super::{Counters, SaveOutcome, StateFile};

/// A failed save is tried again after `save_interval`, but within these bounds.
const SOONEST_RETRY: Duration = Duration::from_secs(1);
const LATEST_RETRY: Duration = Duration::from_secs(5);
/// No change waits longer than this after the last save.
const LONGEST_STEP: Duration = Duration::from_secs(60);
/// The allowance for saves grows by one in this time, which makes 1,465 a day. It is a little less than a step, so that
/// the allowance recovers while a counter runs.
const SAVE_COST: Duration = Duration::from_secs(59);
/// How many saves may come in a row for counters, so that a new one is seen to move, and for a meter's settings.
const STEP_BURST: u32 = 3;
const SETTING_BURST: u32 = 20;
/// A smaller step is not worth a save of that burst. Few meters show less than 0.01 kWh.
const VISIBLE_STEP: f64 = 0.01;

/// Saves one image to one file, as often as is needed and allowed.
pub struct Saver {
    pub file: Arc<StateFile>,
    pub view: View,
    pub interval: Duration,
}

/// What has been saved so far. It outlives reloads.
#[derive(Default)]
pub struct Pace {
    not_before: Duration,
    written_at: Duration,
    /// When the allowance will be whole again.
    paid_off: Duration,
    /// The image's position when the file last held all that it should.
    saved_at: Option<u64>,
    has_failed: bool,
    has_jump: bool,
}

impl Pace {
    /// Makes the next look a full one, for another image or file.
    pub fn start_anew(&mut self) {
        (self.not_before, self.saved_at) = (Duration::ZERO, None);
    }

    /// When `save_interval` is over.
    pub fn not_before(&self) -> Duration {
        self.not_before
    }

    /// The least urgency that may be written at `now`, with a counter this far ahead of the image.
    fn threshold(&self, lead: f64, now: Duration) -> Urgency {
        let has_allowance = |burst: u32| self.paid_off <= now + SAVE_COST * (burst - 1);
        if self.has_failed
            || now >= self.written_at + LONGEST_STEP
            || (lead >= VISIBLE_STEP && has_allowance(STEP_BURST))
        {
            Urgency::Step
        } else if has_allowance(SETTING_BURST) {
            if self.has_jump { Urgency::Step } else { Urgency::Setting }
        } else {
            Urgency::Prompt
        }
    }

    /// Saves if anything is due, or at once if that `is_asked` for. `None` if there was no need to look.
    pub fn look(&mut self, saver: &Saver, counters: &Counters, is_asked: bool, now: Duration) -> Option<SaveOutcome> {
        if is_asked {
            // The master may have set a counter.
            counters.sample(now);
        }
        self.has_jump |= counters.take_jump();
        let (position, lead) = (saver.view.position(), counters.lead());
        let is_due = now >= self.not_before && (self.saved_at != Some(position) || lead > 0.0);
        if !is_asked && !is_due && (self.has_failed || !saver.file.has_changed_on_disk()) {
            return None;
        }
        let outcome =
            saver.file.save(&saver.view, counters, if is_asked { Urgency::Step } else { self.threshold(lead, now) });
        self.has_failed = outcome == SaveOutcome::Failed;
        self.saved_at = matches!(outcome, SaveOutcome::Written { .. } | SaveOutcome::Unchanged).then_some(position);
        self.has_jump &= self.saved_at.is_none();
        match outcome {
            SaveOutcome::Written { is_paced } => {
                (self.not_before, self.written_at) = (now + saver.interval, now);
                if is_paced {
                    self.paid_off = (self.paid_off.max(now) + SAVE_COST).min(now + SAVE_COST * SETTING_BURST);
                }
            }
            SaveOutcome::Failed => self.not_before = now + saver.interval.clamp(SOONEST_RETRY, LATEST_RETRY),
            SaveOutcome::Unchanged | SaveOutcome::Deferred | SaveOutcome::NoImage => {}
        }
        Some(outcome)
    }
}
