//! Refusing a TOML file that passes a limit, before the parser spends a kilobyte on each of its sections.

use std::sync::Arc;

use toml_parser::lexer::TokenKind::*;

use crate::config::source::Source;
use crate::config::{MAX_POINTS, Result};

/// Enough for 65,536 points with every key.
const MAX_VALUES: usize = 1_500_000;
/// Lines, listeners, slaves and maps together.
const MAX_OTHER_SECTIONS: usize = 32_768;
/// The keys whose elements are each a point or a range.
const DECLARING: [&str; 7] = ["point", "coil", "discrete", "input", "holding", "fifo", "file"];
/// No TOML has more tokens than this between two values, apart from spaces and comments.
const LONGEST_KEY: usize = 512;

#[derive(Default)]
struct Counts {
    values: usize,
    points_and_ranges: usize,
    other_sections: usize,
}

impl Counts {
    /// Counts a value that is an element of the list under `key` for what it is.
    fn classify(&mut self, key: &str, is_section: bool) {
        if DECLARING.contains(&key) {
            self.points_and_ranges += 1;
        } else {
            self.other_sections += usize::from(is_section);
        }
    }

    fn check(&self) -> Result<(), String> {
        if self.values > MAX_VALUES {
            Err("the file has more than 1,500,000 values; put the points in a register table (`map`)".into())
        } else if self.points_and_ranges > MAX_POINTS {
            Err(format!("a service has at most {MAX_POINTS} points and ranges"))
        } else if self.other_sections > MAX_OTHER_SECTIONS {
            Err(format!("the file has more than {MAX_OTHER_SECTIONS} sections that are no point or range"))
        } else {
            Ok(())
        }
    }
}

/// The text, or as much of it as shows that it is no TOML. It looks at the tokens alone, and keeps none of them.
pub(super) fn worth_parsing(source: &Arc<Source>) -> Result<&str> {
    let (text, mut counts) = (source.text.as_str(), Counts::default());
    // What is open: a list with its key, or `None` for an inline table.
    let mut open: Vec<Option<&str>> = Vec::new();
    let (mut key, mut previous, mut since_value) = ("", Newline, 0);
    for token in toml_parser::Source::new(text).lex() {
        let (kind, span, values) = (token.kind(), token.span(), counts.values);
        if matches!(kind, Whitespace | Newline | Comment) {
            continue;
        }
        let list = open.last().copied().flatten();
        if let Some(key) = list.filter(|_| matches!(previous, LeftSquareBracket | Comma) && kind != RightSquareBracket)
        {
            counts.values += 1;
            counts.classify(key, kind == LeftCurlyBracket);
        }
        match kind {
            Atom | BasicString | LiteralString => key = text[span.start()..span.end()].trim_matches(['"', '\'']),
            Equals => counts.values += 1,
            LeftCurlyBracket => open.push(None),
            LeftSquareBracket if previous == Equals || !open.is_empty() => open.push(Some(key)),
            // A [header] ends, and with a second bracket a [[header]].
            RightSquareBracket if open.is_empty() && previous == RightSquareBracket => counts.classify(key, true),
            RightSquareBracket if open.is_empty() => counts.values += 1,
            RightSquareBracket | RightCurlyBracket => drop(open.pop()),
            _ => {}
        }
        counts.check().map_err(|why| source.at(span.start()).error(why))?;
        (previous, since_value) = (kind, if counts.values > values { 0 } else { since_value + 1 });
        if since_value > LONGEST_KEY {
            return Ok(&text[..span.end()]);
        }
    }
    Ok(text)
}
