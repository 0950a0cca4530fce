//! Passwords, tokens and trusted certificates.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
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
    pub fn path(secret: &mut Option<Self>) -> Option<&mut PathBuf> {
        match secret {
            Some(Self::File { file }) => Some(file),
            _ => None,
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

/// The certificates in `ca_file`, or else the system's.
pub fn trusted_roots(ca_file: Option<&Path>) -> Result<Vec<CertificateDer<'static>>, String> {
    let (roots, if_none) = match ca_file {
        None => (
            rustls_native_certs::load_native_certs().certs,
            "the system trusts no certificate; install ca-certificates, or give `ca_file`".into(),
        ),
        Some(path) => (
            CertificateDer::pem_slice_iter(read_text(path)?.as_bytes()).flatten().collect(),
            format!("{} holds no certificate in PEM format", path.display()),
        ),
    };
    if roots.is_empty() { Err(if_none) } else { Ok(roots) }
}

/// ring lacks post-quantum key exchange, for which rustls deprecates it. The alternative, aws-lc, is a large C library
/// that every build for a board would have to compile.
#[allow(deprecated)]
pub fn cryptography() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}
