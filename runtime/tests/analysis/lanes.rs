//! Admission under lanes. The conditions are checked here again, by code that shares nothing with it.

use std::collections::BTreeSet;
use std::time::Duration;

use dagrt::analysis::{Admission, Condition, Overheads, Verdict};
use dagrt::model::{Node, Placement, Policy, Task, Watch, limits};
use dagrt::units::{ms, us};
use fastrand::Rng;

use crate::sets::{ns, random, task, ticks};

pub fn lanes(cores: usize) -> Admission {
    Admission::new(cores).policy(Policy::Lanes)
}

fn ideal(cores: usize) -> Admission {
    lanes(cores).overheads(Overheads::ZERO)
}

pub fn change_nodes(task: &Task, mut change: impl FnMut(usize, Node) -> Node) -> Task {
    let dag = task.dag().map_nodes(|id, node| change(id.index(), node.clone()));
    task.clone().with_dag(dag.unwrap())
}

/// Pins some tasks and subtasks to cores below `cores`, and puts some subtasks on one thread.
pub fn with_pins(rng: &mut Rng, tasks: Vec<Task>, cores: usize) -> Vec<Task> {
    let pin = |task: Task| {
        let task = if rng.u32(..8) == 0 { task.with_core(rng.usize(..cores)) } else { task };
        change_nodes(&task, |_, node| match rng.u32(..12) {
            0 => node.with_core(rng.usize(..cores)),
            1 => node.with_same_thread(true),
            _ => node,
        })
    };
    tasks.into_iter().map(pin).collect()
}

fn cores_of(placement: &Placement) -> BTreeSet<usize> {
    placement.steps().iter().map(|step| step.core().index()).collect()
}

/// What the executor needs of every placement. Returns each subtask's step.
fn assert_runnable(task: &Task, placement: &Placement, cores: usize) -> Vec<usize> {
    let (dag, steps) = (task.dag(), placement.steps());
    let (mut step_of, mut threads) = (vec![None; dag.nodes().len()], BTreeSet::new());
    let mut closes = vec![Duration::ZERO; cores];
    assert!(placement.home().index() < cores);
    for (index, step) in steps.iter().enumerate() {
        assert!(std::mem::replace(&mut closes[step.core().index()], step.close()) < step.close());
        for &id in step.nodes() {
            for before in dag.predecessors(id) {
                let before: usize = step_of[before.index()].unwrap();
                assert!(steps[before].core() == step.core() || id == step.nodes()[0]);
            }
            assert_eq!(step_of[id.index()].replace(index), None);
            threads.extend(dag.node(id).same_thread().then_some(step.core()));
        }
    }
    assert!(threads.len() <= 1);
    step_of.into_iter().map(Option::unwrap).collect()
}

/// The conditions that an ideal machine needs, and that `verdict` breaks.
fn broken(tasks: &[Task], verdict: &Verdict) -> Vec<Condition> {
    let (mut rates, mut broken) = (vec![0.0; verdict.cores()], Vec::new());
    for (index, task) in tasks.iter().enumerate() {
        let (dag, placement) = (task.dag(), verdict.placement(index).unwrap());
        let (step_of, steps) = (assert_runnable(task, placement, rates.len()), placement.steps());
        let mut lanes = vec![(Duration::ZERO, 0.0); rates.len()];
        for (at, step) in steps.iter().enumerate() {
            let (closed, rate) = &mut lanes[step.core().index()];
            assert!(*closed <= step.open() && step.open() < step.close());
            let cost: Duration = step.nodes().iter().map(|&id| dag.node(id).wcet()).sum();
            *rate = cost.div_duration_f64(step.close() - step.open()).max(*rate);
            *closed = step.close();
            broken.extend((step.close() > task.deadline()).then_some(Condition::Deadline));
            for &id in step.nodes() {
                let pin = dag.node(id).core().or(task.core());
                assert!(pin.is_none_or(|pin| pin == step.core().index()));
                let mut before = dag.predecessors(id).iter().map(|it| step_of[it.index()]);
                let is_early = before.any(|it| it != at && steps[it].close() > step.open());
                broken.extend(is_early.then_some(Condition::Edges));
            }
        }
        rates.iter_mut().zip(lanes).for_each(|(sum, (_, rate))| *sum += rate);
    }
    broken.extend(rates.iter().any(|&rate| rate > 1.0 + 1e-12).then_some(Condition::Rates));
    broken.dedup();
    broken
}

