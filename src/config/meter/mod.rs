//! A slave that has a profile: its own points and defaults, laid over the profile's.

mod rewire;

use std::time::Duration;

use rtud_image::{Access, Kind, Point, Value, WhenStale};
use rtud_table::point::{Defaults, unplace};

use super::draft::SlaveDraft;
use super::point;
use super::toml::{Section, TomlValue};
use super::{Result, keys};

/// The input that a meter's `fallback` is meant for, and the result for which it stands in.
const POWER: &str = "power";
const REPORTED_POWER: &str = "meter.power";
/// The `max_age` of a user's point that states none, until it is known whether it is a measurement. No file can state it.
const UNDECIDED: Duration = Duration::from_nanos(1);

pub(super) struct Meter<'a> {
    defaults: Defaults,
    /// For the points that the user adds.
    pub own_defaults: Defaults,
    fallback: Option<Value>,
    /// The profile's points that the user has not named, and those that the user has changed.
    inherited: Vec<Section<'a>>,
    amended: Vec<Section<'a>>,
    /// The profile's points that the user has given limits.
    limited: Vec<&'a str>,
    /// The profile's formula for the power, and the user's that has replaced it.
    power_formula: Option<(&'a str, TomlValue<'a>)>,
}

impl<'a> Meter<'a> {
    pub fn new(profile: &Section<'a>, own: &Section<'a>) -> Result<Self> {
        let of_profile = point::read_defaults(profile, &Defaults::default())?;
        let mut defaults = point::read_defaults(own, &of_profile)?;
        // Raw bits are a marker for "not available", which suits every register. A number can only be one quantity.
        let is_used = defaults.when_stale == WhenStale::Fallback;
        let fallback = defaults.fallback.take_if(|fallback| is_used && fallback.as_f64().is_some_and(f64::is_finite));
        if fallback.is_some() {
            defaults.when_stale = of_profile.when_stale;
        }
        let mut own_defaults = defaults.clone();
        if !own.has("max_age") {
            own_defaults.max_age = Some(UNDECIDED);
        }
        let inherited = profile.each("point").map(|item| item.section(&keys::POINT)).collect::<Result<_>>()?;
        Ok(Self {
            defaults,
            own_defaults,
            fallback,
            inherited,
            amended: Vec::new(),
            limited: Vec::new(),
            power_formula: None,
        })
    }

    /// Says whether `own` changes a point of the profile. If not, it stands by itself, in the place of any namesake.
    pub fn amend(&mut self, own: &Section<'a>) -> bool {
        let name = |section: &Section<'a>| section.get("name").as_ref().and_then(|name| TomlValue::text(name).ok());
        let namesake = self.inherited.iter().position(|base| name(base) == name(own));
        let Some(base) = namesake.map(|at| self.inherited.remove(at)) else { return false };
        // An input that gets an address is still that input, with its limits.
        let stays_input = !base.has("table") && !base.has("value") && !own.has("initial");
        let amends = stays_input || !(own.has("table") && own.has("address") && own.has("type"));
        if amends {
            self.limited.extend(name(own).filter(|_| own.has("plausible")));
            if name(own) == Some(REPORTED_POWER) {
                self.power_formula = base.get("value").and_then(|formula| formula.text().ok()).zip(own.get("value"));
            }
            // What the master gets without a power is the whole meter's business.
            if name(own) == Some(POWER) && !own.has("fallback") {
                let when_stale = own.get("when_stale").and_then(|item| item.parsed().ok());
                self.defaults.when_stale =
                    when_stale.filter(|&it| it != WhenStale::Fallback).unwrap_or(self.defaults.when_stale);
            }
            self.amended.push(own.over(&base, superseded_keys(own)));
        }
        amends
    }

    /// Adds the profile's points to the user's own, which `draft` has.
    pub fn complete(self, draft: &mut SlaveDraft) -> Result<()> {
        let own_count = draft.spec.points.len();
        for section in self.inherited.iter().chain(&self.amended) {
            let mut point = point::read(section, &self.defaults)?;
            // A point that the slave has put another in the place of may still be needed by formulas.
            if draft.spec.points[..own_count].iter().any(|own| displaces(own, &point)) {
                unplace(&mut point);
            }
            draft.add_point(point, section.place.clone())?;
        }
        for (index, is_read) in draft.read_by_formulas().into_iter().enumerate() {
            let point = &mut draft.spec.points[index];
            // The master's own settings, and constants, are there from the start and for good.
            let awaits_value = point::is_fed(point)
                && point.encoding.kind != Kind::String
                && (is_read || point.access == Access::Read);
            point.starts_absent |= awaits_value;
            if point.max_age == Some(UNDECIDED) {
                let is_setting = point.persist && !self.defaults.persist;
                point.max_age = self.defaults.max_age.filter(|_| awaits_value && !is_setting);
            }
        }
        rewire::detach_reused_inputs(&mut draft.spec.points, &self.limited);
        if let Some((profiles, users)) = self.power_formula {
            users.check(rewire::move_to_measured_power(&mut draft.spec.points, profiles))?;
        }
        rewire::detach_derived_energies(&mut draft.spec.points);
        self.place_fallback(&mut draft.spec.points);
        Ok(())
    }

    /// The fallback must come after the phases and the other ways to a power, so it goes to their result.
    fn place_fallback(self, points: &mut [Point]) {
        let has_number = |point: &Point| {
            point.when_stale == WhenStale::Fallback && point.fallback.as_ref().is_some_and(|it| it.as_f64().is_some())
        };
        let mut fallback = self.fallback;
        if let Some(power) = points.iter_mut().find(|point| point.name == POWER && has_number(point)) {
            fallback = power.fallback.take();
            power.when_stale = WhenStale::Silence;
        }
        let reported = points.iter_mut().find(|point| point.name == REPORTED_POWER && !has_number(point));
        if let Some(reported) = reported.filter(|_| fallback.is_some()) {
            (reported.fallback, reported.when_stale) = (fallback, WhenStale::Fallback);
        }
    }
}

/// The keys of a profile's point that `own` replaces without having them.
fn superseded_keys(own: &Section<'_>) -> &'static [&'static str] {
    if own.has("initial") {
        &["value", "controls"]
    } else if own.has("value") {
        &["initial", "integrate", "follows", "controls", "max_age", "persist", "access"]
    } else {
        &[]
    }
}

fn displaces(own: &Point, inherited: &Point) -> bool {
    let Some(((table, range), (other_table, other))) = own.wire_place().zip(inherited.wire_place()) else {
        return false;
    };
    let collides = match (own.alone_at, inherited.alone_at) {
        (None, None) => range.overlap(other).is_some() && own.encoding.mask() & inherited.encoding.mask() != 0,
        (_, Some(_)) => range == other,
        (Some(_), None) => false,
    };
    table == other_table && collides
}
