//! Keeping every listener served: binding, dialling, waiting for an address, and moving to a new configuration.

use nix::errno::Errno;
use nix::sys::resource::{Resource, getrlimit, rlim_t, setrlimit};
use rtud_image::service::Owner;

use super::{Error, Log, hints};
use crate::config::{Config, ListenerConfig};
use crate::network::{DialNews, Dialer, Endpoint, Listener, NetworkThread, Source, bind};
use crate::protocol::TcpServer;
use crate::threads::Hooks;

/// For each configured listener, what it starts from.
pub(super) struct ListenerPlan(Vec<Start>);

enum Start {
    /// A running listener has its endpoint.
    Running,
    Bound(Source),
    /// It is opened once the old listeners are gone. So a configuration that is refused has dialled nobody.
    Later,
}

pub(super) struct Listeners {
    pub thread: NetworkThread,
    /// Why the thread could not be started, if it could not.
    pub trouble: Option<String>,
    log: Log,
}

/// Descriptors that TCP clients must leave: for the image, the state file, the log, a reload and `rtud status`,
const RESERVED_DESCRIPTORS: usize = 40;
/// for each line's port, pin and notifiers, and for each listener's socket and its guest beyond the limit,
/// or its dialer's notifier and the resolver's socket.
const DESCRIPTORS_OF_A_LINE: usize = 6;
const DESCRIPTORS_OF_A_LISTENER: usize = 2;

fn open(endpoint: &Endpoint) -> Result<Source, String> {
    match endpoint {
        Endpoint::Listen { address, only_ipv6 } => {
            bind(*address, *only_ipv6).map(Source::Socket).map_err(|error| error.to_string())
        }
        Endpoint::Connect(target) => {
            Dialer::start(target).map(Source::Dialer).map_err(|cause| format!("cannot dial {target}: {cause}"))
        }
    }
}

/// How many files the process may open, after raising its soft limit toward `wanted`.
fn descriptor_limit(wanted: usize) -> usize {
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else { return wanted };
    let raised = soft.max(hard.min(wanted as rlim_t));
    let is_granted = raised > soft && setrlimit(Resource::RLIMIT_NOFILE, raised, hard).is_ok();
    usize::try_from(if is_granted { raised } else { soft }).unwrap_or(usize::MAX)
}

impl Listeners {
    pub fn new(log: Log) -> Self {
        Self { thread: NetworkThread::default(), trouble: None, log }
    }

    pub fn plan(&self, config: &Config) -> Result<ListenerPlan, Error> {
        let mut running: Vec<_> = self.thread.listeners().iter().map(|it| it.settings.endpoint.clone()).collect();
        let mut stays = |wanted: &ListenerConfig| {
            let at = running.iter().position(|endpoint| *endpoint == wanted.settings.endpoint);
            at.map(|at| running.remove(at)).is_some()
        };
        let new: Vec<_> = config.listeners.iter().map(|wanted| Some(wanted).filter(|wanted| !stays(wanted))).collect();
        let start = |wanted: Option<&ListenerConfig>| {
            let Some(wanted) = wanted else { return Ok(Start::Running) };
            let Endpoint::Listen { address, only_ipv6 } = wanted.settings.endpoint else { return Ok(Start::Later) };
            // The port is ours, on a socket that is being given up.
            let is_ours = running.iter().filter_map(Endpoint::local).any(|leaving| leaving.port() == address.port());
            match bind(address, only_ipv6) {
                Ok(socket) => Ok(Start::Bound(Source::Socket(socket))),
                Err(error) if error.cause == Errno::EADDRNOTAVAIL || (error.cause == Errno::EADDRINUSE && is_ours) => {
                    Ok(Start::Later)
                }
                Err(error) => Err(Error::Failed(error.to_string())),
            }
        };
        Ok(ListenerPlan(new.into_iter().map(start).collect::<Result<_, _>>()?))
    }

