//! The versions that replacements have given one task name, and the counts that go on across them.

use std::collections::BTreeMap;
use std::ops::AddAssign;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use dagrt::metrics::TaskStats;
use dagrt::model::TaskId;
use dagrt::trace::Cause;
use dagrt::{Fired, Refusal, TaskHandle};

use crate::plugin::isolated::RestartCount;
use crate::report::live::{Causes, cause_names};
use crate::results::{CauseResults, Counts};

/// How long after a version's end its last dag-jobs may still be given their causes.
const JUDGING_TIME: Duration = Duration::from_secs(2);
const BUCKETS: usize = 21;

/// A version that has ended is reduced to its counts, so the size does not grow with replacements.
pub struct Lineage(Mutex<Versions>);

struct Versions {
    /// Oldest first: those that may have dag-jobs yet. The newest never leaves.
    live: Vec<(TaskHandle, Judged)>,
    /// Each with its misses, and when it was seen to have ended.
    ended: Vec<(Judged, u64, Instant)>,
    /// Of all but the live versions.
    totals: Totals,
    /// Of the versions that are in neither list.
    causes: ByCause,
    /// Of the processes that may restart yet. A change of timing keeps the process.
    processes: Vec<RestartCount>,
    past_restarts: u64,
}

/// A version's causes as last seen, since the recorder forgets old versions.
struct Judged(TaskId, ByCause);

/// The misses and the broken bounds of each cause.
#[derive(Clone, Default)]
struct ByCause(BTreeMap<String, (u64, u64)>);

/// What only grows.
#[derive(Clone, Copy, Default)]
pub struct Totals {
    pub counts: Counts,
    pub preemptions: u64,
    pub migrations: u64,
    pub dropped_lines: u64,
    pub total_response: Duration,
    /// How many responses were within each of [`bucket_limits`].
    pub responses_within: [u64; BUCKETS],
    pub responses: u64,
}

/// A task name at one moment.
pub struct Reading {
    /// The version whose dag-jobs run, with its own statistics.
    pub current: TaskHandle,
    pub stats: TaskStats,
    /// The stored version. It differs from the current one until it has taken over.
    pub newest: TaskHandle,
    /// These three are of all versions.
    pub totals: Totals,
    pub causes: Vec<CauseResults>,
    pub restarts: u64,
}

/// In nanoseconds: 1, 2 and 5 times each power of ten, from 10 us to 50 s.
pub fn bucket_limits() -> [u64; BUCKETS] {
    std::array::from_fn(|index| [1, 2, 5][index % 3] * 10_u64.pow(4 + index as u32 / 3))
}

impl Lineage {
    pub fn new(first: &TaskHandle) -> Self {
        let (live, ended, totals, causes, processes, past_restarts) = Default::default();
        let versions = Versions { live, ended, totals, causes, processes, past_restarts };
        let lineage = Self(Mutex::new(versions));
        lineage.push(first);
        lineage
    }

    pub fn push(&self, newest: &TaskHandle) {
        let mut versions = self.lock();
        versions.live.push((newest.clone(), Judged(newest.id(), ByCause::default())));
        let process = RestartCount::of(newest.task());
        if let Some(process) = process.filter(|it| !versions.processes.contains(it)) {
            versions.processes.push(process);
        }
    }

    /// Fires the version that has the releases now. `None` unless this is the task with this name, or its
    /// first stage.
    pub fn fire(&self, name: &str) -> Option<Result<Fired, Refusal>> {
        let live = &self.lock().live;
        let task = live[0].0.task();
        (task.whole().name() == name && task.stage().is_none_or(|stage| stage.index() == 0)).then(
            || {
                let mut answers = live.iter().map(|(version, _)| version.fire());
                let is_final = |it: &Result<_, _>| {
                    !matches!(it, Err(Refusal::NotRunning | Refusal::NoTrigger))
                };
                answers.find(is_final).unwrap_or_else(|| live[live.len() - 1].0.fire())
            },
        )
    }

