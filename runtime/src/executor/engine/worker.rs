//! A worker's loop: take a turn, then run a subtask or wait.

use std::sync::Arc;

use super::batch::Claimed;
use super::config::Level;
use super::cpu_meter::{CpuMeter, SleepCounter};
use super::program::Program;
use super::stand_in::Lending;
use super::turn::{Caller, Turn};
use super::wake::{Deferred, Sleeper};
use super::workers::{Role, WorkerId};
use super::{Engine, sys};
use crate::budget::{Ruling, SubtaskBudget};
use crate::code::{Outcome, Ticket};
use crate::executor::event::EventKind;
use crate::model::{CoreId, Nanos, NodeId, Trouble};
use crate::scheduler::{JobId, Progress};
use crate::trace_event::TraceKind;
use crate::wakeups::Wait;

/// Work shorter than this takes less time than moving the shared state to another core. So after
/// it, a worker that finds the lock taken lets the holder go on with warm caches, for as long as
/// the executor may add to a subtask's time.
const TINY: Nanos = Nanos(500);
/// How often a worker checks its own priority, after a subtask. Busy workers may leave no time to
/// the guard.
const CHECK_PRIORITY_EVERY: Nanos = Nanos::micros(100_000);

/// What a worker does between two turns.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    /// Runs this subtask of `Local::program`, and perhaps a batch after it.
    Run(NodeId),
    /// Delivers its turn's wake-ups, and comes back to begin its job. So their time is neither
    /// taken from the subtask's budget nor left out of its latency.
    WakeOthers,
    /// Delivers them, and comes back to begin its job at this time, just before the release.
    Await(Nanos),
    /// Delivers them, and waits.
    Wait(Wait),
    Exit,
}

/// What a worker carries from one turn to the next.
struct Local {
    cpu: CpuMeter,
    /// What it is about to run, or has just run. It lets go of that in a turn in which the task is
    /// still there, so it never frees it.
    program: Option<Arc<Program>>,
    batch: Option<Claimed>,
    ticket: Ticket,
    began: Nanos,
    /// The wall time of its last subtask.
    took: Nanos,
    outcome: Outcome,
    cpu_at_end: Nanos,
    /// `cpu_at_end` comes from the wall clock.
    is_estimate: bool,
    slept: bool,
    last_step: Step,
    check_priority_at: Nanos,
}

impl Engine {
    /// The life of worker `id`. It first sleeps, until it has been enlisted and is needed.
    pub(crate) fn work(&self, id: WorkerId) {
        sys::set_own_tag((self.address(), id.index()));
        let (domain, parker) = (self.domain_of_worker(id), self.parkers.of(Sleeper::Worker(id)));
        let after_tiny = self.config.continuing_allowance();
        let (mut sleeps, mut deferred) = (SleepCounter::new(&self.config), Deferred::new());
        let mut local = Local {
            cpu: CpuMeter::new(&self.config),
            program: None,
            batch: None,
            took: Nanos::ZERO,
            ticket: Ticket::default(),
            began: Nanos::ZERO,
            outcome: Outcome::default(),
            cpu_at_end: Nanos::ZERO,
            is_estimate: false,
            slept: false,
            last_step: Step::Exit,
            check_priority_at: Nanos::ZERO,
        };
        // A sleep can end early, and a turn before being enlisted would read as dismissal.
        while !parker.sleep(Nanos::NEVER) {}
        let mut step = Step::Wait(Wait::Spin(local.cpu.read()));
        loop {
            let mut hold_back = Nanos::ZERO;
            let now = match step {
                Step::Run(node) => {
                    let last_start = self.run(id, node, &mut local, &mut sleeps);
                    let now = sys::now();
                    if now - local.began < TINY {
                        hold_back = after_tiny;
                    }
                    local.took = now - local.began - last_start;
                    local.is_estimate = local.cpu.is_fresh(now);
                    local.cpu_at_end = local.cpu.at(now);
                    local.slept = sleeps.has_slept(&local.cpu);
                    now
                }
                Step::WakeOthers => {
                    deferred.deliver(&self.parkers);
                    // Its own timer thread may have had the CPU meanwhile.
                    local.cpu.read()
                }
                Step::Await(until) | Step::Wait(Wait::Spin(until)) => {
                    deferred.deliver(&self.parkers);
                    parker.spin(until);
                    sys::now()
                }
                Step::Wait(Wait::Sleep(until)) => {
                    deferred.deliver(&self.parkers);
                    parker.sleep(until);
                    local.cpu.read()
                }
                Step::Exit => return,
            };
            local.last_step = step;
            // The turn after a delivery begins the job whatever comes up, so it defers nothing.
            let deferred = (step != Step::WakeOthers).then_some(&mut deferred);
            let body = |turn: &mut Turn| turn.worker_turn(id, now, &mut local);
            step = self.turn(domain, Caller::Worker(id), now, hold_back, deferred, body);
        }
    }

    /// Runs `node` and what it can of its batch. Returns how long after the first the last began.
    #[inline(always)]
    fn run(
        &self,
        me: WorkerId,
        mut node: NodeId,
        local: &mut Local,
        sleeps: &mut SleepCounter,
    ) -> Nanos {
        let Local { program: Some(program), batch, ticket, outcome, cpu, .. } = local else {
            unreachable!("a turn gives a worker its program with its job")
        };
        let (program, cursor) = (&**program, self.parkers.cursor(me));
        let (bodies, lender) = (&*program.bodies, Lending(self, me));
        sleeps.begin(cpu, bodies.are_remote() && bodies.is_remote(node));
        loop {
            ticket.work = program.subtask(node).work;
            bodies.run(node, ticket, &lender, outcome);
            let Some(batch) = batch else { return Nanos::ZERO };
            match outcome.failure.is_none().then(|| batch.go_on(node, program, cursor)).flatten() {
                Some(next) => node = next,
                None => return batch.last_start(),
            }
        }
    }
}

impl Turn<'_> {
    #[inline(always)]
    fn worker_turn(&mut self, me: WorkerId, arrived: Nanos, local: &mut Local) -> Step {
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
        let budget = SubtaskBudget::new(now, local.cpu.at(now), allowance);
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
        let ruling = task.budget.settle(node, budget, execution - local.outcome.interrupted, now);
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
