//! How one value is spelled in registers: type, byte order, scale and offset.

use super::kind::{Kind, Order};
use super::value::Value;

/// The most registers that one point spans: what one read can fetch (Application Protocol 6.3).
pub const MAX_POINT_REGISTERS: usize = 125;

/// More would reach into the rounding error of an f64, which has 15 reliable digits.
const MAX_DECIMAL_PLACES: usize = 12;

/// Everything needed to turn registers into a value and back: value = raw * scale + offset.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Encoding {
    /// The raw type.
    pub kind: Kind,
    /// The byte order. Strings and single registers follow only its byte swap.
    pub order: Order,
    /// For a `bool` in a register, which bit: 0 is the least significant. For a field, its lowest bit.
    pub bit: Option<u8>,
    /// For a number in a part of a register, how many bits that field has; otherwise 0.
    pub field_bits: u8,
    /// For a string, its size in bytes, two to a register.
    pub length: u8,
    /// The factor from raw to real.
    pub scale: f64,
    /// Added after scaling.
    pub offset: f64,
}

impl Encoding {
    /// Big-endian and unscaled.
    pub const fn new(kind: Kind) -> Self {
        Self { kind, order: Order::Abcd, bit: None, field_bits: 0, length: 0, scale: 1.0, offset: 0.0 }
    }

    /// Says what is contradictory about the fields, if anything is.
    pub fn check(&self) -> Result<(), String> {
        let kind = self.kind;
        Err(match self.bit {
            Some(bit) if bit > 15 => format!("bit {bit} is outside a register; bits are 0 to 15"),
            _ if self.is_field() && !matches!(kind, Kind::U16 | Kind::I16 | Kind::Bcd16) => {
                format!("`bits` go with type u16, i16 or bcd16, not {kind}")
            }
            _ if self.is_field() && self.bit.is_none_or(|bit| self.field_bits > 16 - bit) => {
                "the field runs past bit 15".into()
            }
            _ if kind == Kind::Bcd16 && !self.field_bits.is_multiple_of(4) => "each BCD digit takes 4 bits".into(),
            Some(_) if kind != Kind::Bool && !self.is_field() => {
                format!("`bit` goes with type bool, not {kind}; a field of several has `bits`, as in \"0-7\"")
            }
            _ if kind == Kind::String && !(1..=2 * MAX_POINT_REGISTERS).contains(&self.length.into()) => {
                format!("a string needs a `length` of 1 to {} characters", 2 * MAX_POINT_REGISTERS)
            }
            _ if kind != Kind::String && self.length != 0 => format!("`length` goes with type string, not {kind}"),
            _ if self.scale == 0.0 || !self.scale.is_finite() => "`scale` must be a number other than 0".into(),
            _ if !self.offset.is_finite() => "`offset` must be a finite number".into(),
            _ if self.is_scaled() && !kind.is_number() => format!("type {kind} takes no `scale` or `offset`"),
            _ => return Ok(()),
        })
    }

    /// How many table entries the value takes.
    pub fn width(&self) -> usize {
        match self.kind {
            Kind::Bool | Kind::U16 | Kind::I16 | Kind::Bcd16 => 1,
            Kind::U32 | Kind::I32 | Kind::F32 | Kind::Bcd32 => 2,
            Kind::U48 | Kind::I48 => 3,
            Kind::U64 | Kind::I64 | Kind::F64 => 4,
            Kind::String => usize::from(self.length).div_ceil(2),
        }
    }

    /// The bits of each register that belong to the value.
    pub fn mask(&self) -> u16 {
        self.bit.map_or(u16::MAX, |bit| (ones(self.bit_count()) as u16) << (bit & 15))
    }

    /// The lowest and highest bit of a field.
    pub fn field(&self) -> Option<(u8, u8)> {
        self.bit.filter(|_| self.is_field()).map(|bit| (bit, bit.saturating_add(self.field_bits - 1)))
    }

