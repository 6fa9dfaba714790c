//! Carrying out the scheduler's decisions with threads: start, preempt, resume.

use super::config::Level;
use super::turn::Turn;
use super::wake::Sleeper;
use super::workers::{Role, WorkerId};
use crate::model::CoreId;
use crate::scheduler::{Decision, JobId};
use crate::trace_event::{HostChange, TraceKind};

impl Turn<'_> {
    /// Makes the releases that are due, and the highest-ranked jobs the running ones. `own` is the
    /// caller's core. Returns whether it woke a real-time worker on another, which will soon take a
    /// turn of its own.
    #[inline(always)]
    pub(super) fn dispatch(&mut self, own: Option<CoreId>) -> bool {
        let mut woke_another = false;
        loop {
            self.read_mail();
            self.release_due();
            woke_another |= self.carry_out_decisions(own);
            if !self.is_lane {
                return woke_another;
            }
            self.relieve_reserved_worker();
            if !self.publish() {
                return woke_another;
            }
        }
    }

    #[inline(always)]
    fn carry_out_decisions(&mut self, own: Option<CoreId>) -> bool {
        let mut woke_another = false;
        loop {
            while let Some(core) = self.state.scheduler.must_recall() {
                self.recall(core);
            }
            let Some(decision) = self.state.scheduler.decide(own) else { return woke_another };
            let incumbent = self.state.workers.active(decision.core);
            let is_plain = !decision.resumes && decision.victim.is_none();
            if self.is_me(incumbent) && is_plain && self.may_run(incumbent, decision.job) {
                // The common case: the worker takes its next job itself.
                self.state.workers.get(incumbent).take_next(decision.job);
            } else {
                woke_another |= self.hand_over(decision, incumbent) && Some(decision.core) != own;
            }
        }
    }

    #[inline(always)]
    fn may_run(&mut self, id: WorkerId, JobId { slot, node }: JobId) -> bool {
        !self.is_lane
            || match self.state.task(slot).own_thread(node) {
                Some(own) => own == id,
                None => !self.state.workers.get(id).is_reserved(),
            }
    }

    /// For the worker of `core`, which would go idle. It takes a job whose own worker is still waking:
    /// that takes longer than many a subtask, and far longer if the host has stalled that core.
    pub(super) fn take_unbegun_job(&mut self, me: WorkerId, core: CoreId) {
        while let Some(other) = self.state.waking.pop() {
            let id = self.state.workers.active(other);
            let worker = self.state.workers.get(id);
            if let (Role::Running(job), None) = (worker.role(), worker.subtask())
                && self.engine.parkers.of(Sleeper::Worker(id)).is_waking()
            {
                self.state.scheduler.transfer(other, core);
                self.state.workers.assign(id, other, None);
                self.settle_level(id);
                return self.state.workers.get(me).take_next(job);
            }
        }
    }

    /// A reserved worker gives up a core that has fallen idle, or the next task would pay for that.
    #[inline(always)]
    fn relieve_reserved_worker(&mut self) {
        let core = self.domain.first_core();
        let id = self.state.workers.active(core);
        let worker = self.state.workers.get(id);
        if worker.is_reserved() && worker.role() == Role::Idle {
            let standby = self.pop_standby(core);
            self.state.workers.assign(standby, core, None);
            self.wake(Sleeper::Worker(standby));
            self.adopt_deferred(core);
            self.make_standby(id);
        }
    }

    fn pop_standby(&mut self, core: CoreId) -> WorkerId {
        let standby = self.state.workers.pop_standby(core);
        standby.expect("admission creates a standby for each started job")
    }

    /// Returns whether it woke a real-time worker for the job.
    #[inline(never)]
    fn hand_over(&mut self, decision: Decision, incumbent: WorkerId) -> bool {
        let Decision { core, job, resumes, victim } = decision;
        let now = self.state.now;
        match victim {
            Some(victim) => self.displace(incumbent, victim, core),
            None => _ = self.state.wakeups.worker_woke(core, now),
        }

        let successor = if resumes {
            self.resume(job, core)
        } else if let Some(own) = self.state.task(job.slot).own_thread(job.node) {
            own
        } else if victim.is_some() || !self.may_run(incumbent, job) {
            self.pop_standby(core)
        } else {
            incumbent
        };
        let from = self.state.workers.assign(successor, core, Some(job));
        self.move_worker(successor, from, core);
        let is_realtime = self.settle_level(successor) >= Level::Active;
        let was_begun = self.plan_resumed_check(core, job.slot, successor);
        if was_begun {
            self.aim_timer(core, false);
        } else {
            self.plan_first_check(core, job);
            self.wake(Sleeper::Worker(successor));
        }
        self.state.waking.retain(|&other| other != core);
        if successor == incumbent && !self.is_lane {
            self.state.waking.push(core);
        }

        if successor != incumbent {
            self.adopt_deferred(core);
            match victim {
                Some(_) => _ = self.settle_level(incumbent),
                None => self.make_standby(incumbent),
            }
        }
        is_realtime && !was_begun
    }

    fn displace(&mut self, id: WorkerId, victim @ JobId { slot, node }: JobId, core: CoreId) {
        let (now, check_at) = (self.state.now, self.state.wakeups.check_at(core));
        self.state.workers.displace(id, victim);
        if let Some(budget) = self.state.workers.get(id).subtask() {
            budget.pause(now, check_at);
        }
        self.credit_switch(id, self.engine.config.overheads.preemption().into());
        self.state.task(slot).add_displaced(node, id);
        self.trace(slot, || TraceKind::Preempt { node, core });
    }

    /// The worker that holds a displaced job.
    fn resume(&mut self, JobId { slot, node }: JobId, core: CoreId) -> WorkerId {
        let id = self.state.task(slot).take_displaced(node);
        let from = self.state.workers.get(id).core();
        if from != core {
            self.state.task(slot).meters.migrations.add(1);
            self.credit_switch(id, self.engine.config.overheads.migration().into());
        }
        self.trace(slot, || TraceKind::Resume { node, core, from });
        id
    }

    /// For an idle worker whose core another thread has taken.
    fn make_standby(&mut self, id: WorkerId) {
        if self.is_me(id) {
            self.state.workers.make_spare(id);
        } else {
            self.engine.parkers.of(Sleeper::Worker(id)).stop_spinning();
            self.state.workers.push_standby(id);
        }
    }

    fn move_worker(&mut self, id: WorkerId, from: CoreId, to: CoreId) {
        let [from, cpu] = [from, to].map(|core| self.engine.config.cpus[core.index()]);
        if from == cpu {
            return;
        }
        self.engine.expected[id.index()].set_cpu(cpu);
        let thread = self.state.workers.get(id).thread();
        let (pinned, is_pushed) = self.move_thread(thread, cpu);
        if is_pushed {
            self.set_level(id, Level::Active);
        }
        self.note_refusal(HostChange::Cpu, Some(cpu), pinned);
        self.move_stand_in(id);
    }

    /// Gives a worker the priority that its role calls for, and returns that.
    #[inline(always)]
    pub(super) fn settle_level(&mut self, id: WorkerId) -> Level {
        let Some(worker) = self.state.workers.find(id) else { return Level::Ordinary };
        let (level, wanted) = (worker.level(), self.wanted_level(id));
        if level != wanted {
            self.set_level(id, wanted);
        }
        wanted
    }

    #[inline(always)]
    pub(super) fn wanted_level(&mut self, id: WorkerId) -> Level {
        match self.state.workers.get(id).role() {
            _ if self.state.closed => Level::Ordinary,
            Role::Running(job) | Role::Displaced(job)
                if self.state.task(job.slot).budget.is_contained() =>
            {
                Level::Ordinary
            }
            Role::Displaced(_) => Level::Displaced,
            _ => Level::Active,
        }
    }

    #[inline(never)]
    pub(super) fn set_level(&mut self, id: WorkerId, level: Level) {
        let worker = self.state.workers.get(id);
        let (thread, core, is_active) = (worker.thread(), worker.core(), worker.is_active());
        worker.set_level(level);
        if level < Level::Active && self.is_me(id) {
            self.stop_deferring();
        } else if level < Level::Active && is_active {
            self.adopt_deferred(core);
        }
        // Without privileges a lowered priority could not be restored, so none is changed.
        if self.engine.config.is_realtime() {
            // First, since a caller that lowers itself may lose its CPU.
            self.level_stand_in(id, level);
            let priority = self.engine.config.priority_at(level);
            self.engine.expected[id.index()].set_priority(priority);
            let set = thread.set_priority(priority);
            self.made_blocking_call();
            self.note_refusal(HostChange::Priority, None, set);
        }
    }
}
