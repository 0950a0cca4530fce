//! The doctor's checks. Each finding that is not in order says how to fix it.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};

use nix::sys::resource::{Resource, getrlimit};
use nix::unistd::{AccessFlags, Group, Uid, access};

use super::findings::{Findings, Severity};
use super::{Machine, confinement, hardware};
use crate::config::{Config, Led};
use crate::line::{DirectionMode, Driver, OpenedPort, PinName, Realtime, Settings, holder_of, realtime};
use crate::{container, threads, word};

const NAPS: usize = 300;
const NAP: Duration = Duration::from_millis(1);
/// What a service with one full slave needs to lock, with room to spare.
const ENOUGH_MEMLOCK: u64 = 16 << 20;

pub(super) fn line(settings: &Settings, machine: &Machine) -> Findings {
    let mut found = Findings::default();
    let Ok(device) = settings.device.canonicalize() else {
        let how = if machine.is_container { container::HOW_TO_PASS_PORTS } else { "docs/boards.md enables a UART" };
        found.add(Severity::Problem, format_args!("it is not there; `rtud doctor` lists the ports, and {how}"));
        return found;
    };
    let driver = machine.driver(&device);
    permission(&device, machine, &mut found);
    let is_served = other_users(&device, machine, &mut found);
    hardware::check(settings, &driver, machine.kernel(), &mut found);
    if let Some(name) = settings.direction.pin.as_ref().filter(|_| settings.direction.mode == DirectionMode::Gpio) {
        pin(name, &mut found);
    }
    if machine.is_container {
        confinement::port(&device, &driver, machine, &mut found);
    }
    if let Some(stable) = machine.stable_name(&device).filter(|_| device == settings.device) {
        found.add(
            Severity::Warning,
            format_args!("its name may change when it is plugged in again; use {}", stable.display()),
        );
    }
    // Opening a port that someone else uses would disturb them.
    if !found.has_problem() && !is_served {
        set_up(settings, &driver, &mut found);
    }
    found
}

fn permission(device: &Path, machine: &Machine, found: &mut Findings) {
    let Err(refusal) = access(device, AccessFlags::R_OK | AccessFlags::W_OK) else {
        return found.add(Severity::Ok, "this user may open it");
    };
    if machine.is_container {
        let how = container::how_to_permit(device, refusal);
        return found.add(Severity::Problem, format_args!("no permission; {how}"));
    }
    let group =
        device.metadata().ok().and_then(|it| Group::from_gid(it.gid().into()).ok()?).filter(|it| it.gid.as_raw() != 0);
    found.add(
        Severity::Problem,
        match group {
            Some(Group { name, .. }) => format!("no permission; run `sudo usermod -aG {name} $USER` and log in again"),
            None => "no permission; give it to the group dialout with a udev rule, and join that group".into(),
        },
    );
}

/// Says whether a running rtud has the port.
fn other_users(device: &Path, machine: &Machine, found: &mut Findings) -> bool {
    let (name, before) = (device.file_name().unwrap_or_default().to_string_lossy(), found.0.len());
    if machine.is_console(&name) {
        let fix = format!("remove console={name} or console=serial0 from the kernel's command line (docs/boards.md)");
        found.add(Severity::Problem, format_args!("the kernel's console writes to it; {fix}"));
    }
    let mut holders = machine.holders(device);
    let locker = holder_of(device).filter(|id| holders.iter().all(|holder| holder.0 != *id));
    holders.extend(locker.map(|id| (id, "another user's".into())));
    if machine.has_getty(&name) || holders.iter().any(|(_, program)| program.contains("getty")) {
        let fix = format!("run `sudo systemctl mask --now serial-getty@{name}.service`");
        found.add(Severity::Problem, format_args!("a getty offers a login on it; {fix}"));
    }
    for (id, program) in holders.iter().filter(|(_, program)| !program.contains("getty")) {
        match program.as_str() {
            "rtud" => found.add(
                Severity::Warning,
                format_args!("rtud serves it (process {id}), so it is not opened; see `rtud status`"),
            ),
            _ => found.add(Severity::Problem, format_args!("process {id} ({program}) has it open; stop that program")),
        }
    }
    if found.0.len() == before {
        let unseen = if machine.is_container { "; a container cannot see the host's processes" } else { "" };
        found.add(Severity::Ok, format_args!("no console, getty or other process is seen on it{unseen}"));
    }
    !holders.is_empty()
}

fn pin(name: &PinName, found: &mut Findings) {
    match name.user() {
        Ok(None) => found.add(Severity::Ok, format_args!("pin {name} is there and free")),
        Ok(Some(user)) if user == "rtud" => found.add(Severity::Ok, format_args!("pin {name} is held by rtud")),
        Ok(Some(user)) => {
            found.add(Severity::Problem, format_args!("pin {name} is taken by \"{user}\"; free it or use another"))
        }
        Err(why) => found.add(Severity::Problem, why),
    }
}

