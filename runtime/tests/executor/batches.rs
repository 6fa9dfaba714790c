//! Short subtasks run in batches, without a turn in between. None of that may show.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use dagrt::model::Policy;
use dagrt::trace::{TraceEvent, TraceKind};
use dagrt::units::{ms, us};
use dagrt::{Job, TaskBuilder};
use dagrt_testkit::{eventually, lightened, realtime_turn, scaled};

use crate::common::*;

/// `step` is given each subtask's position.
fn chain(
    task: &mut TaskBuilder,
    length: usize,
    wcet: std::time::Duration,
    step: impl Fn(usize, &Job) + Clone + Send + 'static,
) {
    let mut last = Vec::new();
    for index in 0..length {
        let step = step.clone();
        last = vec![
            task.subtask(format!("c{index}"), wcet)
                .after(&last)
                .run(move |job, (), _| step(index, job)),
        ];
    }
}

#[test]
fn each_subtask_runs_once_and_in_order_however_often_its_batch_is_interrupted() {
    let Some(_turn) = realtime_turn() else { return };
    for &policy in Policy::ALL {
        let runtime = realtime(2).policy(policy).start().unwrap();
        let mut busy = TaskBuilder::new("busy", us(1));
        let (go, _) = busy.deadline(HOUR).backlog(1).trigger::<()>(dagrt::Early::Defer(1));
        let mut last = Vec::new();
        for stage in 0..3 {
            let parts = busy.subtask(format!("part{stage}"), LONG).after(&last).output(0);
            let parts = parts.split(300, |_, _, (), runs| *runs += 1);
            let join = busy.subtask(format!("join{stage}"), LONG).input(&parts).output(0);
            let mut link = join.run(|_, parts, runs: &mut u64| {
                *runs += 1;
                assert!(parts.iter().all(|part| part == runs));
            });
            for index in 0..100 {
                let next =
                    busy.subtask(format!("link{stage}.{index}"), LONG).input(&link).output(0);
                link = next.run(|_, &before, runs| {
                    *runs += 1;
                    assert_eq!(before, *runs);
                });
            }
            last = vec![link];
        }
        let mut fast = [0, 1]
            .map(|core| synthetic(&format!("fast{core}"), us(20), scaled(us(710 + 60 * core))));
        if policy == Policy::Lanes {
            (0..2).for_each(|core| _ = fast[core].core(core));
        }
        let [first, second] = fast;
        let [busy, ..] = force(&runtime, [busy, first, second]);
        eventually("it has been preempted", || {
            let done = busy.stats().jobs();
            (0..20).for_each(|_| _ = go.fire(()));
            done >= lightened(10) && busy.stats().preemptions() >= lightened(10)
        });
        runtime.shutdown(LONG).unwrap();
        let stats = busy.stats();
        assert_eq!(stats.failures(), 0);
        assert!(busy.execution_times().all(|(_, times)| times.count() == stats.jobs()));
    }
}

#[test]
fn a_trace_has_each_subtask_of_a_batch_once_on_its_core_and_after_its_predecessors() {
    let Some(_turn) = realtime_turn() else { return };
    for &policy in Policy::ALL {
        let events = Arc::<Mutex<Vec<TraceEvent>>>::default();
        let sink = events.clone();
        let builder = realtime(2).policy(policy);
        let runtime = builder.trace(move |new| sink.lock().unwrap().extend(new)).start().unwrap();
        let (mut task, jobs) = (TaskBuilder::new("tiny", scaled(ms(5))), lightened(8));
        task.backlog(10).on_overrun(dagrt::model::OnOverrun::Observe);
        let parts = task.subtask("part", us(100)).split(300, |_, _, (), _| {});
        let mut last = task.subtask("join", us(100)).after(&parts).run(|_, (), _| {});
        for index in 0..300 {
            last = task.subtask(format!("link{index}"), us(100)).after(&last).run(|_, (), _| {});
        }
        let task =
            runtime.force_all([task.build().unwrap().limit_releases(jobs)]).unwrap().remove(0);
        finishes(&task, jobs);
        runtime.shutdown(LONG).unwrap();

        let (events, dag) = (events.lock().unwrap(), task.task().dag());
        assert!(events.is_sorted_by_key(TraceEvent::time));
        let (mut running, mut runs) = ([None; 2], vec![0; dag.nodes().len()]);
        for event in events.iter() {
            match event.kind() {
                TraceKind::Start { node, core, .. } => {
                    let job = event.dag_job().unwrap().1;
                    assert!(dag.predecessors(node).iter().all(|it| runs[it.index()] == job + 1));
                    assert_eq!(runs[node.index()], job);
                    assert_eq!(running[core.index()].replace(node), None);
                }
                TraceKind::Finish { node, core, .. } => {
                    assert_eq!(running[core.unwrap().index()].take(), Some(node));
                    runs[node.index()] += 1;
                }
                _ => {}
            }
        }
        assert!(runs.iter().all(|&count| count == jobs));
    }
}

