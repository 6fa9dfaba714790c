//! The event loop in virtual time.

use std::ops::ControlFlow;

use super::containment::Containment;
use super::followers::Followers;
use super::queues::Queues;
use super::{Scenario, Simulator};
use crate::budget::SubtaskBudget;
use crate::model::{CoreId, Nanos, NodeId, Task, TaskId};
use crate::scheduler::{Decision, Heap, JobId, Progress, Slot};
use crate::trace_event::{TraceEvent, TraceKind};

#[derive(Clone, Copy, Default)]
pub(super) struct Execution {
    pub(super) total: Nanos,
    /// When it ends if it keeps its core.
    pub(super) ends: Nanos,
    pub(super) budget: SubtaskBudget,
}

struct Displaced {
    job: JobId,
    from: CoreId,
    since: Nanos,
    execution: Execution,
}

#[derive(Default)]
struct Current {
    number: u64,
    release: Nanos,
    is_busy: bool,
    displaced: Vec<Displaced>,
    /// The number of the next release, and the earliest time for it.
    next_number: u64,
    earliest: Nanos,
}

pub(super) struct Machine<'a> {
    pub(super) tasks: &'a [Task],
    scenario: &'a mut dyn Scenario,
    pub(super) queues: Queues,
    pub(super) now: Nanos,
    current: Vec<Current>,
    /// By core.
    pub(super) executions: Vec<Execution>,
    /// Tasks by their next release. Without containment a task asks for it only once it is between
    /// dag-jobs, so a backlog takes no memory.
    releases: Heap<Nanos>,
    /// Busy cores, by the end of their job.
    completions: Heap<Nanos>,
    pub(super) containment: Option<Containment>,
    followers: Option<Followers>,
}

impl<'a> Machine<'a> {
    pub(super) fn new(
        simulator: &Simulator,
        tasks: &'a [Task],
        scenario: &'a mut dyn Scenario,
    ) -> Self {
        let current =
            |task: &Task| Current { earliest: task.offset().into(), ..Current::default() };
        let mut machine = Self {
            tasks,
            scenario,
            queues: Queues::new(simulator, tasks),
            now: Nanos::ZERO,
            current: tasks.iter().map(current).collect(),
            executions: vec![Execution::default(); simulator.cores],
            releases: Heap::new(tasks.len()),
            completions: Heap::new(simulator.cores),
            containment: simulator.contains.then(|| Containment::new(simulator, tasks)),
            followers: Followers::new(tasks),
        };
        (0..tasks.len()).for_each(|index| machine.plan_release(Slot::new(index)));
        machine
    }

    pub(super) fn run(mut self) -> ControlFlow<()> {
        while let Some(next) = self.next_event() {
            self.now = self.now.max(next);
            while let Some((_, core)) = self.completions.peek().filter(|&(at, _)| at <= self.now) {
                self.finish(CoreId::new(core))?;
            }
            if self.containment.as_ref().is_some_and(|it| it.has_deadline_at(self.now)) {
                // Subtasks that take no time can still end a dag-job by its deadline.
                self.dispatch()?;
                if self.completions.peek().is_some_and(|(at, _)| at <= self.now) {
                    continue;
                }
            }
            self.check_due()?;
            while let Some((at, slot)) = self.releases.peek().filter(|&(at, _)| at <= self.now) {
                self.release(Slot::new(slot), at)?;
            }
            self.dispatch()?;
        }
        ControlFlow::Continue(())
    }

    fn dispatch(&mut self) -> ControlFlow<()> {
        while let Some(decision) = self.queues.decide() {
            self.apply(decision)?;
        }
        ControlFlow::Continue(())
    }

    fn next_event(&self) -> Option<Nanos> {
        let plain = self.completions.peek().into_iter().chain(self.releases.peek());
        let checked = self.containment.as_ref().and_then(Containment::next_event);
        plain.map(|(at, _)| at).chain(checked).min()
    }

    fn plan_release(&mut self, slot: Slot) {
        let is_fired = self.containment.is_some() && self.tasks[slot.index()].handles().is_some();
        if !is_fired && !self.followers.as_ref().is_some_and(|it| it.follows(slot.index())) {
            self.ask_for_release(slot, self.current[slot.index()].earliest);
        }
    }

    fn ask_for_release(&mut self, slot: Slot, earliest: Nanos) {
        let number = self.current[slot.index()].next_number;
        if let Some(at) = self.scenario.release(TaskId::new(slot.index()), number, earliest.into())
        {
            self.releases.set(slot.index(), earliest.max(at.into()));
        }
    }

    /// Asks for a handler's release, unless one is on its way.
    pub(super) fn fire(&mut self, slot: Slot) -> ControlFlow<()> {
        let Current { next_number, earliest, is_busy, .. } = self.current[slot.index()];
        if is_busy && earliest <= self.now && self.is_backlog_full(slot) {
            return self.emit_for(slot, next_number, TraceKind::Skip { count: 1 });
        }
        if !self.releases.contains(slot.index()) {
            self.ask_for_release(slot, earliest.max(self.now));
            if self.releases.contains(slot.index()) {
                self.emit_for(slot, next_number, TraceKind::Fire)?;
            }
        }
        ControlFlow::Continue(())
    }

