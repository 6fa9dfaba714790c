//! A real run's trace under lanes, replayed against their rule. It shares no code with the scheduler.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use dagrt::model::{Cores, Dag, Node, OnOverrun, Policy, Task};
use dagrt::trace::TraceEvent;
use dagrt::units::{ms, us};
use dagrt::{Runtime, RuntimeBuilder, TaskBuilder, TaskHandle};
use dagrt_testkit::{eventually, realtime_turn, scaled};

use crate::common::{LONG, realtime};
use crate::replay::{SWITCH_LATENCY, Step, Verb, step};

/// A subtask as its task's placement has it.
#[derive(Clone)]
struct Placed {
    core: usize,
    close: Duration,
    /// Its predecessors, and the one before it in its lane.
    after: Vec<usize>,
}

#[derive(Clone)]
struct Plan {
    home: usize,
    subtasks: Vec<Placed>,
}

fn plan(handle: &TaskHandle) -> Plan {
    let (dag, placement) = (handle.task().dag(), handle.placement().unwrap());
    let (mut subtasks, mut last) = (vec![None; dag.nodes().len()], HashMap::new());
    for step in placement.steps() {
        for &node in step.nodes() {
            let before = last.insert(step.core(), node);
            let after = dag.predecessors(node).iter().chain(&before).map(|it| it.index()).collect();
            subtasks[node.index()] =
                Some(Placed { core: step.core().index(), close: step.close(), after });
        }
    }
    Plan { home: placement.home().index(), subtasks: subtasks.into_iter().flatten().collect() }
}

#[derive(Debug)]
struct Ready {
    /// The absolute close, the task and the subtask.
    rank: (Duration, usize, usize),
    core: usize,
    /// Its own core has heard of it. News from another core takes time.
    is_known: bool,
    has_core: bool,
}

/// Returns how long the median switch took, or the first step that broke the rule.
fn replay(plans: &[Plan], steps: &[Step]) -> Result<Duration, String> {
    let mut dag_jobs = vec![(Duration::ZERO, Vec::new()); plans.len()];
    let (mut ready, mut wrong_since, mut switches) =
        (Vec::<Ready>::new(), HashMap::new(), Vec::new());
    for &Step { time, verb, task, node, core } in steps {
        let fault = |what: &str, ready: &[Ready]| {
            Err(format!("{what}: {verb:?} {task}.{node} with {ready:?}"))
        };
        let (plan, (release, finished)) = (&plans[task], &mut dag_jobs[task]);
        let here = plan.subtasks[node].core;
        if let Verb::Release(nominal) = verb {
            if ready.iter().any(|job| job.rank.1 == task) {
                return fault("a dag-job began before the last one ended", &ready);
            }
            (*release, *finished) = (nominal, Vec::new());
        } else {
            let Some(at) = ready.iter().position(|job| (job.rank.1, job.rank.2) == (task, node))
            else {
                return fault("the job is not ready", &ready);
            };
            let rivals =
                || ready.iter().filter(|job| job.core == here && job.rank != ready[at].rank);
            let better = || rivals().filter(|job| job.rank < ready[at].rank);
            match verb {
                _ if core.is_some_and(|core| core != here) => {
                    return fault("it is on another core", &ready);
                }
                Verb::Preempt if better().next().is_none() => {
                    return fault("the highest was preempted", &ready);
                }
                Verb::Start | Verb::Resume if rivals().any(|job| job.has_core) => {
                    return fault("another job has that core", &ready);
                }
                Verb::Start | Verb::Resume if better().any(|job| job.is_known) => {
                    return fault("it is not the highest", &ready);
                }
                Verb::Start if time < *release => {
                    return fault("it starts before its release", &ready);
                }
                Verb::Finish => finished.push(ready.swap_remove(at).rank.2),
                _ => (ready[at].is_known, ready[at].has_core) = (true, verb != Verb::Preempt),
            }
        }
        for (index, Placed { core, close, after }) in plan.subtasks.iter().enumerate() {
            let is_readied = match verb {
                Verb::Release(_) => after.is_empty(),
                Verb::Finish => {
                    after.contains(&node) && after.iter().all(|it| finished.contains(it))
                }
                _ => false,
            };
            let is_local = after.iter().all(|&it| plan.subtasks[it].core == *core);
            let is_known = is_local && (!after.is_empty() || plan.home == *core);
            let rank = (*release + *close, task, index);
            ready.extend(is_readied.then_some(Ready {
                rank,
                core: *core,
                is_known,
                has_core: false,
            }));
        }
        for core in plan.subtasks.iter().map(|placed| placed.core) {
            let best = ready.iter().filter(|job| job.core == core).min_by_key(|job| job.rank);
            if best.is_none_or(|job| job.has_core) {
                switches.extend(wrong_since.remove(&core).map(|since| time - since));
            } else {
                wrong_since.entry(core).or_insert(time);
            }
        }
    }
    switches.sort_unstable();
    if ready.is_empty() {
        Ok(switches[switches.len() / 2])
    } else {
        Err("jobs were left over".into())
    }
}