/// Opens the port just as the service would.
fn set_up(settings: &Settings, driver: &Driver, found: &mut Findings) {
    let opened = match OpenedPort::new(settings) {
        Ok(opened) => opened,
        Err(why) => return found.add(Severity::Problem, why),
    };
    found.add(Severity::Ok, format_args!("it takes {}", settings.format));
    let is_on_board = !driver.is_pseudo_terminal && !driver.is_usb();
    match (opened.kernel_settings(), settings.direction.mode) {
        (Some(kernel), _) => {
            found.add(Severity::Ok, format_args!("the kernel's RS-485 mode switches the driver: {kernel}"))
        }
        (None, DirectionMode::Auto) => found.add(
            if is_on_board { Severity::Warning } else { Severity::Ok },
            "it has no kernel RS-485 mode; unless the adapter switches by itself, use direction = \"gpio\" or \"rts\"",
        ),
        (None, mode) => found.add(Severity::Ok, format_args!("direction = \"{}\" can be set up", word(&mode))),
    }
    if let Some(timer) = driver.latency_timer().filter(|_| settings.low_latency && opened.facts.notes.is_empty()) {
        found.add(Severity::Ok, format_args!("its USB latency timer reads back as {timer:?} while rtud has it open"));
    }
    for note in opened.facts.notes.iter() {
        found.add(Severity::Warning, note);
    }
}

/// What concerns the process as a whole.
pub(super) fn service(config: Option<&Config>, lines: &[Settings], machine: &Machine) -> Findings {
    let mut found = Findings::default();
    if let Some(config) = config {
        files(config, &mut found);
    }
    if machine.is_container {
        confinement::service(config, machine, &mut found);
    }
    hardware::check_pl011s(lines, machine, &mut found);
    let wanting = || lines.iter().filter(|settings| settings.realtime != Realtime::Off);
    let (how, required) = (realtime::how_to_grant(), wanting().any(|settings| settings.realtime == Realtime::Required));
    let lacking = if required { Severity::Problem } else { Severity::Warning };
    match lines.iter().find_map(|settings| realtime::probe(settings).transpose()) {
        Some(Err(why)) => found.add(Severity::Problem, why),
        Some(Ok(refused)) => found.add(lacking, format_args!("this user is refused {refused}; {how}")),
        None if wanting().next().is_some() => found.add(Severity::Ok, "this user may use SCHED_FIFO"),
        None => {}
    }
    let limit = getrlimit(Resource::RLIMIT_MEMLOCK).map_or(0, |(soft, _)| soft >> 10);
    match wanting().next().map(|_| realtime::lock_memory()) {
        Some(Ok(())) => found.add(Severity::Ok, "this user may lock memory"),
        Some(Err(_)) => {
            let needed = ENOUGH_MEMLOCK >> 10;
            found.add(
                lacking,
                format_args!("the memory-lock limit is {limit} KiB, and rtud needs {needed} or more; {how}"),
            );
        }
        None => {}
    }
    if let Some(settings) = lines.iter().max_by_key(|settings| settings.format.baud) {
        wake_ups(settings, &mut found);
    }
    found
}

fn files(config: &Config, found: &mut Findings) {
    if let Err(why) = crate::service::group_id(config) {
        found.add(Severity::Problem, why);
    }
    let (file, leds) = (&config.state.file, &config.leds);
    let folder =
        std::path::absolute(file).ok().and_then(|it| it.ancestors().skip(1).find(|it| it.exists()).map(Path::to_owned));
    if config.layout.persists() && folder.is_none_or(|folder| access(&folder, AccessFlags::W_OK).is_err()) {
        let fix = match crate::container::is_inside() {
            true => format!("on the host, run `sudo chown -R {}` on the folder that is mounted there", Uid::current()),
            false => "the service's user must".into(),
        };
        found.add(Severity::Warning, format_args!("this user cannot write {}; {fix}", file.display()));
    }
    for led in [&leds.communication, &leds.error, &leds.status].into_iter().flatten() {
        match led {
            Led::Pin { name, .. } => pin(name, found),
            Led::Class(folder) if access(&folder.join("brightness"), AccessFlags::W_OK).is_ok() => {}
            Led::Class(folder) => {
                found.add(Severity::Warning, format_args!("this user cannot set the LED {}", folder.display()))
            }
        }
    }
}

/// Measures how late a thread like the line's wakes up.
fn wake_ups(settings: &Settings, found: &mut Findings) {
    let (go, granted) = std::sync::mpsc::channel::<()>();
    let nap = |_| {
        let start = Instant::now();
        std::thread::sleep(NAP);
        start.elapsed().saturating_sub(NAP)
    };
    let Ok(thread) = threads::spawn("doctor", move || {
        realtime::prepare_this_thread();
        let _ = granted.recv();
        (0..NAPS).map(nap).collect::<Vec<_>>()
    }) else {
        return found.add(Severity::Problem, "cannot start a thread; raise the limit on processes");
    };
    // A refusal is among the findings already.
    drop((realtime::grant(&thread, settings), go));
    let mut late = thread.join().expect("napping does not fail");
    late.sort();
    let (usual, worst) = (late[NAPS / 2].as_micros(), late[NAPS - 1]);
    let measured = format!("wake-up latency over {NAPS} sleeps: usually {usual} us, at worst {} us", worst.as_micros());
    match worst < settings.format.timing().t35 {
        true => found.add(Severity::Ok, measured),
        false => found.add(
            Severity::Warning,
            measured + "; grant real time, or use a PREEMPT_RT kernel and the performance governor",
        ),
    }
}
