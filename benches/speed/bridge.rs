//! rtud-bridge behind mosquitto. The publisher and the bare subscriber are plain sockets, so that they cost nothing.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::time::{Duration, Instant};

use crate::network::{await_port, free_port};
use crate::set_priority;
use crate::support::{Process, Rig, eventually};
use crate::verdict::{judge, judge_times, micros, quantile};

const SAMPLES: u32 = 3000;
const BURST_SECONDS: u32 = 5;

pub fn start(rig: &Rig, folder: &Path, flags: &str) -> Process {
    rig.spawn(&format!("'{}/../release/rtud-bridge' {flags}", folder.display()))
}

fn get(address: &str, path: &str) -> String {
    let (mut stream, mut reply) = (TcpStream::connect(address).unwrap(), String::new());
    stream.write_all(format!("GET {path} HTTP/1.0\r\nHost: {address}\r\n\r\n").as_bytes()).unwrap();
    stream.read_to_string(&mut reply).unwrap();
    reply
}

/// The requests of five pages, ten times as often, so that each short turn of the benchmark meets some.
pub fn pages(address: &str) {
    for path in ["/api/status", "/api/points", "/api/traffic"].iter().cycle() {
        assert!(get(address, path).contains("200 OK"));
        std::thread::sleep(Duration::from_millis(100) / 15);
    }
}

/// A short MQTT packet.
fn packet(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[kind, body.len() as u8], body].concat()
}

fn publish(topic: char, number: u32) -> Vec<u8> {
    packet(0x30, format!("\0\x01{topic}{number}").as_bytes())
}

fn connect(address: &str) -> TcpStream {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_nodelay(true).unwrap();
    stream.write_all(&packet(0x10, b"\0\x04MQTT\x04\x02\0\0\0\0")).unwrap();
    stream.read_exact(&mut [0; 4]).unwrap();
    stream
}

pub fn measure(folder: &Path) {
    let (rig, _bus, _service) =
        Rig::serving("[[slave]]\nid = 1\npoint = { name = 'n', table = 'input', address = 0, type = 'u32' }");
    let (broker_port, web_port) = (free_port(), free_port());
    let settings = format!("listener {broker_port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n");
    std::fs::write(rig.path("mosquitto.conf"), settings).unwrap();
    let _broker = rig.spawn("/usr/sbin/mosquitto -c mosquitto.conf");
    let broker = await_port(broker_port);
    let config =
        format!("[mqtt]\nurl = 'mqtt://{broker}'\npublish = 'rtud'\n[[source]]\ntopic = 'a'\nset = {{ n = '' }}");
    std::fs::write(rig.path("bridge.toml"), config).unwrap();
    let bridge = start(&rig, folder, &format!("--config bridge.toml --web 127.0.0.1:{web_port}"));
    let (web, point) = (await_port(web_port), rig.open().handle("n").unwrap());
    let has = |number: u32| point.get().unwrap().as_int() == Some(number.into());
    let (mut publisher, mut bare) = (connect(&broker), connect(&broker));
    bare.write_all(&packet(0x82, b"\0\x01\0\x01b\0")).unwrap();
    bare.read_exact(&mut [0; 5]).unwrap();
    eventually("the bridge has subscribed", || publisher.write_all(&publish('a', 1)).is_ok() && has(1));

    let mut pairs = Vec::new();
    // The measuring thread must neither wait for a core nor keep one from the bridge.
    set_priority(60);
    for number in 2..SAMPLES {
        let start = Instant::now();
        publisher.write_all(&publish('a', number)).unwrap();
        while !has(number) {
            std::thread::sleep(Duration::from_micros(20));
        }
        let ours = start.elapsed();
        std::thread::sleep(Duration::from_millis(1));
        let (start, mut message) = (Instant::now(), publish('b', number));
        publisher.write_all(&message).unwrap();
        bare.read_exact(&mut message).unwrap();
        pairs.push([ours, start.elapsed()].map(micros));
        std::thread::sleep(Duration::from_millis(1));
    }
    set_priority(0);
    let p99 = |runs: &[&&[[f64; 2]]]| {
        [0, 1].map(|side| quantile(runs.iter().flat_map(|&&run| run).map(|pair| pair[side]), 0.99))
    };
    let runs: Vec<_> = pairs.chunks(100).collect();
    judge_times("From a publish to the image, p99", "a bare subscriber's", 1000.0, &runs, p99);

    let updates = || -> u32 {
        let metrics = get(&web, "/metrics");
        metrics
            .lines()
            .find_map(|line| line.strip_prefix("rtud_bridge_source_updates_total{source=\"a\"} "))
            .unwrap()
            .parse()
            .unwrap()
    };
    let (before, start, sent) = (updates(), Instant::now(), BURST_SECONDS * 10_000);
    for number in 1..=sent {
        std::thread::sleep((Duration::from_micros(100) * number).saturating_sub(start.elapsed()));
        publisher.write_all(&publish('a', SAMPLES + number)).unwrap();
    }
    std::thread::sleep(Duration::from_millis(100));
    let lost = before + sent - updates();
    judge(
        "Messages lost or over 100 ms late, at 10,000 a second",
        format!("{lost} of {sent}"),
        "none".into(),
        lost == 0,
    );
    for path in ["/api/status", "/api/points", "/api/traffic"] {
        get(&web, path);
    }
    let status = std::fs::read_to_string(format!("/proc/{}/status", bridge.child.id())).unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap().trim().trim_end_matches(" kB");
    let megabytes = peak.parse::<f64>().unwrap() * 1024.0 / 1e6;
    judge("The bridge's peak resident memory", format!("{megabytes:.1} MB"), "20 MB".into(), megabytes <= 20.0);
}
