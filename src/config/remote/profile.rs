//! A meter profile read in reverse: each register that serves one of the inputs gives that input.

use std::time::Duration;

use rtud_image::{Point, Table, Value};
use rtud_table::point::Defaults;

use super::Remarks;
use crate::config::profiles::Profile;
use crate::config::toml::Section;
use crate::config::{Result, keys, point};
use crate::protocol::master::Limits;
use crate::remote::{Field, RemoteConfig, Setting};

/// The inputs apart from their phase, and the prefixes of the phases.
const QUANTITIES: [&str; 7] =
    ["power", "current", "reactive_power", "voltage", "frequency", "import_energy", "export_energy"];
const PHASES: [&str; 3] = ["l1_", "l2_", "l3_"];
pub(super) const RATIOS: [&str; 2] = ["current_ratio", "voltage_ratio"];
/// The registers that are polled. A meter's other maps are copies, which only an overheard master may ask for.
const MAIN_MAP: &str = "out";
/// Chint's map that has the transformers' ratios in it already.
const PRIMARY_MAP: &str = "primary";
/// What is not a power or a current is read this often, if those allow: a meter's inputs are stale after 5 s.
const SLOWEST: Duration = Duration::from_secs(2);
const RATIOS_EVERY: Duration = Duration::from_secs(10);

/// The gaps in a meter's map can be read, so its phases and its total come from one moment.
pub(super) fn limits(profile: &Profile) -> Limits {
    // The EM24's limit is its manual's. Some Eastron meters fail above 50, though theirs allows more.
    Limits { max_registers: if profile.name == "em24" { 11 } else { 50 }, max_gap: 40 }
}

/// Gives `remote` the profile's fields and settings.
pub(super) fn describe(
    profile: &'static Profile,
    section: &Section<'_>,
    every: Duration,
    remote: &mut RemoteConfig,
    remarks: &mut Remarks<'_>,
) -> Result<()> {
    let slave = profile.slave_section();
    let defaults = point::read_defaults(&slave, &Defaults::default())?;
    let read = |item: crate::config::toml::TomlValue<'_>| point::read(&item.section(&keys::POINT)?, &defaults);
    let points = slave.each("point").map(read).collect::<Result<Vec<_>>>()?;
    let find = |name: &str| points.iter().find(|point| point.name == name);
    // Each ratio is given, or has its place among the settings. Chint's values are those on the transformers' secondary side.
    let mut ratios = [(1.0, None); 2];
    for (key, (given, place)) in RATIOS.into_iter().zip(&mut ratios) {
        if let Some(item) = section.get(key) {
            *given = Some(item.number()?)
                .filter(|it| *it > 0.0 && it.is_finite())
                .ok_or_else(|| item.expected("a number above 0"))?;
        } else if let Some(point) = find(key).filter(|_| profile.name == "dtsu666").cloned() {
            let advice = format!("set the ratio in the meter, or give it as `{key}`");
            *place = Some(remote.settings.len());
            remote.settings.push(Setting { point, is_ratio: true, every: RATIOS_EVERY, allowed: 1..=9999, advice });
        }
    }
    if ratios[0].1.is_some() && !remote.is_polled {
        let what = "the meter's transformer ratios count as 1 until its master reads them; give `current_ratio`";
        remarks.notes.push(format!("{}: {what}", section.place));
    }
    // SunSpec's models for one, two and three phases have the same layout.
    if let Some((point, model)) = find("meter_id").and_then(|point| Some((point, point.initial.as_ref()?.as_int()?))) {
        let advice = "use sunspec-203 for 201 to 204 and sunspec-213 for 211 to 214, and for another layout a `map`";
        let (point, allowed) = (point.clone(), model - 2..=model + 1);
        remote.settings.push(Setting { point, is_ratio: false, every, allowed, advice: advice.into() });
    }

    let has_phases = find("out.l1_power").is_some();
    for register in points.iter().filter(|point| point.wire_place().is_some()) {
        let Some((map, input, family)) = input_of(register, has_phases) else { continue };
        if remote.is_polled && map != MAIN_MAP {
            continue;
        }
        let quantity = QUANTITIES[family];
        let mut field = Field { family: Some(family), ..Field::new(point::bare(register), period(quantity, every)) };
        field.point.name = input.into();
        field.point.unit = find(input).map(|input| input.unit.clone()).unwrap_or_default();
        let stem = quantity.trim_start_matches("import_").trim_start_matches("export_");
        if let Some(exponent) = find(&format!("{stem}_exponent")).or(find(&format!("out.{stem}_exponent"))) {
            // The register's scale is that which goes with the exponent that we serve.
            let served = exponent.initial.as_ref().and_then(Value::as_f64).unwrap_or(0.0);
            field.point.encoding.scale *= 10f64.powf(-served);
            field.exponent = Some(exponent.address);
        }
        for ((given, place), other) in ratios.into_iter().zip(["voltage", "current"]) {
            if ![other, "frequency"].contains(&quantity) && map != PRIMARY_MAP {
                field.given_ratio *= given;
                field.ratios.extend(place);
            }
        }
        for table in tables_of(register.table, slave.has("shared_registers"), remote.is_polled) {
            field.point.table = table;
            remote.fields.push(field.clone());
        }
    }
    Ok(())
}

fn without_phase(input: &str) -> &str {
    PHASES.iter().find_map(|phase| input.strip_prefix(phase)).unwrap_or(input)
}

/// Whether a meter has an input of this name.
pub(super) fn is_input(name: &str) -> bool {
    QUANTITIES.contains(&without_phase(name)) || ["import_power", "export_power"].contains(&name)
}

/// The register's map, the input that it serves, and the place of that among the quantities.
fn input_of(register: &Point, has_phases: bool) -> Option<(&str, &str, usize)> {
    let (map, input) = register.name.split_once('.')?;
    let quantity = without_phase(input);
    let family = QUANTITIES.iter().position(|&known| known == quantity)?;
    let formula = register.formula.as_deref()?;
    let is_input = match quantity {
        // The phases' energies are no inputs, and whole kWh are not the energy.
        "import_energy" | "export_energy" => quantity == input && !formula.starts_with("floor"),
        // Beside the phases, their mean and their sum say nothing new.
        "voltage" | "current" => quantity != input || !has_phases,
        _ => true,
    };
    // Another map may have a step that only its master knows.
    (is_input && (map == MAIN_MAP || !register.unit.is_empty())).then_some((map, input, family))
}

fn period(quantity: &str, every: Duration) -> Duration {
    let slow = (5 * every).min(SLOWEST).max(every);
    match quantity {
        "power" | "current" => every,
        "import_energy" | "export_energy" => slow.max(2 * every),
        _ => slow,
    }
}

/// Where functions 3 and 4 read the same, every maker documents 3.
fn tables_of(table: Table, is_shared: bool, is_polled: bool) -> Vec<Table> {
    match (is_shared, is_polled) {
        (false, _) => vec![table],
        (true, true) => vec![Table::Holding],
        (true, false) => vec![Table::Holding, Table::Input],
    }
}
