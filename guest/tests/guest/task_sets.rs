//! Admitted task-set files under `dagrt run`, with the kernel's default settings.

use crate::support::command::{
    PREEMPTION, RUNAWAY, assert_contains_runaway, assert_preempts, dagrt,
};
use crate::support::machine::in_guest;

#[test]
fn a_short_task_preempts_a_long_one_and_nothing_is_missed() {
    let _guest = in_guest();
    assert_preempts(dagrt(), PREEMPTION);
}

#[test]
fn a_runaway_is_contained_and_its_neighbour_misses_nothing() {
    let _guest = in_guest();
    assert_contains_runaway(dagrt(), RUNAWAY);
}
