//! Taking an image over, and replacing it. Only one process owns an image at a time.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::draft::{self, Draft, share};
use super::fill::fill;
use super::migration::Migration;
use super::presence::Presence;
use super::{Contents, RegisterMap, View, watchdog};
use crate::segment::{AttachError, Segment, is_named, is_placeholder, open_file, retire_file};
use crate::store::Priority;
use crate::{Error, ErrorKind, Image, Layout, Result, image_path, sys};

/// What a starting service found under the image's name.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Origin {
    /// Nothing.
    New,
    /// An image with this layout, which is used as it is.
    Kept,
    /// An image with another layout, whose values were taken over.
    Converted,
    /// Something unusable, for the reason given.
    Rebuilt(String),
}

/// The service's hold on an image. Dropping it leaves the image to the applications and the next service.
pub struct Owner {
    /// Without it applications are slower, and still right.
    _presence: Option<Presence>,
    segment: Arc<Segment>,
    group: Option<u32>,
}

/// A new image that has no values and no name yet.
pub struct Successor {
    segment: Segment,
    draft: Draft,
    group: Option<u32>,
}

impl Successor {
    fn new(path: &Path, layout: Arc<Layout>, group: Option<u32>) -> Result<Self> {
        let failed = |cause: io::Error| Error::system(format_args!("create {}", path.display()), &cause);
        let (draft, file) = Draft::create().map_err(failed)?;
        share(&file, path, group)?;
        Ok(Self { segment: Segment::create(file, path.into(), layout).map_err(failed)?, draft, group })
    }

    /// Fills the image, and gives it its name with `name`.
    fn publish(
        mut self,
        stored: &Contents,
        migration: &Migration,
        name: fn(&Draft, &Path) -> io::Result<()>,
    ) -> io::Result<(Owner, Vec<String>)> {
        self.segment.begin(migration.ancestry, &migration.writes)?;
        let notes = fill(&self.segment, stored, migration).map_err(|_| io::Error::other("it is being overwritten"))?;
        let owner = Owner::new(self.segment, self.group);
        name(&self.draft, owner.path())?;
        Ok((owner, notes))
    }
}

impl Owner {
    fn new(segment: Segment, group: Option<u32>) -> Self {
        watchdog::recall_feedings(&segment);
        let segment = Arc::new(segment);
        Self { _presence: Presence::announce(segment.clone()).ok(), segment, group }
    }

