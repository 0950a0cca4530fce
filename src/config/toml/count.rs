//! Refusing a TOML file that passes a limit, before the parser spends a kilobyte on each of its tables.

use std::borrow::Cow;
use std::sync::Arc;

use toml_parser::lexer::TokenKind::*;

use crate::config::source::Source;
use crate::config::{MAX_LINES, MAX_POINTS, Result};

/// Enough for 65,536 points with every key.
const MAX_VALUES: usize = 1_500_000;
/// The tables that are no point, range, map or raw value. Each dot in a key counts as one.
const MAX_OTHER_TABLES: usize = 100_000;
/// With dotted keys, one header can have several tables of 512 keys under it, but not this many.
const MAX_KEYS_TOGETHER: usize = 32_768;
/// The keys whose elements each declare at least one point or range.
const DECLARING: [&str; 8] = ["point", "coil", "discrete", "input", "holding", "fifo", "file", "map"];
/// The keys that may have `{ raw = N }`.
const MAY_BE_RAW: [&str; 2] = ["initial", "fallback"];
/// No TOML has more tokens than this between two values, apart from spaces and comments.
const LONGEST_KEY: usize = 512;

#[derive(Default)]
struct Counts {
    values: usize,
    points_and_ranges: usize,
    lines: usize,
    other_tables: usize,
    /// Since the last header or element of a list.
    keys_together: usize,
}

impl Counts {
    /// Counts an element of the list under `key`.
    fn add_element(&mut self, key: &str, is_table: bool) {
        self.keys_together = 0;
        match key {
            _ if DECLARING.contains(&key) => self.points_and_ranges += 1,
            "line" => self.lines += 1,
            _ => self.other_tables += usize::from(is_table),
        }
    }

    fn add_table(&mut self, key: &str) {
        self.other_tables += usize::from(!MAY_BE_RAW.contains(&key));
    }

    fn check(&self) -> Result<(), String> {
        Err(if self.values > MAX_VALUES {
            "the file has more than 1,500,000 values; put the points in a register table (`map`)".into()
        } else if self.points_and_ranges > MAX_POINTS {
            format!("a service has at most {MAX_POINTS} points and ranges")
        } else if self.lines > MAX_LINES {
            format!("a service has at most {MAX_LINES} lines")
        } else if self.keys_together > MAX_KEYS_TOGETHER {
            "a section has more than 512 keys".into()
        } else if self.other_tables > MAX_OTHER_TABLES {
            "the file has more than 100,000 sections that are no point, range or map".into()
        } else {
            return Ok(());
        })
    }
}

/// The text, or as much of it as shows that it is no TOML. It looks at the tokens alone, and keeps none of them.
pub(super) fn worth_parsing(source: &Arc<Source>) -> Result<&str> {
    let (input, mut counts) = (toml_parser::Source::new(&source.text), Counts::default());
    // What is open: a list with its key, or `None` for an inline table.
    let mut open: Vec<Option<Cow<'_, str>>> = Vec::new();
    // The latest word, which before `=` or `]` is a key, and the dots that lead up to it.
    let (mut key, mut dots) = (Cow::Borrowed(""), 0_usize);
    let (mut previous, mut since_value) = (Newline, 0);
    for token in input.lex().filter(|token| !matches!(token.kind(), Whitespace | Newline | Comment)) {
        let (kind, span, values) = (token.kind(), token.span(), counts.values);
        if let Some(Some(list)) = open.last()
            && matches!(previous, LeftSquareBracket | Comma)
            && kind != RightSquareBracket
        {
            counts.values += 1;
            counts.add_element(list, kind == LeftCurlyBracket);
        }
        match kind {
            Atom | BasicString | LiteralString => {
                dots = if previous == Dot { dots + 1 } else { 0 };
                key = Cow::Borrowed("");
                // The parser will report what is wrong with it.
                if let Some(raw) = input.get(token) {
                    raw.decode_key(&mut key, &mut ());
                }
            }
            Equals => {
                counts.values += 1;
                counts.keys_together += 1;
                counts.other_tables += dots.saturating_sub(usize::from(key == "raw"));
            }
            LeftCurlyBracket => {
                if previous == Equals {
                    counts.add_table(&key);
                }
                open.push(None);
            }
            LeftSquareBracket if previous == Equals || !open.is_empty() => open.push(Some(key.clone())),
            RightSquareBracket if open.is_empty() && previous != RightSquareBracket => {
                (counts.values, counts.keys_together) = (counts.values + 1, 0);
                // The first parts of a header, as in [slave.point.initial], name tables that are there already.
                counts.other_tables += dots.saturating_sub(2);
                if source.text[span.end()..].starts_with(']') {
                    counts.add_element(&key, true);
                } else {
                    counts.add_table(&key);
                }
            }
            RightSquareBracket | RightCurlyBracket => drop(open.pop()),
            _ => {}
        }
        counts.check().map_err(|why| source.at(span.start()).error(why))?;
        (previous, since_value) = (kind, if counts.values > values { 0 } else { since_value + 1 });
        if since_value > LONGEST_KEY {
            return Ok(&source.text[..span.end()]);
        }
    }
    Ok(&source.text)
}
