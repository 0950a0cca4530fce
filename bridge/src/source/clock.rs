//! A message's `clock`: a time, a counter, or any text that changes.

use std::time::{Duration, SystemTime};

/// A device that has not learnt the time yet counts from 1970 or 2000.
const EARLIEST: f64 = 1e9;
const LEEWAY: f64 = 60.0;
/// How far a local time can be behind UTC.
const ZONES: f64 = 12.0 * 3600.0;

/// Its seconds since 1970 and how far off they may be, if it is a Unix time, in seconds or milliseconds, or in ISO 8601.
fn time(clock: &str) -> Option<(f64, f64)> {
    let found = match clock.parse::<f64>() {
        Ok(number) => (if number < EARLIEST * 1000.0 { number } else { number / 1000.0 }, LEEWAY),
        Err(_) => (seconds(humantime_serde::re::humantime::parse_rfc3339_weak(clock.get(..19)?).ok()?), ZONES + LEEWAY),
    };
    Some(found).filter(|(seconds, _)| *seconds >= EARLIEST)
}

fn seconds(time: SystemTime) -> f64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or(Duration::ZERO).as_secs_f64()
}

/// A counter may start again, but a time that goes back is that of an older message.
pub fn has_moved(last: &str, new: &str) -> bool {
    last != new && time(last).zip(time(new)).is_none_or(|(last, new)| new.0 >= last.0)
}

pub fn is_long_past(clock: &str, now: SystemTime) -> bool {
    time(clock).is_some_and(|(time, leeway)| time < seconds(now) - leeway)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_counter_moves_either_way_and_a_time_only_forward() {
        for (last, new, expected) in [
            ("7", "7", false),
            ("7", "0", true),
            ("tick", "tock", true),
            ("1700000000", "1700000000.5", true),
            ("1700000001000", "1700000000000", false),
            ("1700000000", "12", true),
            ("2026-01-01T12:00:00.1Z", "2026-01-01T12:00:00.2Z", true),
            ("2026-01-01T12:00:01", "2026-01-01T12:00:00", false),
            ("2026-01-01T12:00:00", "1970-01-01T00:00:04", true),
        ] {
            assert_eq!(has_moved(last, new), expected, "{last} {new}");
        }
    }

    #[test]
    fn a_time_is_long_past_only_if_it_is_so_in_every_zone() {
        // 2023-11-14T22:13:20Z
        let now = SystemTime::UNIX_EPOCH + Duration::from_secs(1_700_000_000);
        let is_past = |clock| is_long_past(clock, now);
        assert_eq!(["1699999000", "1699999000000", "2023-11-13 22:13:20+01:00"].map(is_past), [true; 3]);
        assert_eq!(["1699999990", "1699999990000", "2023-11-14T14:13:20", "5", "ü"].map(is_past), [false; 5]);
    }
}
