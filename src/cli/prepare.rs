//! `rtud prepare`, for the service manager to run as root before a start.
//!
//! Anyone can make files in /dev/shm, and only their owner and root can remove them. So a service without privileges
//! cannot get its names back by itself, from another user or from a run as root.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::Path;

use nix::unistd::{Uid, User};
use rtud_image::service::{Owner, PLACEHOLDER, uptime};
use rustix::fs::{CWD, RenameFlags, renameat_with};
use rustix::io::Errno;

use super::{CommandResult, complain};
use crate::config::{Config, Flags};
use crate::service::{Error, control, echo_memory_path, group_id, state};

/// Each attempt fails only if another user creates or removes the name between two system calls.
const ATTEMPTS: usize = 1000;

#[derive(clap::Args)]
pub struct Args {
    /// The user that the service runs as [default: the owner of $STATE_DIRECTORY]
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    #[command(flatten)]
    flags: Flags,
}

#[derive(Clone, Copy)]
struct Account {
    user: u32,
    group: u32,
}

pub(super) fn run(args: &Args) -> CommandResult {
    let config = Config::load(&args.flags)?;
    let account = account(args.user.as_deref())?;
    let shared = Account { group: group_id(&config)?.unwrap_or(account.group), ..account };
    let image = rtud_image::image_path(&config.image)?;
    if image.symlink_metadata().is_ok_and(|found| [0, account.user].contains(&found.uid())) {
        // A service that is running keeps its files.
        Owner::check_free(&config.image)?;
    }
    for path in [image, control::socket_path(&config.image), echo_memory_path(&config.image)] {
        reserve(&path, shared).map_err(|cause| failed(&path, &cause))?;
    }
    let state_file = state::resolve(&config.state.file);
    if state::folder_of(&state_file).metadata().is_ok_and(|folder| folder.uid() == account.user) {
        for path in [state::lock_path(&state_file), state_file] {
            take_from_root(&path, account).map_err(|cause| failed(&path, &cause))?;
        }
    }
    Ok(())
}

fn failed(path: &Path, cause: &io::Error) -> Error {
    Error::Failed(format!("cannot give {} to the service's user: {cause}; this command needs root", path.display()))
}

fn account(name: Option<&str>) -> Result<Account, Error> {
    let Some(name) = name else {
        let folder = crate::config::state_directory().and_then(|folder| folder.metadata().ok());
        let folder = folder.ok_or_else(|| Error::Wrong("name the service's user with --user".into()))?;
        return Ok(Account { user: folder.uid(), group: folder.gid() });
    };
    let found = match name.parse() {
        Ok(number) => User::from_uid(Uid::from_raw(number)),
        Err(_) => User::from_name(name),
    };
    let user = found.ok().flatten().ok_or_else(|| Error::Wrong(format!("there is no user \"{name}\"")))?;
    Ok(Account { user: user.uid.as_raw(), group: user.gid.as_raw() })
}

/// Makes `path` a name of the service's user, and keeps what that user or root left there.
fn reserve(path: &Path, account: Account) -> io::Result<()> {
    take_from_root(path, account)?;
    match path.symlink_metadata() {
        Ok(found) if found.uid() == account.user && found.nlink() == 1 && !found.is_dir() => return Ok(()),
        Ok(found) if found.uid() != 0 => {
            complain(format_args!("{} belonged to user {}, and was replaced", path.display(), found.uid()));
        }
        _ => {}
    }
    let draft = path.with_file_name(format!(".rtud-reserved-{}-{}", std::process::id(), uptime().as_nanos()));
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
    let outcome = make_placeholder(&mut file, account).and_then(|()| swap_in(&draft, path));
    // The draft's name now has whatever was displaced. A folder with files in it is left to its owner.
    let _ = fs::remove_file(&draft).or_else(|_| fs::remove_dir(&draft));
    outcome
}

fn make_placeholder(file: &mut File, account: Account) -> io::Result<()> {
    file.write_all(PLACEHOLDER)?;
    file.set_permissions(Permissions::from_mode(0o660))?;
    fchown(file, Some(account.user), Some(account.group))
}

/// Gives `draft` the name `path`, whatever kind of file has it.
fn swap_in(draft: &Path, path: &Path) -> io::Result<()> {
    let ways = [RenameFlags::EXCHANGE, RenameFlags::NOREPLACE];
    for flags in ways.into_iter().cycle().take(ATTEMPTS) {
        match renameat_with(CWD, draft, CWD, path, flags) {
            Err(Errno::NOENT | Errno::EXIST) => {}
            outcome => return Ok(outcome?),
        }
    }
    Err(io::Error::other("another process keeps making and removing it"))
}

/// Hands over a file that a run as root has left. Links of either kind could lead to any of root's files, and stay.
fn take_from_root(path: &Path, account: Account) -> io::Result<()> {
    let Ok(file) = File::options().read(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path) else {
        return Ok(());
    };
    let found = file.metadata()?;
    if found.uid() == 0 && found.is_file() && found.nlink() == 1 {
        fchown(&file, Some(account.user), Some(account.group))?;
    }
    Ok(())
}
