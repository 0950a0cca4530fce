//! The program as its users run it, on pseudo-terminals.

mod asking;
mod clocks;
mod commands;
mod converters;
mod demo;
mod doctor;
mod formulas;
mod large_files;
mod life;
mod logging;
mod maps;
mod mbpoll;
mod meters;
mod monitor;
mod other_users;
mod port;
mod released;
mod released_tables;
mod reload;
mod remotes;
mod retries;
mod selftest;
mod slow_disk;
mod state;
mod state_changes;
mod status;
#[path = "../support/mod.rs"]
mod support;
mod systemd;
mod tcp;
mod tcp_limits;
mod units;
mod watchdog;

/// A slave with something of everything.
const METER: &str = "
[[slave]]
id = 17
holding = ['100-199']
coil = ['0-15']
point = [
    { name = 'power', table = 'input', address = 52, type = 'f32', unit = 'W', max_age = '1h' },
    { name = 'energy', table = 'input', address = 60, type = 'u64' },
    { name = 'setpoint', table = 'holding', address = 0, type = 'i16', scale = 0.1, initial = 20, min = 5, max = 30 },
    { name = 'label', table = 'holding', address = 10, type = 'string', length = 8 },
    { name = 'relay', table = 'coil', address = 3 },
]";
