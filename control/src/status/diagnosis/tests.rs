use serde_json::{Value as Json, json};

use super::*;
use crate::status::Started;

fn diagnosis(mut slave: Json, feeds: &[Feed]) -> Diagnosis {
    slave["id"] = 1.into();
    slave["state"] = "ready".into();
    slave["last_request"] = json!({ "function": 4, "seconds_ago": 0.5 });
    let started = json!({ "config": "/etc/rtud/default.toml", "unit": "rtud" });
    Diagnosis::of(&serde_json::from_value(json!({ "slaves": [slave], "started": started })).unwrap(), feeds)
}

fn rejected(rule: &str, reason: &str, seconds_ago: Option<f64>) -> Json {
    json!({ "exception": null, "rule": rule, "point": null, "reason": reason, "requests": 2, "seconds_ago": seconds_ago })
}

#[test]
fn what_has_ended_is_history_and_what_goes_on_is_a_fault() {
    let all = [
        rejected("stale", "stale: out.power", None),
        rejected("stale", "stale: out.voltage", None),
        rejected("read_only", "read-only: model", Some(300.0)),
    ];
    let found = diagnosis(json!({ "rejected": all }), &[]);
    assert_eq!((&*found.verdict, &found.faults), ("The master is polling", &Vec::new()));
    assert_eq!(
        found.history,
        [
            "Slave 1: 4 requests got no reply, stale: out.power, out.voltage",
            "Slave 1: 2 requests got no reply, read-only: model, the last 5 min ago"
        ]
    );
    let found = diagnosis(json!({ "rejected": [rejected("read_only", "read-only: model", None)] }), &[]);
    assert_eq!(found.verdict, "The master is polling, but see below");
    assert!(found.faults[0].advice.ends_with("in /etc/rtud/default.toml, and run `sudo systemctl reload rtud`"));
}

#[test]
fn a_dead_source_is_one_fault_however_much_follows_from_it() {
    let ways = json!([[["power", null]], [["l1_power", 9.2], ["l2_power", 9.2]]]);
    let slave = json!({
        "lacks": [{ "effect": "no answers", "is_power": true, "ways": ways }],
        "rejected": [rejected("stale", "stale: out.power", None)],
    });
    let problem = Some("start the broker".to_owned());
    let points = vec![(1, "l1_power".into()), (1, "l2_power".into())];
    let feeds = [
        Feed { name: "the broker".into(), problem: problem.clone(), ..Feed::default() },
        Feed { name: "tele/meter".into(), problem, points, is_remote: false },
    ];
    let found = diagnosis(slave, &feeds);
    let text = "The inverter gets no answers: no l1_power, l2_power from tele/meter for 9 s";
    assert_eq!((&*found.verdict, &found.faults[..]), (text, &[Fault::new(text, "start the broker")][..]));
    assert!(found.history.is_empty());
}

#[test]
fn advice_names_the_file_unless_a_flag_overrides_it() {
    let change = |config: Option<&str>, unit: Option<&str>, flags: &[&str]| {
        let flags = flags.iter().map(|&flag| flag.into()).collect();
        Started { config: config.map(Into::into), unit: unit.map(Into::into), flags, app: false }
            .change("id = 2", "--slave 2")
    };
    assert_eq!(change(None, None, &[]), "start rtud with --slave 2");
    assert_eq!(change(Some("/a.toml"), None, &[]), "set id = 2 in /a.toml, and restart rtud");
    assert_eq!(change(Some("/a.toml"), Some("rtud"), &["--slave"]), "give --slave 2 in the unit rtud, and restart it");
}

#[test]
fn in_the_app_advice_names_its_options() {
    let app = Started { app: true, ..Started::default() };
    assert_eq!(
        app.change("", "--profile sungrow-dtsu666 --slave 254 --reserved-ids"),
        "set `profile` to sungrow-dtsu666 and `slave` to 254 in the app's configuration, and restart it"
    );
    assert!(app.edit("declare it").starts_with("give the app a default.toml, and declare it there"));
}
