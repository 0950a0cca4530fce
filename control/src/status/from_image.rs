//! The part of the status that a client reads from the image, so that the service need not.

use rtud_image::{Image, Key, SlaveId};

use super::{SlaveStatus, Status};

impl Status {
    /// Fills in each slave's state, stale points and invalid results.
    pub fn add_from_image(&mut self) {
        let image = Image::options().read_only(true).open(&self.image);
        let added = image.and_then(|image| self.slaves.iter_mut().try_for_each(|slave| add(slave, &image)));
        if let Err(error) = added {
            self.problems.push(error.to_string());
        }
    }
}

fn add(status: &mut SlaveStatus, image: &Image) -> rtud_image::Result<()> {
    let layout = image.layout()?;
    let Some(slave) = SlaveId::new(status.id).and_then(|id| layout.slave(id)) else { return Ok(()) };
    let image = image.slave(slave.id())?;
    status.state = Some(image.get(Key::State)?.to_string());
    let readings = image.readings(slave.points().iter().map(|point| &point.name))?;
    for (point, reading) in slave.points().iter().zip(readings) {
        if reading.invalid {
            status.invalid_points.push(point.name.clone());
        }
        // An optional input that nobody feeds is no fault. Where one is needed, the results show it.
        if reading.stale && (point.wire_place().is_some() || reading.age.is_some()) {
            status.stale_points.push(point.name.clone());
        }
    }
    Ok(())
}
