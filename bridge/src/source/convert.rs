//! From what a source says to the value of a point.

use rtud_image::{Kind, Point, Value};

use super::payload::{is_among, place};
use super::units::Unit;
use crate::config::Field;

/// What Home Assistant and others send in place of a value.
pub const NO_VALUE: [&str; 5] = ["unavailable", "unknown", "null", "none", "nan"];

/// A value as its source gives it.
#[derive(Clone, Default, PartialEq)]
pub struct Raw {
    pub text: String,
    /// One that came beside it.
    pub unit: Option<String>,
    /// It stood among other values, so it counts only if it suits the point.
    pub unit_may_be_anothers: bool,
}

impl Raw {
    /// Whether the source says that it has none.
    pub fn is_no_value(&self, field: &Field) -> bool {
        is_among(&self.text, &NO_VALUE) && self.word(field).is_none()
    }

    fn word(&self, field: &Field) -> Option<f64> {
        let loosely = || field.words.iter().find(|(word, _)| word.eq_ignore_ascii_case(&self.text)).map(|it| it.1);
        field.words.get(&self.text).or_else(loosely).copied()
    }

    /// `point` is `None` for an address without a name.
    pub fn value(&self, field: &Field, point: Option<&Point>) -> Result<Value, String> {
        let place = place(&field.from);
        if self.is_no_value(field) {
            return Err(format!("{place} is \"{}\"; check the device", self.text.to_lowercase()));
        } else if point.is_some_and(|point| point.encoding.kind == Kind::String) {
            return Ok(Value::Text(self.text.clone()));
        }
        let (number, scale) =
            self.number(field, point.map_or("", |point| &point.unit)).map_err(|why| format!("{place} {why}"))?;
        let scaled = number.as_f64().unwrap_or(f64::NAN) * scale + field.offset.unwrap_or(0.0);
        match field.offset {
            _ if !scaled.is_finite() => Err(format!("{place} is not a finite number")),
            // A 64-bit counter keeps every digit.
            None if scale == 1.0 => Ok(number),
            _ => Ok(Value::Float(scaled)),
        }
    }

    /// The number, and what to multiply it by.
    fn number(&self, field: &Field, wanted: &str) -> Result<(Value, f64), String> {
        let scale = field.scale.unwrap_or(1.0);
        if let Some(number) = self.word(field) {
            return Ok((Value::Float(number), scale));
        }
        match Value::parse_number(&self.text) {
            Some(Value::Bool(_)) if field.require_unit => Err("is not a number".into()),
            Some(Value::Bool(bit)) if field.words.is_empty() => Ok((Value::Int(bit.into()), scale)),
            Some(Value::Bool(_)) => Err("is not among its `words`".into()),
            Some(number) => {
                let suits = |unit: &&str| {
                    Unit::parse(unit).zip(Unit::parse(wanted)).is_some_and(|(a, b)| a.measures_the_same(b))
                };
                let is_its_own = |unit: &&str| !unit.is_empty() && (!self.unit_may_be_anothers || suits(unit));
                // A point without a unit has nothing to be converted to.
                let unit = self.unit.as_deref().map(str::trim).filter(is_its_own).filter(|_| !wanted.is_empty());
                Ok((number, factor(unit, wanted, field)?))
            }
            None => match split_unit(&self.text) {
                Some((number, unit)) if unit == wanted || Unit::parse(unit).is_some() => {
                    Ok((number, factor(Some(unit), wanted, field)?))
                }
                _ if !field.words.is_empty() => Err("is not among its `words`".into()),
                Some(_) => Err("is not a number, or has a unit that is not known".into()),
                None => Err("is not a number".into()),
            },
        }
    }
}

/// As in "412.5 W".
fn split_unit(text: &str) -> Option<(Value, &str)> {
    let (number, unit) = text.split_at(text.find(|letter: char| !letter.is_ascii_digit() && !"+-. ".contains(letter))?);
    Some((Value::parse_number(number)?, unit))
}

