//! A dag-job's way from its release to its verdict.

use super::subtasks::Subtask;
use super::{OnJob, Tracker};
use crate::model::Nanos;
use crate::trace::blame::{Case, Finding, blame};
use crate::trace::data::{JobRecord, MarkKind};
use crate::trace::ledger::incident;
use crate::trace::store::Record;

/// How long after its end a late dag-job is judged.
const PATIENCE: Nanos = Nanos::micros(20_000);
/// The most dag-jobs that wait for that, with those that ended after them.
pub(super) const UNJUDGED: usize = 1024;

#[derive(Clone, Copy)]
pub(super) struct DagJob {
    pub(super) case: Case,
    /// The era of its release, unless that was lost.
    era: Option<u64>,
    /// Its ready subtasks without a core, and since when there has been one.
    waiting: (usize, Nanos),
    costs_at_release: (Nanos, Nanos),
}

impl Tracker {
    pub(super) fn release(&mut self, index: usize, number: u64, nominal: Nanos, queued: bool) {
        if self.pending.0 == 0 && !queued {
            self.pending.1 = nominal;
        }
        self.pending.0 += 1;
        let mut job = DagJob { era: Some(self.era), ..self.new_dag_job(index, number, nominal) };
        job.case.queued = queued;
        let sources = self.tasks[index].subtasks.iter().filter(|each| each.unmet == 0).count();
        self.begin_waiting(&mut job, sources);
        self.tasks[index].dag_job = Some(job);
    }

    /// The task's dag-job in progress, or a stand-in if its release was lost.
    #[inline]
    pub(super) fn take_dag_job(&mut self, index: usize, number: u64) -> DagJob {
        let known = self.tasks[index].dag_job.take().filter(|job| job.case.record.job == number);
        known.unwrap_or_else(|| self.new_dag_job(index, number, self.now))
    }

    fn new_dag_job(&mut self, index: usize, number: u64, nominal: Nanos) -> DagJob {
        let followed = &mut self.tasks[index];
        let dag = followed.task.dag();
        for (subtask, node) in followed.subtasks.iter_mut().zip(dag.ids()) {
            *subtask = Subtask::waiting_for(dag.predecessors(node).len());
        }
        self.disturbances.end_ongoing(followed.id);
        let record = JobRecord {
            task: followed.id,
            job: number,
            release_ns: nominal.0,
            start_ns: None,
            end_ns: None,
            execution_ns: 0,
            waited_ns: 0,
            preemptions: 0,
            migrations: 0,
            missed: false,
            overran: false,
            failed: false,
            partial: false,
            cause: None,
        };
        let case = Case {
            record,
            ready: self.now,
            until: self.now,
            rank: nominal + followed.task.scheduling_deadline().into(),
            deadline: followed.task.deadline().into(),
            busy_since: self.pending.1.clamp(nominal - self.look_back, nominal),
            exceeded: None,
            queued: false,
            demoted: false,
            contained: None,
            is_ordinary: false,
            overheads: (Nanos::ZERO, Nanos::ZERO),
        };
        DagJob { case, era: None, waiting: (0, self.now), costs_at_release: self.costs }
    }

    /// Whether every event of the dag-job so far has been seen.
    #[inline]
    pub(super) fn is_whole(&self, job: &DagJob) -> bool {
        job.era == Some(self.era)
    }

    #[inline]
    pub(super) fn begin_waiting(&mut self, job: &mut DagJob, subtasks: usize) {
        if self.is_whole(job) {
            for (count, since) in [&mut job.waiting, &mut self.waiting] {
                if *count == 0 {
                    *since = self.now;
                }
                *count += subtasks;
            }
        }
    }

    #[inline]
    pub(super) fn end_waiting(&mut self, job: &mut DagJob) {
        if self.is_whole(job) && job.waiting.0 > 0 {
            job.waiting.0 -= 1;
            self.waiting.0 -= 1;
            job.case.record.waited_ns += (self.now - job.waiting.1).0;
            job.waiting.1 = self.now;
        }
    }

    pub(super) fn demote(&mut self, job: &mut DagJob) {
        let record = job.case.record;
        // A contained dag-job is demoted anew after each slice.
        let is_contained_now = record.overran && job.case.contained.is_none();
        if is_contained_now {
            job.case.contained = Some(self.now);
            self.disturbances.contain_ongoing(record.task);
        }
        if is_contained_now || !job.case.demoted {
            self.mark(MarkKind::Demotion, 0, Some((record.task, record.job)), None);
        }
        self.leave_foreground(job);
        job.case.demoted = true;
    }

