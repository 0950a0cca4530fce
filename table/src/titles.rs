//! Titles that say which table the rows below them are in.

use rtud_image::Table;

use super::problems::Problem;
use super::text::quoted;
use super::words::{self, is_among, squeeze};

const PHRASES: [(&str, Table); 6] = [
    ("inputregister", Table::Input),
    ("holdingregister", Table::Holding),
    ("discreteinput", Table::Discrete),
    ("inputstatus", Table::Discrete),
    ("coilstatus", Table::Coil),
    ("coils", Table::Coil),
];
/// Phrases that devices have too, as in "Fan coils".
const EVERYDAY: [&str; 4] = ["coils", "coilstatus", "inputstatus", "digitalinput"];
/// The words of a title that speaks of Modbus alone.
const PLAIN_WORDS: &str = "coil coils input status discrete output outputs table section chapter modbus read write \
                           only rw ro r w map list of the and address addresses x";
/// Words that make a sentence of a title: it speaks of a table, and does not head it.
const SENTENCE_WORDS: &str =
    "also as see via through not than are is can may must be use using like same unlike readable";
/// Titles are short, and a cell may have megabytes.
const MAX_LENGTH: usize = 300;

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Weight {
    /// A sentence, or a title that names several tables.
    Mention,
    /// Such as "Fan coils".
    Everyday,
    /// Such as "Table 3: Input registers".
    Named,
    /// The table's name and no more, such as "4.2 Input registers (FC04)".
    Exact,
}

/// The tables that `text` speaks of, and how surely it heads one.
pub(super) fn read(text: &str) -> (Vec<Table>, Weight) {
    let text = text[..text.char_indices().nth(MAX_LENGTH).map_or(text.len(), |(at, _)| at)].to_lowercase();
    let name = squeeze(text.split(['(', '[']).next().unwrap_or_default());
    let name = name.trim_start_matches(|c: char| c.is_ascii_digit());
    // "DI" and "CO" may head a group of measurements, and so may "Input".
    if let Some(table) = words::table(name).ok().filter(|_| name.len() > "input".len() || name == "coils") {
        return (vec![table], Weight::Exact);
    }
    let (squeezed, mut tables) = (squeeze(&text), Vec::new());
    for after_f in text.replace(' ', "").split('f').skip(1) {
        let code = ["unctioncodes", "unctioncode", "unction", "c"].iter().find_map(|rest| after_f.strip_prefix(rest));
        let code = code.and_then(|it| it.split(|c: char| !(c.is_ascii_digit() || "x:/,".contains(c))).next());
        tables.extend(code.and_then(|it| words::functions(it).ok()).unwrap_or_default());
    }
    let words = || text.split(|c: char| !c.is_alphabetic()).filter(|word| !word.is_empty());
    let has = |phrases: &[&str]| phrases.iter().any(|phrase| squeezed.contains(phrase));
    let has_everyday_phrase = tables.is_empty() && has(&EVERYDAY) && !words().all(|word| is_among(word, PLAIN_WORDS));
    let is_everyday = !has(&["inputregisters", "discreteinputs"])
        && (has_everyday_phrase || (has_device_tag(&text) && !has(&["holdingregister"])));
    tables.extend(PHRASES.iter().filter(|(phrase, _)| squeezed.contains(phrase)).map(|&(_, table)| table));
    tables.sort();
    tables.dedup();
    let is_mention = tables.len() != 1 || words().any(|word| is_among(word, SENTENCE_WORDS));
    (
        tables,
        if is_mention {
            Weight::Mention
        } else if is_everyday {
            Weight::Everyday
        } else {
            Weight::Named
        },
    )
}

/// Whether its "FC1" stands for the two words before it, as in "fan coil fc1". A function code is more often in brackets,
/// or has a leading zero.
fn has_device_tag(text: &str) -> bool {
    text.split_whitespace().collect::<Vec<_>>().windows(3).any(|words| {
        let is_tag = matches!(words[2].as_bytes(), [b'f', b'c', b'1'..=b'9', ..]);
        is_tag && words[0].starts_with('f') && words[0] != "function" && words[1].starts_with('c')
    })
}

/// What holds for the rows that name no table.
#[derive(Default)]
pub(super) struct Titles {
    in_map: Option<Table>,
    /// That of the last exact title, or else the map's.
    pub firm: Option<Table>,
    /// Those of the less exact titles since: the last if it is an everyday one, and the last that is not.
    pub loose: [Option<Table>; 2],
    /// The last title that speaks of tables, unless it is exact.
    last: Option<Title>,
}

struct Title {
    text: String,
    line: usize,
    tables: Vec<Table>,
    weight: Weight,
    is_above_header: bool,
}

impl Titles {
    pub fn new(in_map: Option<Table>) -> Self {
        Self { in_map, firm: in_map, ..Self::default() }
    }

    /// One above the header may be that of the whole document, so it never overrides the map.
    pub fn take(&mut self, text: &str, line: usize, is_above_header: bool) {
        let (tables, weight) = read(text);
        let Some(&table) = tables.first() else { return };
        let map_holds = self.in_map.is_some() && self.loose[1].or(self.firm) == self.in_map;
        match weight {
            Weight::Exact if !is_above_header => {
                return (self.firm, self.loose, self.last) = (Some(table), [None; 2], None);
            }
            Weight::Mention => {}
            _ if map_holds && (is_above_header || weight == Weight::Everyday) => {}
            Weight::Everyday => self.loose[0] = Some(table),
            _ => self.loose = [None, Some(table)],
        }
        self.last = Some(Title { text: quoted(text), line, tables, weight, is_above_header });
    }

    /// A note on a row that has gone to `table` for want of a word of its own.
    pub fn doubt(&self, table: Table) -> Option<Problem> {
        let Title { text, line, tables, weight, is_above_header } = self.last.as_ref()?;
        let cause = if !tables.contains(&table) {
            let advice = if *is_above_header { "change `table`" } else { "shorten it to the table's name" };
            format!("is not taken to name the table, so rows below it stay in {table}; if it does, {advice}")
        } else if self.firm.map_or(*weight == Weight::Everyday, |firm| firm != table) {
            let advice = if *is_above_header { "set `table`" } else { "add its line to `skip_lines`" };
            format!("puts the rows below it in the {table} table; if it should not, {advice}")
        } else {
            return None;
        };
        Some(Problem::new(*line, cause).about(format!("{text} "), text.clone()))
    }
}
