//! A port together with whatever switches its RS-485 driver. The bus is released when it is made and when it is dropped.

use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::time::Duration;

use rtud_image::service::uptime;

use super::sys::{self, Rs485};
use super::transmit::{Delays, PATIENCE, Uart, transmit};
use super::{Direction, DirectionMode, Driver, Error, Format, Kernel, Pin, Port, Settings};
use crate::protocol::{Time, Timing};

pub const AXI_MAY_CRASH: &str = "Raspberry Pi kernels from 6.14 to 6.18.6 can crash when this UART sends in RS-485 mode; \
    use direction = \"auto\", which then switches RTS without that mode, or a 6.12 kernel or one from February 2026 on";

enum Switch {
    None,
    Kernel,
    Pin(Pin),
    Rts { active_low: bool },
}

pub(super) struct Transceiver {
    pub port: Port,
    switch: Switch,
    delays: Delays,
    has_live_empty_flag: bool,
}

impl Transceiver {
    /// Opens and sets up the port. `notes` gets what the user should know about the outcome.
    pub fn open(settings: &Settings, notes: &mut Vec<String>) -> Result<Self, Error> {
        let wanted = &settings.direction;
        let mut port = match Port::open(&settings.device) {
            Ok(port) => port,
            Err(trouble) => {
                // The pin may float or be left on, port or no port. After a refusal, though, another service may have
                // both. The port's trouble is the one to report.
                if wanted.mode == DirectionMode::Gpio && !matches!(trouble, Error::Refused(_)) {
                    let _ = claim_pin(wanted);
                }
                return Err(trouble);
            }
        };
        let kernel = Kernel::running();
        let stand_in = avoid_crashing_mode(wanted, &port.driver, kernel);
        if stand_in.is_some() {
            notes.push(format!(
                "this kernel may crash when {} sends in RS-485 mode, so rtud switches RTS itself, with the same \
                 polarity and delays; `termination` and `receive_while_sending` have no effect",
                port.path.display()
            ));
        }
        let wanted = stand_in.as_ref().unwrap_or(wanted);
        let switch = match wanted.mode {
            DirectionMode::None => Switch::None,
            DirectionMode::Gpio => Switch::Pin(claim_pin(wanted)?),
            DirectionMode::Rts => {
                port = take_rts(port, wanted)?;
                Switch::Rts { active_low: wanted.active_low.unwrap_or(false) }
            }
            DirectionMode::Auto | DirectionMode::Kernel => enable_kernel_mode(&port, wanted, notes)?,
        };
        if kernel.may_crash_in_rs485(&port.driver) && port.is_in_rs485_mode() {
            notes.push(AXI_MAY_CRASH.into());
        }
        let delays =
            Delays { before: wanted.delay_before.unwrap_or_default(), after: wanted.delay_after.unwrap_or_default() };
        if settings.low_latency {
            notes.extend(shorten_latency_timer(&mut port));
        }
        let has_live_empty_flag = port.driver.has_live_empty_flag();
        let mut transceiver = Self { port, switch, delays, has_live_empty_flag };
        transceiver.set_format(settings.format).map(|()| transceiver)
    }

    pub fn set_format(&mut self, format: Format) -> Result<(), Error> {
        let outcome = self.port.set_format(format);
        // Leaving the speed 0 raises RTS again.
        self.drive(false).map_err(|cause| Error::Refused(format!("cannot release the bus: {cause}"))).and(outcome)
    }

    /// The mode in force.
    pub fn mode(&self) -> DirectionMode {
        match self.switch {
            Switch::None => DirectionMode::None,
            Switch::Kernel => DirectionMode::Kernel,
            Switch::Pin(_) => DirectionMode::Gpio,
            Switch::Rts { .. } => DirectionMode::Rts,
        }
    }

    /// The kernel's RS-485 settings in words, if they are in use.
    pub fn kernel_settings(&self) -> Option<String> {
        let settings = sys::rs485(self.port.as_fd()).ok().filter(|_| self.mode() == DirectionMode::Kernel)?;
        Some(crate::list(spell(&settings).map(|(key, value)| format!("{key} = {value}"))))
    }

