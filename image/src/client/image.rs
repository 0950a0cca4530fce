//! Opening an image, and the calls that name their keys each time.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::connection::Connection;
use super::target::{Target, bad_value, pick_slave};
use super::{Key, Reading, Requests, Writes};
use crate::formula::Evaluator;
use crate::messages::{Claim, Subject};
use crate::model::stamp::age_of;
use crate::segment::Segment;
use crate::store::{Snapshot, Word};
use crate::{AddressRange, Error, ErrorKind, Layout, Result, SlaveId, Table, Value, image_path, sys};

/// How to open an [`Image`].
///
/// ```
/// # let _service = rtud_image::doc_service("doc-options");
/// use rtud_image::Image;
/// use std::time::Duration;
///
/// let image = Image::options().read_only(true).wait(Duration::from_secs(10)).open("doc-options")?;
/// assert!(image.set("power", 1.0).is_err());
/// # Ok::<(), rtud_image::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct OpenOptions {
    read_only: bool,
    wait: Duration,
    slave: Option<SlaveId>,
}

impl OpenOptions {
    /// Asks for read permission only. Such a client cannot disturb the image in any way.
    pub fn read_only(self, read_only: bool) -> Self {
        Self { read_only, ..self }
    }

    /// Waits this long for a service that has not created the image yet. `Duration::MAX` waits for ever.
    pub fn wait(self, wait: Duration) -> Self {
        Self { wait, ..self }
    }

    /// Picks one of several slaves.
    pub fn slave(self, slave: impl Into<Option<SlaveId>>) -> Self {
        Self { slave: slave.into(), ..self }
    }

    /// Opens the image called `name`.
    pub fn open(self, name: &str) -> Result<Image> {
        let (path, start) = (image_path(name)?, Instant::now());
        loop {
            match Connection::open(&path, !self.read_only) {
                Ok(connection) => {
                    let image = Image { connection: Arc::new(connection), slave: None };
                    return self.slave.map_or(Ok(image.clone()), |id| image.slave(id));
                }
                Err(error)
                    if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Damaged)
                        && start.elapsed() < self.wait =>
                {
                    std::thread::sleep(Duration::from_millis(20));
                }
                Err(error) => return Err(error),
            }
        }
    }
}

/// A service's values. Clones share one mapping, and may be used from any thread and after `fork`.
#[derive(Clone)]
pub struct Image {
    pub(super) connection: Arc<Connection>,
    pub(super) slave: Option<SlaveId>,
}

impl std::fmt::Debug for Image {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Image").field("path", &self.connection.segment().path).field("slave", &self.slave).finish()
    }
}

impl Image {
    /// Opens the image called `name` for reading and writing.
    pub fn open(name: &str) -> Result<Self> {
        Self::options().open(name)
    }

    pub(crate) fn of_segment(segment: Arc<Segment>) -> Self {
        Self { connection: Arc::new(Connection::to(segment, true)), slave: None }
    }

    /// For other ways to open it.
    pub fn options() -> OpenOptions {
        OpenOptions::default()
    }

    /// The same image, with keys looked up in this slave.
    ///
    /// With one slave, or for a point whose name only one slave has, this is not needed.
    pub fn slave(&self, id: SlaveId) -> Result<Self> {
        let id = pick_slave(&*self.layout()?, Some(id))?.id();
        Ok(Self { connection: self.connection.clone(), slave: Some(id) })
    }

    /// The slaves and their points, as they are now.
    pub fn layout(&self) -> Result<Arc<Layout>> {
        self.connection.read(|segment| Ok(segment.layout.clone()))
    }

    /// The slave that `key` would be looked up in.
    pub fn slave_of(&self, key: impl Into<Key>) -> Result<SlaveId> {
        let layout = self.layout()?;
        Ok(Target::find(&layout, self.slave, &key.into())?.slave(&layout).id())
    }

    /// One value.
    pub fn get(&self, key: impl Into<Key>) -> Result<Value> {
        Ok(self.get_all([key])?.remove(0))
    }

    /// Several values, all from one moment.
    pub fn get_all(&self, keys: impl IntoIterator<Item = impl Into<Key>>) -> Result<Vec<Value>> {
        Ok(self.readings(keys)?.into_iter().map(|reading| reading.value).collect())
    }

