//! The parts that need no threads: the state machine alone, admission, and the simulator.

use std::hint::black_box;
use std::ops::Range;
use std::time::{Duration, Instant};

use dagrt::analysis::{Admission, Overheads, Test};
use dagrt::model::{Policy, Task};
use dagrt::simulator::Simulator;
use dagrt::units::{ms, us};

use crate::model::{self, CoreId, Nanos, Order, TaskId};
use crate::repeats::Repeats;
use crate::report::{Report, Table, Target};
use crate::scheduler::{DagJob, Progress, Scheduler, Slot};
use crate::workload::fork_joins;

fn timed(repeats: usize, mut figure: impl FnMut(Instant) -> f64) -> Repeats {
    Repeats::of(repeats, || figure(Instant::now()))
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
pub fn decisions(repeats: usize, report: &mut Report) {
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
        report.alone(
            Table::Offline,
            &format!("Completion and decisions, {tasks} tasks on {cores} cores"),
            " ns",
            cost,
            Target::None,
        );
    }
    let logarithmic = (10.0 * 64_000f64.ln() / 20f64.ln()).round() / 10.0;
    report.alone(
        Table::Offline,
        "Growth from the first to the last, 3,200 times the size",
        "x",
        &costs[8].over(&costs[0]),
        Target::AtMost(logarithmic),
    );
}

/// Tasks with these numbers, of `1 + stages * (width + 1)` subtasks, with `load` cores of work among them.
fn set(numbers: Range<usize>, stages: usize, width: usize, load: f64) -> Vec<Task> {
    let (mut random, count) = (fastrand::Rng::with_seed(2), numbers.len());
    let task = |index: usize| {
        let period = us(random.u64(50_000..200_000));
        let work = period
            .mul_f64((0.5 + random.f64()) * load / (count * (1 + stages * (width + 1))) as f64);
        fork_joins(&index.to_string(), period, stages, width, work, work)
    };
    numbers.map(task).collect()
}

/// The milliseconds that `ask` takes at the slowest of so many `loads`, near the edge of admission.
/// With overheads so many small subtasks are soon rejected at a glance, so it is also tried without.
fn slowest(
    repeats: usize,
    admission: &Admission,
    loads: u32,
    make: impl Fn(f64) -> Vec<Task>,
    ask: fn(&Admission, &[Task]) -> bool,
) -> Repeats {
    let admissions = [admission.clone(), admission.clone().overheads(Overheads::ZERO)];
    let milliseconds = |repeats, admission: &Admission, load: f64| {
        let tasks = make(load);
        timed(repeats, |start| {
            black_box(ask(admission, &tasks));
            start.elapsed().as_secs_f64() * 1000.0
        })
    };
    let loads = (1..=loads).map(|step| f64::from(step) / f64::from(loads));
    let cases = loads.flat_map(|load| admissions.each_ref().map(|admission| (admission, load)));
    let mut tried: Vec<_> =
        cases.map(|case| (milliseconds(1, case.0, case.1).median(), case)).collect();
    tried.sort_by(|a, b| b.0.total_cmp(&a.0));
    // A stall can put one among the slowest, so several are repeated.
    let times = tried.iter().take(3).map(|&(_, case)| milliseconds(repeats, case.0, case.1));
    times.max_by(|a, b| a.median().total_cmp(&b.median())).unwrap_or_default()
}

fn explain(admission: &Admission, tasks: &[Task]) -> bool {
    admission.check(tasks).admitted()
}

/// Four of the tasks have twelve shares of the load each, so from 75% on they must be split.
pub fn placement(repeats: usize, report: &mut Report) {
    let make = |load: f64| {
        let share = 16.0 * load / 144.0;
        [set(0..4, 1, 18, 48.0 * share), set(4..100, 1, 18, 96.0 * share)].concat()
    };
    let lanes = Admission::new(16).policy(Policy::Lanes);
    let time = slowest(repeats, &lanes, 25, make, explain);
    let measure = "Placing 100 tasks of 20 subtasks in lanes on 16 cores, at its slowest load";
    report.alone(Table::Offline, measure, " ms", &time, Target::AtMost(1000.0));
}

pub fn analysis(repeats: usize, report: &mut Report) {
    let (theorem1, many) = (Admission::new(64), |load| set(0..1000, 1, 3, 64.0 * load));
    let verdict = slowest(repeats, &theorem1, 100, many, Admission::admits);
    report.alone(
        Table::Offline,
        "`theorem1` on 1,000 tasks, at its slowest load",
        " ms",
        &verdict,
        Target::AtMost(10.0),
    );
    let explained = slowest(repeats, &theorem1, 100, many, |admission, tasks| {
        admission.check(tasks).rejection().is_none_or(|it| it.alternative().is_some())
    });
    report.alone(
        Table::Offline,
        "The same with bounds, or the search for a test that admits",
        " ms",
        &explained,
        Target::None,
    );
    let best = slowest(
        repeats,
        &Admission::new(8).test(Test::Best),
        100,
        |load| set(0..50, 7, 6, 8.0 * load),
        explain,
    );
    report.alone(
        Table::Offline,
        "`best` with bounds on 50 tasks of 50 subtasks, at its slowest load",
        " ms",
        &best,
        Target::AtMost(100.0),
    );

    let tasks = set(0..20, 3, 6, 6.0);
    let rate = timed(repeats, |start| {
        let stats = Simulator::new(8).run(&tasks, Duration::from_secs(500));
        let jobs: u64 = stats
            .iter()
            .zip(&tasks)
            .map(|(stats, task)| stats.jobs() * task.dag().nodes().len() as u64)
            .sum();
        jobs as f64 / start.elapsed().as_secs_f64() / 1e6
    });
    report.alone(
        Table::Offline,
        "Subtask jobs simulated each second, 20 tasks on 8 cores",
        " million",
        &rate,
        Target::AtLeast(5.0),
    );
}
