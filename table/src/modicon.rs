//! Modicon references, such as 40001 for holding register 0.

use rtud_image::{AddressRange, Table};

/// The Modicon references of `range`, with `to` between the first and last. Files have none.
pub fn references(table: Table, range: AddressRange, to: &str) -> String {
    let Some((prefix, _)) = PREFIXES.into_iter().find(|&(_, it)| it == table) else { return String::new() };
    let digits = if range.last() < 9999 { 4 } else { 5 };
    spell(range, to, |address| format!("{prefix}{:0digits$}", u32::from(address) + 1))
}

/// The wire address that a register's `address` would stand for, if it were meant as a five-digit Modicon reference.
pub fn wire_address_of(table: Table, address: u16) -> Option<u16> {
    let (referenced, wire) = resolve_reference(address.into(), 10_000)?;
    (referenced == table && !table.holds_bits()).then_some(wire)
}

/// The table and wire address of a Modicon reference. `base` is 10,000 for one of five digits, and 100,000 for six.
pub(super) fn resolve_reference(reference: u32, base: u32) -> Option<(Table, u16)> {
    let (_, table) = PREFIXES.into_iter().find(|&(prefix, _)| prefix == reference / base)?;
    Some((table, u16::try_from((reference % base).checked_sub(1)?).ok()?))
}

/// The first digit of a Modicon reference.
const PREFIXES: [(u32, Table); 4] = [(0, Table::Coil), (1, Table::Discrete), (3, Table::Input), (4, Table::Holding)];

pub(super) fn spell(range: AddressRange, to: &str, one: impl Fn(u16) -> String) -> String {
    if range.count() == 1 { one(range.first()) } else { one(range.first()) + to + &one(range.last()) }
}