    /// How long the driver is on around a frame, before and after together.
    pub fn delay(&self) -> Duration {
        match (&self.switch, sys::rs485(self.port.as_fd())) {
            (Switch::Kernel, Ok(it)) => {
                Duration::from_millis(u64::from(it.delay_before_ms) + u64::from(it.delay_after_ms))
            }
            (Switch::None, _) => Duration::ZERO,
            _ => self.delays.before + self.delays.after,
        }
    }

    /// Sends a frame, and says whether the port took it in time.
    #[inline(always)]
    pub fn send(&mut self, bytes: &[u8], timing: &Timing) -> io::Result<bool> {
        if matches!(self.switch, Switch::Pin(_) | Switch::Rts { .. }) {
            return transmit(self, bytes, timing, self.delays);
        }
        let sent = self.port.write(bytes, || uptime() + timing.of(bytes.len()) + PATIENCE)?;
        if !sent {
            self.port.discard_output();
        }
        Ok(sent)
    }
}

impl Uart for Transceiver {
    fn now(&self) -> Time {
        uptime()
    }

    fn sleep(&mut self, time: Duration) {
        if !time.is_zero() {
            std::thread::sleep(time);
        }
    }

    fn drive(&mut self, on: bool) -> io::Result<()> {
        match &mut self.switch {
            Switch::Pin(pin) => pin.set(on),
            Switch::Rts { active_low } => Ok(sys::set_rts(self.port.as_fd(), on != *active_low)?),
            Switch::None | Switch::Kernel => Ok(()),
        }
    }

    fn write(&mut self, bytes: &[u8], deadline: Time) -> io::Result<bool> {
        self.port.write(bytes, || deadline)
    }

    fn has_live_empty_flag(&self) -> bool {
        self.has_live_empty_flag
    }

    fn is_empty(&mut self) -> Option<bool> {
        sys::transmitter_is_empty(self.port.as_fd()).ok()
    }

    fn is_queued(&mut self) -> bool {
        sys::queued(self.port.as_fd()).is_ok_and(|count| count > 0)
    }

    fn discard(&mut self) {
        self.port.discard_output();
    }
}

impl Drop for Transceiver {
    fn drop(&mut self) {
        // A port that refuses this is gone, and drives nothing. The kernel's mode stays as it is: it holds RTS idle.
        let _ = self.drive(false);
    }
}

fn claim_pin(wanted: &Direction) -> Result<Pin, Error> {
    let name = wanted.pin.as_ref().ok_or_else(|| Error::Unsuited("direction = \"gpio\" needs a `pin`".into()))?;
    Pin::claim(name, wanted.active_low.unwrap_or(false)).map_err(Error::Refused)
}

/// Returns a note if the adapter's timer does not read back as 1 ms.
fn shorten_latency_timer(port: &mut Port) -> Option<String> {
    let cause = port.ask_for_low_latency().err().map(|cause| format!(" ({})", cause.desc())).unwrap_or_default();
    let timer = port.driver.latency_timer().filter(|&timer| timer > Duration::from_millis(1))?;
    Some(format!(
        "{} keeps its latency timer of {timer:?}{cause}, which delays each reply; etc/60-rtud.rules has a rule that \
         sets it",
        port.path.display()
    ))
}

/// Makes RTS ours to switch, and leaves it idle.
fn take_rts(mut port: Port, wanted: &Direction) -> Result<Port, Error> {
    let active_low = wanted.active_low.unwrap_or(false);
    port.drop_modem_lines_at_close(!active_low).map_err(|cause| port.failure("set up", cause))?;
    // In its RS-485 mode the kernel keeps RTS to itself.
    if port.is_in_rs485_mode() {
        end_kernel_mode(&port, active_low)?;
        // Ending the mode clears a PL011's transmit enable bit, and only a first open sets it again.
        if port.driver.is_pl011() && !Kernel::running().pl011_survives_leaving_rs485() {
            let path = port.path.clone();
            drop(port);
            port = Port::open(&path)?;
        }
    }
    sys::set_rts(port.as_fd(), active_low).map_err(|_| {
        let shown = port.path.display();
        Error::Unsuited(format!("{shown} has no RTS line; use direction = \"gpio\" with a `pin`, or \"none\""))
    })?;
    Ok(port)
}

