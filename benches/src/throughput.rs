//! What a subtask costs: the time from the start of a DAG's source to the end of its sink.

use std::time::Duration;

use dagrt::BoxError;
use dagrt::model::{Idle, Policy, Task};
use dagrt::units::{ms, us};

use crate::Options;
use crate::peers::{Executor, Outcome, ours};
use crate::repeats::{Repeats, percentile};
use crate::report::{Report, Table, Target};
use crate::workload::{Probe, fork_joins, halved};

/// A run lasts this long, and for at least [`LEAST_RELEASES`].
const DURATION: Duration = ms(400);
const LEAST_RELEASES: u32 = 30;
const NONE: Duration = Duration::ZERO;

fn chain() -> Task {
    fork_joins("chain", ms(3), 999, 0, NONE, NONE)
}

/// The repeats, and CPUs that halt unless the options say otherwise.
fn asleep(options: &Options) -> (usize, Idle) {
    (options.repeats, options.idle.unwrap_or(Idle::Sleep))
}

/// One executor's median makespan in each repeat.
struct Makespans {
    executor: Executor,
    times: Repeats,
    is_forced: bool,
}

impl Makespans {
    /// dagrt's policy, and whether its test admitted the task.
    fn label(&self) -> String {
        let Executor::Dagrt(policy) = self.executor else { return String::new() };
        format!("{policy}{}", if self.is_forced { " (forced)" } else { "" })
    }

    fn as_peer(&self) -> (&str, &Repeats) {
        (self.executor.name(), &self.times)
    }
}

/// dagrt's and then the peers', in nanoseconds over `divisor`. The repeats are interleaved.
fn makespans(
    task: impl Fn(Executor) -> Task,
    executors: &[Executor],
    (repeats, idle): (usize, Idle),
    divisor: f64,
) -> Result<(Vec<Makespans>, Vec<Makespans>), BoxError> {
    let new = |&executor| Makespans { executor, times: Repeats::default(), is_forced: false };
    let mut all: Vec<Makespans> = executors.iter().map(new).collect();
    for _ in 0..repeats {
        for Makespans { executor, times, is_forced } in &mut all {
            times.add(|| {
                let task = task(*executor);
                let probes = [Probe::new(&task, DURATION.max(task.period() * LEAST_RELEASES))];
                *is_forced |= executor.run(&probes, idle)? == Outcome::Forced;
                Ok(percentile(&probes[0].makespans(), 50.0) / divisor)
            })?;
        }
    }
    Ok(all.into_iter().partition(|each| matches!(each.executor, Executor::Dagrt(_))))
}

/// The first peer is the one that the target is against. The others stand beside the first policy.
fn add_rows(
    report: &mut Report,
    (measure, unit): (&str, &str),
    (ours, peers): &(Vec<Makespans>, Vec<Makespans>),
    most: f64,
) {
    let mut add = |table, ours: &Makespans, peer: &Makespans, target| {
        let measure = format!("{measure}, {}", ours.label());
        report.against(table, &measure, unit, &ours.times, peer.as_peer(), target);
    };
    ours.iter().for_each(|ours| add(Table::Targets, ours, &peers[0], Target::AtMost(most)));
    peers[1..].iter().for_each(|peer| add(Table::OtherPeers, &ours[0], peer, Target::None));
}

pub fn empty_subtasks(options: &Options, report: &mut Report) -> Result<(), BoxError> {
    let executors = options.executors(&[Executor::Tbb, Executor::Rayon, Executor::Tokio]);
    let shapes = [
        (
            "Empty subtask, 1,000-wide fork-join",
            fork_joins("wide", ms(3), 1, 1000, NONE, NONE),
            1.0,
        ),
        ("Empty subtask, chain of 1,000", chain(), 1.5),
    ];
    for (measure, task, most) in shapes {
        let subtasks = task.dag().nodes().len() as f64;
        let figures = makespans(|_| task.clone(), &executors, asleep(options), subtasks)?;
        add_rows(report, (measure, " ns"), &figures, most);
    }
    Ok(())
}

pub fn short_subtasks(options: &Options, report: &mut Report) -> Result<(), BoxError> {
    let task = fork_joins("stages", ms(20), 10, 32, us(10), us(10));
    // Admission looks for a placement that is on time and not for the fastest, so it is told.
    let task = |executor| match executor {
        Executor::Dagrt(Policy::Lanes) => halved(&task),
        _ => task.clone(),
    };
    // The kernel refuses `SCHED_DEADLINE` reservations for so many threads.
    let peers = [Executor::Tbb, Executor::Rayon, Executor::Tokio, Executor::FifoThreads];
    for idle in options.idle.map_or(vec![Idle::Sleep, Idle::Awake], |idle| vec![idle]) {
        let mut figures =
            makespans(task, &options.executors(&peers), (options.repeats, idle), 1000.0)?;
        figures.1.sort_by(|a, b| a.times.median().total_cmp(&b.times.median()));
        let measure = format!("Makespan with 10 us subtasks, `{idle}`");
        add_rows(report, (&measure, " us"), &figures, 1.02);
    }

    if options.policies().contains(&Policy::Global) {
        // With both cores taking turns, nearly all of the time between two subtasks is under the lock.
        let (width, work) = (1000, us(2));
        let task = |_| fork_joins("turns", ms(4), 1, width, work, NONE);
        let global = [Executor::Dagrt(Policy::Global)];
        let (per_core, _) = makespans(task, &global, asleep(options), width as f64 / 2.0)?;
        let between = per_core[0].times.map(|time| time - work.as_nanos() as f64);
        let measure = "Time between 2 us subtasks while two cores share global EDF's queue";
        report.alone(Table::Costs, measure, " ns", &between, Target::None);
    }
    Ok(())
}

/// A subtask makes two events, its start and its end.
pub fn tracing(options: &Options, report: &mut Report) -> Result<(), BoxError> {
    let task = chain();
    let events = 2.0 * task.dag().nodes().len() as f64;
    for policy in options.policies() {
        let (mut plain, mut traced) = (Repeats::default(), Repeats::default());
        let builder = || ours::builder(policy, Idle::Sleep);
        let makespan = |builder: dagrt::RuntimeBuilder| {
            let probes = [Probe::new(&task, DURATION)];
            ours::run(&builder.start()?, &probes)?;
            Ok(percentile(&probes[0].makespans(), 50.0))
        };
        for _ in 0..options.repeats {
            plain.add(|| makespan(builder()))?;
            traced.add(|| makespan(builder().trace(|events| _ = std::hint::black_box(events))))?;
        }
        let each = traced.with(&plain, |traced, plain| (traced - plain) / events);
        let measure = format!("Tracing, for each event, {policy}");
        report.alone(Table::Costs, &measure, " ns", &each, Target::AtMost(50.0));
    }
    Ok(())
}
