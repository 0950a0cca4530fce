//! The meter profiles in reverse.

use rtud::config::profiles::Profile;
use rtud_image::SlaveId;

use super::{MASTER, await_cause, await_value, await_warning};
use crate::support::{Device, Rig, assert_has, eventually, float};

const FED: [(&str, f64); 15] = [
    ("l1_power", -41_000.0),
    ("l2_power", 2000.0),
    ("l3_power", 300.0),
    ("l1_current", 180.5),
    ("l2_current", 9.5),
    ("l3_current", 1.5),
    ("l1_voltage", 229.0),
    ("l2_voltage", 231.5),
    ("l3_voltage", 233.0),
    ("l1_reactive_power", 100.0),
    ("l2_reactive_power", -200.0),
    ("l3_reactive_power", 400.0),
    ("frequency", 49.9),
    ("import_energy", 5123.5),
    ("export_energy", 77.5),
];

#[test]
fn any_meter_feeds_any_other() {
    let (real, rig, meters) = (Rig::new(), Rig::new(), Profile::all());
    let slave =
        |id: usize, meter: &Profile| format!("[[slave]]\nid = {id}\nprofile = '{}'\nmax_age = '1h'\n", meter.name);
    let slaves: String = meters.iter().enumerate().map(|(at, meter)| slave(at + 1, meter)).collect();
    std::fs::write(real.path("rtud.toml"), format!("state_file = 'state'\n[[tcp]]\nlisten = '127.0.0.1:0'\n{slaves}"))
        .unwrap();
    let (_real_service, id) = (real.serve(), |id: usize| SlaveId::new(id as u8).unwrap());
    let (mut text, address) = (String::from("state_file = 'state'\n"), real.status().listeners.remove(0).listen);
    for (from, meter) in meters.iter().enumerate() {
        let mut batch = real.open().slave(id(from + 1)).unwrap().batch();
        FED.iter().fold(&mut batch, |batch, &(name, value)| batch.set(name, value)).commit().unwrap();
        let (name, first) = (meter.name, 1 + from * meters.len());
        text += &format!("[[remote]]\nconnect = '{address}'\nid = {}\nprofile = '{name}'\ntimeout = '10s'\n", from + 1);
        text += &format!("slave = '{first}-{}'\n", first + meters.len() - 1);
        text.extend(meters.iter().enumerate().map(|(to, meter)| slave(first + to, meter)));
    }
    std::fs::write(rig.path("rtud.toml"), text).unwrap();
    let (_service, image) = (rig.serve(), rig.open());
    for (from, to) in (0..meters.len()).flat_map(|from| (0..meters.len()).map(move |to| (from, to))) {
        let (source, target) =
            (real.open().slave(id(from + 1)).unwrap(), image.slave(id(1 + from * meters.len() + to)).unwrap());
        let have_phases = [&source, &target].iter().all(|it| it.get("meter.phases").unwrap().as_f64() == Some(3.0));
        let totals =
            ["power", "reactive_power", "current", "l1_voltage", "frequency", "import_energy", "export_energy"];
        for name in
            totals.into_iter().chain(FED.iter().map(|it| it.0).filter(|_| have_phases)).map(|it| format!("meter.{it}"))
        {
            eventually(&format!("{name} goes from {} to {}", meters[from].name, meters[to].name), || {
                let [wanted, got] = [&source, &target].map(|it| it.get(&name).unwrap().as_f64().unwrap());
                (got - wanted).abs() < 0.01
            });
        }
    }
    let printed = rig.run(&format!("rtud read --profile sdm630 --connect {address}")).ok();
    assert_has(&printed, &["power              -38700", "import_energy      5123.5"]);
}

fn reading(rig: &Rig, profile: &str, keys: &str, blocks: &[(u16, &[u16])]) -> Device {
    let device = Device::on(rig.bus("a"), blocks);
    device.state().fills_gaps = true;
    rig.configure("", &format!("{MASTER}profile = '{profile}'\n{keys}\n[[slave]]\nprofile = 'sdm630'"));
    device
}

