//! Giving the [budgets](crate::budget) their readings, and carrying out their rulings.

use super::turn::Turn;
use super::workers::Role;
use crate::budget::{Check, Reading, Ruling};
use crate::executor::event::EventKind;
use crate::model::{CoreId, Nanos};
use crate::scheduler::{JobId, Slot};
use crate::trace_event::TraceKind;

impl Turn<'_> {
    /// Plans the first budget check of a job that starts on `core` now.
    #[inline(always)]
    pub(super) fn plan_first_check(&mut self, core: CoreId, JobId { slot, node }: JobId) {
        let task = self.state.task(slot);
        let after = task.budget.until_first_check(task.wcet(node));
        self.state.wakeups.plan_check(core, self.state.now + after);
    }

    /// The timer thread's check on its core's job, which is due.
    pub(super) fn check_budget(&mut self, core: CoreId) {
        let (now, id) = (self.state.now, self.state.workers.active(core));
        let worker = self.state.workers.get(id);
        let (thread, Role::Running(job)) = (worker.thread(), worker.role()) else { return };
        let task = self.state.task(job.slot);
        let (wcet, lag, until_next_turn) =
            (task.wcet(job.node), task.budget.lag(), task.budget.until_next_turn());
        let after = if task.budget.is_contained() {
            self.demote(job.slot);
            until_next_turn
        } else if let Some(budget) = self.state.workers.get(id).subtask() {
            let sleep = self.engine.questions[core.index()].take_answer(thread);
            let (cpu, has_own_cpu) = (thread.cpu_time(), self.engine.config.exclusive);
            match budget.check(Reading { now, cpu, sleep, has_own_cpu }, wcet, lag) {
                Check::Again { after, asks_kernel } => {
                    if asks_kernel {
                        self.ask_whether_asleep(core, thread);
                    }
                    after
                }
                Check::Overrun { spent, blocked } => {
                    let ruling = self.state.task(job.slot).budget.overrun();
                    self.carry_out(ruling, job, spent, blocked);
                    until_next_turn
                }
            }
        } else {
            return self.plan_first_check(core, job);
        };
        self.state.wakeups.plan_check(core, now + after);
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
        if ruling.reports {
            self.state.task(slot).meters.overruns.add(1);
            self.trace(slot, || TraceKind::Overrun { node, execution: execution.into(), blocked });
            self.report(slot, || EventKind::Overrun { node, blocked });
        }
        if ruling.contains {
            self.contain(slot);
        }
    }

    /// Demotes the dag-job and takes its threads out of the real-time class.
    fn contain(&mut self, slot: Slot) {
        let now = self.state.now;
        self.state.task(slot).note_contained(now);
        self.demote(slot);
        for core in (0..self.engine.config.cpus.len()).map(CoreId::new) {
            if self.state.scheduler.running(core).is_some_and(|job| job.slot == slot) {
                self.settle_level(self.state.workers.active(core));
            }
        }
        for index in 0..self.state.task(slot).displaced().len() {
            let (_, worker) = self.state.task(slot).displaced()[index];
            self.settle_level(worker);
        }
    }

    /// Ranks a contained dag-job last of all, and any other last of those that are not contained.
    pub(super) fn demote(&mut self, slot: Slot) {
        self.leave_foreground(slot);
        let now = self.state.now;
        let rank = self.state.task(slot).budget.demoted_rank(now);
        self.state.scheduler.demote(slot, rank);
        self.trace(slot, || TraceKind::Demote);
    }
}
