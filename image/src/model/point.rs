//! A named value at a place in a table, with the rules that guard it.

use std::cmp::Ordering;
use std::time::Duration;

use super::address::{AddressRange, Table};
use super::encoding::{Encoding, MAX_POINT_REGISTERS};
use super::kind::Kind;
use super::value::Value;
use super::words;

/// What the master may do with a point. Applications may always do both.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// A write gets exception 02.
    Read,
    /// Reads and writes.
    ReadWrite,
}
words!(Access, "an access", [Read = "r", ReadWrite = "rw"]);

/// What the master gets when it reads a point that is older than its `max_age`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum WhenStale {
    /// The last value.
    Hold,
    /// The point's `fallback` value.
    Fallback,
    /// Exception 04.
    Exception,
    /// No reply.
    Silence,
}
words!(
    WhenStale,
    "a way to treat a stale value",
    [Hold = "hold", Fallback = "fallback", Exception = "exception", Silence = "silence",]
);

/// The definition of a named value.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Point {
    /// Unique within its slave.
    pub name: String,
    /// The table that it stands in; [`Table::UNREACHABLE`] if it has no address of its own.
    pub table: Table,
    /// Its first wire address.
    pub address: u16,
    /// How its value is spelled.
    pub encoding: Encoding,
    /// Free text, possibly empty.
    pub unit: String,
    /// Free text, possibly empty.
    pub description: String,
    /// What the master may do.
    pub access: Access,
    /// The value in a new image; all bits zero without it.
    pub initial: Option<Value>,
    /// The lowest value that may be written.
    pub min: Option<Value>,
    /// The highest value that may be written.
    pub max: Option<Value>,
    /// How long a published value stays fresh; for ever without it.
    pub max_age: Option<Duration>,
    /// What happens after that.
    pub when_stale: WhenStale,
    /// The value for [`WhenStale::Fallback`].
    pub fallback: Option<Value>,
    /// Whether the service keeps the value in its state file.
    pub persist: bool,
    /// An expression over the slave's other points. The point then reads as its result, and cannot be set.
    pub formula: Option<String>,
    /// An expression that gives a rate per hour, which the service adds up in the point.
    pub integrate: Option<String>,
    /// The table and address at which a read of exactly this point gets it, in place of whatever else is there.
    pub alone_at: Option<(Table, u16)>,
    /// Whether its value is the id under which the slave answers.
    pub controls_id: bool,
    /// Whether it has no value until one is set or restored. It is stale until then, and again once set to NaN.
    pub starts_absent: bool,
    /// The lowest and highest value that is believed. Any other may be published, but counts as stale.
    pub plausible: Option<(f64, f64)>,
    /// With `integrate`, the point whose readings of the same counter it follows.
    pub follows: Option<String>,
    /// What it is set to when its slave's watchdog expires.
    pub safe: Option<Value>,
    /// Whether a master's write to it needs an application's consent.
    pub ask: bool,
}

impl Point {
    /// A point with no limits that never goes stale.
    pub fn new(name: impl Into<String>, table: Table, address: u16, encoding: Encoding) -> Self {
        Self {
            name: name.into(),
            table,
            address,
            encoding,
            unit: String::new(),
            description: String::new(),
            access: if table.is_writable() && table != Table::UNREACHABLE { Access::ReadWrite } else { Access::Read },
            initial: None,
            min: None,
            max: None,
            max_age: None,
            when_stale: WhenStale::Exception,
            fallback: None,
            persist: false,
            formula: None,
            integrate: None,
            alone_at: None,
            controls_id: false,
            starts_absent: false,
            plausible: None,
            follows: None,
            safe: None,
            ask: false,
        }
    }

    /// The addresses that it takes.
    pub fn range(&self) -> AddressRange {
        AddressRange::new(self.address, self.encoding.width()).unwrap_or(AddressRange::at(self.address))
    }

    /// Where the master finds it. `None` for a point without an address.
    pub fn wire_place(&self) -> Option<(Table, AddressRange)> {
        match self.alone_at {
            Some((table, address)) => Some((table, AddressRange::new(address, self.encoding.width())?)),
            None if self.table == Table::UNREACHABLE && self.address >= Table::FIRST_UNREACHABLE => None,
            None => Some((self.table, self.range())),
        }
    }

    /// Whether the first release's clients can use it. They see the addresses of any other as a plain range.
    pub(crate) fn is_in_format_1(&self) -> bool {
        self.encoding.is_in_format_1() && self.formula.is_none()
    }

