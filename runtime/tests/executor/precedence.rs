use std::time::Instant;

use dagrt::model::{OnOverrun, Order};
use dagrt::units::{ms, us};
use dagrt::{BoundTask, Mode, Output, RuntimeBuilder, TaskBuilder};
use dagrt_testkit::{lightened, realtime_turn, turn};

use crate::common::*;

fn jobs() -> u64 {
    lightened(40)
}

/// A random DAG in which each subtask counts its runs and checks that its predecessors have run
/// exactly once more. Some overrun, some sleep and most end early.
fn checking_task(seed: u64, runs: Count) -> BoundTask {
    let mut state = seed;
    let mut random = move |below: u64| {
        state = state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (state >> 33) % below
    };
    let mut task = TaskBuilder::new(format!("t{seed}"), us(3000 + 1700 * seed));
    task.backlog(jobs() as usize).on_overrun(if seed.is_multiple_of(3) {
        OnOverrun::Observe
    } else {
        OnOverrun::Contain
    });
    let mut nodes: Vec<Output<u64>> = Vec::new();
    for index in 0..4 + random(20) {
        let before: Vec<_> = nodes.iter().filter(|_| random(6) == 0).cloned().collect();
        let (work, odd_job) = (us(random(120)), random(8 * jobs()));
        let subtask = task.subtask(format!("n{index}"), us(100)).input(&before).output(0);
        nodes.push(subtask.run(move |job, before, own| {
            assert_eq!(*own, job.number(), "once in each dag-job");
            assert!(
                before.iter().all(|&theirs| theirs == job.number() + 1),
                "after its predecessors"
            );
            let end = Instant::now() + if job.number() == odd_job { ms(3) } else { work };
            while Instant::now() < end {}
            if job.number() + jobs() == odd_job {
                std::thread::sleep(ms(3));
            }
            *own += 1;
            runs.raise();
        }));
    }
    task.build().unwrap().limit_releases(jobs())
}

/// Returns the number of preemptions.
fn every_subtask_runs_once_and_in_order(builder: RuntimeBuilder) -> u64 {
    let runtime = builder.start().unwrap();
    let runs = Count::new();
    let tasks = runtime.force_all((0..8).map(|seed| checking_task(seed, runs))).unwrap();
    let (mut expected, mut preemptions) = (0, 0);
    for task in &tasks {
        assert!(task.wait(LONG));
        let stats = task.stats();
        assert_eq!((stats.jobs(), stats.failures(), stats.skipped()), (jobs(), 0, 0));
        assert_eq!((stats.response().count(), stats.release_latency().count()), (jobs(), jobs()));
        assert!(task.execution_times().all(|(_, times)| times.count() == jobs()));
        expected += jobs() * task.task().dag().nodes().len() as u64;
        preemptions += stats.preemptions();
    }
    assert_eq!(runs.get(), expected);
    preemptions
}

#[test]
fn each_subtask_runs_once_per_dag_job_after_its_predecessors_on_real_cores() {
    let Some(_turn) = realtime_turn() else { return };
    for (cores, order) in [(1, Order::LazyCpath), (2, Order::LazyCpath), (2, Order::CriticalFirst)]
    {
        assert!(every_subtask_runs_once_and_in_order(realtime(cores).order(order)) > 0);
    }
}

#[test]
fn eight_logical_cores_on_two_real_ones_keep_the_order() {
    let Some(_turn) = realtime_turn() else { return };
    assert!(every_subtask_runs_once_and_in_order(shared_cores(8, Mode::Realtime)) > 0);
}

#[test]
fn best_effort_mode_keeps_the_order() {
    let _turn = turn();
    for cores in [2, 8] {
        assert!(every_subtask_runs_once_and_in_order(shared_cores(cores, Mode::BestEffort)) > 0);
    }
}
