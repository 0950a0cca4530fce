//! Reading a file that the user has named, which may be anything.

use std::fs::File;
use std::io::Read;
use std::path::Path;

/// All of a file or pipe of at most `limit` bytes, which is a whole number of MiB.
pub fn read_file(path: &Path, limit: u64) -> Result<Vec<u8>, String> {
    let (shown, mut bytes) = (path.display(), Vec::new());
    let read = File::open(path).and_then(|file| {
        // A pipe's length is given as 0.
        bytes.reserve(file.metadata()?.len().min(limit) as usize + 1);
        file.take(limit + 1).read_to_end(&mut bytes)
    });
    match read {
        Err(cause) => Err(format!("cannot read {shown}: {cause}")),
        Ok(length) if length as u64 > limit => Err(format!("{shown} is larger than the limit of {} MiB", limit >> 20)),
        Ok(_) => Ok(bytes),
    }
}