#[test]
fn a_sunspec_meters_own_scale_factors_and_markers_count_and_another_model_gives_nothing() {
    let (rig, minus) = (Rig::new(), |it: i16| it.wrapping_neg() as u16);
    let device = reading(
        &rig,
        "sunspec-203",
        "",
        &[
            (40069, &[201]),
            (40072, &[1234, 0x8000, 0x8000, minus(3)]),
            (40077, &[23012, 0x8000, 0x8000]),
            (40084, &[minus(2), 4998, minus(2), minus(1505), minus(1505), 0x8000, 0x8000, 1]),
            (40101, &[0x8000]),
            (40115, &[0, 51235]),
            (40123, &[2]),
        ],
    );
    let (_service, image) = (rig.serve(), rig.open());
    let values = [("power", -15_050.0), ("l1_current", 1.234), ("l1_voltage", 230.12), ("frequency", 49.98)];
    for (name, value) in values.into_iter().chain([("import_energy", 5123.5)]) {
        await_value(&image, name, value);
    }
    assert!(
        image.readings(["l2_power", "l2_voltage", "l3_current", "reactive_power"]).unwrap().iter().all(|it| it.stale)
    );

    device.state().registers.extend([(40069, 213), (40087, 7)]);
    assert_has(&await_cause(&rig, "setting"), &["meter_id in holding 40069 is 213", "use sunspec-203 for 201 to 204"]);
    assert_eq!(image.get("power").unwrap(), (-15_050.0).into());
}

#[test]
fn a_chint_meters_values_are_multiplied_by_its_ratios_and_wait_for_them() {
    let blocks: [(u16, &[u16]); 5] = [
        (6, &[40, 20]),
        (0x2006, &float(2300.0)),
        (0x200C, &float(500.0)),
        (0x2012, &float(1000.0)),
        (0x101E, &float(2.0)),
    ];
    let own_energy =
        "point = { name = 'import_energy', table = 'holding', address = 0x101E, type = 'f32', scale = 10 }";
    for (keys, values) in [
        ("", [460.0, 20.0, 8000.0, 160.0]),
        ("current_ratio = 3", [460.0, 1.5, 600.0, 12.0]),
        ("voltage_ratio = 1", [230.0, 20.0, 4000.0, 80.0]),
        (own_energy, [460.0, 20.0, 8000.0, 1600.0]),
    ] {
        let rig = Rig::new();
        let (_device, _service) = (reading(&rig, "dtsu666", keys, &blocks), rig.serve());
        for (name, value) in ["l1_voltage", "l1_current", "power", "import_energy"].into_iter().zip(values) {
            await_value(&rig.open(), name, value);
        }
    }
    let rig = Rig::new();
    let (_device, _service) = (reading(&rig, "dtsu666", "", &blocks[1..]), rig.serve());
    assert_has(&await_cause(&rig, "setting"), &["current_ratio in holding 6 is 0", "give it as `current_ratio`"]);
    assert_eq!(rig.open().readings(["power"]).unwrap()[0].age, None);
}

#[test]
fn read_takes_a_meter_by_its_profile_without_a_file() {
    let rig = Rig::new();
    let device = reading(&rig, "sdm630", "", &[(0x34, &float(-1520.5))]);
    assert_has(&rig.run("rtud read --profile sdm630 --device a --slave 2").ok(), &["-1520.5  W"]);
    assert!(device.state().requests.iter().all(|request| request[..2] == [2, 4] && request[5] <= 50));
    rig.run("rtud read --profile sdm630").fails(2, &["with --device or --connect"]);
}

#[test]
fn a_meter_without_a_power_says_so() {
    let rig = Rig::new();
    let _device = reading(&rig, "sdm630", "", &[(0x34, &[0xFFFF; 2])]);
    rig.run("rtud read --config rtud.toml").fails(1, &["it has no value for power in input 52"]);
    let _service = rig.serve();
    await_warning(&rig, "it has no value for power");
}