/// A fork-join with a branch on each of `cores`, which forks on the first and joins on the last.
fn spread(name: &str, cores: &[usize], wcet: u64, period: u64) -> Task {
    let mut dag = Dag::builder();
    let mut node =
        |name: String, core, wcet| dag.node(Node::new(name, scaled(us(wcet))).with_core(core));
    let [fork, join] = [("fork", cores[0]), ("join", cores[cores.len() - 1])]
        .map(|(name, core)| node(name.into(), core, 200));
    let branches: Vec<_> = cores
        .iter()
        .enumerate()
        .map(|(index, &core)| node(index.to_string(), core, wcet))
        .collect();
    branches.into_iter().for_each(|branch| _ = dag.edge(fork, branch).edge(branch, join));
    let task = Task::new(name, dag.build().unwrap(), scaled(us(period))).unwrap();
    // No demotion then changes a rank, whatever the host does.
    task.with_on_overrun(OnOverrun::Observe)
}

/// Runs until the last task has been preempted often.
fn run(builder: RuntimeBuilder, tasks: &[Task]) -> (Vec<Plan>, Vec<Step>) {
    let steps = Arc::<Mutex<Vec<Step>>>::default();
    let sink = steps.clone();
    let trace =
        move |events: &[TraceEvent]| sink.lock().unwrap().extend(events.iter().filter_map(step));
    let runtime = builder.policy(Policy::Lanes).trace(trace).start().unwrap();
    let handles = runtime
        .force_all(tasks.iter().map(|task| TaskBuilder::from_task(task).build().unwrap()))
        .unwrap();
    eventually("jobs are preempted", || {
        std::thread::sleep(ms(50));
        handles.last().unwrap().stats().preemptions() >= 15
    });
    runtime.shutdown(LONG).unwrap();
    let steps = std::mem::take(&mut *steps.lock().unwrap());
    assert!(steps.is_sorted_by_key(|step| step.time));
    (handles.iter().map(plan).collect(), steps)
}

/// Shows that the replay can fail: it refuses the trace under other plans, and once it is doctored.
fn assert_faults_are_found(plans: &[Plan], steps: &[Step]) {
    let doctored = |change: fn(&mut Placed)| {
        let mut plans = plans.to_vec();
        plans.last_mut().unwrap().subtasks.iter_mut().for_each(change);
        replay(&plans, steps).unwrap_err()
    };
    assert!(doctored(|placed| placed.close = Duration::ZERO).contains("highest"));
    let mut moved = plans.to_vec();
    moved.iter_mut().flat_map(|plan| &mut plan.subtasks).for_each(|placed| placed.core += 100);
    assert!(replay(&moved, steps).unwrap_err().contains("another core"));
    let is_switch = |step: &Step| matches!(step.verb, Verb::Preempt | Verb::Resume);
    let unpreempted: Vec<Step> = steps.iter().copied().filter(|step| !is_switch(step)).collect();
    assert!(replay(plans, &unpreempted).is_err());
}

#[test]
fn a_run_under_lanes_follows_their_rule_and_a_doctored_trace_does_not() {
    let Some(_turn) = realtime_turn() else { return };
    let tasks = [
        spread("fast", &[1], 100, 3900),
        spread("wide", &[0, 1, 0], 400, 7100),
        spread("slow", &[1, 0], 6000, 31_000),
    ];
    let (plans, steps) = run(realtime(2), &tasks);
    let median_switch = replay(&plans, &steps).unwrap();
    assert!(median_switch <= scaled(SWITCH_LATENCY), "{median_switch:?}");
    assert_faults_are_found(&plans, &steps);
}

/// Each core has a CPU to itself on a machine with eight. On a smaller one they share.
#[test]
fn a_run_on_eight_lanes_follows_their_rule() {
    let Some(_turn) = realtime_turn() else { return };
    let cpus = Cores::All.cpus().unwrap().into_iter().cycle().take(8).collect();
    let tasks = [
        spread("fast", &[3, 6], 300, 6700),
        spread("wide", &[0, 1, 2, 3, 4, 5, 6, 7], 500, 17_300),
        spread("slow", &[7, 6, 5, 4, 3, 2, 1, 0], 9000, 71_000),
    ];
    let (plans, steps) = run(Runtime::builder().cores(Cores::Ids(cpus)).share_cpus(true), &tasks);
    assert!((0..8).all(|core| steps.iter().any(|step| step.core == Some(core))));
    replay(&plans, &steps).unwrap();
    assert_faults_are_found(&plans, &steps);
}
