//! The standard's three LEDs (Serial 3.7), driven by a thread that sleeps while they are steady.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use rtud_image::service::uptime;

use super::Log;
use crate::config::{self, Led};
use crate::line::Pin;
use crate::threads::{self, Activity};

/// Long enough for the eye to see one frame.
const GLOW: Duration = Duration::from_millis(50);
/// Half a period of flashing.
const FLASH: Duration = Duration::from_millis(250);
/// How long a damaged frame makes the error LED flash.
const AFTERMATH: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Health {
    Good,
    /// A port is missing, or a reload was refused.
    Misconfigured,
    /// The state cannot be saved, or the image cannot be rebuilt.
    Fault,
}

/// What the LEDs show, from what has happened.
#[derive(Default)]
struct Pattern {
    flash_until: Duration,
}

impl Pattern {
    /// Communication, error and status, and how long until they change by themselves.
    fn at(&mut self, now: Duration, (traffic, damage): (bool, bool), health: Health) -> ([bool; 3], Option<Duration>) {
        if damage {
            self.flash_until = now + AFTERMATH;
        }
        let flashes = health == Health::Misconfigured || (health == Health::Good && now < self.flash_until);
        let (beats, into_beat) = (now.as_millis() / FLASH.as_millis(), now.as_millis() % FLASH.as_millis());
        let error = health == Health::Fault || (flashes && beats % 2 == 0);
        let next_beat = flashes.then(|| FLASH - Duration::from_millis(into_beat as u64));
        ([traffic, error, true], if traffic { Some(GLOW) } else { next_beat })
    }
}

enum Lamp {
    Pin(Pin),
    Class(ClassLed),
}

/// An LED of the kernel's, taken from its trigger until it is dropped.
struct ClassLed {
    folder: PathBuf,
    brightest: String,
    trigger: Option<String>,
}

impl ClassLed {
    fn claim(folder: &Path) -> io::Result<Self> {
        let brightest = fs::read_to_string(folder.join("max_brightness"))?;
        let triggers = fs::read_to_string(folder.join("trigger")).unwrap_or_default();
        let trigger = triggers.split(['[', ']']).nth(1).filter(|&it| it != "none").map(String::from);
        let led = Self { folder: folder.into(), brightest, trigger };
        // Brightness 0 also ends the trigger.
        led.set(false).map(|()| led)
    }

    fn set(&self, on: bool) -> io::Result<()> {
        fs::write(self.folder.join("brightness"), if on { self.brightest.trim() } else { "0" })
    }
}

impl Drop for ClassLed {
    fn drop(&mut self) {
        // An LED that refuses this is gone.
        let _ = self.set(false);
        let _ = self.trigger.as_ref().map(|trigger| fs::write(self.folder.join("trigger"), trigger));
    }
}

impl Lamp {
    fn claim(led: &Led) -> Result<Self, String> {
        match led {
            Led::Pin { name, active_low } => Pin::claim(name, *active_low).map(Self::Pin),
            Led::Class(folder) => ClassLed::claim(folder).map(Self::Class).map_err(|cause| {
                format!(
                    "cannot use {}: {cause}; see /sys/class/leds, and docs/boards.md for permission",
                    folder.display()
                )
            }),
        }
    }

    fn set(&mut self, on: bool) -> io::Result<()> {
        match self {
            Self::Pin(pin) => pin.set(on),
            Self::Class(led) => led.set(on),
        }
    }
}

/// The health to show; `None` ends the thread.
type Order = Arc<Mutex<Option<Health>>>;

pub(super) struct Leds {
    order: Order,
    activity: Arc<Activity>,
    thread: Option<JoinHandle<()>>,
}

impl Leds {
    /// An LED that cannot be had is reported and done without.
    pub fn start(wanted: &config::Leds, activity: &Arc<Activity>, log: &Log) -> Self {
        let claim = |led: &Led| Lamp::claim(led).inspect_err(|why| log.warn(format_args!("no LED: {why}"))).ok();
        let lamps = [&wanted.communication, &wanted.error, &wanted.status].map(|led| led.as_ref().and_then(claim));
        let mut leds = Self { order: Arc::new(Some(Health::Good).into()), activity: activity.clone(), thread: None };
        if lamps.iter().any(Option::is_some) {
            let (order, activity) = (leds.order.clone(), activity.clone());
            let thread = threads::spawn("leds", move || drive(lamps, &order, &activity));
            leds.thread = thread.inspect_err(|cause| log.warn(format_args!("no LEDs: {cause}"))).ok();
        }
        leds
    }

    pub fn is_lit(&self) -> bool {
        self.thread.is_some()
    }

    pub fn show(&self, health: Health) {
        self.give(Some(health));
    }

    fn give(&self, order: Option<Health>) {
        if std::mem::replace(&mut *self.order.lock().unwrap_or_else(PoisonError::into_inner), order) != order {
            self.activity.notifier.notify();
        }
    }

    /// Puts the LEDs out and gives them back.
    pub fn stop(&mut self) {
        self.give(None);
        self.thread.take().map(JoinHandle::join);
    }
}

impl Drop for Leds {
    fn drop(&mut self) {
        self.stop();
    }
}

fn drive(mut lamps: [Option<Lamp>; 3], order: &Order, activity: &Activity) {
    let (mut pattern, mut shown) = (Pattern::default(), [false; 3]);
    let health = || *order.lock().unwrap_or_else(PoisonError::into_inner);
    while let Some(health) = health() {
        let (wanted, steady) = pattern.at(uptime(), activity.take(), health);
        for (lamp, (&on, was_on)) in lamps.iter_mut().zip(wanted.iter().zip(std::mem::replace(&mut shown, wanted))) {
            // An LED is not worth a message for each blink.
            lamp.as_mut().filter(|_| on != was_on).map(|lamp| lamp.set(on));
        }
        // During traffic the notifier goes unheeded, which bounds the work for this thread and for the lines.
        if wanted[0] { std::thread::sleep(GLOW) } else { activity.notifier.wait(steady) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CALM: (bool, bool) = (false, false);

    /// The error LED at each beat of three seconds.
    fn error_led(pattern: &mut Pattern, health: Health) -> String {
        (0..12).map(|beat| if pattern.at(FLASH * beat, CALM, health).0[1] { '#' } else { '.' }).collect()
    }

    #[test]
    fn a_quiet_bus_leaves_only_status_lit_and_needs_no_timer() {
        assert_eq!(Pattern::default().at(GLOW, CALM, Health::Good), ([false, false, true], None));
        assert_eq!(Pattern::default().at(GLOW, (true, false), Health::Good), ([true, false, true], Some(GLOW)));
    }

    #[test]
    fn the_error_led_is_steady_for_a_fault_and_flashes_for_the_bus_or_the_configuration() {
        let mut pattern = Pattern::default();
        assert_eq!(error_led(&mut pattern, Health::Fault), "############");
        assert_eq!(error_led(&mut pattern, Health::Misconfigured), "#.#.#.#.#.#.");
        assert_eq!(pattern.at(Duration::ZERO, (false, true), Health::Good).1, Some(FLASH));
        assert_eq!(error_led(&mut pattern, Health::Good), "#.#.#.#.....");
    }
}
