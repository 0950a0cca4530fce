//! One state file: what is on the disk, what should be, and bringing the two together.
//!
//! The file can vanish while the service runs, or another can appear in its place, as when its partition is mounted
//! late. So each look starts by checking that it is still the version that was last read or written.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rtud_image::service::{Contents, View, uptime};

use super::Counters;
use super::disk::{self, FileSystem, Version, beside, folder_of};
use super::format::{self, FormatError};
use super::lock::{Lock, LockError};
use super::urgency::Urgency;
use crate::config::Config;
use crate::service::{Error, Log};

/// The kernel follows 40, and nobody needs as many.
const MAX_LINKS: usize = 8;
/// A save that takes longer is reported.
const STALL: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SaveOutcome {
    /// It `is_paced` if nothing in it had to be prompt.
    Written {
        is_paced: bool,
    },
    Unchanged,
    /// What has changed can wait.
    Deferred,
    Failed,
    /// The image is damaged or being replaced, so its values could not be read.
    NoImage,
}

pub struct StateFile {
    /// As it is configured. It may be a link.
    path: PathBuf,
    log: Log,
    /// Locked while the disk is at work. Those below never are, so the main thread can always ask for them.
    disk: Mutex<OnDisk>,
    /// What the file should hold: the latest persistent values, and the last ones of points that have left the map.
    wanted: Mutex<Arc<Contents>>,
    trouble: Mutex<Option<String>>,
    /// When the save under way began.
    busy_since: Mutex<Option<Duration>>,
}

