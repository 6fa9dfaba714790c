//! A dag-job's way from its release to its verdict.

use super::queues::Presence;
use super::subtasks::Subtask;
use super::{OnJob, Tracker};
use crate::model::{Nanos, NodeId};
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
    /// Its ready subtasks without a core.
    waiting: Presence,
    costs_at_release: (Nanos, Nanos),
}

impl Tracker {
    pub(super) fn release(&mut self, index: usize, number: u64, nominal: Nanos, queued: bool) {
        for &queue in &*self.tasks[index].route.queues {
            let pending = &mut self.queues[queue].pending;
            if pending.count == 0 && !queued {
                pending.since = nominal;
            }
            pending.count += 1;
        }
        let mut job = DagJob { era: Some(self.era), ..self.new_dag_job(index, number, nominal) };
        job.case.queued = queued;
        for node in self.tasks[index].task.dag().ids() {
            if self.tasks[index].subtasks[node.index()].unmet == 0 {
                self.begin_waiting(index, &mut job, node);
            }
        }
        self.tasks[index].dag_job = Some(job);
    }

    /// The task's dag-job in progress, or a stand-in if its release was lost.
    #[inline]
    pub(super) fn take_dag_job(&mut self, index: usize, number: u64) -> DagJob {
        let known = self.tasks[index].dag_job.take().filter(|job| job.case.record.job == number);
        known.unwrap_or_else(|| self.new_dag_job(index, number, self.now))
    }

    fn new_dag_job(&mut self, index: usize, number: u64, nominal: Nanos) -> DagJob {
        let costs_at_release = self.costs_around(index);
        let followed = &mut self.tasks[index];
        for (subtask, place) in followed.subtasks.iter_mut().zip(&*followed.route.places) {
            *subtask = Subtask::waiting_for(place.awaits);
        }
        let pending = followed.route.queues.iter().map(|&queue| self.queues[queue].pending.since);
        let busy_since = pending.fold(nominal, Nanos::min).max(nominal - self.look_back);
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
            ready: self.now.max(nominal),
            until: self.now,
            rank: nominal + followed.route.due,
            deadline: followed.task.deadline().into(),
            busy_since,
            exceeded: None,
            queued: false,
            demoted: false,
            repays: false,
            contained: None,
            is_ordinary: false,
            overheads: (Nanos::ZERO, Nanos::ZERO),
        };
        DagJob { case, era: None, waiting: Presence::default(), costs_at_release }
    }

    /// Whether every event of the dag-job so far has been seen.
    #[inline]
    pub(super) fn is_whole(&self, job: &DagJob) -> bool {
        job.era == Some(self.era)
    }

    /// No subtask waits before its nominal release, however early that was prepared.
    #[inline]
    pub(super) fn begin_waiting(&mut self, index: usize, job: &mut DagJob, node: NodeId) {
        if self.is_whole(job) {
            let (followed, since) = (&mut self.tasks[index], self.now.max(job.case.ready));
            followed.subtasks[node.index()].is_waiting = true;
            self.queues[followed.route.places[node.index()].queue].waiting.add(since);
            job.waiting.add(since);
        }
    }

    #[inline]
    pub(super) fn end_waiting(&mut self, index: usize, job: &mut DagJob, node: NodeId) {
        let was_waiting = std::mem::take(&mut self.tasks[index].subtasks[node.index()].is_waiting);
        if was_waiting && self.is_whole(job) {
            self.queues[self.tasks[index].route.places[node.index()].queue].waiting.count -= 1;
            job.case.record.waited_ns += (self.now - job.waiting.since).0;
            job.waiting = Presence { count: job.waiting.count - 1, since: self.now };
        }
    }

    pub(super) fn demote(&mut self, index: usize, job: &mut DagJob) {
        let record = job.case.record;
        job.case.repays |= !job.case.queued && record.start_ns.is_none() && self.is_whole(job);
        // A contained dag-job is demoted anew after each slice.
        let is_contained_now = record.overran && job.case.contained.is_none();
        if is_contained_now {
            job.case.contained = Some(self.now);
            self.disturbances.contain_ongoing(record.task);
        }
        if is_contained_now || !job.case.demoted {
            self.mark(MarkKind::Demotion, 0, Some((record.task, record.job)), None);
        }
        self.leave_foreground(index, job);
        job.case.demoted = true;
    }

    fn leave_foreground(&mut self, index: usize, job: &DagJob) {
        if self.is_whole(job) && !job.case.demoted {
            let queues = self.tasks[index].route.queues.iter();
            queues.for_each(|&queue| self.queues[queue].pending.count -= 1);
        }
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

    pub(super) fn complete(
        &mut self,
        index: usize,
        mut job: DagJob,
        response: Nanos,
        on_job: OnJob,
    ) {
        self.leave_foreground(index, &job);
        // Subtasks that a failure kept from running wait no more.
        if job.waiting.count > 0 {
            let nodes = self.tasks[index].task.dag().ids();
            nodes.for_each(|node| self.end_waiting(index, &mut job, node));
        }
        let mut case = self.case(index, job);
        let followed = &self.tasks[index];
        let deadline = Nanos::from(followed.task.deadline());
        if job.era.is_none() {
            let nominal = self.now - response;
            (case.record.release_ns, case.ready, case.busy_since) = (nominal.0, nominal, nominal);
        }
        // Under lanes the home core can count the end after it came.
        case.until = Nanos(case.record.release_ns) + response;
        case.record.end_ns = Some(case.until.0);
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
        let mut case = self.case(index, job);
        case.exceeded = case.record.missed.then(|| self.tasks[index].promise());
        self.judge(case, on_job);
    }

    pub(super) fn case(&self, index: usize, job: DagJob) -> Case {
        let (before, costs, mut case) = (job.costs_at_release, self.costs_around(index), job.case);
        case.until = self.now;
        case.overheads = (costs.0 - before.0, costs.1 - before.1);
        case.record.partial = !self.is_whole(&job);
        if self.is_whole(&job) && job.waiting.count > 0 {
            case.record.waited_ns += (self.now - job.waiting.since).0;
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

    pub(super) fn find_cause(&self, index: usize, case: &Case) -> Finding {
        let (legacy, can_delay) = (self.tasks[index].legacy, |core| self.can_delay(core, index));
        let found = blame(case, legacy, self.terms, &self.disturbances, &can_delay);
        self.host_changes.reconsider(case, found)
    }

    /// The position of the task whose subtask is to blame.
    pub(super) fn culprit(&self, finding: &Finding) -> Option<usize> {
        self.position(finding.culprit?.task)
    }

    fn judge(&mut self, mut case: Case, on_job: OnJob) {
        let Some(index) = self.position(case.record.task) else { return };
        let finding = case.exceeded.map(|_| self.find_cause(index, &case));
        if let Some(finding) = &finding {
            case.record.cause = Some(finding.cause);
            let culprit = self.culprit(finding).map(|index| &self.tasks[index].task);
            self.ledger.enter(&case, finding, culprit);
            self.journal.iter_mut().for_each(|it| it.enter(incident(&case, finding, culprit)));
            self.store.pin_miss(case.busy_since);
        }
        let followed = &mut self.tasks[index];
        followed.legacy.lateness = finding;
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
