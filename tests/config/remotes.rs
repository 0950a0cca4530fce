//! `[[remote]]`, and a line's `role`.

use std::time::Duration;

use rtud::config::profiles::Profile;

use crate::{load, load_with, refused};

const SLAVE: &str = "[[slave]]\nid = 17\nmax_age = '5s'
point = [{ name = 'power', unit = 'W' }, { name = 'twice', value = '2 * power' }, { name = 'label', type = 'string', length = 4 }]";
const POWER: &str = "point = { name = 'power', table = 'holding', address = 0, type = 'f32' }";

fn file(line: &str, remote: &str) -> String {
    format!("[[line]]\ndevice = '/dev/a'\n{line}\n[[remote]]\n{remote}\n{SLAVE}")
}

fn polled(remote: &str) -> String {
    file("role = 'master'", &format!("id = 1\n{remote}"))
}

#[test]
fn mistakes_are_refused_with_their_cause_and_fix() {
    let with_key = |key: &str| polled(&POWER.replace(" }", &format!(", {key} }}")));
    let twice = |keys: &str| polled(&format!("{keys}\n{POWER}\n[[remote]]\nid = 2\n{keys}\n{POWER}"));
    let cases = [
        (polled(""), "needs `profile`"),
        (file("role = 'master'", POWER), "needs `id`"),
        (file("", &format!("id = 1\n{POWER}")), "needs `line`"),
        (polled(&format!("line = '/dev/b'\n{POWER}")), "no [[line]] has this `device` (the lines are /dev/a)"),
        (polled(&format!("line = '/dev/a'\nconnect = '127.0.0.1:502'\n{POWER}")), "either `line` or `connect`"),
        (polled(&format!("framing = 'rtu'\n{POWER}")), "it goes with `connect`"),
        (polled(&format!("connect = '127.0.0.1'\n{POWER}")), "not a host with a port"),
        (polled(&format!("every = '0ms'\n{POWER}")), "at least \"1ms\""),
        (polled(&format!("max_registers = 1\n{POWER}")), "\"power\" takes 2 registers, which must come in one read"),
        (polled(&format!("slave = 3\n{POWER}")), "no [[slave]] has id = 3"),
        (polled(POWER) + "\n[[slave]]\nid = 18", "slave = 17, or [17, 18]"),
        (polled(&POWER.replace("power", "powr")), "slave 17 has no point \"powr\"; did you mean \"power\"?"),
        (polled(&POWER.replace("power", "twice")), "is computed; name one of its inputs"),
        (polled(&POWER.replace("power", "label")), "has type f32 in the device, and string in slave 17"),
        (polled(&POWER.replace("holding", "file1")), "one of input, holding, coil and discrete"),
        (polled("point = { name = 'power' }"), "needs `table`"),
        (polled("profile = 'sdm630'\npoint = { name = 'power', scale = -1 }"), "give the whole point"),
        (polled("profile = 'sdm630'").replace("'power'", "'p'").replace("* power", "* p"), "sets nothing"),
        (polled("profile = 'sdm630'").replace("'W'", "'kW'"), "is in W in the device, and in kW in slave 17"),
        (polled("profile = 'em24'\npoint = { name = 'power', write = true }"), "measurements cannot be written"),
        (polled("profile = 'sdm630'\norder = 'CDAB'"), "a profile has its meter's"),
        (with_key("unit = 'kW'"), "units are not converted"),
        (with_key("max_age = '1s'"), "it belongs in [[slave]]"),
        (with_key("write = true").replace("holding", "input"), "no Modbus function writes the input table"),
        (with_key("write = true").replace("master", "listen"), "only overhears devices on /dev/a"),
        (polled(&format!("pause = '1s'\n{POWER}")).replace("master", "listen"), "it does nothing"),
        (file("", &format!("line = '/dev/a'\nid = 17\n{POWER}")), "rtud itself answers as 17 on /dev/a"),
        (file("role = 'listen'\nslaves = [17]", POWER), "no slave answers on a line with role = \"listen\""),
        (twice(""), "sets \"power\" of slave 17 already"),
        (twice("name = 'grid'"), "another [[remote]] is called \"grid\""),
        (twice("connect = 'host:502'").replacen("id = 2", "id = 2\nframing = 'rtu'", 1), "has another `framing`"),
    ];
    for (text, message) in cases {
        refused(load(&text), &["rtud.toml:", message]);
    }
}

