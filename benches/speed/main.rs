//! rtud beside its peers and a floor, in one run. scripts/bench builds the peers and starts it.

mod bridge;
mod clients;
mod deciding;
mod extras;
mod footprint;
mod instructions;
mod network;
mod remotes;
mod replies;
#[path = "../../tests/support/mod.rs"]
mod support;
mod verdict;

use std::path::PathBuf;

/// Puts the calling thread under SCHED_FIFO, or back. Its children are not affected.
fn set_priority(priority: u8) {
    let (policy, thread) = (if priority == 0 { "--other" } else { "--fifo" }, nix::unistd::gettid());
    support::Rig::new().run(&format!("chrt {policy} --reset-on-fork --pid {priority} {thread}")).ok();
}

/// This program again, in one of the roles that `main` knows.
fn helper(role: &str) -> String {
    format!("'{}' {role}", std::env::current_exe().unwrap().display())
}

/// The ticks of all cores so far: those in which the host of a virtual machine ran something else, and all of them.
fn stolen_ticks() -> [f64; 2] {
    let counts = std::fs::read_to_string("/proc/stat").unwrap();
    let ticks: Vec<f64> = counts.split_whitespace().skip(1).take(8).map(|it| it.parse().unwrap()).collect();
    [ticks[7], ticks.iter().sum()]
}

fn main() {
    let arguments: Vec<_> = std::env::args().skip(1).filter(|it| it != "--bench").collect();
    match arguments.first().map(String::as_str) {
        Some("spin") => loop {
            std::hint::black_box(());
        },
        Some("publish") => replies::publish_for_ever(),
        Some("flood") => network::flood(&arguments[1]),
        Some("pages") => bridge::pages(&arguments[1]),
        Some("echo") => clients::echo(),
        _ => {
            let folder: PathBuf = std::env::var_os("RTUD_BENCH").expect("run scripts/bench").into();
            let wanted = |part: &str| arguments.is_empty() || arguments.iter().any(|it| it == part);
            let before = stolen_ticks();
            let delays = wanted("replies").then(|| replies::measure(&folder));
            verdict::print_header();
            if wanted("instructions") {
                instructions::measure(&folder);
            }
            if let Some(runs) = delays {
                replies::judge_all(&runs);
            }
            if wanted("extras") {
                extras::measure(&folder);
            }
            if wanted("tcp") {
                network::measure(&folder);
            }
            if wanted("remotes") {
                remotes::measure(&folder);
            }
            if wanted("bridge") {
                bridge::measure(&folder);
            }
            if wanted("clients") {
                clients::measure(&folder);
            }
            if wanted("deciding") {
                deciding::measure(&folder);
            }
            if wanted("footprint") {
                footprint::measure();
            }
            let after = stolen_ticks();
            let [stolen, all] = [0, 1].map(|at| after[at] - before[at]);
            verdict::state("CPU time that a virtual machine's host kept back", format!("{:.1}%", 100.0 * stolen / all));
        }
    }
}