    /// Whether it can be stale at all.
    pub fn can_go_stale(&self) -> bool {
        self.max_age.is_some() || self.formula.is_some() || self.starts_absent || self.plausible.is_some()
    }

    /// The names in its `value`, `integrate` and `follows`.
    pub fn inputs(&self) -> impl Iterator<Item = &str> {
        let formulas = self.formula.iter().chain(&self.integrate);
        formulas.flat_map(|text| crate::formula::names_in(text)).chain(self.follows.as_deref())
    }

    /// What formulas get while it is stale. The fallback of a point with an address is for the master alone.
    pub(crate) fn stand_in(&self) -> Option<f64> {
        let is_used = self.when_stale == WhenStale::Fallback && self.wire_place().is_none();
        self.fallback.as_ref().filter(|_| is_used)?.as_f64().filter(|number| number.is_finite())
    }

    pub(crate) fn is_plausible(&self, number: f64) -> bool {
        self.plausible.is_none_or(|(low, high)| (low..=high).contains(&number))
    }

    /// Why `number` is not believed as its value, if it is not.
    pub fn doubt_about(&self, number: f64) -> Option<String> {
        let (low, high) = self.plausible.filter(|_| !self.is_plausible(number) && !number.is_nan())?;
        let [number, low, high] = [number, low, high].map(Value::from);
        let unit = if self.unit.is_empty() { String::new() } else { format!(" {}", self.unit) };
        let effect = if self.description.is_empty() { "it counts as stale" } else { &self.description };
        Some(format!("{} is {number}{unit}, and `plausible` is {low} to {high}: {effect}", self.name))
    }

    /// Whether a value of this age, `None` for never published, is too old.
    pub fn is_stale(&self, age: Option<Duration>) -> bool {
        self.max_age.is_some_and(|max_age| age.is_none_or(|age| age > max_age))
    }

    /// Says what is contradictory about the fields, if anything is.
    pub fn check(&self) -> Result<(), String> {
        self.encoding.check()?;
        self.check_place()?;
        self.check_source()?;
        if self.name.is_empty() || self.name.contains(char::is_control) {
            return Err("a name must be one line of text, not empty".into());
        }
        if !matches!(crate::Key::from(self.name.as_str()), crate::Key::Point(_)) {
            return Err("the name reads as an address or another built-in key; choose another".into());
        }
        for (key, limit) in [("min", &self.min), ("max", &self.max)] {
            let usable = |limit: &Value| limit.as_f64().is_some_and(|number| !number.is_nan());
            if limit.as_ref().is_some_and(|limit| !self.encoding.kind.is_number() || !usable(limit)) {
                return Err(format!("`{key}` must be a number, on a point that is a number"));
            }
        }
        if let (Some(min), Some(max)) = (&self.min, &self.max)
            && min.compare(max) == Some(Ordering::Greater)
        {
            return Err(format!("`min` ({min}) is above `max` ({max}); swap them"));
        }
        match self.plausible {
            Some(_) if !self.encoding.kind.is_number() => return Err("`plausible` goes with a number".into()),
            Some((low, high)) if low.partial_cmp(&high).is_none_or(Ordering::is_gt) => {
                return Err("`plausible` takes the lowest value, then the highest".into());
            }
            _ => {}
        }
        let registers = &mut [0; MAX_POINT_REGISTERS];
        if let Some(initial) = &self.initial {
            self.encode(initial, registers).map_err(|why| format!("`initial`: {why}"))?;
        }
        if let Some(safe) = &self.safe {
            self.encode(safe, registers).map_err(|why| format!("`safe`: {why}"))?;
        }
        // A fallback is often a marker outside min and max, so only its type binds it.
        match &self.fallback {
            Some(fallback) => {
                let registers = &mut registers[..self.encoding.width()];
                self.encoding.encode(fallback, registers).map_err(|why| format!("`fallback`: {why}"))
            }
            None if self.when_stale == WhenStale::Fallback && self.can_go_stale() => {
                Err("when_stale = \"fallback\" needs a `fallback` value".into())
            }
            None => Ok(()),
        }
    }

    fn check_place(&self) -> Result<(), String> {
        let (table, kind) = (self.table, self.encoding.kind);
        Err(if table.holds_bits() && kind != Kind::Bool {
            format!("the {table} table holds bits, so the type must be bool, not {kind}")
        } else if table.holds_bits() && self.encoding.bit.is_some() {
            format!("`bit` picks a bit of a register; in the {table} table the address already is one")
        } else if AddressRange::new(self.address, self.encoding.width()).is_none()
            || (self.alone_at.is_some() && self.wire_place().is_none())
        {
            format!("its {} registers run past address 65535", self.encoding.width())
        } else if self.access == Access::ReadWrite && !table.is_writable() {
            format!("no Modbus function writes the {table} table; use access = \"r\", or holding or coil")
        } else {
            return Ok(());
        })
    }

