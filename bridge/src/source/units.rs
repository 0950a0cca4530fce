//! The units between which values are converted.

use super::payload::is_among;

const TEMPERATURE: &str = "temperature";

/// Units that take a prefix, each with its name, what it measures and its size.
const BASES: [(&str, &str, &str, f64); 13] = [
    ("W", "watt", "power", 1.0),
    ("Wh", "watthour", "energy", 1.0),
    ("J", "joule", "energy", 1.0 / 3600.0),
    ("VA", "voltampere", "apparent power", 1.0),
    ("VAh", "voltamperehour", "apparent energy", 1.0),
    ("var", "var", "reactive power", 1.0),
    ("varh", "varhour", "reactive energy", 1.0),
    ("V", "volt", "voltage", 1.0),
    ("A", "ampere", "current", 1.0),
    ("Hz", "hertz", "frequency", 1.0),
    ("Pa", "pascal", "pressure", 1.0),
    ("m", "meter", "length", 1.0),
    ("g", "gram", "mass", 1.0),
];
const PREFIXES: [(&str, &str, f64); 6] = [
    ("", "", 1.0),
    ("m", "milli", 1e-3),
    ("k", "kilo", 1e3),
    ("K", "kilo", 1e3),
    ("M", "mega", 1e6),
    ("G", "giga", 1e9),
];
/// The spellings of each further unit. A temperature's size only tells the three apart.
const OTHERS: [(&[&str], &str, f64); 16] = [
    (&["amp", "amps"], "current", 1.0),
    (&["hPa", "mbar"], "pressure", 100.0),
    (&["bar"], "pressure", 1e5),
    (&["psi"], "pressure", 6894.757293168),
    (&["cm"], "length", 0.01),
    (&["ms"], "time", 1e-3),
    (&["s", "sec", "seconds"], "time", 1.0),
    (&["min", "minutes"], "time", 60.0),
    (&["h", "hours"], "time", 3600.0),
    (&["L", "liters", "litres"], "volume", 1.0),
    (&["m³", "m3"], "volume", 1e3),
    (&["%", "percent", "%RH", "% RH"], "a share", 1.0),
    (&["°C", "℃", "degC", "C", "celsius"], TEMPERATURE, 1.0),
    (&["°F", "℉", "degF", "F", "fahrenheit"], TEMPERATURE, 2.0),
    (&["K", "kelvin"], TEMPERATURE, 3.0),
    (&["°", "deg", "degrees"], "an angle", 1.0),
];

#[derive(Clone, Copy)]
pub struct Unit {
    quantity: &'static str,
    /// What it is divided by, as in m³/h.
    per: Option<&'static str>,
    size: f64,
}

impl Unit {
    pub fn parse(text: &str) -> Option<Self> {
        let Some((above, below)) = text.split_once('/') else { return Self::parse_plain(text) };
        let (above, below) = (Self::parse_plain(above)?, Self::parse_plain(below)?);
        Some(Self { per: Some(below.quantity), size: above.size / below.size, ..above })
    }

    fn parse_plain(text: &str) -> Option<Self> {
        let (text, word) = (text.trim(), text.to_lowercase().replace([' ', '-', '_'], ""));
        let prefixed = PREFIXES.iter().find_map(|&(letter, prefix, factor)| {
            // Whoever writes "mwh" or "MA" may mean either prefix, and "M" or "G" is no metre or gram.
            let is_symbol = |rest: &str, symbol: &str| {
                rest == symbol
                    || (!matches!(letter, "m" | "M") && !matches!(symbol, "m" | "g") && is_among(rest, &[symbol]))
            };
            let base = BASES.iter().find(|(symbol, name, ..)| {
                text.strip_prefix(letter).is_some_and(|rest| is_symbol(rest, symbol))
                    || word.strip_prefix(prefix).is_some_and(|rest| rest.trim_end_matches('s') == *name)
            });
            base.map(|&(.., quantity, size)| (quantity, factor * size))
        });
        let other =
            OTHERS.iter().find(|(names, ..)| is_among(text, names)).map(|&(_, quantity, size)| (quantity, size));
        prefixed.or(other).map(|(quantity, size)| Self { quantity, per: None, size })
    }

    pub fn measures_the_same(self, other: Self) -> bool {
        (self.quantity, self.per) == (other.quantity, other.per)
    }

    /// What a number in this unit is multiplied by to be in `other`. Temperatures are not converted, since one may be
    /// a difference.
    pub fn factor_to(self, other: Self) -> Option<f64> {
        let has_temperature = [Some(self.quantity), self.per].contains(&Some(TEMPERATURE));
        (self.measures_the_same(other) && (!has_temperature || self.size == other.size))
            .then_some(self.size / other.size)
    }
}
