//! Requests a second over loopback, beside libmodbus, tokio-modbus and a floor.

use std::io::Read;
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::time::{Duration, Instant};

use crate::support::{Rig, TcpClient, eventually, mbap};
use crate::verdict::{Estimate, judge_at_least, quantile, state};

const ROUNDS: usize = 48;
const TURN: Duration = Duration::from_millis(100);
const READ: [u8; 6] = [17, 3, 0, 0, 0, 10];
const READ_REPLY_BYTES: usize = 29;
const WRITE_REPLY_BYTES: usize = 12;

pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

pub fn await_port(port: u16) -> String {
    let address = format!("127.0.0.1:{port}");
    eventually("the server listens", || TcpStream::connect(&address).is_ok());
    address
}

/// Sends `requests` on every connection, and then reads all the replies.
fn exchange(clients: &[TcpClient], requests: &[u8], replies: &mut [u8]) {
    for client in clients {
        client.send(requests);
    }
    for client in clients {
        (&client.0).read_exact(replies).unwrap();
        assert_eq!(replies[7], 3);
    }
}

fn rate(address: &str, connections: usize, depth: usize) -> f64 {
    let clients: Vec<_> = (0..connections).map(|_| TcpClient::to(address)).collect();
    let (requests, mut replies) = (mbap(1, &READ).repeat(depth), vec![0; READ_REPLY_BYTES * depth]);
    exchange(&clients, &requests, &mut replies);
    let (start, mut done) = (Instant::now(), 0);
    while start.elapsed() < TURN {
        exchange(&clients, &requests, &mut replies);
        done += connections * depth;
    }
    done as f64 / start.elapsed().as_secs_f64()
}

/// Reads and writes the very registers that the serial master reads.
pub fn flood(address: &str) {
    let clients: Vec<_> = (0..8).map(|_| TcpClient::to(address)).collect();
    let requests = [mbap(1, &READ), mbap(2, &[17, 6, 0, 0, 0, 1])].concat().repeat(8);
    let mut replies = vec![0; 8 * (READ_REPLY_BYTES + WRITE_REPLY_BYTES)];
    loop {
        exchange(&clients, &requests, &mut replies);
    }
}

pub fn measure(folder: &Path) {
    let rig = Rig::new();
    let commands = [
        "rtud serve --slave 17 --tcp 127.0.0.1:".into(),
        format!("'{}/libmodbus_tcp' ", folder.display()),
        format!("'{}/release/tokio-slave' ", folder.display()),
        format!("'{}/floor_tcp' ", folder.display()),
    ];
    let servers = commands.map(|command| {
        let port = free_port();
        (rig.spawn(&format!("{command}{port}")), await_port(port))
    });
    for (connections, depth, factor) in [(1, 1, 1.0), (32, 1, 1.3), (1, 16, 3.0), (32, 16, 3.0)] {
        let mut rounds = [[0.0; 4]; ROUNDS];
        for (round, rates) in rounds.iter_mut().enumerate() {
            for server in (0..4).map(|turn| (turn + round) % 4) {
                rates[server] = rate(&servers[server].1, connections, depth);
            }
        }
        let [ours, libmodbus, tokio, floor] =
            [0, 1, 2, 3].map(|server| quantile(rounds.map(|rates| rates[server]), 0.5));
        let fastest = if libmodbus > tokio { 1 } else { 2 };
        judge_at_least(
            &format!("TCP requests a second, {connections} connections, {depth} deep"),
            format!("{ours:.0} against libmodbus's {libmodbus:.0} and tokio-modbus's {tokio:.0}"),
            Estimate::of_ratios(&rounds.map(|rates| rates[0] / rates[fastest])),
            factor,
            "the faster",
        );
        let ratio = Estimate::of_ratios(&rounds.map(|rates| rates[3] / rates[fastest]));
        state("The same for the floor", format!("{floor:.0}: {}", ratio.as_ratio()));
    }
}
