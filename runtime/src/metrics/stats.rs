//! What a task has done so far.

use std::time::Duration;

use super::Distribution;

/// A task's counts and times since its admission, or over a simulation.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TaskStats {
    pub(crate) released: u64,
    pub(crate) jobs: u64,
    pub(crate) misses: u64,
    pub(crate) overruns: u64,
    pub(crate) skipped: u64,
    pub(crate) failures: u64,
    pub(crate) deferred: u64,
    pub(crate) refused: u64,
    pub(crate) preemptions: u64,
    pub(crate) migrations: u64,
    pub(crate) dropped_lines: u64,
    pub(crate) total_response: Duration,
    pub(crate) response: Distribution,
    pub(crate) release_latency: Distribution,
    pub(crate) since_firing: Distribution,
    pub(crate) longest_deferral: Option<Duration>,
}

impl TaskStats {
    /// Dag-jobs that were released and not skipped.
    pub fn released(&self) -> u64 {
        self.released
    }

    /// Dag-jobs that have ended, failed ones included.
    pub fn jobs(&self) -> u64 {
        self.jobs
    }

    /// Dag-jobs that passed their deadline, whether or not they have ended since.
    pub fn misses(&self) -> u64 {
        self.misses
    }

    /// Dag-jobs in which a subtask exceeded its WCET, or blocked beyond it.
    pub fn overruns(&self) -> u64 {
        self.overruns
    }

    /// Releases dropped because a dag-job was still running and the backlog was full.
    pub fn skipped(&self) -> u64 {
        self.skipped
    }

    /// Dag-jobs in which a subtask panicked or returned an error.
    pub fn failures(&self) -> u64 {
        self.failures
    }

    /// Triggers that came early and were released at the minimum inter-arrival time.
    pub fn deferred(&self) -> u64 {
        self.deferred
    }

    /// Triggers that came early and were refused.
    pub fn refused(&self) -> u64 {
        self.refused
    }

    /// Times that one of the task's jobs was displaced.
    pub fn preemptions(&self) -> u64 {
        self.preemptions
    }

    /// Times that a displaced job resumed on another core.
    pub fn migrations(&self) -> u64 {
        self.migrations
    }

    /// Lines that its subtasks [logged](crate::log), and for which there was no room.
    pub fn dropped_lines(&self) -> u64 {
        self.dropped_lines
    }

    /// The sum of all response times.
    pub fn total_response(&self) -> Duration {
        self.total_response
    }

    /// From each nominal release to the end of the dag-job's last subtask.
    pub fn response(&self) -> &Distribution {
        &self.response
    }

    /// From each nominal release to the start of the dag-job's first subtask.
    pub fn release_latency(&self) -> &Distribution {
        &self.release_latency
    }

    /// Whether a trigger, a descriptor or another task's trouble releases the task.
    pub fn is_triggered(&self) -> bool {
        self.longest_deferral.is_some()
    }

    /// From each accepted trigger to the end of its dag-job: the response, and the time for which
    /// the release was deferred. It is empty for a periodic task.
    pub fn since_firing(&self) -> &Distribution {
        &self.since_firing
    }

    /// The proven bound on [`since_firing`](Self::since_firing), given the task's bound on the
    /// response. It adds a period for each trigger that can be deferred. `None` for a periodic task.
    pub fn firing_bound(&self, response_bound: Duration) -> Option<Duration> {
        Some(self.longest_deferral?.saturating_add(response_bound))
    }
}
