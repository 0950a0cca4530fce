//! The built-in meters' registers. Addresses, scales and sequences here come from the sources in docs/tested.md, and not
//! from the profiles.

use proptest::prelude::*;
use rtud::config::profiles::Profile;

use crate::rig::{Meter, NoValue, assert_near};

fn number(text: &str) -> u16 {
    text.strip_prefix("0x").map_or_else(|| text.parse(), |digits| u16::from_str_radix(digits, 16)).unwrap()
}

/// Profile, master, and its steps. `3:11x1=71` reads one register with function 3 and expects 71; `6:9x1` writes 1.
pub const SEQUENCES: &[(&str, &str, &str)] = &[
    ("sdm630", "Growatt", "4:0x18 4:0x20"),
    ("sdm630", "Solis", "4:0x76 4:52x2 4:342x2"),
    ("sdm630", "WARP", "3:0x100Cx1=0 3:0xFC02x1=0x70 3:10x2=0x4040,0"),
    ("sdm72", "WARP", "3:0x100Cx1=0 3:0xFC02x1=0x89 3:10x2=0x4040,0 4:0x500x4"),
    ("sdm120", "mbmd", "4:0x2=0x4366,0 3:0xFC02x1=0x20"),
    ("sdm230", "Growatt", "4:0x20"),
    ("sdm230", "SolaX", "3:11x1=0xA8 4:12x2=0xC4BB,0x8000 4:0x48x2 4:0x4Ax2"),
    ("dtsu666", "SolaX", "3:11x1=0xA7 3:0x2012x8 3:0x2012x16"),
    ("dtsu666", "OpenEMS", "4:0x2000x70 3:6x2=1,10 3:0x101Ex2 3:0x4028x2"),
    ("dtsu666", "Deye", "3:0x151Ex6=0xBF00,0,0xBF00,0,0xBF00,0"),
    (
        "dtsu666",
        "Sigenergy",
        "3:0xF114x2=0,0x1500 3:0xF100x20=0x5369,0x6765 3:3x5 3:0x46x1=0 4:0x151Cx16=0xBFC0,0 4:0x150Ax30 4:0x1528x14 \
         4:0x154Ex2 4:0x180Ax22 4:0x1828x4",
    ),
    ("dtsu666-h", "Huawei", "3:2001x1=0x3B11 3:3x1 3:2102x80 3:2214x10"),
    ("ddsu666", "SolaX", "3:11x1=0xA6 3:0x2004x2=0xBFC0,0"),
    ("ddsu666", "Growatt", "3:0x2000x10 4:0x2000x10"),
    (
        "em24",
        "Victron",
        "3:11x1=71 3:0x1300x7 3:0x303x1 3:0x36x1=0 3:0x1101x2=7,0 3:0x304x1=0 6:0x1102x3 3:0x1101x2=7,3 3:0x28x2 \
         3:0x12x6 3:0x24x2 3:0x6 3:12x6 3:0x3Ex2 3:0x46x6 3:0x5Cx2 3:0x37x3=500 3:0x3",
    ),
    (
        "em340",
        "Victron",
        "3:11x1=341 3:0x60x2 3:0x5000x7 3:0x302x1 3:0x32x1=0 6:0x1103x1 3:0x1103x1=1 3:0x1002x1=0 3:0x28x2 3:0x12x6 \
         3:0x24x4 3:0x8 3:12x8 3:0x34x4 3:0x40x8 3:0x4Ex4 3:0x60x8 3:0x33x3=500 3:10x2=3984,0",
    ),
    ("em340", "Fronius", "3:258x16=2300,0,3984,0,0xC568,0xFFFF 3:286x42=3984,0,2300,0 3:1024x16"),
    (
        "em24-ethernet",
        "Victron",
        "3:11x1=1648 3:0xA000x1=7 6:0xA000x7 3:0x302x3 3:0x1002x1=0 3:0x5000x7 3:0x80 3:0xA100x1",
    ),
    (
        "wattnode",
        "SolarEdge",
        "3:1600x23=0,0,5,5,5,5,0,1,0,15,1,10000 3:1650x6=0,1,4 3:1700x23 3:1706x1=202 6:1607x0 3:1607x1=0 3:1010x6 \
         3:1000x34 3:1100x82 3:2127x1=0",
    ),
    (
        "sunspec-213",
        "Fronius",
        "3:0x2=1,0 3:11x2=0,0 3:768x1=0 3:1706x1=0 3:50000x2=0,0 3:40000x6=0x5375,0x6E53,1,65,0x4672 3:40069x2=213,124 \
         3:40071x124 3:40195x2=0xFFFF,0",
    ),
    ("sdm630", "mbmd", "4:0xEAx2=0,0 4:0xECx2 4:0xEEx2 4:0xF8x2"),
    (
        "sdm630",
        "WARP's values",
        "4:0x52x2 4:0x56x2=0xC4BB,0x8000 4:0x66x2 4:0x6Ax2 4:0xF4x2 4:0xFAx2 4:0x10Cx2 4:0x14Ex2 4:0x154x2",
    ),
    ("wattnode", "a reader of its integers", "3:1212x9 3:1300x38 3:1350x3"),
    ("em24", "evcc", "4:0x42x2"),
    ("wattnode", "mbmd", "4:1008x2=0x8000,0xC4BB 4:1122x2"),
    ("sungrow-dtsu666", "Sungrow", "3:0x5000x1=0x20D5 3:63x1=0x0101 3:356x8 3:10x12 3:97x3 3:97x6 3:119x1"),
];