    /// Releases those that have news since `node` has ended, or with `None` the dag-job.
    #[inline(always)]
    fn tell_followers(&mut self, slot: Slot, node: Option<NodeId>) -> ControlFlow<()> {
        let Some(followers) = &mut self.followers else { return ControlFlow::Continue(()) };
        let mut told = followers.finish(self.tasks, slot.index(), node);
        told.extend(Some(slot.index()).filter(|&own| node.is_none() && followers.has_news(own)));
        for index in told {
            let Current { next_number, earliest, is_busy, .. } = self.current[index];
            if !is_busy && !self.releases.contains(index) {
                self.releases.set(index, earliest.max(self.now));
                self.emit_for(Slot::new(index), next_number, TraceKind::Fire)?;
            }
        }
        ControlFlow::Continue(())
    }

    fn release(&mut self, slot: Slot, nominal: Nanos) -> ControlFlow<()> {
        self.releases.remove(slot.index());
        let current = &mut self.current[slot.index()];
        let (number, is_busy) = (current.next_number, current.is_busy);
        current.next_number += 1;
        current.earliest = nominal + self.tasks[slot.index()].least_gap().into();
        if self.containment.is_some() {
            self.plan_release(slot);
        }
        if is_busy {
            self.hold_up(slot, number, nominal)
        } else {
            self.begin(slot, number, nominal)
        }
    }

    fn begin(&mut self, slot: Slot, number: u64, nominal: Nanos) -> ControlFlow<()> {
        let current = &mut self.current[slot.index()];
        (current.number, current.release, current.is_busy) = (number, nominal, true);
        self.followers.iter_mut().for_each(|it| it.begin(slot.index()));
        self.queues.begin(slot, nominal + self.tasks[slot.index()].scheduling_deadline().into());
        self.emit(
            slot,
            TraceKind::Release { nominal: nominal.into(), queued: nominal < self.now },
        )?;
        self.begin_budget(slot, nominal)
    }

    fn finish(&mut self, core: CoreId) -> ControlFlow<()> {
        self.completions.remove(core.index());
        let job @ JobId { slot, node } =
            self.queues.running(core).expect("only a busy core completes");
        self.settle_budget(core, job)?;
        let execution = self.executions[core.index()].total.into();
        self.emit(
            slot,
            TraceKind::Finish { node, core: Some(core), execution, slept: false, failed: false },
        )?;
        self.tell_followers(slot, Some(node))?;
        match self.queues.finish(job, core, false) {
            Progress::Complete => self.complete(slot),
            Progress::Continues => ControlFlow::Continue(()),
        }
    }

    fn complete(&mut self, slot: Slot) -> ControlFlow<()> {
        let response = (self.now - self.current[slot.index()].release).into();
        if self.containment.is_none() && response > self.tasks[slot.index()].deadline() {
            self.emit(slot, TraceKind::Miss)?;
        }
        self.emit(slot, TraceKind::Complete { response })?;
        self.current[slot.index()].is_busy = false;
        if self.containment.is_none() {
            self.plan_release(slot);
        }
        self.tell_followers(slot, None)?;
        match self.end_budget(slot)? {
            Some((number, nominal)) => self.begin(slot, number, nominal),
            None => ControlFlow::Continue(()),
        }
    }

    fn apply(&mut self, Decision { core, job, victim, resumes }: Decision) -> ControlFlow<()> {
        if let Some(victim) = victim {
            self.pause_budget(core);
            let execution = self.executions[core.index()];
            let displaced = Displaced { job: victim, from: core, since: self.now, execution };
            self.current[victim.slot.index()].displaced.push(displaced);
            self.emit(victim.slot, TraceKind::Preempt { node: victim.node, core })?;
        }
        let JobId { slot, node } = job;
        let current = &mut self.current[slot.index()];
        let execution = &mut self.executions[core.index()];
        let kind = match current.displaced.iter().position(|d| d.job == job) {
            Some(index) => {
                let displaced = current.displaced.swap_remove(index);
                *execution = displaced.execution;
                execution.ends = self.now + (execution.ends - displaced.since);
                TraceKind::Resume { node, core, from: displaced.from }
            }
            None => {
                let wcet = self.tasks[slot.index()].dag().node(node).wcet();
                let id = TaskId::new(slot.index());
                let total = self.scenario.execution_time(id, current.number, node, wcet).into();
                (execution.total, execution.ends) = (total, self.now + total);
                if self.containment.is_some() {
                    execution.budget = SubtaskBudget::new(self.now, Nanos::ZERO, Nanos::ZERO);
                }
                self.followers.iter_mut().for_each(|it| it.start(self.tasks, slot.index(), node));
                TraceKind::Start { node, core }
            }
        };
        self.completions.set(core.index(), execution.ends);
        self.plan_check(core, job, resumes);
        self.emit(slot, kind)
    }

    /// For a step of the task's dag-job in progress.
    pub(super) fn emit(&mut self, slot: Slot, kind: TraceKind) -> ControlFlow<()> {
        self.emit_for(slot, self.current[slot.index()].number, kind)
    }

    pub(super) fn emit_for(&mut self, slot: Slot, number: u64, kind: TraceKind) -> ControlFlow<()> {
        let dag_job = (TaskId::new(slot.index()), number);
        self.scenario.observe(&TraceEvent::new(self.now, Some(dag_job), kind))
    }
}
