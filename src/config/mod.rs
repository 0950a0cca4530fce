//! A TOML file, register tables and flags in; one validated model out. It opens no device.

mod behaviour;
mod deciding;
mod draft;
mod flags;
mod handover;
mod keys;
mod line;
mod map;
mod meter;
mod point;
pub mod profiles;
mod remote;
mod slave;
mod source;
mod tcp;
mod toml;
mod values;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rtud_image::{Layout, SlaveId};
pub use rtud_table::{MAX_POINTS, export, modicon, time};

use self::toml::{Document, Section, TomlValue};
use crate::line::{PinName, Settings};
use crate::protocol::{SlaveOptions, TcpFraming};
use crate::remote::RemoteConfig;
pub use flags::{Flags, LineFlags};
pub use keys::{SECTIONS, Schema};
use profiles::Profile;
use slave::Slaves;
use source::Source;
pub use source::{Error, MAX_FILE_SIZE, is_utf16, quoted};
pub use tcp::ListenerConfig;
pub use values::parse_connect;

pub const DEFAULT_IMAGE: &str = "default";
pub const MAX_LINES: usize = 64;
pub(crate) const NO_LINE: &str = "no serial port is named; give --device, or a file with a [[line]] and its `device` (`rtud doctor` lists the \
     ports); for Modbus TCP alone, give --tcp or a [[tcp]]";

