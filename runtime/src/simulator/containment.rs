//! Driving the executor's own [budgets](crate::budget) and [handlers](crate::budget::Handlers) in virtual
//! time. Every clock is exact here, and no subtask sleeps.

use std::collections::VecDeque;
use std::ops::ControlFlow;
use std::sync::Arc;

use super::machine::Machine;
use crate::budget::{
    Handlers, NameKey, News, Reading, Ruling, Shares, SleepState, TaskBudget, Throttle, Workload,
};
use crate::model::{CoreId, Nanos, Task, Trouble};
use crate::scheduler::{Heap, JobId, Slot};
use crate::trace_event::TraceKind;

pub(super) struct Containment {
    budgets: Vec<TaskBudget>,
    shares: Shares,
    /// Busy cores, by their job's next budget check.
    checks: Heap<Nanos>,
    /// Tasks by the deadline of their dag-job, until it is met or counted as missed.
    deadlines: Heap<Nanos>,
    /// Each task's releases that wait for its dag-job: their numbers and nominal times.
    backlogs: Vec<VecDeque<(u64, Nanos)>>,
    handlers: Handlers,
    names: Vec<NameKey>,
}

impl Containment {
    pub(super) fn new(tasks: &[Task], cores: usize) -> Self {
        let mut shares = Shares::new(cores, Throttle::DEFAULT);
        shares.expect(Workload::new(tasks, cores, Nanos::ZERO, Throttle::DEFAULT));
        let mut handlers = Handlers::new(0);
        for (index, task) in tasks.iter().enumerate().filter(|(_, task)| task.handles().is_some()) {
            handlers.set(Slot::new(index), Some(&Arc::new(task.clone())));
        }
        Self {
            budgets: tasks.iter().map(TaskBudget::new).collect(),
            shares,
            checks: Heap::new(cores),
            deadlines: Heap::new(tasks.len()),
            backlogs: vec![VecDeque::new(); tasks.len()],
            handlers,
            names: tasks.iter().map(|task| NameKey::new(task.name())).collect(),
        }
    }

    /// When a check or a deadline is next due.
    pub(super) fn next_event(&self) -> Option<Nanos> {
        self.checks.peek().into_iter().chain(self.deadlines.peek()).map(|(at, _)| at).min()
    }
}