    fn is_field(&self) -> bool {
        self.field_bits != 0
    }

    /// Whether the first release knows it. Its programs must not meet any other in an image or a state file.
    pub fn is_in_format_1(&self) -> bool {
        !self.is_field() && !matches!(self.kind, Kind::U48 | Kind::I48 | Kind::Bcd16 | Kind::Bcd32)
    }

    /// How many bits a number has.
    fn bit_count(&self) -> u32 {
        match self.bit {
            Some(_) => self.field_bits.clamp(1, 16).into(),
            None => 16 * self.width().min(4) as u32,
        }
    }

    /// The lowest and highest raw value of an integer.
    #[inline(always)]
    fn integer_bounds(&self) -> Option<(i128, i128)> {
        let bits = self.bit_count();
        match self.kind {
            Kind::U16 | Kind::U32 | Kind::U48 | Kind::U64 => Some((0, ones(bits).into())),
            Kind::I16 | Kind::I32 | Kind::I48 | Kind::I64 => Some((-1 << (bits - 1), (1 << (bits - 1)) - 1)),
            Kind::Bcd16 | Kind::Bcd32 => Some((0, 10i128.pow(bits / 4) - 1)),
            Kind::Bool | Kind::F32 | Kind::F64 | Kind::String => None,
        }
    }

    /// The bits of a number, most significant first, whatever their order and place in `registers`.
    fn gather_bits(&self, registers: &[u16]) -> u64 {
        let append = |bits: u64, &register: &u16| bits << 16 | u64::from(self.order.swap(register));
        match self.bit {
            Some(bit) => ((registers[0] & self.mask()) >> (bit & 15)).into(),
            None if self.order.reverses_registers() => registers.iter().rev().fold(0, append),
            None => registers.iter().fold(0, append),
        }
    }

    /// The inverse of [`gather_bits`](Self::gather_bits).
    #[inline(always)]
    fn spread_bits(&self, bits: u64, registers: &mut [u16]) {
        if let Some(bit) = self.bit {
            registers[0] = (bits as u16) << (bit & 15) & self.mask();
            return;
        }
        let mut rest = bits;
        let mut put = |register: &mut u16| (*register, rest) = (self.order.swap(rest as u16), rest >> 16);
        if self.order.reverses_registers() {
            registers.iter_mut().for_each(&mut put);
        } else {
            registers.iter_mut().rev().for_each(&mut put);
        }
    }

    /// Whether `registers` spell a value. Only BCD has patterns that do not.
    pub(crate) fn is_valid(&self, registers: &[u16]) -> bool {
        !matches!(self.kind, Kind::Bcd16 | Kind::Bcd32) || from_bcd(self.gather_bits(registers)).is_some()
    }

    fn is_scaled(&self) -> bool {
        self.scale != 1.0 || self.offset != 0.0
    }

    /// The value that `registers`, [`width`](Self::width) of them, stand for. Allocates for strings only.
    /// BCD with a digit above 9 is not a number.
    pub fn decode(&self, registers: &[u16]) -> Value {
        if self.kind == Kind::String {
            let bytes = registers.iter().flat_map(|&register| self.order.swap(register).to_be_bytes());
            let bytes: Vec<u8> = bytes.take(self.length.into()).take_while(|&byte| byte != 0).collect();
            return Value::Text(String::from_utf8_lossy(&bytes).into_owned());
        }
        let bits = self.gather_bits(registers);
        let scaled = |raw: f64| Value::Float(raw * self.scale + self.offset);
        match self.kind {
            Kind::Bool | Kind::String => Value::Bool(registers[0] & self.mask() != 0),
            Kind::F32 if self.is_scaled() => scaled(f32::from_bits(bits as u32).into()),
            Kind::F64 if self.is_scaled() => scaled(f64::from_bits(bits)),
            Kind::F32 => Value::Single(f32::from_bits(bits as u32)),
            Kind::F64 => Value::Float(f64::from_bits(bits)),
            Kind::I16 | Kind::I32 | Kind::I48 | Kind::I64 => {
                let unused = 64 - self.bit_count();
                self.real(((bits << unused) as i64 >> unused).into())
            }
            Kind::U16 | Kind::U32 | Kind::U48 | Kind::U64 => self.real(bits.into()),
            Kind::Bcd16 | Kind::Bcd32 => from_bcd(bits).map_or(Value::Float(f64::NAN), |raw| self.real(raw.into())),
        }
    }