    /// Several values with their ages, all from one moment.
    pub fn readings(&self, keys: impl IntoIterator<Item = impl Into<Key>>) -> Result<Vec<Reading>> {
        let keys: Vec<Key> = keys.into_iter().map(Into::into).collect();
        self.connection.read(|segment| {
            let layout = &*segment.layout;
            let targets = keys.iter().map(|key| Target::find(layout, self.slave, key)).collect::<Result<Vec<_>>>()?;
            let mut snapshot = Snapshot::default();
            let mut evaluator = Evaluator::new(layout);
            for target in &targets {
                target.want(layout, &mut evaluator, &mut snapshot);
                target.want_age(layout, &mut snapshot);
            }
            segment.store().read(&mut snapshot)?;
            let now = segment.uptime();
            Ok(targets.iter().map(|target| target.reading(layout, &mut evaluator, &snapshot, now)).collect())
        })
    }

    /// Publishes one value. A value that does not fit is refused, never wrapped.
    pub fn set(&self, key: impl Into<Key>, value: impl Into<Value>) -> Result<()> {
        self.batch().set(key, value).commit()
    }

    /// Whether [`set`](Self::set) would take this value. Nothing is changed, so a read-only client may ask too.
    pub fn check(&self, key: impl Into<Key>, value: impl Into<Value>) -> Result<()> {
        let (key, layout) = (key.into(), self.layout()?);
        Target::find(&layout, self.slave, &key)?.stage(&layout, &key, &value.into(), 0, &mut Default::default())
    }

    /// Raw entries: registers, or bits as 0 and 1.
    ///
    /// ```
    /// # let _service = rtud_image::doc_service("doc-raw");
    /// use rtud_image::{Image, Table};
    ///
    /// let image = Image::open("doc-raw")?;
    /// image.write(Table::Holding, 107, &[555, 0, 100])?;
    /// assert_eq!(image.read(Table::Holding, 108, 2)?, [0, 100]);
    /// # Ok::<(), rtud_image::Error>(())
    /// ```
    pub fn read(&self, table: Table, address: u16, count: usize) -> Result<Vec<u16>> {
        let range = AddressRange::new(address, count).ok_or_else(|| {
            let message = format!("{count} entries from {table}:{address} make no range within 0 to 65535");
            Error::new(ErrorKind::Invalid, message)
        })?;
        match self.get(Key::Range(table, range))? {
            Value::List(entries) => Ok(entries),
            _ => unreachable!("a range reads as a list"),
        }
    }

    /// Sets raw entries, without regard to the limits of the points there, and refreshes those points.
    pub fn write(&self, table: Table, address: u16, entries: &[u16]) -> Result<()> {
        self.set(Key::At(table, address), entries)
    }

    /// Reads `text` as a value for `key`: a number, a bit, a string point's text, or a list with commas.
    pub fn parse(&self, key: &Key, text: &str) -> Result<Value> {
        let layout = self.layout()?;
        Target::find(&layout, self.slave, key)?.parse(&layout, text).map_err(|why| bad_value(key, &why))
    }

    /// The master's writes from now on: to the picked slave, or to all if none is picked.
    pub fn writes(&self) -> Result<Writes> {
        Writes::new(self.connection.clone(), self.slave)
    }

    /// The requests that the service leaves to an application: for the picked slave, or for all if none is picked.
    ///
    /// It fails with [`ErrorKind::InUse`] if another application has any of them. If no service is running, that comes
    /// from a later wait.
    pub fn requests(&self) -> Result<Requests> {
        Requests::new(self.connection.clone(), Claim::of_all(self.slave))
    }

    /// The same for only some subjects, which leaves the others to other applications.
    pub fn requests_for(&self, subjects: &[Subject]) -> Result<Requests> {
        let wrong = || Error::new(ErrorKind::Invalid, "name the writes or at least one function, from 1 to 127");
        Requests::new(self.connection.clone(), Claim::new(self.slave, subjects).ok_or_else(wrong)?)
    }

    /// Whether a service process owns the image. Values can be read and set either way.
    pub fn service_is_alive(&self) -> bool {
        self.connection.read(|segment| Ok(sys::is_claimed(&segment.file))).unwrap_or(false)
    }

    /// Whether the service's latest attempt to write its state file failed. Persistent values that are set meanwhile
    /// would not outlast a reboot.
    pub fn service_cannot_save(&self) -> bool {
        self.connection.read(|segment| Ok(segment.save_alarm().get() != 0)).unwrap_or(false)
    }

    /// The time since the master last addressed the picked slave, or any if none is picked. `None` if it never has.
    pub fn since_last_request(&self) -> Result<Option<Duration>> {
        self.connection.read(|segment| {
            let slaves = segment.layout.slaves().iter().filter(|slave| self.slave.is_none_or(|id| id == slave.id()));
            let stamp = slaves.map(|slave| segment.last_request(slave).get()).max();
            Ok(stamp.and_then(|stamp| age_of(stamp, segment.uptime())))
        })
    }
}
