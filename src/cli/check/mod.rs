//! `rtud check`.

mod remotes;

use rtud_image::{Kind, Slave, SlaveId};

use super::output::{self, Grid};
use super::{CommandResult, complain};
use crate::config::export::{self, Entry};
use crate::config::{Config, Flags, modicon, time};
use crate::word;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    Table,
    Markdown,
    /// Every property; it loads back as a `map`
    Csv,
}

#[derive(clap::Args)]
pub struct Args {
    /// How to print the map
    #[arg(long, default_value = "table")]
    format: Format,
    #[command(flatten)]
    flags: Flags,
}

pub(super) fn run(Args { format, flags }: &Args) -> CommandResult {
    let config = Config::load(flags)?;
    for note in &config.notes {
        complain(format_args!("note: {note}"));
    }
    match format {
        Format::Csv => output::write(&export::csv(&config.layout))?,
        _ => {
            print_slaves(&config, format)?;
            remotes::print(&config, *format == Format::Markdown)?;
        }
    }
    for (index, summary) in config.table_summaries.iter().enumerate() {
        match format {
            Format::Table => say!("{}{}", if index == 0 { "\n" } else { "" }, crate::printable(summary)),
            // The other formats are for a file.
            _ => complain(summary),
        }
    }
    Ok(())
}

fn print_slaves(config: &Config, format: &Format) -> CommandResult {
    for (index, slave) in config.layout.slaves().iter().enumerate() {
        let is_among = |ids: &[SlaveId]| slave.spec().ids().any(|id| ids.contains(&id));
        let (heading, bullet) = if *format == Format::Markdown { ("## ", "\n- ") } else { ("", "\n  ") };
        let lines = config.lines.iter().filter(|line| is_among(&line.slaves)).map(|line| {
            let (settings, mode) = (&line.settings, word(&line.settings.framing.mode).to_uppercase());
            format!(
                "{} at {} {mode}, direction {}",
                settings.device.display(),
                settings.format,
                word(&settings.direction.mode)
            )
        });
        let mut facts: Vec<_> = lines.collect();
        facts.extend(config.listeners.iter().filter(|listener| is_among(&listener.slaves)).map(|listener| {
            let settings = &listener.settings;
            let verb = if settings.endpoint.local().is_some() { "" } else { "dials " };
            format!("{verb}{} for {}", settings.endpoint, settings.summary())
        }));
        facts.extend(facts.is_empty().then(|| "on no line".into()));
        let options = config.slave_options.iter().find(|options| options.id == slave.id());
        facts.extend(options.map(|options| format!("functions {}", crate::list(&options.functions))));
        facts.extend(
            options.and_then(|it| it.shared_registers).map(|it| format!("functions 3 and 4 both read the {it} table")),
        );
        facts.extend(options.iter().flat_map(|it| &it.handovers).map(|it| {
            let range = it.range.map(|range| format!(" for addresses {range}")).unwrap_or_default();
            let length = it.length.map(|length| format!(", with {length} bytes of data")).unwrap_or_default();
            format!("an application serves function {}{range}{length}", it.code)
        }));
        let spec = slave.spec();
        facts.extend((!spec.aliases.is_empty()).then(|| format!("also answers as {}", crate::list(&spec.aliases))));
        facts.extend(spec.zero_holes.then(|| match spec.hole_filler {
            _ if spec.only_gaps => "undeclared addresses read as zero between declared ones".into(),
            0 => "undeclared addresses read as zero".into(),
            filler => format!("undeclared registers read as {filler:#06X}"),
        }));
        facts.extend(spec.ignore_writes.then(|| "writes to undeclared and read-only addresses are dropped".into()));
        facts.extend(spec.watchdog.map(|it| format!("goes safe after {} without a request", time::format(it))));
        say!("{}{heading}Slave {}{bullet}{}", if index == 0 { "" } else { "\n" }, slave.id(), facts.join(bullet));
        if slave.blocks().next().is_none() {
            say!("\nIt declares no addresses.");
            continue;
        }
        say!("");
        let entries = export::entries(slave);
        Grid::print(HEADER, || entries.iter().map(|&entry| row(slave, entry)), *format == Format::Markdown)?;
    }
    Ok(())
}

const HEADER: [&str; 11] =
    ["Table", "Address", "Reference", "Name", "Type", "Order", "Scale", "Offset", "Unit", "Access", "Notes"];

fn row(slave: &Slave, entry: Entry<'_>) -> [String; 11] {
    let mut row = <[String; 11]>::default();
    let [in_table, address, reference, name, kind, order, scale, offset, unit, access, notes] = &mut row;
    if let Some((table, range)) = entry.place() {
        *in_table = table.to_string();
        *address = range.to_string();
        *reference = modicon::references(table, range, "-");
    }
    let point = match entry {
        Entry::Point(point) => point,
        Entry::Range(plain) => {
            let (allowed, initial) = export::range_rule(slave, plain);
            *kind = if plain.table.holds_bits() { "bits" } else { "registers" }.into();
            *access = allowed.to_string();
            let remarks = [
                (initial != 0).then(|| format!("initially {initial}")),
                plain.persist.then(|| "persistent".into()),
                export::is_spare(slave, plain).then(|| "spare".into()),
            ];
            *notes = remarks.into_iter().flatten().collect::<Vec<_>>().join("; ");
            return row;
        }
    };
    let encoding = point.encoding;
    name.clone_from(&point.name);
    unit.clone_from(&point.unit);
    if entry.place().is_some() {
        *access = point.access.to_string();
    }
    *kind = match (encoding.kind, encoding.bit) {
        (kind, Some(bit)) if encoding.field_bits > 0 => format!("{kind} bits {bit}-{}", bit + encoding.field_bits - 1),
        (_, Some(bit)) => format!("bit {bit}"),
        (Kind::String, _) => format!("string of {}", encoding.length),
        (kind, _) => kind.to_string(),
    };
    if encoding.kind != Kind::Bool {
        *order = encoding.order.to_string();
    }
    if encoding.kind.is_number() {
        *scale = encoding.scale.to_string();
        *offset = if encoding.offset == 0.0 { String::new() } else { encoding.offset.to_string() };
    }
    let remarks = [
        Some(point.description.clone()).filter(|text| !text.is_empty()),
        point.formula.as_ref().map(|formula| format!("= {formula}")),
        point.integrate.as_ref().map(|rate| format!("gains {rate} an hour")),
        point.follows.as_ref().map(|source| format!("follows {source}")),
        point.plausible.map(|(low, high)| format!("plausible from {low} to {high}")),
        point.alone_at.map(|_| "only when read alone".into()),
        point.controls_id.then(|| "the slave's id".into()),
        point.min.as_ref().map(|min| format!("min {min}")),
        point.max.as_ref().map(|max| format!("max {max}")),
        point.initial.as_ref().map(|initial| format!("initially {initial}")),
        point.safe.as_ref().map(|safe| format!("safe value {safe}")),
        point.ask.then(|| "a write needs consent".into()),
        point.max_age.map(|age| format!("stale after {} ({})", time::format(age), point.when_stale)),
        point.persist.then(|| "persistent".into()),
    ];
    *notes = remarks.into_iter().flatten().collect::<Vec<_>>().join("; ");
    row
}
