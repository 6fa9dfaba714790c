//! The event loop in virtual time.

use std::ops::ControlFlow;

use super::{Scenario, Simulator};
use crate::model::{CoreId, Nanos, Task, TaskId};
use crate::scheduler::{DagJob, Decision, Heap, JobId, Progress, Scheduler, Slot};
use crate::trace_event::{TraceEvent, TraceKind};

#[derive(Clone, Copy, Default)]
struct Execution {
    total: Nanos,
    /// When it ends if it keeps its core.
    ends: Nanos,
}

struct Displaced {
    job: JobId,
    from: CoreId,
    total: Nanos,
    left: Nanos,
}

#[derive(Default)]
struct Current {
    number: u64,
    release: Nanos,
    displaced: Vec<Displaced>,
}

pub(super) struct Machine<'a> {
    tasks: &'a [Task],
    scenario: &'a mut dyn Scenario,
    scheduler: Scheduler,
    now: Nanos,
    current: Vec<Current>,
    executions: Vec<Execution>,
    /// Tasks between dag-jobs, by their next release. A task asks for it only once it is between
    /// dag-jobs, so a backlog takes no memory.
    releases: Heap<Nanos>,
    /// Busy cores, by the end of their job.
    completions: Heap<Nanos>,
}

impl<'a> Machine<'a> {
    pub(super) fn new(
        simulator: &Simulator,
        tasks: &'a [Task],
        scenario: &'a mut dyn Scenario,
    ) -> Self {
        let mut machine = Self {
            tasks,
            scenario,
            scheduler: Scheduler::new(simulator.cores, tasks.len()),
            now: Nanos::ZERO,
            current: tasks.iter().map(|_| Current::default()).collect(),
            executions: vec![Execution::default(); simulator.cores],
            releases: Heap::new(tasks.len()),
            completions: Heap::new(simulator.cores),
        };
        for (index, task) in tasks.iter().enumerate() {
            let slot = Slot::new(index);
            machine.scheduler.insert(slot, DagJob::new(TaskId::new(index), task, simulator.order));
            machine.plan_release(slot, task.offset().into());
        }
        machine
    }

    pub(super) fn run(mut self) -> ControlFlow<()> {
        while let Some((next, _)) =
            self.completions.peek().into_iter().chain(self.releases.peek()).min()
        {
            self.now = next;
            while let Some((_, core)) = self.completions.peek().filter(|&(at, _)| at <= next) {
                self.finish(CoreId::new(core))?;
            }
            while let Some((at, slot)) = self.releases.peek().filter(|&(at, _)| at <= next) {
                self.release(Slot::new(slot), at)?;
            }
            while let Some(decision) = self.scheduler.decide(None) {
                self.apply(decision)?;
            }
        }
        ControlFlow::Continue(())
    }

    fn plan_release(&mut self, slot: Slot, earliest: Nanos) {
        let number = self.current[slot.index()].number;
        if let Some(at) = self.scenario.release(TaskId::new(slot.index()), number, earliest.into())
        {
            self.releases.set(slot.index(), earliest.max(at.into()));
        }
    }

    fn release(&mut self, slot: Slot, nominal: Nanos) -> ControlFlow<()> {
        self.releases.remove(slot.index());
        self.current[slot.index()].release = nominal;
        self.scheduler.begin(slot, nominal + self.tasks[slot.index()].scheduling_deadline().into());
        self.emit(slot, TraceKind::Release { nominal: nominal.into(), queued: nominal < self.now })
    }

    fn finish(&mut self, core: CoreId) -> ControlFlow<()> {
        self.completions.remove(core.index());
        let job @ JobId { slot, node } =
            self.scheduler.running(core).expect("only a busy core completes");
        let execution = self.executions[core.index()].total.into();
        self.emit(
            slot,
            TraceKind::Finish { node, core: Some(core), execution, slept: false, failed: false },
        )?;
        if self.scheduler.finish(job, Some(core), false) == Progress::Complete {
            let (task, release) = (&self.tasks[slot.index()], self.current[slot.index()].release);
            let response = (self.now - release).into();
            if response > task.deadline() {
                self.emit(slot, TraceKind::Miss)?;
            }
            self.emit(slot, TraceKind::Complete { response })?;
            self.current[slot.index()].number += 1;
            self.plan_release(slot, release + task.period().into());
        }
        ControlFlow::Continue(())
    }

    fn apply(&mut self, Decision { core, job, victim, .. }: Decision) -> ControlFlow<()> {
        if let Some(victim) = victim {
            let Execution { total, ends } = self.executions[core.index()];
            let displaced = Displaced { job: victim, from: core, total, left: ends - self.now };
            self.current[victim.slot.index()].displaced.push(displaced);
            self.emit(victim.slot, TraceKind::Preempt { node: victim.node, core })?;
        }
        let JobId { slot, node } = job;
        let current = &mut self.current[slot.index()];
        let (total, left, kind) = match current.displaced.iter().position(|d| d.job == job) {
            Some(index) => {
                let Displaced { from, total, left, .. } = current.displaced.swap_remove(index);
                (total, left, TraceKind::Resume { node, core, from })
            }
            None => {
                let wcet = self.tasks[slot.index()].dag().node(node).wcet();
                let id = TaskId::new(slot.index());
                let total = self.scenario.execution_time(id, current.number, node, wcet).into();
                (total, total, TraceKind::Start { node, core })
            }
        };
        let ends = self.now + left;
        self.executions[core.index()] = Execution { total, ends };
        self.completions.set(core.index(), ends);
        self.emit(slot, kind)
    }

    fn emit(&mut self, slot: Slot, kind: TraceKind) -> ControlFlow<()> {
        let dag_job = (TaskId::new(slot.index()), self.current[slot.index()].number);
        self.scenario.observe(&TraceEvent::new(self.now, Some(dag_job), kind))
    }
}
