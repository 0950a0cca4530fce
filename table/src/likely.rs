//! What a cell that cannot be read is likeliest to mean. It only ever becomes advice.

use rtud_image::{Order, Table};

use super::linear;
use super::numbers::Address;
use super::words::squeeze;

/// The table that a cell or a path speaks of, as in `MODBUS_INPUT_REGISTER`.
pub(super) fn table(text: &str) -> Option<Table> {
    let parts = [
        ("holding", Table::Holding),
        ("coil", Table::Coil),
        ("discreteoutput", Table::Coil),
        ("discrete", Table::Discrete),
        ("inputstatus", Table::Discrete),
        ("input", Table::Input),
    ];
    let text = squeeze(text);
    parts.into_iter().find(|(part, _)| text.contains(part)).map(|(_, table)| table)
}

/// An address such as `R21` or `16_17`, as rtud spells it.
pub(super) fn address(cell: &str) -> Option<String> {
    let text = cell.strip_prefix(['r', 'R']).unwrap_or(cell).replace('_', "~");
    let Address { first, last, .. } = Address::parse(&text, false)?;
    // 78_80 is two registers with another between them.
    (!cell.contains('_') || last?.value.checked_sub(first.value) == Some(1)).then_some(text)
}

/// The linear branch of a formula such as `x < 0 ? 0 : x / 10`, whose other branch is a constant.
pub(super) fn formula(cell: &str, decimal: Option<char>) -> Option<&str> {
    let (one, other) = cell.split_once('?')?.1.split_once(':')?;
    let is_linear_beside = |branch: &str, constant: &str| {
        linear::parse(branch, decimal).is_some() && constant.trim().parse::<f64>().is_ok()
    };
    [(one, other), (other, one)].into_iter().find(|&(it, other)| is_linear_beside(it, other)).map(|(it, _)| it.trim())
}

/// The number in a cell such as `{"Offset": -40}`.
pub(super) fn offset(cell: &str) -> Option<f64> {
    let lower = cell.to_lowercase();
    let (_, rest) = lower.split_once("offset")?;
    let value = rest.trim_start_matches(['"', ' ']).strip_prefix([':', '='])?;
    value.split([',', ';', '}']).next()?.trim_matches(['"', ' ']).parse().ok()
}

/// The word order in a cell such as `{"Endian": "little-CDAB"}`.
pub(super) fn order(cell: &str) -> Option<Order> {
    let is_named = |order: &Order| cell.split(|c: char| !c.is_alphanumeric()).any(|word| word == order.word());
    Order::ALL.iter().copied().find(is_named)
}
