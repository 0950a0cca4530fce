//! From the entries of one reply to the values that lie wholly within it.

use rtud_image::{AddressRange, Kind, Point, Table, Value};

use super::{Field, RemoteConfig, Setting, explain};
use crate::protocol::master::ReadHealth;

const PHASE_POWERS: [&str; 3] = ["l1_power", "l2_power", "l3_power"];
/// What SunSpec allows for a scale factor.
const EXPONENTS: std::ops::RangeInclusive<i16> = -10..=10;

/// It remembers the device's settings from one reply to the next.
pub struct Decoder {
    settings: Vec<Option<i128>>,
}

struct Reply<'a> {
    table: Table,
    range: AddressRange,
    entries: &'a [u16],
}

impl Reply<'_> {
    fn part(&self, table: Table, range: AddressRange) -> Option<&[u16]> {
        let is_within = table == self.table && self.range.covers(range);
        is_within.then(|| &self.entries[usize::from(range.first() - self.range.first())..][..range.count()])
    }

    fn of(&self, point: &Point) -> Option<&[u16]> {
        self.part(point.table, point.range())
    }
}

impl Decoder {
    pub fn new(config: &RemoteConfig) -> Self {
        // An overheard meter's master may never ask for them.
        let assumed = |setting: &Setting| usual(setting).filter(|_| !config.is_polled);
        Self { settings: config.settings.iter().map(assumed).collect() }
    }

    /// Each value with the place of its field. There is none until the settings are known and allowed.
    pub fn decode(
        &mut self,
        config: &RemoteConfig,
        (table, range): (Table, AddressRange),
        entries: &[u16],
    ) -> Vec<(usize, Value)> {
        let reply = Reply { table, range, entries };
        for (Setting { point, .. }, known) in config.settings.iter().zip(&mut self.settings) {
            *known = reply.of(point).and_then(|registers| point.encoding.decode(registers).as_int()).or(*known);
        }
        if self.settings.contains(&None) || self.objection(config).is_some() {
            return Vec::new();
        }
        let fields = config.fields.iter().enumerate().filter(|(_, field)| field.is_read);
        let mut values: Vec<_> =
            fields.filter_map(|(at, field)| Some((at, self.value(config, field, &reply)?))).collect();
        if !config.is_polled && config.profile.is_some() {
            values.extend(total_power(config, &values));
        }
        values
    }

    fn value(&self, config: &RemoteConfig, field: &Field, reply: &Reply<'_>) -> Option<Value> {
        let (encoding, registers) = (&field.point.encoding, reply.of(&field.point)?);
        let value = encoding.decode(registers);
        if field.family.is_none() {
            return Some(value);
        }
        let exponent = match field.exponent {
            Some(address) => reply.part(field.point.table, AddressRange::at(address))?[0] as i16,
            None => 0,
        };
        if is_marker(field, registers) || !EXPONENTS.contains(&exponent) {
            return Some(f64::NAN.into());
        }
        let ratio = |&at: &usize| Some(self.settings[at]? as f64 / usual(&config.settings[at])? as f64);
        let ratio: f64 = field.ratios.iter().map(ratio).product::<Option<_>>()?;
        if (exponent, ratio) == (0, 1.0) {
            return Some(value);
        }
        // Dividing keeps 2301 with an exponent of -1 at 230.1.
        let (number, power) = (value.as_f64()? * ratio, 10f64.powi(exponent.abs().into()));
        Some(if exponent < 0 { number / power } else { number * power }.into())
    }

    /// The setting for which the device's values are not believed, in words.
    pub fn objection(&self, config: &RemoteConfig) -> Option<String> {
        config.settings.iter().zip(&self.settings).find_map(|(Setting { point, allowed, advice, .. }, known)| {
            let (value, (low, high)) = (known.filter(|it| !allowed.contains(it))?, (allowed.start(), allowed.end()));
            let Point { name, table, address, .. } = point;
            Some(format!("its {name} in {table} {address} is {value}, and not from {low} to {high}; {advice}"))
        })
    }

    /// The setting that the device refuses to give, in words.
    pub fn lack(&self, config: &RemoteConfig, reads: &[ReadHealth]) -> Option<String> {
        let (Setting { point, advice, .. }, _) =
            config.settings.iter().zip(&self.settings).find(|it| it.1.is_none())?;
        let read = reads.iter().find(|read| read.table == point.table && read.range.covers(point.range()))?;
        let (Point { name, table, address, .. }, (what, _)) = (point, explain(read.cause?, config));
        let others_work = reads.iter().any(|read| read.cause.is_none());
        others_work.then(|| format!("its {name} in {table} {address} cannot be read: {what}; {advice}"))
    }
}

fn usual(setting: &Setting) -> Option<i128> {
    setting.point.initial.as_ref()?.as_int()
}

/// Whether a meter says "no value" with these registers: SunSpec does with the lowest integer, and Carlo Gavazzi and
/// others with the highest.
fn is_marker(field: &Field, registers: &[u16]) -> bool {
    let mut encoding = field.point.encoding;
    (encoding.scale, encoding.offset) = (1.0, 0.0);
    matches!(
        (encoding.kind, encoding.decode(registers).as_int()),
        (Kind::I16, Some(-0x8000 | 0x7FFF))
            | (Kind::U16, Some(0xFFFF))
            | (Kind::I32, Some(0x7FFF_0000..))
            | (Kind::U32, Some(0xFFFF_FFFF))
    )
}

/// The sum of the phases, if `values` have those and not the total. Some masters read the total far less often, and a
/// local meter would go on serving the old one.
fn total_power(config: &RemoteConfig, values: &[(usize, Value)]) -> Option<(usize, Value)> {
    let find = |name: &str| values.iter().find(|(at, _)| config.fields[*at].point.name == name);
    let total =
        config.fields.iter().position(|field| field.point.name == "power").filter(|_| find("power").is_none())?;
    Some((total, PHASE_POWERS.into_iter().map(|name| find(name)?.1.as_f64()).sum::<Option<f64>>()?.into()))
}
