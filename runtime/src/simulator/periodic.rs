//! The scenario of strictly periodic releases and full WCETs, which keeps statistics.

use std::ops::ControlFlow;
use std::time::Duration;

use hdrhistogram::Histogram;

use super::Scenario;
use crate::metrics::{Distribution, TaskStats};
use crate::model::{Nanos, Task, TaskId};
use crate::trace_event::{TraceEvent, TraceKind};

/// A growing HDR histogram with exact extremes.
struct Times {
    histogram: Histogram<u64>,
    min: u64,
    max: u64,
}

impl Times {
    fn new(resolution: u64, digits: u8) -> Self {
        let resolution = resolution.max(1);
        let mut histogram = Histogram::new_with_bounds(resolution, 2 * resolution, digits)
            .expect("the model's limits keep the bounds valid");
        histogram.auto(true);
        Self { histogram, min: u64::MAX, max: 0 }
    }

    fn record(&mut self, time: Duration) {
        let Nanos(time) = time.into();
        if self.histogram.record(time).is_err() {
            self.histogram.saturating_record(time);
        }
        (self.min, self.max) = (self.min.min(time), self.max.max(time));
    }

    fn distribution(&self) -> Distribution {
        let buckets =
            self.histogram.iter_recorded().map(|b| (b.value_iterated_to(), b.count_at_value()));
        Distribution::new(self.min, self.max, buckets)
    }
}

struct Tally {
    stats: TaskStats,
    response: Times,
    release_latency: Times,
    /// The nominal release of a dag-job whose first subtask has not started.
    unstarted: Option<Duration>,
}

pub(super) struct Periodic<'a> {
    duration: Duration,
    tallies: Vec<Tally>,
    observer: &'a mut dyn FnMut(&TraceEvent) -> ControlFlow<()>,
}

impl<'a> Periodic<'a> {
    pub(super) fn new(
        tasks: &[Task],
        duration: Duration,
        observer: &'a mut dyn FnMut(&TraceEvent) -> ControlFlow<()>,
    ) -> Self {
        let tally = |task: &Task| Tally {
            stats: TaskStats::default(),
            // No response is shorter than the critical path, so finer buckets would stay empty.
            response: Times::new(Nanos::from(task.dag().critical_path_length()).0 / 1024, 3),
            release_latency: Times::new(1, 2),
            unstarted: None,
        };
        Self { duration, tallies: tasks.iter().map(tally).collect(), observer }
    }

    pub(super) fn into_stats(self) -> Vec<TaskStats> {
        let stats = |tally: Tally| TaskStats {
            response: tally.response.distribution(),
            release_latency: tally.release_latency.distribution(),
            ..tally.stats
        };
        self.tallies.into_iter().map(stats).collect()
    }
}

impl Scenario for Periodic<'_> {
    fn release(&mut self, _: TaskId, _: u64, earliest: Duration) -> Option<Duration> {
        (earliest < self.duration).then_some(earliest)
    }

    fn observe(&mut self, event: &TraceEvent) -> ControlFlow<()> {
        if let Some((task, _)) = event.dag_job() {
            let Tally { stats, response, release_latency, unstarted } =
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
                TraceKind::Miss => stats.misses += 1,
                TraceKind::Complete { response: time } => {
                    stats.jobs += 1;
                    stats.total_response = stats.total_response.saturating_add(time);
                    response.record(time);
                }
                _ => {}
            }
        }
        (self.observer)(event)
    }
}