    /// Checks that the ways in which the point gets its value go together.
    fn check_source(&self) -> Result<(), String> {
        let kind = self.encoding.kind;
        let is_computed = self.formula.is_some();
        let why = if is_computed && kind == Kind::String {
            "a `value` is a number or a bit, so the type cannot be string"
        } else if is_computed && (self.integrate.is_some() || self.controls_id || self.initial.is_some()) {
            "a point with a `value` takes no `initial`, `integrate` or `controls`"
        } else if is_computed && (self.access == Access::ReadWrite || self.persist || self.max_age.is_some()) {
            "a point with a `value` is read-only, and as fresh and as lasting as its inputs; give them the `access`, \
             `max_age` or `persist`"
        } else if self.integrate.is_some() && !(kind == Kind::F64 && self.persist) {
            "a point with `integrate` persists and has type f64; serve it through another with a `value`"
        } else if self.follows.is_some() && self.integrate.is_none() {
            "`follows` goes with `integrate`"
        } else if self.controls_id && !kind.is_number() {
            "controls = \"id\" needs a type that is a number"
        } else if (self.ask || self.safe.is_some()) && self.access != Access::ReadWrite {
            "`ask` and `safe` go with a point that the master writes: a coil or holding register with access = \"rw\""
        } else if self.safe.is_some() && (self.controls_id || self.integrate.is_some()) {
            "a point with `controls` or `integrate` takes no `safe`"
        } else {
            return Ok(());
        };
        Err(why.into())
    }

    /// Whether `registers` hold a value, and one within `min` and `max`. Never allocates.
    pub fn admits(&self, registers: &[u16]) -> bool {
        if !self.encoding.is_valid(registers) {
            return false;
        }
        if self.min.is_none() && self.max.is_none() {
            return true;
        }
        let value = self.encoding.decode(registers);
        if self.starts_absent && value.as_f64().is_some_and(f64::is_nan) {
            return true;
        }
        let keeps = |limit: &Option<Value>, beyond: Ordering| {
            limit
                .as_ref()
                .is_none_or(|limit| value.compare(&self.encoding.narrowed(limit)).is_some_and(|is| is != beyond))
        };
        keeps(&self.min, Ordering::Less) && keeps(&self.max, Ordering::Greater)
    }

    /// Puts the point's bits of `registers` into `entries`, which are those of `range`, as far as they lie in it.
    pub(crate) fn overlay(&self, registers: &[u16], range: AddressRange, entries: &mut [u16]) {
        let Some(shared) = self.range().overlap(range) else { return };
        let mask = self.encoding.mask();
        for (entry, register) in entries[shared.within(range)].iter_mut().zip(&registers[shared.within(self.range())]) {
            *entry = *entry & !mask | register & mask;
        }
    }

    /// What its registers hold in a new image.
    pub(crate) fn initial_registers(&self) -> Vec<u16> {
        let room = &mut [0; MAX_POINT_REGISTERS];
        let encoded = self.initial.as_ref().and_then(|initial| self.encode(initial, room).ok());
        encoded.map_or_else(|| vec![0; self.encoding.width()], Vec::from)
    }

    /// The registers for `value`, or why it does not fit the type or the limits.
    #[inline(always)]
    pub(crate) fn encode<'a>(&self, value: &Value, room: &'a mut [u16]) -> Result<&'a [u16], String> {
        let (registers, has_limits) = (&mut room[..self.encoding.width()], self.min.is_some() || self.max.is_some());
        match self.encoding.encode(value, registers) {
            Ok(()) if !has_limits || self.admits(registers) || matches!(value, Value::Raw(_)) => Ok(registers),
            Err(why) if !has_limits || value.as_f64().is_none() => Err(why),
            _ => Err(self.outside(value)),
        }
    }

    #[cold]
    fn outside(&self, value: &Value) -> String {
        let (low, high) = self.encoding.bounds();
        let low = self.min.as_ref().filter(|min| min.compare(&low) != Some(Ordering::Less)).unwrap_or(&low);
        let high = self.max.as_ref().filter(|max| max.compare(&high) != Some(Ordering::Greater)).unwrap_or(&high);
        format!("{value} is outside the range {low} to {high}")
    }
}
