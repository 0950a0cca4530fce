//! The keys for applications that decide, and for the watchdog.

use std::time::Duration;

use rtud::config::export;
use rtud::protocol::Handover;
use rtud_image::{AddressRange, Value};

use crate::{load, load_with, points, refused};

fn slave(keys: &str) -> Result<rtud::config::Config, String> {
    load(&format!("[[slave]]\nid = 1\n{keys}"))
}

fn point(keys: &str) -> Result<rtud::config::Config, String> {
    slave(&format!("watchdog = '2s'\npoint = [{{ name = 'p', address = 0, type = 'u16', {keys} }}]"))
}

#[test]
fn each_key_reaches_its_setting() {
    let functions = "function = [{ code = 0x41, access = 'r' }, { code = 6, range = '7001-7999', length = 6 }, { code = 6, range = 5 }]";
    let options = slave(&format!("ask_timeout = '1s'\n{functions}")).unwrap().slave_options.remove(0);
    let enron = Handover { range: AddressRange::between(7001, 7999), length: Some(6), ..Handover::new(6) };
    let single = Handover { range: Some(AddressRange::at(5)), ..Handover::new(6) };
    assert_eq!(options.handovers, [Handover { only_reads: true, ..Handover::new(65) }, enron, single]);
    assert_eq!(options.ask_timeout, Duration::from_secs(1));
}

#[test]
fn a_printed_map_keeps_ask_and_safe() {
    let config = point("table = 'holding', ask = true, safe = { raw = 0xFFFF }").unwrap();
    assert_eq!((points(&config)[0].ask, &points(&config)[0].safe), (true, &Some(Value::Raw(0xFFFF))));
    let again = load_with("[[slave]]\nid = 1\nwatchdog = '2s'\nmap = 'map.csv'", export::csv(&config.layout), "");
    assert_eq!(points(&again.unwrap()), points(&config));
}

#[test]
fn what_could_never_work_is_refused() {
    for (keys, saying) in [
        ("function = [65]", "[{ code = 65 }]"),
        ("functions = [65]", "function = [{ code = 65 }]"),
        ("function = { code = 128 }", "1 to 127"),
        ("function = { length = 1 }", "needs `code`"),
        ("function = { code = 65, length = 253 }", "0 to 252"),
        ("function = { code = 3, length = 1 }", "2 to 252"),
        ("function = { code = 65, range = '0-9' }", "have addresses"),
        ("function = { code = 6, access = 'r' }", "function 6 writes"),
        ("function = [{ code = 3, range = '0-9' }, { code = 3, range = '9-20' }]", "an earlier entry"),
        ("function = [{ code = 65 }, { code = 65, length = 1 }]", "an earlier entry"),
        ("ask_timeout = '0'", "at least"),
        ("ask_timeout = '2min'", "longer than"),
        ("ask_timeout = '3s'\nwatchdog = '2s'", "`watchdog` is shorter"),
        ("watchdog = 2", "not a time"),
        ("point = { name = 'p', table = 'coil', address = 0, safe = false }", "needs a `watchdog`"),
    ] {
        refused(slave(keys), &["rtud.toml:3", saying]);
    }
    for (keys, saying) in [
        ("table = 'input', ask = true", "that the master writes"),
        ("table = 'holding', access = 'r', safe = 0", "that the master writes"),
        ("table = 'holding', max = 5, safe = 6", "`safe`: 6 is outside"),
        ("table = 'holding', controls = 'id', safe = 1", "takes no `safe`"),
    ] {
        refused(point(keys), &[saying]);
    }
}

#[test]
fn an_application_has_no_more_time_than_the_watchdog() {
    assert_eq!(slave("watchdog = '100ms'").unwrap().slave_options[0].ask_timeout, Duration::from_millis(100));
}

#[test]
fn what_loads_and_will_disappoint_gets_a_note() {
    let asked = "point = { name = 'p', table = 'holding', address = 0, type = 'u16', ask = true }";
    let listener = "watchdog = '2s'\n[[tcp]]\nlisten = '127.0.0.1:0'";
    for (config, saying) in [
        (point("table = 'holding', safe = 0"), ""),
        (point("table = 'holding', safe = 5, initial = 5"), ""),
        (point("table = 'holding', safe = 5"), "p: after a reboot"),
        (point("table = 'holding', safe = 0, persist = true"), "p: after a reboot"),
        (slave(&format!("{asked}\nfunction = [{{ code = 3 }}, {{ code = 6, range = '1-9' }}]")), ""),
        (slave(&format!("{asked}\nfunction = {{ code = 6 }}")), "p: a `function` hands its writes over"),
        (slave(&format!("{listener}\nwritable = true")), ""),
        (slave(listener), "those feed no `watchdog`"),
    ] {
        let notes = config.unwrap().notes.concat();
        assert!(notes.contains(saying) && notes.is_empty() == saying.is_empty(), "{notes}");
    }
}
