//! The keys of `[[slave]]` that go to the lines and listeners, and not into the image.

use std::time::Duration;

use rtud_image::{AddressRange, Slave, Table};

use super::toml::{Section, TomlValue};
use super::{Result, handover, point};
use crate::protocol::{FUNCTIONS, MAX_IDENTITY_OBJECT, MAX_SLAVE_TEXT, SlaveOptions};

const LONGEST_ASK_TIMEOUT: Duration = Duration::from_secs(60);
/// The standard objects of function 43/14, by id (Application 6.21).
const OBJECTS: [&str; 7] = ["vendor", "product_code", "revision", "url", "product_name", "model", "application"];

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(super) enum SharedTable {
    Input,
    Holding,
}

pub(super) fn read_options(section: &Section<'_>, slave: &Slave) -> Result<SlaveOptions> {
    let mut options = SlaveOptions::new(slave.id());
    section.fill("functions", &mut options.functions, |list| list.each().map(|item| read_function(&item)).collect())?;
    options.handovers = handover::read_all(section)?;
    let watchdog = slave.spec().watchdog.unwrap_or(Duration::MAX);
    options.ask_timeout = options.ask_timeout.min(watchdog);
    section.fill("ask_timeout", &mut options.ask_timeout, |item| match item.time_up_to(LONGEST_ASK_TIMEOUT)? {
        time if time > watchdog => Err(item.error("`watchdog` is shorter, and would expire while the master waits")),
        time => Ok(time),
    })?;
    options.shared_registers = section.read("shared_registers", |item| read_shared_table(item, slave))?;
    let has_coil = |coil: &u16| slave.declares(Table::Coil, AddressRange::at(*coil));
    options.exception_status = std::array::from_fn(|coil| Some(coil as u16).filter(has_coil));
    section.fill("exception_status", &mut options.exception_status, |list| {
        let coil = |item: &TomlValue<'_>| match point::read_address(item)? {
            coil if has_coil(&coil) => Ok(coil),
            coil => Err(item.error(format_args!("coil {coil} is not declared; add it to `coil` or as a point"))),
        };
        match list.each().map(|item| coil(&item)).collect::<Result<Vec<_>>>()? {
            coils if coils.len() > 8 => Err(list.error("the exception status has room for 8 coils")),
            coils => Ok(std::array::from_fn(|bit| coils.get(bit).copied())),
        }
    })?;
    section.fill("id_text", &mut options.text, |item| read_bytes(item, MAX_SLAVE_TEXT))?;
    for item in section.read("identity", TomlValue::entries)?.into_iter().flatten() {
        let private = rtud_image::Value::parse_number(item.key).and_then(|it| u8::try_from(it.as_int()?).ok());
        let standard = (0..).zip(OBJECTS).find_map(|(id, name)| (name == item.key).then_some(id));
        let id = standard.or(private.filter(|id| !(7..128).contains(id))).ok_or_else(|| {
            item.error(format_args!("unknown key; the objects are {} and 128 to 255", OBJECTS.join(", ")))
        })?;
        options.identity.insert(id, read_bytes(&item, MAX_IDENTITY_OBJECT)?);
    }
    Ok(options)
}

fn read_function(item: &TomlValue<'_>) -> Result<u8> {
    match item.whole(1..=127)? {
        code if FUNCTIONS.contains(&code) => Ok(code),
        code => Err(item.error(format_args!("{code} is no public function; they are {FUNCTIONS:?}, and an application serves any with function = [{{ code = {code} }}]"))),
    }
}

fn read_bytes(item: &TomlValue<'_>, limit: usize) -> Result<Vec<u8>> {
    match item.text()? {
        text if text.len() <= limit => Ok(text.into()),
        text => Err(item.error(format_args!("the text takes {} bytes, and a reply has room for {limit}", text.len()))),
    }
}

/// Checks that the master can read all that is declared, once both register functions read one table.
fn read_shared_table(item: &TomlValue<'_>, slave: &Slave) -> Result<Table> {
    let blocks = |table| slave.blocks().filter(move |block| block.0 == table).map(|block| block.1);
    if item.choice::<SharedTable>()? == SharedTable::Holding {
        return match blocks(Table::Input).next() {
            Some(range) => {
                Err(item.error(format_args!("the master could never read input {range}; move it to holding")))
            }
            None => Ok(Table::Holding),
        };
    }
    match blocks(Table::Holding).find(|&range| slave.undeclared(Table::Input, range) != [range]) {
        Some(range) => {
            Err(item.error(format_args!("holding {range} shares an address with the input table; move one")))
        }
        None => Ok(Table::Input),
    }
}
