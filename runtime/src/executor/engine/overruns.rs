//! Giving the [budgets](crate::budget) their readings, and carrying out their rulings.

use super::turn::Turn;
use super::workers::{Role, WorkerId};
use crate::budget::{Activity, Finding, Reading, Ruling};
use crate::executor::event::EventKind;
use crate::model::{CoreId, Nanos, Trouble};
use crate::scheduler::{JobId, Slot};
use crate::trace_event::TraceKind;

/// What a preemption and a resumption usually cost their victim in wall time.
const SWITCH_TIME: Nanos = Nanos::micros(50);

impl Turn<'_> {
    /// Plans the first budget check of a job that starts on `core` now.
    #[inline(always)]
    pub(super) fn plan_first_check(&mut self, core: CoreId, JobId { slot, node }: JobId) {
        let now = self.state.now;
        let (budget, _, shares) = self.state.budgets(slot);
        let at = budget.start(node, core, now, shares);
        self.state.wakeups.plan_check(core, at);
    }

    /// Plans the next budget check of a worker that has `core` again. Returns `false` if the worker
    /// has not begun its job's code.
    pub(super) fn plan_resumed_check(&mut self, core: CoreId, slot: Slot, id: WorkerId) -> bool {
        let now = self.state.now;
        let (budget, workers, shares) = self.state.budgets(slot);
        let Some(subtask) = workers.get(id).subtask() else { return false };
        let at = budget.occupy(subtask.resume(now) + SWITCH_TIME, core, now, shares);
        self.state.wakeups.plan_check(core, at);
        true
    }

    /// Credits a worker's subtask for a switch that admission counted at `cost`. The switch lands
    /// partly on the subtask's own CPU clock, and the other half is left for the rest of it.
    pub(super) fn credit_switch(&mut self, id: WorkerId, cost: Nanos) {
        if let Some(subtask) = self.state.workers.get(id).subtask() {
            subtask.credit(Nanos(cost.0 / 2));
        }
    }

    /// The timer thread's check on its core's job, which is due.
    pub(super) fn check_budget(&mut self, core: CoreId) {
        let (now, id) = (self.state.now, self.state.workers.active(core));
        let worker = self.state.workers.get(id);
        let (thread, Role::Running(job)) = (worker.working_thread(), worker.role()) else { return };
        let sleep = self.engine.questions[core.index()].take_answer(thread);
        let has_stand_in = worker.stand_in().is_some();
        let reading = Reading {
            now,
            cpu: worker.cpu_time(now, sleep),
            sleep,
            has_own_cpu: self.engine.config.exclusive,
        };

        let (budget, workers, shares) = self.state.budgets(job.slot);
        let started = workers.get(id).subtask().map(|subtask| (subtask, reading));
        let Finding { ruling, spent, blocked, next_at, asks_kernel } =
            budget.check(job.node, started, core, now, shares);
        // A stand-in's clock goes on while it sleeps, if another thread of its process runs.
        if asks_kernel || has_stand_in && !budget.has_overrun() && !budget.is_contained() {
            self.ask_whether_asleep(core, thread);
        }
        self.carry_out(ruling, job, spent, blocked);
        self.state.wakeups.plan_check(core, next_at);
    }

    /// `execution` is the job's CPU time so far.
    #[cold]
    pub(super) fn carry_out(
        &mut self,
        ruling: Ruling,
        job: JobId,
        execution: Nanos,
        blocked: bool,
    ) {
        let JobId { slot, node } = job;
        if ruling.reports && self.state.task(slot).add_trouble(Trouble::Overrun) {
            self.state.task(slot).meters.overruns.add(1);
            self.trace(slot, || TraceKind::Overrun { node, execution: execution.into(), blocked });
            self.report(slot, || EventKind::Overrun { node, blocked });
            self.note_trouble(slot);
        }
        self.rerank(ruling, slot);
    }

    /// Carries out what this domain has found.
    pub(super) fn rerank(&mut self, ruling: Ruling, slot: Slot) {
        if ruling != Ruling::default() {
            self.share_standing(slot);
            self.apply(ruling, slot, true);
        }
    }

    /// The trace has a ruling only from the domain that `has_found` it.
    pub(super) fn apply(&mut self, ruling: Ruling, slot: Slot, has_found: bool) {
        let now = self.state.now;
        if ruling.demotes {
            if self.state.task(slot).budget.has_overrun() {
                self.state.task(slot).note_overrun(now);
            }
            self.demote(slot, has_found);
        }
        if ruling.contains {
            if has_found {
                self.trace(slot, || TraceKind::Contain);
            }
            self.contain(slot);
        }
    }

    /// Takes the dag-job's threads out of the real-time class.
    fn contain(&mut self, slot: Slot) {
        for core in self.domain.cores() {
            if self.state.scheduler.running(core).is_some_and(|job| job.slot == slot) {
                self.state.shares.note(core, Activity::Nothing, self.state.now);
                self.settle_level(self.state.workers.active(core));
            }
        }
        for index in 0..self.state.task(slot).displaced().len() {
            let (_, worker) = self.state.task(slot).displaced()[index];
            self.settle_level(worker);
        }
    }

    /// Ranks the dag-job below every one that is within its budget.
    pub(super) fn demote(&mut self, slot: Slot, is_traced: bool) {
        self.recall_task(slot);
        self.leave_foreground(slot);
        let now = self.state.now;
        let rank = self.state.task(slot).budget.demoted_rank(now);
        self.state.scheduler.demote(slot, rank);
        if is_traced {
            self.trace(slot, || TraceKind::Demote);
        }
        self.follow_dag_job(slot);
    }
}