/// What stands in for `direction = "auto"` where the kernel's mode may crash: the same pin, switched by rtud.
fn avoid_crashing_mode(wanted: &Direction, driver: &Driver, kernel: Kernel) -> Option<Direction> {
    (wanted.mode == DirectionMode::Auto && kernel.may_crash_in_rs485(driver)).then(|| {
        let settings = with_wishes(from_device_tree(driver).unwrap_or_default(), wanted);
        let delay = |milliseconds: u32| Some(Duration::from_millis(milliseconds.into()));
        Direction {
            mode: DirectionMode::Rts,
            // In a PL011's RS-485 mode, RTS_ON_SEND is a high pin. Outside it, asserting RTS makes the pin low.
            active_low: Some(settings.has(Rs485::RTS_ON_SEND)),
            delay_before: delay(settings.delay_before_ms),
            delay_after: delay(settings.delay_after_ms),
            ..Direction::default()
        }
    })
}

/// Ends the kernel's mode, and leaves RTS asserted or not.
fn end_kernel_mode(port: &Port, rts: bool) -> Result<(), Error> {
    // The pin takes this level as the mode ends, instead of the one from opening the port. A port that refuses it has
    // no pin to disturb.
    let _ = sys::set_rts(port.as_fd(), rts);
    sys::set_rs485(port.as_fd(), Rs485::default()).map_err(|cause| port.failure("end RS-485 mode on", cause))
}

/// Frees the bus of an 8250 that was closed within a frame. Its driver goes on driving until its RS-485 mode is ended.
fn restart_kernel_mode(port: &Port) -> Result<(), Error> {
    match sys::rs485(port.as_fd()) {
        Ok(settings) if settings.has(Rs485::ENABLED) && port.driver.is_8250() => {
            end_kernel_mode(port, settings.has(Rs485::RTS_AFTER_SEND))?;
            sys::set_rs485(port.as_fd(), settings).map_err(|cause| port.failure("set RS-485 mode on", cause))
        }
        _ => Ok(()),
    }
}

fn enable_kernel_mode(port: &Port, wanted: &Direction, notes: &mut Vec<String>) -> Result<Switch, Error> {
    restart_kernel_mode(port)?;
    // What the port has now outlived its last user, so it is only the default where nothing better is known.
    let defaults = from_device_tree(&port.driver).unwrap_or_else(|| sys::rs485(port.as_fd()).unwrap_or_default());
    let (shown, asked) = (port.path.display(), with_wishes(defaults, wanted));
    // TIOCGRS485 works on every UART, so only setting the mode shows whether there is one. A PL011 idles RTS by the
    // settings that it had before the call, so a single call could leave the driver on until the first reply.
    let set = || sys::set_rs485(port.as_fd(), asked);
    let taken = set().and_then(|()| set()).and_then(|()| sys::rs485(port.as_fd()));
    match taken {
        Ok(taken) if taken.has(Rs485::ENABLED) => {
            let changes = rewrites(&asked, &taken).into_iter();
            notes.extend(changes.map(|change| format!("the driver of {shown} changed {change}")));
            Ok(Switch::Kernel)
        }
        Err(cause @ nix::Error::EIO) => Err(port.failure("set RS-485 mode on", cause)),
        _ if port.driver.is_pl011_axi() && Kernel::running().may_lack_axi_rs485() => {
            let why = format!(
                "{shown} has no kernel RS-485 mode, which its driver got in January 2024; upgrade the kernel, or \
                 use direction = \"gpio\" (docs/boards.md)"
            );
            if wanted.mode != DirectionMode::Auto {
                return Err(Error::Unsuited(why));
            }
            notes.push(why);
            Ok(Switch::None)
        }
        _ if wanted.mode == DirectionMode::Auto => Ok(Switch::None),
        _ => Err(Error::Unsuited(format!(
            "{shown} has no kernel RS-485 mode. Use direction = \"gpio\" with a `pin`, \"rts\", or \"none\" for an \
             adapter that switches by itself (docs/boards.md)"
        ))),
    }
}

