//! CPUs 2 and 3 of four, under the boot options of `docs/deployment.md` and `nohz_full`.

use dagrt_testkit::Turn;
use serde_json::json;

use crate::support::command::{
    Diagnosis, PREEMPTION, RUNAWAY, assert_contains_runaway, assert_preempts, dagrt, on_cpus,
};
use crate::support::machine::{in_guest, read};
use crate::support::service::Service;
use crate::support::tasks::{BusyCores, Overrunner, keeps_rising, start, start_ticks};
use crate::support::threads::Thread;

const ISOLATED: [usize; 2] = [2, 3];

fn in_isolating_guest() -> Turn {
    let guest = in_guest();
    for list in ["isolated", "nohz_full"] {
        assert_eq!(read(format!("/sys/devices/system/cpu/{list}")), "2-3");
    }
    guest
}

#[test]
fn a_set_that_names_them_is_preempted_and_contained_there() {
    let _guest = in_isolating_guest();
    assert_eq!(assert_preempts(dagrt(), &on_cpus(PREEMPTION, &ISOLATED))["cpus"], json!(ISOLATED));
    assert_contains_runaway(dagrt(), &on_cpus(RUNAWAY, &ISOLATED));
}

#[test]
fn a_count_of_cores_leaves_them_alone() {
    let _guest = in_isolating_guest();
    assert_eq!(assert_preempts(dagrt(), PREEMPTION)["cpus"], json!([0, 1]));
}

/// With one runnable thread each, these CPUs have no tick that could stand in for a timer.
#[test]
fn budgets_and_releases_need_no_tick() {
    let _guest = in_isolating_guest();
    let runtime = start(&ISOLATED);
    let runaway = Overrunner::prepare(&runtime, || {});
    runaway.release_and_await_containment();
    drop(runaway);
    let ticks = start_ticks(&runtime);
    let busy = BusyCores::prepare(&runtime);
    busy.fill();
    keeps_rising("the periodic task preempts", ticks);
}

#[test]
fn the_services_ordinary_threads_stay_on_the_other_cpus() {
    let _guest = in_isolating_guest();
    let service = Service::start(dagrt(), &ISOLATED);
    let threads = Thread::of_process(service.pid(), "");
    let ordinary: Vec<_> = threads.into_iter().filter(|thread| thread.priority() == 0).collect();
    assert!(ordinary.len() > 1 && ordinary.iter().all(|thread| thread.cpus() == [0, 1]));
    assert_eq!(service.status()["cpus"], json!(ISOLATED));
}

#[test]
fn doctor_finds_no_other_process_and_no_interrupt_on_them() {
    let _guest = in_isolating_guest();
    for (cpus, status) in [(ISOLATED, "good"), ([0, 1], "warning")] {
        let diagnosis = Diagnosis::new(dagrt(), &cpus);
        diagnosis.assert("isolation", status);
        diagnosis.assert("interrupt-threads", status);
    }
}
