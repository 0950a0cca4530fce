//! The built-in energy meters. Each is a configuration file in `profiles/`.
//!
//! A line `# include NAME` in one stands for `profiles/parts/NAME.toml`, so that what meters share is written once.

use std::path::Path;
use std::sync::{Arc, OnceLock};

use rtud_image::SlaveId;

use super::keys;
use super::source::{Source, quoted};
use super::toml::{Document, Section};

macro_rules! files {
    ($folder:literal: $($name:literal)*) => {
        [$(($name, include_str!(concat!("../../profiles/", $folder, $name, ".toml")))),*]
    };
}

const PARTS: [(&str, &str); 8] =
    files!("parts/": "electrical" "reactive-energy" "quadrants" "eastron" "eastron-1" "eastron-3" "gavazzi" "sunspec");
const METERS: [(&str, &str); 14] = files!("": "sdm630" "sdm72" "sdm120" "sdm230" "dtsu666" "dtsu666-h" "ddsu666"
    "sungrow-dtsu666" "em24" "em340" "em24-ethernet" "wattnode" "sunspec-203" "sunspec-213");
const SOUND: &str = "the tests load every profile";

pub struct Profile {
    pub name: &'static str,
    file: &'static str,
    source: OnceLock<Arc<Source>>,
    document: OnceLock<Document<'static>>,
}

impl Profile {
    pub fn all() -> &'static [Self] {
        static ALL: OnceLock<[Profile; METERS.len()]> = OnceLock::new();
        ALL.get_or_init(|| {
            METERS.map(|(name, file)| Self { name, file, source: OnceLock::new(), document: OnceLock::new() })
        })
    }

    pub fn find(name: &str) -> Result<&'static Self, String> {
        let names = || Self::all().iter().map(|profile| profile.name);
        Self::all().iter().find(|profile| profile.name.eq_ignore_ascii_case(name)).ok_or_else(|| {
            let guess =
                keys::nearest(name, names()).map(|meant| format!("did you mean \"{meant}\"? ")).unwrap_or_default();
            format!(
                "there is no profile {}; {guess}`rtud profiles` describes them: {}",
                quoted(name),
                crate::list(names())
            )
        })
    }

    /// The meter and its masters, from the file's first line.
    pub fn summary(&self) -> &'static str {
        self.file.lines().next().unwrap_or_default().trim_start_matches("# ")
    }

    /// The whole configuration.
    pub fn text(&self) -> String {
        let expand = |line: &'static str| match line.trim().strip_prefix("# include ") {
            Some(name) => PARTS.iter().find(|(part, _)| *part == name).expect(SOUND).1,
            None => line,
        };
        self.file.split_inclusive('\n').map(expand).collect()
    }

    /// A configuration with the meter's line, and a slave of this profile under `ids`, or under its usual id.
    pub(super) fn config_for(&self, ids: &[SlaveId]) -> String {
        let (line, _) = self.file.split_once("[[slave]]").expect(SOUND);
        let ids = if ids.is_empty() { String::new() } else { format!("id = [{}]", crate::list(ids)) };
        format!("{line}[[slave]]\nprofile = \"{}\"\n{ids}", self.name)
    }

    pub(super) fn slave_section(&'static self) -> Section<'static> {
        let source = self.source.get_or_init(|| Source::new(Path::new(&format!("profile {}", self.name)), self.text()));
        let top = Section::top(self.document.get_or_init(|| Document::parse(source).expect(SOUND))).expect(SOUND);
        top.each("slave").next().and_then(|slave| slave.section(&keys::SLAVE).ok()).expect(SOUND)
    }

    pub fn usual_id(&'static self) -> SlaveId {
        self.slave_section().get("id").and_then(|id| id.parsed().ok()).expect(SOUND)
    }
}
