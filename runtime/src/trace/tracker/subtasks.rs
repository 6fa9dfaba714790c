//! A subtask's time on the wall clock beside its CPU time and its WCET.

use std::time::Duration;

use super::Tracker;
use super::dag_jobs::DagJob;
use crate::model::{CoreId, Nanos, NodeId};
use crate::trace::Cause;
use crate::trace::blame::Finding;
use crate::trace::data::{Begin, End, MarkKind};
use crate::trace::disturbance::{Disturbance, Kind, MOST_SPILL, Owner};

/// A smaller difference between the clocks is the executor's own cost.
const NOTICEABLE: Nanos = Nanos::micros(100);
/// A worker that wakes later than this was kept from running.
const LATE_WORKER: Nanos = Nanos::micros(300);

#[derive(Clone, Copy, Default)]
pub(super) struct Subtask {
    /// How many of those that it awaits have not finished.
    pub(super) unmet: usize,
    /// It is ready, and has no core.
    pub(super) is_waiting: bool,
    started: Option<Nanos>,
    /// While it has a core: since when.
    running: Option<Nanos>,
    /// Its time on a core before that.
    on_core: Nanos,
    core: usize,
    /// The executor found it past its budget.
    condemned: bool,
}

impl Subtask {
    pub(super) fn waiting_for(unmet: usize) -> Self {
        Self { unmet, ..Self::default() }
    }

    /// Returns whether it had one.
    fn leave_core(&mut self, now: Nanos) -> bool {
        self.running.take().inspect(|&since| self.on_core += now - since).is_some()
    }
}

pub(super) struct Ending {
    pub(super) core: Option<CoreId>,
    pub(super) execution: Nanos,
    pub(super) slept: bool,
    pub(super) failed: bool,
}

impl Tracker {
    pub(super) fn start(&mut self, index: usize, job: &mut DagJob, node: NodeId, core: CoreId) {
        job.case.record.start_ns.get_or_insert(self.now.0);
        let (followed, overheads) = (&mut self.tasks[index], self.overheads);
        followed.subtasks[node.index()].started = Some(self.now);
        let continues = followed.route.places[node.index()].continues;
        let wcet = Nanos::from(followed.task.dag().node(node).wcet());
        let continuing = Nanos(overheads.continuing().before(wcet.0));
        let mut counted = if continues { continuing.into() } else { overheads.dispatch() };
        if followed.task.dag().node(node).same_thread() {
            counted = counted.saturating_add(overheads.preemption());
        }
        self.count_cost(core, counted);
        self.take_core(index, job, node, core, Begin::Start);
    }

    pub(super) fn resume(
        &mut self,
        index: usize,
        job: &mut DagJob,
        node: NodeId,
        core: CoreId,
        from: CoreId,
    ) {
        let migrates = core != from;
        job.case.record.migrations = job.case.record.migrations.saturating_add(migrates.into());
        if migrates {
            self.count_cost(core, self.overheads.migration());
        }
        // One that was displaced before it began has its start still to come.
        if self.tasks[index].subtasks[node.index()].started.is_some() {
            let begin = if migrates { Begin::Migration } else { Begin::Resume };
            self.take_core(index, job, node, core, begin);
        }
    }

    fn take_core(
        &mut self,
        index: usize,
        job: &mut DagJob,
        node: NodeId,
        core: CoreId,
        how: Begin,
    ) {
        let subtask = &mut self.tasks[index].subtasks[node.index()];
        (subtask.running, subtask.core) = (Some(self.now), core.index());
        let who = (job.case.record.task, job.case.record.job, node.index());
        let idled = self.occupy(core.index(), who, how, Nanos(job.case.record.release_ns));
        self.end_waiting(index, job, node);
        // Outside the real-time class a thread waits for whatever else the machine runs.
        if job.case.is_ordinary {
            return;
        }
        if idled > LATE_WORKER {
            self.stall(Kind::LateWorker, core.index(), idled);
        } else {
            self.spend(core.index(), idled);
        }
    }

    /// Notes what admission counts for something that the executor has done on `core`.
    fn count_cost(&mut self, core: CoreId, cost: Duration) {
        let queue = self.queue_of(core.index());
        self.queues[queue].costs.1 += cost.into();
    }

    /// Notes time that the executor has taken on `core`.
    fn spend(&mut self, core: usize, time: Nanos) {
        let queue = self.queue_of(core);
        self.queues[queue].costs.0 += time;
    }

    pub(super) fn preempt(&mut self, index: usize, job: &mut DagJob, node: NodeId, core: CoreId) {
        job.case.record.preemptions = job.case.record.preemptions.saturating_add(1);
        self.count_cost(core, self.overheads.preemption());
        if self.tasks[index].subtasks[node.index()].leave_core(self.now) {
            self.begin_waiting(index, job, node);
        }
        self.vacate(core.index(), End::Preemption, None);
    }

