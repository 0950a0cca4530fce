//! `[[line]]`, with the flags laid over it.

use std::time::Duration;

use rtud_image::{Layout, SlaveId};

use super::flags::LineFlags;
use super::toml::{Section, TomlValue};
use super::values::{BAUD_RATES, PRIORITIES, parse_batching, parse_echo, parse_ids, parse_turnaround};
use super::{Error, Flags, LineConfig, MAX_LINES, NO_LINE, Result, keys, time};
use crate::line::{DirectionMode, Parity, Realtime, Role, Settings};
use crate::protocol::Mode;

/// The kernel's own limit. The bus is held for this long.
const LONGEST_DELAY: Duration = Duration::from_millis(100);

/// Without a `layout`, the lines have no slaves.
pub(super) fn read_all(top: &Section<'_>, flags: &Flags, layout: Option<&Layout>) -> Result<Vec<LineConfig>> {
    let items: Vec<_> = top.each("line").take(MAX_LINES + 1).collect();
    let overridden = flags.line != LineFlags::default();
    if let Some(item) = items.get(MAX_LINES) {
        return Err(item.place().error(format_args!("a service has at most {MAX_LINES} lines")));
    }
    if let Some(second) = items.get(1).filter(|_| overridden || !flags.slaves.is_empty()) {
        return Err(second.place().error("flags override a file's only line, and this is a second; edit the file"));
    }
    let realtime = top.read("realtime", TomlValue::choice)?.unwrap_or_default();
    let sections = items.iter().map(|item| item.section(&keys::LINE).map(Some));
    let mut lines: Vec<LineConfig> = Vec::new();
    for section in sections.chain((items.is_empty() && overridden).then_some(Ok(None))) {
        let section = section?;
        let line = read(section.as_ref(), flags, realtime, layout)?;
        if line.settings.device.as_os_str().is_empty() {
            match section {
                // A profile gives its meter's format so, and leaves the port to --device.
                Some(_) if items.len() == 1 && !overridden => break,
                Some(section) if items.len() > 1 => return Err(section.missing("device", "\"/dev/ttyAMA0\"")),
                _ => return Err(Error::new(NO_LINE)),
            }
        }
        let (ours, port) = (&line.settings, |it: &Settings| it.device.canonicalize().unwrap_or(it.device.clone()));
        for (other, item) in lines.iter().map(|other| &other.settings).zip(&items) {
            let shared = match &ours.direction.pin {
                _ if port(other) == port(ours) => ours.device.display().to_string(),
                Some(pin) if other.direction.pin.as_ref() == Some(pin) => format!("pin {pin}"),
                _ => continue,
            };
            let message = format!(
                "{shared} belongs to the line at {} already; one line serves any number of slaves",
                item.place()
            );
            return Err(items[lines.len()].place().error(message));
        }
        lines.push(line);
    }
    Ok(lines)
}

fn read(
    section: Option<&Section<'_>>,
    flags: &Flags,
    realtime: Realtime,
    layout: Option<&Layout>,
) -> Result<LineConfig> {
    let in_file = section.map_or(Ok(None), |section| section.read("device", TomlValue::path))?;
    let device = flags.line.device.clone().or(in_file).unwrap_or_default();
    let mut settings = Settings { realtime, ..Settings::new(device) };
    let mut slaves = layout.map(all_ids).unwrap_or_default();
    let (mut stop_bits, mut data_bits) = (None, None);
    if let Some(section) = section {
        fill(section, &mut settings)?;
        if flags.line.direction.is_none() {
            check_direction(section, settings.direction.mode)?;
        }
        check_role(section, settings.role)?;
        stop_bits = section.read("stop_bits", |item| item.whole(1..=2))?;
        data_bits = section.read("data_bits", |item| item.whole(7..=8))?;
        section.fill("slaves", &mut slaves, |item| read_slaves(item, layout))?;
    }
    apply(&flags.line, &mut settings);
    let (format, mode, direction) = (&mut settings.format, settings.framing.mode, &settings.direction);
    // The standard keeps a character's length by a second stop bit in place of parity (Serial 2.5.1, 2.5.2).
    format.stop_bits = flags.line.stop_bits.or(stop_bits).unwrap_or(if format.parity == Parity::None { 2 } else { 1 });
    format.data_bits = flags.line.data_bits.or(data_bits).unwrap_or(if mode == Mode::Ascii { 7 } else { 8 });
    let complaint = if mode == Mode::Rtu && format.data_bits != 8 {
        "RTU needs 8 data bits; only mode = \"ascii\" can have 7"
    } else if direction.mode == DirectionMode::Gpio && direction.pin.is_none() {
        "direction = \"gpio\" needs a `pin`: a Raspberry Pi's BCM number, \"gpiochip0:17\" or a line's name"
    } else if direction.mode != DirectionMode::Gpio && flags.line.pin.is_some() {
        "--pin goes with --direction gpio"
    } else {
        let slaves = match settings.role {
            Role::Slave if flags.slaves.is_empty() => slaves,
            Role::Slave => flags.slaves.clone(),
            Role::Master | Role::Listen => Vec::new(),
        };
        return Ok(LineConfig { settings, slaves });
    };
    Err(section.map_or(Error::new(complaint), |section| section.place.error(complaint)))
}

