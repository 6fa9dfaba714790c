//! The scenario of strictly periodic releases, which keeps statistics.

use std::collections::VecDeque;
use std::ops::ControlFlow;
use std::time::Duration;

use super::followers::Followers;
use super::times::Times;
use super::{Scenario, Simulator};
use crate::metrics::TaskStats;
use crate::model::{Nanos, NodeId, Task, TaskId};
use crate::split_mix::mix;
use crate::trace_event::{TraceEvent, TraceKind};

struct Tally {
    stats: TaskStats,
    response: Times,
    release_latency: Times,
    /// The nominal release of a dag-job whose first subtask has not started.
    unstarted: Option<Duration>,
    since_firing: Times,
    /// The number of each unfinished dag-job that was fired, and when.
    fired: VecDeque<(u64, Duration)>,
}

pub(super) struct Periodic<'a> {
    tasks: &'a [Task],
    duration: Duration,
    work_seed: Option<u64>,
    tallies: Vec<Tally>,
    observer: &'a mut dyn FnMut(&TraceEvent) -> ControlFlow<()>,
}

impl<'a> Periodic<'a> {
    pub(super) fn new(
        tasks: &'a [Task],
        duration: Duration,
        simulator: &Simulator,
        observer: &'a mut dyn FnMut(&TraceEvent) -> ControlFlow<()>,
    ) -> Self {
        let followers = Followers::new(tasks);
        let follows = |index| followers.as_ref().is_some_and(|it| it.follows(index));
        let tally = |(index, task): (usize, &Task)| Tally {
            stats: TaskStats {
                longest_deferral: task
                    .handles()
                    .map_or(follows(index), |_| simulator.contains)
                    .then(|| task.least_gap().max(task.offset())),
                ..TaskStats::default()
            },
            // No response is shorter than the critical path, so finer buckets would stay empty.
            response: Times::new(Nanos::from(task.dag().critical_path_length()).0 / 1024, 3),
            release_latency: Times::new(1, 2),
            unstarted: None,
            since_firing: Times::new(1, 2),
            fired: VecDeque::new(),
        };
        Self {
            tasks,
            duration,
            work_seed: simulator.work_seed,
            tallies: tasks.iter().enumerate().map(tally).collect(),
            observer,
        }
    }

    pub(super) fn into_stats(self) -> Vec<TaskStats> {
        let stats = |tally: Tally| TaskStats {
            response: tally.response.distribution(),
            release_latency: tally.release_latency.distribution(),
            since_firing: tally.since_firing.distribution(),
            ..tally.stats
        };
        self.tallies.into_iter().map(stats).collect()
    }
}

impl Scenario for Periodic<'_> {
    fn release(&mut self, task: TaskId, job: u64, earliest: Duration) -> Option<Duration> {
        // With a tolerance it could come sooner than its period says.
        let task = &self.tasks[task.index()];
        let after = Nanos(Nanos::from(task.period()).0.saturating_mul(job));
        let at = earliest.max(task.offset() + after.into());
        (at < self.duration).then_some(at)
    }

    fn execution_time(&mut self, task: TaskId, job: u64, node: NodeId, wcet: Duration) -> Duration {
        let work = |seed| Some((seed, self.tasks[task.index()].dag().node(node).work()?));
        let Some((seed, work)) = self.work_seed.and_then(work) else { return wcet };
        let draw = [task.index() as u64, job, node.index() as u64].into_iter().fold(seed, mix);
        work.min() + Duration::from_nanos(draw % (Nanos::from(work.max() - work.min()).0 + 1))
    }

    fn observe(&mut self, event: &TraceEvent) -> ControlFlow<()> {
        if let Some((task, number)) = event.dag_job() {
            let Tally { stats, response, release_latency, unstarted, since_firing, fired } =
                &mut self.tallies[task.index()];
            match event.kind() {
                TraceKind::Release { nominal, .. } => {
                    stats.released += 1;
                    *unstarted = Some(nominal);
                }
                TraceKind::Start { .. } => {
                    if let Some(nominal) = unstarted.take() {
                        release_latency.record(event.time() - nominal);
                    }
                }
                TraceKind::Preempt { .. } => stats.preemptions += 1,
                TraceKind::Resume { core, from, .. } => stats.migrations += u64::from(core != from),
                TraceKind::Fire => fired.push_back((number, event.time())),
                TraceKind::Overrun { .. } => stats.overruns += 1,
                TraceKind::Skip { count } => stats.skipped += count,
                TraceKind::Miss => stats.misses += 1,
                TraceKind::Complete { response: time } => {
                    stats.jobs += 1;
                    stats.total_response = stats.total_response.saturating_add(time);
                    response.record(time);
                    while let Some((of, at)) = fired.pop_front_if(|(of, _)| *of <= number) {
                        if of == number {
                            since_firing.record(event.time() - at);
                        }
                    }
                }
                _ => {}
            }
        }
        (self.observer)(event)
    }
}
