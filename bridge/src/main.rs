//! Connects an rtud image to MQTT, HTTP and a browser. It uses only the image and the control socket.

mod check;
mod cli;
mod config;
mod credentials;
mod health;
mod http;
mod mqtt;
mod payload;
mod source;
mod web;

use std::process::ExitCode;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use clap::Parser;
use rtud_image::Image;

use cli::{Cli, Command};
use config::{Config, Web};
use health::Health;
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
    subscriber: Health,
    publisher: Health,
}

impl Bridge {
    fn reports(&self) -> Vec<health::Report> {
        let connections = [&self.subscriber, &self.publisher].map(Health::report);
        let in_use = connections.into_iter().filter(|report| report.successes + report.failures > 0);
        in_use.chain(self.sources.iter().map(|source| source.health.report())).collect()
    }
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
        config.web.get_or_insert(Web { listen, hosts: Vec::new() }).listen = listen;
    }
    if config.web.is_none() && config.sources.is_empty() && config.publish_prefix().is_none() {
        let advice = "nothing to do: give --web, or a --config with a [[source]], a [web] or an [mqtt] with `publish`";
        return Err(Failure::Config(advice.into()));
    }
    let sources = config.sources.iter().map(Source::new).collect::<Result<_, _>>().map_err(Failure::Config)?;
    let broker = config.mqtt.as_ref().map(mqtt::Broker::new).transpose().map_err(Failure::Config)?;
    let bridge = Bridge {
        config,
        sources,
        subscriber: Health::new("the broker (subscriptions)"),
        publisher: Health::new("the broker (publishing)"),
    };
    match cli.command {
        Some(Command::Check { once, wait }) => {
            let wait = once.then_some(Duration::from_secs(wait.into()));
            match check::run(bridge.config.image(), &bridge.sources, broker.as_ref(), wait) {
                Ok(true) => Ok(()),
                Ok(false) => Err(Failure::Config("some sources would set nothing".into())),
                Err(cause) => Err(Failure::Runtime(cause)),
            }
        }
        None => serve(Arc::new(bridge), broker),
    }
}

/// Runs until the process is ended. Each source of delay has a thread, so that none holds up another.
fn serve(bridge: Arc<Bridge>, broker: Option<mqtt::Broker>) -> Result<(), Failure> {
    // With one thread gone, the rest would look healthy. Ending lets systemd start the bridge again.
    let report_panic = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report_panic(panic);
        std::process::exit(1);
    }));
    if let Some(settings) = &bridge.config.web {
        let shared = bridge.clone();
        web::start(settings, bridge.config.image(), Box::new(move || shared.reports())).map_err(Failure::Runtime)?;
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
                        Ok(body) => source.receive(image, &body, false),
                        Err(cause) => source.health.fail(cause),
                    })
                });
            }
        }
        if let Some(broker) = &broker {
            if bridge.sources.iter().any(|source| source.topic().is_some()) {
                threads.spawn(move || mqtt::subscriber::run(broker, &bridge.sources, image, &bridge.subscriber));
            }
            if let Some(prefix) = bridge.config.publish_prefix() {
                let name = bridge.config.image();
                threads.spawn(move || mqtt::publisher::run(broker, prefix, name, image, &bridge.publisher));
            }
        }
        loop {
            thread::sleep(RETRY);
            for source in &bridge.sources {
                source.retry_retained(image);
            }
        }
    })
}

/// Once open, an image follows the service through restarts and changes of the map.
fn await_image(bridge: &Bridge) -> Image {
    let health = Health::new("the service");
    loop {
        match Image::options().read_only(bridge.sources.is_empty()).open(bridge.config.image()) {
            Ok(image) => {
                health.succeed();
                return image;
            }
            Err(cause) => health.fail(format!("{cause}; waiting for it")),
        }
        thread::sleep(RETRY / 4);
    }
}
