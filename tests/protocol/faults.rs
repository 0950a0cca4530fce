//! A short run of the fault campaign. The clock is made up, so the counts are the same on every machine.

use crate::simulation::{Counts, campaign, scenarios, total};

const FRAMES: u64 = 130_000;

/// Fails if a count of this row of the campaign has passed its ceiling.
fn check(row: usize, ceilings: Counts) {
    let counts = total(&campaign(scenarios().nth(row - 1).unwrap(), FRAMES, 1));
    assert!(counts.damaged > FRAMES / 20 && counts.requests > FRAMES / 10, "too little was tried: {counts:?}");
    let faults = |it: Counts| {
        [it.lost_reads, it.lost_writes, it.lost_broadcasts, it.longest_run, it.longest_clean_run]
            .into_iter()
            .chain([it.out_of_turn, it.phantom_writes])
    };
    assert!(faults(counts).zip(faults(ceilings)).all(|(count, ceiling)| count <= ceiling), "{counts:#?}");
}

fn patient() -> Counts {
    Counts {
        lost_reads: 2,
        lost_writes: 150,
        lost_broadcasts: 200,
        longest_run: 4,
        longest_clean_run: 1,
        out_of_turn: 2,
        phantom_writes: 2,
        ..Counts::default()
    }
}

fn impatient() -> Counts {
    Counts {
        lost_reads: 250,
        lost_writes: 800,
        lost_broadcasts: 280,
        longest_run: 6,
        longest_clean_run: 2,
        out_of_turn: 14,
        ..patient()
    }
}

#[test]
fn patient_masters_meet_few_faults() {
    check(1, patient());
    check(4, Counts { lost_broadcasts: 0, phantom_writes: 0, ..patient() });
}

#[test]
fn impatient_masters_are_never_locked_out() {
    check(5, impatient());
    check(8, Counts { lost_broadcasts: 0, phantom_writes: 1, ..impatient() });
}

#[test]
fn vague_reports_of_errors_cost_no_more_than_exact_ones() {
    let ceilings = Counts { lost_broadcasts: 0, out_of_turn: 6, phantom_writes: 1, ..patient() };
    check(9, Counts { lost_writes: 30, ..ceilings });
    check(10, Counts { lost_writes: 30, ..ceilings });
    // Half of this row has a timer of 16 ms, which hides the start of some writes.
    check(11, Counts { lost_writes: 400, ..ceilings });
}

#[test]
fn late_neighbours_and_uneven_strays_lock_no_master_out() {
    let ceilings = Counts { lost_broadcasts: 0, phantom_writes: 0, ..patient() };
    check(14, Counts { lost_reads: 60, lost_writes: 250, out_of_turn: 35, ..ceilings });
    check(15, Counts { out_of_turn: 4, ..ceilings });
}

#[test]
fn babble_locks_no_master_out() {
    let ceilings = Counts {
        lost_writes: 900,
        longest_run: 8,
        longest_clean_run: 6,
        out_of_turn: 70,
        phantom_writes: 1,
        ..impatient()
    };
    for row in [12, 13] {
        check(row, Counts { lost_broadcasts: 0, ..ceilings });
    }
}
