//! From the entries of one reply to the values that lie wholly within it.

use rtud_image::{AddressRange, Kind, Point, Table, Value};

use super::{Field, RemoteConfig, Setting, explain};
use crate::protocol::master::ReadHealth;

const PHASE_POWERS: [&str; 3] = ["l1_power", "l2_power", "l3_power"];
/// What SunSpec allows for a scale factor.
const EXPONENTS: std::ops::RangeInclusive<i16> = -10..=10;
const GRID_FREQUENCIES: std::ops::RangeInclusive<f64> = 45.0..=65.0;

/// It remembers the device's settings from one reply to the next.
pub struct Decoder {
    settings: Vec<Option<i128>>,
    has_given_total: bool,
}

pub(super) struct Reply<'a> {
    pub place: (Table, AddressRange),
    pub entries: &'a [u16],
}

impl<'a> Reply<'a> {
    fn part(&self, table: Table, range: AddressRange) -> Option<&'a [u16]> {
        let (read_table, read) = self.place;
        let is_within = table == read_table && read.covers(range);
        is_within.then(|| &self.entries[usize::from(range.first() - read.first())..][..range.count()])
    }

    pub fn of(&self, point: &Point) -> Option<&'a [u16]> {
        self.part(point.table, point.range())
    }
}

impl Decoder {
    pub fn new(config: &RemoteConfig) -> Self {
        // An overheard meter's master may never ask for its ratios.
        let assumed = |setting: &Setting| usual(setting).filter(|_| setting.is_ratio && !config.is_polled);
        Self { settings: config.settings.iter().map(assumed).collect(), has_given_total: false }
    }

    /// Each value with the place of its field. There is none until the settings are known and allowed.
    pub fn decode(
        &mut self,
        config: &RemoteConfig,
        place: (Table, AddressRange),
        entries: &[u16],
    ) -> Vec<(usize, Value)> {
        let reply = Reply { place, entries };
        for (Setting { point, .. }, known) in config.settings.iter().zip(&mut self.settings) {
            *known = reply.of(point).and_then(|registers| point.encoding.decode(registers).as_int()).or(*known);
        }
        let fields = config.fields.iter().enumerate().filter(|(_, field)| field.is_read);
        let mut values: Vec<_> =
            fields.filter_map(|(at, field)| Some((at, self.value(config, field, &reply)?))).collect();
        if !config.is_polled && config.profile.is_some() {
            self.complete_overheard(config, &mut values);
        }
        if self.lacks_setting() || self.objection(config).is_some() { Vec::new() } else { values }
    }

    /// Makes up for what a meter's master does not ask.
    fn complete_overheard(&mut self, config: &RemoteConfig, values: &mut Vec<(usize, Value)>) {
        let number = |name: &str| values.iter().find(|(at, _)| config.fields[*at].point.name == name)?.1.as_f64();
        // It reads the model only as it starts. Under another model's layout, no grid's frequency would be there.
        if number("frequency").is_some_and(|hertz| GRID_FREQUENCIES.contains(&hertz)) {
            let settings = config.settings.iter().zip(&mut self.settings);
            settings.for_each(|(setting, known)| *known = known.or(usual(setting)));
        }
        // It may read the total far less often than the phases, and a local meter would go on serving the old one. But
        // a meter without a neutral may have a total and no phases.
        let phases =
            PHASE_POWERS.map(number).into_iter().collect::<Option<Vec<_>>>().filter(|_| number("power").is_none());
        self.has_given_total |= number("power").is_some();
        let phases = phases.filter(|it| it.iter().all(|it| !it.is_nan()) && (!self.has_given_total || *it != [0.0; 3]));
        let total = config.fields.iter().position(|field| field.point.name == "power");
        values.extend(total.zip(phases).map(|(total, phases)| (total, phases.iter().sum::<f64>().into())));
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
        let ratio = field.ratios.iter().map(ratio).product::<Option<f64>>()? * field.given_ratio;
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

    pub fn lacks_setting(&self) -> bool {
        self.settings.contains(&None)
    }

    /// What would make an overheard meter's values wrong after a restart.
    pub fn doubt(&self, config: &RemoteConfig) -> Option<String> {
        let mut ratios = config.settings.iter().zip(&self.settings).filter(|(it, _)| it.is_ratio && !config.is_polled);
        let (setting, known) = ratios.find(|(setting, known)| **known != usual(setting))?;
        let (name, ratio) = (&setting.point.name, (*known)? as f64 / usual(setting)? as f64);
        Some(format!("set {name} = {ratio}, since after a restart that counts as 1 until it is heard again"))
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
