//! The protocol layer, driven through a station on a made-up clock.

mod ascii;
mod asking;
mod auto_timing;
mod babble;
mod character_errors;
mod converters;
mod diagnostics;
mod echo;
mod faults;
mod functions;
mod garbage;
#[path = "../support/hex.rs"]
mod hex;
mod line;
mod master;
mod model;
mod narrator;
mod parts;
mod rejections;
mod retries;
mod rig;
mod simulation;
mod slaves;
mod statistics;
mod strict_timing;
mod tcp;
mod vectors;
mod watchdog;
