//! Basic and Digest authentication, whichever the server wants.

use http_auth::{DigestClient, PasswordParams};
use ureq::http::{HeaderMap, StatusCode, header};

enum Scheme {
    /// Basic would give the password away to all who listen, so the first request asks without it.
    Unknown,
    Basic,
    Digest(Box<DigestClient>),
}

pub struct Login {
    username: String,
    password: String,
    scheme: Scheme,
}

impl Login {
    pub fn new(username: &str, password: String) -> Self {
        Self { username: username.into(), password, scheme: Scheme::Unknown }
    }

    /// The Authorization header of the next request for `uri`.
    pub fn authorization(&mut self, uri: &str) -> Result<Option<String>, String> {
        let Self { username, password, .. } = self;
        Ok(match &mut self.scheme {
            Scheme::Unknown => None,
            Scheme::Basic => Some(http_auth::basic::encode_credentials(username, password)),
            Scheme::Digest(client) => {
                Some(client.respond(&PasswordParams { username, password, uri, method: "GET", body: Some(&[]) })?)
            }
        })
    }

    /// Learns from a reply, and says whether the request should be made again.
    pub fn heed(&mut self, status: StatusCode, headers: &HeaderMap) -> bool {
        let offers = headers.get_all(header::WWW_AUTHENTICATE).iter().filter(|_| status == StatusCode::UNAUTHORIZED);
        let challenges = offers.filter_map(|offer| http_auth::parse_challenges(offer.to_str().ok()?).ok()).flatten();
        let digests: Vec<_> = challenges.filter(|it| it.scheme.eq_ignore_ascii_case("digest")).collect();
        // A device that is busy or starting has not shown what it wants. Some that want Basic never ask for it.
        let has_shown = !status.is_server_error() && status != StatusCode::TOO_MANY_REQUESTS;
        self.scheme = match digests.iter().find_map(|challenge| DigestClient::try_from(challenge).ok()) {
            Some(client) => Scheme::Digest(client.into()),
            None if matches!(self.scheme, Scheme::Unknown) && digests.is_empty() && has_shown => Scheme::Basic,
            None => return false,
        };
        true
    }
}
