//! Judging by the clock, for the journal: no further event may come, and a dag-job may never end.

use super::{OnJob, Tracker};
use crate::model::Nanos;
use crate::trace::Cause;
use crate::trace::journal::Journal;
use crate::trace::ledger::incident;

/// How long past its deadline a dag-job is judged as it stands.
const OVERDUE: Nanos = Nanos::micros(500_000);
/// The same while nothing accounts for it, since a stall shows only when it ends.
const OVERDUE_WITHOUT_CAUSE: Nanos = Nanos::micros(5_000_000);

impl Tracker {
    /// Every event before `now` has been applied.
    pub(in crate::trace) fn advance(&mut self, now: Nanos, on_job: OnJob) {
        self.now = self.now.max(now);
        self.judge_before(self.now, on_job);
        (0..self.tasks.len()).for_each(|index| self.judge_if_overdue(index));
        if self.lost > 0
            && let Some(mut journal) = self.journal.take()
        {
            journal.count_unseen(|journal, id| self.unjudged_misses(journal, id));
            self.journal = Some(journal);
        }
    }

    /// For a recording of a runtime that goes on. A dag-job that is only just late is likely to end,
    /// and would otherwise be its task's worst case, as one that never did.
    pub(in crate::trace) fn leave_out_running_misses(&mut self) {
        let Some(journal) = &self.journal else { return };
        for followed in &mut self.tasks {
            followed.dag_job.take_if(|job| {
                let record = &job.case.record;
                record.missed && !journal.has_entered(record.task, record.job)
            });
        }
    }

    fn judge_if_overdue(&mut self, index: usize) {
        let followed = &self.tasks[index];
        let (Some(job), Some(journal)) = (&followed.dag_job, &self.journal) else { return };
        let record = &job.case.record;
        let overdue = self.now - Nanos(record.release_ns) - followed.task.deadline().into();
        if !record.missed || overdue < OVERDUE || journal.has_entered(record.task, record.job) {
            return;
        }
        let mut case = self.case(index, *job);
        case.exceeded = Some(followed.promise());
        let finding = self.find_cause(index, &case);
        if finding.cause != Cause::Unknown || overdue >= OVERDUE_WITHOUT_CAUSE {
            let culprit = self.culprit(&finding).map(|index| &self.tasks[index].task);
            self.journal.iter_mut().for_each(|it| it.enter(incident(&case, &finding, culprit)));
        }
    }

    fn unjudged_misses(&self, journal: &Journal, id: usize) -> u64 {
        let in_progress = self.position(id).and_then(|index| self.tasks[index].dag_job.as_ref());
        let records = self.unjudged.iter().chain(in_progress.map(|job| &job.case));
        let missed = records.map(|case| &case.record).filter(|it| it.task == id && it.missed);
        missed.filter(|record| !journal.has_entered(id, record.job)).count() as u64
    }
}