fn fill(section: &Section<'_>, settings: &mut Settings) -> Result<()> {
    let Settings { role, format, framing, direction, .. } = settings;
    section.fill("role", role, TomlValue::choice)?;
    section.fill("baud", &mut format.baud, |item| item.whole(BAUD_RATES))?;
    section.fill("parity", &mut format.parity, TomlValue::choice)?;
    section.fill("mode", &mut framing.mode, TomlValue::choice)?;
    section.fill("timing", &mut framing.strictness, TomlValue::choice)?;
    section.fill("echo", &mut framing.echo, |item| item.check(parse_echo(&item.word()?)))?;
    section.fill("ascii_timeout", &mut framing.ascii_timeout, |item| match item.time()? {
        Duration::ZERO => Err(item.error("no frame could arrive in no time; the standard has \"1s\"")),
        timeout => Ok(timeout),
    })?;
    section.fill("ascii_bare_end", &mut framing.ascii_bare_end, TomlValue::flag)?;
    section.fill("byte_registers", &mut framing.byte_registers, TomlValue::flag)?;
    section.fill("broadcasts", &mut framing.broadcasts, TomlValue::flag)?;
    section.fill("direction", &mut direction.mode, TomlValue::choice)?;
    direction.pin = section.read("pin", TomlValue::parsed)?;
    direction.active_low = section.read("active_low", TomlValue::flag)?;
    direction.delay_before = section.read("delay_before", |item| item.timed(time::up_to(LONGEST_DELAY)))?;
    direction.delay_after = section.read("delay_after", |item| item.timed(time::up_to(LONGEST_DELAY)))?;
    direction.receive_while_sending = section.read("receive_while_sending", TomlValue::flag)?;
    direction.termination = section.read("termination", TomlValue::flag)?;
    section.fill("turnaround", &mut settings.turnaround, |item| item.timed(parse_turnaround))?;
    section.fill("batching", &mut settings.batching, |item| {
        item.timed(|text| if text == "auto" { Ok(None) } else { parse_batching(text).map(Some) })
    })?;
    section.fill("low_latency", &mut settings.low_latency, TomlValue::flag)?;
    section.fill("realtime", &mut settings.realtime, TomlValue::choice)?;
    // On one core, a slave's reply must not wait for a line that has all the time it wants.
    settings.priority -= u8::from(settings.role != Role::Slave);
    section.fill("priority", &mut settings.priority, |item| item.whole(PRIORITIES))?;
    settings.cpu = section.read("cpu", |item| item.whole(0..=1023))?;
    Ok(())
}

fn check_role(section: &Section<'_>, role: Role) -> Result<()> {
    let for_slaves = ["slaves", "broadcasts", "byte_registers"].into_iter().find_map(|key| section.get(key));
    match for_slaves.filter(|_| role != Role::Slave) {
        Some(item) => {
            Err(item.error(format_args!("no slave answers on a line with role = \"{}\"", crate::word(&role))))
        }
        None => Ok(()),
    }
}

/// Refuses the keys that would do nothing in this mode.
fn check_direction(section: &Section<'_>, mode: DirectionMode) -> Result<()> {
    use DirectionMode::{Auto, Gpio, Kernel, Rts};
    let rules: [(&[_], &[_]); 3] = [
        (&["pin"], &[Gpio]),
        (&["receive_while_sending", "termination"], &[Kernel, Auto]),
        (&["active_low", "delay_before", "delay_after"], &[Kernel, Gpio, Rts, Auto]),
    ];
    for (keys, modes) in rules.into_iter().filter(|(_, modes)| !modes.contains(&mode)) {
        if let Some(item) = keys.iter().find_map(|key| section.get(key)) {
            let (has, needs) = (crate::word(&mode), crate::word(&modes[0]));
            return Err(
                item.error(format_args!("it does nothing with direction = \"{has}\"; use \"{needs}\" or drop it"))
            );
        }
    }
    Ok(())
}

pub(super) fn all_ids(layout: &Layout) -> Vec<SlaveId> {
    layout.slaves().iter().flat_map(|slave| slave.spec().ids()).collect()
}

pub(super) fn read_slaves(list: &TomlValue<'_>, layout: Option<&Layout>) -> Result<Vec<SlaveId>> {
    let mut ids = Vec::new();
    for item in list.each() {
        for id in item.check(parse_ids(&item.word()?))? {
            if layout.is_some_and(|layout| layout.slave(id).is_none()) {
                return Err(item.error(format_args!("no [[slave]] has id = {id}")));
            } else if !ids.contains(&id) {
                ids.push(id);
            }
        }
    }
    Ok(ids)
}

fn apply(flags: &LineFlags, settings: &mut Settings) {
    fn set<T>(target: &mut T, flag: Option<T>) {
        if let Some(flag) = flag {
            *target = flag;
        }
    }
    set(&mut settings.format.baud, flags.baud);
    set(&mut settings.format.parity, flags.parity);
    set(&mut settings.framing.mode, flags.mode);
    set(&mut settings.framing.strictness, flags.timing);
    set(&mut settings.framing.echo, flags.echo);
    set(&mut settings.direction.mode, flags.direction);
    set(&mut settings.direction.pin, flags.pin.clone().map(Some));
    set(&mut settings.batching, flags.batching.map(Some));
    set(&mut settings.turnaround, flags.turnaround);
    set(&mut settings.realtime, flags.realtime);
    set(&mut settings.priority, flags.priority);
    set(&mut settings.cpu, flags.cpu.map(Some));
}
