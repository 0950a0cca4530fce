//! Whether this process runs in a container, and what a compose file then has to grant it.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::errno::Errno;
use nix::sys::stat::major;
use rtud_control::status::Started;

/// Where the compose example mounts the host's /dev.
pub const HOST_DEV: &str = "/host/dev";

pub const HOW_TO_PASS_PORTS: &str = "a container sees only the ports that it is given: mount the host's /dev at /host/dev, \
                                     and name the port there (docs/containers.md)";

/// The variable `container` decides if it is set. LXC and systemd-nspawn do not count: they hold a whole system, for
/// which the usual advice is right.
pub fn is_inside() -> bool {
    match std::env::var("container") {
        Ok(engine) => ["oci", "podman", "docker"].contains(&engine.as_str()),
        Err(_) => ["/.dockerenv", "/run/.containerenv"].iter().any(|marker| Path::new(marker).exists()),
    }
}

/// The Home Assistant app is a container whose user has neither a compose file nor a shell.
pub fn is_app() -> bool {
    std::env::var_os(Started::APP_VARIABLE).is_some()
}

/// How to get at a device that is not there.
pub fn how_to_find(device: &Path) -> String {
    if is_app() {
        "plug it in, or pick another `device` in the app's configuration".into()
    } else if is_inside() && !(device.starts_with(HOST_DEV) && Path::new(HOST_DEV).exists()) {
        format!("`rtud doctor` lists the ports, and {HOW_TO_PASS_PORTS}")
    } else {
        "`rtud doctor` lists the ports".into()
    }
}

/// How to get at a device that was refused. The file's mode gives EACCES, and the container's list of devices EPERM.
pub fn how_to_permit(device: &Path, refusal: Errno) -> String {
    let Ok(found) = device.metadata() else { return HOW_TO_PASS_PORTS.into() };
    match (refusal, found.gid()) {
        _ if is_app() => "pick it as `device` in the app's configuration".into(),
        (Errno::EPERM, _) => format!("give the container device_cgroup_rules: [\"c {}:* rw\"]", major(found.rdev())),
        (_, gid) if gid == 0 || found.mode() & 0o060 != 0o060 => {
            "on the host, let the group dialout read and write it, by a udev rule".into()
        }
        // The kernel shows this for a group that the container's user namespace lacks.
        (_, 65534) => "with rootless podman, join its group on the host, and run with --group-add keep-groups".into(),
        (_, gid) => format!("give the container the port's group by number, with group_add: [\"{gid}\"]"),
    }
}
