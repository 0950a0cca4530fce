//! The configuration file. docs/bridge.md describes its keys.

mod source;

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::de::{self, DeserializeOwned};
use serde::{Deserialize, Deserializer};
use serde_json::Value as Json;
use ureq::http::Uri;

use crate::credentials::{Secret, read_text};
use crate::mqtt::patterns::Patterns;
use crate::mqtt::topics;
use crate::tls::{Fingerprint, Trust};
pub use source::{Condition, Field, Header, SourceConfig};

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub image: Option<String>,
    pub mqtt: Option<Mqtt>,
    pub home_assistant: Option<HomeAssistantConfig>,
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
    pub fingerprint: Option<Fingerprint>,
    pub client_id: Option<String>,
    pub publish: Option<String>,
    #[serde(default, with = "humantime_serde")]
    pub publish_every: Option<Duration>,
    pub discovery: Option<String>,
    pub points: Option<Patterns>,
    #[serde(default)]
    pub settable: Patterns,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct HomeAssistantConfig {
    pub url: String,
    pub token: Secret,
    pub ca_file: Option<PathBuf>,
    pub fingerprint: Option<Fingerprint>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Web {
    pub listen: SocketAddr,
    #[serde(default)]
    pub hosts: Vec<String>,
    pub proxy: Option<IpAddr>,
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
        let (mut paths, mut secrets) = (Vec::new(), Vec::new());
        if let Some(mqtt) = &mut self.mqtt {
            paths.extend(&mut mqtt.ca_file);
            secrets.extend(&mut mqtt.password);
        }
        if let Some(home_assistant) = &mut self.home_assistant {
            paths.extend(&mut home_assistant.ca_file);
            secrets.push(&mut home_assistant.token);
        }
        for source in &mut self.sources {
            paths.extend(&mut source.ca_file);
            let in_headers =
                source.headers.values_mut().filter_map(|it| if let Header::Secret(it) = it { Some(it) } else { None });
            secrets.extend(source.password.iter_mut().chain(&mut source.token).chain(in_headers));
        }
        for path in paths.into_iter().chain(secrets.into_iter().filter_map(Secret::path)) {
            *path = folder.join(&path);
        }
    }

    fn check(&self) -> Result<(), String> {
        if let Some(mqtt) = &self.mqtt {
            mqtt.check().map_err(|cause| format!("[mqtt]: {cause}"))?;
        }
        if let Some(it) = &self.home_assistant {
            parse_url(&it.url, ["http", "https"], it.trust()).map_err(|cause| format!("[home_assistant]: {cause}"))?;
        }
        for (number, source) in (1..).zip(&self.sources) {
            source.check(self).map_err(|cause| format!("[[source]] {number}: {cause}"))?;
        }
        Ok(())
    }
}

impl HomeAssistantConfig {
    pub fn trust(&self) -> Trust<'_> {
        Trust { ca_file: self.ca_file.as_deref(), fingerprint: self.fingerprint }
    }
}

impl Mqtt {
    pub fn trust(&self) -> Trust<'_> {
        Trust { ca_file: self.ca_file.as_deref(), fingerprint: self.fingerprint }
    }

    fn check(&self) -> Result<(), String> {
        let url = parse_url(&self.url, ["mqtt", "mqtts"], self.trust())?;
        require(url.path().len() <= 1 && url.query().is_none(), "`url` ends after the port")?;
        for (key, prefix) in [("publish", &self.publish), ("discovery", &self.discovery)] {
            let valid = prefix.as_deref().is_none_or(topics::is_prefix);
            require(valid, &format!("`{key}` must be the start of a topic, without +, # or a final /"))?;
        }
        let is_about_publishing = self.discovery.is_some() || self.points.is_some() || !self.settable.0.is_empty();
        require(!is_about_publishing || self.publish.is_some(), "`discovery`, `points` and `settable` need `publish`")?;
        require(self.password.is_none() || self.username.is_some(), "`password` needs `username`")?;
        check_interval("publish_every", self.publish_every)
    }
}

/// A list of one needs no brackets.
pub fn one_or_several<'de, D: Deserializer<'de>, T: DeserializeOwned>(deserializer: D) -> Result<Vec<T>, D::Error> {
    let all = match Json::deserialize(deserializer)? {
        Json::Array(all) => all,
        one => vec![one],
    };
    all.into_iter().map(|one| serde_json::from_value(one).map_err(de::Error::custom)).collect()
}

fn require(holds: bool, otherwise: &str) -> Result<(), String> {
    if holds { Ok(()) } else { Err(otherwise.into()) }
}

fn check_interval(key: &str, interval: Option<Duration>) -> Result<(), String> {
    let allowed = Duration::from_millis(10)..=Duration::from_secs(24 * 3600);
    require(interval.is_none_or(|it| allowed.contains(&it)), &format!("`{key}` must be from 10ms to 24h"))
}

/// The errors do not quote the URL, which may hold a password.
fn parse_url(text: &str, [plain, tls]: [&str; 2], trust: Trust<'_>) -> Result<Uri, String> {
    let form = format!("`url` must look like {plain}://HOST:PORT or {tls}://HOST:PORT");
    let url: Uri = text.parse().map_err(|_| &form)?;
    let authority = url.authority().ok_or(&form)?.as_str();
    require(!authority.contains('@'), "`url` may not hold a user or password; use `username` and `password`")?;
    let host = url.host().unwrap_or_default();
    require(!host.is_empty() && (authority == host || url.port_u16().is_some()), &form)?;
    require([Some(plain), Some(tls)].contains(&url.scheme_str()), &form)?;
    let is_secure = url.scheme_str() == Some(tls);
    require(is_secure || !trust.is_given(), &format!("`ca_file` and `fingerprint` need a `url` with {tls}://"))?;
    require(trust.ca_file.is_none() || trust.fingerprint.is_none(), "give `ca_file` or `fingerprint`, not both")?;
    Ok(url)
}
