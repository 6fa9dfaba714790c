//! Driving the executor's own [budgets](crate::budget) and [handlers](crate::budget::Handlers) in virtual
//! time. Every clock is exact here, and no subtask sleeps.

use std::collections::VecDeque;
use std::ops::ControlFlow;
use std::sync::Arc;

use super::Simulator;
use super::machine::Machine;
use crate::budget::{
    Activity, Handlers, NameKey, Reading, Ruling, Shares, SleepState, Standing, TaskBudget,
    Throttle, Watched, Workload,
};
use crate::model::{CoreId, Nanos, Task, Trouble};
use crate::scheduler::{Heap, JobId, Slot};
use crate::trace_event::TraceKind;

/// A task's budget, or under lanes that of each lane with its core. The home's is the first.
struct Budgets(Vec<(Option<CoreId>, TaskBudget)>);

impl Budgets {
    fn on(&mut self, core: CoreId) -> &mut TaskBudget {
        let found = self.0.iter_mut().find(|(own, _)| own.is_none_or(|own| own == core));
        &mut found.expect("a subtask runs on a core of its task").1
    }

    fn each(&mut self) -> impl Iterator<Item = &mut TaskBudget> {
        self.0.iter_mut().map(|(_, budget)| budget)
    }

    /// Has every lane adopt what any has found, and returns the home's.
    fn agree(&mut self, now: Nanos) -> &mut TaskBudget {
        let standing = Standing(self.each().fold(0, |all, budget| all | budget.standing().0));
        // The lane that found it has given the ruling.
        self.each().for_each(|budget| _ = budget.adopt(standing, now));
        &mut self.0[0].1
    }
}

/// The shares of all cores, or under lanes of each by itself.
struct AllShares(Vec<Shares>);

impl AllShares {
    fn of(&mut self, core: CoreId) -> &mut Shares {
        let last = self.0.len() - 1;
        &mut self.0[core.index().min(last)]
    }
}

pub(super) struct Containment {
    budgets: Vec<Budgets>,
    shares: AllShares,
    /// Busy cores, by their job's next budget check.
    checks: Heap<Nanos>,
    /// Tasks by the deadline of their dag-job, and then by each period after it if they are watched.
    deadlines: Heap<Nanos>,
    /// Each task's releases that wait for its dag-job: their numbers and nominal times.
    backlogs: Vec<VecDeque<(u64, Nanos)>>,
    handlers: Handlers,
    names: Vec<NameKey>,
    watched: Vec<Watched>,
}

impl Containment {
    pub(super) fn new(Simulator { cores, placements, .. }: &Simulator, tasks: &[Task]) -> Self {
        let (cores, mut budgets) = (*cores, Vec::new());
        let shares = |cores, workload| {
            let mut shares = Shares::new(cores, Throttle::DEFAULT);
            shares.expect(workload);
            shares
        };
        let shares = if let Some(placements) = placements {
            let mut workloads = vec![Vec::new(); cores];
            for (task, placement) in tasks.iter().zip(placements) {
                let lane = |core: CoreId| {
                    workloads[core.index()].push(Workload::of_lane(
                        task,
                        placement,
                        core,
                        Nanos(0),
                    ));
                    (Some(core), TaskBudget::of_lane(task, placement, core))
                };
                budgets.push(Budgets(placement.cores().into_iter().map(lane).collect()));
            }
            let each = workloads.into_iter().enumerate();
            each.map(|(core, lanes)| shares(core..core + 1, lanes.into_iter().sum())).collect()
        } else {
            budgets.extend(tasks.iter().map(|task| Budgets(vec![(None, TaskBudget::new(task))])));
            vec![shares(0..cores, tasks.iter().map(|task| Workload::of(task, Nanos(0))).sum())]
        };
        let mut handlers = Handlers::new(0);
        for (index, task) in tasks.iter().enumerate().filter(|(_, task)| task.handles().is_some()) {
            handlers.set(Slot::new(index), Some(&Arc::new(task.clone())));
        }
        Self {
            budgets,
            shares: AllShares(shares),
            checks: Heap::new(cores),
            deadlines: Heap::new(tasks.len()),
            backlogs: vec![VecDeque::new(); tasks.len()],
            handlers,
            watched: vec![Watched::default(); tasks.len()],
            names: tasks.iter().map(|task| NameKey::new(task.whole().name())).collect(),
        }
    }

    pub(super) fn has_deadline_at(&self, now: Nanos) -> bool {
        self.deadlines.peek().is_some_and(|(at, _)| at <= now)
    }

    /// When a check or a deadline is next due.
    pub(super) fn next_event(&self) -> Option<Nanos> {
        self.checks.peek().into_iter().chain(self.deadlines.peek()).map(|(at, _)| at).min()
    }
}

