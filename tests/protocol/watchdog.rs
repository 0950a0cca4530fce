//! What feeds a watchdog, and what its expiry does.

use std::time::Duration;

use rtud::protocol::{SlaveOptions, TcpExchange, TcpFraming, TcpServer};
use rtud_image::service::{Contents, WatchdogState};
use rtud_image::{Event, Kind, Layout, Point, SlaveSpec, Table};

use crate::rig::*;

/// Longer than the rest after each exchange.
const LIMIT: Duration = Duration::from_secs(10);

fn safe(point: Point, value: impl Into<rtud_image::Value>) -> Point {
    changed(point, |it| it.safe = Some(value.into()))
}

fn outputs(spec: &mut SlaveSpec) {
    spec.watchdog = Some(LIMIT);
    spec.points = vec![
        safe(point("valve", Table::Holding, 0, Kind::U16), 5),
        safe(point("speed", Table::Holding, 1, Kind::U32), 70_000),
        safe(changed(point("run", Table::Holding, 9, Kind::Bool), |it| it.encoding.bit = Some(0)), false),
        point("gain", Table::Holding, 4, Kind::U16),
        safe(point("alarm", Table::Coil, 3, Kind::Bool), true),
    ];
}

fn rig() -> Rig {
    Rig::with(|plan| outputs(&mut plan.spec))
}

/// Lets `time` pass, and says whether the watchdog then expires.
fn expires_after(rig: &mut Rig, time: Duration) -> bool {
    rig.stays_silent(time);
    rig.watchdog_expires()
}

#[test]
fn the_first_request_arms_it_and_it_expires_once_on_time() {
    let mut rig = rig();
    assert!(!expires_after(&mut rig, 10 * LIMIT));
    assert_eq!(rig.service.owner.view().watchdog(ID), Some(WatchdogState::Unarmed));
    rig.send(&rtu("11 03 0000 0001"));
    rig.replies(&rtu("11 03 02 0000"));
    assert!(!expires_after(&mut rig, LIMIT));
    assert_eq!(rig.service.owner.view().check_watchdogs(rig.line.moment(), |_| {}), Some(ms(1)));
    assert!(expires_after(&mut rig, ms(1)));
    assert_eq!(rig.service.owner.view().watchdog(ID), Some(WatchdogState::Expired));
    rig.app.set("valve", 6).unwrap();
    assert!(!expires_after(&mut rig, 10 * LIMIT));
    assert_eq!(rig.holding(0, 1), [6]);
}

#[test]
fn safe_values_are_reported_as_writes_and_stay_until_the_next() {
    let mut rig = rig();
    rig.check("10 0000 000A 14 0050 0000 0001 0002 0003 0000 0000 0000 0000 00F1", "10 0000 000A");
    let mut writes = rig.app.writes().unwrap();
    assert!(expires_after(&mut rig, LIMIT));
    let heard: Vec<_> = std::iter::from_fn(|| writes.try_next().unwrap())
        .map(|event| match event {
            Event::Write(write) => (write.table, write.address, write.values, write.points.len()),
            lost => panic!("{lost:?}"),
        })
        .collect();
    let (coil, holding) = (Table::Coil, Table::Holding);
    assert_eq!(heard, [(coil, 3, vec![1], 1), (holding, 0, vec![5, 1, 4464], 2), (holding, 9, vec![0xF0], 1)]);
    rig.check("03 0000 000A", "03 14 0005 0001 1170 0002 0003 0000 0000 0000 0000 00F0");
    rig.check_echoed("06 0000 0051");
    assert!(!expires_after(&mut rig, LIMIT / 2));
    assert_eq!(rig.holding(0, 3), [0x51, 1, 4464]);
    assert!(expires_after(&mut rig, LIMIT / 2));
    assert_eq!(rig.holding(0, 1), [5]);
}

