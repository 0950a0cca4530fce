//! The validated set of slaves in an image, and the cell at which each of their values lies.

use super::address::SlaveId;
use super::layout_error::LayoutError;
use super::slave::Slave;
use super::spec::SlaveSpec;

/// Every slave of an image.
#[derive(Clone, Debug)]
pub struct Layout {
    slaves: Vec<Slave>,
    /// Each id's place in `slaves`. A search would meet several cold cache lines on the way to each reply.
    places: Box<[Option<u8>; 256]>,
    cell_count: u32,
}

impl Layout {
    /// Checks the slaves and places their values.
    pub fn new(mut specs: Vec<SlaveSpec>) -> Result<Self, LayoutError> {
        specs.sort_by_key(|spec| spec.id);
        let mut places = Box::new([None; 256]);
        for (place, spec) in (0..=u8::MAX).zip(&specs) {
            for id in spec.ids() {
                if places[usize::from(id.get())].replace(place).is_some() {
                    return Err(LayoutError::SameId(id));
                }
            }
        }
        let mut cell_count = 0;
        let slaves = specs.into_iter().enumerate().map(|(index, spec)| Slave::new(index, spec, &mut cell_count));
        Ok(Self { slaves: slaves.collect::<Result<_, _>>()?, places, cell_count })
    }

    /// The slaves by ascending id.
    pub fn slaves(&self) -> &[Slave] {
        &self.slaves
    }

    /// The slave that has this id, as its first or as a further one.
    pub fn slave(&self, id: SlaveId) -> Option<&Slave> {
        self.places[usize::from(id.get())].map(|place| &self.slaves[usize::from(place)])
    }

    /// Whether anything is to be kept in a state file.
    pub fn persists(&self) -> bool {
        let mut specs = self.slaves.iter().map(Slave::spec);
        specs.any(|it| it.ranges.iter().any(|r| r.persist) || it.points.iter().any(|p| p.persist))
    }

    /// The id of the only slave, if there is just one.
    pub(crate) fn lone_slave(&self) -> Option<SlaveId> {
        if let [slave] = &self.slaves[..] { Some(slave.id()) } else { None }
    }

    pub(crate) fn cell_count(&self) -> u32 {
        self.cell_count
    }
}
