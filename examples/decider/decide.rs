//! Refuses a new mode while the machine runs, and names a channel with function 65: `cargo run --example decide`.

use std::process::ExitCode;
use std::time::Duration;

use rtud_image::{Image, Result};

const ILLEGAL_ADDRESS: u8 = 2;
const NEGATIVE_ACKNOWLEDGE: u8 = 7;
const CHANNELS: [&str; 2] = ["inlet", "outlet"];

fn decide(name: &str) -> Result<()> {
    let image = Image::options().wait(Duration::from_secs(10)).open(name)?;
    for request in image.requests()? {
        let request = request?;
        if !request.is_write() {
            match CHANNELS.get(usize::from(request.data[0])) {
                Some(channel) => request.reply(channel.as_bytes())?,
                None => request.refuse(ILLEGAL_ADDRESS)?,
            }
        } else if image.get("running")? == true.into() {
            request.refuse(NEGATIVE_ACKNOWLEDGE)?;
        } else {
            request.accept()?;
        }
    }
    Ok(())
}

fn main() -> ExitCode {
    let name = std::env::var("RTUD_IMAGE").unwrap_or("default".into());
    decide(&name).inspect_err(|error| eprintln!("{error}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