/// The settings that the kernel takes from the port's device-tree node at boot, if it has a node.
fn from_device_tree(driver: &Driver) -> Option<Rs485> {
    let (node, mut settings) = (driver.device_tree_node()?, Rs485::default());
    let has = |property| node.join(property).exists();
    let active_low = match driver.name.as_str() {
        "omap_uart" => !has("rs485-rts-active-high"),
        _ => has("rs485-rts-active-low"),
    };
    settings.set(Rs485::RTS_AFTER_SEND, active_low);
    settings.set(Rs485::RX_DURING_TX, has("rs485-rx-during-tx"));
    if let ([before, after, ..], _) = std::fs::read(node.join("rs485-rts-delay")).unwrap_or_default().as_chunks() {
        settings.delay_before_ms = u32::from_be_bytes(*before);
        settings.delay_after_ms = u32::from_be_bytes(*after);
    }
    Some(settings)
}

/// The kernel's settings, switched on, with the user's wishes over them.
fn with_wishes(mut settings: Rs485, wanted: &Direction) -> Rs485 {
    let active_low = wanted.active_low.unwrap_or(settings.has(Rs485::RTS_AFTER_SEND));
    let flags = [
        (Rs485::ENABLED, Some(true)),
        (Rs485::RTS_ON_SEND, Some(!active_low)),
        (Rs485::RTS_AFTER_SEND, Some(active_low)),
        (Rs485::RX_DURING_TX, wanted.receive_while_sending),
        (Rs485::TERMINATE_BUS, wanted.termination),
    ];
    for (flag, on) in flags {
        if let Some(on) = on {
            settings.set(flag, on);
        }
    }
    let milliseconds = |delay: Duration| delay.as_micros().div_ceil(1000) as u32;
    settings.delay_before_ms = wanted.delay_before.map_or(settings.delay_before_ms, milliseconds);
    settings.delay_after_ms = wanted.delay_after.map_or(settings.delay_after_ms, milliseconds);
    settings
}

