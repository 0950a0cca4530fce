//! Configuration files, flags and register tables, from text to model.

mod deciding;
mod documents;
mod export;
mod file;
mod limits;
mod remotes;
mod table_advice;
mod table_notes;
mod tables;
mod tcp;
mod vendor_tables;

use clap::Parser;
use rtud::config::{Config, Flags};
use rtud_image::Point;

#[derive(Parser)]
struct Command {
    #[command(flatten)]
    flags: Flags,
}

/// Loads `toml` with `flags`, beside a register table called map.csv. The error's paths are relative.
fn load_with(toml: impl AsRef<[u8]>, table: impl AsRef<[u8]>, flags: &str) -> Result<Config, String> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("rtud.toml");
    std::fs::write(&path, toml).and_then(|()| std::fs::write(folder.path().join("map.csv"), table)).unwrap();
    let flags = Command::try_parse_from(["rtud"].into_iter().chain(flags.split_whitespace()))
        .map_err(|it| it.to_string())?
        .flags;
    let loaded = Config::load(&Flags { config: Some(path), ..flags });
    loaded.map_err(|error| error.to_string().replace(&format!("{}/", folder.path().display()), ""))
}

fn load(toml: &str) -> Result<Config, String> {
    load_with(toml, "", "")
}

fn load_table(table: impl AsRef<[u8]>, keys: &str) -> Result<Config, String> {
    load_with(format!("[[slave]]\nid = 1\nmap = {{ file = 'map.csv', {keys} }}"), table, "")
}

fn points(config: &Config) -> &[Point] {
    config.layout.slaves()[0].points()
}

#[track_caller]
fn refused(outcome: Result<Config, String>, saying: &[&str]) {
    let Err(message) = outcome else { panic!("it was accepted; expected {saying:?}") };
    saying.iter().for_each(|part| assert!(message.contains(part), "{part:?} is not in: {message}"));
}
