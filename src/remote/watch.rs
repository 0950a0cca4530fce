//! Noticing what is set in the local points of one field, and deciding whether the device needs a write for that.

use std::time::Duration;

use rtud_image::service::uptime;
use rtud_image::{Image, Point, Reading, Value};

use super::{Field, Target};
use crate::protocol::Time;
use crate::protocol::master::Request;

/// An image from another time namespace counts its milliseconds from another moment.
const STAMP_ERROR: Duration = Duration::from_millis(1);
/// A thread that is held up within each of so many readings leaves the point to its next look.
const READING_TRIES: usize = 4;

pub(super) enum Step {
    Write(Box<Request>),
    /// The device has had the value. A read will show whether it still has.
    Verify,
    /// Nothing is to be written, for this reason.
    Drop(String),
}

/// A local point as it was last seen.
struct Seen {
    value: Option<Value>,
    /// When it was set, by anyone.
    set_at: Time,
    is_stale: bool,
}

/// A value that has yet to reach the device.
struct Pending {
    /// The place of the point that it comes from.
    target: usize,
    value: Value,
    registers: Vec<u16>,
    is_queued: bool,
}

pub(super) struct Watch {
    /// One for each of the field's targets.
    seen: Vec<Seen>,
    pending: Option<Pending>,
    /// The field's bits as they were last polled or written, if it is polled at all.
    device_has: Option<Vec<u16>>,
    /// The device has acknowledged the latest write.
    has_written: bool,
}

impl Watch {
    pub fn new(field: &Field) -> Self {
        let seen = field.targets.iter().map(|_| Seen::new(None)).collect();
        Self { seen, pending: None, device_has: None, has_written: false }
    }

    pub fn is_pending(&self) -> bool {
        self.pending.is_some()
    }

    /// What a target had at the last look, or was given since.
    pub fn known(&self, target: usize) -> Option<Value> {
        self.seen[target].value.clone()
    }

    /// Takes note that the device's own value has been put into a target.
    pub fn published(&mut self, target: usize, value: &Value) {
        self.seen[target] = Seen::new(Some(value.clone()));
    }

    /// Looks at the local points. Returns what is to be done, with when the point was set that calls for it.
    pub fn look(&mut self, id: u8, field: &Field, image: &Image) -> Option<(Time, Step)> {
        let mut latest: Option<(Time, usize, Value)> = None;
        for (at, target) in field.targets.iter().enumerate() {
            let Some((reading, moment)) = read(image, target, &field.point.name) else { continue };
            if self.seen[at].is_set(target, &reading, moment, self.has_written) {
                let set_at = self.seen[at].set_at;
                latest = latest.filter(|&(later, ..)| later > set_at).or(Some((set_at, at, reading.value)));
            } else if reading.stale && self.pending.take_if(|pending| pending.target == at).is_some() {
                return Some((uptime(), Step::Drop("its value went stale before the device answered".into())));
            }
        }
        let (set_at, target, value) = latest?;
        let mut registers = vec![0; field.point.encoding.width()];
        if let Err(why) = field.point.encoding.encode(&value, &mut registers) {
            self.pending = None;
            return Some((set_at, Step::Drop(why)));
        }
        let is_queued = self.device_has.as_ref() != Some(&registers);
        let step = if is_queued { write(id, field, &registers) } else { Step::Verify };
        self.pending = Some(Pending { target, value, registers, is_queued });
        Some((set_at, step))
    }

    /// Takes the field's registers from a poll. Returns the write if they show that one is needed after all.
    pub fn compare(&mut self, id: u8, field: &Field, registers: &[u16]) -> Option<Step> {
        let bits: Vec<_> = registers.iter().map(|register| register & field.point.encoding.mask()).collect();
        self.pending.take_if(|pending| !pending.is_queued && pending.registers == bits);
        self.device_has = Some(bits);
        let pending = self.pending.as_mut().filter(|pending| !pending.is_queued)?;
        pending.is_queued = true;
        Some(write(id, field, &pending.registers))
    }

    /// Takes note that the write has ended, and returns its value.
    pub fn written(&mut self, field: &Field, is_taken: bool) -> Option<Value> {
        let Pending { value, registers, .. } = self.pending.take()?;
        (self.device_has, self.has_written) = ((is_taken && field.is_read).then_some(registers), is_taken);
        Some(value)
    }
}

impl Seen {
    fn new(value: Option<Value>) -> Self {
        Self { value, set_at: uptime(), is_stale: false }
    }

    /// Takes a look, and says whether there is a value for the device: one that somebody has set, or a new result. An
    /// initial, restored or stale value is neither.
    fn is_set(&mut self, target: &Target, reading: &Reading, moment: Time, has_written: bool) -> bool {
        let value = &reading.value;
        let differs = |before: Value| before != *value && !target.encoding.reads_back_as(&before, value);
        let differs = self.value.replace(value.clone()).is_some_and(differs);
        let set_at = reading.age.map(|age| moment.saturating_sub(age));
        let is_set_anew = set_at.is_some_and(|set_at| set_at > self.set_at + STAMP_ERROR);
        let was_stale = std::mem::replace(&mut self.is_stale, reading.stale);
        let counts = match target.is_computed {
            true => differs || was_stale || (is_set_anew && !has_written),
            false => is_set_anew || (differs && set_at.is_some()),
        };
        if counts {
            self.set_at = set_at.unwrap_or(moment);
        }
        counts && !reading.stale && !value.as_f64().is_some_and(f64::is_nan)
    }
}

/// A reading, and the whole millisecond in which it was taken. Less its age, that is exactly when the point was set.
fn read(image: &Image, target: &Target, name: &str) -> Option<(Reading, Time)> {
    let (image, millisecond) = (image.slave(target.slave).ok()?, || Duration::from_millis(uptime().as_millis() as u64));
    (0..READING_TRIES).find_map(|_| {
        let (moment, reading) = (millisecond(), image.readings([name]).ok()?.pop()?);
        (millisecond() == moment).then_some((reading, moment))
    })
}

fn write(id: u8, field: &Field, registers: &[u16]) -> Step {
    let Point { table, address, encoding, .. } = field.point;
    Step::Write(Box::new(Request::write(id, table, address, registers, encoding.mask())))
}
