//! Titles that say which table the rows below them are in.

use rtud_image::Table;

use super::words::{self, squeeze};

const PHRASES: [(&str, Table); 6] = [
    ("inputregister", Table::Input),
    ("holdingregister", Table::Holding),
    ("discreteinput", Table::Discrete),
    ("inputstatus", Table::Discrete),
    ("coilstatus", Table::Coil),
    ("coils", Table::Coil),
];
/// Words that make a sentence of a title: it speaks of a table, and does not head it.
const SENTENCE_WORDS: &str =
    "also as see via through not than are is can may must be use using like same unlike readable";
/// Titles are short, and a cell may have megabytes.
const MAX_LENGTH: usize = 300;

pub(super) enum Title {
    /// Such as "Table 3: Input registers".
    Heads(Table),
    /// It names these tables in passing.
    Mentions(Vec<Table>),
}

pub(super) fn read(text: &str) -> Title {
    let text = text[..text.char_indices().nth(MAX_LENGTH).map_or(text.len(), |(at, _)| at)].to_lowercase();
    let squeezed = squeeze(&text);
    let name = squeeze(text.split(['(', '[']).next().unwrap_or_default());
    let name = name.trim_start_matches(|c: char| c.is_ascii_digit());
    // "DI" and "CO" may head a group of measurements, and so may "Input".
    if let Some(table) = words::table(name).ok().filter(|_| name.len() > "input".len() || name == "coils") {
        return Title::Heads(table);
    }
    let mut tables: Vec<_> =
        PHRASES.iter().filter(|(phrase, _)| squeezed.contains(phrase)).map(|&(_, table)| table).collect();
    let unspaced = text.replace(' ', "");
    for after_f in unspaced.split('f').skip(1) {
        let code = ["unctioncodes", "unctioncode", "unction", "c"].iter().find_map(|rest| after_f.strip_prefix(rest));
        let code = code.and_then(|it| it.split(|c: char| !(c.is_ascii_digit() || "x:/,".contains(c))).next());
        tables.extend(code.filter(|it| !it.is_empty()).and_then(|it| words::functions(it).ok()).unwrap_or_default());
    }
    tables.sort();
    tables.dedup();
    let is_sentence = || text.split(|c: char| !c.is_alphanumeric()).any(|word| words::is_among(word, SENTENCE_WORDS));
    match tables[..] {
        [table] if !is_sentence() => Title::Heads(table),
        _ => Title::Mentions(tables),
    }
}
