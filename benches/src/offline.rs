//! The parts that need no threads: the state machine alone, admission, and the simulator.

use std::hint::black_box;
use std::time::{Duration, Instant};

use dagrt::analysis::{Admission, Overheads, Test};
use dagrt::model::Task;
use dagrt::simulator::Simulator;
use dagrt::units::{ms, us};

use crate::model::{self, CoreId, Nanos, Order, TaskId};
use crate::scheduler::{DagJob, Progress, Scheduler, Slot};
use crate::table::{self, Repeats, Target};
use crate::workload::fork_joins;

fn timed(repeats: usize, mut figure: impl FnMut(Instant) -> f64) -> Repeats {
    Repeats((0..repeats).map(|_| figure(Instant::now())).collect())
}

/// Nanoseconds for one completion and the decisions that follow it. Every task always has a
/// dag-job pending, so the ready queue is as long as it can be.
fn decision_cost(tasks: usize, cores: usize) -> f64 {
    const STEPS: usize = 400_000;
    let mut dag = model::Dag::builder();
    let ids: Vec<_> = (0..10).map(|i| dag.node(model::Node::new(i.to_string(), us(10)))).collect();
    ids[1..9].iter().for_each(|&branch| _ = dag.edge(ids[0], branch).edge(branch, ids[9]));
    let task = model::Task::new("t", dag.build().expect("a fork-join"), ms(1)).expect("a period");

    let mut random = fastrand::Rng::with_seed(1);
    let mut scheduler = Scheduler::new(0..cores, tasks);
    for slot in (0..tasks).map(Slot::new) {
        scheduler.insert(slot, DagJob::new(TaskId::new(slot.index()), &task, Order::LazyCpath));
        scheduler.begin(slot, Nanos(random.u64(..20 * tasks as u64)));
    }
    let (start, mut steps) = (Instant::now(), 0);
    while steps < STEPS {
        while black_box(scheduler.decide(None)).is_some() {}
        let core = CoreId::new(random.usize(..cores));
        let Some(job) = scheduler.running(core) else { continue };
        steps += 1;
        if scheduler.finish(job, Some(core), false) == Progress::Complete {
            scheduler.begin(job.slot, Nanos(steps as u64 + random.u64(..20 * tasks as u64)));
        }
    }
    start.elapsed().as_nanos() as f64 / STEPS as f64
}

/// If the cost is a + b * log(tasks * cores), it grows from the smallest case to the largest by no
/// more than the ratio of those logarithms.
pub fn decisions(repeats: usize) {
    let sizes = [
        (10, 2),
        (100, 2),
        (1000, 2),
        (10, 8),
        (100, 8),
        (1000, 8),
        (10, 64),
        (100, 64),
        (1000, 64),
    ];
    let costs = sizes.map(|(tasks, cores)| timed(repeats, |_| decision_cost(tasks, cores)));
    for ((tasks, cores), cost) in sizes.iter().zip(&costs) {
        table::alone(
            &format!("Completion and decisions, {tasks} tasks on {cores} cores"),
            " ns",
            cost,
            Target::None,
        );
    }
    let logarithmic = (10.0 * 64_000f64.ln() / 20f64.ln()).round() / 10.0;
    table::alone(
        "Growth from the first to the last, 3,200 times the size",
        "x",
        &costs[8].over(&costs[0]),
        Target::AtMost(logarithmic),
    );
}

/// `count` tasks of `1 + stages * (width + 1)` subtasks, with `load` cores of work among them.
fn set(count: usize, stages: usize, width: usize, load: f64) -> Vec<Task> {
    let mut random = fastrand::Rng::with_seed(2);
    let task = |index: usize| {
        let period = us(random.u64(50_000..200_000));
        let work = period
            .mul_f64((0.5 + random.f64()) * load / (count * (1 + stages * (width + 1))) as f64);
        fork_joins(&index.to_string(), period, stages, width, work, work)
    };
    (0..count).map(task).collect()
}

/// The milliseconds that `ask` takes at the load where it is slowest, near the edge of admission.
/// With overheads so many small subtasks are soon rejected at a glance, so it is also tried without.
fn slowest(
    repeats: usize,
    admission: &Admission,
    make: impl Fn(f64) -> Vec<Task>,
    ask: fn(&Admission, &[Task]) -> bool,
) -> Repeats {
    let admissions = [admission.clone(), admission.clone().overheads(Overheads::ZERO)];
    let milliseconds = |admission: &Admission, tasks: &[Task]| {
        timed(repeats, |start| {
            black_box(ask(admission, tasks));
            start.elapsed().as_secs_f64() * 1000.0
        })
    };
    let sets = (1..=100).map(|percent| make(0.01 * f64::from(percent)));
    let times = sets.flat_map(|tasks| admissions.each_ref().map(|each| milliseconds(each, &tasks)));
    times.max_by(|a, b| a.median().total_cmp(&b.median())).unwrap_or_default()
}

pub fn analysis(repeats: usize) {
    let explain = |admission: &Admission, tasks: &[Task]| admission.check(tasks).admitted();
    let (theorem1, many) = (Admission::new(64), |load| set(1000, 1, 3, 64.0 * load));
    let verdict = slowest(repeats, &theorem1, many, Admission::admits);
    table::alone(
        "`theorem1` on 1,000 tasks, at its slowest load",
        " ms",
        &verdict,
        Target::AtMost(10.0),
    );
    let explained = slowest(repeats, &theorem1, many, explain);
    table::alone(
        "The same with bounds, or the search for a test that admits",
        " ms",
        &explained,
        Target::None,
    );
    let best = slowest(
        repeats,
        &Admission::new(8).test(Test::Best),
        |load| set(50, 7, 6, 8.0 * load),
        explain,
    );
    table::alone(
        "`best` with bounds on 50 tasks of 50 subtasks, at its slowest load",
        " ms",
        &best,
        Target::AtMost(100.0),
    );

    let tasks = set(20, 3, 6, 6.0);
    let rate = timed(repeats, |start| {
        let stats = Simulator::new(8).run(&tasks, Duration::from_secs(500));
        let jobs: u64 = stats
            .iter()
            .zip(&tasks)
            .map(|(stats, task)| stats.jobs() * task.dag().nodes().len() as u64)
            .sum();
        jobs as f64 / start.elapsed().as_secs_f64() / 1e6
    });
    table::alone(
        "Subtask jobs simulated each second, 20 tasks on 8 cores",
        " million",
        &rate,
        Target::AtLeast(5.0),
    );
}
