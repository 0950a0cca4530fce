//! Times as people write them: a number and a unit.

use std::time::Duration;

use super::text::quoted;

/// In microseconds. Of the spellings of one unit, the first is the one that is printed.
const UNITS: [(&str, u64); 9] = [
    ("d", 86_400_000_000),
    ("h", 3_600_000_000),
    ("min", 60_000_000),
    ("m", 60_000_000),
    ("s", 1_000_000),
    ("ms", 1000),
    ("us", 1),
    ("µs", 1),
    ("μs", 1),
];
const LONGEST: Duration = Duration::from_secs(3650 * 86_400);

pub fn parse(text: &str) -> Result<Duration, String> {
    let digits = text.trim().trim_end_matches(char::is_alphabetic);
    let unit = UNITS.iter().find(|(unit, _)| *unit == &text.trim()[digits.len()..]).map(|&(_, micros)| micros as f64);
    let number = digits.trim().parse::<f64>().ok().filter(|number| *number >= 0.0);
    match (number, unit) {
        (Some(number), Some(unit)) if number * unit <= LONGEST.as_micros() as f64 => {
            Ok(Duration::from_micros((number * unit).round() as u64))
        }
        (Some(_), Some(_)) => Err(format!("{} is longer than the limit of {}", quoted(text), format(LONGEST))),
        (Some(0.0), None) if digits == text.trim() => Ok(Duration::ZERO),
        _ => Err(format!("{} is not a time; give a number and us, ms, s, min, h or d, as in \"5ms\"", quoted(text))),
    }
}

pub(super) const NEVER: &str = "never";

pub fn parse_max_age(text: &str) -> Result<Option<Duration>, String> {
    if text.eq_ignore_ascii_case(NEVER) {
        return Ok(None);
    }
    // The image keeps ages in milliseconds.
    match parse(text)? {
        age if age.is_zero() || age.subsec_nanos() % 1_000_000 != 0 => {
            Err(format!("an age is a whole number of milliseconds, at least 1, or \"{NEVER}\""))
        }
        age => Ok(Some(age)),
    }
}

/// A time of at most `limit`.
pub fn up_to(limit: Duration) -> impl Fn(&str) -> Result<Duration, String> {
    move |text| match parse(text)? {
        time if time <= limit => Ok(time),
        _ => Err(format!("{} is longer than the limit of {}", quoted(text), format(limit))),
    }
}

/// Exactly, in the largest unit that leaves no fraction.
pub fn format(time: Duration) -> String {
    let micros = time.as_micros() as u64;
    let (unit, size) =
        UNITS.into_iter().find(|&(_, size)| micros >= size && micros.is_multiple_of(size)).unwrap_or(("us", 1));
    format!("{}{unit}", micros / size)
}

/// To about two digits, for an age.
pub fn roughly(time: Duration) -> String {
    let micros = time.as_micros() as u64;
    let (unit, size) = UNITS.into_iter().find(|&(_, size)| micros >= size.max(1000)).unwrap_or(("ms", 1000));
    let number = micros as f64 / size as f64;
    format!("{number:.*}{unit}", usize::from(number < 10.0 && size > 1000))
}
