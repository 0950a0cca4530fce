//! One image file, mapped, and where its parts lie. docs/formats.md describes the same for other readers.

mod file;
mod header;

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use file::length_of;
pub use file::{PLACEHOLDER, image_path, socket_path};
pub(crate) use file::{is_named, is_placeholder, is_same_file, name_of, open_file};
pub(crate) use header::Ancestry;
pub use header::FORMAT_VERSION;
use header::{Header, MAGIC_NUMBER};

use crate::journal::{Journal, Write, inherited};
use crate::model::description;
use crate::store::{CellStore, LIVE, RETIRED, Snapshot, StoreError, Word};
use crate::sys::{self, Mapping};
use crate::{Error, ErrorKind, JOURNAL_LENGTH, Layout, Slave};

const MAX_DESCRIPTION: u64 = 1 << 28;

/// The word at which each part starts. It follows from the layout alone.
struct Geometry {
    last_requests: usize,
    log: usize,
    cells: usize,
    end: usize,
}

impl Geometry {
    fn new(layout: &Layout, description_bytes: usize) -> Self {
        // Room for every cell or for a whole table, and always for the master's largest write with its records.
        let update_limit = (layout.cell_count() as usize + 1024).next_power_of_two().min(1 << 15);
        let last_requests = header::WORDS + description_bytes.div_ceil(64) * 8;
        let log = last_requests + layout.slaves().len().next_multiple_of(8);
        let cells = log + 4 * update_limit;
        Self { last_requests, log, cells, end: cells + (layout.cell_count() + Journal::CELLS) as usize }
    }
}

/// Why a file cannot be used as an image.
#[derive(Debug)]
pub(crate) enum AttachError {
    Damaged(&'static str),
    Version(u64),
    Map(io::Error),
}

impl AttachError {
    /// What is wrong with the file at `path`.
    pub fn cause(&self, path: &Path) -> String {
        let path = path.display();
        match self {
            Self::Damaged(why) => format!("{path} is damaged: {why}"),
            Self::Version(found) => {
                format!("{path} has format version {found}, and this program reads version {FORMAT_VERSION}")
            }
            Self::Map(cause) => format!("cannot map {path}: {cause}"),
        }
    }

    /// The cause, and what an application can do about it.
    pub fn for_application(&self, path: &Path) -> Error {
        let (kind, fix) = match self {
            Self::Damaged(_) => (ErrorKind::Damaged, "`rtud serve` rebuilds it when it runs"),
            Self::Version(_) => (ErrorKind::Version, "use the service and the client library of one release"),
            Self::Map(cause) => return Error::system(format_args!("map {}", path.display()), cause),
        };
        Error::new(kind, format!("{}; {fix}", self.cause(path)))
    }
}

pub(crate) struct Segment {
    pub path: PathBuf,
    pub file: File,
    /// This process's own copy: nothing that says where things are is read from the map again.
    pub layout: Arc<Layout>,
    /// In the service, how many writes it has made to this image. Damage to the image cannot reach this count.
    pub writes: AtomicU64,
    /// In the service, the stamp at which each slave's watchdog was last fed.
    pub fed_at: Box<[AtomicU64]>,
    /// In the service, the stamp at which a master or the watchdog last changed each slave that asks applications.
    pub changed_at: Box<[AtomicU64]>,
    /// In an application, the stamp at which it last checked that no other file has the image's name.
    pub name_checked_at: AtomicU64,
    header: Header,
    geometry: Geometry,
    mapping: Mapping,
}

impl Segment {
    fn new(
        path: PathBuf,
        file: File,
        layout: Arc<Layout>,
        header: Header,
        geometry: Geometry,
        mapping: Mapping,
    ) -> Self {
        let [fed_at, changed_at] = [(); 2].map(|()| layout.slaves().iter().map(|_| 0.into()).collect());
        let (writes, name_checked_at) = Default::default();
        Self { path, file, layout, writes, fed_at, changed_at, name_checked_at, header, geometry, mapping }
    }

