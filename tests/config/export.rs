//! The CSV of `rtud check`.

use proptest::prelude::*;
use rtud::config::{export, modicon};
use rtud_image::{
    Access, AddressRange, Encoding, Kind, Layout, Order, PlainRange, Point, SlaveId, SlaveSpec, Table, Value, WhenStale,
};

use crate::{load_table, load_with, points};

const TEXT: &str = "([-=+@'\";,\t\n\r #0-9a-zé°]|none|reserved|0\\.1V){0,6}";

prop_compose! {
    fn any_point()(
        (name, unit, description, text) in (TEXT, TEXT, TEXT, TEXT),
        (kind, order, when_stale) in (0..Kind::ALL.len(), 0..Order::ALL.len(), 0..WhenStale::ALL.len()),
        (table, bit, scale, offset) in (0..6u32, prop::option::of(0..16u8), prop::sample::select(&[1.0, 0.1, -1.234, 1e-9][..]), -2..3i32),
        (number, max_age, [read_only, persist, limited]) in (any::<i64>(), prop::option::of(1..100_000u64), any::<[bool; 3]>()),
    ) -> Point {
        let table = Table::from_code(table).unwrap();
        let mut encoding = Encoding::new(if table.holds_bits() { Kind::Bool } else { Kind::ALL[kind] });
        encoding.order = Order::ALL[order];
        let value = match encoding.kind {
            Kind::Bool => {
                encoding.bit = bit.filter(|_| !table.holds_bits());
                Value::Int((number & 1).into())
            }
            Kind::String => {
                encoding.length = 49;
                Value::Text(text)
            }
            Kind::I64 => number.into(),
            _ => {
                (encoding.scale, encoding.offset) = (scale, offset.into());
                offset.into()
            }
        };
        let mut point = Point::new(name.replace(char::is_control, ""), table, 0, encoding);
        (point.unit, point.description, point.persist) = (unit, description, persist);
        point.access = if read_only { Access::Read } else { point.access };
        (point.max_age, point.when_stale) = (max_age.map(std::time::Duration::from_millis), WhenStale::ALL[when_stale]);
        if limited && encoding.kind.is_number() {
            (point.min, point.max) = (Some(value.clone()), Some(f64::INFINITY.into()));
        }
        (point.initial, point.fallback) = (Some(value.clone()).filter(|_| limited), Some(value));
        point
    }
}

fn slave(id: u8, mut points: Vec<Point>) -> SlaveSpec {
    for (index, point) in points.iter_mut().enumerate() {
        (point.address, point.name) = (9948 + 25 * index as u16, format!("{}{index}", point.name));
    }
    let range = PlainRange { table: Table::Holding, range: AddressRange::between(1, 12).unwrap(), persist: id == 2 };
    let mut spec = SlaveSpec::new(SlaveId::new(id).unwrap());
    (spec.points, spec.ranges) = (points, vec![range]);
    spec
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(4), failure_persistence: None, ..Default::default() })]

    #[test]
    fn it_loads_back_to_the_same_map_and_no_cell_is_a_formula(
        first in prop::collection::vec(any_point(), 0..6),
        second in prop::collection::vec(any_point(), 0..3),
    ) {
        let layout = Layout::new(vec![slave(1, first), slave(2, second)]).unwrap();
        let csv = export::csv(&layout);
        let loaded = load_with("slave = [{ id = 1, map = 'map.csv' }, { id = 2, map = 'map.csv' }]", &csv, "").unwrap();
        for (loaded, original) in loaded.layout.slaves().iter().zip(layout.slaves()) {
            prop_assert_eq!(loaded.spec(), original.spec());
        }
        // A spreadsheet may be set to any of these separators.
        for separator in *b",;\t" {
            let reader = csv::ReaderBuilder::new().delimiter(separator).flexible(true).from_reader(&csv[..]);
            for cell in reader.into_records().flat_map(|record| record.unwrap().iter().map(String::from).collect::<Vec<_>>()) {
                prop_assert!(!cell.trim_start().starts_with(['=', '+', '-', '@']) || cell.parse::<f64>().is_ok(), "{:?}", cell);
            }
        }
    }
}

#[test]
fn typed_with_a_space_after_each_comma_its_text_has_none() {
    let config = load_table("table, wire_address, name, type, unit\ninput, 0, power, i16, W\n", "").unwrap();
    assert_eq!([&points(&config)[0].name, &points(&config)[0].unit], ["power", "W"]);
}

#[test]
fn references_have_five_digits_until_they_need_six() {
    let reference = |table, first, last| modicon::references(table, AddressRange::between(first, last).unwrap(), "-");
    assert_eq!([reference(Table::Coil, 0, 0), reference(Table::Holding, 9998, 9998)], ["00001", "49999"]);
    assert_eq!(
        [reference(Table::Input, 9998, 9999), reference(Table::Discrete, 65535, 65535)],
        ["309999-310000", "165536"]
    );
}
