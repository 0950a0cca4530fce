//! The numbers that the header names, other than result codes.
#![allow(dead_code, reason = "some are for C alone")]

/// A flag for rtud_open_with(): ask for read permission only.
pub const RTUD_READ_ONLY: u32 = 1;
/// For rtud_open_with(): pick no slave. That will do with one slave, and for points that only one slave has.
pub const RTUD_ANY_SLAVE: u32 = 0;
/// A time to wait that never runs out, as is any negative one.
pub const RTUD_FOREVER: i64 = -1;
/// The age of something that has not happened.
pub const RTUD_NEVER: i64 = -1;
/// The table of bits that the master reads and writes.
pub const RTUD_COIL: u32 = 0;
/// The table of bits that the master reads.
pub const RTUD_DISCRETE: u32 = 1;
/// The table of registers that the master reads.
pub const RTUD_INPUT: u32 = 2;
/// The table of registers that the master reads and writes.
pub const RTUD_HOLDING: u32 = 3;
/// The table of the records of file N, from 1, is RTUD_FILE_BASE + N.
pub const RTUD_FILE_BASE: u32 = 3;
/// Room for the text of any point, even if the master wrote 250 bytes that are not UTF-8 and each became U+FFFD.
pub const RTUD_TEXT_SIZE: usize = 751;
/// For rtud_requests_new(): the writes to points with `ask = true`.
pub const RTUD_ASKED_WRITES: u8 = 0;
