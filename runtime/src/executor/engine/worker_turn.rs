//! A worker's turn: end the last subtask, dispatch, and begin the next or plan a wait.

use std::sync::Arc;

use super::config::Level;
use super::sys;
use super::turn::Turn;
use super::worker::{Local, Step};
use super::workers::{Role, WorkerId};
use crate::budget::{Ruling, SubtaskBudget};
use crate::executor::event::EventKind;
use crate::model::{CoreId, Nanos, Trouble};
use crate::scheduler::{JobId, Progress};
use crate::trace_event::TraceKind;
use crate::wakeups::Wait;

/// How often a worker checks its own priority, after a subtask. Busy workers may leave no time to
/// the guard.
const CHECK_PRIORITY_EVERY: Nanos = Nanos::micros(100_000);

impl Turn<'_> {
    #[inline(always)]
    pub(super) fn worker_turn(&mut self, me: WorkerId, arrived: Nanos, local: &mut Local) -> Step {
        let Some(worker) = self.state.workers.find(me) else { return Step::Exit };
        let (core, was_idle) = (worker.core(), worker.role() == Role::Idle);
        // A batch that has lost its core has been recalled.
        if local.batch.take().is_some() && worker.is_active() {
            self.recall(core);
        }
        let worker = self.state.workers.get(me);
        let (ended, role, level) = (worker.leave_subtask(), worker.role(), worker.level());
        if self.state.closed {
            self.settle_level(me);
            return Step::Exit;
        }
        self.check_own_cpu(core);
        if let Some((job, core, budget)) = ended {
            // One that raised itself to wait for the lock may have been lowered meanwhile.
            if arrived >= local.check_priority_at && level != Level::Timer {
                local.check_priority_at = arrived + CHECK_PRIORITY_EVERY;
                self.check_own_priority(me);
            }
            if level != Level::Active {
                // Back to full priority, or a worker that this turn wakes could cut it short.
                self.set_level(me, Level::Active);
            }
            self.finish(job, core, &budget, local);
        } else if was_idle {
            let due = self.state.wakeups.worker_woke(core, arrived);
            self.note_lateness(core, due, arrived);
        }

        if matches!(role, Role::Idle | Role::Spare) {
            self.dispatch((role == Role::Idle).then_some(core));
            if self.state.workers.get(me).role() == Role::Idle {
                self.take_unbegun_job(me, core);
            }
        }

        let step = match self.state.workers.get(me).role() {
            Role::Running(job) => {
                self.time_new_job(core, job, local.last_step);
                self.cover_next_release(Some(core));
                if self.settle_level(me) < Level::Active {
                    self.stop_deferring();
                }
                let has_others_to_wake = self.record_deferred(core);
                match self.early_until(job.slot) {
                    Some(until) => Step::Await(until),
                    None if has_others_to_wake => Step::WakeOthers,
                    None => return self.begin(me, core, job, local),
                }
            }
            role => Step::Wait(self.end_turn_without_job(me, core, role, local.last_step)),
        };
        local.program = None;
        step
    }

    fn end_turn_without_job(
        &mut self,
        me: WorkerId,
        core: CoreId,
        role: Role,
        last_step: Step,
    ) -> Wait {
        let wait = if role == Role::Idle {
            self.plan_wait(core, !matches!(last_step, Step::Wait(Wait::Spin(_))))
        } else {
            // The core is another worker's. A job that was displaced before it began waits for one.
            self.stop_deferring();
            if role == Role::Spare {
                self.state.workers.push_standby(me);
            }
            Wait::Sleep(Nanos::NEVER)
        };
        self.cover_next_release(None);
        self.settle_level(me);
        self.record_deferred(core);
        wait
    }

    /// Sees to it that `core`'s timer is due for the budget check of a job that is about to begin.
    #[inline(always)]
    fn time_new_job(&mut self, core: CoreId, job: JobId, last_step: Step) {
        self.plan_first_check(core, job);
        let undisturbed_until = match last_step {
            // The timer has just been moved. It is early only if the host stalled meanwhile.
            Step::WakeOthers => self.state.now,
            _ => self.state.now + self.state.task(job.slot).wcet(job.node),
        };
        if !self.state.wakeups.timer_suits(core, undisturbed_until) {
            self.aim_timer(core, false);
        }
    }

    /// The last thing in a turn, so that the time recorded is the subtask's true start.
    #[inline(always)]
    fn begin(&mut self, me: WorkerId, core: CoreId, job: JobId, local: &mut Local) -> Step {
        if self.may_have_slept() && self.engine.config.tracing {
            // Or the trace would take this turn's sleep for the subtask's.
            local.cpu.read();
        }
        let JobId { slot, node } = job;
        let task = self.state.task(slot);
        if !local.program.as_ref().is_some_and(|held| Arc::ptr_eq(held, task.program())) {
            local.program = Some(task.program().clone());
        }
        local.ticket = task.current();
        let allowance = task.program().allowance(task.program().subtask(node));
        self.refresh_clock();
        self.await_release(local.ticket.release);

        let now = self.state.now;
        let cpu = local.cpu.at(now);
        local.ticket.cpu_at_start = Some(cpu);
        let budget = SubtaskBudget::new(now, cpu, allowance);
        self.state.workers.get(me).enter_subtask(budget);
        local.began = now;
        self.trace(slot, || TraceKind::Start { node, core });
        self.state.task(slot).note_start(now);
        local.batch = self.claim_batch(core, job, local.cpu.fresh_for(now), local.took);
        Step::Run(node)
    }

    /// `core` is `None` for a job that ended while it was displaced.
    #[inline(always)]
    fn finish(
        &mut self,
        job @ JobId { slot, node }: JobId,
        core: Option<CoreId>,
        budget: &SubtaskBudget,
        local: &mut Local,
    ) {
        let (now, task) = (self.state.now, self.state.task(slot));
        if core.is_none() {
            task.take_displaced(node);
        }
        let mut execution = budget.spent(local.cpu_at_end);
        if let Some(usage) = local.outcome.remote {
            (execution, local.slept) = (usage.cpu.into(), usage.has_slept);
        } else if local.is_estimate
            && (budget.was_displaced() || execution > task.wcet(node) + budget.allowance())
        {
            // The estimate includes time that the thread did not get.
            let now = local.cpu.read();
            execution = execution.min(budget.spent(local.cpu.at(now)));
        }
        task.meters.execution.record(node.index(), execution);
        let used = local.outcome.needed.map_or(execution, |needed| needed.min(execution));
        let ruling = task.budget.settle(node, budget, used, now);
        if task.program().subtask(node).has_many_successors {
            self.took_time();
        }

        let failed = local.outcome.failure.is_some();
        if failed {
            self.fail(job, &mut local.outcome.failure);
        }
        if ruling != Ruling::default() {
            self.carry_out(ruling, job, execution, false);
        }
        let (execution, slept) = (execution.into(), local.slept);
        self.trace(slot, || TraceKind::Finish { node, core, execution, slept, failed });
        if self.is_lane {
            self.finish_in_lane(job, core, failed);
        } else if self.state.scheduler.finish(job, core, failed) == Progress::Complete {
            self.complete(slot);
        }
    }

    #[inline(always)]
    fn finish_in_lane(&mut self, job: JobId, core: Option<CoreId>, failed: bool) {
        let (now, is_late) = (self.state.now, self.is_late_at_full_rank(job.slot));
        self.state.task(job.slot).note_end(now);
        let progress = self.state.scheduler.finish(job, core, failed);
        if self.state.task(job.slot).joint().is_some() {
            self.meet_other_lanes(job.slot, progress);
        } else if progress == Progress::Complete {
            self.complete(job.slot);
        }
        if is_late {
            // No sooner than the other cores can see what it has readied.
            self.state.late_at = sys::now();
        }
    }

    /// A message that finds no room stays with the worker, which frees it outside the lock.
    #[cold]
    fn fail(&mut self, JobId { slot, node }: JobId, message: &mut Option<String>) {
        let task = self.state.task(slot);
        if task.add_trouble(Trouble::Failure) {
            task.meters.failures.add(1);
        }
        self.note_trouble(slot);
        self.report(slot, || EventKind::Failure {
            node,
            message: message.take().unwrap_or_default(),
        });
    }
}
