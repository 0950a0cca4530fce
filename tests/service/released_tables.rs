//! Generated register tables mean today what they meant to each release. scripts/test-released builds those.

use std::collections::{BTreeMap, BTreeSet};

use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use crate::released::release;
use crate::support::Rig;

const TABLES: usize = 600;
const ROWS: usize = 6;

/// A heading or a title, the cells under it, and the release that misread it.
type Part = (&'static str, &'static [&'static str], Option<&'static str>);

const TYPES: [Part; 4] = [
    ("Type", &["u16", "S16", "BIT", "bool"], None),
    ("Data type", &["U16", "Float", "uint32sw", "Signed 32-bit", "floatle"], None),
    ("type", &["uint16", "string[4]", "reserved[2]"], None),
    ("Format", &["bool"], None),
];
const COLUMNS: [Part; 15] = [
    ("Scale", &["0.1", "1", "1/100", ""], None),
    ("Factor", &["10", "1", "n/a"], None),
    ("Gain", &["100", "0.5", ""], None),
    ("Decimals", &["0", "2"], None),
    ("Offset", &["-40", "0"], None),
    ("Unit", &["V", "0.1A", "10W", "-"], None),
    ("R/W", &["R", "R/W", ""], None),
    ("Word order", &["CDAB", "big", ""], None),
    ("Max", &["1", ""], None),
    ("Description", &["b0=off b1=on", "Coils of the fan", ""], None),
    ("Group", &["Main", "Main", "#2 pack"], None),
    ("Default", &["100", "10"], None),
    ("Transform", &["mod10k(True)", "scale_reg(sf)", ""], None),
    ("Transform", &["scale(0.1)", ""], Some("FIRST")),
    ("Mixed endian", &["true", "false"], Some("FIRST")),
];
const TITLES: [Part; 10] = [
    ("Measurements", &[], None),
    ("4.2 Input registers (FC04)", &[], None),
    ("Holding registers", &[], None),
    ("Also readable as input registers", &[], None),
    ("Fan coils", &[], Some("SECOND")),
    ("Fan coil FC1", &[], Some("SECOND")),
    ("Digital input status", &[], Some("SECOND")),
    ("Heating coil status", &[], Some("SECOND")),
    ("Table 3: Input registers", &[], Some("FIRST")),
    ("Read coils (function 1)", &[], Some("FIRST")),
];
/// The heading, the first row's number, and the keys of the map.
const ADDRESSES: [(&str, usize, &str); 5] = [
    ("Address", 0, "table = 'holding'"),
    ("Register", 1, "numbering = 'one-based', table = 'input'"),
    ("Addr", 10, "numbering = 'wire', table = 'holding', order = 'CDAB'"),
    ("Address (hex)", 100, "numbering = 'wire', table = 'holding'"),
    ("Modbus address", 40_001, "numbering = 'modicon'"),
];

/// The table, its map's keys, and the parts that it is made of.
fn generate(random: &mut StdRng) -> (String, &'static str, Vec<Part>) {
    let &(address, first, keys) = ADDRESSES.choose(random).unwrap();
    let (separator, title) = (*[",", ";", "\t"].choose(random).unwrap(), *TITLES.choose(random).unwrap());
    let one = *COLUMNS.choose(random).unwrap();
    let others: Vec<_> = COLUMNS.into_iter().filter(|it| it.0 != one.0).collect();
    let columns = [one, *TYPES.choose(random).unwrap(), *others.choose(random).unwrap()];
    let mut lines = vec![[&columns.map(|it| it.0)[..], &["Name", address]].concat().join(separator)];
    for row in 0..ROWS {
        let cells = columns.map(|it| it.1.choose(random).unwrap().to_string());
        lines.push([&cells[..], &[format!("p{row}"), (first + 10 * row).to_string()]].concat().join(separator));
    }
    lines.insert(*[0, 1, 1 + ROWS / 2, 1 + ROWS / 2].choose(random).unwrap(), title.0.into());
    (lines.join("\n"), keys, [&columns[..], &[title]].concat())
}

/// Each row's cells by their heading.
fn rows(csv: &str) -> Vec<BTreeMap<String, String>> {
    csv::Reader::from_reader(csv.as_bytes()).deserialize().map(Result::unwrap).collect()
}

#[test]
#[ignore = "needs builds of both releases"]
fn a_table_that_a_release_read_rightly_gives_the_same_points() {
    let (rig, mut random, check) = (Rig::new(), StdRng::seed_from_u64(1), "check --config rtud.toml --format csv");
    let mut compared = BTreeSet::new();
    for _ in 0..TABLES {
        let (table, keys, parts) = generate(&mut random);
        std::fs::write(rig.path("rtud.toml"), format!("[[slave]]\nid = 1\nmap = {{ file = 'map.csv', {keys} }}"))
            .unwrap();
        std::fs::write(rig.path("map.csv"), &table).unwrap();
        let today = rig.run(&format!("rtud {check}"));
        for which in ["FIRST", "SECOND"].into_iter().filter(|&which| parts.iter().all(|part| part.2 != Some(which))) {
            let then = rig.run(&release(which, check));
            if then.status != 0 {
                continue;
            }
            assert_eq!(today.status, 0, "{which} loads this with {keys}:\n{table}\n{}", today.err);
            let (expected, mut found) = (rows(&then.out), rows(&today.out));
            found.iter_mut().for_each(|row| row.retain(|heading, _| expected[0].contains_key(heading)));
            assert_eq!(found, expected, "{which} differs with {keys} on:\n{table}");
            compared.extend(parts.iter().copied());
        }
    }
    assert_eq!(compared, BTreeSet::from_iter([&TYPES[..], &COLUMNS, &TITLES].concat()));
}
