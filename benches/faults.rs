//! The fault campaign of docs/framing.md: `cargo bench --bench faults [-- FRAMES [SEED [ROW...]]]`.

#[path = "../tests/protocol/line.rs"]
mod line;
#[path = "../tests/protocol/simulation/mod.rs"]
mod simulation;

use rtud::protocol::ErrorReporting;
use simulation::{Counts, Scenario, campaign, scenarios, total};

const COLUMNS: &str = "Damaged | Requests | Lost reads | Lost writes | Lost broadcasts | Longest run | Out of turn | \
                       Phantom writes |";

fn print_header(labels: &[&str]) {
    println!("\n| {} | {COLUMNS}\n{}{}|", labels.join(" | "), "|---".repeat(labels.len()), "|--:".repeat(8));
}

fn print_row(labels: &[&str], counts: &Counts) {
    let Counts { damaged, requests, lost_reads, lost_writes, lost_broadcasts, out_of_turn, phantom_writes, .. } =
        counts;
    println!(
        "| {} | {damaged} | {requests} | {lost_reads} | {lost_writes} | {lost_broadcasts} | {} ({}) | {out_of_turn} | \
         {phantom_writes} ({}) |",
        labels.join(" | "),
        counts.longest_run,
        counts.longest_clean_run,
        counts.invented_writes,
    );
}

fn labels(scenario: Scenario) -> [&'static str; 4] {
    let yes = |flag| if flag { "yes" } else { "no" };
    let line = match scenario.errors {
        _ if scenario.babble => "babble",
        _ if scenario.late_neighbours => "late neighbours",
        _ if scenario.any_stray => "strays of any length",
        ErrorReporting::Marked => "usual",
        ErrorReporting::CountedAsZero => "errors as 0",
        ErrorReporting::Counted => "errors only counted",
        ErrorReporting::MarkedByPacket => "errors by packet",
    };
    [line, if scenario.patient { "patient" } else { "impatient" }, yes(scenario.planted), yes(scenario.broadcasts)]
}

fn main() {
    // Cargo adds --bench.
    let arguments = std::env::args().skip(1).filter(|word| !word.starts_with("--"));
    let mut numbers =
        arguments.map(|word| word.parse::<u64>().expect("the arguments are FRAMES, SEED and the rows to run, from 1"));
    let (frames, seed) = (numbers.next().unwrap_or(10_000_000), numbers.next().unwrap_or(1));
    let rows: Vec<_> = numbers.collect();

    println!(
        "{frames} frames in each row. In brackets: the longest run with no new damage inside it, and the phantom \
 writes that the master never meant."
    );
    print_header(&["Line", "Masters", "Planted frames", "Broadcasts"]);
    let mut by_port = Vec::new();
    for (_, scenario) in (1..).zip(scenarios()).filter(|(row, _)| rows.is_empty() || rows.contains(row)) {
        let ports = campaign(scenario, frames, seed);
        print_row(&labels(scenario), &total(&ports));
        if scenario.planted && scenario.broadcasts || scenario.babble {
            by_port.push((labels(scenario), ports));
        }
    }

    println!("\nThe rows with planted frames and broadcasts, and those with babble, by port:");
    print_header(&["Line", "Masters", "Port", "Batching"]);
    for ([line, masters, ..], ports) in by_port {
        for (setting, counts) in ports {
            print_row(&[line, masters, setting.name, if setting.known { "known" } else { "unknown" }], &counts);
        }
    }
}
