//! One task's live counters and histograms.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::TaskStats;
use super::histogram::Histograms;
use crate::model::{Nanos, Node, Task};

/// A count whose writers take turns under the scheduler's lock.
#[derive(Debug, Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub(crate) fn add(&self, amount: u64) {
        self.0.store(self.0.load(Relaxed) + amount, Release);
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Acquire)
    }
}

/// What only a triggered task has.
#[derive(Debug)]
struct Firings {
    times: Histograms,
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
    pub(crate) total_response: Counter,
    pub(crate) response: Histograms,
    pub(crate) release_latency: Histograms,
    pub(crate) execution: Histograms,
    firings: OnceLock<Firings>,
}

impl Meters {
    pub(crate) fn new(task: &Task) -> Self {
        let deadline = Nanos::from(task.deadline()).0;
        let whole_range = || Histograms::new([Nanos(1)], (64 * deadline).max(1 << 36));
        // Subtasks are many, so theirs reach only to 32 or more times the WCET: 11 kB each.
        // No bucket is narrower than one reading of the clock.
        let resolution = |node: &Node| Nanos((Nanos::from(node.wcet()).0 / 2048).max(32));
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
            total_response: Counter::default(),
            response: whole_range(),
            release_latency: whole_range(),
            execution: Histograms::new(task.dag().nodes().iter().map(resolution), 1 << 17),
            firings: OnceLock::new(),
        }
    }

    /// Makes room for the times of a triggered task, whose dag-jobs can wait about this long.
    pub(crate) fn expect_firings(&self, wait: Nanos) {
        let times =
            || Histograms::new([Nanos(1)], wait.0.saturating_mul(2).clamp(1 << 36, 1 << 62));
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
        self.firings.get().inspect(|firings| firings.times.record(0, time));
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
            total_response: Nanos(self.total_response.get()).into(),
            response: self.response.snapshot(0),
            release_latency: self.release_latency.snapshot(0),
            since_firing: firings.map(|firings| firings.times.snapshot(0)).unwrap_or_default(),
            longest_deferral: firings.map(|it| Nanos(it.longest_deferral.load(Acquire)).into()),
        }
    }
}
