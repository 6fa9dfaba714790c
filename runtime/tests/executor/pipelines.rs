use std::sync::{Arc, Mutex};
use std::time::Duration;

use dagrt::model::{Pipeline, Policy, Release};
use dagrt::units::ms;
use dagrt::{BoundTask, Replacement, Runtime, TaskBuilder};
use dagrt_testkit::{eventually, realtime_turn, scaled, turn};

use crate::common::{Count, LONG, best_effort_admitting_most, realtime};

/// The numbers of the frames that have come into the pipeline, and out of it.
type Ends = Arc<Mutex<[Vec<u64>; 2]>>;

fn pipeline(ends: &Ends, version: u64) -> BoundTask {
    let (period, [into, out]) = (scaled(ms(20)), [ends.clone(), ends.clone()]);
    let mut task = TaskBuilder::new("p", period);
    task.pipeline(Pipeline::Stages(3)).deadline(period * 3);
    let first = task.subtask("a", period / 8).output_per_frame((0, 0)).run(move |job, (), own| {
        *own = (job.number(), version);
        into.lock().unwrap()[0].push(job.number());
    });
    let second = task.subtask("b", period / 8).input(&first).output_per_frame((0, 0));
    let second = second.run(|_, first, own| *own = *first);
    task.subtask("c", period / 8).input((&first, &second)).run(move |job, (first, second), _| {
        assert_eq!([*first, *second], [(job.number(), version); 2]);
        out.lock().unwrap()[1].push(job.number());
    });
    task.build().unwrap()
}

fn no_frame_is_lost(runtime: &Runtime) {
    let ends = Ends::default();
    let mut versions = vec![runtime.admit(pipeline(&ends, 0)).unwrap()];
    for version in 1..4 {
        eventually("frames end", || versions[versions.len() - 1].stats().jobs() >= 2);
        versions.extend_from_slice(
            runtime.replace(Replacement::new().swap(pipeline(&ends, version))).unwrap().tasks(),
        );
    }
    assert!(
        versions[3].response_bound().unwrap() <= versions[3].task().deadline()
            && versions[3].stages().len() == 3
    );
    runtime.shutdown(LONG).unwrap();
    let [into, out] = ends.lock().unwrap().clone();
    assert!(into == out && into.is_sorted() && into.len() >= 6, "{into:?} {out:?}");
}

#[test]
fn each_frame_that_begins_ends_in_order_and_in_its_own_version() {
    let _turn = turn();
    no_frame_is_lost(&best_effort_admitting_most(2));
}

#[test]
fn the_same_holds_in_real_time_under_lanes() {
    let Some(_turn) = realtime_turn() else { return };
    no_frame_is_lost(&realtime(2).policy(Policy::Lanes).start().unwrap());
}

#[test]
fn a_stage_begins_the_next_frame_while_a_later_one_has_the_last() {
    let _turn = turn();
    let (runtime, [begun, held]) = (best_effort_admitting_most(2), Count::many());
    let mut task = TaskBuilder::new("p", ms(20));
    task.release(Release::Trigger).pipeline(Pipeline::Stages(2)).deadline(ms(40));
    let first = task.subtask("a", ms(5)).output_per_frame(0).run(move |job, (), own| {
        *own = job.number();
        begun.raise();
    });
    task.subtask("b", ms(5)).input(&first).run(move |job, first, _| {
        held.raise();
        begun.reaches(2);
        assert_eq!(*first, job.number());
    });
    let task = runtime.admit(task.build().unwrap()).unwrap();
    task.fire().unwrap();
    held.reaches(1);
    eventually("the first stage is free", || task.fire().is_ok());
    runtime.remove(&task, LONG).unwrap();
    assert_eq!((task.stats().jobs(), task.stats().failures()), (2, 0));
}

#[test]
fn an_output_that_crosses_stages_needs_a_buffer_for_each_frame() {
    let mut task = TaskBuilder::new("p", ms(10));
    task.pipeline(Pipeline::Automatic).deadline(ms(20));
    let first = task.subtask("a", ms(8)).output(0).run(|_, (), _| {});
    task.subtask("b", ms(8)).input(&first).run(|_, _, _| {});
    assert!(task.build().unwrap_err().to_string().contains("`output_per_frame`"));
}

fn two_stages(period: Duration, release: Release, ended: Count) -> BoundTask {
    let mut task = TaskBuilder::new("p", period);
    task.release(release).backlog(8).pipeline(Pipeline::Stages(2)).deadline(period * 2);
    let first = task.subtask("a", period / 5).run(|_, (), _| {});
    task.subtask("b", period / 5).after(&first).run(move |_, (), _| _ = ended.raise());
    task.build().unwrap()
}

#[test]
fn deferred_frames_of_an_old_version_end_before_the_new_one_is_removed() {
    let _turn = turn();
    let (runtime, ended) = (best_effort_admitting_most(2), Count::new());
    let version = || two_stages(scaled(ms(40)), Release::Trigger, ended);
    let old = runtime.admit(version()).unwrap();
    (0..6).for_each(|_| _ = old.fire().unwrap());
    let replaced = runtime.replace(Replacement::new().swap(version())).unwrap();
    runtime.remove(&replaced.tasks()[0], LONG).unwrap();
    assert_eq!(ended.get(), 6);
}

#[test]
fn a_period_so_much_shorter_that_frames_would_find_no_buffer_is_refused() {
    let _turn = turn();
    let runtime = best_effort_admitting_most(2);
    let version = |period| two_stages(ms(period), Release::Clock, Count::new());
    runtime.admit(version(1000)).unwrap();
    let error = runtime.replace(Replacement::new().swap(version(10))).unwrap_err();
    assert!(error.to_string().contains("would fill its buffers"), "{error}");
    runtime.replace(Replacement::new().swap(version(700))).unwrap();
}