#[test]
fn an_admitted_set_meets_every_condition_and_a_rejected_one_can_still_run() {
    let mut rng = Rng::with_seed(1);
    let (mut split, mut rejected) = (0, 0);
    for round in 0..300 {
        let (tasks, cores) = (random(&mut rng, 1000), rng.usize(1..=3));
        let tasks = if round % 2 == 0 { with_pins(&mut rng, tasks, cores + 1) } else { tasks };
        let verdict = ideal(cores).check(&tasks);
        if verdict.admitted() {
            assert_eq!(broken(&tasks, &verdict), [], "{tasks:?}");
        }
        rejected += usize::from(!verdict.admitted());
        for (index, task) in tasks.iter().enumerate() {
            let placement = verdict.placement(index).unwrap();
            assert_runnable(task, placement, cores);
            split += usize::from(verdict.admitted() && placement.steps().len() > 1);
        }
        if round % 8 == 1 {
            assert_eq!(ideal(cores).admits(&tasks), verdict.admitted());
            assert_eq!(ideal(cores).check(&tasks).placement(0), verdict.placement(0));
        }
    }
    assert!(split > 30 && rejected > 30, "{split} {rejected}");
}

#[test]
fn without_a_condition_the_search_breaks_that_one_and_no_other() {
    let mut rng = Rng::with_seed(2);
    for &condition in Condition::ALL {
        let mut breaks = 0;
        for _ in 0..60 {
            let tasks = random(&mut rng, 1000);
            let verdict = ideal(2).check_without(&tasks, condition);
            let broken = if verdict.admitted() { broken(&tasks, &verdict) } else { Vec::new() };
            assert!(broken.iter().all(|&it| it == condition), "{condition:?}: {broken:?}");
            breaks += broken.len();
        }
        assert!(breaks > 0, "{condition:?}");
    }
}

#[test]
fn rates_that_add_up_to_one_are_admitted_and_a_nanosecond_more_is_not() {
    let third = |scale: u64, more| task(3 * scale, &[scale + more], &[]);
    let set = |more| [third(7, 0), third(1_000_003, 0), third(28_000_000_000_000, more)];
    assert!(ideal(1).admits(&set(0)));
    assert!(!ideal(1).admits(&set(1)));
}

#[test]
fn light_tasks_stay_whole_and_spread_over_the_cores() {
    let tasks = [30, 30, 20, 20, 20].map(|wcet| task(200, &[wcet, wcet], &[]));
    let verdict = ideal(2).check(&tasks);
    assert!((0..5).all(|index| verdict.placement(index).unwrap().steps().len() == 1));
    assert!((0..2).all(|core| (verdict.core_load(core).unwrap() - 0.6).abs() < 1e-9));
}

#[test]
fn a_task_that_would_nearly_fill_one_core_is_split_over_two() {
    let verdict = ideal(2).check(&[task(1000, &[480, 480], &[])]);
    assert_eq!(cores_of(verdict.placement(0).unwrap()).len(), 2);
}

