//! The checks that only a container needs.

use std::path::Path;

use super::Machine;
use super::findings::{Findings, Severity};
use crate::config::Config;
use crate::container::HOST_DEV;
use crate::line::Driver;

/// Only the host's own /dev gets a new file for an adapter that comes back.
pub(super) fn port(device: &Path, driver: &Driver, machine: &Machine, found: &mut Findings) {
    let folder = device.parent().and_then(|folder| machine.mount_of(folder));
    if driver.is_usb() && folder.is_some_and(|mount| mount.file_system != "devtmpfs") {
        let fix = format!("in place of `devices`, mount the host's /dev at {HOST_DEV} (docs/containers.md)");
        found.add(Severity::Warning, format_args!("the container may lose it when it is plugged in again; {fix}"));
    }
}

pub(super) fn service(config: Option<&Config>, machine: &Machine, found: &mut Findings) {
    found.add(Severity::Ok, "this is a container; applications outside it reach the image only if they share /dev/shm");
    let Some(file) = config.filter(|it| it.layout.persists()).map(|it| &it.state.file) else { return };
    let mount = std::path::absolute(file).ok().and_then(|file| machine.mount_of(&file));
    if mount.is_some_and(|mount| mount.point == Path::new("/") || mount.file_system == "tmpfs") {
        let file = file.display();
        found.add(Severity::Warning, format_args!("{file} is lost with the container; mount a volume at its folder"));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Flags;

    const MOUNTS: &str = "overlay / overlay rw 0 0\ntmpfs /dev tmpfs rw 0 0\nudev /dev/ttyUSB0 devtmpfs rw 0 0\n\
                          udev /host/dev devtmpfs ro 0 0\n/dev/sda1 /my\\040data ext4 rw 0 0\n";

    fn warnings(check: impl FnOnce(&Machine, &mut Findings)) -> usize {
        let (root, mut found) = (tempfile::tempdir().unwrap(), Findings::default());
        std::fs::create_dir_all(root.path().join("proc/self")).unwrap();
        std::fs::write(root.path().join("proc/self/mounts"), MOUNTS).unwrap();
        check(&Machine::at(root.path()), &mut found);
        found.0.iter().filter(|(severity, _)| *severity == Severity::Warning).count()
    }

    #[test]
    fn an_adapter_that_was_passed_alone_gets_a_warning() {
        let usb = Driver { folder: "/sys/devices/pci0/usb1/ttyUSB0".into(), ..Driver::default() };
        let of = |device, driver| warnings(|machine, found| port(Path::new(device), driver, machine, found));
        assert_eq!([of("/dev/ttyUSB0", &usb), of("/host/dev/ttyUSB0", &usb)], [1, 0]);
        assert_eq!(of("/dev/ttyAMA0", &Driver::default()), 0);
    }

    #[test]
    fn a_state_file_outside_a_volume_gets_a_warning() {
        let mut config = Config::load(&Flags { profile: Some("sdm630".into()), ..Flags::default() }).unwrap();
        for (file, expected) in [("/var/lib/rtud/a", 1), ("/dev/a", 1), ("/my data/a", 0), ("/my database/a", 1)] {
            config.state.file = file.into();
            assert_eq!(warnings(|machine, found| service(Some(&config), machine, found)), expected, "{file}");
        }
    }
}
