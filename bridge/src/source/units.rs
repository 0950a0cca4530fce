//! The units between which values are converted.

/// Units that take a prefix, each with what it measures and its size.
const BASES: [(&str, &str, f64); 11] = [
    ("W", "power", 1.0),
    ("Wh", "energy", 1.0),
    ("J", "energy", 1.0 / 3600.0),
    ("VA", "apparent power", 1.0),
    ("VAh", "apparent energy", 1.0),
    ("var", "reactive power", 1.0),
    ("varh", "reactive energy", 1.0),
    ("V", "voltage", 1.0),
    ("A", "current", 1.0),
    ("Hz", "frequency", 1.0),
    ("Pa", "pressure", 1.0),
];
const PREFIXES: [(&str, f64); 6] = [("", 1.0), ("m", 1e-3), ("k", 1e3), ("K", 1e3), ("M", 1e6), ("G", 1e9)];
/// The spellings of each further unit. Temperatures are not converted, since one may be a difference.
const OTHERS: [(&[&str], &str, f64); 16] = [
    (&["watt", "watts"], "power", 1.0),
    (&["volt", "volts"], "voltage", 1.0),
    (&["hPa", "mbar"], "pressure", 100.0),
    (&["bar"], "pressure", 1e5),
    (&["psi"], "pressure", 6894.757293168),
    (&["ms"], "time", 1e-3),
    (&["s"], "time", 1.0),
    (&["min"], "time", 60.0),
    (&["h"], "time", 3600.0),
    (&["L"], "volume", 1.0),
    (&["m³", "m3"], "volume", 1e3),
    (&["%"], "a share", 1.0),
    (&["°C", "℃", "degC", "C"], "°C", 1.0),
    (&["°F", "℉", "degF", "F"], "°F", 1.0),
    (&["K"], "K", 1.0),
    (&["°"], "an angle", 1.0),
];

#[derive(Clone, Copy)]
pub struct Unit {
    quantity: &'static str,
    size: f64,
}

impl Unit {
    pub fn parse(text: &str) -> Option<Self> {
        let prefixed = PREFIXES.iter().find_map(|&(prefix, factor)| {
            let rest = text.strip_prefix(prefix)?;
            // Whoever writes "mwh" or "MA" may mean either prefix.
            let is_it = |base: &str| rest == base || (!matches!(prefix, "m" | "M") && rest.eq_ignore_ascii_case(base));
            BASES
                .iter()
                .find(|(base, ..)| is_it(base))
                .map(|&(_, quantity, size)| Self { quantity, size: factor * size })
        });
        let other = OTHERS.iter().find(|(names, ..)| super::payload::is_among(text, names));
        prefixed.or(other.map(|&(_, quantity, size)| Self { quantity, size }))
    }

    /// What a number in this unit is multiplied by to be in `other`.
    pub fn factor_to(self, other: Self) -> Option<f64> {
        (self.quantity == other.quantity).then_some(self.size / other.size)
    }
}
