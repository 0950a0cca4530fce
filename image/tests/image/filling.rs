//! `Batch::fill` and `Batch::commit_renewing`, which leave what someone else has set.

use rtud_image::Table::Holding;
use rtud_image::service::Owner;
use rtud_image::*;

use crate::support::*;

const HOUR: std::time::Duration = std::time::Duration::from_secs(3600);

fn slaves() -> [SlaveSpec; 1] {
    let points = [with(setpoint(10), |it| it.persist = true), holding("a", 11, Kind::U16), holding("b", 12, Kind::U16)];
    [slave(points, [plain(Holding, 0, 4)])]
}

/// The keys that are passed over.
fn fill(image: &Image, keys: &[&str]) -> Vec<String> {
    let mut batch = image.batch();
    for &key in keys {
        batch.set(key, 7);
    }
    batch.fill().unwrap().iter().map(Key::to_string).collect()
}

#[test]
fn what_anyone_has_set_stays_even_if_that_changed_nothing() {
    let mut rig = Rig::new(slaves());
    rig.write(Holding, 10, &[200]).unwrap();
    rig.write(Holding, 0, &[0]).unwrap();
    rig.image.batch().set("a", 0).set("holding:1", 3).commit().unwrap();
    rig.reload([with(slaves()[0].clone(), |it| it.points.push(holding("new", 20, Kind::U16)))]);
    let keys = ["setpoint", "a", "b", "new", "holding:0", "holding:1", "holding:2", "holding:11"];
    assert_eq!(fill(&rig.image, &keys), ["setpoint", "a", "holding:0", "holding:1", "holding:11"]);
    let values: Vec<_> = rig.image.get_all(keys).unwrap().iter().map(|it| it.as_f64().unwrap()).collect();
    assert_eq!(values, [20.0, 0.0, 7.0, 7.0, 0.0, 3.0, 7.0, 0.0]);
    assert_eq!(fill(&rig.image, &keys), keys);
}

#[test]
fn an_address_whose_write_may_have_left_the_journal_counts_as_set() {
    let mut rig = Rig::new(slaves());
    rig.write(Holding, 0, &[0]).unwrap();
    (0..JOURNAL_LENGTH).for_each(|_| rig.write(Holding, 11, &[1]).unwrap());
    assert_eq!(fill(&rig.image, &["holding:0", "b"]), ["holding:0"]);
}

#[test]
fn a_saved_value_counts_as_set_through_every_reboot_though_it_is_the_initial_one() {
    let mut rig = Rig::new(slaves());
    rig.write(Holding, 10, &[200]).unwrap();
    let mut saved = rig.service.owner.view().persistent().unwrap();
    for _reboot in 0..2 {
        let name = Name::new();
        let (owner, ..) = Owner::open(&name.0, layout(slaves()), None, &saved).unwrap();
        assert_eq!(fill(&name.open(), &["setpoint", "a"]), ["setpoint"]);
        saved = owner.view().persistent().unwrap();
    }
}

#[test]
fn an_address_that_persists_counts_as_set_since_it_may_have_been_before_a_reboot() {
    let rig = Rig::new([slave([], [with(plain(Holding, 0, 4), |it| it.persist = true)])]);
    assert_eq!(fill(&rig.image, &["holding:0"]), ["holding:0"]);
}

#[test]
fn an_unchanged_value_is_renewed_unless_another_is_there_and_fresh() {
    let ageing = |name, address| with(holding(name, address, Kind::U16), |it| it.max_age = Some(HOUR));
    let mut rig = Rig::new([slave([ageing("new", 0), ageing("same", 1), ageing("other", 2), ageing("unset", 3)], [])]);
    rig.write(Holding, 0, &[1, 7, 1]).unwrap();
    let mut unchanged = rig.image.batch();
    unchanged.set("same", 7.2).set("other", 7).set("holding:2", 7).set("unset", 7);
    let kept = rig.image.batch().set("new", 7).commit_renewing(unchanged).unwrap();
    assert_eq!(kept, ["other", "holding:2"].map(Key::from));
    let values = rig.image.get_all(["new", "same", "other", "unset"]).unwrap();
    assert_eq!(values, [7, 7, 1, 7].map(Value::from));
}

#[test]
fn a_value_that_does_not_fit_fills_nothing() {
    let rig = Rig::new(slaves());
    assert_fails(rig.image.batch().set("a", 1).set("setpoint", 99).fill(), ErrorKind::BadValue, &["setpoint"]);
    assert_eq!(rig.image.readings(["a"]).unwrap()[0].age, None);
}

#[test]
fn a_value_is_replaced_only_where_the_expected_one_is_still_there() {
    let mut rig = Rig::new(slaves());
    rig.write(Holding, 11, &[1, 2]).unwrap();
    let held = [Some(1.into()), Some(1.into()), None];
    assert_eq!(rig.image.batch().set("a", 7).set("b", 7).set("holding:0", 7).commit_replacing(&held).unwrap(), [1]);
    assert_eq!(rig.image.get_all(["a", "b", "holding:0"]).unwrap(), [7, 2, 7].map(Value::from));
}