/// Each method does nothing in a simulation without containment.
impl Machine<'_> {
    /// Counts the misses and makes the checks that are due.
    pub(super) fn check_due(&mut self) -> ControlFlow<()> {
        let now = self.now;
        while let Some(Containment { deadlines, .. }) = &mut self.containment
            && let Some((_, index)) = deadlines.peek().filter(|&(at, _)| at <= now)
        {
            deadlines.remove(index);
            self.miss(Slot::new(index))?;
        }
        while let Some(Containment { budgets, shares, checks, .. }) = &mut self.containment
            && let Some((_, index)) = checks.peek().filter(|&(at, _)| at <= now)
        {
            let (core, execution) = (CoreId::new(index), &mut self.executions[index]);
            let job = self.scheduler.running(core).expect("only a busy core is checked");
            let cpu = execution.total - (execution.ends - now);
            let reading = Reading { now, cpu, sleep: SleepState::Awake, has_own_cpu: true };
            let started = Some((&mut execution.budget, reading));
            let finding = budgets[job.slot.index()].check(job.node, started, core, now, shares);
            plan(checks, core, finding.next_at);
            self.carry_out(finding.ruling, job, finding.spent)?;
        }
        ControlFlow::Continue(())
    }

    fn miss(&mut self, slot: Slot) -> ControlFlow<()> {
        self.emit(slot, TraceKind::Miss)?;
        self.tell_handlers(slot, News::Trouble(Trouble::Miss))
    }

    fn carry_out(&mut self, ruling: Ruling, job: JobId, execution: Nanos) -> ControlFlow<()> {
        let (JobId { slot, node }, execution) = (job, execution.into());
        if ruling.reports {
            self.emit(slot, TraceKind::Overrun { node, execution, blocked: false })?;
            self.tell_handlers(slot, News::Trouble(Trouble::Overrun))?;
        }
        if ruling.demotes {
            self.demote(slot)?;
        }
        if let Some(Containment { shares, .. }) =
            self.containment.as_mut().filter(|_| ruling.contains)
        {
            for core in (0..self.executions.len()).map(CoreId::new) {
                if self.scheduler.running(core).is_some_and(|job| job.slot == slot) {
                    shares.note(core, false, self.now);
                }
            }
            self.emit(slot, TraceKind::Contain)?;
        }
        ControlFlow::Continue(())
    }

    fn demote(&mut self, slot: Slot) -> ControlFlow<()> {
        let Some(containment) = &self.containment else { return ControlFlow::Continue(()) };
        self.scheduler.demote(slot, containment.budgets[slot.index()].demoted_rank(self.now));
        self.emit(slot, TraceKind::Demote)
    }

    fn tell_handlers(&mut self, slot: Slot, news: News) -> ControlFlow<()> {
        let name = self.tasks[slot.index()].name();
        if let Some(Containment { handlers, names, .. }) = &mut self.containment {
            handlers.note(names[slot.index()], name, news);
        }
        while let Some(handler) = self.containment.as_mut().and_then(|it| it.handlers.take_due()) {
            self.fire(handler)?;
        }
        ControlFlow::Continue(())
    }

    pub(super) fn is_backlog_full(&self, slot: Slot) -> bool {
        let most = self.tasks[slot.index()].backlog();
        self.containment.as_ref().is_some_and(|it| it.backlogs[slot.index()].len() >= most)
    }

    /// A release finds the task's last dag-job unfinished.
    pub(super) fn hold_up(&mut self, slot: Slot, number: u64, nominal: Nanos) -> ControlFlow<()> {
        // A firing that was deferred has been accepted, and is not dropped.
        let has_room = !self.is_backlog_full(slot) || self.tasks[slot.index()].handles().is_some();
        if let Some(Containment { backlogs, .. }) = self.containment.as_mut().filter(|_| has_room) {
            backlogs[slot.index()].push_back((number, nominal));
        } else {
            self.emit_for(slot, number, TraceKind::Skip { count: 1 })?;
        }
        let (skipped, queued) = (u64::from(!has_room), u64::from(has_room));
        self.tell_handlers(slot, News::HeldUp { skipped, queued })
    }

    pub(super) fn begin_budget(&mut self, slot: Slot, nominal: Nanos) -> ControlFlow<()> {
        let Some(containment) = &mut self.containment else { return ControlFlow::Continue(()) };
        let deadline = nominal + self.tasks[slot.index()].deadline().into();
        if deadline >= self.now {
            containment.deadlines.set(slot.index(), deadline);
        }
        if containment.budgets[slot.index()].begin(deadline, nominal < self.now) {
            self.demote(slot)?;
        }
        if deadline < self.now {
            self.miss(slot)?;
        }
        ControlFlow::Continue(())
    }

    /// The dag-job has ended. Returns the release that has waited for that.
    pub(super) fn end_budget(&mut self, slot: Slot) -> ControlFlow<(), Option<(u64, Nanos)>> {
        let Some(containment) = &mut self.containment else { return ControlFlow::Continue(None) };
        containment.deadlines.remove(slot.index());
        containment.budgets[slot.index()].end();
        let next = containment.backlogs[slot.index()].pop_front();
        self.tell_handlers(slot, News::Ended { is_followed: next.is_some() })?;
        ControlFlow::Continue(next)
    }

    /// `core`'s job is about to be displaced.
    pub(super) fn pause_budget(&mut self, core: CoreId) {
        if let Some(Containment { checks, .. }) = &self.containment {
            let check_at = checks.key(core.index()).unwrap_or(Nanos::NEVER);
            self.executions[core.index()].budget.pause(self.now, check_at);
        }
    }

    /// `job` has been given `core`.
    pub(super) fn plan_check(&mut self, core: CoreId, job: JobId, resumes: bool) {
        let Some(Containment { budgets, shares, checks, .. }) = &mut self.containment else {
            return;
        };
        let (budget, now) = (&mut budgets[job.slot.index()], self.now);
        let at = match resumes {
            true => {
                budget.occupy(self.executions[core.index()].budget.resume(now), core, now, shares)
            }
            false => budget.start(job.node, core, now, shares),
        };
        plan(checks, core, at);
    }

    /// `core`'s job has ended.
    pub(super) fn settle_budget(&mut self, core: CoreId, job: JobId) -> ControlFlow<()> {
        let Some(containment) = &mut self.containment else { return ControlFlow::Continue(()) };
        containment.checks.remove(core.index());
        containment.shares.note(core, false, self.now);
        let (execution, budget) =
            (&self.executions[core.index()], &mut containment.budgets[job.slot.index()]);
        let ruling = budget.settle(job.node, &execution.budget, execution.total, self.now);
        self.carry_out(ruling, job, execution.total)
    }
}

fn plan(checks: &mut Heap<Nanos>, core: CoreId, at: Nanos) {
    match at {
        Nanos::NEVER => checks.remove(core.index()),
        at => checks.set(core.index(), at),
    }
}