    pub(super) fn overrun(
        &mut self,
        index: usize,
        job: &mut DagJob,
        node: NodeId,
        execution: Nanos,
        blocked: bool,
    ) {
        job.case.record.overran = true;
        let followed = &mut self.tasks[index];
        let wcet = Nanos::from(followed.task.dag().node(node).wcet());
        let subtask = &mut followed.subtasks[node.index()];
        subtask.condemned = true;
        let on_core = subtask.on_core + (self.now - subtask.running.unwrap_or(self.now));
        let (kind, amount, mark) = match blocked {
            true => (Kind::Slept, on_core - execution, MarkKind::Blocked),
            false => {
                (Kind::Overrun { uncounted: Nanos::NEVER }, execution - wcet, MarkKind::Overrun)
            }
        };
        let (from, to, core) = (self.now - amount, Nanos::NEVER, subtask.core);
        let owner = Some(self.owner(index, job, node, from));
        self.disturbances.push(Disturbance { kind, from, to, amount, core, owner });
        let cause = if blocked { Cause::Blocking } else { Cause::Overrun };
        self.tasks[index].legacy.overrun =
            Some(Finding { culprit: owner, ..Finding::new(cause, amount) });
        let dag_job = (job.case.record.task, job.case.record.job);
        self.mark(mark, execution.0, Some(dag_job), Some(node.index()));
    }

    pub(super) fn finish(&mut self, index: usize, job: &mut DagJob, node: NodeId, ending: Ending) {
        let record = &mut job.case.record;
        record.execution_ns = record.execution_ns.saturating_add(ending.execution.0);
        record.failed |= ending.failed;
        self.tasks[index].subtasks[node.index()].leave_core(self.now);
        self.weigh(index, job, node, &ending);

        match ending.core {
            Some(core) => {
                let end = if ending.failed { End::Failure } else { End::Finish };
                self.vacate(core.index(), end, Some(ending.execution));
            }
            None => self.end_waiting(index, job, node),
        }
        if !ending.failed {
            for at in 0..self.tasks[index].task.dag().successors(node).len() {
                self.satisfy(index, job, self.tasks[index].task.dag().successors(node)[at]);
            }
            if let Some(next) = self.tasks[index].route.places[node.index()].next_in_lane {
                self.satisfy(index, job, next);
            }
        }
    }

    /// One of the subtasks that `node` awaits has finished.
    #[inline]
    fn satisfy(&mut self, index: usize, job: &mut DagJob, node: NodeId) {
        let unmet = &mut self.tasks[index].subtasks[node.index()].unmet;
        if std::mem::replace(unmet, unmet.saturating_sub(1)) == 1 {
            self.begin_waiting(index, job, node);
        }
    }

    /// Notes the time that a finished subtask took beyond its WCET, and the time that it lost.
    fn weigh(&mut self, index: usize, job: &DagJob, node: NodeId, ending: &Ending) {
        let followed = &self.tasks[index];
        let Subtask { started, on_core, core, condemned, .. } = followed.subtasks[node.index()];
        let excess = ending.execution - followed.task.dag().node(node).wcet().into();
        let from = started.unwrap_or(self.now - ending.execution);
        let uncounted = match (self.is_whole(job), condemned && ending.slept) {
            (false, _) => Nanos::ZERO,
            // It may have lost its core for sleeping, and slept on without one.
            (true, true) => self.now - from - ending.execution,
            (true, false) => on_core - ending.execution,
        };
        if condemned {
            self.disturbances.end_ongoing(followed.id);
        }

        // Unless events were lost, the executor would have reported an excess that was real.
        let is_real = job.case.record.overran || !self.is_whole(job);
        let excess_kind = if is_real { Kind::Overrun { uncounted } } else { Kind::Charged };
        let loss_kind = if ending.slept { Kind::Slept } else { Kind::Stolen };
        let is_expected = job.case.is_ordinary && !ending.slept;
        let loss = if is_expected { Nanos::ZERO } else { uncounted };
        for (kind, amount) in [(loss_kind, loss), (excess_kind, excess)] {
            let is_condemned_excess = condemned && kind == excess_kind && amount > Nanos::ZERO;
            if amount > NOTICEABLE || is_condemned_excess {
                let (to, owner) = (self.now, Some(self.owner(index, job, node, from)));
                self.disturbances.push(Disturbance { kind, from, to, amount, core, owner });
            } else {
                self.spend(core, amount);
            }
        }
    }

    fn owner(&self, index: usize, job: &DagJob, node: NodeId, started: Nanos) -> Owner {
        let spill = match job.case.contained {
            Some(contained) if started < contained && !job.case.queued => MOST_SPILL,
            _ if job.case.demoted => Nanos::ZERO,
            _ => Nanos::NEVER,
        };
        let (task, number) = (job.case.record.task, job.case.record.job);
        let rank =
            Nanos(job.case.record.release_ns) + self.tasks[index].route.places[node.index()].due;
        Owner { task, job: number, node: node.index(), rank, spill }
    }
}
