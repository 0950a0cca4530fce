//! The keys of a `[[source]]`.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use serde::de::{self, MapAccess};
use serde::{Deserialize, Deserializer};
use serde_json::Value as Json;

use super::{Config, check_interval, one_or_several, parse_url, require};
use crate::credentials::Secret;
use crate::mqtt::topics;
use crate::tls::{Fingerprint, Trust};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SourceConfig {
    pub topic: Option<String>,
    pub url: Option<String>,
    pub entities: Option<BTreeMap<String, Field>>,
    #[serde(default, with = "humantime_serde")]
    pub every: Option<Duration>,
    #[serde(default, with = "humantime_serde")]
    pub timeout: Option<Duration>,
    pub username: Option<String>,
    pub password: Option<Secret>,
    pub token: Option<Secret>,
    pub ca_file: Option<PathBuf>,
    pub fingerprint: Option<Fingerprint>,
    #[serde(default)]
    pub headers: BTreeMap<String, Header>,
    pub slave: Option<u8>,
    pub alive: Option<Condition>,
    #[serde(default, deserialize_with = "one_or_several")]
    pub valid: Vec<Condition>,
    pub clock: Option<String>,
    #[serde(default)]
    pub set: BTreeMap<String, Field>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "a header is text in quotes, { file = \"PATH\" } or { env = \"VARIABLE\" }")]
pub enum Header {
    Text(String),
    Secret(Secret),
}

/// Where a source has one value, and how to convert it.
#[derive(Clone, Default, Deserialize)]
#[serde(deny_unknown_fields, remote = "Self")]
pub struct Field {
    /// An entity's id, or a JSON pointer, which is empty for the whole payload.
    #[serde(default)]
    pub from: String,
    pub scale: Option<f64>,
    pub offset: Option<f64>,
    /// For a value that brings none, or one that is not known.
    pub unit: Option<String>,
    /// A bare number is refused, where it would be taken to be in the point's unit.
    #[serde(default)]
    pub require_unit: bool,
    #[serde(default)]
    pub optional: bool,
    #[serde(default)]
    pub words: BTreeMap<String, f64>,
}

/// What a payload must say.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Condition {
    /// Only for `alive`.
    pub topic: Option<String>,
    #[serde(default)]
    pub from: String,
    pub is: Option<Json>,
    pub not: Option<Json>,
}

impl SourceConfig {
    pub fn fields(&self) -> &BTreeMap<String, Field> {
        self.entities.as_ref().unwrap_or(&self.set)
    }

