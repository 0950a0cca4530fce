//! Basic and Digest authentication, whichever the server wants.

use std::time::Duration;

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
    /// How many polls in a row have ended in a refusal of a Digest login.
    refusals: u32,
}

impl Login {
    pub fn new(username: &str, password: String) -> Self {
        Self { username: username.into(), password, scheme: Scheme::Unknown, refusals: 0 }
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

    /// Takes the status with which a poll has ended.
    pub fn conclude(&mut self, status: StatusCode) {
        let is_refused = matches!(self.scheme, Scheme::Digest(_)) && status == StatusCode::UNAUTHORIZED;
        self.refusals = if is_refused { self.refusals.saturating_add(1) } else { 0 };
    }

    /// The least time until the next poll. A Shelly counts failed logins, and then locks the address out.
    pub fn pause(&self) -> Duration {
        Duration::from_secs(if self.refusals < 3 { 0 } else { 60 })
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
            // A Shelly that has forgotten our nonce gives a new one only to a request without any.
            None if matches!(self.scheme, Scheme::Digest(_)) && status == StatusCode::TOO_MANY_REQUESTS => {
                self.scheme = Scheme::Unknown;
                return false;
            }
            None => return false,
        };
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_digest_password_that_is_refused_again_and_again_is_tried_seldom() {
        let mut login = Login::new("admin", "wrong".into());
        let challenge = (header::WWW_AUTHENTICATE, r#"Digest realm="s", nonce="a""#.parse().unwrap());
        assert!(login.heed(StatusCode::UNAUTHORIZED, &HeaderMap::from_iter([challenge])));
        let pauses = [401, 401, 401, 200].map(|status| {
            login.conclude(StatusCode::from_u16(status).unwrap());
            login.pause().as_secs()
        });
        assert_eq!(pauses, [0, 0, 60, 0]);
    }
}