    /// Scales a raw integer. 2301 * 0.1 is 230.10000000000002 in binary, so the product is rounded to the decimal
    /// places that scale and offset have.
    fn real(&self, raw: i128) -> Value {
        if !self.is_scaled() {
            return Value::Int(raw);
        }
        let real = raw as f64 * self.scale + self.offset;
        let whole = |number: f64| (number - number.round()).abs() <= number.abs() * 1e-15;
        let places = std::iter::successors(Some(1.0), |power| Some(power * 10.0))
            .take(MAX_DECIMAL_PLACES + 1)
            .find(|power| whole(self.scale * power) && whole(self.offset * power))
            .filter(|power| (real * power).abs() < 1e15);
        // Adding zero turns the -0 that rounding may leave into 0.
        Value::Float(places.map_or(real, |power| (real * power).round() / power + 0.0))
    }

    /// Fills `registers`, [`width`](Self::width) of them, or says why `value` does not fit.
    #[inline(always)]
    pub fn encode(&self, value: &Value, registers: &mut [u16]) -> Result<(), String> {
        match self.kind {
            Kind::String => self.encode_text(value, registers)?,
            Kind::Bool => {
                let bit = value.as_bool().ok_or_else(|| format!("{} is not a bit; use 0 or 1", quoted(value)))?;
                registers[0] = u16::from(bit) << self.bit.unwrap_or(0);
            }
            _ => self.spread_bits(self.encode_number(value)?, registers),
        }
        Ok(())
    }

    fn encode_text(&self, value: &Value, registers: &mut [u16]) -> Result<(), String> {
        let text = value.as_str().ok_or_else(|| format!("{value} is not text"))?;
        if text.len() > self.length.into() {
            return Err(format!("\"{text}\" takes {} bytes, and there is room for {}", text.len(), self.length));
        }
        if text.contains('\0') {
            return Err("text cannot hold a NUL character, which marks its end".into());
        }
        let byte = |index: usize| text.as_bytes().get(index).copied().unwrap_or(0);
        for (index, register) in registers.iter_mut().enumerate() {
            *register = self.order.swap(u16::from_be_bytes([byte(2 * index), byte(2 * index + 1)]));
        }
        Ok(())
    }

    #[inline(always)]
    fn encode_number(&self, value: &Value) -> Result<u64, String> {
        if let Value::Raw(raw) = *value {
            let bits = self.bit_count();
            let fits = (-1 << (bits - 1)..=ones(bits).into()).contains(&raw);
            return if fits { Ok(raw as u64 & ones(bits)) } else { Err(format!("{value} has more than {bits} bits")) };
        }
        if value.as_f64().is_none() {
            return Err(format!("{} is not a number", quoted(value)));
        }
        self.bits_for(value).ok_or_else(|| {
            let (low, high) = self.bounds();
            format!("{value} does not fit type {}; the range is {low} to {high}", self.kind)
        })
    }

    /// Like [`encode`](Self::encode) for a number or a bit, but it allocates nothing and says only whether it fits.
    pub(crate) fn try_encode(&self, number: f64, registers: &mut [u16]) -> bool {
        if self.kind == Kind::Bool {
            registers[0] = u16::from(number != 0.0) << self.bit.unwrap_or(0);
            return true;
        }
        let Some(bits) = self.bits_for(&Value::Float(number)) else { return false };
        self.spread_bits(bits, registers);
        true
    }