    /// Turns an empty `file`, which will get the name `path`, into an image with all values zero.
    pub fn create(file: File, path: PathBuf, layout: Arc<Layout>) -> io::Result<Self> {
        let description = description::write(&layout);
        let geometry = Geometry::new(&layout, description.len());
        let mut header = Header([0; header::WORDS]);
        header.0[header::MAGIC] = MAGIC_NUMBER;
        header.0[header::VERSION] = FORMAT_VERSION;
        header.0[header::DESCRIPTION_BYTES] = description.len() as u64;
        header.0[header::DESCRIPTION_CHECKSUM] = description::checksum(&description);
        header.0[header::CLOCK_OFFSET] = sys::clock_offset() as u64;
        sys::allocate(&file, 8 * geometry.end)?;
        file.write_all_at(&description, 8 * header::WORDS as u64)?;
        let mapping = Mapping::new(&file, 8 * geometry.end, true)?;
        Ok(Self::new(path, file, layout, header, geometry, mapping))
    }

    /// Completes a created image with what it inherits, and makes it live.
    pub fn begin(&mut self, ancestry: Ancestry, inherited_writes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(inherited_writes, 8 * self.geometry.end as u64)?;
        self.header.set_ancestry(ancestry);
        self.header.0[header::INHERITED_BYTES] = inherited_writes.len() as u64;
        self.header.write(&self.file, LIVE)
    }

    /// Checks and maps an existing image, live or retired.
    pub fn attach(file: File, path: PathBuf, writable: bool) -> Result<Self, AttachError> {
        use AttachError::Damaged;
        let header = Header::read(&file).ok_or(Damaged("it is cut short"))?;
        if header.0[header::MAGIC] != MAGIC_NUMBER {
            return Err(Damaged("it lacks rtud's magic number"));
        }
        if header.0[header::VERSION] != FORMAT_VERSION {
            return Err(AttachError::Version(header.0[header::VERSION]));
        }
        let description = read_description(&file, &header).ok_or(Damaged("its layout is overwritten"))?;
        let layout = Arc::new(description::read(&description).ok_or(Damaged("its layout makes no sense"))?);
        let geometry = Geometry::new(&layout, description.len());
        if length_of(&file) < 8 * geometry.end as u64 {
            return Err(Damaged("it is cut short"));
        }
        let mapping = Mapping::new(&file, 8 * geometry.end, writable).map_err(AttachError::Map)?;
        Ok(Self::new(path, file, layout, header, geometry, mapping))
    }

    fn word(&self, position: usize) -> &AtomicU64 {
        &self.mapping.words()[position]
    }

    pub fn store(&self) -> CellStore<'_> {
        let (words, at) = (self.mapping.words(), &self.geometry);
        CellStore {
            state: &words[header::STATE],
            notifier: &words[header::NOTIFIER],
            head: &words[header::HEAD],
            tail: &words[header::TAIL],
            log: &words[at.log..at.cells],
            cells: &words[at.cells..],
        }
    }

    pub fn journal(&self) -> Journal {
        Journal { first_cell: self.layout.cell_count() }
    }

    /// The number of records in the journal and, from the same moment, the cells of the record `number` if one is given.
    pub fn read_journal(&self, number: Option<u64>) -> Result<(u64, Snapshot), StoreError> {
        let (journal, mut snapshot) = (self.journal(), Snapshot::default());
        snapshot.want(journal.count_cells());
        if let Some(number) = number {
            snapshot.want(journal.record_cells(number));
        }
        self.store().read(&mut snapshot)?;
        Ok((journal.count(&snapshot), snapshot))
    }

    pub fn record_count(&self) -> Result<u64, StoreError> {
        self.read_journal(None).map(|(count, _)| count)
    }

    pub fn ancestry(&self) -> Ancestry {
        self.header.ancestry()
    }

    /// The master's last writes to the images before this one, newest first.
    pub fn inherited_writes(&self) -> Vec<Write> {
        let mut bytes = vec![0; self.header.0[header::INHERITED_BYTES].min(inherited::MAX_BYTES as u64) as usize];
        match self.file.read_exact_at(&mut bytes, 8 * self.geometry.end as u64) {
            Ok(()) => inherited::read(&bytes),
            Err(_) => Vec::new(),
        }
    }

    /// The latest writes to this image and its ancestors, newest first, as far back as there is no gap.
    pub fn latest_writes(&self) -> Result<impl Iterator<Item = Write>, StoreError> {
        let count = self.record_count()?;
        let own = (count.saturating_sub(JOURNAL_LENGTH)..count).rev().map(|number| {
            let (_, snapshot) = self.read_journal(Some(number)).ok()?;
            Write::resolve(self.journal().get(&snapshot, number)?, &self.layout, &self.store())
        });
        let older = if count <= JOURNAL_LENGTH { self.inherited_writes() } else { Vec::new() };
        Ok(own.chain(older.into_iter().map(Some)).map_while(|write| write))
    }

