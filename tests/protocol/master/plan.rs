//! Which reads are made for the values that are wanted.

use proptest::prelude::*;
use rtud::protocol::master::{Limits, Wanted, plan};
use rtud_image::Table;

use super::bus::{holding, ms};

fn ranges(wanted: &[Wanted], max_registers: usize, max_gap: usize) -> Vec<String> {
    let reads = plan(wanted, Limits { max_registers, max_gap });
    reads.iter().map(|read| format!("{} {} {:?}", read.table, read.range, read.every)).collect()
}

#[test]
fn near_addresses_share_a_read_up_to_the_limits_and_no_value_is_cut() {
    let wanted = [0, 2, 8, 30].map(|first| holding(first, 2, ms(1000)));
    assert_eq!(ranges(&wanted, 125, 4), ["holding 0-9 1s", "holding 30-31 1s"]);
    assert_eq!(ranges(&wanted, 125, 3), ["holding 0-3 1s", "holding 8-9 1s", "holding 30-31 1s"]);
    assert_eq!(ranges(&wanted, 9, 20), ["holding 0-3 1s", "holding 8-9 1s", "holding 30-31 1s"]);
    assert_eq!(ranges(&wanted[..2], 3, 20), ["holding 0-1 1s", "holding 2-3 1s"]);
}

#[test]
fn a_slow_value_rides_in_a_fast_read_but_does_not_widen_it() {
    let wanted = [holding(0, 2, ms(200)), holding(4, 2, ms(2000)), holding(8, 2, ms(200)), holding(12, 2, ms(2000))];
    assert_eq!(ranges(&wanted, 125, 16), ["holding 0-9 200ms", "holding 12-13 2s"]);
}

#[test]
fn the_phases_of_a_quantity_stay_together() {
    let wanted: Vec<_> =
        (0..6).map(|at| Wanted { family: Some(at / 3), ..holding(2 * at as u16, 2, ms(1000)) }).collect();
    assert_eq!(ranges(&wanted, 11, 0), ["holding 0-5 1s", "holding 6-11 1s"]);
}

#[test]
fn bits_count_sixteen_to_a_register() {
    let wanted = [0, 1999, 2000].map(|first| Wanted { table: Table::Coil, ..holding(first, 1, ms(1000)) });
    assert_eq!(ranges(&wanted, 125, 125), ["coil 0-1999 1s", "coil 2000 1s"]);
}

proptest! {
    #[test]
    fn every_value_lies_whole_in_a_read_that_is_short_and_frequent_enough(
        values in prop::collection::vec((prop_oneof![0..300u16, 65_300..65_532u16], 1..=4usize, 1..4u64, any::<bool>(), 0..3usize), 1..60),
        max_registers in 4..=125usize,
        max_gap in 0..40usize,
    ) {
        let wanted: Vec<_> = values.into_iter().map(|(first, count, every, is_input, family)| Wanted {
            table: if is_input { Table::Input } else { Table::Holding },
            family: family.checked_sub(1),
            ..holding(first, count, ms(every))
        }).collect();
        let reads = plan(&wanted, Limits { max_registers, max_gap });
        prop_assert!(reads.iter().all(|read| read.range.count() <= max_registers));
        for (at, value) in wanted.iter().enumerate() {
            let own: Vec<_> = reads.iter().filter(|read| read.values.contains(&at)).collect();
            prop_assert!(matches!(own[..], [it] if it.table == value.table && it.range.covers(value.range) && it.every <= value.every));
        }
    }
}
