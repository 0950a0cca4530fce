//! A table's header: where each kind of column stands, and what the words in its headings' brackets say.

use clap::ValueEnum;
use rtud_image::Order;

use super::columns::{Choice, Column};
use super::export;
use super::options::{Numbering, Options};
use super::problems::{Fix, Problem};
use super::text::{self, quoted};
use super::words::{is_among, squeeze};

/// Longer text is no heading, and is cut so that comparing it stays cheap.
const MAX_HEADING: usize = 200;
/// Columns further right are found only by position.
const MAX_HEADINGS: usize = 512;

#[derive(Default)]
pub(super) struct Header {
    pub line: usize,
    /// Empty for a table that has no header.
    headings: Vec<String>,
    squeezed: Vec<String>,
    /// Each heading squeezed, without what it has in brackets.
    bare: Vec<String>,
    /// How many cells a row may have.
    pub width: usize,
    /// Where each kind of column stands.
    columns: Vec<Option<usize>>,
    /// The columns that the user has said do not matter.
    dismissed: Vec<usize>,
    /// Whether `rtud check` wrote the table, so that its text is exact.
    pub is_ours: bool,
    /// It has spaces around its separators, so those around a cell are no part of its text.
    pub is_padded: bool,
    /// The numbering that the address column's heading states.
    pub numbering: Option<Numbering>,
    /// That heading speaks of hexadecimal; it ends as "Address (dec/hex)" does.
    pub says_hex: bool,
    says_decimal: bool,
}