/// The part that stays would hold the rest of its batch for ever, if no other core could take them.
#[test]
fn a_core_takes_the_twins_that_wait_behind_a_long_one() {
    let Some(_turn) = realtime_turn() else { return };
    let runtime = realtime(2).start().unwrap();
    let (mut task, go) = ranked("wide", 1);
    let ended = Arc::new(AtomicU64::new(0));
    let warm = task.subtask("warm", LONG).run(|_, (), _| {});
    task.subtask("part", LONG).after(&warm).split(200, move |part, _, (), _| {
        while part.index() == 10 && ended.load(Relaxed) < 199 {}
        ended.fetch_add(1, Relaxed);
    });
    let [task] = force(&runtime, [task]);
    go.fire(()).unwrap();
    finishes(&task, 1);
}

#[test]
fn a_runaway_in_the_middle_of_a_batch_is_named_and_contained() {
    let Some(_turn) = realtime_turn() else { return };
    for &policy in Policy::ALL {
        let runtime = realtime(1).policy(policy).start().unwrap();
        let mut task = TaskBuilder::new("chain", scaled(ms(80)));
        chain(
            &mut task,
            20,
            scaled(ms(5)),
            |index, job| {
                while index == 10 && job.number() == 0 && is_fifo() {}
            },
        );
        let task = runtime.force_all([task.build().unwrap().limit_releases(1)]).unwrap().remove(0);
        finishes(&task, 1);
        let longest = task.execution_times().max_by_key(|(_, times)| times.max()).unwrap().0;
        assert_eq!(longest.index(), 10);
        let events = events(&runtime);
        assert!(events.iter().any(|event| event.contains("`c10`")), "{events:?}");
    }
}

#[test]
fn what_a_batch_leaves_of_its_budgets_reaches_the_subtask_after_it() {
    let Some(_turn) = realtime_turn() else { return };
    let runtime = realtime(1).start().unwrap();
    let (mut task, go) = ranked("chain", 1);
    chain(&mut task, 100, scaled(ms(1)), |index, _| {
        if index == 99 {
            burn(5)
        }
    });
    let (mut other, after) = ranked("other", 2);
    let ended = Count::new();
    other.subtask("step", LONG).run(move |_, (), _| _ = ended.raise());
    let [task, other] = force(&runtime, [task, other]);
    go.fire(()).unwrap();
    after.fire(()).unwrap();
    finishes(&other, 1);
    assert_eq!((task.stats().jobs(), task.stats().preemptions()), (1, 0), "it was not demoted");
}

#[test]
fn a_failure_in_a_batch_skips_what_follows_it_and_not_its_twins() {
    let _turn = dagrt_testkit::turn();
    let (runtime, [twins, links]) = (best_effort(1), Count::many());
    let (mut task, go) = ranked("task", 1);
    let warm = task.subtask("warm", LONG).run(|_, (), _| {});
    let mut last = warm.clone();
    for index in 0..40 {
        last = task.subtask(format!("link{index}"), LONG).after(&last).try_run(move |_, (), _| {
            if links.raise() == 19 { Err("broken".into()) } else { Ok(()) }
        });
    }
    let parts = task.subtask("part", LONG).after(&warm).try_split(40, move |_, _, (), _| {
        if twins.raise() == 19 { Err("broken".into()) } else { Ok(()) }
    });
    task.subtask("join", LONG).after(&parts).run(move |_, (), _| _ = twins.raise());
    let [task] = force(&runtime, [task]);
    go.fire(()).unwrap();
    finishes(&task, 1);
    assert_eq!((links.get(), twins.get(), task.stats().failures()), (20, 40, 1));
}
