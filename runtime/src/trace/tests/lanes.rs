use std::ops::ControlFlow;

use super::causes::events;
use super::*;
use crate::analysis::{Admission, Overheads};
use crate::model::{Nanos, NodeId, Placement, Policy};
use crate::simulator::Simulator;
use crate::trace::data::MarkKind;
use crate::trace::{Cause, Recorder};

/// Subtasks of 2 ms without edges, with a period of 20 ms.
fn parallel(name: &str, count: usize) -> Task {
    let mut dag = Dag::builder();
    (0..count).for_each(|index| _ = dag.node(Node::new(format!("n{index}"), ms(2))));
    Task::new(name, dag.build().unwrap(), ms(20)).unwrap()
}

/// A step's core, its subtasks, and its close in milliseconds.
type Step<'a> = (usize, &'a [usize], u64);

/// Plays `script` on two cores. A task's home is the core of its first step.
fn play(tasks: &[(&Task, &[Step])], overheads: Overheads, script: &str) -> Data {
    let verdict = Admission::new(2).policy(Policy::Lanes).overheads(overheads).check(&[]);
    let mut tracker = tracker_for(1000, &[], &verdict);
    for (id, &(task, steps)) in tasks.iter().enumerate() {
        let step = |&(core, nodes, close): &Step| {
            (core, nodes.iter().copied().map(NodeId::new).collect(), ms(0)..ms(close))
        };
        let placement = Placement::untested(steps[0].0, steps.iter().map(step).collect());
        let bound = placement.steps.iter().map(|step| step.close).max();
        tracker.follow(id, task, Some(&placement), bound);
    }
    events(script).iter().for_each(|event| feed(&mut tracker, event));
    finish(tracker, &verdict)
}

fn stalls(data: &Data) -> Vec<(usize, u64)> {
    let stalls = data.marks.iter().filter(|mark| mark.kind == MarkKind::Stall);
    stalls.map(|mark| (mark.core.unwrap(), mark.amount / 1_000_000)).collect()
}

#[test]
fn only_a_subtask_whose_own_core_is_idle_and_whose_turn_it_is_shows_a_stall() {
    let (pair, single) = (parallel("pair", 2), parallel("single", 1));
    let with_single_starting_at = |start: u64| {
        let script = format!(
            "0 0.0 release 0; 0 0.0 start 0 0; 1 1.0 release 1; {start} 1.0 start 0 1
            2 0.0 finish 0 0 2; 2 0.0 start 1 0; 4 0.0 finish 1 0 2; 4 0.0 complete 4"
        );
        play(&[(&pair, &[(0, &[0, 1], 20)]), (&single, &[(1, &[0], 20)])], Overheads::ZERO, &script)
    };
    let data = with_single_starting_at(1);
    assert_eq!((stalls(&data), data.jobs[0].waited_ns), (vec![], 0));
    assert_eq!(stalls(&with_single_starting_at(2)), [(1, 1)]);

    // `single` waits for core 0, and core 1 idles for all that time.
    let script = "0 0.0 release 0; 0 1.0 release 0; 0 0.0 start 0 0; 2 0.0 finish 0 0 2
        2 0.0 complete 2; 2 1.0 start 0 0; 3 2.0 release 3; 3 2.0 start 0 1; 4 1.0 finish 0 0 2
        4 1.0 complete 4";
    let waiting =
        "0 0.0 release 0; 0 1.0 release 0; 0 0.0 start 0 0; 1 2.0 release 1; 1 2.0 start 0 1";
    let tasks: [(_, &[Step]); 3] =
        [(&single, &[(0, &[0], 10)]), (&single, &[(0, &[0], 20)]), (&single, &[(1, &[0], 20)])];
    assert_eq!(stalls(&play(&tasks, Overheads::ZERO, waiting)), []);
    assert_eq!(play(&tasks, Overheads::ZERO, script).jobs[1].waited_ns, 2_000_000);
}

#[test]
fn a_step_that_waits_for_its_lane_and_for_another_core_shows_no_stall() {
    // `n2` has no edge, but its lane puts it after `n1`, which waits for `n0` on the other core.
    let mut dag = Dag::builder();
    let nodes = ["n0", "n1", "n2"].map(|name| dag.node(Node::new(name, ms(2))));
    dag.edge(nodes[0], nodes[1]);
    let task = Task::new("t", dag.build().unwrap(), ms(20)).unwrap();
    let script = "0 0.0 release 0; 0 0.0 start 0 0; 2 0.0 finish 0 0 2; 2 0.0 start 1 1
        4 0.0 finish 1 1 2; 4 0.0 start 2 1; 6 0.0 finish 2 1 2; 6 0.0 complete 6";
    let data = play(&[(&task, &[(0, &[0], 5), (1, &[1, 2], 20)])], Overheads::ZERO, script);
    assert_eq!((stalls(&data), data.jobs[0].waited_ns), (vec![], 0));
}

