//! What the commands' output has in common: tables, JSON values and times.

use std::io::{self, Write};
use std::os::fd::AsFd;
use std::time::{Duration, SystemTime};

use nix::poll::{PollFd, PollFlags};
use rtud_image::Value;
use serde::ser::{Serialize, Serializer};

use super::{CommandResult, Exit};
use crate::service::Error;
use crate::threads::wait_for;

/// Writes to standard output at once. A reader that has had enough, as `head` does, is no failure.
pub(super) fn write(bytes: &[u8]) -> CommandResult {
    let mut out = io::stdout().lock();
    out.write_all(bytes).and_then(|()| out.flush()).map_err(write_failure)
}

/// Whether standard output is a pipe whose reader has gone.
pub(super) fn has_no_reader() -> bool {
    let out = io::stdout();
    let mut descriptors = [PollFd::new(out.as_fd(), PollFlags::empty())];
    wait_for(&mut descriptors, Some(Duration::ZERO));
    descriptors[0].revents().is_some_and(|events| events.intersects(PollFlags::POLLERR | PollFlags::POLLHUP))
}

pub(super) fn write_failure(cause: io::Error) -> Exit {
    match cause.kind() {
        io::ErrorKind::BrokenPipe => Exit::Silently(0),
        _ => Error::Failed(format!("cannot write the output: {cause}")).into(),
    }
}

/// Rows of text under a header. Columns that are empty in every row are left out.
pub(super) struct Grid<const N: usize> {
    header: [&'static str; N],
    /// The width of each column that is shown.
    widths: [Option<usize>; N],
}

impl<const N: usize> Grid<N> {
    /// One long cell must not widen every row.
    const MAX_WIDTH: usize = 60;

    /// Prints the rows, aligned or as Markdown. It goes through them twice, since they may be too many to keep.
    pub fn print<R: Iterator<Item = [String; N]>>(
        header: [&'static str; N],
        rows: impl Fn() -> R,
        markdown: bool,
    ) -> CommandResult {
        let mut grid = Self { header, widths: [None; N] };
        for (at, cell) in rows().flat_map(|row| row.into_iter().enumerate()).filter(|(_, cell)| !cell.is_empty()) {
            let width = crate::printable(&cell).chars().count().clamp(header[at].len(), Self::MAX_WIDTH);
            grid.widths[at] = grid.widths[at].max(Some(width));
        }
        let mut out = io::BufWriter::new(io::stdout().lock());
        let rule = markdown.then(|| "|---".repeat(grid.widths.iter().flatten().count()) + "|");
        let head = std::iter::once(grid.line(grid.header.map(String::from), markdown)).chain(rule);
        for line in head.chain(rows().map(|row| grid.line(row, markdown))) {
            writeln!(out, "{line}").map_err(write_failure)?;
        }
        out.flush().map_err(write_failure)
    }

    fn line(&self, row: [String; N], markdown: bool) -> String {
        let cells = row.iter().zip(self.widths).filter_map(|(cell, width)| Some((crate::printable(cell), width?)));
        if !markdown {
            return cells.map(|(cell, width)| format!("{cell:width$}  ")).collect::<String>().trim_end().into();
        }
        let escape = |c: char| if "\\|*_`<>[]&~".contains(c) { format!("\\{c}") } else { c.into() };
        cells.map(|(cell, _)| format!("| {} ", cell.chars().map(escape).collect::<String>())).collect::<String>() + "|"
    }
}

/// A value in JSON. Integers keep every digit; bits are true and false; NaN and the infinities are null.
pub(super) struct Json<'a>(pub &'a Value);

impl Serialize for Json<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            Value::Bool(bit) => bit.serialize(out),
            Value::Int(number) => number.serialize(out),
            Value::Single(number) => number.serialize(out),
            Value::Float(number) => number.serialize(out),
            Value::List(entries) => entries.serialize(out),
            text => out.collect_str(text),
        }
    }
}

/// Names with their values, as a JSON object in this order.
pub(super) struct Named<'a>(pub &'a [(String, Value)]);

impl Serialize for Named<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_map(self.0.iter().map(|(name, value)| (name, Json(value))))
    }
}

pub(super) fn json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("it is plain data")
}

pub(super) fn since_1970(time: SystemTime) -> Duration {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
}

/// The date and the time of day in UTC, to the microsecond.
pub(super) fn clock(since_1970: Duration) -> (String, String) {
    let time = time::OffsetDateTime::UNIX_EPOCH.saturating_add(since_1970.try_into().unwrap_or_default());
    let (hour, minute, second, micros) = time.to_hms_micro();
    (time.date().to_string(), format!("{hour:02}:{minute:02}:{second:02}.{micros:06}"))
}