#[test]
fn no_slave_answers_on_a_line_that_polls_or_listens_whatever_the_flags_say() {
    for role in ["master", "listen"] {
        let config = load_with(polled(POWER).replace("master", role), "", "--slave 17").unwrap();
        assert_eq!((config.lines[0].slaves.len(), config.remotes[0].is_polled), (0, role == "master"));
    }
}

#[test]
fn a_point_that_never_goes_stale_or_does_so_between_polls_is_noted() {
    assert_eq!(load(&polled(POWER)).unwrap().notes, Vec::<String>::new());
    assert!(load(&polled(POWER).replace("max_age = '5s'", "")).unwrap().notes[0].contains("without a `max_age`"));
    assert!(load(&polled(&format!("every = '5s'\n{POWER}"))).unwrap().notes[0].contains("stale between two polls"));
}

#[test]
fn every_profile_reads_its_power_more_often_than_its_energies_and_all_in_time() {
    for (profile, every) in Profile::all().iter().flat_map(|profile| [200, 1000, 2000].map(|it| (profile.name, it))) {
        let remote = format!("[[remote]]\nconnect = 'host:502'\nprofile = '{profile}'\nevery = '{every}ms'");
        let config = load(&format!("{remote}\n[[slave]]\nprofile = 'sdm630'")).unwrap();
        assert_eq!(config.notes, Vec::<String>::new());
        let (remote, every) = (&config.remotes[0], Duration::from_millis(every));
        let period = |name| remote.wanted().find(|it| it.0 == name).unwrap().1.every;
        assert!(period("power") == every && period("import_energy") > every && period("export_energy") > every);
        assert!(remote.plan().iter().all(|read| read.range.count() <= if profile == "em24" { 11 } else { 50 }));
    }
}

#[test]
fn a_point_replaces_or_leaves_out_a_profiles() {
    let points = "point = [{ name = 'power', table = 'input', address = 900, type = 'f32', scale = -1 }, { name = 'frequency', read = false }]";
    let config =
        load(&format!("[[remote]]\nconnect = 'host:502'\nprofile = 'sdm630'\n{points}\n[[slave]]\nprofile = 'em24'"))
            .unwrap();
    let addresses =
        |name| config.remotes[0].wanted().filter(|it| it.0 == name).map(|it| it.1.range.first()).collect::<Vec<_>>();
    assert_eq!([addresses("power"), addresses("frequency"), addresses("l1_power")], [vec![900], vec![], vec![12]]);
}

#[test]
fn a_served_input_that_the_meter_does_not_give_is_noted() {
    let slave = |points: &str| {
        format!("[[remote]]\nconnect = 'host:502'\nprofile = 'sdm630'\n[[slave]]\nid = 1\nmax_age = '5s'\n{points}")
    };
    let plain = "point = [{ name = 'power' }, { name = 'voltage', table = 'input', address = 0, type = 'f32' }]";
    assert!(load(&slave(plain)).unwrap().notes[0].contains("\"voltage\": not set by this remote"));
    let rewired = "profile = 'em24'\npoint = [{ name = 'feed_in' }, { name = 'power', value = '-feed_in' }]";
    assert!(load(&slave(rewired)).unwrap().notes[0].contains("\"power\": not set by this remote"));
}

#[test]
fn the_advice_on_units_can_be_followed() {
    let point = "point = { name = 'power', table = 'input', address = 52, type = 'f32', unit = 'kW', scale = 0.001 }";
    load(&polled(&format!("profile = 'sdm630'\n{point}")).replace("'W'", "'kW'")).unwrap();
}
