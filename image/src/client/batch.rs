//! Several values in one atomic update.

use super::target::Target;
use super::{Image, Key};
use crate::segment::Segment;
use crate::store::{Changes, Priority, StoreError};
use crate::{AddressRange, Result, SlaveId, Value};

/// Values that will be published together, across tables and slaves. Nothing is checked or changed before
/// [`commit`](Self::commit).
#[derive(Clone, Debug)]
#[must_use = "nothing is published until `commit`"]
pub struct Batch {
    image: Image,
    entries: Vec<(Option<SlaveId>, Key, Value)>,
}

impl Image {
    /// Starts an update of several values, which everyone sees whole or not at all.
    pub fn batch(&self) -> Batch {
        Batch { image: self.clone(), entries: Vec::new() }
    }
}

impl Batch {
    /// Adds a value. Where two touch the same bits, the later wins.
    pub fn set(&mut self, key: impl Into<Key>, value: impl Into<Value>) -> &mut Self {
        self.entries.push((self.image.slave, key.into(), value.into()));
        self
    }

    /// Looks the keys that follow up in this slave.
    pub fn slave(&mut self, id: SlaveId) -> &mut Self {
        self.image.slave = Some(id);
        self
    }

    /// Publishes all the values, or none if one is refused. Either way the batch is empty afterwards.
    pub fn commit(&mut self) -> Result<()> {
        let (connection, entries) = (&self.image.connection, std::mem::take(&mut self.entries));
        connection.update_from(&mut connection.segment(), |segment, stamp| {
            let (layout, mut changes) = (&*segment.layout, Changes::default());
            for (slave, key, value) in &entries {
                Target::find(layout, *slave, key)?.stage(layout, key, value, stamp, &mut changes)?;
            }
            connection.commit(segment, &mut changes)
        })
    }

    /// Like [`commit`](Self::commit), but passes over whatever an application, the master or the state file has set
    /// already, and returns those keys. It is for values of unknown age, which must not replace newer ones.
    ///
    /// An address without a name counts as set if it differs from its initial value, if it persists, or if the journal
    /// cannot show that the master never wrote it.
    pub fn fill(&mut self) -> Result<Vec<Key>> {
        let may_set =
            |_, target: &Target, _: &Value, segment: &Segment| target.is_unset(&segment.layout, &segment.store());
        self.commit_where(may_have_been_written, may_set).map(keys)
    }

    /// Like [`commit`](Self::commit), and publishes `unchanged` again in the same update, so that it stays fresh. Where
    /// someone else has put another value that is still fresh, that one stays. Returns those keys.
    pub fn commit_renewing(&mut self, unchanged: Batch) -> Result<Vec<Key>> {
        let new = self.entries.len();
        self.entries.extend(unchanged.entries);
        self.commit_where(
            |_, _| Ok(false),
            |index, target, value, segment| {
                index < new || !target.has_fresh_other_than(value, &segment.layout, &segment.store(), segment.uptime())
            },
        )
        .map(keys)
    }

    /// Like [`commit`](Self::commit), but passes over each value whose key no longer has what `held` gives in the same
    /// place. `None` there asks for nothing. Returns the places of those that it has passed over.
    pub fn commit_replacing(&mut self, held: &[Option<Value>]) -> Result<Vec<usize>> {
        let may_set = |index: usize, target: &Target, _: &Value, segment: &Segment| match held.get(index) {
            Some(Some(value)) => target.holds(value, &segment.layout, &segment.store(), segment.uptime()),
            _ => true,
        };
        Ok(self.commit_where(|_, _| Ok(false), may_set)?.into_iter().map(|(index, _)| index).collect())
    }

    /// Returns the places and keys that it passes over. `may_set` is asked within the update, and `is_barred` just before.
    fn commit_where(
        &mut self,
        is_barred: impl Fn(&Segment, &Target) -> Result<bool, StoreError>,
        may_set: impl Fn(usize, &Target, &Value, &Segment) -> bool,
    ) -> Result<Vec<(usize, Key)>> {
        let (connection, entries) = (&self.image.connection, std::mem::take(&mut self.entries));
        let mut passed_over = Vec::new();
        connection.update_from(&mut connection.segment(), |segment, stamp| {
            let (layout, mut changes) = (&*segment.layout, Changes::default());
            let mut targets = Vec::new();
            for (slave, key, value) in &entries {
                let target = Target::find(layout, *slave, key)?;
                target.stage(layout, key, value, stamp, &mut changes)?;
                targets.push((target, is_barred(segment, &target)?));
            }
            connection.admit(segment, &mut changes)?;
            segment.store().transact(Priority::Application, &mut changes, |changes| {
                passed_over.clear();
                for (index, ((target, is_barred), (_, key, value))) in targets.iter().zip(&entries).enumerate() {
                    if !is_barred && may_set(index, target, value, segment) {
                        target.stage(layout, key, value, stamp, changes)?;
                    } else {
                        passed_over.push((index, key.clone()));
                    }
                }
                Ok(())
            })
        })?;
        Ok(passed_over)
    }
}

fn keys(passed_over: Vec<(usize, Key)>) -> Vec<Key> {
    passed_over.into_iter().map(|(_, key)| key).collect()
}

fn may_have_been_written(segment: &Segment, target: &Target) -> Result<bool, StoreError> {
    let Some((table, range)) = target.unstamped(&segment.layout) else { return Ok(false) };
    let slave = target.slave(&segment.layout);
    // The journal does not outlive a reboot, and the state file does not say who set an entry.
    if slave.persists_any(table, range) {
        return Ok(true);
    }
    let all = segment.ancestry().writes_before.saturating_add(segment.record_count()?);
    let elsewhere = segment.latest_writes()?.take_while(|write| {
        let written = AddressRange::new(write.address, write.values.len());
        (write.slave, write.table) != (slave.id(), table) || written.is_none_or(|it| it.overlap(range).is_none())
    });
    Ok((elsewhere.count() as u64) < all)
}