/// A step's function, address, count or value, and the registers that its reply must begin with.
fn parse_step(step: &str) -> (u8, u16, u16, Vec<u16>) {
    let (request, expected) = step.split_once('=').unwrap_or((step, ""));
    let (function, rest) = request.split_once(':').unwrap();
    let (address, word) = rest.rsplit_once('x').unwrap();
    (number(function) as u8, number(address), number(word), expected.split_terminator(',').map(number).collect())
}

pub fn reads_of(steps: &str) -> impl Iterator<Item = (u8, u16, u16)> {
    steps
        .split_whitespace()
        .map(parse_step)
        .filter(|it| it.0 != 6)
        .map(|(function, address, count, _)| (function, address, count))
}

#[track_caller]
fn play(meter: &mut Meter, steps: &str, what: &str) {
    for step in steps.split_whitespace() {
        let (function, address, word, expected) = parse_step(step);
        let reply = match function {
            6 => meter.ask(function, address, word).map(|_| Vec::new()),
            _ => meter.read(function, address, word).map(|words| words[..expected.len()].to_vec()),
        };
        assert_eq!(reply, Ok(expected), "{what}: {step}");
    }
}

#[test]
fn each_masters_sequence_is_answered() {
    for (profile, master, steps) in SEQUENCES {
        let mut meter = Meter::new(profile);
        meter.feed("power=-1500");
        play(&mut meter, steps, &format!("{master} at {profile}"));
    }
}

#[test]
fn what_other_readers_expect_is_there() {
    // 10 A in, 20 A out and a capacitive 5 A.
    let inputs = "l1_power=2300 l2_power=-4600 l3_power=0 l1_reactive_power=0 l2_reactive_power=0 l3_reactive_power=-1150 \
                  import_energy=100 export_energy=20";
    for (profile, steps) in [
        ("em340", "3:12x6=10000,0,0xB1E0,0xFFFF,5000,0 3:0x130x2=0xB1E0,0xFFFF 3:0x112x6=1000,0,0,0,200,0"),
        ("em24-ethernet", "3:12x4=10000,0,0xB1E0,0xFFFF"),
        ("wattnode", "3:1350x3=0x8000,0x8000,20000 6:1603x100 3:1350x1=2000"),
        ("em24", "3:12x4=10000,0,20000,0 3:0x42x2=1000,0 3:0x32x4=1000,1000,0,0xFC82 3:0x110Ax1=1"),
        (
            "wattnode",
            "4:1154x2=0x9000,0x45FB 4:1200x6=800,0,1000,0 3:1208x6=0xF704,2300,0xEE08,0,2300 3:1220x1=500 3:1346x1=8050",
        ),
        (
            "dtsu666-h",
            "3:0x2006x2=0x4366,0 3:0x2014x2=0x450F,0xC000 3:0x2044x2=0x4248,0 3:0x4026x2=0x42C8,0 3:0x4030x2=0x41A0,0",
        ),
        ("sunspec-203", "3:40140x1=0x8000 3:40173x3=0x8000,0,0"),
        ("sunspec-213", "3:40145x2=0x7FC0,0 3:40191x4=0x7FC0,0,0,0"),
        (
            "sungrow-dtsu666",
            "3:0x2=0,12000 3:0x64x3=1000,2000,500 3:0x78x3=3984,3984,3984 3:0x8Dx2=1,1 3:0x170x4=0xFFFF,0xFB82,0xFFFF,0xFB82 \
             3:0x174x6=0,2300,0,4600,0,1150 3:0x17Cx3=1000,0xFC18,0",
        ),
    ] {
        let mut meter = Meter::new(profile);
        meter.feed(inputs);
        play(&mut meter, steps, profile);
    }
}