    /// Wakes the applications that wait for writes.
    pub fn notify(&self) {
        self.store().notify();
        sys::wake(self.store().notifier);
    }

    /// The stamp of the latest request for `slave`.
    pub fn last_request(&self, slave: &Slave) -> &AtomicU64 {
        self.word(self.geometry.last_requests + slave.index)
    }

    /// A robust futex that the running service holds.
    pub fn presence(&self) -> &AtomicU64 {
        self.word(header::PRESENCE)
    }

    /// Not zero while the service cannot write its state file.
    pub fn save_alarm(&self) -> &AtomicU64 {
        self.word(header::SAVE_ALARM)
    }

    /// How many nanoseconds the clock of the image's stamps is ahead of this process's. Time namespaces cause that.
    pub fn clock_lead(&self) -> i64 {
        (self.header.0[header::CLOCK_OFFSET] as i64).saturating_sub(sys::clock_offset())
    }

    /// The time since boot by the clock of the image's stamps.
    #[inline(always)]
    pub fn uptime(&self) -> Duration {
        match self.clock_lead() {
            0 => sys::uptime(),
            lead @ 1.. => sys::uptime() + Duration::from_nanos(lead.unsigned_abs()),
            lead => sys::uptime().saturating_sub(Duration::from_nanos(lead.unsigned_abs())),
        }
    }

    /// Whether what was just read counts. Ask after the read, since truncation strikes during it.
    pub fn is_live(&self) -> bool {
        self.has_magic() && self.word(header::STATE).get() == LIVE
    }

    pub fn is_retired(&self) -> bool {
        self.has_magic() && self.word(header::STATE).get() == RETIRED
    }

    pub fn has_magic(&self) -> bool {
        self.word(header::MAGIC).get() == MAGIC_NUMBER
    }

    /// Ends applications' updates, and tells them to open the image's name again.
    pub fn retire(&self) -> Result<(), StoreError> {
        let flushed = self.store().retire();
        if !self.has_magic() {
            // The mapping may be the guard's private pages by now, while applications still see the file.
            write_retired(&self.file);
        }
        flushed
    }

    /// Whether the image's name still leads to this file.
    pub fn is_named(&self) -> bool {
        is_named(&self.file, &self.path)
    }

    pub fn layout_checksum(&self) -> u64 {
        self.header.0[header::DESCRIPTION_CHECKSUM]
    }

    /// Whether `layout` is the one that the image has.
    pub fn holds(&self, layout: &Layout) -> bool {
        description::write(layout) == description::write(&self.layout)
    }

    /// Compares everything that never changes with what it was, and says what differs.
    pub fn damage(&self) -> Option<&'static str> {
        if length_of(&self.file) < 8 * self.geometry.end as u64 {
            Some("it was truncated")
        } else if !self.is_live() || Header::read(&self.file) != Some(self.header) {
            Some("its header was overwritten")
        } else if read_description(&self.file, &self.header).is_none() {
            Some("its layout was overwritten")
        } else if self.store().is_damaged() {
            Some("its update log was overwritten")
        } else {
            None
        }
    }
}

/// Retires an image that cannot be attached. Applications that opened it while it was sound may still be using it.
pub(crate) fn retire_file(file: &File) {
    if Header::read(file).is_some_and(|header| header.0[header::MAGIC] == MAGIC_NUMBER) {
        write_retired(file);
    }
}

fn write_retired(file: &File) {
    // If it fails, applications move when they next look at the name.
    let _ = file.write_all_at(&RETIRED.to_ne_bytes(), 8 * header::STATE as u64);
}

fn read_description(file: &File, header: &Header) -> Option<Vec<u8>> {
    let length = header.0[header::DESCRIPTION_BYTES];
    if length > MAX_DESCRIPTION.min(length_of(file)) {
        return None;
    }
    let mut bytes = vec![0; length as usize];
    file.read_exact_at(&mut bytes, 8 * header::WORDS as u64).ok()?;
    (description::checksum(&bytes) == header.0[header::DESCRIPTION_CHECKSUM]).then_some(bytes)
}
