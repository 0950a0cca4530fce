//! Takes values out of a message. Errors never quote it, since a server's reply can hold a token.

use std::borrow::Cow;

use rtud_image::Value;
use serde_json::Value as Json;

use super::convert::{NO_VALUE, Raw};
use crate::config::Condition;

pub const MAX_BYTES: usize = 256 * 1024;
pub const TOO_LARGE: &str = "the payload is larger than 256 KiB";
/// What C and Arduino print for a number that is none. JSON has no such words.
const NOT_NUMBERS: [&str; 4] = ["nan", "inf", "infinity", "ovf"];

pub struct Payload<'a> {
    text: Cow<'a, str>,
    json: serde_json::Result<Json>,
    /// It is not UTF-8, so a replacement character in it stands for some unknown letter.
    is_lossy: bool,
}

pub enum Absent {
    /// The message is about something else.
    Missing(String),
    Unreadable(String),
}

impl From<Absent> for String {
    fn from((Absent::Missing(cause) | Absent::Unreadable(cause)): Absent) -> Self {
        cause
    }
}

impl<'a> Payload<'a> {
    pub fn new(bytes: &'a [u8]) -> Result<Self, String> {
        if bytes.len() > MAX_BYTES {
            return Err(TOO_LARGE.into());
        }
        let text = String::from_utf8_lossy(bytes.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(bytes).trim_ascii());
        let json = match text.bytes().next() {
            None => return Err("the payload is empty".into()),
            Some(b'<') => return Err("the payload is HTML or XML, such as a login page".into()),
            Some(b'{' | b'[') => serde_json::from_str(&text).or_else(|_| serde_json::from_str(&with_nulls(&text))),
            Some(_) => serde_json::from_str(&text),
        };
        Ok(Self { is_lossy: matches!(text, Cow::Owned(_)), text, json })
    }

    /// The one value that the pointer `from` leads to.
    pub fn find(&self, from: &str) -> Result<Raw, Absent> {
        let (place, unreadable) = (place(from), |cause| Err(Absent::Unreadable(cause)));
        let found = match &self.json {
            Ok(json) => json.pointer(from).ok_or_else(|| Absent::Missing(missing(json, from)))?,
            Err(_) if from.is_empty() => &Json::from(self.text.trim()),
            Err(_) if NO_VALUE.contains(&&*self.text) => {
                return unreadable(format!("the payload is \"{}\"", self.text));
            }
            Err(cause) => return unreadable(format!("the payload is not JSON: {cause}")),
        };
        let text = match found {
            Json::String(text) => text.trim().into(),
            Json::Array(_) | Json::Object(_) => {
                return unreadable(format!("{place} holds several values; point at one"));
            }
            Json::Number(_) if from.is_empty() => self.text.to_string(),
            scalar => scalar.to_string(),
        };
        if self.is_lossy && text.contains(char::REPLACEMENT_CHARACTER) {
            return unreadable(format!("{place} is not UTF-8 text"));
        }
        let (unit, is_surely_its_unit) = self.unit_beside(from).unzip();
        Ok(Raw { text, unit: unit.map(Into::into), unit_may_be_anothers: is_surely_its_unit == Some(false) })
    }

    /// The unit that stands beside a value, and whether it can only be that value's.
    fn unit_beside(&self, from: &str) -> Option<(&str, bool)> {
        let (parent, key) = from.rsplit_once('/')?;
        let object = match self.json.as_ref().ok()?.pointer(parent)? {
            Json::Object(object) => object,
            // An array may mix what it measures.
            _ => return self.unit_beside(parent).map(|(unit, _)| (unit, false)),
        };
        let of_entity = || object.get("attributes").filter(|_| key == "state")?.get("unit_of_measurement")?.as_str();
        let named = |fits: &dyn Fn(&str) -> bool| object.iter().find(|(name, _)| fits(name))?.1.as_str();
        let own = |name: &str| name.strip_prefix(key).is_some_and(|rest| is_among(rest, &["_unit", "unit"]));
        if let Some(unit) = of_entity().or_else(|| named(&own)) {
            return Some((unit, true));
        }
        let unit = named(&|name| is_among(name, &["unit", "units", "uom", "unit_of_measurement"]))?;
        let is_number = |it: &Json| it.is_number() || it.as_str().is_some_and(|text| text.parse::<f64>().is_ok());
        let is_alone = object.iter().all(|(name, it)| name == key || !(is_number(it) || it.is_array() || it.is_null()));
        Some((unit, is_alone || is_among(key, &["value", "val", "state"])))
    }

    /// Says why not, unless it meets `condition`.
    pub fn check(&self, condition: &Condition) -> Result<(), String> {
        let Raw { text, .. } = self.find(&condition.from)?;
        let is = |wanted: &Json| {
            let wanted = wanted.as_str().map_or_else(|| wanted.to_string(), Into::into);
            let number = |text: &str| Value::parse_number(text)?.as_f64();
            text.eq_ignore_ascii_case(&wanted) || number(&text).is_some_and(|it| number(&wanted) == Some(it))
        };
        match (&condition.is, &condition.not) {
            (Some(wanted), _) if !is(wanted) => Err(format!("{} is not {wanted}", place(&condition.from))),
            (_, Some(unwanted)) if is(unwanted) => Err(format!("{} is {unwanted}", place(&condition.from))),
            (_, Some(_)) if is_among(&text, &NO_VALUE) => Err(format!("{} has no value", place(&condition.from))),
            _ => Ok(()),
        }
    }
}

/// What a message calls the place of a value.
pub fn place(from: &str) -> &str {
    if from.is_empty() { "the payload" } else { from }
}

pub fn is_among(word: &str, words: &[&str]) -> bool {
    words.iter().any(|known| known.eq_ignore_ascii_case(word))
}

/// `text` with null in place of each bare `nan` and its like.
fn with_nulls(text: &str) -> String {
    let (mut mended, mut in_string, mut is_escaped) = (String::new(), false, false);
    let is_delimiter = |letter: char| "\"\\,:]}[".contains(letter);
    for piece in text.split_inclusive(is_delimiter) {
        let word = piece.strip_suffix(is_delimiter).unwrap_or(piece);
        let end = &piece[word.len()..];
        let is_no_number = !in_string && is_among(word.trim().trim_start_matches(['-', '+']), &NOT_NUMBERS);
        mended.extend([if is_no_number { "null" } else { word }, end]);
        let is_literal = is_escaped && word.is_empty();
        in_string ^= end == "\"" && !is_literal;
        is_escaped = end == "\\" && !is_literal;
    }
    mended
}

/// Says how far a pointer leads, and which keys are there.
fn missing(json: &Json, pointer: &str) -> String {
    let mut parents = pointer.rmatch_indices('/').map(|(at, _)| &pointer[..at]);
    match parents.find_map(|parent| Some((parent, json.pointer(parent)?))) {
        Some((parent, Json::Object(fields))) if !fields.is_empty() => {
            let keys: Vec<_> = fields.keys().take(12).map(|key| format!("{parent}/{key:.40}")).collect();
            format!("the payload has no {pointer}; it has {}", keys.join(", "))
        }
        _ => format!("the payload has no {pointer}"),
    }
}