    /// Whether it holds anything of an old version that a [`read`](Self::read) will free.
    pub fn has_old_versions(&self) -> bool {
        let versions = self.lock();
        versions.live.len() + versions.ended.len() > 1
    }

    /// Take `causes` just before, so that they never add up to more than the misses.
    pub fn read(&self, causes: &Causes) -> Reading {
        let mut versions = self.lock();
        versions.fold(causes);
        let (current, newest) = (&versions.live[0].0, &versions.live[versions.live.len() - 1].0);
        let (stats, mut totals) = (current.stats(), versions.totals);
        totals += &stats;
        versions.live[1..].iter().for_each(|(later, _)| totals += &later.stats());

        let mut by_cause = versions.causes.clone();
        let judged = versions.live.iter().map(|it| &it.1);
        judged.chain(versions.ended.iter().map(|it| &it.0)).for_each(|it| by_cause += &it.1);
        let result =
            |(cause, (misses, broken_bounds))| CauseResults { cause, misses, broken_bounds };
        let mut causes: Vec<_> = by_cause.0.into_iter().map(result).collect();
        causes.sort_by_key(|count| cause_names().position(|name| name == count.cause));

        let restarts = versions.processes.iter().map(RestartCount::get).sum::<u64>();
        let (current, newest) = (current.clone(), newest.clone());
        Reading {
            current,
            stats,
            newest,
            totals,
            causes,
            restarts: restarts + versions.past_restarts,
        }
    }

    fn lock(&self) -> MutexGuard<'_, Versions> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Versions {
    fn fold(&mut self, causes: &Causes) {
        let old = ..self.live.len() - 1;
        for (handle, judged) in self.live.extract_if(old, |it| it.0.wait(Duration::ZERO)) {
            let stats = handle.stats();
            self.totals += &stats;
            self.ended.push((judged, stats.misses(), Instant::now()));
        }
        let live = self.live.iter_mut().map(|it| &mut it.1);
        live.chain(self.ended.iter_mut().map(|it| &mut it.0)).for_each(|it| it.update(causes));

        let settled = self.ended.extract_if(.., |it| it.2.elapsed() >= JUDGING_TIME);
        for (Judged(_, judged), misses, _) in settled {
            self.causes += &judged;
            if let lost @ 1.. = misses.saturating_sub(judged.0.values().map(|it| it.0).sum()) {
                self.causes.0.entry(Cause::Unknown.name().into()).or_default().0 += lost;
            }
        }
        let gone = self.processes.extract_if(.., |process| process.is_final());
        self.past_restarts += gone.map(|process| process.get()).sum::<u64>();
    }
}

impl Judged {
    /// Another reader may have brought later causes.
    fn update(&mut self, causes: &Causes) {
        for count in causes.of(self.0) {
            let known = self.1.0.entry(count.cause.clone()).or_default();
            *known = (known.0.max(count.misses), known.1.max(count.broken_bounds));
        }
    }
}

impl AddAssign<&Self> for ByCause {
    fn add_assign(&mut self, other: &Self) {
        for (cause, (misses, broken_bounds)) in &other.0 {
            let sum = self.0.entry(cause.clone()).or_default();
            *sum = (sum.0 + misses, sum.1 + broken_bounds);
        }
    }
}

impl AddAssign<&TaskStats> for Totals {
    /// A time counts as the upper end of its HDR bucket, so it errs only upwards.
    fn add_assign(&mut self, stats: &TaskStats) {
        self.counts = [self.counts, stats.into()].into_iter().sum();
        self.preemptions += stats.preemptions();
        self.migrations += stats.migrations();
        self.dropped_lines += stats.dropped_lines();
        self.total_response += stats.total_response();
        self.responses += stats.response().count();
        let (mut times, mut within) = (stats.response().buckets().peekable(), 0);
        for (limit, total) in bucket_limits().into_iter().zip(&mut self.responses_within) {
            while let Some((_, count)) = times.next_if(|it| it.0.as_nanos() <= limit.into()) {
                within += count;
            }
            *total += within;
        }
    }
}