    fn leave_foreground(&mut self, job: &DagJob) {
        self.pending.0 -= usize::from(self.is_whole(job) && !job.case.demoted);
    }

    /// Pins the window now, since the dag-job may never end.
    pub(super) fn miss(&mut self, index: usize, job: &mut DagJob) {
        job.case.record.missed = true;
        if job.era.is_none() {
            let latest_release = self.now - self.tasks[index].task.deadline().into();
            job.case.record.release_ns = job.case.record.release_ns.min(latest_release.0);
        }
        self.store.pin_miss(job.case.busy_since);
    }

    pub(super) fn complete(&mut self, index: usize, job: DagJob, response: Nanos, on_job: OnJob) {
        self.leave_foreground(&job);
        let mut case = self.case(job);
        let followed = &self.tasks[index];
        let deadline = Nanos::from(followed.task.deadline());
        (case.record.release_ns, case.record.end_ns) = ((self.now - response).0, Some(self.now.0));
        if job.era.is_none() {
            (case.ready, case.busy_since) = (self.now - response, self.now - response);
        }
        case.record.missed |= response > deadline;
        let promise = followed.promise();
        case.exceeded = (case.record.missed || response > promise).then_some(promise);
        if case.exceeded.is_none() && self.unjudged.is_empty() {
            return self.judge(case, on_job);
        }
        if self.unjudged.len() == UNJUDGED
            && let Some(oldest) = self.unjudged.pop_front()
        {
            self.judge(oldest, on_job);
        }
        self.unjudged.push_back(case);
    }

    /// Judges the task's dag-job in progress as it stands.
    pub(super) fn abandon(&mut self, index: usize, on_job: OnJob) {
        let Some(job) = self.tasks[index].dag_job.take() else { return };
        let mut case = self.case(job);
        case.exceeded = case.record.missed.then(|| self.tasks[index].promise());
        self.judge(case, on_job);
    }

    pub(super) fn case(&self, job: DagJob) -> Case {
        let (before, mut case) = (job.costs_at_release, job.case);
        case.until = self.now;
        case.overheads = (self.costs.0 - before.0, self.costs.1 - before.1);
        case.record.partial = !self.is_whole(&job);
        if self.is_whole(&job) && job.waiting.0 > 0 {
            case.record.waited_ns += (self.now - job.waiting.1).0;
        }
        case
    }

    #[inline]
    pub(super) fn judge_before(&mut self, time: Nanos, on_job: OnJob) {
        while let Some(case) = self
            .unjudged
            .pop_front_if(|case| case.exceeded.is_none() || case.until + PATIENCE < time)
        {
            self.judge(case, on_job);
        }
    }

    pub(super) fn find_cause(&self, case: &Case, previous: Option<Finding>) -> Finding {
        self.host_changes.reconsider(case, blame(case, previous, self.terms, &self.disturbances))
    }

    /// The position of the task whose subtask is to blame.
    pub(super) fn culprit(&self, finding: &Finding) -> Option<usize> {
        self.position(finding.culprit?.task)
    }

    fn judge(&mut self, mut case: Case, on_job: OnJob) {
        let Some(index) = self.position(case.record.task) else { return };
        let previous = self.tasks[index].previous;
        let finding = case.exceeded.map(|_| self.find_cause(&case, previous));
        if let Some(finding) = &finding {
            case.record.cause = Some(finding.cause);
            let culprit = self.culprit(finding).map(|index| &self.tasks[index].task);
            self.ledger.enter(&case, finding, culprit);
            self.journal.iter_mut().for_each(|it| it.enter(incident(&case, finding, culprit)));
            self.store.pin_miss(case.busy_since);
        }
        let followed = &mut self.tasks[index];
        followed.previous = finding;
        let release = Nanos(case.record.release_ns);
        if case.record.end_ns.is_some()
            && followed.worst.is_none_or(|(from, to)| case.until - release > to - from)
        {
            followed.worst = Some((release, case.until));
            followed.worst_window = Some(self.store.pin_worst(release, followed.worst_window));
        }
        on_job(&followed.task, &case.record);
        self.keep(Record::Job(case.record));
    }
}
