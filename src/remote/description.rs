//! A remote as it is configured.

use std::collections::HashSet;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use rtud_image::{AddressRange, Encoding, Layout, Point, SlaveId, SlaveSpec, Value};

use crate::line::Settings;
use crate::protocol::TcpFraming;
use crate::protocol::master::{PlannedRead, Rules, Wanted, plan};

/// The way to a device. Remotes with the same one share it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Via {
    Line(PathBuf),
    /// A host's name or address, and a port.
    Connect(String, TcpFraming),
}

impl Via {
    pub fn is(&self, line: &Settings) -> bool {
        matches!(self, Self::Line(device) if *device == line.device)
    }
}

impl std::fmt::Display for Via {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Line(device) => device.display().fmt(f),
            Self::Connect(target, _) => target.fmt(f),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct RemoteConfig {
    /// Unique in its service.
    pub name: String,
    pub via: Via,
    /// Otherwise it is overheard.
    pub is_polled: bool,
    pub rules: Rules,
    pub profile: Option<&'static str>,
    pub slaves: Vec<SlaveId>,
    pub settings: Vec<Setting>,
    pub fields: Vec<Field>,
}

/// A value in the device.
#[derive(Clone, Debug, PartialEq)]
pub struct Field {
    /// Its name, place, encoding and unit.
    pub point: Point,
    pub every: Duration,
    pub is_read: bool,
    pub is_written: bool,
    /// The local points of its name.
    pub targets: Vec<Target>,
    /// For a value of a meter profile, what kind of quantity it is.
    pub family: Option<usize>,
    /// The address of a power of ten that multiplies it.
    pub exponent: Option<u16>,
    /// The places of the settings that multiply it.
    pub ratios: Vec<usize>,
    /// The product of the ratios that the user has given in their place.
    pub given_ratio: f64,
}

/// As much of a local point as matters to a remote.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Target {
    pub slave: SlaveId,
    pub encoding: Encoding,
    pub is_computed: bool,
}

/// A register that says how a meter's values are to be read. It sets no point.
#[derive(Clone, Debug, PartialEq)]
pub struct Setting {
    /// Its `initial` is the usual value, which for a ratio stands for 1.
    pub point: Point,
    /// Otherwise it is the model, which says where the values are.
    pub is_ratio: bool,
    pub every: Duration,
    /// With any other value, none of the meter's is believed,
    pub allowed: RangeInclusive<i128>,
    /// and this is the next step.
    pub advice: String,
}

impl Field {
    pub fn new(point: Point, every: Duration) -> Self {
        let (targets, ratios) = (Vec::new(), Vec::new());
        Self {
            point,
            every,
            is_read: true,
            is_written: false,
            targets,
            family: None,
            exponent: None,
            ratios,
            given_ratio: 1.0,
        }
    }

    /// Says so if `value` is none, and that matters. A meter may well lack a phase or a reactive power.
    pub fn lacks(&self, value: &Value) -> Option<String> {
        let Point { name, table, address, .. } = &self.point;
        let is_lacking = value.as_f64().is_some_and(f64::is_nan) && (self.family.is_none() || name == "power");
        is_lacking
            .then(|| format!("it has no value for {name} in {table} {address}; check that it is the device described"))
    }

    /// The addresses that must come in one reply.
    pub fn span(&self) -> AddressRange {
        let range = self.point.range();
        let with = |at: u16| AddressRange::between(range.first().min(at), range.last().max(at));
        self.exponent.and_then(with).unwrap_or(range)
    }
}

impl RemoteConfig {
    /// What is read, each with its name. The settings come first, since the rest depends on them.
    pub fn wanted(&self) -> impl Iterator<Item = (&str, Wanted)> {
        let settings = self.settings.iter().map(|Setting { point, every, .. }| {
            (&*point.name, Wanted { table: point.table, range: point.range(), every: *every, family: None })
        });
        settings.chain(self.fields.iter().filter(|field| field.is_read).map(|field @ Field { point, .. }| {
            (&*point.name, Wanted { table: point.table, range: field.span(), every: field.every, family: field.family })
        }))
    }

    /// The reads that it starts with.
    pub fn plan(&self) -> Vec<PlannedRead> {
        plan(&self.wanted().map(|(_, wanted)| wanted).collect::<Vec<_>>(), self.rules.limits)
    }

    /// The device as a slave, so that a monitor can name its values. `None` if they overlap.
    pub fn layout(&self) -> Option<Layout> {
        let (mut spec, mut names) = (SlaveSpec::new(SlaveId::new(self.rules.id)?), HashSet::new());
        // Their own registers alone would show these wrongly.
        let fields = self.fields.iter().filter(|field| field.exponent.is_none() && names.insert(&field.point.name));
        spec.points = fields.map(|field| field.point.clone()).collect();
        Layout::new(vec![spec]).ok()
    }
}
