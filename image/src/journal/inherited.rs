//! The master's last writes to the images that this one replaced, for readers that have not caught up with them.
//!
//! They are stored with their points' names and values, since the layouts that they were made under are gone.

use std::time::{Duration, SystemTime};

use super::{JOURNAL_LENGTH, Write};
use crate::SlaveId;
use crate::model::bytes::{Reader, Writer};

/// Enough for 512 writes of 123 points each, with names of 200 characters.
pub(crate) const MAX_BYTES: usize = 16 << 20;

/// The bytes for the latest of `newest_first`, as many as the limits allow. They are stored in that order too.
pub(crate) fn write(newest_first: impl Iterator<Item = Write>) -> Vec<u8> {
    let mut out = Writer(Vec::new());
    for write in newest_first.take(JOURNAL_LENGTH as usize) {
        let start = out.0.len();
        write_one(&mut out, &write);
        if out.0.len() > MAX_BYTES {
            out.0.truncate(start);
            break;
        }
    }
    out.0
}

fn write_one(out: &mut Writer, write: &Write) {
    let since_1970 = write.time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    out.put([write.slave.get(), write.broadcast.into()]);
    out.put(write.table.code().to_le_bytes());
    out.put(write.address.to_le_bytes());
    out.put((since_1970.as_nanos() as u64).to_le_bytes());
    out.list(&write.values, |out, value| out.put(value.to_le_bytes()));
    out.points(&write.points);
}

/// The writes in `bytes`, newest first, as far as they make sense.
pub(crate) fn read(bytes: &[u8]) -> Vec<Write> {
    let mut from = Reader(bytes);
    std::iter::from_fn(|| read_one(&mut from)).take(JOURNAL_LENGTH as usize).collect()
}

fn read_one(from: &mut Reader<'_>) -> Option<Write> {
    let [slave, broadcast] = from.take()?;
    Some(Write {
        slave: SlaveId::new(slave)?,
        broadcast: broadcast != 0,
        table: from.table()?,
        address: u16::from_le_bytes(from.take()?),
        time: SystemTime::UNIX_EPOCH + Duration::from_nanos(u64::from_le_bytes(from.take()?)),
        values: from.list(|from| from.take().map(u16::from_le_bytes))?,
        points: from.points()?,
    })
}
