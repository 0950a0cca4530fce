//! What sysfs and procfs say about a serial port, without opening it.

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::sys::stat::{major, minor};

use crate::protocol::{Batching, ErrorReporting};

const PSEUDO_TERMINAL_MAJORS: std::ops::RangeInclusive<u64> = 136..=143;
/// Values of a port's `type` attribute, from linux/serial.h.
const TYPE_16550A: u16 = 4;
const TYPE_16750: u16 = 8;

/// The driver behind a port.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Driver {
    /// Empty if it is not known.
    pub name: String,
    /// The port's folder in sysfs.
    pub folder: PathBuf,
    /// The folder in sysfs of the device that the driver is bound to.
    pub hardware: PathBuf,
    pub is_pseudo_terminal: bool,
}

impl Driver {
    /// The driver of the device file at `path`, as the sysfs mounted at `sysfs` has it.
    pub fn of(path: &Path, sysfs: &Path) -> Self {
        match fs::metadata(path).ok().filter(|it| it.file_type().is_char_device()).map(|it| it.rdev()) {
            Some(device) if PSEUDO_TERMINAL_MAJORS.contains(&major(device)) => {
                Self { name: "pseudo-terminal".into(), is_pseudo_terminal: true, ..Self::default() }
            }
            Some(device) => Self::at(&sysfs.join(format!("dev/char/{}:{}", major(device), minor(device)))),
            None => Self::default(),
        }
    }

    /// The driver of the port whose sysfs folder is `folder`.
    pub fn at(folder: &Path) -> Self {
        // Since Linux 6.5, two devices of the serial core stand between a port and its hardware.
        let device = folder.join("device").canonicalize().unwrap_or_default();
        let bound = |device: &Path| {
            let name = fs::read_link(device.join("driver")).ok()?.file_name()?.to_string_lossy().into_owned();
            (name != "port" && name != "ctrl").then(|| (name, device.to_owned()))
        };
        let (name, hardware) = device.ancestors().take(3).find_map(bound).unwrap_or_default();
        Self { name, folder: folder.canonicalize().unwrap_or_default(), hardware, is_pseudo_terminal: false }
    }

    /// The folder that holds the port's device-tree properties, each as a file.
    pub fn device_tree_node(&self) -> Option<PathBuf> {
        Some(self.hardware.join("of_node")).filter(|node| node.is_absolute() && node.is_dir())
    }

    /// A numeric attribute of the port.
    pub fn number(&self, attribute: &str) -> Option<u16> {
        let path = Some(self.folder.join(attribute)).filter(|path| path.is_absolute())?;
        fs::read_to_string(path).ok()?.trim().parse().ok()
    }

    pub fn is_usb(&self) -> bool {
        self.folder.to_string_lossy().contains("/usb")
    }

    /// Whether this is a Raspberry Pi's mini UART, which has no parity and one stop bit.
    pub fn is_mini_uart(&self) -> bool {
        self.name == "bcm2835-aux-uart"
    }

    /// Whether this is a PL011 under the Raspberry Pi kernel's own variant of the driver. That was made for the Pi 5,
    /// and newer device trees use it on every model.
    pub fn is_pl011_axi(&self) -> bool {
        let compatible = self.device_tree_node().and_then(|node| fs::read(node.join("compatible")).ok());
        let mut models = compatible.iter().flat_map(|list| list.split(|&byte| byte == 0));
        self.name == "pl011-axi" || models.any(|model| model == b"arm,pl011-axi")
    }

    pub fn is_pl011(&self) -> bool {
        self.name == "uart-pl011" || self.is_pl011_axi()
    }

    /// Whether this is a CH340 or CH341. Those before version 0x30 ignore parity, and no one outside the driver can
    /// tell.
    pub fn is_ch341(&self) -> bool {
        self.name == "ch341-uart"
    }

