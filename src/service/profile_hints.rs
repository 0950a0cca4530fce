//! Which built-in meter a master seems to look for, going by the reads that nobody could serve.

use std::collections::BTreeMap;
use std::sync::OnceLock;

use rtud_image::{AddressRange, Slave, SlaveId, Table};

use super::hints::{Hints, take_id};
use super::status::{Setting, if_past};
use crate::config::profiles::Profile;
use crate::config::{Config, Flags};
use crate::protocol::{ForeignRead, RequestLog};

/// A master "keeps asking" once it has sent this many such reads for one id.
const MIN_REQUESTS: u64 = 3;
const MAX_NAMED: usize = 4;

/// As much of a profile as is needed to tell whether a read is meant for it.
struct Outline {
    name: &'static str,
    id: SlaveId,
    /// The registers that its masters are known to ask for, by the table that the function reads.
    blocks: Vec<(Table, AddressRange)>,
    /// Where its points start, and whether each is only read alone.
    starts: Vec<(Table, u16, bool)>,
}

impl Outline {
    fn of(profile: &Profile) -> Option<Self> {
        let config = Config::load(&Flags { profile: Some(profile.name.into()), ..Flags::default() }).ok()?;
        let slave: &Slave = config.layout.slaves().first()?;
        let is_shared = config.slave_options.first()?.shared_registers.is_some();
        let tables = |table: Table| [Some(table), table.twin().filter(|_| is_shared)].into_iter().flatten();
        let blocks = slave.blocks().flat_map(|(table, range)| tables(table).map(move |table| (table, range)));
        let starts = slave.points().iter().filter_map(|point| Some((point.wire_place()?, point.alone_at.is_some())));
        let starts =
            starts.flat_map(|((table, range), alone)| tables(table).map(move |table| (table, range.first(), alone)));
        Some(Self { name: profile.name, id: slave.id(), blocks: blocks.collect(), starts: starts.collect() })
    }

    /// Whether the read starts at one of its points, and stays within what it declares.
    fn fits(&self, read: &ForeignRead) -> bool {
        let is_declared = || self.blocks.iter().any(|&(table, block)| table == read.table && block.covers(read.range));
        let starts_here = |alone| self.starts.contains(&(read.table, read.range.first(), alone));
        (starts_here(true) && read.range.count() == 1) || (starts_here(false) && is_declared())
    }
}

/// Adds a hint for each id whose unserved reads fit a profile that it does not have already.
pub(super) fn add(hints: &mut Hints, log: &RequestLog, &Setting { config, started, .. }: &Setting<'_>) {
    static OUTLINES: OnceLock<Vec<Outline>> = OnceLock::new();
    let is_still_missing =
        |slave, table, range| config.layout.slave(slave).is_some_and(|it| !it.is_readable(table, range));
    let ours = log.misses.with_times().filter(|(miss, ..)| is_still_missing(miss.slave, miss.table, miss.range));
    let ours = ours.map(|(miss, count, time)| {
        (ForeignRead { id: miss.slave.get(), table: miss.table, range: miss.range }, count, time)
    });
    let mut by_id: BTreeMap<u8, (Vec<ForeignRead>, u64, bool)> = BTreeMap::new();
    for (read, count, time) in ours.chain(log.foreign_reads.with_times()) {
        let (reads, requests, is_present) = by_id.entry(read.id).or_default();
        reads.push(read);
        *requests += count;
        *is_present |= if_past(time).is_none();
    }
    let is_reached = hints.unreached.is_none();
    let hint = |id: u8, reads: &[ForeignRead]| {
        let outlines = OUTLINES.get_or_init(|| Profile::all().iter().filter_map(Outline::of).collect());
        let score =
            |outline: &Outline| (reads.iter().filter(|read| outline.fits(read)).count(), outline.id.get() == id);
        let (most, _) = outlines.iter().map(score).max().filter(|&(most, _)| 2 * most > reads.len())?;
        let mut best: Vec<_> = outlines.iter().filter(|outline| score(outline).0 == most).collect();
        best.sort_by_key(|outline| !score(outline).1);
        let names: Vec<_> = best.iter().map(|outline| outline.name).collect();
        let running = config.profiles.iter().find(|(_, name)| names.contains(name));
        let is_served = SlaveId::new(id).is_some_and(|id| config.layout.slave(id).is_some());
        match running {
            Some((slave, _)) if slave.get() == id => None,
            Some((slave, name)) if !is_served => {
                let unless = if is_reached { format!("unless it asks id {slave} too, ") } else { String::new() };
                let advice = take_id(started, id, None);
                Some(format!("the master asks id {id} in vain for what profile {name} has; {unless}{advice}"))
            }
            _ => {
                let (name, others) = (names[0], crate::list(names.iter().take(MAX_NAMED).skip(1)));
                let others = if others.is_empty() { others } else { format!(" (and {others})") };
                let advice = take_id(started, id, Some(name));
                Some(format!("the master asks id {id} in vain for registers that fit profile {name}{others}; {advice}"))
            }
        }
    };
    for (id, (reads, requests, is_present)) in by_id {
        match (hint(id, &reads).filter(|_| requests >= MIN_REQUESTS), &mut hints.unreached) {
            (Some(hint), Some(unreached)) if is_present && !hints.is_moved => {
                unreached.advice = hint.split_once("; ").map_or(&*hint, |(_, advice)| advice).into();
                hints.all.push(hint);
            }
            (Some(hint), _) => hints.add(hint, is_present),
            (None, _) => {}
        }
    }
}
