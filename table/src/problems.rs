//! What is wrong or doubtful in a table, with the keys that settle it.

use std::collections::BTreeSet;
use std::fmt::{self, Display};

use super::columns::Column;
use super::text::{self, toml_key, toml_string};

/// How many different cells, each with its key, are kept for one cause.
const MAX_CASES: usize = 200;
/// A longer cell is better corrected in the table.
const MAX_KEY: usize = 255;
const MAX_CAUSES: usize = 30;
/// It stands for the user's choice. It is no TOML, so a map that still has one never loads.
const BLANK: &str = "?";

/// One key for the `map`, all as TOML.
#[derive(Clone, PartialEq)]
pub struct Fix {
    pub path: Vec<String>,
    /// A list's elements are added to those that the key has.
    pub value: String,
}

impl Fix {
    pub fn new(path: &[&str], value: impl Display) -> Self {
        Self { path: path.iter().map(|key| toml_key(key)).collect(), value: value.to_string() }
    }

    pub(crate) fn word(path: &[&str], word: impl Display) -> Self {
        Self::new(path, toml_string(&word.to_string()))
    }

    pub(crate) fn column(column: Column, choice: impl Display) -> Self {
        Self::new(&["columns", &text::word(&column)], choice)
    }
}

impl Display for Fix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} = {}{}", self.path.join(" = { "), self.value, " }".repeat(self.path.len() - 1))
    }
}

#[derive(Clone, PartialEq)]
pub enum Remedy {
    /// The cause says what to do.
    None,
    /// The key cannot change what a value means.
    Harmless(Fix),
    /// The row is no register, and belongs in `skip_lines`.
    Skip,
    /// Only the device's manual can tell. The first of the `ways` is the one least likely to cause further problems.
    Choice { blank: Fix, ways: Vec<Fix> },
}

#[derive(Clone)]
pub(crate) struct Problem {
    line: usize,
    /// The cell or point, up to the cause.
    subject: String,
    /// The same for all rows with this problem.
    cause: String,
    /// What tells this row from the others with the same cause.
    example: String,
    remedy: Box<Remedy>,
    pub ends_reading: bool,
}

impl Problem {
    pub fn new(line: usize, cause: impl Display) -> Self {
        let (subject, example) = Default::default();
        Self { line, subject, cause: cause.to_string(), example, remedy: Box::new(Remedy::None), ends_reading: false }
    }

    pub fn fatal(line: usize, cause: impl Display) -> Self {
        Self { ends_reading: true, ..Self::new(line, cause) }
    }

    pub fn about(self, subject: String, example: String) -> Self {
        Self { subject, example, ..self }
    }

    pub fn with(self, remedy: Remedy) -> Self {
        Self { remedy: Box::new(remedy), ..self }
    }

    /// Leaves the key of the first of `ways` for the user to fill in.
    pub fn choose(self, ways: impl IntoIterator<Item = Fix>) -> Self {
        let ways = Vec::from_iter(ways);
        if ways[0].path.iter().any(|key| key.len() > MAX_KEY) {
            return self;
        }
        self.with(Remedy::Choice { blank: Fix { value: BLANK.into(), ..ways[0].clone() }, ways })
    }

    /// The same for one key, whose values are TOML already.
    pub fn values(self, path: &[&str], values: impl IntoIterator<Item = impl Display>) -> Self {
        self.choose(values.into_iter().map(|value| Fix::new(path, value)))
    }

    /// The same for one key, whose values are text.
    pub fn words(self, path: &[&str], words: impl IntoIterator<Item = impl Display>) -> Self {
        self.choose(words.into_iter().map(|word| Fix::word(path, word)))
    }

    /// Asks whether the column that `choice` names is one of `kinds`, or perhaps does not matter.
    pub fn which_column(self, choice: &str, kinds: &[Column], may_be_ignored: bool) -> Self {
        let mut ways: Vec<_> = kinds.iter().map(|&kind| Fix::column(kind, choice)).collect();
        // Without its type or table a row cannot be read. Any other column makes least trouble if it is ignored.
        let is_needed = matches!(kinds, [Column::Type | Column::Table]);
        if may_be_ignored {
            ways.insert(usize::from(is_needed), Fix::new(&["ignore"], format!("[{choice}]")));
        }
        self.with(Remedy::Choice {
            blank: Fix { path: vec!["columns".into(), BLANK.into()], value: choice.into() },
            ways,
        })
    }
}

impl From<Problem> for Vec<Problem> {
    fn from(problem: Problem) -> Self {
        vec![problem]
    }
}

/// The problems of one cause.
pub struct Finding {
    /// What is said of the first.
    pub text: String,
    cause: String,
    pub lines: BTreeSet<usize>,
    pub cases: Vec<Case>,
}

/// Those of them that have the same cell or name.
pub struct Case {
    pub example: String,
    pub remedy: Remedy,
    pub rows: usize,
}

impl Finding {
    pub fn line(&self) -> usize {
        *self.lines.first().expect("it came from a problem")
    }

    /// The lines after the first, in a few words.
    pub fn other_lines(&self) -> Option<String> {
        const MAX_SHOWN: usize = 12;
        let ranges = text::ranges(self.lines.iter().copied().skip(1));
        let more =
            if ranges.len() > MAX_SHOWN { format!(" and others, {} in all", self.lines.len()) } else { "".into() };
        (!ranges.is_empty()).then(|| format!("at line {}{more}", text::list(ranges.iter().take(MAX_SHOWN))))
    }

    /// What to say of it where the table loads all the same.
    pub fn note(&self) -> String {
        let others = self.other_lines().map(|lines| format!(" (the same {lines})")).unwrap_or_default();
        let keys = match &self.cases[0].remedy {
            Remedy::Choice { ways, .. } => {
                format!("; set {}", ways.iter().map(Fix::to_string).collect::<Vec<_>>().join(" or "))
            }
            _ => String::new(),
        };
        format!("{}{keys}{others}", self.text)
    }
}

/// Problems by cause.
#[derive(Default)]
pub(crate) struct Findings(pub Vec<Finding>);

impl Findings {
    pub fn add(&mut self, problem: Problem) {
        let Problem { line, subject, cause, example, remedy, .. } = problem;
        let remedy = *remedy;
        let at = self.0.iter().position(|it| it.cause == cause).unwrap_or(self.0.len());
        if at == self.0.len() && at < MAX_CAUSES {
            self.0.push(Finding { text: subject + &cause, cause, lines: BTreeSet::new(), cases: Vec::new() });
        }
        let Some(Finding { lines, cases, .. }) = self.0.get_mut(at) else { return };
        lines.insert(line);
        // Rows that share a key are one case, however many they are.
        let has_key = matches!(remedy, Remedy::Choice { .. } | Remedy::Harmless(_));
        let same = cases.iter().position(|it| it.remedy == remedy && (has_key || it.example == example));
        match same {
            Some(at) => cases[at].rows += 1,
            None if cases.len() < MAX_CASES => cases.push(Case { example, remedy, rows: 1 }),
            None => {}
        }
    }
}

impl FromIterator<Problem> for Findings {
    fn from_iter<T: IntoIterator<Item = Problem>>(problems: T) -> Self {
        let mut findings = Self::default();
        problems.into_iter().for_each(|problem| findings.add(problem));
        findings
    }
}
