//! An isolated cpuset partition, which has the last two CPUs, or one of only two.

use serde_json::json;

use crate::support::command::{
    Diagnosis, PREEMPTION, assert_preempts, dagrt, dagrt_in, on_cpus, refusal,
};
use crate::support::machine::{Cpuset, cpus, in_guest};

fn partition() -> (Cpuset, Vec<usize>) {
    let mut cpus = cpus();
    let taken = cpus.split_off((cpus.len() - 2).max(1));
    (Cpuset::isolated_partition(&taken), taken)
}

#[test]
fn a_set_inside_it_preempts() {
    let _guest = in_guest();
    let (partition, cpus) = partition();
    let results = assert_preempts(dagrt_in(&partition), &on_cpus(PREEMPTION, &cpus));
    assert_eq!(results["cpus"], json!(cpus));
}

#[test]
fn doctor_inside_it_finds_the_cpus_isolated() {
    let _guest = in_guest();
    let (partition, cpus) = partition();
    Diagnosis::new(dagrt_in(&partition), &cpus).assert("isolation", "good");
}

#[test]
fn a_process_outside_it_is_refused_its_cpus() {
    let _guest = in_guest();
    let (_partition, cpus) = partition();
    let reason = refusal(dagrt(), &on_cpus(PREEMPTION, &cpus));
    assert!(reason.contains("cannot pin"), "{reason}");
}