#[test]
fn the_neutral_carries_the_vector_sum_of_the_currents() {
    proptest!(ProptestConfig::with_cases(30), |(powers in prop::array::uniform3(-9e3..9e3f64), reactives in prop::array::uniform3(-9e3..9e3f64))| {
        let meter = &mut Meter::new("sdm630");
        let (mut x, mut y) = (0.0, 0.0);
        for phase in 0..3 {
            meter.set(&format!("l{}_power", phase + 1), powers[phase]);
            meter.set(&format!("l{}_reactive_power", phase + 1), reactives[phase]);
            let angle = -(120.0 * phase as f64).to_radians() - reactives[phase].atan2(powers[phase]);
            let amperes = powers[phase].hypot(reactives[phase]) / 230.0;
            (x, y) = (x + amperes * angle.cos(), y + amperes * angle.sin());
        }
        assert_near(meter.floats::<1>(0xE0).unwrap()[0], f64::hypot(x, y), 1e-4);
        assert_near(meter.floats::<1>(0x24).unwrap()[0], reactives[0].atan2(powers[0]).to_degrees(), 1e-4);
    });
}

#[test]
fn a_gavazzi_meter_that_is_set_to_one_phase_has_everything_on_l1() {
    let mut meter = Meter::new("em340");
    meter.feed("power=2300 import_energy=100");
    play(&mut meter, "6:0x1002x3 3:0x12x6=23000,0,0,0,0,0 3:12x4=10000,0,0,0 3:0x40x4=1000,0,0,0", "em340");
}

#[test]
fn without_a_power_only_constants_and_settings_are_answered() {
    // The addresses of the ranges that hold settings, and of probes that masters want a 0 for.
    let zeros = |profile: &str| match profile {
        _ if profile.starts_with("sdm") => vec![0x100C..=0x100C, 0xFC00..=0xFC04],
        _ if profile.starts_with("em") => vec![0x302..=0x304],
        _ if profile.starts_with("sunspec") => {
            vec![0..=1, 11..=12, 768..=768, 1706..=1706, 40000..=40069, 40121..=40196, 50000..=50001]
        }
        "dtsu666" | "ddsu666" => vec![0..=0x46],
        "dtsu666-h" => vec![3..=3],
        "wattnode" => vec![1600..=1722, 2127..=2128],
        _ => Vec::new(),
    };
    for profile in Profile::all() {
        let (mut meter, zeros) = (Meter::new(profile.name), zeros(profile.name));
        let layout = meter.config.layout.clone();
        let points = layout.slaves()[0].points().iter().filter(|point| point.initial.is_some());
        let constants: Vec<_> =
            points.filter_map(|point| point.wire_place()).map(|(_, it)| it.first()..=it.last()).collect();
        for (function, address) in [3, 4].into_iter().flat_map(|function| (0..=u16::MAX).map(move |it| (function, it)))
        {
            let may_answer = zeros.iter().chain(&constants).any(|range| range.contains(&address));
            assert!(
                may_answer || meter.read(function, address, 1).is_err(),
                "{} answers {function}:{address}",
                profile.name
            );
        }
    }
}