/// The settings under their configuration keys.
fn spell(settings: &Rs485) -> [(&'static str, String); 5] {
    [
        ("active_low", settings.has(Rs485::RTS_AFTER_SEND).to_string()),
        ("delay_before", format!("{}ms", settings.delay_before_ms)),
        ("delay_after", format!("{}ms", settings.delay_after_ms)),
        ("receive_while_sending", settings.has(Rs485::RX_DURING_TX).to_string()),
        ("termination", settings.has(Rs485::TERMINATE_BUS).to_string()),
    ]
}

fn rewrites(asked: &Rs485, taken: &Rs485) -> Vec<String> {
    let changed = spell(asked).into_iter().zip(spell(taken)).filter(|(asked, taken)| asked != taken);
    changed.map(|((key, asked), (_, taken))| format!("{key} from {asked} to {taken}")).collect()
}

/// Switches the driver off after a service that could not.
pub fn release(settings: &Settings) -> Result<(), Error> {
    let (device, driver) = (&settings.device, Driver::of(&settings.device, Path::new("/sys")));
    let stand_in = avoid_crashing_mode(&settings.direction, &driver, Kernel::running());
    let (wanted, is_in_use) = (stand_in.as_ref().unwrap_or(&settings.direction), super::holder_of(device).is_some());
    match wanted.mode {
        // rppal would take the pin from under a running service.
        DirectionMode::Gpio if is_in_use => Port::open(device).map(drop),
        DirectionMode::Gpio => claim_pin(wanted).map(drop),
        DirectionMode::Rts => take_rts(Port::open(device)?, wanted).map(drop),
        DirectionMode::Auto | DirectionMode::Kernel if driver.is_8250() && !is_in_use => {
            restart_kernel_mode(&Port::open(device)?)
        }
        DirectionMode::Auto | DirectionMode::Kernel | DirectionMode::None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at_boot() -> Rs485 {
        let mut settings = Rs485::default();
        settings.flags = Rs485::ENABLED | Rs485::RTS_AFTER_SEND | Rs485::RX_DURING_TX;
        settings.delay_before_ms = 2;
        settings
    }

    #[test]
    fn the_device_trees_settings_stay_unless_overridden() {
        assert_eq!(with_wishes(at_boot(), &Direction::default()), at_boot());
        assert_eq!(with_wishes(Rs485::default(), &Direction::default()).flags, Rs485::ENABLED | Rs485::RTS_ON_SEND);
        let wanted = Direction {
            active_low: Some(false),
            delay_after: Some(Duration::from_micros(1001)),
            receive_while_sending: Some(false),
            termination: Some(true),
            ..Direction::default()
        };
        let asked = with_wishes(at_boot(), &wanted);
        assert_eq!(asked.flags, Rs485::ENABLED | Rs485::RTS_ON_SEND | Rs485::TERMINATE_BUS);
        assert_eq!((asked.delay_before_ms, asked.delay_after_ms), (2, 2));
    }

    #[test]
    fn the_older_omap_driver_is_active_low_unless_the_tree_says_otherwise() {
        let folder = tempfile::tempdir().unwrap();
        let driver = |name: &str| Driver { name: name.into(), hardware: folder.path().into(), ..Driver::default() };
        let active_low = |name| from_device_tree(&driver(name)).map(|it| it.has(Rs485::RTS_AFTER_SEND));
        assert_eq!(active_low("omap_uart"), None);
        std::fs::create_dir(folder.path().join("of_node")).unwrap();
        assert_eq!((active_low("omap_uart"), active_low("omap8250")), (Some(true), Some(false)));
        std::fs::write(folder.path().join("of_node/rs485-rts-active-high"), "").unwrap();
        assert_eq!(active_low("omap_uart"), Some(false));
    }

    #[test]
    fn auto_switches_rts_itself_where_the_kernels_mode_may_crash() {
        let folder = tempfile::tempdir().unwrap();
        std::fs::create_dir(folder.path().join("of_node")).unwrap();
        std::fs::write(folder.path().join("of_node/rs485-rts-delay"), [0, 0, 0, 2, 0, 0, 0, 3]).unwrap();
        let stand_in = |wanted: &Direction, name: &str, release| {
            let driver = Driver { name: name.into(), hardware: folder.path().into(), ..Driver::default() };
            avoid_crashing_mode(wanted, &driver, Kernel::parse(release, ""))
        };
        let (auto, ms) = (Direction::default(), |count| Some(Duration::from_millis(count)));
        let by_rts = |active_low| Direction {
            mode: DirectionMode::Rts,
            active_low: Some(active_low),
            delay_before: ms(2),
            delay_after: ms(3),
            ..Direction::default()
        };
        assert_eq!(stand_in(&auto, "pl011-axi", "6.14.0"), Some(by_rts(true)));
        let inverted = Direction { active_low: Some(true), ..Direction::default() };
        assert_eq!(stand_in(&inverted, "pl011-axi", "6.18.6"), Some(by_rts(false)));
        let kernel = Direction { mode: DirectionMode::Kernel, ..Direction::default() };
        let unchanged = [
            (&auto, "pl011-axi", "6.12.62"),
            (&auto, "pl011-axi", "6.18.7"),
            (&auto, "uart-pl011", "6.18.6"),
            (&kernel, "pl011-axi", "6.18.6"),
        ];
        assert_eq!(unchanged.map(|(wanted, name, release)| stand_in(wanted, name, release)), [const { None }; 4]);
    }

    #[test]
    fn each_rewritten_setting_is_reported() {
        let mut taken = at_boot();
        taken.flags = Rs485::ENABLED | Rs485::RTS_AFTER_SEND;
        taken.delay_before_ms = 0;
        let expected = ["delay_before from 2ms to 0ms", "receive_while_sending from true to false"];
        assert_eq!(rewrites(&at_boot(), &taken), expected);
    }
}