    /// Takes the image called `name` over, or creates it. Mode 0660, and `group` if one is given.
    ///
    /// A new image gets its values from `stored`, then from the image that it replaces, if that belongs to this user or
    /// to root. The notes name the values that no longer fit.
    pub fn open(
        name: &str,
        layout: Arc<Layout>,
        group: Option<u32>,
        stored: &Contents,
    ) -> Result<(Self, Origin, Vec<String>)> {
        let path = image_path(name)?;
        let failed = |cause: io::Error| cannot_take_over(&path, &cause);
        draft::remove_abandoned();
        // Going round means that another starting service got in between; the next look finds its claim.
        loop {
            match open_file(&path, true) {
                Ok(file) if !sys::claim(&file).map_err(failed)? => return Err(in_use(&path)),
                Ok(file) if is_named(&file, &path) => return Self::take_over(&file, &path, layout, group, stored),
                Ok(_) => {}
                Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
                    let successor = Successor::new(&path, layout.clone(), group)?;
                    match successor.publish(stored, &Migration::from_nothing(), Draft::link) {
                        Ok((owner, notes)) => return Ok((owner, Origin::New, notes)),
                        Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => {}
                        Err(cause) => return Err(failed(cause)),
                    }
                }
                Err(cause) => return Err(failed(cause)),
            }
        }
    }

    /// Keeps, converts or replaces the claimed `file` that has the image's name.
    fn take_over(
        file: &File,
        path: &Path,
        layout: Arc<Layout>,
        group: Option<u32>,
        stored: &Contents,
    ) -> Result<(Self, Origin, Vec<String>)> {
        let failed = |cause: io::Error| cannot_take_over(path, &cause);
        let user = file.metadata().map_err(failed)?.uid();
        let start_afresh = |origin| {
            let successor = Successor::new(path, layout.clone(), group)?;
            retire_file(file);
            let (owner, notes) =
                successor.publish(stored, &Migration::from_nothing(), Draft::rename).map_err(failed)?;
            Ok((owner, origin, notes))
        };
        if is_placeholder(file) {
            return start_afresh(Origin::New);
        }
        if user != sys::effective_user() && user != 0 {
            let why = format!("{} belongs to user {user}, so its values are not trusted", path.display());
            return start_afresh(Origin::Rebuilt(why));
        }
        // The clone shares the claim, so `file` keeps it even if attaching fails.
        let segment = match Segment::attach(file.try_clone().map_err(failed)?, path.into(), true) {
            Ok(segment) if !segment.store().is_damaged() => segment,
            Ok(_) => {
                return start_afresh(Origin::Rebuilt(
                    AttachError::Damaged("its update log is overwritten").cause(path),
                ));
            }
            Err(error) => return start_afresh(Origin::Rebuilt(error.cause(path))),
        };
        segment.writes.store(segment.record_count().unwrap_or(0), Ordering::Relaxed);
        let is_reusable =
            user == sys::effective_user() && segment.is_live() && segment.holds(&layout) && segment.clock_lead() == 0;
        let mut owner = Self::new(segment, group);
        if is_reusable {
            share(file, path, group)?;
            owner.view().set_save_alarm(false);
            return Ok((owner, Origin::Kept, Vec::new()));
        }
        let notes = owner.switch(owner.prepare(layout, group)?, stored, true)?;
        Ok((owner, Origin::Converted, notes))
    }

    /// Fails as [`open`](Self::open) would if a service owns the image called `name`, and changes nothing.
    pub fn check_free(name: &str) -> Result<()> {
        let path = image_path(name)?;
        if open_file(&path, false).is_ok_and(|file| sys::is_claimed(&file)) { Err(in_use(&path)) } else { Ok(()) }
    }

    /// The group that it was given.
    pub fn group(&self) -> Option<u32> {
        self.group
    }

    /// The image's file.
    pub fn path(&self) -> &Path {
        &self.segment.path
    }

    /// Its slaves.
    pub fn layout(&self) -> &Arc<Layout> {
        &self.segment.layout
    }

    /// Whether the image has this layout and group already.
    pub fn holds(&self, layout: &Layout, group: Option<u32>) -> bool {
        self.group == group && self.segment.holds(layout)
    }

    /// Access for one serial line. Its writes wait for no application.
    pub fn register_map(&self) -> RegisterMap {
        RegisterMap::new(self.segment.clone(), Priority::Line)
    }

    /// Access for the network thread. Its writes take turns with applications', and no line waits for them.
    pub fn network_register_map(&self) -> RegisterMap {
        RegisterMap::new(self.segment.clone(), Priority::Application)
    }

    /// The former name of [`register_map`](Self::register_map).
    #[deprecated(note = "renamed to `register_map`")]
    pub fn master(&self) -> RegisterMap {
        self.register_map()
    }

    /// The image as an application has it, for the service's own threads. Its calls fail where an application's would
    /// wait for the service to replace the image.
    pub fn image(&self) -> Image {
        Image::of_segment(self.segment.clone())
    }

    /// Access for a thread that saves values.
    pub fn view(&self) -> View {
        View(self.segment.clone())
    }

    /// What an application has done to the image, if it is no longer usable.
    pub fn damage(&mut self) -> Option<&'static str> {
        self.segment.damage()
    }

    /// Whether applications can still open the image.
    pub fn is_named(&self) -> bool {
        self.segment.is_named()
    }

    /// Does the slow part of replacing the image, while this one is still in use.
    pub fn prepare(&self, layout: Arc<Layout>, group: Option<u32>) -> Result<Successor> {
        Successor::new(self.path(), layout, group)
    }

    /// Replaces the image, with its values if `carry`; applications move over by themselves. No [`RegisterMap`] may be
    /// in use meanwhile, and afterwards each must be made anew. If it fails, the old image stays in force.
    pub fn switch(&mut self, successor: Successor, stored: &Contents, carry: bool) -> Result<Vec<String>> {
        let old = self.segment.clone();
        let usurper = open_file(&old.path, true).ok().filter(|_| !old.is_named());
        if usurper.as_ref().is_some_and(|file| !sys::claim(file).unwrap_or(false)) {
            return Err(in_use(&old.path));
        }
        let was_live = old.is_live();
        let is_flushed = old.retire().is_ok();
        let carried = if carry && is_flushed { Migration::with_values(&old).ok() } else { None };
        let has_values = carried.is_some();
        let migration = carried.unwrap_or_else(|| Migration::without_values(&old));
        match successor.publish(stored, &migration, Draft::rename) {
            Ok((owner, mut notes)) => {
                *self = owner;
                watchdog::carry_over(&old, &self.segment, has_values);
                old.notify();
                if carry && !has_values {
                    notes.push("the old image was damaged, so its values are not kept".into());
                }
                Ok(notes)
            }
            Err(cause) => {
                if was_live {
                    old.store().revive();
                }
                Err(Error::system(format_args!("replace {}", old.path.display()), &cause))
            }
        }
    }

    /// Takes the image's name away. Applications that have it open keep their mapping.
    pub fn remove(&self) {
        if self.is_named() {
            // Nothing more can be done about a file that will not go.
            let _ = fs::remove_file(self.path());
        }
    }
}

fn cannot_take_over(path: &Path, cause: &io::Error) -> Error {
    Error::system(format_args!("take over {} (if another user left it there, remove it)", path.display()), cause)
}

fn in_use(path: &Path) -> Error {
    let message =
        format!("another rtud is serving {}; stop it, or give this one its own image (--image)", path.display());
    Error::new(ErrorKind::InUse, message)
}