#[test]
fn a_gap_is_answered_only_beside_a_value_or_once_it_is_set() {
    let mut meter = Meter::new("sdm630");
    meter.feed("power=1");
    assert_eq!(
        (meter.read(3, 0x34, 2), meter.read(4, 0x70, 2)),
        (Err(NoValue::Exception(2)), Err(NoValue::Exception(2)))
    );
    assert_eq!(Meter::with("sdm630", "holes = 'exception'").read(4, 0x70, 2), Err(NoValue::Exception(2)));
    play(&mut meter, "4:0x32x4=0,0,0x3F80,0", "a gap beside the power");
    play(&mut Meter::with("sdm630", "holes = 'zero'"), "3:0x34x2=0,0 4:0x70x2=0,0", "with zeros");
    play(&mut Meter::with("sdm630", "input = '0x70-0x71'"), "4:0x70x2=0,0", "with a range");
    rtud_image::Image::open(meter.folder.path().file_name().unwrap().to_str().unwrap())
        .unwrap()
        .set("input:0x70", 7)
        .unwrap();
    play(&mut meter, "4:0x70x2=7,0", "set by an application");
}

#[derive(Clone, Copy)]
pub enum Format {
    F32,
    F32LowFirst,
    I32,
    I32LowFirst,
    I16,
    /// With the address of its power of ten.
    SunSpec16(u16),
    SunSpec32(u16),
}

/// An address, a format, and the raw value of one unit.
pub type Register = (u16, Format, f64);

/// Profile, function, phases, and the registers of W, V L1, A L1, Hz, imported kWh and exported kWh.
#[rustfmt::skip]
pub fn stories() -> Vec<(&'static str, u8, u8, [Register; 6])> {
    use Format::*;
    let floats = |addresses: [u16; 6], format| addresses.map(|address| (address, format, 1.0));
    let scaled = |addresses: [u16; 6], scales: [f64; 6]| std::array::from_fn(|at| (addresses[at], F32, scales[at]));
    let gavazzi = |hertz, import, export| [(0x28, I32LowFirst, 10.0), (0, I32LowFirst, 10.0), (12, I32LowFirst, 1e3),
        (hertz, I16, 10.0), (import, I32LowFirst, 10.0), (export, I32LowFirst, 10.0)];
    let m = 40069;
    vec![
        ("sdm630", 4, 3, floats([0x34, 0, 6, 0x46, 0x48, 0x4A], F32)),
        ("sdm72", 4, 3, floats([0x34, 0, 6, 0x46, 0x48, 0x4A], F32)),
        ("sdm120", 4, 1, floats([0x0C, 0, 6, 0x46, 0x48, 0x4A], F32)),
        ("sdm230", 4, 1, floats([0x0C, 0, 6, 0x46, 0x48, 0x4A], F32)),
        ("dtsu666", 3, 3, scaled([0x2012, 0x2006, 0x200C, 0x2044, 0x101E, 0x1028], [10.0, 10.0, 1e3, 100.0, 1.0, 1.0])),
        ("dtsu666", 4, 3, scaled([0x151C, 0x1510, 0x1516, 0x154E, 0x181E, 0x1828], [1e-3, 1.0, 1.0, 1.0, 1.0, 1.0])),
        ("dtsu666-h", 3, 3, floats([2126, 2110, 2102, 2124, 2166, 2174], F32)),
        ("ddsu666", 3, 1, scaled([0x2004, 0x2000, 0x2002, 0x200E, 0x4000, 0x400A], [1e-3, 1.0, 1.0, 1.0, 1.0, 1.0])),
        ("sungrow-dtsu666", 3, 3, [(362, I32, 1.0), (97, I16, 10.0), (100, I16, 100.0), (119, I16, 100.0), (10, I32, 100.0), (20, I32, 100.0)]),
        ("em24", 3, 3, gavazzi(0x37, 0x3E, 0x5C)),
        ("em340", 4, 3, gavazzi(0x33, 0x34, 0x4E)),
        ("em24-ethernet", 3, 3, gavazzi(0x33, 0x34, 0x4E)),
        ("wattnode", 3, 3, floats([1008, 1018, 1162, 1032, 1002, 1112], F32LowFirst)),
        ("sunspec-203", 3, 3, [(m + 18, SunSpec16(m + 22), 1.0), (m + 8, SunSpec16(m + 15), 1.0), (m + 3, SunSpec16(m + 6), 1.0),
            (m + 16, SunSpec16(m + 17), 1.0), (m + 46, SunSpec32(m + 54), 1e3), (m + 38, SunSpec32(m + 54), 1e3)]),
        ("sunspec-213", 3, 3, scaled([40097, 40081, 40073, 40095, 40137, 40129], [1.0, 1.0, 1.0, 1.0, 1e3, 1e3])),
    ]
}

