//! Which server to trust: one with a certificate from an authority, or one with exactly a given certificate.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use serde::Deserialize;

use crate::credentials::read_text;

/// The SHA-256 of a certificate.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct Fingerprint([u8; 32]);

impl Fingerprint {
    fn of(certificate: &[u8]) -> Self {
        Self(ring::digest::digest(&ring::digest::SHA256, certificate).as_ref().try_into().expect("it has 32 bytes"))
    }
}

impl TryFrom<String> for Fingerprint {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let mut bytes = [0; 32];
        match text.to_ascii_lowercase().strip_prefix("sha256:") {
            Some(digits) if hex::decode_to_slice(digits.replace(':', ""), &mut bytes).is_ok() => Ok(Self(bytes)),
            _ => Err(
                "a `fingerprint` is \"sha256:\" and 64 hexadecimal digits; without the key, `check --once` shows it",
            ),
        }
    }
}

impl fmt::Display for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "sha256:{}", hex::encode(self.0))
    }
}

/// With neither, the system's authorities count.
#[derive(Clone, Copy)]
pub struct Trust<'a> {
    pub ca_file: Option<&'a Path>,
    pub fingerprint: Option<Fingerprint>,
}

impl Trust<'_> {
    pub fn is_given(self) -> bool {
        self.ca_file.is_some() || self.fingerprint.is_some()
    }

    pub fn client_config(self) -> Result<Arc<ClientConfig>, String> {
        // ring lacks post-quantum key exchange, for which rustls deprecates it. The alternative, aws-lc, is a large C
        // library that every build for a board would have to compile.
        #[allow(deprecated)]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let rule = match self.fingerprint {
            Some(fingerprint) => Rule::Pinned(fingerprint),
            None => {
                let authorities = WebPkiServerVerifier::builder_with_provider(self.roots()?.into(), provider.clone());
                Rule::Authorities(authorities.build().map_err(|cause| cause.to_string())?)
            }
        };
        let verifier = Arc::new(Verifier { rule, algorithms: provider.signature_verification_algorithms });
        let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let builder = builder.map_err(|cause| cause.to_string())?;
        Ok(Arc::new(builder.dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth()))
    }

    fn roots(self) -> Result<RootCertStore, String> {
        let (certificates, if_none) = match self.ca_file {
            None => (
                rustls_native_certs::load_native_certs().certs,
                "the system trusts no certificate; install ca-certificates, or give `ca_file` or `fingerprint`".into(),
            ),
            Some(path) => (
                CertificateDer::pem_slice_iter(read_text(path)?.as_bytes()).flatten().collect(),
                format!("{} holds no certificate in PEM format", path.display()),
            ),
        };
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates);
        if roots.is_empty() { Err(if_none) } else { Ok(roots) }
    }
}

#[derive(Debug)]
enum Rule {
    Authorities(Arc<WebPkiServerVerifier>),
    Pinned(Fingerprint),
}

/// Under either rule the server must prove that it has the certificate's key.
#[derive(Debug)]
struct Verifier {
    rule: Rule,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let found = Fingerprint::of(certificate);
        let cause = match &self.rule {
            Rule::Pinned(wanted) if *wanted == found => return Ok(ServerCertVerified::assertion()),
            Rule::Pinned(_) => "the server's certificate is not the one of `fingerprint`".into(),
            Rule::Authorities(verifier) => match verifier.verify_server_cert(certificate, chain, name, ocsp, now) {
                Ok(verified) => return Ok(verified),
                Err(cause) => cause.to_string(),
            },
        };
        Err(Error::General(format!("{cause}; if you know that this is your device, set fingerprint = \"{found}\"")))
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = key_of(certificate)?;
        let key = webpki::RawPublicKeyEntity::try_from(&key).map_err(|_| CertificateError::BadEncoding)?;
        // In this version a scheme does not tell the key's curve.
        let schemes = self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signature.scheme);
        let mut algorithms = schemes.flat_map(|(_, algorithms)| *algorithms);
        match algorithms.any(|&algorithm| key.verify_signature(algorithm, message, signature.signature()).is_ok()) {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature_with_raw_key(message, &key_of(certificate)?, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// rustls would refuse a certificate of X.509 version 1 here, which is what many devices make for themselves.
fn key_of(certificate: &CertificateDer<'_>) -> Result<SubjectPublicKeyInfoDer<'static>, CertificateError> {
    let parsed = webpki::anchor_from_trusted_cert(certificate).map_err(|_| CertificateError::BadEncoding)?;
    Ok(webpki::spki_for_anchor(&parsed))
}

/// Begins a session with the host of a URL.
pub fn session(config: &Arc<ClientConfig>, host: &str) -> std::io::Result<rustls::ClientConnection> {
    let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned()).map_err(std::io::Error::other)?;
    rustls::ClientConnection::new(config.clone(), name).map_err(std::io::Error::other)
}
