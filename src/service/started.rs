//! Finding out how the service was started.

use rtud_control::status::Started;

use crate::config::Flags;

pub(super) fn of(flags: &Flags) -> Started {
    let given = [
        ("--slave", !flags.slaves.is_empty()),
        ("--tcp-writable", flags.tcp.is_some()),
        ("--echo", flags.line.echo.is_some()),
        ("--timing", flags.line.timing.is_some()),
    ];
    let config = flags.config.as_ref().and_then(|path| std::path::absolute(path).ok());
    Started {
        config: config.map(|path| path.display().to_string()),
        unit: unit(),
        app: crate::container::is_app(),
        flags: given.into_iter().filter(|&(_, is_given)| is_given).map(|(flag, _)| flag.into()).collect(),
    }
}

/// A terminal or a login may run in a unit too, but then systemd does not wait for this program's notices.
fn unit() -> Option<String> {
    std::env::var_os("NOTIFY_SOCKET")?;
    let groups = std::fs::read_to_string("/proc/self/cgroup").ok()?;
    groups.lines().find_map(|line| line.rsplit('/').next()?.strip_suffix(".service")).map(Into::into)
}