/// What to multiply a number by that has brought the unit `brought`. A `scale` may be the user's own conversion, which
/// must not count twice, nor go on counting once the source has changed its unit.
fn factor(brought: Option<&str>, wanted: &str, field: &Field) -> Result<f64, String> {
    let scale = field.scale.unwrap_or(1.0);
    let (unit, from) = match (brought.map(|unit| (unit, Unit::parse(unit))), field.unit.as_deref()) {
        (None | Some((_, None)), Some(stated)) => (stated, Unit::parse(stated)),
        (Some(brought), _) => brought,
        (None, None) if field.require_unit && !wanted.is_empty() => {
            return Err(format!("comes without a unit, so it may not be in {wanted}; give it one at its source"));
        }
        (None, None) => return Ok(scale),
    };
    let to = Unit::parse(wanted);
    let exact = match from.zip(to) {
        Some((from, to)) => from.factor_to(to),
        None => unit.eq_ignore_ascii_case(wanted).then_some(1.0),
    };
    let is_a_prefix = [1e-6, 1e-3, 1.0, 1e3, 1e6].contains(&scale.abs());
    // An error may not quote a payload.
    let named = if from.is_some() || unit == wanted { unit } else { "a unit that is not known" };
    match exact {
        Some(factor) if scale.abs() == 1.0 || field.unit.is_some() => Ok(factor * scale),
        Some(factor) if (scale.abs() / factor - 1.0).abs() < 0.01 || (factor == 1.0 && !is_a_prefix) => Ok(scale),
        Some(_) => Err(format!(
            "comes in {named}, and its `scale` is not the factor to {wanted}; remove that, or add a `unit` to have it \
             multiply the converted value"
        )),
        None if wanted.is_empty() => Err(format!("comes in {named}; give the point a `unit` to convert it to")),
        None if !is_a_prefix => Ok(scale),
        None if from.is_none() && field.unit.is_none() => {
            Err(format!("comes in {named}, and the point is in {wanted}; say which it is with `unit` in its source"))
        }
        None if to.is_none() => Err(format!("comes in {named}; if that is {wanted}, spell the point's `unit` so")),
        None if from.zip(to).is_some_and(|(from, to)| !from.measures_the_same(to)) => {
            Err(format!("comes in {named}, and the point is in {wanted}; take a value that measures the same"))
        }
        None => Err(format!("comes in {named}, and the point is in {wanted}; send that, or give a source a `scale`")),
    }
}

#[cfg(test)]
mod tests {
    use rtud_image::{Encoding, Table};

    use super::*;
    use crate::source::payload::Payload;

    /// `field` is the inside of its TOML table.
    fn value(payload: impl AsRef<[u8]>, field: &str, unit: &str) -> Result<f64, String> {
        let field: Field = toml::from_str(&field.replace(';', "\n")).unwrap();
        let mut point = Point::new("p", Table::Input, 0, Encoding::new(Kind::F64));
        point.unit = unit.into();
        let value = Payload::new(payload.as_ref())?.find(&field.from)?.value(&field, Some(&point))?;
        Ok((value.as_f64().unwrap() * 1e6).round() / 1e6)
    }

    const ENTITY: &str = r#"{"state": "1.52", "attributes": {"unit_of_measurement": "kW"}}"#;

