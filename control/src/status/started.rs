//! How the service was started, so that advice names the way that its user has.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Started {
    /// Its configuration file.
    pub config: Option<String>,
    /// The systemd unit that runs it.
    pub unit: Option<String>,
    /// The flags that override the file, such as `--slave`.
    pub flags: Vec<String>,
    /// It is part of the Home Assistant app, whose options are named after the flags.
    pub app: bool,
}

impl Started {
    /// Set for the programs of the Home Assistant app.
    pub const APP_VARIABLE: &str = "RTUD_APP";

    /// How to change a setting that has both a key and a flag, each given with its value.
    pub fn change(&self, key: &str, flag: &str) -> String {
        let is_overridden = self.flags.iter().any(|given| flag.split(' ').any(|word| word == given));
        match (&self.config, &self.unit) {
            (Some(_), _) if !is_overridden => self.edit(&format!("set {key}")),
            (_, Some(unit)) => format!("give {flag} in the unit {unit}, and restart it"),
            (_, None) if self.app => format!("set {} in the app's configuration, and restart it", as_options(flag)),
            (_, None) => format!("start rtud with {flag}"),
        }
    }

    /// Where to do `what`, for which there is no flag.
    pub fn edit(&self, what: &str) -> String {
        match (&self.config, &self.unit) {
            (Some(file), Some(unit)) => format!("{what} in {file}, and run `sudo systemctl reload {unit}`"),
            (None, _) if self.app => format!("give the app a default.toml, and {what} there (see its documentation)"),
            (Some(file), None) => format!("{what} in {file}, and restart rtud"),
            (None, _) => format!("start rtud with a --config file, and {what} there (docs/configuration.md)"),
        }
    }

    pub fn stop(&self) -> String {
        self.unit.as_ref().map_or("stop rtud".into(), |unit| format!("run `sudo systemctl stop {unit}`"))
    }

    /// What to do once it has gone.
    pub fn revive(&self) -> String {
        match &self.unit {
            Some(unit) => format!("see why with `journalctl -u {unit}`, and run `sudo systemctl start {unit}`"),
            None if self.app => "see why in the app's log".into(),
            None => "start `rtud serve` again".into(),
        }
    }
}

/// "--slave 2" as "`slave` to 2". The app always gives the flags that have no value.
fn as_options(flags: &str) -> String {
    let pairs = flags.split("--").filter_map(|flag| flag.trim().split_once(' '));
    pairs.map(|(name, value)| format!("`{name}` to {value}")).collect::<Vec<_>>().join(" and ")
}