impl Header {
    /// It knows no column until it is [resolved](Self::resolve).
    pub fn new<'a>(cells: impl Iterator<Item = &'a str>, width: usize, line: usize) -> Self {
        let headings: Vec<String> =
            cells.take(MAX_HEADINGS).map(|cell| cell.chars().take(MAX_HEADING).collect()).collect();
        let bare = headings.iter().map(|it| squeeze(it.split(['(', '[']).next().unwrap_or_default())).collect();
        let squeezed = headings.iter().map(|it| squeeze(it)).collect();
        let is_ours = headings.iter().any(|heading| heading == export::WIRE_ADDRESS);
        let columns = vec![None; Column::value_variants().len()];
        Self { line, headings, squeezed, bare, width, columns, is_ours, ..Self::default() }
    }

    pub fn has_headings(&self) -> bool {
        !self.headings.is_empty()
    }

    pub fn has_same_headings(&self, other: &Self) -> bool {
        let filled =
            |header: &'_ Self| header.headings.iter().rposition(|it| !it.is_empty()).map_or(0, |last| last + 1);
        self.headings[..filled(self)] == other.headings[..filled(other)]
    }

    pub fn position(&self, column: Column) -> Option<usize> {
        self.columns[column as usize]
    }

    pub fn has(&self, column: Column) -> bool {
        self.position(column).is_some()
    }

    pub fn read_columns(&self) -> impl Iterator<Item = (Column, usize)> + '_ {
        Column::value_variants().iter().filter_map(|&column| Some((column, self.position(column)?)))
    }

    pub fn heading(&self, column: Column) -> &str {
        self.position(column).map_or("", |at| self.heading_at(at))
    }

    pub fn heading_at(&self, at: usize) -> &str {
        self.headings.get(at).map_or("", String::as_str)
    }

    /// In lower case, with letters and digits only.
    pub fn squeezed(&self, column: Column) -> &str {
        self.position(column).and_then(|at| self.squeezed.get(at)).map_or("", String::as_str)
    }

    /// What a heading has in brackets, in lower case.
    pub fn remark(&self, column: Column) -> String {
        let inside = self.heading(column).split_once(['(', '[']).map_or("", |(_, inside)| inside);
        inside.trim_end_matches([')', ']']).trim().to_lowercase()
    }

    /// The column as a message names it.
    pub fn shown(&self, at: usize) -> String {
        if self.heading_at(at).is_empty() { (at + 1).to_string() } else { quoted(self.heading_at(at)) }
    }

    /// The column as `columns` names it: by its heading if that is enough, or else by its position.
    pub fn choice(&self, at: usize) -> String {
        let heading = self.heading_at(at);
        let is_enough = !heading.is_empty() && heading.len() < MAX_HEADING && self.headed(heading) == [at];
        if is_enough { text::toml_string(heading) } else { (at + 1).to_string() }
    }

    /// Whether its addresses are hexadecimal, unless one such as `1A` shows that they must be.
    pub fn is_hex(&self, options: &Options) -> bool {
        options.hex.unwrap_or(self.says_hex && !self.says_decimal)
    }

    /// The columns that are neither read nor dismissed.
    pub fn unread(&self) -> impl Iterator<Item = usize> + '_ {
        let is_known = |at: &usize| self.is_ours || self.columns.contains(&Some(*at)) || self.dismissed.contains(at);
        (0..self.width.min(MAX_HEADINGS)).filter(move |at| !is_known(at))
    }

    fn headed(&self, wanted: &str) -> Vec<usize> {
        let all = || 0..self.headings.len();
        let exact: Vec<_> = all().filter(|&at| self.headings[at] == wanted.trim()).collect();
        let wanted = squeeze(wanted);
        if exact.is_empty() { all().filter(|&at| self.squeezed[at] == wanted).collect() } else { exact }
    }

    fn chosen(&self, choice: &Choice) -> Vec<usize> {
        match choice {
            Choice::Heading(heading) => self.headed(heading),
            Choice::Position(at) => Vec::from_iter(Some(*at).filter(|&at| at < self.width)),
            Choice::Off => Vec::new(),
        }
    }

    /// The columns whose headings are usual for `column`, apart from those that are `taken`.
    fn usual(&self, column: Column, taken: &[usize]) -> Vec<usize> {
        let matching = |fits: &dyn Fn(&str) -> bool| -> Vec<usize> {
            (0..self.bare.len()).filter(|at| fits(&self.bare[*at]) && !taken.contains(at)).collect()
        };
        let is_a_name = |bare: &str| {
            let is_usual = || Column::Name.headings().iter().any(|group| is_among(bare, group));
            bare.ends_with("name") || bare.starts_with("name") || is_usual() && bare != "description"
        };
        let groups = column.headings().iter().filter(|_| self.is_ours || !column.is_ours_alone());
        let mut found = groups.map(|group| matching(&|bare| is_among(bare, group)));
        match found.find(|found| !found.is_empty()) {
            None if matches!(column, Column::Name | Column::SecondName) => {
                matching(&is_a_name).into_iter().take(1).collect()
            }
            found => found.unwrap_or_default(),
        }
    }

    /// The columns that the user has named, or told rtud to ignore.
    fn taken(&self, options: &Options) -> Vec<usize> {
        options.columns.values().chain(&options.ignore).flat_map(|choice| self.chosen(choice)).collect()
    }

    /// The columns that could be `column`.
    pub fn candidates(&self, column: Column, options: &Options) -> Vec<usize> {
        options
            .columns
            .get(&column)
            .map_or_else(|| self.usual(column, &self.taken(options)), |choice| self.chosen(choice))
    }

    /// Finds where each column stands.
    pub fn resolve(mut self, options: &Options) -> Result<Self, Vec<Problem>> {
        let (taken, mut problems) = (self.taken(options), Vec::new());
        let (line, [addresses, names]) =
            (self.line, [Column::Address, Column::Name].map(|it| self.candidates(it, options)));
        let problem = |cause| Problem::new(line, cause);
        if addresses.len() > 1 && names.len() == addresses.len() {
            let advice = "save each as a file of its own, or give each a `map` with all its `columns` by position";
            return Err(problem(format!("several tables stand side by side; {advice}")).into());
        }
        self.dismissed = options.ignore.iter().flat_map(|choice| self.chosen(choice)).collect();
        for &column in Column::value_variants() {
            let (key, choice) = (text::word(&column), options.columns.get(&column));
            let candidates = match (choice, column) {
                (Some(choice), _) => self.chosen(choice),
                (None, Column::SecondName) => {
                    self.usual(column, &[&taken[..], self.position(Column::Name).as_slice()].concat())
                }
                (None, _) => self.usual(column, &taken),
            };
            match (&candidates[..], choice) {
                ([], Some(Choice::Off)) => self.dismissed.extend(self.usual(column, &taken)),
                ([], Some(Choice::Heading(wanted))) => {
                    problems.push(problem(format!("no column is headed {} (columns.{key})", quoted(wanted))));
                }
                ([], Some(Choice::Position(at))) => {
                    problems.push(problem(format!("there is no column {} (columns.{key})", at + 1)));
                }
                ([], None) => {}
                (&[first, second, ..], _) if column != Column::Description => {
                    let [one, other] = [first, second].map(|at| self.shown(at));
                    let problem = problem(format!("both {one} and {other} could be the {key} column"));
                    problems.push(
                        problem.choose(candidates.iter().take(4).map(|&at| Fix::column(column, self.choice(at)))),
                    );
                }
                (&[at, ..], _) => self.columns[column as usize] = Some(at),
            }
        }
        if self.position(Column::Description) == self.position(Column::Name) {
            self.columns[Column::Description as usize] = None;
        }
        let heading = self.squeezed(Column::Address);
        let says = |words: &[&str]| words.iter().any(|word| heading.contains(word));
        let numbering = if heading.starts_with("modicon") {
            Some(Numbering::Modicon)
        } else if says(&["0based", "zerobased", "base0", "from0"]) {
            Some(Numbering::Wire)
        } else {
            says(&["1based", "onebased", "base1", "from1"]).then_some(Numbering::OneBased)
        };
        self.numbering = numbering;
        let heading = self.heading(Column::Address).to_lowercase();
        self.says_hex = heading.contains("hex");
        let words: Vec<_> = heading.split(|c: char| !c.is_alphabetic()).filter(|word| !word.is_empty()).collect();
        let is_decimal = |word: &&str| is_among(word, "dec decimal dez dezimal");
        self.says_decimal = words.iter().any(is_decimal)
            && !words.windows(2).any(|pair| is_among(pair[0], "hexa not") && is_decimal(&pair[1]))
            && words.last().is_some_and(|it| is_decimal(it) || it.starts_with("hex"));
        problems.extend(self.heed_remarks(options));
        if problems.is_empty() { Ok(self) } else { Err(problems) }
    }

    /// Lets words such as those of "Scale (divide by)" decide what a column is, and refuses those that would be lost.
    fn heed_remarks(&mut self, options: &Options) -> Vec<Problem> {
        let mut problems = Vec::new();
        for (column, at) in self.read_columns().collect::<Vec<_>>() {
            let remark = self.remark(column);
            if remark.is_empty() || options.columns.contains_key(&column) {
                continue;
            }
            let says = |words: &[&str]| words.iter().any(|word| remark.contains(word));
            let is_scale = matches!(column, Column::Scale | Column::Gain | Column::ScaleOrGain);
            let meant = match () {
                () if !is_scale => None,
                () if says(&["10^", "10**", "power of", "exponent"]) => Some(Column::Exponent),
                () if says(&["divid", "divis", "teil", "÷"]) || remark == "/" => Some(Column::Gain),
                () if says(&["multipl"]) => Some(Column::Scale),
                () => None,
            };
            let has_arithmetic = remark.contains(|c: char| c.is_ascii_digit() || "=*×/".contains(c)) || remark == "x";
            let changes_meaning = match column {
                _ if is_scale => has_arithmetic,
                Column::Unit | Column::Offset => {
                    remark.contains(|c: char| c.is_ascii_digit()) || says(&["raw", "subtract"])
                }
                Column::Min | Column::Max | Column::Initial => says(&["raw", "hex", "register"]),
                Column::Type => {
                    says(&["little", "swap", "cdab", "badc", "dcba", "lsw", "low word"]) && options.order.is_none()
                }
                _ => false,
            };
            match meant {
                Some(meant) if meant == column || !self.has(meant) => {
                    self.columns[column as usize] = None;
                    self.columns[meant as usize] = Some(at);
                }
                _ if changes_meaning || meant.is_some() => {
                    let cause = format!("the words in brackets in {} may change what its cells mean", self.shown(at));
                    let problem = Problem::new(self.line, cause);
                    problems.push(match column {
                        Column::Type => problem.words(&["order"], Order::ALL),
                        _ if is_scale => problem.which_column(&self.choice(at), &[Column::Scale, Column::Gain], false),
                        _ => problem.which_column(&self.choice(at), &[column], true),
                    });
                }
                _ => {}
            }
        }
        problems
    }
}
