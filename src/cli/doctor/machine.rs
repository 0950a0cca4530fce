//! What /sys, /proc and /etc say about serial ports. Nothing here opens one.

use std::fs;
use std::path::{Path, PathBuf};

use crate::container;
use crate::line::{Driver, Kernel};

pub(super) struct Machine {
    root: PathBuf,
    pub is_container: bool,
}

pub(super) struct Mount {
    pub point: PathBuf,
    pub file_system: String,
}

/// The names in a folder; none if it cannot be read.
fn names_in(folder: &Path) -> impl Iterator<Item = String> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.file_name().to_string_lossy().into_owned())
}

impl Machine {
    pub fn at(root: &Path) -> Self {
        Self { root: root.into(), is_container: false }
    }

    pub fn this() -> Self {
        Self { is_container: container::is_inside(), ..Self::at(Path::new("/")) }
    }

    fn under_root(&self, path: &Path) -> PathBuf {
        self.root.join(path.strip_prefix("/").unwrap_or(path))
    }

    /// The port's device file. A container's /sys lists the host's ports, whether or not it has their files.
    pub fn device_file(&self, name: &str) -> Option<PathBuf> {
        let paths = ["/dev", container::HOST_DEV].map(|folder| Path::new(folder).join(name));
        paths.into_iter().find(|path| self.under_root(path).exists())
    }

    /// The mount that holds an absolute path without links.
    pub fn mount_of(&self, path: &Path) -> Option<Mount> {
        let table = fs::read_to_string(self.root.join("proc/self/mounts")).ok()?;
        let mounts = table.lines().filter_map(|line| {
            let mut fields = line.split(' ').skip(1);
            Some(Mount { point: fields.next()?.replace(r"\040", " ").into(), file_system: fields.next()?.into() })
        });
        // Of two on one point, the later hides the earlier.
        mounts.filter(|it| path.starts_with(&it.point)).max_by_key(|it| it.point.as_os_str().len())
    }

    pub fn driver(&self, device: &Path) -> Driver {
        Driver::of(device, &self.root.join("sys"))
    }

    pub fn kernel(&self) -> Kernel {
        Kernel::at(&self.root.join("proc"))
    }

    /// The ports that have hardware behind them, by name.
    pub fn ports(&self) -> Vec<(String, Driver)> {
        let class = self.root.join("sys/class/tty");
        let ports = names_in(&class).filter(|name| class.join(name).join("device").exists());
        // The 8250 driver makes ports for UARTs that are not there, and gives them type 0.
        let ports = ports.map(|name| (name.clone(), Driver::at(&class.join(name))));
        let mut ports: Vec<_> = ports.filter(|(_, driver)| driver.number("type") != Some(0)).collect();
        ports.sort_by(|a, b| a.0.cmp(&b.0));
        ports
    }

    pub fn is_console(&self, name: &str) -> bool {
        let active = fs::read_to_string(self.root.join("sys/class/tty/console/active")).unwrap_or_default();
        active.split_whitespace().any(|console| console == name)
    }

    /// Whether systemd starts a login prompt on the port.
    pub fn has_getty(&self, name: &str) -> bool {
        let unit = format!("getty.target.wants/serial-getty@{name}.service");
        ["etc/systemd/system", "run/systemd/generator"].iter().any(|it| self.root.join(it).join(&unit).is_symlink())
    }

    /// A name for a USB adapter that stays the same whenever it is plugged in.
    pub fn stable_name(&self, device: &Path) -> Option<PathBuf> {
        let (folder, name) = (device.parent()?.join("serial/by-id"), device.file_name()?);
        let leads_here = |link: &PathBuf| fs::read_link(self.under_root(link)).is_ok_and(|it| it.ends_with(name));
        names_in(&self.under_root(&folder)).map(|link| folder.join(link)).find(leads_here)
    }

    /// The other processes that have `device` open, as far as this user may see them, with their names.
    pub fn holders(&self, device: &Path) -> Vec<(u32, String)> {
        let processes = names_in(&self.root.join("proc")).filter_map(|name| name.parse().ok());
        let holder = |id: u32| {
            let folder = self.root.join(format!("proc/{id}"));
            names_in(&folder.join("fd"))
                .find(|fd| fs::read_link(folder.join("fd").join(fd)).is_ok_and(|it| it == device))?;
            Some((id, fs::read_to_string(folder.join("comm")).ok()?.trim().to_owned()))
        };
        processes.filter(|&id| id != std::process::id()).filter_map(holder).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ports_consoles_login_prompts_and_holders_are_found_from_files_alone() {
        let root = tempfile::tempdir().unwrap();
        let made = |path: &str| {
            fs::create_dir_all(root.path().join(path).parent().unwrap()).unwrap();
            root.path().join(path)
        };
        let files = [
            ("sys/class/tty/ttyAMA0/device/uevent", ""),
            ("sys/class/tty/ttyUSB0/device/uevent", ""),
            ("sys/class/tty/ttyS3/device/uevent", ""),
            ("sys/class/tty/ttyS3/type", "0\n"),
            ("sys/class/tty/console/active", "tty1 ttyAMA0\n"),
            ("proc/7/comm", "agetty\n"),
        ];
        for (path, text) in files.iter() {
            fs::write(made(path), text).unwrap();
        }
        let links = [
            ("proc/7/fd/0", "/dev/ttyAMA0"),
            ("dev/serial/by-id/usb-adapter", "../../ttyUSB0"),
            ("run/systemd/generator/getty.target.wants/serial-getty@ttyAMA0.service", "/nowhere"),
        ];
        for (path, target) in links.iter() {
            std::os::unix::fs::symlink(target, made(path)).unwrap();
        }
        let machine = Machine::at(root.path());
        assert_eq!(machine.ports().into_iter().map(|port| port.0).collect::<Vec<_>>(), ["ttyAMA0", "ttyUSB0"]);
        assert!(machine.is_console("ttyAMA0") && machine.has_getty("ttyAMA0"));
        assert!(!machine.is_console("ttyUSB0") && !machine.has_getty("ttyUSB0"));
        assert_eq!(machine.stable_name(Path::new("/dev/ttyUSB0")), Some("/dev/serial/by-id/usb-adapter".into()));
        assert_eq!(machine.holders(Path::new("/dev/ttyAMA0")), [(7, "agetty".into())]);
        assert_eq!(machine.holders(Path::new("/dev/ttyUSB0")), []);
    }
}