    #[test]
    fn numbers_come_plain_quoted_as_words_or_with_a_unit() {
        for (payload, field, unit, expected) in [
            ("\u{FEFF} -12.5\r\n", "", "", -12.5),
            (r#"{"a/b": [1, " 7 "]}"#, "from = '/a~1b/1'; scale = 0.5", "", 3.5),
            ("ON", "", "", 1.0),
            ("Export", "words = { import = 1, export = -1 }; scale = 2", "", -2.0),
            ("unknown", "words = { unknown = 9 }", "", 9.0),
            ("5", "words = { off = 0 }", "", 5.0),
            ("412.5 W", "", "W", 412.5),
            ("-1.52kW", "", "W", -1520.0),
            ("2500 wh", "offset = 1", "kWh", 3.5),
            ("7 rpm", "", "rpm", 7.0),
            ("2 min", "scale = 60", "s", 120.0),
            ("3 W", "scale = 40", "W", 120.0),
            (ENTITY, "from = '/state'", "W", 1520.0),
            (ENTITY, "from = '/state'; scale = -1", "W", -1520.0),
            (ENTITY, "from = '/state'; scale = 1000", "W", 1520.0),
            (&ENTITY.replace("kW", "W"), "from = '/state'; scale = 1000; unit = 'W'", "W", 1520.0),
            (&ENTITY.replace("kW", "W"), "from = '/state'; scale = 1.005", "W", 1.5276),
            (&ENTITY.replace("kW", "m³/h"), "from = '/state'; scale = -1", "L/h", -1520.0),
            (&ENTITY.replace("kW", "Celsius"), "from = '/state'", "°C", 1.52),
            (&ENTITY.replace("kW", "kilowatt-hours"), "from = '/state'", "Wh", 1520.0),
            (&ENTITY.replace("kW", "U/min"), "from = '/state'; unit = 'rpm'", "rpm", 1.52),
            (ENTITY, "from = '/state'; unit = 'W'; scale = 2", "W", 3040.0),
            ("2", "unit = 'kW'", "W", 2000.0),
            (ENTITY, "from = '/state'; require_unit = true", "W", 1520.0),
            ("36 km/h", "", "m/s", 10.0),
            (r#"{"p": [1, 2], "unit": "kW "}"#, "from = '/p/1'", "W", 2000.0),
            (&ENTITY.replace("kW", "°F"), "from = '/state'; scale = 0.5", "°C", 0.76),
            (ENTITY, "from = '/state'", "", 1.52),
            (r#"{"p": {"Value": 2, "Unit": "kW"}}"#, "from = '/p/Value'", "W", 2000.0),
            (r#"{"p": 2, "p_unit": "kW", "unit": "W"}"#, "from = '/p'", "W", 2000.0),
            (r#"{"p": 2, "v": 230, "unit": "kW"}"#, "from = '/p'", "W", 2000.0),
            (r#"{"p": 2, "v": 230, "unit": "kW"}"#, "from = '/v'", "V", 230.0),
            (r#"{"a": nan, "b": [-NaN, inf], "c": "\\", "d": "\":nan,", "p": 4, "e": ovf}"#, "from = '/p'", "", 4.0),
        ] {
            assert_eq!(value(payload, field, unit), Ok(expected), "{payload} {field}");
        }
        assert_eq!(value(b"{\"name\": \"K\xFCche\", \"p\": 4}", "from = '/p'", ""), Ok(4.0));
    }

    #[test]
    fn a_64_bit_counter_keeps_every_digit() {
        let raw = Payload::new(b"18446744073709551615").unwrap().find("").ok().unwrap();
        assert_eq!(raw.value(&Field::default(), None), Ok(Value::Int(u64::MAX.into())));
    }

    #[test]
    fn what_is_no_number_or_in_another_unit_is_named() {
        for (payload, field, unit, cause) in [
            ("unavailable", "", "", "the payload is \"unavailable\""),
            (r#"{"a": null}"#, "from = '/a'", "", "/a is \"null\""),
            (r#"{"a": nan}"#, "from = '/a'", "", "/a is \"null\""),
            (r#"{"a": {"b": 1}}"#, "from = '/a/c'", "", "the payload has no /a/c; it has /a/b"),
            (r#"{"a": 1, "b": 2"#, "from = '/a'", "", "the payload is not JSON"),
            ("1,5", "", "", "the payload is not a number"),
            ("1,5 kW", "", "W", "the payload is not a number"),
            ("1 500 W", "", "W", "the payload is not a number"),
            ("3 mwh", "", "kWh", "a unit that is not known"),
            ("[1]", "", "", "the payload holds several values; point at one"),
            ("1e308", "scale = 10", "", "the payload is not a finite number"),
            ("OFF", "words = { ON = 5 }", "", "not among its `words`"),
            ("1.5 kW", "", "", "give the point a `unit`"),
            ("1.5 kWh", "", "W", "comes in kWh, and the point is in W; take a value that measures the same"),
            ("1.5", "require_unit = true", "W", "comes without a unit"),
            ("on", "require_unit = true", "W", "the payload is not a number"),
            (r#"{"p": 1.5, "unit": "kWh"}"#, "from = '/p'", "W", "comes in kWh"),
            (r#"{"p": 1.5, "unit": "mw"}"#, "from = '/p'", "W", "say which it is with `unit`"),
            (r#"{"t": 70, "h": 40, "unit": "°F"}"#, "from = '/t'", "°C", "comes in °F"),
            (ENTITY, "from = '/state'", "rpm", "comes in kW"),
            (&ENTITY.replace("kW", "W"), "from = '/state'; scale = 1000", "W", "its `scale` is not the factor to W"),
            (ENTITY, "from = '/state'; scale = 40", "W", "its `scale` is not the factor to W"),
            (&ENTITY.replace("kW", "kWh"), "from = '/state'; scale = 1000", "W", "comes in kWh"),
            (&ENTITY.replace("kW", "BTU/h"), "from = '/state'", "W", "a unit that is not known"),
        ] {
            assert!(
                value(payload, field, unit).is_err_and(|it| it.contains(cause)),
                "{payload} {:?}",
                value(payload, field, unit)
            );
        }
        assert_eq!(value(b"21\xB0C", "", "°C"), Err("the payload is not UTF-8 text".into()));
    }
}