#[test]
fn an_overrun_on_another_core_is_to_blame_only_if_a_split_task_joins_the_cores() {
    let (single, pair) = (parallel("single", 1), parallel("pair", 2));
    // The victim, task 2, waits behind task 1 on core 0, while task 0 overruns on core 1.
    let script = "0 0.0 release 0; 0 0.0 start 0 1; 0 2.0 release 0; 0 2.0 start 0 0
        1 2.0 preempt 0 0; 1 1.0 release 1; 1 1.0 start 0 0; 2.5 0.0 overrun 0 2.5
        3 1.0 finish 0 0 2; 3 2.0 resume 0 0; 4 2.0 finish 0 0 2; 4 2.0 complete 4";
    let cause = |hog_close, second: (&Task, &[Step])| {
        let tasks =
            [(&single, &[(1, &[0][..], hog_close)][..]), second, (&single, &[(0, &[0], 3)])];
        play(&tasks, Overheads::ZERO, script).incidents[0].cause
    };
    let (whole, split): (&[Step], &[Step]) = (&[(0, &[0], 2)], &[(0, &[0], 2), (1, &[1], 20)]);
    assert_eq!(cause(3, (&single, whole)), Cause::Unknown);
    assert_eq!(cause(3, (&pair, split)), Cause::Overrun);
    assert_eq!(cause(4, (&pair, split)), Cause::Unknown, "it closes after the victim");
}

#[test]
fn a_late_timer_excuses_a_late_release_only_on_a_core_of_the_task() {
    let task = parallel("t", 1);
    let with_stall_of = |core| {
        let script = format!(
            "30 - stall {core} 30; 30 0.0 release 0; 30 0.0 start 0 0; 32 0.0 finish 0 0 2
            32 0.0 complete 32"
        );
        play(&[(&task, &[(0, &[0], 20)])], Overheads::default(), &script).incidents[0].cause
    };
    assert_eq!([with_stall_of(0), with_stall_of(1)], [Cause::Stall, Cause::LateRelease]);
}

#[test]
fn an_end_that_is_counted_late_moves_neither_the_release_nor_the_end() {
    let script = "5 0.0 release 5; 5 0.0 start 0 0; 5 0.0 start 1 1; 7 0.0 finish 0 0 2
        7 0.0 finish 1 1 2; 7.5 0.0 complete 2";
    let steps: &[Step] = &[(0, &[0], 20), (1, &[1], 20)];
    let data = play(&[(&parallel("t", 2), steps)], Overheads::ZERO, script);
    assert_eq!((data.jobs[0].release_ns, data.jobs[0].end_ns), (5_000_000, Some(7_000_000)));
    assert_eq!(data.tasks[0].worst_job_ns, Some((5_000_000, 7_000_000)));
}

#[test]
fn a_release_that_is_prepared_in_advance_neither_waits_nor_costs_before_its_time() {
    let script =
        "4.9 0.0 release 5; 5.01 0.0 start 0 0; 7.01 0.0 finish 0 0 2; 7.01 0.0 complete 2.01";
    let data = play(&[(&parallel("t", 1), &[(0, &[0], 2)])], Overheads::ZERO, script);
    assert_eq!((data.jobs[0].release_ns, data.jobs[0].waited_ns), (5_000_000, 10_000));
    assert_eq!((data.incidents[0].cause, data.incidents[0].amount_ns), (Cause::Overheads, 10_000));
}

#[test]
fn a_simulation_is_recorded_with_the_placements_of_its_verdict() {
    // Global EDF would run the two side by side.
    let tasks = [parallel("a", 2).with_core(1), chain("b", &[1, 1], 10).with_core(1)];
    let verdict = Admission::new(2).policy(Policy::Lanes).check(&tasks);
    let to_the_end = |_: &_| ControlFlow::Continue(());
    let (stats, Recording(data)) =
        Recorder::new().simulate(&Simulator::new(2), &tasks, &verdict, ms(100), to_the_end);
    assert_eq!(Nanos::from(stats[0].response().max()), Nanos::micros(6000));
    assert!(data.spans.len() == 30 && data.spans.iter().all(|span| span.core == 1));
    assert_eq!((&*data.setting.policy, &*data.setting.test), ("lanes", "lanes"));
    assert_eq!(data.tasks[1].placement.as_ref().unwrap().steps[0].nodes, [0, 1]);
    assert_eq!((stalls(&data), data.incidents), (vec![], vec![]));
}