#[test]
fn only_a_master_that_could_set_the_outputs_feeds_it() {
    fn over_tcp(rig: &mut Rig, writable: bool) {
        let map = rig.service.owner.network_register_map();
        let mut server = TcpServer::new(TcpFraming::Rtu, writable, vec![SlaveOptions::new(ID)], map);
        let mut exchange = TcpExchange::default();
        server.answer(&rtu("11 03 0004 0001"), rig.line.moment(), &mut exchange);
        assert_eq!(*exchange.reply, rtu("11 03 02 0000"));
    }
    type Event = fn(&mut Rig);
    let cases: [(&str, Event, bool); 10] = [
        ("a read", |rig| rig.check("03 0004 0001", "03 02 0000"), true),
        ("a refused request", |rig| rig.check_refused("03 FFFF 0001", 2), true),
        ("a broadcast", |rig| rig.broadcast("06 0004 0001"), true),
        ("a writable listener", |rig| over_tcp(rig, true), true),
        ("a read-only listener", |rig| over_tcp(rig, false), false),
        ("a refused broadcast", |rig| rig.broadcast("06 FFFF 0001"), false),
        ("a neighbour's traffic", |rig| rig.check_at(5, "06 0000 0001", SILENCE), false),
        ("a damaged request", |rig| assert!(rig.exchange(&hex("11 03 0000 0001 0000")).is_empty()), false),
        ("listen-only mode", |rig| rig.check("08 0004 0000", SILENCE), false),
        (
            "an offline slave",
            |rig| {
                rig.app.set("@state", "offline").unwrap();
                rig.check("03 0000 0001", SILENCE);
            },
            false,
        ),
    ];
    for (what, happen, feeds) in cases {
        let mut rig = rig();
        rig.check_echoed("06 0000 0050");
        let expiry = rig.line.now + LIMIT;
        happen(&mut rig);
        let left = expiry - rig.line.now - ms(1000);
        assert_eq!(expires_after(&mut rig, left), !feeds, "{what}");
    }
}

#[test]
fn it_goes_on_in_a_new_image_with_or_without_the_values() {
    for carry in [true, false] {
        let mut rig = rig();
        rig.check_echoed("06 0000 0050");
        let mut spec = rig.service.owner.layout().slaves()[0].spec().clone();
        spec.ranges.pop();
        let successor = rig.service.owner.prepare(Layout::new(vec![spec]).unwrap().into(), None).unwrap();
        rig.service.owner.switch(successor, &Contents::default(), carry).unwrap();
        assert!(!expires_after(&mut rig, LIMIT - PATIENCE - ms(100)));
        assert!(expires_after(&mut rig, ms(200)));
        assert_eq!(rig.holding(0, 1), [5]);
    }
}

#[test]
fn the_most_safe_values_that_a_slave_may_have_fit_one_update() {
    let scattered = |spec: &mut SlaveSpec, places: u16| {
        spec.watchdog = Some(LIMIT);
        spec.ranges.clear();
        let addresses = (0..places).flat_map(|place| 20 * place..20 * place + 9 + 2 * (place % 2));
        spec.points = addresses.map(|at| safe(point(&format!("p{at}"), Table::Holding, at, Kind::U16), 7)).collect();
    };
    let mut rig = Rig::with(|plan| scattered(&mut plan.spec, 100));
    rig.check_echoed("06 0000 0050");
    let mut writes = rig.app.writes().unwrap();
    assert!(expires_after(&mut rig, LIMIT));
    let is_safe = |event| matches!(event, Event::Write(write) if write.values.iter().all(|&value| value == 7));
    assert_eq!(std::iter::from_fn(|| writes.try_next().unwrap()).map(is_safe).collect::<Vec<_>>(), [true; 100]);
    let too_many = Layout::new(vec![changed(SlaveSpec::new(ID), |spec| scattered(spec, 101))]);
    assert!(too_many.unwrap_err().to_string().contains("in 100 runs"));
}
