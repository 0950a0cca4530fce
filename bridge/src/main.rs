//! Connects an rtud image to MQTT, HTTP and a browser. It uses only the image and the control socket.

mod check;
mod cli;
mod config;
mod credentials;
mod health;
mod home_assistant;
mod http;
mod mqtt;
mod network;
mod source;
mod tls;
mod web;

use std::process::ExitCode;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use clap::Parser;
use rtud_control::status::Feed;
use rtud_image::Image;

use cli::{Cli, Command};
use config::{Config, Web};
use health::{Health, Report};
use home_assistant::HomeAssistant;
use mqtt::commands::Commands;
use source::{Origin, Source};

/// How long to wait before trying the service or the broker again.
const RETRY: Duration = Duration::from_secs(1);

/// Why the program ends. As with rtud, status 2 means that starting it again will not help.
enum Failure {
    Config(String),
    Runtime(String),
}

/// What the threads share.
struct Bridge {
    config: Config,
    sources: Vec<Source>,
    commands: Option<Commands>,
    subscriber: Health,
    publisher: Health,
    home_assistant: Health,
}

/// The servers that several sources share.
struct Peers {
    broker: Option<mqtt::Broker>,
    home_assistant: Option<HomeAssistant>,
}

impl Bridge {
    fn connection_reports(&self) -> impl Iterator<Item = Report> {
        let reports = [&self.subscriber, &self.publisher, &self.home_assistant].map(Health::report);
        reports.into_iter().filter(|report| report.successes + report.failures > 0)
    }

    /// What is wrong with the connection on which `source` depends.
    fn outage(&self, source: &Source) -> Option<String> {
        match source.origin {
            Origin::Topic(_) => self.subscriber.report().problem,
            Origin::Entities => self.home_assistant.report().problem,
            Origin::Http(_) => None,
        }
    }

    fn source_report(&self, source: &Source) -> Report {
        let report = source.health.report();
        Report { problem: self.outage(source).or(report.problem), ..report }
    }

    fn reports(&self) -> Vec<Report> {
        self.connection_reports().chain(self.sources.iter().map(|source| self.source_report(source))).collect()
    }

    fn feeds(&self, image: Option<&Image>) -> Vec<Feed> {
        let connections =
            self.connection_reports().map(|it| Feed { name: it.name, problem: it.problem, ..Feed::default() });
        connections
            .chain(self.sources.iter().map(|source| source.feed(image, self.source_report(source).problem)))
            .collect()
    }
}

/// How often the values of `sources` must be confirmed, so that they stay fresh though one confirmation is late.
fn pace<'a>(sources: impl Iterator<Item = &'a Source>, image: &Image) -> Duration {
    let max_age = image.layout().ok().and_then(|layout| sources.filter_map(|it| it.max_age(image, &layout)).min());
    max_age.map_or(RETRY, |max_age| (max_age / 4).clamp(Duration::from_millis(10), RETRY))
}

fn main() -> ExitCode {
    let (status, message) = match run(Cli::parse()) {
        Ok(()) => return ExitCode::SUCCESS,
        Err(Failure::Runtime(message)) => (1, message),
        Err(Failure::Config(message)) => (2, message),
    };
    health::log(&message);
    ExitCode::from(status)
}

