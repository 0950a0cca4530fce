//! What is wrong with a table, with the keys that mend it.

use std::fmt::Display;

use super::columns::Column;
use super::text::{self, toml_string};

/// One key for the `map`.
#[derive(Clone)]
pub struct Fix {
    pub path: Vec<String>,
    /// As TOML.
    pub value: String,
    /// The key is a list, and the value one more element.
    pub appends: bool,
}

impl Fix {
    /// `value` is TOML already.
    pub fn key(key: &str, value: impl Display) -> Self {
        Self { path: vec![key.into()], value: value.to_string(), appends: false }
    }

    pub fn word(key: &str, word: impl Display) -> Self {
        Self::key(key, toml_string(&word.to_string()))
    }

    pub fn append(key: &str, value: impl Display) -> Self {
        Self { appends: true, ..Self::key(key, value) }
    }

    /// `choice` is TOML already.
    pub fn column(column: Column, choice: impl Display) -> Self {
        Self { path: vec!["columns".into(), text::word(&column)], ..Self::key("", choice) }
    }

    pub fn type_of(word: &str, meaning: &str) -> Self {
        Self { path: vec!["types".into(), word.into()], ..Self::word("", meaning) }
    }

    pub fn replace(column: Column, cell: &str, meaning: &str) -> Self {
        Self { path: vec!["replace".into(), text::word(&column), cell.into()], ..Self::word("", meaning) }
    }
}

pub enum Remedy {
    /// Reading cannot go on.
    None,
    /// Nothing is left of the table.
    NoRows,
    /// Only the user can say what the row means. Until then it can be left out.
    SkipRow,
    Sure(Vec<Fix>),
    /// These let the table load, but the user must check that they are what it means.
    Guess(Vec<Fix>),
    /// The file holds several tables, and each needs a `map` with these.
    SeveralMaps(Vec<Vec<Fix>>),
}

pub struct Problem {
    pub line: usize,
    /// The cell or point, up to the cause.
    pub subject: String,
    /// The same for all rows with this problem.
    pub cause: String,
    /// What tells this row from the others with the same cause.
    pub example: Option<String>,
    pub remedy: Remedy,
}

impl Problem {
    pub fn new(line: usize, cause: impl Display) -> Self {
        Self { line, subject: String::new(), cause: cause.to_string(), example: None, remedy: Remedy::SkipRow }
    }

    pub fn fatal(line: usize, cause: impl Display) -> Self {
        Self { remedy: Remedy::None, ..Self::new(line, cause) }
    }

    pub fn no_rows(line: usize, cause: impl Display) -> Self {
        Self { remedy: Remedy::NoRows, ..Self::new(line, cause) }
    }

    /// It keeps its remedy if there is no `guess`.
    pub fn guess_if(self, guess: Option<Fix>) -> Self {
        if guess.is_some() { self.guess(guess) } else { self }
    }

    pub fn about(self, subject: String, example: String) -> Self {
        Self { subject, example: Some(example), ..self }
    }

    pub fn fix(self, fixes: impl IntoIterator<Item = Fix>) -> Self {
        Self { remedy: Remedy::Sure(fixes.into_iter().collect()), ..self }
    }

    pub fn guess(self, fixes: impl IntoIterator<Item = Fix>) -> Self {
        Self { remedy: Remedy::Guess(fixes.into_iter().collect()), ..self }
    }

    pub fn split(self, maps: Vec<Vec<Fix>>) -> Self {
        Self { remedy: Remedy::SeveralMaps(maps), ..self }
    }

    pub fn ends_reading(&self) -> bool {
        matches!(self.remedy, Remedy::None)
    }
}

impl From<Problem> for Vec<Problem> {
    fn from(problem: Problem) -> Self {
        vec![problem]
    }
}
