//! What is to run, as a folder of configuration files has it.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

pub type Flags = Vec<OsString>;

pub struct Plan {
    pub service: Flags,
    pub bridge: Option<Flags>,
    pub is_app: bool,
    /// The id that the app's options give the meter.
    pub id: Option<u8>,
}

impl Plan {
    pub fn of_folder(folder: &Path) -> Result<Self, String> {
        let absent = || format!("{} has no default.toml; put the service's configuration there", folder.display());
        let service = config_flags(service_file(folder).ok_or_else(absent)?);
        Ok(Self { service, bridge: bridge_file(folder).map(config_flags), is_app: false, id: None })
    }
}

pub fn config_flags(file: PathBuf) -> Flags {
    vec!["--config".into(), file.into()]
}

/// One that cannot be read counts, so that its program says why.
pub fn service_file(folder: &Path) -> Option<PathBuf> {
    Some(folder.join("default.toml")).filter(|file| file.try_exists().unwrap_or(true))
}

/// The file that is installed has only comments, and asks for no bridge.
pub fn bridge_file(folder: &Path) -> Option<PathBuf> {
    let file = folder.join("bridge.toml");
    let is_wanted = match std::fs::read_to_string(&file) {
        Ok(text) => !text.trim_start_matches('\u{FEFF}').parse::<toml::Table>().is_ok_and(|keys| keys.is_empty()),
        Err(cause) => cause.kind() != std::io::ErrorKind::NotFound,
    };
    is_wanted.then_some(file)
}
