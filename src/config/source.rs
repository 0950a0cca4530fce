//! Text files of bounded size, places in them, and the errors that point there.

use std::fmt;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use rtud_table::text::line_ends;
pub use rtud_table::text::quoted;

use super::Result;

/// For a configuration file and for each register table. 65,536 fully described points take about half.
pub const MAX_FILE_SIZE: u64 = 32 << 20;

/// What is wrong, where, and what to do about it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    pub(super) fn new(message: impl fmt::Display) -> Self {
        Self(message.to_string())
    }
}

pub(super) struct Source {
    pub path: PathBuf,
    pub text: String,
}

impl Source {
    pub fn new(path: &Path, text: String) -> Arc<Self> {
        Arc::new(Self { path: path.into(), text })
    }

    /// A configuration file. TOML is UTF-8 by definition, so no code page is guessed.
    pub fn toml(path: &Path) -> Result<Arc<Self>> {
        let bytes = read(path).map_err(Error::new)?;
        Ok(Self::new(path, decode(path, &bytes, None, "save the file as UTF-8").map_err(Error::new)?))
    }

    pub fn at(self: &Arc<Self>, offset: usize) -> Location {
        Location { source: self.clone(), place: Place::Offset(offset) }
    }

    /// It needs no text, so the source may have none.
    pub fn at_line(self: &Arc<Self>, line: usize) -> Location {
        Location { source: self.clone(), place: Place::Line(line) }
    }
}

/// A register table in `encoding`, or else in UTF-8, UTF-16 or Windows-1252. Also says whether the last was assumed.
pub(super) fn read_table(path: &Path, encoding: Option<&'static Encoding>) -> Result<(String, bool), String> {
    let (bytes, shown) = (read(path)?, path.display());
    if [&b"PK\x03\x04"[..], b"\xD0\xCF\x11\xE0", b"%PDF"].iter().any(|magic| bytes.starts_with(magic)) {
        return Err(format!("{shown} is a workbook or PDF, not text; save the table as CSV"));
    }
    let is_assumed = encoding.is_none() && !bytes.is_ascii() && looks_western(&bytes) && !is_utf16(&bytes);
    let fix = "save the table as UTF-8, or name its code page, as in encoding = \"gbk\"";
    Ok((decode(path, &bytes, encoding.or(is_assumed.then_some(WINDOWS_1252)), fix)?, is_assumed))
}

/// A byte-order mark overrides `encoding`.
fn decode(path: &Path, bytes: &[u8], encoding: Option<&'static Encoding>, fix: &str) -> Result<String, String> {
    let (text, encoding, malformed) = utf16_of(bytes).or(encoding).unwrap_or(UTF_8).decode(bytes);
    match text.find(char::REPLACEMENT_CHARACTER).filter(|_| malformed) {
        Some(at) => Err(format!("{}:{}: this is not {}; {fix}", path.display(), line_at(&text, at), encoding.name())),
        None => Ok(text.into()),
    }
}

/// The number of the line that has the byte at `offset`.
pub(super) fn line_at(text: &str, offset: usize) -> usize {
    1 + line_ends(text.as_bytes(), 0..offset)
}

/// Whether `bytes` are ASCII with an accent here and there. Damaged UTF-8 has sound characters too, and other scripts
/// have long runs without ASCII.
fn looks_western(bytes: &[u8]) -> bool {
    bytes.utf8_chunks().all(|chunk| chunk.valid().is_ascii()) && bytes.split(u8::is_ascii).all(|run| run.len() < 4)
}

pub fn is_utf16(bytes: &[u8]) -> bool {
    utf16_of(bytes).is_some() || Encoding::for_bom(bytes).is_some_and(|(encoding, _)| encoding != UTF_8)
}

/// UTF-16 without a byte-order mark shows by its zeros.
fn utf16_of(bytes: &[u8]) -> Option<&'static Encoding> {
    let zeros = |from: usize| bytes.iter().take(512).skip(from).step_by(2).filter(|&&byte| byte == 0).count();
    let many = bytes.len().min(512) / 4;
    match (zeros(0) > many, zeros(1) > many) {
        (false, true) => Some(UTF_16LE),
        (true, false) => Some(UTF_16BE),
        _ => None,
    }
}

fn read(path: &Path) -> Result<Vec<u8>, String> {
    if path.metadata().is_ok_and(|it| it.file_type().is_char_device()) && path != Path::new("/dev/null") {
        return Err(format!("{} is a device, not a file; a serial port goes with --device", path.display()));
    }
    rtud_control::read_file(path, MAX_FILE_SIZE)
}

/// A position in a file.
#[derive(Clone)]
pub(super) struct Location {
    source: Arc<Source>,
    place: Place,
}

#[derive(Clone, Copy)]
enum Place {
    /// Its line is counted only when it is shown, which keeps loading linear.
    Offset(usize),
    Line(usize),
}

impl Location {
    pub fn error(&self, message: impl fmt::Display) -> Error {
        if self.source.path.as_os_str().is_empty() { Error::new(message) } else { Error(format!("{self}: {message}")) }
    }

    /// It may take as long as reading the file up to here.
    pub fn line(&self) -> usize {
        match self.place {
            Place::Offset(offset) => line_at(&self.source.text, offset),
            Place::Line(line) => line,
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.source.path.display(), self.line())
    }
}