    pub fn trust(&self) -> Trust<'_> {
        Trust { ca_file: self.ca_file.as_deref(), fingerprint: self.fingerprint }
    }

    pub(super) fn check(&self, config: &Config) -> Result<(), String> {
        match (&self.topic, &self.url, &self.entities) {
            (Some(topic), None, None) => self.check_topic(topic, config)?,
            (None, Some(url), None) => self.check_url(url)?,
            (None, None, Some(entities)) => self.check_entities(entities, config)?,
            _ => return Err("give one of `topic`, `url` and `entities`".into()),
        }
        let has_http_keys = self.every.or(self.timeout).is_some()
            || self.password.as_ref().or(self.token.as_ref()).is_some()
            || self.username.is_some()
            || self.trust().is_given()
            || !self.headers.is_empty();
        require(
            self.url.is_some() || !has_http_keys,
            "`every`, `timeout`, `headers`, `ca_file`, `fingerprint` and credentials go with a `url`; a broker's are in \
             [mqtt], and Home Assistant's in [home_assistant]",
        )?;
        require(self.topic.is_some() || self.alive.is_none(), "`alive` goes with a `topic`")?;
        require(!self.fields().is_empty(), "`set` names no point")?;
        for (point, field) in self.fields() {
            let numbers = field.scale.iter().chain(&field.offset).chain(field.words.values());
            require(
                numbers.into_iter().all(|number| number.is_finite()) && field.scale != Some(0.0),
                &format!("{point}: `scale`, `offset` and `words` must be finite, and `scale` not 0"),
            )?;
        }
        self.set.iter().try_for_each(|(point, field)| check_pointer(point, &field.from))?;
        self.clock.iter().try_for_each(|clock| check_pointer("clock", clock))?;
        require(
            self.valid.iter().all(|it| it.topic.is_none()),
            "`valid` looks into the message, and takes no `topic`",
        )?;
        self.valid.iter().try_for_each(|condition| condition.check("valid"))
    }

    fn check_url(&self, url: &str) -> Result<(), String> {
        parse_url(url, ["http", "https"], self.trust())?;
        require(self.password.is_some() == self.username.is_some(), "`username` and `password` go together")?;
        require(self.token.is_none() || self.password.is_none(), "give `token` or `password`, not both")?;
        let has_own_login = self.headers.keys().any(|name| name.eq_ignore_ascii_case("authorization"));
        let has_login = self.token.is_some() || self.password.is_some();
        require(!(has_own_login && has_login), "`token` and `password` make the Authorization header; give only one")?;
        check_interval("every", self.every)?;
        check_interval("timeout", self.timeout)
    }

    fn check_topic(&self, topic: &str, config: &Config) -> Result<(), String> {
        require(config.mqtt.is_some(), "a `topic` needs [mqtt] with the broker's `url`")?;
        require(topics::is_filter(topic), "`topic` is not an MQTT topic or filter")?;
        let feeds_back = config.publish_prefix().is_some_and(|prefix| topics::matches_values(topic, prefix));
        require(!feeds_back, "`topic` takes in what `publish` sends out, which would keep old values fresh")?;
        let Some(alive) = &self.alive else { return Ok(()) };
        let is_one_topic = alive.topic.as_deref().is_some_and(|it| topics::is_filter(it) && !it.contains(['+', '#']));
        require(is_one_topic, "`alive` needs the `topic` of the device's last will, without + or #")?;
        alive.check("alive")
    }

    fn check_entities(&self, entities: &BTreeMap<String, Field>, config: &Config) -> Result<(), String> {
        require(config.home_assistant.is_some(), "`entities` need [home_assistant] with its `url` and `token`")?;
        let has_message_keys = !self.set.is_empty() || !self.valid.is_empty() || self.clock.is_some();
        require(!has_message_keys, "`set`, `valid` and `clock` go with a `topic` or a `url`")?;
        require(!entities.is_empty(), "`entities` names no point")?;
        // Home Assistant refuses the whole subscription for one id that breaks its rule.
        let is_word = |word: &str| {
            let has_plain_letters = word.bytes().all(|it| matches!(it, b'a'..=b'z' | b'0'..=b'9' | b'_'));
            has_plain_letters && !word.is_empty() && word.trim_matches('_') == word
        };
        let is_id = |id: &str| {
            id.split_once('.').is_some_and(|(domain, name)| is_word(domain) && !domain.contains("__") && is_word(name))
        };
        match entities.iter().find(|(_, field)| !is_id(&field.from)) {
            Some((point, _)) => Err(format!("{point}: give an entity's id, such as \"sensor.grid_power\"")),
            None => Ok(()),
        }
    }
}

impl Condition {
    fn check(&self, key: &str) -> Result<(), String> {
        check_pointer(key, &self.from)?;
        let is_one_value = self.is.as_ref().xor(self.not.as_ref()).is_some_and(|it| !it.is_array() && !it.is_object());
        require(is_one_value, &format!("`{key}` needs either `is` or `not`, with a word, a number, true or false"))
    }
}

fn check_pointer(key: &str, from: &str) -> Result<(), String> {
    let advice = format!("{key}: a JSON pointer starts with /; write \"/{}\"", from.replace('.', "/"));
    require(from.is_empty() || from.starts_with('/'), &advice)
}

/// A field is a table, or its `from` alone.
impl<'de> Deserialize<'de> for Field {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;

        impl<'de> de::Visitor<'de> for Visitor {
            type Value = Field;

            fn expecting(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
                out.write_str("a JSON pointer or an entity's id, or a table with that as `from`")
            }

            fn visit_str<E>(self, from: &str) -> Result<Field, E> {
                Ok(Field { from: from.into(), ..Field::default() })
            }

            fn visit_map<M: MapAccess<'de>>(self, table: M) -> Result<Field, M::Error> {
                Field::deserialize(de::value::MapAccessDeserializer::new(table))
            }
        }

        deserializer.deserialize_any(Visitor)
    }
}
