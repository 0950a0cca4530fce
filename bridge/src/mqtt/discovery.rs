//! Home Assistant's MQTT discovery. A point becomes a sensor, or a number, switch or text if it is `settable`.

use rtud_control::meter;
use rtud_image::{Kind, Point, Slave, SlaveId, Value};
use serde_json::{Value as Json, json};

use super::topics::{self, identifier};

/// The payload of a point that has no fresh value.
pub const UNAVAILABLE: &str = "unavailable";

pub struct Discovery<'a> {
    pub prefix: &'a str,
    /// The `publish` prefix.
    pub value_prefix: &'a str,
    pub image: &'a str,
}

impl Discovery<'_> {
    pub fn topic(&self, slave: SlaveId, point: &Point, is_settable: bool) -> String {
        let component = match (point.encoding.kind, is_settable) {
            (Kind::Bool, true) => "switch",
            (Kind::Bool, false) => "binary_sensor",
            (Kind::String, true) => "text",
            (_, true) => "number",
            (_, false) => "sensor",
        };
        let (device, object) = (topics::device(self.value_prefix, slave), identifier(&point.name));
        format!("{}/{component}/{device}/{object}/config", self.prefix)
    }

    /// Of a meter's many points, only the main ones are enabled, and those that the user has named.
    pub fn config(&self, slave: &Slave, point: &Point, is_settable: bool, is_named: bool) -> String {
        let (id, kind) = (slave.id(), point.encoding.kind);
        let (device, state_topic) =
            (topics::device(self.value_prefix, id), topics::value(self.value_prefix, id, &point.name));
        let mut config = json!({
            "name": point.name,
            "unique_id": format!("{device}_{}", identifier(&point.name)),
            "state_topic": state_topic,
            "availability_topic": topics::status(self.value_prefix),
            "value_template": format!("{{{{ None if value == '{UNAVAILABLE}' else value }}}}"),
            "device": { "identifiers": [device], "name": format!("rtud {} slave {id}", self.image) },
        });
        if meter::is_meter(slave) && !is_settable && !is_named && meter::main_points(slave).all(|it| it != point) {
            config["enabled_by_default"] = false.into();
        }
        if is_settable {
            config["command_topic"] = format!("{state_topic}/set").into();
        }
        match kind {
            Kind::Bool => (config["payload_on"], config["payload_off"]) = ("1".into(), "0".into()),
            // A text entity would show "None" as its text.
            Kind::String if is_settable => {
                (config["max"], config["value_template"]) = (point.encoding.length.into(), "{{ value }}".into());
            }
            Kind::String => {}
            _ if is_settable => add_limits(&mut config, point),
            _ => {}
        }
        if kind.is_number() && !point.unit.is_empty() {
            let (unit, class) = unit_and_class(&point.unit);
            config["unit_of_measurement"] = unit.into();
            class.into_iter().for_each(|class| config["device_class"] = class.into());
            if !is_settable {
                config["state_class"] = state_class(point, unit, class).into();
            }
        }
        config.to_string()
    }
}

fn state_class(point: &Point, unit: &str, class: Option<&str>) -> &'static str {
    if meter::ENERGIES.contains(&point.name.as_str()) {
        "total_increasing"
    } else if matches!(class, Some("energy" | "volume")) || unit.ends_with("varh") || unit.ends_with("VAh") {
        // A net counter can fall, which "total_increasing" would take for a reset.
        "total"
    } else {
        "measurement"
    }
}

/// Without them, Home Assistant allows 1 to 100.
fn add_limits(config: &mut Json, point: &Point) {
    let (low, high) = point.encoding.bounds();
    let number = |value: Option<&Value>| value.and_then(Value::as_f64);
    let (believed_low, believed_high) = point.plausible.unzip();
    let lows = [number(Some(&low)), number(point.min.as_ref()), believed_low];
    let highs = [number(Some(&high)), number(point.max.as_ref()), believed_high];
    config["min"] = lows.into_iter().flatten().fold(-1e15, f64::max).into();
    config["max"] = highs.into_iter().flatten().fold(1e15, f64::min).into();
    let is_float = matches!(point.encoding.kind, Kind::F32 | Kind::F64);
    // It takes no smaller step.
    config["step"] = (if is_float { 0.0 } else { point.encoding.scale.abs() }).max(0.001).into();
    config["mode"] = "box".into();
}

/// Home Assistant accepts a device class only with its own spelling of the unit. Older releases refuse a whole entity
/// for a class that they lack, such as that of varh.
fn unit_and_class(unit: &str) -> (&str, Option<&'static str>) {
    let unit = match unit {
        "VAr" | "VAR" | "Var" => "var",
        "VArh" | "VARh" => "varh",
        "kVArh" | "kVARh" => "kvarh",
        "degC" | "℃" => "°C",
        "m3" => "m³",
        other => other,
    };
    let class = match unit {
        "W" | "kW" | "MW" => "power",
        "Wh" | "kWh" | "MWh" => "energy",
        "VA" => "apparent_power",
        "var" => "reactive_power",
        "V" | "mV" | "kV" => "voltage",
        "A" | "mA" => "current",
        "Hz" | "kHz" => "frequency",
        "°C" | "°F" | "K" => "temperature",
        "Pa" | "hPa" | "kPa" | "bar" | "mbar" | "psi" => "pressure",
        "L" | "m³" => "volume",
        "ms" | "s" | "min" | "h" => "duration",
        _ => return (unit, None),
    };
    (unit, Some(class))
}
