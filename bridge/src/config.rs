//! The configuration file. docs/bridge.md describes its keys.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::de::{self, MapAccess};
use serde::{Deserialize, Deserializer};
use ureq::http::Uri;

use crate::credentials::{Secret, read_text};
use crate::mqtt::topics;

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub image: Option<String>,
    pub mqtt: Option<Mqtt>,
    #[serde(default, rename = "source")]
    pub sources: Vec<SourceConfig>,
    pub web: Option<Web>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Mqtt {
    pub url: String,
    pub username: Option<String>,
    pub password: Option<Secret>,
    pub ca_file: Option<PathBuf>,
    pub client_id: Option<String>,
    pub publish: Option<String>,
    #[serde(default, with = "humantime_serde")]
    pub publish_every: Option<Duration>,
    pub discovery: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SourceConfig {
    pub topic: Option<String>,
    pub url: Option<String>,
    #[serde(default, with = "humantime_serde")]
    pub every: Option<Duration>,
    #[serde(default, with = "humantime_serde")]
    pub timeout: Option<Duration>,
    pub username: Option<String>,
    pub password: Option<Secret>,
    pub token: Option<Secret>,
    pub ca_file: Option<PathBuf>,
    pub slave: Option<u8>,
    pub set: BTreeMap<String, Field>,
}

/// Where a payload holds one value, and how to convert it.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields, remote = "Self")]
pub struct Field {
    /// A JSON pointer; empty for the whole payload.
    #[serde(default)]
    pub from: String,
    pub scale: Option<f64>,
    pub offset: Option<f64>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Web {
    pub listen: SocketAddr,
    #[serde(default)]
    pub hosts: Vec<String>,
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, String> {
        let text = read_text(path)?;
        let mut config: Self = toml::from_str(&text).map_err(|cause| {
            // The parser's own display quotes the line, which may hold a password.
            let start = cause.span().map_or(0, |span| span.start);
            let line = 1 + text.bytes().take(start).filter(|&byte| byte == b'\n').count();
            format!("{}:{line}: {}", path.display(), cause.message())
        })?;
        config.check().map_err(|cause| format!("{}: {cause}", path.display()))?;
        config.resolve_paths(path.parent().unwrap_or(path));
        Ok(config)
    }

    pub fn image(&self) -> &str {
        self.image.as_deref().unwrap_or("default")
    }

    pub fn publish_prefix(&self) -> Option<&str> {
        self.mqtt.as_ref()?.publish.as_deref()
    }

    fn resolve_paths(&mut self, folder: &Path) {
        let mut paths = Vec::new();
        if let Some(mqtt) = &mut self.mqtt {
            paths.extend([mqtt.ca_file.as_mut(), Secret::path(&mut mqtt.password)]);
        }
        for source in &mut self.sources {
            paths.extend([
                source.ca_file.as_mut(),
                Secret::path(&mut source.password),
                Secret::path(&mut source.token),
            ]);
        }
        for path in paths.into_iter().flatten() {
            *path = folder.join(&path);
        }
    }

    fn check(&self) -> Result<(), String> {
        if let Some(mqtt) = &self.mqtt {
            mqtt.check().map_err(|cause| format!("[mqtt]: {cause}"))?;
        }
        for (number, source) in (1..).zip(&self.sources) {
            source.check(self).map_err(|cause| format!("[[source]] {number}: {cause}"))?;
        }
        Ok(())
    }
}

impl Mqtt {
    fn check(&self) -> Result<(), String> {
        let url = parse_url(&self.url, ["mqtt", "mqtts"], self.ca_file.is_some())?;
        require(url.path().len() <= 1 && url.query().is_none(), "`url` ends after the port")?;
        for (key, prefix) in [("publish", &self.publish), ("discovery", &self.discovery)] {
            let valid = prefix.as_deref().is_none_or(topics::is_prefix);
            require(valid, &format!("`{key}` must be the start of a topic, without +, # or a final /"))?;
        }
        require(self.discovery.is_none() || self.publish.is_some(), "`discovery` needs `publish`")?;
        require(self.password.is_none() || self.username.is_some(), "`password` needs `username`")?;
        check_interval("publish_every", self.publish_every)
    }
}

impl SourceConfig {
    fn check(&self, config: &Config) -> Result<(), String> {
        match (&self.topic, &self.url) {
            (Some(topic), None) => self.check_topic(topic, config)?,
            (None, Some(url)) => {
                parse_url(url, ["http", "https"], self.ca_file.is_some())?;
                require(self.password.is_some() == self.username.is_some(), "`username` and `password` go together")?;
                require(self.token.is_none() || self.password.is_none(), "give `token` or `password`, not both")?;
                check_interval("every", self.every)?;
                check_interval("timeout", self.timeout)?;
            }
            _ => return Err("give either `topic` or `url`".into()),
        }
        require(!self.set.is_empty(), "`set` names no point")?;
        for (point, Field { from, scale, offset }) in &self.set {
            if !from.is_empty() && !from.starts_with('/') {
                return Err(format!("{point}: a JSON pointer starts with /; write \"/{}\"", from.replace('.', "/")));
            }
            let finite = [scale, offset].into_iter().flatten().all(|number| number.is_finite());
            require(
                finite && *scale != Some(0.0),
                &format!("{point}: `scale` and `offset` must be finite, and `scale` not 0"),
            )?;
        }
        Ok(())
    }

    fn check_topic(&self, topic: &str, config: &Config) -> Result<(), String> {
        require(config.mqtt.is_some(), "a `topic` needs [mqtt] with the broker's `url`")?;
        require(topics::is_filter(topic), "`topic` is not an MQTT topic or filter")?;
        let has_http_keys = self.every.or(self.timeout).is_some()
            || self.password.as_ref().or(self.token.as_ref()).is_some()
            || self.username.is_some()
            || self.ca_file.is_some();
        require(
            !has_http_keys,
            "`every`, `timeout`, `ca_file` and credentials go with a `url`; a broker's are in [mqtt]",
        )?;
        let feeds_back = config.publish_prefix().is_some_and(|prefix| topics::matches_values(topic, prefix));
        require(!feeds_back, "`topic` takes in what `publish` sends out, which would keep old values fresh")
    }
}

fn require(holds: bool, otherwise: &str) -> Result<(), String> {
    if holds { Ok(()) } else { Err(otherwise.into()) }
}

fn check_interval(key: &str, interval: Option<Duration>) -> Result<(), String> {
    let allowed = Duration::from_millis(10)..=Duration::from_secs(24 * 3600);
    require(interval.is_none_or(|it| allowed.contains(&it)), &format!("`{key}` must be from 10ms to 24h"))
}

/// The errors do not quote the URL, which may hold a password.
fn parse_url(text: &str, [plain, tls]: [&str; 2], has_ca_file: bool) -> Result<Uri, String> {
    let form = format!("`url` must look like {plain}://HOST:PORT or {tls}://HOST:PORT");
    let url: Uri = text.parse().map_err(|_| &form)?;
    let authority = url.authority().ok_or(&form)?.as_str();
    require(!authority.contains('@'), "`url` may not hold a user or password; use `username` and `password`")?;
    let host = url.host().unwrap_or_default();
    require(!host.is_empty() && (authority == host || url.port_u16().is_some()), &form)?;
    require([Some(plain), Some(tls)].contains(&url.scheme_str()), &form)?;
    require(!has_ca_file || url.scheme_str() == Some(tls), &format!("`ca_file` needs a `url` with {tls}://"))?;
    Ok(url)
}

/// A field is a table, or its `from` alone.
impl<'de> Deserialize<'de> for Field {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;

        impl<'de> de::Visitor<'de> for Visitor {
            type Value = Field;

            fn expecting(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
                out.write_str("a JSON pointer, or a table with `from`, `scale` and `offset`")
            }

            fn visit_str<E>(self, from: &str) -> Result<Field, E> {
                Ok(Field { from: from.into(), scale: None, offset: None })
            }

            fn visit_map<M: MapAccess<'de>>(self, table: M) -> Result<Field, M::Error> {
                Field::deserialize(de::value::MapAccessDeserializer::new(table))
            }
        }

        deserializer.deserialize_any(Visitor)
    }
}
