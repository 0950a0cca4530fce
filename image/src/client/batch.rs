//! Several values in one atomic update.

use super::target::Target;
use super::{Image, Key};
use crate::store::Changes;
use crate::{Result, SlaveId, Value};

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
}
