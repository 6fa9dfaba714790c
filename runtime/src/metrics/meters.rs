//! One task's live counters and histograms.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use super::TaskStats;
use super::execution_times::ExecutionTimes;
use super::histogram::Histogram;
use crate::model::{Nanos, Task};

/// A count that any number of threads can add to at once.
#[derive(Debug, Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub(crate) fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Release);
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Acquire)
    }
}

/// What only a triggered task has.
#[derive(Debug)]
struct Firings {
    times: Histogram,
    longest_deferral: AtomicU64,
}

/// [`TaskStats`] says what each field means.
#[derive(Debug)]
pub(crate) struct Meters {
    pub(crate) released: Counter,
    pub(crate) jobs: Counter,
    pub(crate) misses: Counter,
    pub(crate) overruns: Counter,
    pub(crate) skipped: Counter,
    pub(crate) failures: Counter,
    pub(crate) deferred: Counter,
    pub(crate) refused: Counter,
    pub(crate) preemptions: Counter,
    pub(crate) migrations: Counter,
    pub(crate) dropped_lines: Counter,
    pub(crate) total_response: Counter,
    pub(crate) response: Histogram,
    pub(crate) release_latency: Histogram,
    pub(crate) execution: ExecutionTimes,
    firings: OnceLock<Firings>,
}

impl Meters {
    pub(crate) fn new(task: &Task) -> Self {
        let deadline = Nanos::from(task.deadline()).0;
        let whole_range = || Histogram::new(Nanos((64 * deadline).max(1 << 36)));
        Self {
            released: Counter::default(),
            jobs: Counter::default(),
            misses: Counter::default(),
            overruns: Counter::default(),
            skipped: Counter::default(),
            failures: Counter::default(),
            deferred: Counter::default(),
            refused: Counter::default(),
            preemptions: Counter::default(),
            migrations: Counter::default(),
            dropped_lines: Counter::default(),
            total_response: Counter::default(),
            response: whole_range(),
            release_latency: whole_range(),
            execution: ExecutionTimes::new(task.dag().nodes().iter().map(|it| it.wcet().into())),
            firings: OnceLock::new(),
        }
    }

    /// Makes room for the times of a triggered task, whose dag-jobs can wait about this long.
    pub(crate) fn expect_firings(&self, wait: Nanos) {
        let times = || Histogram::new(Nanos(wait.0.saturating_mul(2).clamp(1 << 36, 1 << 62)));
        self.firings
            .get_or_init(|| Firings { times: times(), longest_deferral: AtomicU64::new(0) });
    }

    /// A trigger can be deferred for this long.
    pub(crate) fn allow_deferral(&self, time: Nanos) {
        self.firings
            .get()
            .inspect(|firings| _ = firings.longest_deferral.fetch_max(time.0, Release));
    }

    pub(crate) fn record_since_firing(&self, time: Nanos) {
        self.firings.get().inspect(|firings| firings.times.record(time));
    }

    pub(crate) fn snapshot(&self) -> TaskStats {
        let firings = self.firings.get();
        // Completions before releases, so that a reader never sees more of the former.
        TaskStats {
            jobs: self.jobs.get(),
            misses: self.misses.get(),
            overruns: self.overruns.get(),
            skipped: self.skipped.get(),
            failures: self.failures.get(),
            released: self.released.get(),
            deferred: self.deferred.get(),
            refused: self.refused.get(),
            preemptions: self.preemptions.get(),
            migrations: self.migrations.get(),
            dropped_lines: self.dropped_lines.get(),
            total_response: Nanos(self.total_response.get()).into(),
            response: self.response.snapshot(),
            release_latency: self.release_latency.snapshot(),
            since_firing: firings.map(|firings| firings.times.snapshot()).unwrap_or_default(),
            longest_deferral: firings.map(|it| Nanos(it.longest_deferral.load(Acquire)).into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_counter_loses_nothing_when_threads_add_at_once() {
        let counter = Counter::default();
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| (0..500_000).for_each(|_| counter.add(1)));
            }
        });
        assert_eq!(counter.get(), 2_000_000);
    }
}