#[test]
fn a_step_pays_one_dispatch_and_one_preemption_and_then_continuations() {
    let chain = task(10_000_000, &[1_000_000; 3], &[(0, 1), (1, 2)]);
    let charged = |task: Task| lanes(2).check(&[task]).charged_volume(0).unwrap() - ms(3);
    assert_eq!(charged(chain.clone()), us(80 + 120 + 2 * 50));
    let on_thread = change_nodes(&chain, |at, node| node.with_same_thread(at > 0));
    assert_eq!(charged(on_thread), us(80 + 120 + 2 * 50 + 2 * 120));
    // Three steps, of which two wake the other core.
    let across = change_nodes(&chain, |at, node| node.with_core(at % 2));
    assert_eq!(charged(across), us(3 * (80 + 120) + 2 * 8));
    // Only the first branch on the far core waits for the fork. The last tells the home of the end.
    let fork = task(10_000_000, &[750_000; 4], &[(0, 1), (0, 2), (0, 3)]);
    let far = change_nodes(&fork, |at, node| node.with_core(at.min(1)));
    assert_eq!(charged(far), us(2 * (80 + 120) + 2 * 50 + 2 * 8));
}

#[test]
fn pins_that_cannot_hold_are_rejected_by_name() {
    let pair = task(100, &[1, 1], &[]);
    let why = |admission: Admission, task: Task| {
        admission.check(&[pair.clone(), task]).rejection().unwrap().to_string()
    };
    let torn = change_nodes(&pair, |at, node| node.with_core(at).with_same_thread(true));
    let beyond = change_nodes(&pair, |at, node| node.with_core(2 * at));
    let global = Admission::new(2).overheads(Overheads::ZERO);
    let on_thread = change_nodes(&pair, |at, node| node.with_same_thread(at == 1));
    for (text, part) in [
        (
            why(ideal(2), pair.clone().with_core(2)),
            "it is pinned to core 2, but the last core is 1",
        ),
        (why(ideal(2), beyond), "subtask `n1` is pinned to core 2"),
        (why(ideal(2), torn), "`n1` is pinned to core 1, but the thread"),
        (
            why(global.clone(), pair.clone().with_core(0)),
            "it has `core`, which needs `policy: lanes`",
        ),
        (why(global, on_thread), "subtask `n1` has `same_thread`"),
    ] {
        assert!(text.contains(part), "{text}");
    }
}

#[test]
fn a_rejection_names_the_task_without_room_and_the_core_that_it_would_overfill() {
    let verdict = ideal(2).check(&[70, 60, 50].map(|wcet| task(100, &[wcet], &[])));
    let rejection = verdict.rejection().unwrap();
    assert!(rejection.to_string().contains("would be overfull in a window of 100"), "{rejection}");
    assert_eq!((rejection.task(), rejection.supply()), (Some(2), Some(1.0)));
    assert!((rejection.demand().unwrap() - 1.1).abs() < 1e-9);
}

#[test]
fn extreme_times_and_overheads_do_not_overflow() {
    let day = limits::DURATION.as_nanos() as u64;
    let fork = [(0, 1), (0, 2), (1, 3), (2, 3)];
    let shapes = [(day, day), (day, 0), (1, day), (1, 0), (day, day / 4)];
    let tasks = shapes.map(|(period, wcet)| task(period, &[wcet; 4], &fork));
    let huge = Overheads::ZERO.with_dispatch(Duration::MAX).with_preemption(Duration::MAX);
    let late = Overheads::ZERO.with_release_jitter(Duration::MAX);
    for overheads in [Overheads::ZERO, Overheads::default(), huge, late] {
        for cores in [1, 2, limits::CORES] {
            let admission = lanes(cores).overheads(overheads);
            let verdict = admission.check(&tasks);
            assert!(!verdict.admitted());
            for (index, task) in tasks.iter().enumerate() {
                assert_runnable(task, verdict.placement(index).unwrap(), cores);
            }
            let fits = overheads.dispatch() < ms(1) && overheads.release_jitter() < ms(1);
            assert_eq!(admission.check(&tasks[1..2]).admitted(), fits);
        }
    }
    assert!(ideal(1).check(&[]).admitted() && !ideal(0).check(&[]).admitted());
    assert_eq!(ideal(1).check(&[task(4, &[0; 4], &fork)]).response_bound(0), Some(ns(4)));
}

