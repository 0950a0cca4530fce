//! Formulas such as `x/10` or `(value - 500) * 0.1`, as a scale and an offset.

use super::numbers;

/// What tables call the register's number.
const VARIABLES: [&str; 6] = ["x", "value", "val", "raw", "v", "n"];
/// Calls that multiply the register by their argument.
const SCALING_CALLS: [&str; 2] = ["scale", "scale_int"];
/// Reading recurses for each bracket and sign.
const MAX_LENGTH: usize = 100;

/// The factor of the variable, and what is added.
type Linear = (f64, f64);

/// `None` unless `text` is a linear formula with a variable in it. `decimal` is the mark, where it is known.
pub(super) fn parse(text: &str, decimal: Option<char>) -> Option<Linear> {
    let text: String = text.to_lowercase().chars().filter(|c| !c.is_whitespace()).collect();
    let text = text.replace('×', "*").replace('−', "-");
    let text = if text.contains(',') { with_decimal_points(&text, decimal)? } else { text };
    let text = text.trim_start_matches("return").trim_start_matches("y=").trim_end_matches(';');
    let scaling = SCALING_CALLS.iter().find_map(|call| text.strip_prefix(call).filter(|rest| rest.starts_with('(')));
    let text = match scaling {
        Some(argument) => format!("x*{argument}"),
        None if text.starts_with(['*', '/']) => format!("x{text}"),
        None => text.into(),
    };
    let mut rest = Some(text.as_str()).filter(|text| text.len() <= MAX_LENGTH)?;
    sum(&mut rest).filter(|&(scale, offset)| rest.is_empty() && scale.is_normal() && offset.is_finite())
}

/// `None` where a comma may group thousands as well.
fn with_decimal_points(text: &str, decimal: Option<char>) -> Option<String> {
    let is_sign = |c: char| !(c.is_ascii_digit() || c == ',' || c == '.');
    let respell = |piece: &str| {
        let number = piece.trim_end_matches(is_sign);
        let value =
            if number.contains(',') { numbers::number(number, decimal).ok()?.to_string() } else { number.into() };
        Some(value + &piece[number.len()..])
    };
    text.split_inclusive(is_sign).map(respell).collect()
}

fn take(rest: &mut &str, sign: char) -> bool {
    let Some(after) = rest.strip_prefix(sign) else { return false };
    *rest = after;
    true
}

fn sum(rest: &mut &str) -> Option<Linear> {
    let mut total = product(rest)?;
    loop {
        let sign = if take(rest, '+') {
            1.0
        } else if take(rest, '-') {
            -1.0
        } else {
            return Some(total);
        };
        let term = product(rest)?;
        total = (total.0 + sign * term.0, total.1 + sign * term.1);
    }
}

fn product(rest: &mut &str) -> Option<Linear> {
    let mut total = operand(rest)?;
    loop {
        total = if take(rest, '*') {
            match (total, operand(rest)?) {
                ((0.0, factor), other) | (other, (0.0, factor)) => (other.0 * factor, other.1 * factor),
                _ => return None,
            }
        } else if take(rest, '/') {
            let (0.0, divisor) = operand(rest)? else { return None };
            (total.0 / divisor, total.1 / divisor)
        } else {
            return Some(total);
        };
    }
}

fn operand(rest: &mut &str) -> Option<Linear> {
    if take(rest, '-') {
        return operand(rest).map(|(scale, offset)| (0.0 - scale, 0.0 - offset));
    } else if take(rest, '(') {
        return sum(rest).filter(|_| take(rest, ')'));
    }
    let is_exponents_sign = |at: usize| rest[..at].ends_with('e') && rest.starts_with(|c: char| c.is_ascii_digit());
    let end =
        rest.char_indices().find(|&(at, c)| !(c.is_alphanumeric() || c == '.' || (c == '-' && is_exponents_sign(at))));
    let word;
    (word, *rest) = rest.split_at(end.map_or(rest.len(), |(at, _)| at));
    if VARIABLES.contains(&word) { Some((1.0, 0.0)) } else { Some((0.0, word.parse().ok()?)) }
}