/// Each method does nothing in a simulation without containment.
impl Machine<'_> {
    /// Counts the misses and makes the checks that are due.
    #[inline(always)]
    pub(super) fn check_due(&mut self) -> ControlFlow<()> {
        let now = self.now;
        while let Some(Containment { deadlines, .. }) = &mut self.containment
            && let Some((_, index)) = deadlines.peek().filter(|&(at, _)| at <= now)
        {
            deadlines.remove(index);
            self.pass_deadline(Slot::new(index))?;
        }
        while let Some(Containment { budgets, shares, checks, .. }) = &mut self.containment
            && let Some((_, index)) = checks.peek().filter(|&(at, _)| at <= now)
        {
            let (core, execution) = (CoreId::new(index), &mut self.executions[index]);
            let job = self.queues.running(core).expect("only a busy core is checked");
            let cpu = execution.total - (execution.ends - now);
            let reading = Reading { now, cpu, sleep: SleepState::Awake, has_own_cpu: true };
            let started = Some((&mut execution.budget, reading));
            let budget = budgets[job.slot.index()].on(core);
            let finding = budget.check(job.node, started, core, now, shares.of(core));
            plan(checks, core, finding.next_at);
            self.carry_out(finding.ruling, job, finding.spent)?;
        }
        ControlFlow::Continue(())
    }

    fn pass_deadline(&mut self, slot: Slot) -> ControlFlow<()> {
        let Some(it) = &mut self.containment else { return ControlFlow::Continue(()) };
        let (index, job) = (slot.index(), it.watched[slot.index()]);
        if it.handlers.watch(it.names[index], self.tasks[index].whole().name()) {
            it.deadlines.set(index, job.instant_after(self.now));
        }
        let ruling = it.budgets[index].agree(self.now).miss();
        if !job.has(Trouble::Miss) {
            self.emit(slot, TraceKind::Miss)?;
        }
        self.rerank(ruling, slot)?;
        self.tell_handlers(slot, Some(Trouble::Miss))
    }

    fn carry_out(&mut self, ruling: Ruling, job: JobId, execution: Nanos) -> ControlFlow<()> {
        let (JobId { slot, node }, execution) = (job, execution.into());
        // Another lane may have reported it.
        let is_news = |it: &Containment| !it.watched[slot.index()].has(Trouble::Overrun);
        if ruling.reports && self.containment.as_ref().is_some_and(is_news) {
            self.emit(slot, TraceKind::Overrun { node, execution, blocked: false })?;
            self.tell_handlers(slot, Some(Trouble::Overrun))?;
        }
        self.rerank(ruling, slot)
    }

    fn rerank(&mut self, ruling: Ruling, slot: Slot) -> ControlFlow<()> {
        if ruling.demotes {
            self.demote(slot)?;
        }
        if let Some(Containment { shares, .. }) =
            self.containment.as_mut().filter(|_| ruling.contains)
        {
            for core in (0..self.executions.len()).map(CoreId::new) {
                if self.queues.running(core).is_some_and(|job| job.slot == slot) {
                    shares.of(core).note(core, Activity::Nothing, self.now);
                }
            }
            self.emit(slot, TraceKind::Contain)?;
        }
        ControlFlow::Continue(())
    }

    fn demote(&mut self, slot: Slot) -> ControlFlow<()> {
        let Some(containment) = &mut self.containment else { return ControlFlow::Continue(()) };
        let rank = containment.budgets[slot.index()].agree(self.now).demoted_rank(self.now);
        self.queues.demote(slot, rank);
        self.emit(slot, TraceKind::Demote)
    }

    /// Of a trouble of the task's dag-job, or else of its end.
    fn tell_handlers(&mut self, slot: Slot, trouble: Option<Trouble>) -> ControlFlow<()> {
        let (index, name) = (slot.index(), self.tasks[slot.index()].whole().name());
        if let Some(Containment { handlers, names, watched, .. }) = &mut self.containment {
            trouble.inspect(|&trouble| watched[index].add(trouble));
            let unfinished_at = self.now - Nanos(trouble.is_none().into());
            handlers.note(names[index], name, watched[index], unfinished_at, trouble.is_none());
        }
        while let Some(handler) =
            self.containment.as_mut().and_then(|it| it.handlers.take_due(|_| true))
        {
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
        ControlFlow::Continue(())
    }

    pub(super) fn begin_budget(&mut self, slot: Slot, nominal: Nanos) -> ControlFlow<()> {
        let Some(containment) = &mut self.containment else { return ControlFlow::Continue(()) };
        let deadline = nominal + self.tasks[slot.index()].deadline().into();
        let period = self.tasks[slot.index()].least_gap().into();
        containment.watched[slot.index()] = Watched::new(deadline, period);
        if deadline >= self.now {
            containment.deadlines.set(slot.index(), deadline);
        }
        let (budgets, queued) = (containment.budgets[slot.index()].each(), nominal < self.now);
        if budgets.fold(false, |is_demoted, budget| budget.begin(deadline, queued) | is_demoted) {
            self.demote(slot)?;
        }
        if deadline < self.now {
            self.pass_deadline(slot)?;
        }
        ControlFlow::Continue(())
    }

    /// The dag-job has ended. Returns the release that has waited for that.
    pub(super) fn end_budget(&mut self, slot: Slot) -> ControlFlow<(), Option<(u64, Nanos)>> {
        let Some(containment) = &mut self.containment else { return ControlFlow::Continue(None) };
        containment.deadlines.remove(slot.index());
        containment.budgets[slot.index()].each().for_each(TaskBudget::end);
        let next = containment.backlogs[slot.index()].pop_front();
        self.tell_handlers(slot, None)?;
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
    #[inline(always)]
    pub(super) fn plan_check(&mut self, core: CoreId, job: JobId, resumes: bool) {
        let Some(Containment { budgets, shares, checks, .. }) = &mut self.containment else {
            return;
        };
        let (budget, shares, now) = (budgets[job.slot.index()].on(core), shares.of(core), self.now);
        let at = match resumes {
            true => {
                budget.occupy(self.executions[core.index()].budget.resume(now), core, now, shares)
            }
            false => budget.start(job.node, core, now, shares),
        };
        plan(checks, core, at);
    }

    /// `core`'s job has ended.
    #[inline(always)]
    pub(super) fn settle_budget(&mut self, core: CoreId, job: JobId) -> ControlFlow<()> {
        let Some(containment) = &mut self.containment else { return ControlFlow::Continue(()) };
        containment.checks.remove(core.index());
        containment.shares.of(core).note(core, Activity::Nothing, self.now);
        let (execution, budget) =
            (&self.executions[core.index()], containment.budgets[job.slot.index()].on(core));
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