#[test]
fn a_bound_counts_only_the_work_that_can_close_sooner() {
    let tasks = [task(10, &[2], &[]), task(100, &[30], &[]), task(1000, &[100], &[])];
    let verdict = ideal(1).check(&tasks);
    // The last waits for two dag-jobs of the second and for 20 of the first.
    assert_eq!([0, 1, 2].map(|it| verdict.response_bound(it).unwrap()), [2, 38, 200].map(ns));
}

#[test]
fn a_split_task_alone_is_bounded_by_its_critical_path_and_not_by_its_closes() {
    let fork = task(1000, &[10, 100, 100, 10], &[(0, 1), (0, 2), (1, 3), (2, 3)]);
    let split = change_nodes(&fork, |at, node| node.with_core(usize::from(at == 2)));
    assert_eq!(ideal(2).check(&[split]).response_bound(0), Some(ns(120)));
}

#[test]
fn many_tasks_and_a_wide_dag_are_placed_and_bounded() {
    let many: Vec<Task> = (0..5000).map(|i| task(1_000_000 + i * 7919, &[1000], &[])).collect();
    assert!(ideal(4).check(&many).response_bound(4999).unwrap() < many[4999].deadline() / 2);
    let edges: Vec<_> = (1..5000).map(|to| (to / 2, to)).filter(|(from, to)| from != to).collect();
    assert!(ideal(limits::CORES).admits(&[task(50_000, &[1000; 5000], &edges)]));
}

#[test]
fn a_home_is_interrupted_once_more_for_a_handler_and_for_an_end_on_another_core() {
    let load = |task: Task| {
        let verdict = lanes(2).check(&[task]);
        let loads: f64 = (0..2).map(|core| verdict.core_load(core).unwrap()).sum();
        ticks(ms(10).mul_f64(loads + 1e-9) - verdict.charged_volume(0).unwrap())
    };
    let pair = task(10_000_000, &[1_000_000; 2], &[]);
    assert_eq!(load(pair.clone()), 80);
    assert_eq!(load(pair.clone().with_handles(Watch::new("other").unwrap()).unwrap()), 2 * 80);
    // The release with its call to the other core, the end, and the other lane's own.
    assert_eq!(load(change_nodes(&pair, |at, node| node.with_core(at))), 88 + 80 + 80);
}

#[test]
fn an_urgent_step_waits_for_the_calls_of_a_fork_that_closes_later() {
    let bound = |branches: usize| {
        let edges = Vec::from_iter((1..=branches).map(|to| (0, to)));
        let fork = task(1_000_000_000, &vec![1_000_000; branches + 1], &edges);
        let fork = change_nodes(&fork, |at, node| node.with_core(at));
        let urgent = task(5_000_000, &[100_000], &[]).with_core(0);
        ticks(lanes(32).check(&[urgent, fork]).response_bound(0).unwrap())
    };
    // Ten calls are one dispatch, which is counted anyway.
    assert_eq!([bound(10), bound(31)], [bound(2), bound(2) + 21 * 8]);
}

#[test]
fn a_step_that_a_release_readies_on_another_core_opens_after_all_releases_at_its_home() {
    let sources = task(100_000_000, &[1000, 1000], &[]);
    let mut tasks = vec![change_nodes(&sources, |index, node| node.with_core(index))];
    for core in 0..2 {
        tasks.extend(std::iter::repeat_n(task(23_500_000, &[10_000], &[]).with_core(core), 20));
    }
    let queue = Overheads::default().release_jitter() + 21 * Overheads::default().dispatch();
    for count in [1, 5, 41] {
        let verdict = lanes(2).check(&tasks[..count]);
        let placement = verdict.placement(0).unwrap();
        let sent = placement.steps().iter().find(|step| step.core() != placement.home()).unwrap();
        assert!(verdict.admitted() && (sent.open() >= queue) == (count == 41), "{verdict:?}");
        assert!(verdict.response_bound(0) > Some(sent.open()));
    }
}
