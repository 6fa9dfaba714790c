//! A recorder for a runtime that never ends, which can be asked for causes at any time.

use std::time::Duration;

use super::journal::{Causes, Lateness};
use super::recorder::{Figures, Recorder};
use super::summary::Observed;
use crate::model::{Nanos, Task, TaskId};

/// Follows a runtime as a [`Recorder`] does, but prefers the latest late dag-jobs to the first,
/// judges them by the clock, and keeps less of removed tasks.
pub struct LiveRecorder(Recorder);

impl LiveRecorder {
    /// As [`Recorder::with_capacity`].
    pub fn with_capacity(records: usize) -> Self {
        let recorder = Recorder::with_capacity(records);
        recorder.0.lock().is_live = true;
        Self(recorder)
    }

    /// To give to the runtime, and to take recordings from.
    pub fn recorder(&self) -> &Recorder {
        &self.0
    }

    /// The counts and the latest cases. It copies nothing of the schedule.
    pub fn causes(&self) -> Causes {
        let tracker = &self.0.0.lock().tracker;
        tracker.journal.as_ref().map(|journal| journal.causes(tracker.lost)).unwrap_or_default()
    }

    /// The late dag-jobs that have been judged since the last call, with misses apart from broken
    /// bounds. They pile up unless it is called.
    pub fn take_news(&self) -> Vec<Lateness> {
        let journal = &mut self.0.0.lock().tracker.journal;
        journal.as_mut().map(|journal| journal.take_news()).unwrap_or_default()
    }

    /// Takes every task but those of `present` as removed, and frees their histograms.
    pub fn keep_only(&self, present: impl Iterator<Item = TaskId>) {
        let mut present: Vec<TaskId> = present.collect();
        present.sort_unstable();
        let is_present = |id| present.binary_search(&id).is_ok();
        let mut inner = self.0.0.lock();
        inner.forget_removed(is_present);
        let gone = inner.tasks.iter().filter(|each| !is_present(each.id));
        let gone: Vec<_> =
            gone.filter(|it| matches!(it.figures, Figures::Live(_))).cloned().collect();
        drop(inner);
        for task in gone {
            // Without the lock, since a large task's take long to read.
            let figures = Figures::Final(Box::<Observed>::new(task.observe()));
            let mut inner = self.0.0.lock();
            if let Some(index) = inner.tracker.position(task.id.index()) {
                inner.tasks[index].figures = figures;
            }
        }
    }

    /// How many subtasks a recording would describe, and the most records that it would hold.
    pub fn size(&self) -> (usize, usize) {
        let inner = self.0.0.lock();
        let subtasks = inner.tasks.iter().map(|each| each.task.dag().nodes().len()).sum();
        (subtasks, inner.tracker.store.records())
    }
}

impl Recorder {
    /// Tells a live recorder that it has been given every event before `now`.
    pub(crate) fn advance(&self, now: Nanos) {
        let inner = &mut *self.0.lock();
        if inner.is_live && inner.early.is_empty() {
            inner.tracker.advance(now, &mut inner.on_job);
        }
    }

    /// For a live recorder, about the most events that the running tasks can make in `time`.
    pub(crate) fn most_events(&self, time: Duration) -> Option<u64> {
        let inner = self.0.lock();
        let events = |task: &Task| {
            let dag_jobs =
                time.div_duration_f64(task.least_gap()) as u64 + 2 + task.backlog() as u64;
            // Each subtask starts and ends, and may displace another that then resumes.
            dag_jobs.saturating_mul(4 * task.dag().nodes().len() as u64 + 8)
        };
        let running = inner.tasks.iter().filter(|each| matches!(each.figures, Figures::Live(_)));
        inner.is_live.then(|| running.map(|each| events(&each.task)).fold(0, u64::saturating_add))
    }
}
