//! A CPU, an affinity or a priority is taken away from a running set.

use std::sync::mpsc;

use dagrt::units::ms;
use dagrt::{Runtime, TaskBuilder};
use dagrt_testkit::{Count, eventually};
use serde_json::Value;

use crate::support::command::{TWO_CORES, dagrt, dagrt_in, finish, spawn_run};
use crate::support::machine::{Cpuset, cpus, in_guest, last_cpu, take_offline};
use crate::support::service::Service;
use crate::support::tasks::{
    BusyCores, HOUR, PATIENCE, force, keeps_rising, start, start_ticks, wait_until,
};
use crate::support::threads::{Thread, chrt_all_to_ordinary, taskset_all};

const IS_LOST: &str = "the guarantee is lost";
const WAS_LOST: &str = "the guarantee was lost";

fn last_two_cpus() -> [usize; 2] {
    *cpus().last_chunk().unwrap()
}

/// A runtime with the guarantee, and the count of its one task's dag-jobs.
fn guaranteed_runtime() -> (Runtime, Count) {
    let (runtime, jobs) = (start(&last_two_cpus()), Count::new());
    let mut task = TaskBuilder::new("light", ms(200));
    task.subtask("count", ms(100)).run(move |_, (), _| _ = jobs.raise());
    runtime.admit(task.build().unwrap()).unwrap();
    jobs.reaches(1);
    assert!(runtime.is_guaranteed());
    (runtime, jobs)
}

/// Only waits, so the runtime has to notice the loss unasked.
fn await_event_of_loss(runtime: &Runtime) {
    wait_until("an event tells of the loss", || {
        let event = runtime.events().next_within(ms(5));
        event.is_some_and(|event| event.to_string().contains("lost its guarantee"))
    });
}

fn warns(runtime: &Runtime, text: &str) -> bool {
    runtime.warnings().iter().any(|warning| warning.contains(text))
}

/// The runtime claims the guarantee again, and rightly: each core has a pinned real-time worker,
/// and releases preempt.
fn assert_repaired(runtime: &Runtime) {
    wait_until("the guarantee is back", || runtime.is_guaranteed());
    assert!(warns(runtime, WAS_LOST) && !warns(runtime, IS_LOST), "{:?}", runtime.warnings());

    runtime.tasks().iter().for_each(|task| runtime.remove(task, PATIENCE).unwrap());
    let ((seen, all_seen), started) = (mpsc::channel(), Count::new());
    let mut task = TaskBuilder::new("look", HOUR);
    task.subtask("look", HOUR).split(2, move |_, _, (), _| {
        started.raise();
        started.reaches(2);
        seen.send((Thread::current().cpus(), Thread::current().priority())).unwrap();
    });
    force(runtime, task);
    let mut workers = [(); 2].map(|()| all_seen.recv_timeout(PATIENCE).unwrap());
    workers.sort();
    assert_eq!(workers, last_two_cpus().map(|cpu| (vec![cpu], 80)));

    let ticks = start_ticks(runtime);
    let busy = BusyCores::prepare(runtime);
    busy.fill();
    keeps_rising("releases preempt again", ticks);
}

#[test]
fn the_guarantee_ends_while_a_cpu_is_offline_and_returns_with_it() {
    let _guest = in_guest();
    let (runtime, jobs) = guaranteed_runtime();
    let offline = take_offline(last_cpu());
    await_event_of_loss(&runtime);
    keeps_rising("the task goes on without the CPU", jobs);
    assert!(!runtime.is_guaranteed() && warns(&runtime, IS_LOST), "{:?}", runtime.warnings());
    drop(offline);
    assert_repaired(&runtime);
}

#[test]
fn threads_that_chrt_made_ordinary_are_reported_and_raised_again() {
    let _guest = in_guest();
    let (runtime, _) = guaranteed_runtime();
    chrt_all_to_ordinary(std::process::id());
    await_event_of_loss(&runtime);
    assert_repaired(&runtime);
}

#[test]
fn threads_that_taskset_moved_are_reported_and_pinned_again() {
    let _guest = in_guest();
    let ((runtime, _), cpus) = (guaranteed_runtime(), cpus());
    taskset_all(std::process::id(), 0);
    await_event_of_loss(&runtime);
    Thread::current().set_cpus(&cpus);
    assert_repaired(&runtime);
}

/// Runs a set that needs both of its cores, and calls `change` once a dag-job is under way.
fn run_through<T>(change: impl FnOnce(u32) -> T) -> Value {
    // Or the kernel would move the threads of a lost CPU to a third one, and nothing would be late.
    let cpuset = Cpuset::new(&last_two_cpus());
    let run = spawn_run(dagrt_in(&cpuset), TWO_CORES, "3s");
    let workers = || Thread::of_process(run.id(), "dagrt-worker");
    eventually("a dag-job runs", || workers().iter().any(|worker| worker.cpu_time() > ms(200)));
    let _undone_at_the_end = change(run.id());
    finish(run).1
}

#[test]
fn a_run_that_loses_a_cpu_blames_its_misses_on_that() {
    let _guest = in_guest();
    let results = run_through(|_| take_offline(last_cpu()));
    let incidents = results["incidents"].as_array().unwrap();
    let misses: Vec<_> = incidents.iter().filter(|incident| incident["missed"] == true).collect();
    assert_eq!(results["guaranteed"], false, "{results}");
    assert!(!misses.is_empty(), "{results}");
    assert!(misses.iter().all(|miss| miss["cause"] == "host-change"), "{results}");
}

#[test]
fn a_run_that_chrt_touched_does_not_claim_the_guarantee() {
    let _guest = in_guest();
    let results = run_through(chrt_all_to_ordinary);
    assert_eq!(results["guaranteed"], false, "{results}");
}

#[test]
fn the_service_reports_a_cpuset_that_shrinks_and_recovers_when_it_grows() {
    let _guest = in_guest();
    let cpuset = Cpuset::new(&cpus());
    let service = Service::start(dagrt_in(&cpuset), &last_two_cpus());
    assert!(service.reports(true, ""), "{}", service.status());
    cpuset.set_cpus(&[0]);
    wait_until("the service reports the loss", || service.reports(false, IS_LOST));
    cpuset.set_cpus(&cpus());
    wait_until("the service reports the repair", || service.reports(true, WAS_LOST));
}

#[test]
fn the_service_undoes_chrt_and_says_that_it_happened() {
    let _guest = in_guest();
    let service = Service::start(dagrt(), &last_two_cpus());
    chrt_all_to_ordinary(service.pid());
    wait_until("the service reports the repair", || service.reports(true, WAS_LOST));
    let timers = Thread::of_process(service.pid(), "dagrt-timer");
    assert_eq!(timers.iter().map(|timer| timer.priority()).collect::<Vec<_>>(), [81, 81]);
}
