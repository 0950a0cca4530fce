//! Passwords and tokens.

use std::path::{Path, PathBuf};

use serde::Deserialize;

const MAX_FILE_BYTES: u64 = 1 << 20;

/// Where a password or token is kept.
#[derive(Deserialize)]
#[serde(untagged, deny_unknown_fields)]
#[serde(expecting = "a password or token is not written here; give { file = \"PATH\" } or { env = \"VARIABLE\" }")]
pub enum Secret {
    File { file: PathBuf },
    Environment { env: String },
}

impl Secret {
    pub fn path(&mut self) -> Option<&mut PathBuf> {
        match self {
            Self::File { file } => Some(file),
            Self::Environment { .. } => None,
        }
    }

    pub fn read(&self) -> Result<String, String> {
        let (text, place) = match self {
            Self::File { file } => (read_text(file)?, file.display().to_string()),
            Self::Environment { env } => (std::env::var(env).unwrap_or_default(), format!("the variable {env}")),
        };
        let secret = text.trim_end_matches(['\r', '\n']);
        if secret.is_empty() || secret.contains(char::is_control) {
            return Err(format!("{place} must hold the password or token, on one line"));
        }
        Ok(secret.into())
    }
}

/// A small text file, without its byte order mark.
pub fn read_text(path: &Path) -> Result<String, String> {
    let bytes = rtud_control::read_file(path, MAX_FILE_BYTES)?;
    let text = String::from_utf8(bytes).map_err(|_| format!("{} is not UTF-8; save it as that", path.display()))?;
    Ok(text.trim_start_matches('\u{FEFF}').into())
}
