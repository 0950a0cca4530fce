//! A container's health check. A silent master and stale values are the business of others, and do not count.

use std::fs;

use rtud_control::Client;

pub fn check(image: &str, needs_bridge: bool) -> Result<(), String> {
    let status = Client::status(image).map_err(|cause| cause.to_string())?;
    let of_lines = status.lines.into_iter().map(|line| line.problem);
    let mut problems: Vec<_> = of_lines.chain(status.listeners.into_iter().map(|it| it.problem)).flatten().collect();
    if needs_bridge && !is_running("rtud-bridge") {
        problems.push("rtud-bridge is not running; the log says why".into());
    }
    if problems.is_empty() { Ok(()) } else { Err(problems.join("\n")) }
}

fn is_running(program: &str) -> bool {
    let mut processes = fs::read_dir("/proc").into_iter().flatten().flatten();
    processes.any(|process| fs::read_to_string(process.path().join("comm")).is_ok_and(|name| name.trim() == program))
}
