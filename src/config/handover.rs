//! `[[slave.function]]`: the functions that a slave leaves to an application.

use rtud_image::service::MAX_DATA;
use rtud_image::{Access, AddressRange};

use super::toml::{Section, TomlValue};
use super::{Result, keys};
use crate::protocol::{ADDRESSED_FUNCTIONS, Handover, writes};

/// The line thread goes through them for each frame.
const MAX_ENTRIES: usize = 256;

pub(super) fn read_all(slave: &Section<'_>) -> Result<Vec<Handover>> {
    let mut all: Vec<Handover> = Vec::new();
    for item in slave.each("function") {
        if !item.is_table() {
            return Err(item.expected("a list such as [{ code = 65 }]; `functions` names those that rtud serves"));
        }
        let handover = read(&item.section(&keys::FUNCTION)?)?;
        let range = |it: &Handover| it.range.unwrap_or(AddressRange::ALL);
        if all.iter().any(|earlier| earlier.code == handover.code && range(earlier).overlap(range(&handover)).is_some())
        {
            let code = handover.code;
            return Err(item.error(format_args!("an earlier entry takes some of the same requests of function {code}")));
        } else if all.len() == MAX_ENTRIES {
            return Err(item.error(format_args!("a slave has up to {MAX_ENTRIES} entries; join neighbouring ranges")));
        }
        all.push(handover);
    }
    Ok(all)
}

fn read(section: &Section<'_>) -> Result<Handover> {
    let mut handover = Handover::new(section.need("code", "65")?.whole(1..=127)?);
    let is_addressed = ADDRESSED_FUNCTIONS.contains(&handover.code);
    handover.range = section.read("range", |item| match is_addressed {
        true => item.parsed(),
        false => Err(item.error(format_args!("only the functions {ADDRESSED_FUNCTIONS:?} have addresses"))),
    })?;
    let shortest = if is_addressed { 2 } else { 0 };
    handover.length = section.read("length", |item| item.whole(shortest..=MAX_DATA as u8))?;
    section.fill("access", &mut handover.only_reads, |item: &TomlValue<'_>| match item.parsed()? {
        Access::Read if writes(handover.code) => Err(item.error(format_args!("function {} writes", handover.code))),
        access => Ok(access == Access::Read),
    })?;
    Ok(handover)
}
