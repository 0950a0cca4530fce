//! The campaign of docs/tested.md: `cargo bench --bench remote_faults [-- REQUESTS [SEED]]`.

#[path = "../tests/protocol/master/bus.rs"]
mod bus;
#[path = "../tests/protocol/master/campaign.rs"]
mod campaign;
mod simulation {
    pub(crate) use super::ports;
}
#[allow(dead_code, reason = "the slave's campaign uses the rest")]
#[path = "../tests/protocol/simulation/ports.rs"]
mod ports;

use campaign::{Counts, Faults};

fn main() {
    // Cargo adds --bench.
    let arguments = std::env::args().skip(1).filter(|word| !word.starts_with("--"));
    let mut numbers = arguments.map(|word| word.parse::<u64>().expect("the arguments are REQUESTS and SEED"));
    let (requests, seed) = (numbers.next().unwrap_or(3_000_000), numbers.next().unwrap_or(1));
    println!(
        "| Each fault | Requests | No reply | Misleading | Values | Repeated | Late | Wrong |\n{}|",
        "|--:".repeat(8)
    );
    for faults in [Faults::NONE, Faults(2), Faults::OFTEN, Faults(100)] {
        let Counts { requests, unanswered, misleading, values, repeated, late, wrong } =
            campaign::run(faults, requests, seed);
        let percent = f64::from(faults.0) / 10.0;
        println!(
            "| {percent}% | {requests} | {unanswered} | {misleading} | {values} | {repeated} | {late} | {wrong} |"
        );
    }
}