    /// `None` if the number does not fit.
    #[inline(always)]
    fn bits_for(&self, value: &Value) -> Option<u64> {
        let real = value.as_f64()?;
        let raw = if self.is_scaled() { (real - self.offset) / self.scale } else { real };
        let overflows = |narrowed: f64| narrowed.is_infinite() && real.is_finite();
        let Some((low, high)) = self.integer_bounds() else {
            return match self.kind {
                Kind::F32 => (!overflows((raw as f32).into())).then_some((raw as f32).to_bits().into()),
                _ => (!overflows(raw)).then_some(raw.to_bits()),
            };
        };
        let whole = match *value {
            Value::Int(exact) if !self.is_scaled() => exact,
            _ if raw.is_finite() => raw.round() as i128,
            _ => return None,
        };
        let bits = (low..=high).contains(&whole).then_some(whole as u64)?;
        Some(if matches!(self.kind, Kind::Bcd16 | Kind::Bcd32) { to_bcd(bits) } else { bits })
    }

    /// Whether `value` reads back as `held` once it has been stored.
    pub fn reads_back_as(&self, value: &Value, held: &Value) -> bool {
        let registers = &mut [0; MAX_POINT_REGISTERS][..self.width()];
        self.encode(value, registers).is_ok() && self.decode(registers) == *held
    }

    /// The lowest and highest real value of a number type.
    pub fn bounds(&self) -> (Value, Value) {
        let real = |raw: f64| Value::Float((raw * self.scale + self.offset).clamp(f64::MIN, f64::MAX));
        let (low, high) = match self.integer_bounds() {
            Some((low, high)) => (self.real(low), self.real(high)),
            None if self.kind == Kind::F64 => (real(f64::MIN), real(f64::MAX)),
            None if self.is_scaled() => (real(f32::MIN.into()), real(f32::MAX.into())),
            None => (Value::Single(f32::MIN), Value::Single(f32::MAX)),
        };
        if self.scale < 0.0 { (high, low) } else { (low, high) }
    }

    /// A limit as the registers would hold it, so that a master that writes 0.1 as an `f32` meets `max = 0.1`.
    pub(crate) fn narrowed(&self, limit: &Value) -> Value {
        match (self.kind, limit.as_f64()) {
            (Kind::F32, Some(real)) => {
                Value::Float(f64::from(((real - self.offset) / self.scale) as f32) * self.scale + self.offset)
            }
            (Kind::F64, Some(real)) => Value::Float((real - self.offset) / self.scale * self.scale + self.offset),
            _ => limit.clone(),
        }
    }

    /// Reads a value of this type as a person types it.
    pub fn parse(&self, text: &str) -> Result<Value, String> {
        match self.kind {
            Kind::String => Ok(text.into()),
            Kind::Bool => Value::parse_number(text).ok_or_else(|| format!("\"{text}\" is not a bit; use 0 or 1")),
            _ => Value::parse_number(text).ok_or_else(|| format!("\"{text}\" is not a number")),
        }
    }
}

/// A number whose lowest `count` bits, 1 to 64, are set.
fn ones(count: u32) -> u64 {
    u64::MAX >> (64 - count)
}

/// The places of the digits of a `bcd32`, from the most significant.
const BCD_PLACES: [u32; 8] = [7, 6, 5, 4, 3, 2, 1, 0];

fn from_bcd(bits: u64) -> Option<u64> {
    let mut digits = BCD_PLACES.into_iter().map(|place| bits >> (4 * place) & 0xF);
    digits.try_fold(0, |number, digit| (digit <= 9).then_some(10 * number + digit))
}

fn to_bcd(number: u64) -> u64 {
    BCD_PLACES.into_iter().fold(0, |bits, place| bits << 4 | (number / 10u64.pow(place) % 10))
}

fn quoted(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), |text| format!("\"{text}\""))
}
