//! An image's file and its name.

use std::fs::{File, Metadata, OpenOptions};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use crate::{Error, ErrorKind, Result};

const PREFIX: &str = "/dev/shm/rtud.";
/// The whole content of a file that keeps an image's name for a service that has not made the image yet.
pub const PLACEHOLDER: &[u8] = b"reserved for rtud\n";

/// The file that holds the image called `name`.
pub fn image_path(name: &str) -> Result<PathBuf> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || "._-@".contains(c);
    if name.is_empty() || name.len() > 80 || !name.chars().all(allowed) {
        let message = format!("\"{name}\" is not an image name; use up to 80 letters, digits and . _ - @");
        return Err(Error::new(ErrorKind::Invalid, message));
    }
    Ok(format!("{PREFIX}{name}").into())
}

/// The control socket of the image called `name`. It stands beside it, so that whoever can reach one can reach the other.
pub fn socket_path(name: &str) -> PathBuf {
    format!("/dev/shm/rtud-control.{name}").into()
}

/// The name of the image at `path`.
pub(crate) fn name_of(path: &Path) -> &str {
    path.to_str().and_then(|path| path.strip_prefix(PREFIX)).unwrap_or_default()
}

pub(crate) fn open_file(path: &Path, writable: bool) -> io::Result<File> {
    // /dev/shm is open to everyone, so the name may be a link or a pipe that someone left there.
    OpenOptions::new().read(true).write(writable).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path)
}

pub(crate) fn is_placeholder(file: &File) -> bool {
    let mut content = [0; PLACEHOLDER.len()];
    file.read_exact_at(&mut content, 0).is_ok() && content == PLACEHOLDER
}

fn identity(metadata: io::Result<Metadata>) -> Option<(u64, u64)> {
    metadata.ok().map(|metadata| (metadata.dev(), metadata.ino()))
}

/// Whether `path` leads to `file`.
pub(crate) fn is_named(file: &File, path: &Path) -> bool {
    identity(file.metadata()).is_some_and(|ours| identity(path.symlink_metadata()) == Some(ours))
}

pub(crate) fn is_same_file(one: &File, other: &File) -> bool {
    identity(one.metadata()).is_some_and(|ours| identity(other.metadata()) == Some(ours))
}

pub(super) fn length_of(file: &File) -> u64 {
    file.metadata().map_or(0, |metadata| metadata.len())
}