pub fn signs_currents(profile: &str) -> bool {
    matches!(profile, "em340" | "em24-ethernet")
}

/// A register's value in its unit, and the error that its format allows.
pub fn decode(meter: &mut Meter, function: u8, (address, format, scale): Register) -> Result<(f64, f64), NoValue> {
    let words = meter.read(function, address, 2)?;
    let long = u32::from(words[0]) << 16 | u32::from(words[1]);
    let mut power_of_ten = |address| Ok(10f64.powi((meter.read(function, address, 1)?[0] as i16).into()));
    let (raw, step) = match format {
        Format::F32 => (f32::from_bits(long).into(), 0.0),
        Format::F32LowFirst => (f32::from_bits(long.rotate_left(16)).into(), 0.0),
        Format::I32 => ((long as i32).into(), 1.0),
        Format::I32LowFirst => ((long.rotate_left(16) as i32).into(), 1.0),
        Format::I16 => ((words[0] as i16).into(), 1.0),
        Format::SunSpec16(factor) => (f64::from(words[0] as i16) * power_of_ten(factor)?, power_of_ten(factor)?),
        Format::SunSpec32(factor) => (f64::from(long) * power_of_ten(factor)?, power_of_ten(factor)?),
    };
    Ok((raw / scale, (0.51 * step + 1e-6 * raw.abs()) / scale))
}

#[test]
fn all_profiles_tell_the_same_story() {
    let meters = std::cell::RefCell::new(Vec::from_iter(stories().iter().map(|story| Meter::new(story.0))));
    proptest!(|(
        powers in prop::array::uniform3(-14e3..14e3), reactive in -9e3..9e3, volts in 200.0..260.0, hertz in 45.0..65.0,
        import in 0.0..1e6, export in 0.0..1e6,
    )| {
        for ((profile, function, phases, registers), meter) in stories().into_iter().zip(meters.borrow_mut().iter_mut()) {
            let inputs = ["l1_power", "l2_power", "l3_power", "reactive_power", "voltage", "frequency", "counted.import_energy", "counted.export_energy"];
            let values: [f64; 8] = [powers[0], powers[1], powers[2], reactive, volts, hertz, import, export];
            for (name, value) in inputs.into_iter().zip(values) {
                meter.set(name, value);
            }
            let power: f64 = powers.iter().sum();
            let amperes = if phases == 1 { power.hypot(reactive) } else { powers[0].hypot(reactive / 3.0) } / volts;
            let amperes = if signs_currents(profile) { amperes.copysign(powers[0]) } else { amperes };
            for (register, truth) in registers.into_iter().zip([power, volts, amperes, hertz, import, export]) {
                let (value, error) = decode(meter, function, register).unwrap();
                prop_assert!((value - truth).abs() <= error, "{profile} at {}: {value} for {truth}", register.0);
            }
        }
    });
}

#[test]
fn the_most_extreme_plausible_inputs_silence_no_master() {
    for (profile, master, steps) in SEQUENCES {
        let mut meter = Meter::new(profile);
        meter.feed(
            "power=1e7 l1_power=-1e7 l2_power=-1e7 reactive_power=-1e7 power_offset=1e6 voltage=50 l1_voltage=1000",
        );
        meter.feed("frequency=70 import_energy=2e7 export_energy=2e7");
        for (function, address, count) in reads_of(steps) {
            assert!(meter.read(function, address, count).is_ok(), "{master} at {profile}: {function}:{address}");
        }
    }
}
