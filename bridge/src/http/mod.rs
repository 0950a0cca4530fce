//! Polls an HTTP address.

mod login;
mod names;
mod secure;

use std::sync::Mutex;
use std::thread;
use std::time::{Duration, Instant};

use ureq::http::{HeaderMap, HeaderName, HeaderValue, Response, Uri, header};
use ureq::unversioned::transport::{Connector, TcpConnector};
use ureq::{Agent, Body};

use crate::config::{Header, SourceConfig};
use crate::network;
use crate::source::payload;
use login::Login;
use names::LastKnown;
use secure::Secure;

pub struct Poller {
    agent: Agent,
    url: Uri,
    headers: HeaderMap,
    login: Option<Mutex<Login>>,
    pub every: Duration,
    timeout: Duration,
}

impl Poller {
    pub fn new(url: &str, config: &SourceConfig) -> Result<Self, String> {
        let url: Uri = url.parse().map_err(|_| "the `url` is not valid")?;
        let timeout = config.timeout.unwrap_or(Duration::from_secs(3));
        // A proxy's cache could repeat an old value, and a redirect could send the credentials elsewhere.
        let settings = Agent::config_builder()
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false)
            .timeout_global(Some(timeout))
            .user_agent(concat!("rtud-bridge/", env!("CARGO_PKG_VERSION")))
            .build();
        let tcp = ().chain(TcpConnector::default());
        let agent = match url.scheme_str() {
            Some("https") => {
                Agent::with_parts(settings, tcp.chain(Secure(config.trust().client_config()?)), LastKnown::new())
            }
            _ => Agent::with_parts(settings, tcp, LastKnown::new()),
        };
        let login = match config.username.as_ref().zip(config.password.as_ref()) {
            Some((username, password)) => Some(Login::new(username, password.read()?).into()),
            None => None,
        };
        let every = config.every.unwrap_or(Duration::from_secs(1));
        Ok(Self { agent, url, headers: headers(config)?, login, every, timeout })
    }

    /// Hands each body, or the reason that there is none, to `receive`.
    pub fn run(&self, receive: impl Fn(Result<Vec<u8>, String>)) -> ! {
        loop {
            let start = Instant::now();
            receive(self.fetch());
            let pause = self.login.as_ref().map(|login| login.lock().unwrap().pause()).unwrap_or_default();
            thread::sleep(self.every.max(pause).saturating_sub(start.elapsed()));
        }
    }

    pub fn fetch(&self) -> Result<Vec<u8>, String> {
        let mut login = self.login.as_ref().map(|login| login.lock().unwrap());
        let mut response = self.request(login.as_deref_mut())?;
        if login.as_mut().is_some_and(|login| login.heed(response.status(), response.headers())) {
            // Small devices have few sockets.
            drop(response);
            response = self.request(login.as_deref_mut())?;
        }
        let status = response.status();
        login.iter_mut().for_each(|login| login.conclude(status));
        let advice = match status.as_u16() {
            200..=299 => {
                let body = response.body_mut().with_config().limit(payload::MAX_BYTES as u64 + 1).read_to_vec();
                return body.map_err(|cause| self.explain(cause));
            }
            300..=399 => "; redirects are not followed, so give the final `url`",
            401 | 403 => "; check `token`, or `username` and `password`",
            404 => "; check the path in `url`",
            _ => "; see the device's own page or log",
        };
        Err(format!("the server answers {status}{advice}"))
    }

    fn request(&self, login: Option<&mut Login>) -> Result<Response<Body>, String> {
        let mut request = self.agent.get(&self.url);
        for (name, value) in &self.headers {
            request = request.header(name, value);
        }
        if let Some(login) = login
            && let Some(authorization) = login.authorization(self.url.path_and_query().map_or("/", |it| it.as_str()))?
        {
            request = request.header(header::AUTHORIZATION, authorization);
        }
        request.call().map_err(|cause| self.explain(cause))
    }

    fn explain(&self, cause: ureq::Error) -> String {
        match cause {
            ureq::Error::Timeout(ureq::Timeout::Resolve) | ureq::Error::HostNotFound => network::NO_SUCH_HOST.into(),
            ureq::Error::Timeout(_) => {
                format!("no complete answer within {:?}; check that it is on, and the address in `url`", self.timeout)
            }
            ureq::Error::BodyExceedsLimit(_) => payload::TOO_LARGE.into(),
            ureq::Error::Io(cause) => network::explain(&cause),
            ureq::Error::BadUri(_) => "the `url` is not valid".into(),
            other => other.to_string(),
        }
    }
}

fn headers(config: &SourceConfig) -> Result<HeaderMap, String> {
    let mut all = vec![("Cache-Control", "no-cache".into())];
    if let Some(token) = &config.token {
        all.push(("Authorization", format!("Bearer {}", token.read()?)));
    }
    for (name, header) in &config.headers {
        all.push(match header {
            Header::Text(text) => (name, text.clone()),
            Header::Secret(secret) => (name, secret.read()?),
        });
    }
    let mut headers = HeaderMap::new();
    for (name, value) in all {
        let checked = HeaderName::try_from(name).ok().zip(HeaderValue::try_from(value).ok());
        let (name, value) =
            checked.ok_or_else(|| format!("the header {name:?} has a character that HTTP does not allow"))?;
        headers.insert(name, value);
    }
    Ok(headers)
}
