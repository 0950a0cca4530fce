//! Choosing points by name, as `points` and `settable` do.

use rtud_image::SlaveId;
use serde::Deserialize;

/// Each is a name, in which `*` stands for any text. `17/limit` is that point of slave 17 alone.
#[derive(Clone, Default, Deserialize)]
pub struct Patterns(#[serde(deserialize_with = "crate::config::one_or_several")] pub Vec<String>);

impl Patterns {
    pub fn matches(&self, slave: SlaveId, name: &str) -> bool {
        self.0.iter().any(|pattern| matches(pattern, slave, name))
    }

    /// Whether one names the point without a `*`.
    pub fn name(&self, slave: SlaveId, name: &str) -> bool {
        self.0.iter().any(|pattern| !pattern.contains('*') && matches(pattern, slave, name))
    }
}

pub fn matches(pattern: &str, slave: SlaveId, name: &str) -> bool {
    fits(pattern, name) || pattern.split_once('/').is_some_and(|(id, rest)| id.parse() == Ok(slave) && fits(rest, name))
}

fn fits(pattern: &str, name: &str) -> bool {
    let Some((start, rest)) = pattern.split_once('*') else { return pattern == name };
    let (middle, end) = rest.rsplit_once('*').unwrap_or(("", rest));
    let inner = name.strip_prefix(start).and_then(|name| name.strip_suffix(end));
    inner.and_then(|inner| middle.split('*').try_fold(inner, |left, part| Some(left.split_once(part)?.1))).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_star_stands_for_any_text_and_an_id_picks_a_slave() {
        let takes = |pattern| matches(pattern, SlaveId::new(17).unwrap(), "meter.l1_power");
        assert_eq!(["*", "meter.*", "*.l*_p*r", "17/*power", "meter.l1_power*"].map(takes), [true; 5]);
        assert_eq!(["meter", "out.*", "18/*", "*l1*l1*", "meter.l1_power*r"].map(takes), [false; 5]);
    }
}
