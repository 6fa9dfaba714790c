use std::sync::mpsc;

use dagrt::model::{OnOverrun, Trouble, Watch};
use dagrt::units::{ms, us};
use dagrt::{Early, TaskBuilder};
use dagrt_testkit::{eventually, realtime_turn, scaled, turn};

use crate::common::*;

fn brake(troubles: &[Trouble], in_a_row: usize, runs: Count) -> TaskBuilder {
    let watch = Watch::new("control").unwrap().with_troubles(troubles.iter().copied()).unwrap();
    let mut task = TaskBuilder::new("brake", ms(1));
    task.deadline(LONG).handles(watch.with_in_a_row(in_a_row).unwrap());
    task.subtask("stop", scaled(us(100))).run(move |_, (), _| _ = runs.raise());
    task
}

#[test]
fn a_handler_runs_after_three_failures_in_a_row_and_not_after_two() {
    let _turn = turn();
    let (runtime, runs) = (best_effort(2), Count::new());
    let mut control = TaskBuilder::new("control", us(1));
    let (go, fails) = control.deadline(LONG).trigger::<bool>(Early::Defer(1));
    control.subtask("step", LONG).input(&fails).try_run(|_, &fails, _| match fails {
        true => Err("no signal".into()),
        false => Ok(()),
    });
    let [control, brake] = force(&runtime, [control, brake(&[Trouble::Failure], 3, runs)]);
    for (done, fails) in [true, true, false, true, true, false, true, true, true].iter().enumerate()
    {
        assert_eq!(brake.stats().released(), 0);
        go.fire(*fails).unwrap();
        finishes(&control, done as u64 + 1);
    }
    runtime.shutdown(LONG).unwrap();
    assert_eq!((runs.get(), brake.stats().since_firing().count()), (1, 1));
}

#[test]
fn a_handler_takes_the_core_from_an_endless_loop_after_three_periods() {
    let Some(_turn) = realtime_turn() else { return };
    let (runtime, runs) = (realtime(1).start().unwrap(), Count::new());
    let mut control = TaskBuilder::new("control", scaled(ms(10)));
    let (send, receive) = mpsc::sync_channel(1);
    control.subtask("step", ms(1)).run(move |job, (), _| {
        runs.spin();
        _ = send.try_send(job.release().elapsed());
    });
    let [control, _] = force(&runtime, [control, brake(&[Trouble::Miss], 3, runs)]);
    assert!(receive.recv().unwrap() >= scaled(ms(30)), "a miss and two more periods");
    assert!(control.stats().skipped() >= 2);
}

#[test]
fn a_stuck_task_that_nobody_fires_again_reaches_the_count_of_a_handler_that_comes_later() {
    let _turn = turn();
    let (runtime, runs) = (best_effort(2), Count::new());
    let mut control = TaskBuilder::new("control", ms(10));
    let (go, _) = control.trigger::<()>(Early::Refuse);
    control
        .on_overrun(OnOverrun::Observe)
        .subtask("step", ms(1))
        .run(move |_, (), _| runs.reaches(2));
    let [control] = force(&runtime, [control]);
    go.fire(()).unwrap();
    eventually("it is late", || control.stats().misses() == 1);
    force(&runtime, [brake(&[Trouble::Miss], 3, runs)]);
    finishes(&control, 1);
    assert_eq!(control.stats().failures(), 0);
}

#[test]
fn a_removal_that_gives_up_on_a_dag_job_is_a_miss_to_its_handler() {
    let _turn = turn();
    let (runtime, [runs, started]) = (best_effort(2), Count::many());
    let mut control = TaskBuilder::new("control", HOUR);
    control.subtask("step", LONG).run(move |_, (), _| {
        started.raise();
        runs.reaches(1);
    });
    let [control, _] = force(&runtime, [control, brake(&[Trouble::Miss], 1, runs)]);
    started.reaches(1);
    assert!(runtime.remove(&control, ms(1)).is_err());
    runs.reaches(1);
}

/// The ordinary threads that look for misses now and then have no CPU here, and nor is there a
/// later release.
#[test]
fn the_miss_of_a_dag_job_that_has_overrun_is_handled_while_it_waits_for_a_core() {
    let Some(_turn) = realtime_turn() else { return };
    let (runtime, log) = traced(realtime(1));
    let runs = Count::new();
    let ((mut control, go), (mut long, go_long)) = (ranked("control", 1), ranked("long", 2));
    control.deadline(scaled(ms(10))).subtask("step", ms(1)).run(move |_, (), _| {
        go_long.fire(()).unwrap();
        runs.spin();
    });
    long.subtask("step", LONG).run(move |_, (), _| runs.spin());
    let [control, ..] = force(&runtime, [control, long, brake(&[Trouble::Miss], 1, runs)]);
    go.fire(()).unwrap();
    while runs.get() == 0 {
        std::thread::sleep(ms(1));
    }
    finishes(&control, 1);
    runtime.shutdown(LONG).unwrap();
    let log = log.lock().unwrap();
    assert!(
        log.iter().position(|it| it == "start 2.0") < log.iter().position(|it| it == "finish 1.0")
    );
}

#[test]
fn a_handler_goes_on_watching_a_task_that_is_removed_and_added_again() {
    let _turn = turn();
    let (runtime, runs) = (best_effort(2), Count::new());
    let (mut idle, _) = ranked("control", 1);
    idle.subtask("step", ms(1)).run(|_, (), _| {});
    let [control, _] = force(&runtime, [idle, brake(&[Trouble::Overrun], 1, runs)]);
    runtime.remove(&control, LONG).unwrap();
    let mut control = TaskBuilder::new("control", HOUR);
    control.subtask("step", us(1)).run(|_, (), _| burn(2));
    force(&runtime, [control]);
    runs.reaches(1);
}

#[test]
fn a_handler_cannot_watch_itself_or_have_a_trigger_too() {
    let mut twice = brake(&[Trouble::Miss], 1, Count::new());
    twice.trigger::<()>(Early::Refuse);
    assert!(twice.build().unwrap_err().to_string().contains("cannot have a trigger"));
    let mut own = synthetic("control", ms(1), ms(10));
    own.handles(Watch::new("control").unwrap());
    assert!(own.build().unwrap_err().to_string().contains("cannot handle itself"));
}

#[test]
fn the_time_since_a_deferred_firing_is_measured_and_its_bound_counts_each_deferral() {
    let _turn = turn();
    let runtime = best_effort(2);
    let mut stop = TaskBuilder::new("stop", ms(40));
    let (go, _) = stop.deadline(ms(2)).trigger::<()>(Early::Defer(2));
    stop.subtask("brake", us(100)).run(|_, (), _| {});
    let [stop, periodic] = force(&runtime, [stop, synthetic("periodic", us(100), ms(40))]);
    let before = std::time::Instant::now();
    (0..3).for_each(|_| eventually("it is accepted", || go.fire(()).is_ok()));
    let spread = before.elapsed();
    finishes(&stop, 3);

    let (stats, bound) = (stop.stats(), stop.response_bound().unwrap());
    assert_eq!(stats.since_firing().count(), 3);
    assert!(stats.since_firing().max() + spread >= ms(80));
    assert!(stats.since_firing().max() <= ms(80) + stats.response().max());
    assert_eq!(stats.firing_bound(bound), Some(ms(80) + bound));
    assert_eq!(periodic.stats().firing_bound(bound), None);
}