    /// Whether `TIOCSERGETLSR` asks the hardware. It does on every driver of the kernel's serial core, whose ports have
    /// this attribute. A USB driver gives what the adapter last reported, which can be a latency timer old.
    pub(super) fn has_live_empty_flag(&self) -> bool {
        self.number("xmit_fifo_size").is_some()
    }

    /// Whether the receive count of `TIOCGICOUNT` is known to rise by one as soon as the driver has a character. That of
    /// sc16is7xx rises by one for a whole burst.
    pub(super) fn counts_received(&self) -> bool {
        ["ftdi_sio", "imx-uart"].contains(&self.name.as_str()) || self.is_pl011() || self.is_8250()
    }

    pub(super) fn is_8250(&self) -> bool {
        // No other driver has this attribute.
        self.name == "omap8250" || self.is_mini_uart() || self.number("rx_trig_bytes").is_some()
    }

    /// How character errors show, with PARMRK or without. A driver that is not known to be exact is taken for vague.
    pub(super) fn error_reporting(&self, parmrk: bool) -> ErrorReporting {
        match parmrk {
            true if self.has_live_empty_flag() || self.name == "cp210x" => ErrorReporting::Marked,
            true => ErrorReporting::MarkedByPacket,
            false if self.is_pl011() || self.is_8250() => ErrorReporting::CountedAsZero,
            false => ErrorReporting::Counted,
        }
    }

    /// An FTDI adapter's latency timer.
    pub fn latency_timer(&self) -> Option<Duration> {
        self.number("device/latency_timer").map(|milliseconds| Duration::from_millis(milliseconds.into()))
    }

    /// Whether writing 1 to `rx_trig_bytes` makes the port hand over each byte. Other types of UART have no such level.
    pub fn can_hand_over_each_byte(&self) -> bool {
        let has_level = matches!(self.number("type"), None | Some(TYPE_16550A | TYPE_16750));
        has_level && self.number("rx_trig_bytes").is_some() && self.batching_with(Some(1)) == Batching::Fifo(1)
    }

    pub fn batching(&self) -> Batching {
        self.batching_with(self.number("rx_trig_bytes"))
    }

    fn batching_with(&self, trigger: Option<u16>) -> Batching {
        match (self.latency_timer(), trigger) {
            (Some(period), _) => Batching::Timer(period),
            _ if self.is_pl011() => Batching::Fifo(16),
            _ if self.name == "omap8250" => Batching::Fifo(48),
            _ if self.is_mini_uart() => Batching::Fifo(8),
            (_, Some(trigger)) => Batching::Fifo(self.true_trigger(trigger)),
            _ => Batching::Unknown,
        }
    }

    /// A clone with a deeper FIFO, such as DesignWare's, shows a 16550A's four levels. They stand for one byte, a
    /// quarter, half and all but two bytes of its own depth.
    fn true_trigger(&self, shown: u16) -> u16 {
        let is_16550a = matches!(self.number("type"), None | Some(TYPE_16550A));
        match (self.number("xmit_fifo_size").filter(|&size| size > 16 && is_16550a), shown) {
            (Some(size), 4) => size / 4,
            (Some(size), 8) => size / 2,
            (Some(size), 14) => size - 2,
            _ => shown,
        }
    }
}

