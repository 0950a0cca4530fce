//! The master's side on a made-up clock.

mod bus;
mod campaign;
mod mbap;
mod overhearing;
mod plan;
mod polling;
mod replies;
mod writing;

use campaign::Faults;

#[test]
fn late_cut_doubled_and_missing_replies_give_no_wrong_value() {
    let counts = campaign::run(Faults::OFTEN, 120_000, 1);
    assert_eq!((counts.wrong, counts.late), (0, 0), "{counts:?}");
    assert!(counts.misleading > 100, "the campaign would fool no master: {counts:?}");
    assert!(counts.values > counts.requests / 2, "{counts:?}");
}

#[test]
fn a_clean_bus_loses_no_reply() {
    let counts = campaign::run(Faults::NONE, 20_000, 2);
    assert_eq!((counts.wrong, counts.late, counts.misleading, counts.unanswered), (0, 0, 0, 0), "{counts:?}");
}
