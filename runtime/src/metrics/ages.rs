//! The ages of the data at the end of a chain, or of the frames at the end of a pipeline.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use super::histogram::Histogram;
use super::{Counter, Distribution, TaskStats};
use crate::model::Nanos;

#[derive(Debug)]
pub(crate) struct Ages {
    id: u64,
    times: Histogram,
    total: Counter,
    /// The deadline that holds until `settles_at`, and the one after.
    deadlines: [AtomicU64; 2],
    settles_at: AtomicU64,
    /// Data from before this has had to wait for a task to start, and is not measured.
    since: AtomicU64,
    pub(crate) misses: Counter,
    /// Frames that a stage has failed, and those that a replacement has left behind.
    pub(crate) failed: Counter,
    pub(crate) abandoned: Counter,
    /// Its tasks are being stopped one by one, so that later ages would mean nothing.
    is_closed: AtomicBool,
}

impl Ages {
    pub(crate) fn new(deadline: Option<Duration>) -> Self {
        static IDS: AtomicU64 = AtomicU64::new(0);
        let id = IDS.fetch_add(1, Relaxed);
        let (total, misses, failed, abandoned, is_closed) = Default::default();
        let (times, (deadlines, settles_at, since)) =
            (Histogram::new(Nanos(1 << 48)), Default::default());
        let ages = Self {
            id,
            times,
            total,
            deadlines,
            settles_at,
            since,
            misses,
            failed,
            abandoned,
            is_closed,
        };
        ages.set_deadlines([deadline; 2], Nanos::ZERO);
        ages
    }

    /// What tells the origins that are meant for it from those of any other chain.
    pub(crate) fn id(&self) -> u64 {
        self.id
    }

    pub(crate) fn set_deadlines(&self, deadlines: [Option<Duration>; 2], settles_at: Nanos) {
        self.settles_at.store(Nanos::NEVER.0, Release);
        for (own, new) in self.deadlines.iter().zip(deadlines) {
            own.store(new.map_or(Nanos::NEVER, Nanos::from).0, Relaxed);
        }
        self.settles_at.store(settles_at.0, Release);
    }

    pub(crate) fn ignore_before(&self, origin: Nanos) {
        self.since.store(origin.0, Relaxed);
    }

    pub(crate) fn close(&self) {
        self.is_closed.store(true, Release);
    }

    /// Callers take turns.
    pub(crate) fn record(&self, origin: Nanos, ended: Nanos) {
        if !self.is_closed.load(Acquire) && origin.0 >= self.since.load(Relaxed) {
            let (age, is_settled) = (ended - origin, ended.0 >= self.settles_at.load(Acquire));
            self.misses
                .add(u64::from(age.0 > self.deadlines[usize::from(is_settled)].load(Relaxed)));
            self.total.add(age.0);
            self.times.record(age);
        }
    }

    pub(crate) fn snapshot(&self) -> Distribution {
        self.times.snapshot()
    }

    /// A pipeline's statistics, from these of its frames and from those of its `stages`. So many
    /// frames are `overdue` and have not ended.
    pub(crate) fn of_pipeline(
        &self,
        stages: impl Iterator<Item = TaskStats>,
        overdue: u64,
    ) -> TaskStats {
        let (response, failed) = (self.snapshot(), self.failed.get());
        let all = TaskStats::of_stages(stages);
        TaskStats {
            jobs: response.count() + failed,
            misses: self.misses.get() + overdue,
            failures: failed,
            skipped: all.skipped + self.abandoned.get(),
            total_response: Nanos(self.total.get()).into(),
            since_firing: Distribution::default(),
            response,
            ..all
        }
    }
}

impl TaskStats {
    /// The first stage's, with the counts that add up over all stages.
    pub(crate) fn of_stages(stages: impl Iterator<Item = Self>) -> Self {
        let all = stages.reduce(|all, stage| Self {
            overruns: all.overruns + stage.overruns,
            preemptions: all.preemptions + stage.preemptions,
            migrations: all.migrations + stage.migrations,
            dropped_lines: all.dropped_lines + stage.dropped_lines,
            ..all
        });
        all.unwrap_or_default()
    }
}