fn run(cli: Cli) -> Result<(), Failure> {
    let mut config = match &cli.config {
        Some(path) => Config::load(path).map_err(Failure::Config)?,
        None => Config::default(),
    };
    config.image = cli.image.or(config.image).or_else(|| std::env::var("RTUD_IMAGE").ok());
    rtud_image::image_path(config.image()).map_err(|cause| Failure::Config(cause.to_string()))?;
    if let Some(listen) = cli.web {
        let web = config.web.get_or_insert(Web { listen, hosts: Vec::new(), proxy: None });
        (web.listen, web.proxy) = (listen, cli.proxy.or(web.proxy));
    }
    if config.web.is_none() && config.sources.is_empty() && config.publish_prefix().is_none() {
        let advice = "nothing to do: give --web, or a --config with a [[source]], a [web] or an [mqtt] with `publish`";
        return Err(Failure::Config(advice.into()));
    }
    let sources = config.sources.iter().map(Source::new).collect::<Result<_, _>>().map_err(Failure::Config)?;
    let broker = config.mqtt.as_ref().map(mqtt::Broker::new).transpose().map_err(Failure::Config)?;
    let has_entities = config.sources.iter().any(|source| source.entities.is_some());
    let home_assistant = config.home_assistant.as_ref().filter(|_| has_entities).map(HomeAssistant::new).transpose();
    let peers = Peers { broker, home_assistant: home_assistant.map_err(Failure::Config)? };
    let settable = config.mqtt.as_ref().map(|mqtt| &mqtt.settable).filter(|settable| !settable.0.is_empty());
    let bridge = Bridge {
        commands: config.publish_prefix().zip(settable).map(|(prefix, settable)| Commands::new(prefix, settable)),
        config,
        sources,
        subscriber: Health::new("the broker (subscriptions)"),
        publisher: Health::new("the broker (publishing)"),
        home_assistant: Health::new("Home Assistant (websocket)"),
    };
    match cli.command {
        Some(Command::Check { once, wait }) => {
            let wait = once.then_some(Duration::from_secs(wait.into()));
            match check::run(&bridge, &peers, wait) {
                Ok(true) => Ok(()),
                Ok(false) => Err(Failure::Config("the check has found problems".into())),
                Err(cause) => Err(Failure::Runtime(cause)),
            }
        }
        None => serve(Arc::new(bridge), &peers),
    }
}

/// Runs until the process is ended. Each source of delay has a thread, so that none holds up another.
fn serve(bridge: Arc<Bridge>, peers: &Peers) -> Result<(), Failure> {
    // With one thread gone, the rest would look healthy. Ending lets systemd start the bridge again.
    let report_panic = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report_panic(panic);
        std::process::exit(1);
    }));
    if let Some(settings) = &bridge.config.web {
        web::start(settings, bridge.clone()).map_err(Failure::Runtime)?;
    }
    if bridge.sources.is_empty() && bridge.config.publish_prefix().is_none() {
        loop {
            thread::park();
        }
    }
    let (bridge, image) = (&*bridge, &await_image(&bridge));
    thread::scope(|threads| {
        for source in &bridge.sources {
            if let Origin::Http(poller) = &source.origin {
                threads.spawn(move || {
                    poller.run(|body| match body {
                        Ok(body) => source.receive(image, &body),
                        Err(cause) => source.health.fail(cause),
                    })
                });
            }
        }
        if let Some((broker, settings)) = peers.broker.as_ref().zip(bridge.config.mqtt.as_ref()) {
            if bridge.commands.is_some() || bridge.sources.iter().any(|source| source.topic().is_some()) {
                threads.spawn(move || mqtt::subscriber::run(broker, bridge, image));
            }
            if let Some(prefix) = &settings.publish {
                threads.spawn(move || mqtt::publisher::run(broker, bridge, settings, prefix, image));
            }
        }
        if let Some(home_assistant) = &peers.home_assistant {
            threads.spawn(move || home_assistant.run(&bridge.sources, image, &bridge.home_assistant));
        }
        loop {
            thread::sleep(RETRY / 2);
            let Ok(layout) = image.layout() else { continue };
            // The silence of a source whose connection is down needs no further word.
            let is_connected = |source: &&Source| bridge.outage(source).is_none();
            bridge.sources.iter().filter(is_connected).for_each(|source| source.watch(image, &layout));
        }
    })
}

/// Once open, an image follows the service through restarts and changes of the map.
fn await_image(bridge: &Bridge) -> Image {
    let (health, start) = (Health::new("the service"), Instant::now());
    loop {
        match Image::options()
            .read_only(bridge.sources.is_empty() && bridge.commands.is_none())
            .open(bridge.config.image())
        {
            Ok(image) => {
                health.succeed();
                return image;
            }
            // The two are usually started together.
            Err(_) if start.elapsed() < RETRY => {}
            Err(cause) => health.fail(format!("{cause}; waiting for it")),
        }
        thread::sleep(RETRY / 4);
    }
}