struct OnDisk {
    /// The version that was last read or written. `None` if there is no file.
    version: Option<Version>,
    contents: Arc<Contents>,
    /// The contents that were last read, which is where the image's unset values come from.
    last_read: Arc<Contents>,
    lock: Option<Lock>,
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl StateFile {
    /// The file that `config` needs, if anything persists. That is one of `running` where the file is the same.
    pub fn for_config(config: &Config, running: &[Arc<Self>], log: &Log) -> Result<Option<Arc<Self>>, Error> {
        if !config.layout.persists() {
            return Ok(None);
        }
        match running.iter().find(|file| resolve(&file.path) == resolve(&config.state.file)) {
            Some(file) => Ok(Some(file.clone())),
            None => Ok(Some(Arc::new(Self::open(&config.state.file, log).map_err(Error::Failed)?))),
        }
    }

    fn open(configured: &Path, log: &Log) -> Result<Self, String> {
        let path = resolve(configured);
        let (lock, trouble) = match Lock::take(&path) {
            Ok(lock) => (Some(lock), None),
            Err(LockError::HeldByAnother) => return Err(held_by_another(&path)),
            Err(LockError::Unwritable(cause)) => (None, Some(cannot_save(&path, &cause))),
        };
        let (version, contents) = load(&path, log)?;
        let contents = Arc::new(contents);
        let disk = OnDisk { version, contents: contents.clone(), last_read: contents.clone(), lock };
        let file = Self {
            path: configured.into(),
            log: log.clone(),
            disk: disk.into(),
            wanted: contents.into(),
            trouble: None.into(),
            busy_since: None.into(),
        };
        file.report(trouble);
        Ok(file)
    }

    /// The values for a new image.
    pub fn contents(&self) -> Arc<Contents> {
        locked(&self.wanted).clone()
    }

    /// Why the file cannot be saved, if it cannot.
    pub fn trouble(&self) -> Option<String> {
        let is_stalled = locked(&self.busy_since).is_some_and(|since| uptime() > since + STALL);
        let stalled = || format!("cannot save {}: the disk has not answered for over {STALL:?}", self.path.display());
        locked(&self.trouble).clone().or(is_stalled.then(stalled))
    }

    /// Notes `latest` for the next save, without touching the disk.
    pub fn remember(&self, mut latest: Contents) {
        let mut wanted = locked(&self.wanted);
        let is_untouched =
            latest.points.is_empty() && latest.ranges.iter().flat_map(|it| &it.values).all(|&it| it == 0);
        // No file is made until there is something to keep.
        if !(is_untouched && **wanted == Contents::default()) {
            latest.keep_missing(&wanted);
            *wanted = Arc::new(latest);
        }
    }

    /// Notes for the next save whatever `older` has and this file lacks.
    pub fn keep_missing(&self, older: &Contents) {
        Arc::make_mut(&mut locked(&self.wanted)).keep_missing(older);
    }

    /// Whether the file has vanished or been replaced. It costs two system calls, and no reading of the image.
    pub fn has_changed_on_disk(&self) -> bool {
        let (disk, path) = (locked(&self.disk), resolve(&self.path));
        Version::at(&path).ok() != Some(disk.version) || !disk.lock.as_ref().is_some_and(|it| it.is_in_place(&path))
    }

    /// Makes the file hold the image's persistent values and the counters' totals, unless no change reaches `threshold`.
    /// The totals then go into the image, also if saving fails. It raises or clears the alarm.
    pub(super) fn save(&self, view: &View, counters: &Counters, threshold: Urgency) -> SaveOutcome {
        let mut disk = locked(&self.disk);
        *locked(&self.busy_since) = Some(uptime());
        let (path, version) = (resolve(&self.path), disk.version);
        let lock = disk.renew_lock(&path);
        let caught_up = self.catch_up_with_disk(&mut disk, &path, view, counters);
        let steps = counters.steps();
        let has_image = view.persistent_with(&steps.as_saved(view)).map(|latest| self.remember(latest)).is_some();
        let threshold = if disk.version == version { threshold } else { Urgency::Step };
        let outcome = match lock.and(caught_up) {
            Ok(true) => self.write(&mut disk, &path, view, threshold),
            Ok(false) => Ok(SaveOutcome::NoImage),
            Err(why) => Err(why),
        };
        *locked(&self.busy_since) = None;
        view.set_save_alarm(outcome.is_err());
        self.report(outcome.clone().err());
        let outcome = outcome.map_or(SaveOutcome::Failed, |it| if has_image { it } else { SaveOutcome::NoImage });
        if !matches!(outcome, SaveOutcome::Deferred | SaveOutcome::NoImage) {
            counters.show(steps);
        }
        outcome
    }

    /// Whether the file lacks something that it should hold.
    pub fn is_behind(&self) -> bool {
        locked(&self.disk).contents != self.contents()
    }

    fn write(&self, disk: &mut OnDisk, path: &Path, view: &View, threshold: Urgency) -> Result<SaveOutcome, String> {
        let wanted = self.contents();
        let urgency = match Urgency::between(&disk.contents, &wanted, view.layout()) {
            None => return Ok(SaveOutcome::Unchanged),
            Some(urgency) if urgency < threshold => return Ok(SaveOutcome::Deferred),
            Some(urgency) => urgency,
        };
        let mut file_system = FileSystem { known: disk.version };
        let written = disk::replace(&mut file_system, path, &format::write(&wanted));
        disk.version = file_system.known;
        written.map_err(|cause| cannot_save(path, &cause))?;
        disk.contents = wanted;
        Ok(SaveOutcome::Written { is_paced: urgency < Urgency::Prompt })
    }

    /// Takes note of a file that has vanished, and takes up the values of one that has appeared. False if there is no
    /// image to take them just now; the file then still counts as unread.
    fn catch_up_with_disk(
        &self,
        disk: &mut OnDisk,
        path: &Path,
        view: &View,
        counters: &Counters,
    ) -> Result<bool, String> {
        if Version::at(path).map_err(|cause| cannot_save(path, &cause))? == disk.version {
            return Ok(true);
        }
        let (version, found) = load(path, &self.log).map_err(|why| format!("cannot save: {why}"))?;
        let found = Arc::new(found);
        if version.is_some() {
            let Some(notes) = view.adopt(&found, &disk.last_read) else { return Ok(false) };
            self.log.warn(format_args!(
                "{} has appeared or changed while the service ran; its values were taken up for the points that nobody \
                 has set since",
                path.display()
            ));
            for note in notes {
                self.log.warn(note);
            }
            counters.adopt(&found);
            self.remember(Contents::clone(&found));
            disk.last_read = found.clone();
        } else if disk.version.is_some() {
            self.log.warn(format_args!("{} is gone; it is written again", path.display()));
        }
        disk.version = version;
        disk.contents = found;
        Ok(true)
    }

    fn report(&self, trouble: Option<String>) {
        let before = std::mem::replace(&mut *locked(&self.trouble), trouble.clone());
        match trouble {
            _ if trouble == before => {}
            Some(why) => self.log.error(why),
            None => self.log.info(format_args!("{} is saved again", self.path.display())),
        }
    }
}

impl OnDisk {
    fn renew_lock(&mut self, path: &Path) -> Result<(), String> {
        if !self.lock.as_ref().is_some_and(|lock| lock.is_in_place(path)) {
            self.lock = None;
            self.lock = Some(Lock::take(path).map_err(|error| match error {
                LockError::HeldByAnother => format!("cannot save: {}", held_by_another(path)),
                LockError::Unwritable(cause) => cannot_save(path, &cause),
            })?);
        }
        Ok(())
    }
}

fn held_by_another(path: &Path) -> String {
    format!("another rtud keeps its values in {}; give this one its own state_file", path.display())
}

fn cannot_save(path: &Path, cause: &io::Error) -> String {
    format!("cannot save {}: {cause}; persistent values will not outlast a reboot until it can be", path.display())
}

/// Follows links, so that a file that was moved to a data partition stays there.
pub fn resolve(path: &Path) -> PathBuf {
    let targets =
        std::iter::successors(Some(path.to_owned()), |link| Some(folder_of(link).join(fs::read_link(link).ok()?)));
    targets.take(MAX_LINKS).last().expect("the path itself comes first")
}

/// The file's version and contents. A damaged file is set aside, and counts as none.
fn load(path: &Path, log: &Log) -> Result<(Option<Version>, Contents), String> {
    let shown = path.display();
    let unreadable =
        |cause| format!("cannot read {shown}: {cause}; rtud does not write over saved values that it has not read");
    let metadata = match fs::metadata(path) {
        Ok(metadata) if metadata.is_file() => metadata,
        Ok(_) => return Err(format!("state_file {shown} is not a file; name a file in a writable folder")),
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok((None, Contents::default())),
        Err(cause) => return Err(unreadable(cause)),
    };
    match format::read_with_copies(&fs::read(path).map_err(unreadable)?) {
        Ok((contents, copied)) => {
            if !copied.is_empty() {
                let names = crate::list(copied);
                log.warn(format_args!(
                    "an earlier release has saved {shown}; these are as this one last saved them: {names}"
                ));
            }
            Ok((Some(Version::of(&metadata)), contents))
        }
        Err(FormatError::Newer(version)) => Err(format!(
            "{shown} has format {version}, and this rtud reads {}; upgrade rtud or move the file away",
            format::VERSION
        )),
        Err(FormatError::Damaged(why)) => {
            let mut names = (1..).map(|number| beside(path, &format!(".damaged-{number}")));
            let aside = names.find(|name| name.symlink_metadata().is_err()).expect("names never run out");
            fs::rename(path, &aside)
                .map_err(|cause| format!("{shown} is damaged ({why}), and cannot be set aside: {cause}"))?;
            log.error(format_args!("{shown} is damaged ({why}); it was set aside as {}", aside.display()));
            Ok((None, Contents::default()))
        }
    }
}
