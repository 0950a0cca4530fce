//! The points that have `integrate`, as the service reads and advances them.

use std::time::Duration;

use super::saved_integrals::{holds, is_no_reading, number_in, saved, was_following};
use super::{Contents, SavedPoint, View};
use crate::SlaveId;
use crate::formula::Evaluator;
use crate::model::stamp::{age_of, is_published};
use crate::store::{Changes, Priority, Snapshot, StoreError};

/// A point that has `integrate`, at one moment.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Integral {
    /// Its slave.
    pub slave: SlaveId,
    /// Its name.
    pub name: String,
    /// Its value.
    pub total: f64,
    /// What it gains in an hour. `None` while an input of that is stale.
    pub rate: Option<f64>,
    /// When an application last set it, by [`uptime`](super::uptime).
    pub set_at: Option<Duration>,
    /// The name of the point that it follows.
    pub follows: Option<String>,
    /// That point's value, if it is fresh.
    pub reading: Option<SourceReading>,
}

/// The value of a point that a counter follows.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct SourceReading {
    /// In the counter's unit.
    pub value: f64,
    /// By [`uptime`](super::uptime). `None` for an initial or saved value.
    pub published_at: Option<Duration>,
}

fn instant_of(stamp: u64) -> Option<Duration> {
    is_published(stamp).then(|| Duration::from_millis(stamp - 1))
}

impl View {
    /// Whether any point has `integrate`.
    pub fn has_integrals(&self) -> bool {
        self.0.layout.slaves().iter().any(|slave| slave.formulas.integrals().next().is_some())
    }

    /// Those points. There are none while the image is damaged or being replaced.
    pub fn integrals(&self) -> Vec<Integral> {
        self.integrals_at(self.0.uptime()).unwrap_or_default()
    }

    /// Those points, with their inputs as fresh as they are at `uptime`. `None` while the image is damaged or being
    /// replaced.
    pub fn integrals_at(&self, uptime: Duration) -> Option<Vec<Integral>> {
        let (mut evaluator, mut snapshot) = (Evaluator::new(&self.0.layout), Snapshot::default());
        for slave in self.0.layout.slaves() {
            evaluator.want_integrals(slave, &mut snapshot);
        }
        self.0.store().read(&mut snapshot).ok().filter(|()| self.0.is_live())?;
        let mut integrals = Vec::new();
        for slave in self.0.layout.slaves() {
            let mut evaluation = evaluator.at(slave, &snapshot, uptime);
            for index in slave.formulas.integrals() {
                let point = &slave.points()[index];
                let source = slave.followed_by(index).map(|source| evaluation.point(source));
                integrals.push(Integral {
                    slave: slave.id(),
                    name: point.name.clone(),
                    total: slave.number(&snapshot, point),
                    rate: evaluation.rate(index),
                    set_at: instant_of(slave.stamp(&snapshot, index)),
                    follows: point.follows.clone(),
                    reading: source.filter(|it| it.is_fresh(uptime)).map(|it| SourceReading {
                        value: it.value,
                        published_at: age_of(it.stamp, uptime).and(instant_of(it.stamp)),
                    }),
                });
            }
        }
        Some(integrals)
    }

    /// What the state file is to hold for `integral` when its value is `total`.
    pub fn integral_as_saved(&self, integral: &Integral, total: f64) -> Option<SavedPoint> {
        let encoding = self.0.layout.slave(integral.slave)?.point(&integral.name)?.encoding;
        saved(integral.slave, &integral.name, encoding, total)
    }

    /// The total that a state file has for `integral`, if it is one that the point can hold.
    pub fn total_in(&self, contents: &Contents, integral: &Integral) -> Option<f64> {
        let contents = contents.renumbered(self.0.layout.lone_slave());
        let point = self.0.layout.slave(integral.slave)?.point(&integral.name)?;
        let source = self.0.layout.slave(integral.slave)?.point(integral.follows.as_deref().unwrap_or_default());
        if source.is_some_and(|it| it.formula.is_some()) && !was_following(&contents, integral.slave, point) {
            // The total was not what the master got.
            return None;
        }
        let mut names = integral.follows.iter().chain([&integral.name]);
        names.find_map(|name| number_in(&contents, integral.slave, name).filter(|&total| holds(point, total)))
    }

    /// Gives the point that `integral` follows the value that a state file has for it. Its age stays.
    pub fn replace_reading(&self, integral: &Integral) {
        let Some(slave) = self.0.layout.slave(integral.slave).filter(|_| integral.total != 0.0) else { return };
        let source = integral.follows.as_ref().and_then(|name| slave.point(name));
        let Some(source) = source.filter(|source| source.formula.is_none()) else { return };
        let store = self.0.store();
        // An image that is damaged or being replaced is served by no other release.
        let _: Result<_, StoreError> = store.transact(Priority::Application, &mut Changes::default(), |changes| {
            let number = if is_no_reading(slave.number(&store, source)) { f64::NAN } else { integral.total };
            if let Some(saved) = saved(slave.id(), &source.name, source.encoding, number) {
                slave.piece_of(source).store(changes, &saved.registers, source.encoding.mask());
            }
            Ok(())
        });
    }

    /// Gives `integral` the value `total`, and says whether it did. It does not if someone has set it meanwhile.
    pub fn advance(&self, integral: &Integral, total: f64) -> bool {
        let Some(saved) = self.integral_as_saved(integral, total) else { return false };
        let Some(slave) = self.0.layout.slave(integral.slave) else { return false };
        let Some(index) = slave.point_index(&integral.name) else { return false };
        let (store, point) = (self.0.store(), &slave.points()[index]);
        let outcome: Result<_, StoreError> =
            store.transact(Priority::Application, &mut Changes::default(), |changes| {
                let is_unchanged = slave.number(&store, point).total_cmp(&integral.total).is_eq()
                    && instant_of(slave.stamp(&store, index)) == integral.set_at;
                if is_unchanged {
                    slave.piece_of(point).store(changes, &saved.registers, u16::MAX);
                }
                Ok(is_unchanged)
            });
        outcome == Ok(true)
    }
}
