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

/// The set with these lines in place of its test, and its two long subtasks on a core each.
fn under_lanes(set: &str, settings: &str) -> String {
    assert!(set.contains("admission: best") && set.contains("name: left"));
    set.replace("admission: best", settings)
        .replace("name: left", "name: left, core: 0")
        .replace("name: right", "name: right, core: 1")
}

#[test]
fn under_lanes_a_short_task_preempts_a_long_one_on_cores_that_stay_awake() {
    let _guest = in_guest();
    let results = assert_preempts(dagrt(), &under_lanes(PREEMPTION, "policy: lanes\nidle: awake"));
    assert_eq!(results["tasks"][1]["migrations"], 0, "{results}");
}

#[test]
fn under_lanes_a_runaway_on_two_cores_is_contained_on_both() {
    let _guest = in_guest();
    assert_contains_runaway(dagrt(), &under_lanes(RUNAWAY, "policy: lanes"));
}