    /// Makes the listeners those of `config`, and serves them.
    pub fn adopt(&mut self, plan: ListenerPlan, config: &Config, owner: &Owner, hooks: &Hooks) {
        self.thread.pause();
        let mut listeners = self.thread.listeners();
        let mut before = std::mem::take(&mut *listeners);
        let mut new = Vec::new();
        for (wanted, start) in config.listeners.iter().zip(plan.0) {
            let settings = wanted.settings.clone();
            let kept = before.iter().position(|listener| listener.settings.endpoint == settings.endpoint);
            if let Some(at) = kept.filter(|_| matches!(start, Start::Running)) {
                let mut listener = before.remove(at);
                listener.configure(settings);
                listeners.push(listener);
            } else {
                let server =
                    TcpServer::new(settings.rules.framing, settings.writable, Vec::new(), owner.network_register_map());
                let source = if let Start::Bound(source) = start { Ok(source) } else { Err(String::new()) };
                new.push(listeners.len());
                listeners.push(Listener::new(settings, source, server));
            }
        }
        drop(before);
        for at in new {
            if listeners[at].source.is_err() {
                listeners[at].source = open(&listeners[at].settings.endpoint);
            }
            announce(&listeners[at], &self.log);
        }
        drop(listeners);
        self.share_descriptors(config);
        self.resume(config, owner, hooks);
    }

    /// Gives each listener as many connections as it may have without starving the rest of the service.
    fn share_descriptors(&self, config: &Config) {
        let wanted: usize = config.listeners.iter().map(|listener| listener.settings.max_connections).sum();
        if wanted == 0 {
            return;
        }
        let reserved = RESERVED_DESCRIPTORS
            + DESCRIPTORS_OF_A_LINE * config.lines.len()
            + DESCRIPTORS_OF_A_LISTENER * (config.listeners.len() + 2 * config.remotes_by_way().len());
        let spare = descriptor_limit(reserved + wanted).saturating_sub(reserved).min(wanted);
        for listener in self.thread.listeners().iter_mut() {
            let room = (listener.settings.max_connections * spare / wanted).max(1);
            if room != listener.room() {
                listener.set_room(room);
                if let Some(why) = hints::for_lack_of_descriptors(listener) {
                    self.log.warn(format_args!("at {}, {why}", listener.name()));
                }
            }
        }
    }

    /// Serves the paused listeners from `owner`'s image.
    pub fn resume(&mut self, config: &Config, owner: &Owner, hooks: &Hooks) {
        self.thread.pause();
        for (listener, wanted) in self.thread.listeners().iter_mut().zip(&config.listeners) {
            listener.server.rebind(config.options_of(&wanted.slaves), owner.network_register_map());
        }
        self.start(hooks);
    }

    fn start(&mut self, hooks: &Hooks) {
        let trouble = self.thread.start(hooks).err().map(|cause| format!("cannot serve TCP: {cause}"));
        if let Some(trouble) = trouble.as_ref().filter(|_| trouble != self.trouble) {
            self.log.error(trouble);
        }
        self.trouble = trouble;
    }

    pub fn are_open(&self) -> bool {
        self.thread.listeners().iter().all(|listener| listener.problem().is_none())
    }

    /// Tries the addresses that were missing, and the thread if it failed to start. Follows the limit of open files,
    /// and logs what has become of the dialled connections.
    pub fn tend(&mut self, config: &Config, hooks: &Hooks) {
        self.share_descriptors(config);
        let mut needs_start = !self.thread.is_running() && !config.listeners.is_empty();
        for listener in self.thread.listeners().iter_mut() {
            match &mut listener.source {
                Ok(Source::Socket(_)) => {}
                Ok(Source::Dialer(dialer)) => match dialer.news() {
                    Some(DialNews::Connected) => self.log.info(format_args!("connected to {}", listener.name())),
                    Some(DialNews::Failing(why)) => self.log.warn(format_args!("{why}; dialling until it works")),
                    None => {}
                },
                Err(_) => {
                    listener.source = open(&listener.settings.endpoint);
                    if listener.source.is_ok() {
                        announce(listener, &self.log);
                        needs_start = true;
                    }
                }
            }
        }
        if needs_start {
            self.start(hooks);
        }
    }
}

fn announce(listener: &Listener, log: &Log) {
    let (name, summary) = (listener.name(), listener.settings.summary());
    match &listener.source {
        Ok(Source::Socket(_)) => log.info(format_args!("listening at {name} for {summary}")),
        Ok(Source::Dialer(_)) => log.info(format_args!("dialling {name} for {summary}")),
        Err(why) => log.warn(format_args!("{why}; waiting for it")),
    }
}
