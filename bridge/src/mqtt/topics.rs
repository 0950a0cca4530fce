//! Topic names and filters.

use std::fmt::Display;

use rtud_image::SlaveId;

/// Brokers drop a client that sends a control character or a Unicode noncharacter in a topic.
fn is_forbidden(letter: char) -> bool {
    letter.is_control() || ('\u{FDD0}'..='\u{FDEF}').contains(&letter) || u32::from(letter) & 0xFFFE == 0xFFFE
}

pub fn is_filter(filter: &str) -> bool {
    filter.len() <= 1024 && !filter.contains(is_forbidden) && rumqttc::valid_filter(filter)
}

pub fn is_prefix(prefix: &str) -> bool {
    is_filter(prefix) && !prefix.contains(['+', '#']) && !prefix.ends_with('/')
}

/// Unlike rumqttc's, this takes topics that begin with `$` or with a letter outside ASCII.
pub fn matches(filter: &str, topic: &str) -> bool {
    if topic.starts_with('$') && filter.starts_with(['+', '#']) {
        return false;
    }
    let mut levels = topic.split('/');
    for wanted in filter.split('/') {
        if wanted == "#" {
            return true;
        }
        if !levels.next().is_some_and(|level| wanted == "+" || wanted == level) {
            return false;
        }
    }
    levels.next().is_none()
}

/// Whether `filter` matches any PREFIX/SLAVE/POINT.
pub fn matches_values(filter: &str, prefix: &str) -> bool {
    let mut rest = filter.split('/').skip(prefix.split('/').count());
    let slave = rest.next().filter(|level| level.parse::<u8>().is_ok()).unwrap_or("1");
    matches(filter, &format!("{prefix}/{slave}/{}", rest.next().unwrap_or("point")))
}

pub fn value(prefix: &str, slave: impl Display, name: &str) -> String {
    format!("{prefix}/{slave}/{}", level(name))
}

/// The slave and the last level of a value's topic.
pub fn split_value<'a>(prefix: &str, topic: &'a str) -> Option<(SlaveId, &'a str)> {
    let (id, level) = topic.strip_prefix(prefix)?.strip_prefix('/')?.split_once('/')?;
    Some((id.parse().ok()?, level))
}

pub fn status(prefix: &str) -> String {
    format!("{prefix}/status")
}

/// These list the values' topics, a few in each. With "" for `number`, it is what they start with.
pub fn index(prefix: &str, number: impl Display) -> String {
    format!("{prefix}/index-{number}")
}

/// A slave's id in Home Assistant. The prefix tells this board's slaves from another's.
pub fn device(prefix: &str, slave: impl Display) -> String {
    format!("{}_{slave}", identifier(prefix))
}

/// A name as one level of a topic. What a topic cannot hold is percent-encoded.
pub fn level(name: &str) -> String {
    escape(name, '%', |letter| !is_forbidden(letter) && !"/+#%".contains(letter))
}

/// A name in the few characters that Home Assistant allows in an id. Different names give different ids.
pub fn identifier(name: &str) -> String {
    escape(name, '-', |letter| letter.is_ascii_alphanumeric() || letter == '_')
}

fn escape(name: &str, marker: char, keeps: impl Fn(char) -> bool) -> String {
    let mut escaped = String::new();
    for letter in name.chars() {
        if keeps(letter) {
            escaped.push(letter);
        } else {
            escaped.extend(letter.to_string().bytes().map(|byte| format!("{marker}{byte:02X}")));
        }
    }
    escaped
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn filters_match_as_the_standard_says() {
        for (filter, topic) in [("a/#", "a"), ("+/b", "ü/b"), ("$SYS/+", "$SYS/x"), ("a/+", "a/")] {
            assert!(matches(filter, topic), "{filter} {topic}");
        }
        for (filter, topic) in [("a/+", "a"), ("a", "a/b"), ("#", "$SYS/x")] {
            assert!(!matches(filter, topic), "{filter} {topic}");
        }
    }

    #[test]
    fn a_filter_that_would_feed_values_back_is_recognised() {
        for filter in ["#", "home/rtud/#", "home/+/17/power", "home/rtud/+/+"] {
            assert!(matches_values(filter, "home/rtud"), "{filter}");
        }
        for filter in ["home/rtud/17/power/set", "home/rtud/set/power", "home/other/#"] {
            assert!(!matches_values(filter, "home/rtud"), "{filter}");
        }
    }
}
