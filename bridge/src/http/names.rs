//! Looking up a polled host's name. ureq does that before every request, even on a connection that is open.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ureq::config::Config;
use ureq::http::Uri;
use ureq::unversioned::resolver::{DefaultResolver, ResolvedSocketAddrs, Resolver};
use ureq::unversioned::transport::NextTimeout;

const REFRESH: Duration = Duration::from_secs(10);

/// Only the first look-up is waited for. Later ones run beside the polls, and one that fails changes nothing.
#[derive(Debug)]
pub struct LastKnown<R = DefaultResolver> {
    resolver: Arc<R>,
    refresh: Duration,
    known: Arc<Mutex<Known>>,
}

#[derive(Debug, Default)]
struct Known {
    addresses: Vec<SocketAddr>,
    /// When the last look-up ended. `None` while one is under way.
    since: Option<Instant>,
}

impl LastKnown {
    pub fn new() -> Self {
        Self { resolver: Arc::default(), refresh: REFRESH, known: Arc::default() }
    }
}

impl<R: Resolver> Resolver for LastKnown<R> {
    fn resolve(&self, uri: &Uri, config: &Config, timeout: NextTimeout) -> Result<ResolvedSocketAddrs, ureq::Error> {
        let mut known = self.known.lock().unwrap();
        if known.addresses.is_empty() {
            known.addresses = self.resolver.resolve(uri, config, timeout)?.to_vec();
            known.since = Some(Instant::now());
        } else if known.since.take_if(|since| since.elapsed() >= self.refresh).is_some() {
            let (resolver, shared, uri, config) =
                (self.resolver.clone(), self.known.clone(), uri.clone(), config.clone());
            std::thread::spawn(move || {
                let found = resolver.resolve(&uri, &config, NextTimeout::default());
                let mut known = shared.lock().unwrap();
                known.since = Some(Instant::now());
                found.into_iter().for_each(|addresses| known.addresses = addresses.to_vec());
            });
        }
        let mut addresses = self.empty();
        known.addresses.iter().for_each(|&address| addresses.push(address));
        Ok(addresses)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::{Receiver, sync_channel};

    use super::*;

    /// Each look-up waits to be told a port, or that it fails.
    #[derive(Debug)]
    struct Scripted(Mutex<Receiver<Option<u16>>>);

    impl Resolver for Scripted {
        fn resolve(&self, _: &Uri, _: &Config, _: NextTimeout) -> Result<ResolvedSocketAddrs, ureq::Error> {
            let port = self.0.lock().unwrap().recv().ok().flatten().ok_or(ureq::Error::HostNotFound)?;
            let mut addresses = self.empty();
            addresses.push(([127, 0, 0, 1], port).into());
            Ok(addresses)
        }
    }

    #[test]
    fn a_look_up_that_hangs_or_fails_keeps_the_last_address_and_a_good_one_replaces_it() {
        let (answer, answers) = sync_channel(1);
        let names =
            LastKnown { resolver: Arc::new(Scripted(answers.into())), refresh: Duration::ZERO, known: Arc::default() };
        let port =
            || names.resolve(&Uri::default(), &Config::default(), NextTimeout::default()).ok().map(|it| it[0].port());
        let end_look_up = |outcome| {
            answer.send(outcome).unwrap();
            while names.known.lock().unwrap().since.is_none() {
                std::thread::yield_now();
            }
        };
        answer.send(None).unwrap();
        assert_eq!(port(), None);
        answer.send(Some(1)).unwrap();
        assert_eq!([port(), port(), port()], [Some(1); 3]);
        end_look_up(None);
        assert_eq!(port(), Some(1));
        end_look_up(Some(2));
        assert_eq!(port(), Some(2));
    }
}
