//! The Home Assistant app: a meter from its options, unless the user has given files. config.yaml declares the options.

use std::ffi::OsString;
use std::fs;
use std::path::Path;
use std::time::Duration;

use rtud_control::Client;
use rtud_image::Image;
use serde::Deserialize;

use crate::log;
use crate::plan::{Flags, Plan, bridge_file, config_flags, service_file};

/// The Supervisor passes browsers' requests on from this address, to config.yaml's `ingress_port`.
const INGRESS: [&str; 4] = ["--web", "0.0.0.0:8099", "--proxy", "172.30.32.2"];
const CORE_WEBSOCKET: &str = "http://supervisor/core/websocket";
const ID_POINT: &str = "bus_address";
/// It is made anew at each start, so it need not touch the disk.
const MADE_BRIDGE_FILE: &str = "/dev/shm/rtud-app.toml";

#[derive(Deserialize)]
struct Options {
    device: String,
    profile: String,
    power: String,
    export_is_positive: bool,
    tcp: bool,
    slave: Option<u8>,
    baud: Option<u32>,
    parity: Option<String>,
    stop_bits: Option<u8>,
    echo: Option<bool>,
}

pub fn plan(options: &Path, folder: &Path) -> Result<Plan, String> {
    let text = rtud_control::read_file(options, 1 << 20)?;
    let options: Options = serde_json::from_slice(&text).map_err(|cause| format!("{}: {cause}", options.display()))?;
    let (own_service, own_bridge) = (service_file(folder), bridge_file(folder));
    if let Some(file) = &own_service {
        log(format_args!("{} stands in place of the options for the port and the meter", file.display()));
    }
    let bridge = match (own_bridge, options.bridge_text()) {
        (Some(file), _) => {
            log(format_args!("{} stands in place of the options for the grid power", file.display()));
            config_flags(file)
        }
        (None, Some(text)) => {
            fs::write(MADE_BRIDGE_FILE, text).map_err(|cause| format!("cannot write {MADE_BRIDGE_FILE}: {cause}"))?;
            config_flags(MADE_BRIDGE_FILE.into())
        }
        (None, None) if own_service.is_some() => Flags::new(),
        (None, None) => return Err(format!("the meter has no grid power; {NAME_AN_ENTITY}")),
    };
    Ok(Plan {
        id: options.slave.filter(|_| own_service.is_none()),
        service: own_service.map_or_else(|| options.service_flags(), config_flags),
        bridge: Some(bridge.into_iter().chain(INGRESS.map(OsString::from)).collect()),
        is_app: true,
    })
}

/// An id that a master has written to the meter outlasts a change of `--slave`, and the app's user has no `rtud set`.
/// This waits for the service, and then gives the meter the id of the options.
pub fn restore_id(image: &str, id: u8) {
    while Client::status(image).is_err() {
        std::thread::sleep(Duration::from_millis(100));
    }
    let restore = |image: Image| match image.get(ID_POINT) {
        Ok(stored) if stored.as_f64() != Some(id.into()) => image.set(ID_POINT, id),
        // Some meters have no such point.
        _ => Ok(()),
    };
    if let Err(cause) = Image::open(image).and_then(restore) {
        log(format_args!("cannot give the meter the id {id}: {cause}"));
    }
}

const NAME_AN_ENTITY: &str = "set `power` in the app's configuration to an entity's id, such as sensor.grid_power";

impl Options {
    fn service_flags(&self) -> Flags {
        fn text(value: Option<impl ToString>) -> Option<String> {
            value.map(|it| it.to_string())
        }
        // Sungrow's inverters ask for id 254, and a master may store its settings in a meter.
        let mut flags = Flags::from(["--profile", &self.profile, "--reserved-ids"].map(OsString::from));
        let mut pairs = vec![("--slave", text(self.slave))];
        if self.tcp {
            flags.push("--tcp-writable".into());
            pairs.push(("--tcp", text(Some("0.0.0.0:502"))));
        } else {
            pairs.extend([
                ("--device", text(Some(&self.device))),
                ("--baud", text(self.baud)),
                ("--parity", self.parity.clone()),
                ("--stop-bits", text(self.stop_bits)),
                ("--echo", text(self.echo)),
            ]);
        }
        flags.extend(pairs.into_iter().filter_map(|(flag, value)| Some([flag.into(), value?.into()])).flatten());
        flags
    }

    /// `None` without an entity.
    fn bridge_text(&self) -> Option<String> {
        let entity = Some(self.power.trim()).filter(|entity| !entity.is_empty())?;
        let scale = if self.export_is_positive { -1.0 } else { 1.0 };
        let file = toml::toml! {
            [home_assistant]
            url = CORE_WEBSOCKET
            token = { env = "SUPERVISOR_TOKEN" }

            [[source]]
            entities = { power = { from = entity, scale = scale, require_unit = true } }
        };
        Some(file.to_string())
    }
}