type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug)]
pub struct Config {
    pub image: String,
    /// The name or number of the group that may open the image.
    pub group: Option<String>,
    pub state: State,
    pub log: Log,
    pub leds: Leds,
    pub lines: Vec<LineConfig>,
    pub listeners: Vec<ListenerConfig>,
    pub remotes: Vec<Arc<RemoteConfig>>,
    pub layout: Arc<Layout>,
    pub slave_options: Vec<SlaveOptions>,
    /// The first few things that are allowed, and may be mistakes.
    pub notes: Vec<String>,
    /// What became of the rows of each register table.
    pub table_summaries: Vec<String>,
    /// The slaves that have a profile, with its name.
    pub profiles: Vec<(SlaveId, &'static str)>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LineConfig {
    pub settings: Settings,
    pub slaves: Vec<SlaveId>,
}

/// Where and when persistent values are saved.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct State {
    pub file: PathBuf,
    pub interval: Duration,
    /// A reply waits until its write is on disk.
    pub before_reply: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Log {
    Stderr,
    /// With the path of the socket.
    Syslog(PathBuf),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum LogTarget {
    Stderr,
    Syslog,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Leds {
    pub communication: Option<Led>,
    pub error: Option<Led>,
    pub status: Option<Led>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Led {
    Pin {
        name: PinName,
        active_low: bool,
    },
    /// A folder such as /sys/class/leds/ACT.
    Class(PathBuf),
}

impl Config {
    /// Reads the file that `flags` name, if any, and lays the flags over it.
    pub fn load(flags: &Flags) -> Result<Self> {
        Self::read(source_of(flags)?, flags)
    }

    /// Only the lines' settings, so that a mistake in a slave or its table cannot keep a bus from being released.
    pub fn lines_alone(flags: &Flags) -> Result<Vec<Settings>> {
        let source = source_of(flags)?;
        let document = Document::parse(&source)?;
        let top = Section::top(&document)?;
        let lines = line::read_all(&top, flags, None)?;
        if lines.is_empty() && !top.has("tcp") && !top.has("remote") && flags.tcp.is_none() {
            Err(Error::new(NO_LINE))
        } else {
            Ok(lines.into_iter().map(|it| it.settings).collect())
        }
    }

    /// The meter that `flags` name as a remote, on their line or at the address `connect`.
    pub fn for_reading_meter(flags: &Flags, connect: Option<&str>, framing: TcpFraming) -> Result<Self> {
        let profile = Profile::find(flags.profile.as_deref().unwrap_or_default()).map_err(Error::new)?;
        let way = match connect {
            Some(target) => format!("connect = '{target}'\nframing = '{}'", crate::word(&framing)),
            None if flags.line.device.is_some() => String::new(),
            None => return Err(Error::new("say where the meter is, with --device or --connect")),
        };
        let id = flags.slaves.first().copied().unwrap_or(profile.usual_id());
        let slave = profile.config_for(&flags.slaves).replace("[[line]]", "[[line]]\nrole = 'master'");
        let text = format!("{slave}\n[[remote]]\nprofile = '{}'\nid = {id}\n{way}", profile.name);
        Self::read(Source::new(Path::new(""), text), flags)
    }

    /// Takes `text` as the file at `path`.
    pub fn parse(text: &str, path: &Path, flags: &Flags) -> Result<Self> {
        Self::read(Source::new(path, text.into()), flags)
    }

    fn read(source: Arc<Source>, flags: &Flags) -> Result<Self> {
        let document = Document::parse(&source)?;
        let top = Section::top(&document)?;
        let in_file =
            top.read("image", |item| item.check(image_name(item.short_text(rtud_table::point::MAX_NAME)?)))?;
        let by_flag = flags.image.as_deref().map(image_name).transpose().map_err(Error::new)?;
        let image = by_flag.or(in_file).unwrap_or(DEFAULT_IMAGE).to_owned();
        let reserved_ids = top.read("reserved_ids", TomlValue::flag)?.unwrap_or(false) || flags.reserved_ids;
        let Slaves { layout, slave_options, mut notes, mut table_summaries, profiles } =
            Slaves::read(&top, &flags.slaves, reserved_ids)?;
        let lines = line::read_all(&top, flags, Some(&layout))?;
        if let Some(line) = top.each("line").next().filter(|_| lines.is_empty() && flags.profile.is_none()) {
            notes.push(format!("{}: the [[line]] has no `device`, so it is served only with --device", line.place()));
        }
        let listeners = tcp::read_all(&top, flags, &layout)?;
        let around = remote::Surroundings { layout: &layout, lines: &lines, listeners: &listeners };
        let remarks = &mut remote::Remarks { notes: &mut notes, table_summaries: &mut table_summaries };
        let remotes = remote::read_all(&top, &around, remarks)?;
        let group = top.read("group", TomlValue::word)?;
        let mut config = Self {
            group: flags.group.clone().or(group),
            state: read_state(&top, &image, !profiles.is_empty())?,
            log: read_log(&top, flags)?,
            leds: top.read("leds", read_leds)?.unwrap_or_default(),
            lines,
            listeners,
            remotes,
            layout: Arc::new(layout),
            slave_options,
            notes,
            table_summaries,
            profiles,
            image,
        };
        config.notes.extend(deciding::notes(&config));
        Ok(config)
    }

    /// Whether there is no line, listener or remote.
    pub fn serves_nothing(&self) -> bool {
        self.lines.is_empty() && self.listeners.is_empty() && self.remotes.is_empty()
    }

    /// The remotes, in groups that share a line or a connection.
    pub fn remotes_by_way(&self) -> Vec<Vec<Arc<RemoteConfig>>> {
        let mut groups: Vec<Vec<Arc<RemoteConfig>>> = Vec::new();
        for remote in &self.remotes {
            match groups.iter_mut().find(|group| group[0].via == remote.via) {
                Some(group) => group.push(remote.clone()),
                None => groups.push(vec![remote.clone()]),
            }
        }
        groups
    }

    /// The slaves that answer on `line`.
    pub fn options_on(&self, line: &LineConfig) -> Vec<SlaveOptions> {
        self.options_of(&line.slaves)
    }

    /// The slaves that have any of `ids`, each to answer under those alone.
    pub fn options_of(&self, ids: &[SlaveId]) -> Vec<SlaveOptions> {
        let restricted = |options: &SlaveOptions| {
            let (served, hidden_ids): (Vec<_>, _) =
                self.layout.slave(options.id)?.spec().ids().partition(|id| ids.contains(id));
            (!served.is_empty()).then(|| SlaveOptions { hidden_ids, ..options.clone() })
        };
        self.slave_options.iter().filter_map(restricted).collect()
    }
}

fn source_of(flags: &Flags) -> Result<Arc<Source>> {
    match (&flags.config, &flags.profile) {
        (Some(path), _) => Source::toml(path),
        (None, Some(name)) => {
            Ok(Source::new(Path::new(""), Profile::find(name).map_err(Error::new)?.config_for(&flags.slaves)))
        }
        (None, None) => Ok(Source::new(Path::new(""), String::new())),
    }
}

fn image_name(name: &str) -> Result<&str, String> {
    rtud_image::image_path(name).map(|_| name).map_err(|error| error.to_string())
}

/// The first folder of the unit's StateDirectory=. systemd names them with colons between them.
pub fn state_directory() -> Option<PathBuf> {
    std::env::split_paths(&std::env::var_os("STATE_DIRECTORY")?).next()
}

/// Where an image's state file is unless the configuration says so.
fn usual_state_file(image: &str, has_profile: bool) -> PathBuf {
    let name = format!("{image}.state");
    let system = Path::new("/var/lib/rtud");
    let is_writable = |folder: &Path| nix::unistd::access(folder, nix::unistd::AccessFlags::W_OK).is_ok();
    // A meter's counters always persist, and its user may well have started it by hand without root.
    let needs_own = has_profile && !is_writable(system) && !is_writable(Path::new("/var/lib"));
    let own = || {
        let in_home = || Some(Path::new(&std::env::var_os("HOME")?).join(".local/state"));
        Some(std::env::var_os("XDG_STATE_HOME").map(PathBuf::from).or_else(in_home)?.join("rtud"))
    };
    state_directory().or_else(|| own().filter(|_| needs_own)).unwrap_or(system.into()).join(name)
}

fn read_state(top: &Section<'_>, image: &str, has_profile: bool) -> Result<State> {
    Ok(State {
        file: top.read("state_file", TomlValue::path)?.unwrap_or_else(|| usual_state_file(image, has_profile)),
        interval: top.read("save_interval", TomlValue::time)?.unwrap_or(Duration::from_secs(1)),
        before_reply: top.read("save_before_reply", TomlValue::flag)?.unwrap_or(false),
    })
}

fn read_log(top: &Section<'_>, flags: &Flags) -> Result<Log> {
    let socket = top.read("syslog_socket", TomlValue::path)?.unwrap_or("/dev/log".into());
    Ok(match flags.log.or(top.read("log", TomlValue::choice)?) {
        Some(LogTarget::Syslog) => Log::Syslog(socket),
        Some(LogTarget::Stderr) | None => Log::Stderr,
    })
}

fn read_leds(item: &TomlValue<'_>) -> Result<Leds> {
    let section = item.section(&keys::LEDS)?;
    let led = |item: &TomlValue<'_>| {
        if item.is_table() {
            let section = item.section(&keys::LED)?;
            let active_low = section.read("active_low", TomlValue::flag)?.unwrap_or(false);
            Ok(Led::Pin { name: section.need("pin", "17")?.parsed()?, active_low })
        } else if item.word()?.starts_with('/') {
            Ok(Led::Class(item.path()?))
        } else {
            Ok(Led::Pin { name: item.parsed()?, active_low: false })
        }
    };
    Ok(Leds {
        communication: section.read("communication", led)?,
        error: section.read("error", led)?,
        status: section.read("status", led)?,
    })
}