/// The process that has locked the device file at `path`. Its id is 0 if it lives in another namespace.
pub fn holder_of(path: &Path) -> Option<u32> {
    let file = fs::metadata(path).ok()?;
    let identity = format!("{:02x}:{:02x}:{}", major(file.dev()), minor(file.dev()), file.ino());
    fs::read_to_string("/proc/locks").ok()?.lines().find_map(|line| {
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            [_, "FLOCK", _, _, process, locked, ..] if locked == identity => process.parse().ok(),
            _ => None,
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A port's folder as Linux 6.12 lays it out.
    fn port(driver: &str, attributes: &[(&str, &str)]) -> (Driver, tempfile::TempDir) {
        let root = tempfile::tempdir().unwrap();
        let (hardware, link) = (root.path().join("uart"), |to: &str, at: PathBuf| std::os::unix::fs::symlink(to, at));
        let folder = hardware.join("uart:0/uart:0.0/tty/ttyX0");
        fs::create_dir_all(&folder).unwrap();
        link(&format!("../drivers/{driver}"), hardware.join("driver")).unwrap();
        link("../drivers/ctrl", hardware.join("uart:0/driver")).unwrap();
        link("../drivers/port", hardware.join("uart:0/uart:0.0/driver")).unwrap();
        link("../..", folder.join("device")).unwrap();
        for (name, value) in attributes.iter() {
            fs::write(folder.join(name), format!("{value}\n")).unwrap();
        }
        (Driver::at(&folder), root)
    }

    #[test]
    fn batching_follows_the_driver_and_its_attributes() {
        let cases: [(_, &[_], _); 10] = [
            ("uart-pl011", &[], Batching::Fifo(16)),
            ("omap8250", &[("rx_trig_bytes", "8")], Batching::Fifo(48)),
            ("bcm2835-aux-uart", &[], Batching::Fifo(8)),
            ("serial8250", &[("rx_trig_bytes", "4"), ("xmit_fifo_size", "16")], Batching::Fifo(4)),
            ("dw-apb-uart", &[("rx_trig_bytes", "8"), ("xmit_fifo_size", "64")], Batching::Fifo(32)),
            ("dw-apb-uart", &[("rx_trig_bytes", "1"), ("xmit_fifo_size", "64")], Batching::Fifo(1)),
            ("serial8250", &[("rx_trig_bytes", "16"), ("xmit_fifo_size", "64"), ("type", "8")], Batching::Fifo(16)),
            ("pl011-axi", &[], Batching::Fifo(16)),
            ("ftdi_sio", &[("device/latency_timer", "16")], Batching::Timer(Duration::from_millis(16))),
            ("ch341-uart", &[], Batching::Unknown),
        ];
        for (name, attributes, expected) in cases {
            let (driver, _root) = port(name, attributes);
            assert_eq!((driver.name.as_str(), driver.batching()), (name, expected));
        }
    }

    #[test]
    fn the_axi_variant_is_known_by_its_device_tree_node_whatever_its_driver_is_called() {
        let (driver, _root) = port("some-name", &[]);
        assert!(!driver.is_pl011());
        fs::create_dir(driver.hardware.join("of_node")).unwrap();
        fs::write(driver.hardware.join("of_node/compatible"), "arm,pl011-axi\0").unwrap();
        assert!(driver.is_pl011_axi() && driver.is_pl011() && driver.counts_received());
    }

    #[test]
    fn only_drivers_that_are_known_to_be_exact_are_taken_for_it() {
        use ErrorReporting::*;
        let uart = [("xmit_fifo_size", "16")];
        let cases: [(_, &[_], _, _); 7] = [
            ("uart-pl011", &uart, [Marked, CountedAsZero], true),
            ("dw-apb-uart", &[uart[0], ("rx_trig_bytes", "8")], [Marked, CountedAsZero], true),
            ("imx-uart", &uart, [Marked, Counted], true),
            ("fsl-lpuart", &uart, [Marked, Counted], false),
            ("sc16is7xx", &uart, [Marked, Counted], false),
            ("ftdi_sio", &[], [MarkedByPacket, Counted], true),
            ("cp210x", &[], [Marked, Counted], false),
        ];
        for (name, attributes, reporting, counts_each_byte) in cases {
            let (driver, _root) = port(name, attributes);
            assert_eq!([true, false].map(|parmrk| driver.error_reporting(parmrk)), reporting, "{name}");
            assert_eq!(driver.counts_received(), counts_each_byte, "{name}");
        }
    }

    #[test]
    fn only_a_uarts_empty_flag_is_live() {
        assert!(port("uart-pl011", &[("xmit_fifo_size", "32")]).0.has_live_empty_flag());
        assert!(!port("ftdi_sio", &[("device/latency_timer", "16")]).0.has_live_empty_flag());
    }
}
