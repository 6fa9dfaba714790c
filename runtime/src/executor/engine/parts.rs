//! A version of a task as the control side has it: its parts for the domains, made before any lock is
//! taken and freed after the last is released.

use std::sync::Arc;

use super::domain::Domain;
use super::program::Program;
use super::task::LiveTask;
use super::workers::WorkerId;
use super::{Engine, early};
use crate::budget::{TaskBudget, Workload};
use crate::code::ports::Ports;
use crate::code::{Bodies, BoundTask};
use crate::metrics::Meters;
use crate::model::{CoreId, Nanos, Order, Placement, Task, TaskId};
use crate::scheduler::{DagJob, Lane, Slot};

/// All that the engine needs of a new version.
pub(crate) struct Admitted<'a> {
    pub(crate) id: TaskId,
    /// The task without its closures.
    pub(crate) shell: &'a BoundTask,
    pub(crate) bodies: Arc<Bodies>,
    /// Its closures are those of the version that it replaces.
    pub(crate) inherits_code: bool,
    pub(crate) meters: Arc<Meters>,
    pub(crate) ports: Arc<Ports>,
    pub(crate) order: Order,
    pub(crate) placement: Option<&'a Placement>,
    /// The worker that is reserved for its `same_thread` subtasks.
    pub(crate) own_thread: Option<WorkerId>,
}

/// A task taken out of the engine.
pub(crate) struct Removed {
    /// Its past work can delay others until the number of the last quiet instant reaches this.
    pub(crate) forgotten_at: u64,
    pub(crate) last_release: Option<Nanos>,
}

impl Engine {
    /// Adds a task, which does nothing until it is started or handed over to.
    pub(crate) fn insert(&self, slot: Slot, new: &Admitted) {
        let (id, task) = (new.id, new.shell.task());
        let program = Arc::new(Program::new(new, &self.config));
        let parts = match new.placement {
            None => vec![(CoreId::new(0), TaskBudget::new(task), DagJob::new(id, task, new.order))],
            Some(placement) => {
                let part = |lane: Lane| {
                    let budget = TaskBudget::of_lane(task, placement, lane.core());
                    (lane.core(), budget, DagJob::of_lane(id, task, lane))
                };
                Lane::all(task, placement).into_iter().map(part).collect()
            }
        };
        self.set_home(slot, self.config.domain_of(parts[0].0));
        for (lane, (core, budget, dag_job)) in parts.into_iter().enumerate() {
            let part = LiveTask::new(new, program.clone(), lane, budget, &self.config);
            self.outside_turn(self.domain_of(core), |turn| {
                turn.state.tasks[slot.index()] = Some(part);
                turn.state.scheduler.insert(slot, dag_job);
            });
        }
    }

    /// Takes out and frees a task that has drained or, once the engine is closed, any task.
    pub(crate) fn remove(&self, slot: Slot, id: TaskId) -> Option<Removed> {
        let (task, _dag_job) = self.outside_turn(self.home(slot), |turn| {
            let task = turn.find_settled(slot, id)?;
            let (is_drained, is_handler) = (task.is_drained(), task.timing().handles().is_some());
            if !is_drained && !turn.state.closed {
                return None;
            }
            if is_handler {
                turn.change_handlers(|handlers, _| handlers.set(slot, None));
            }
            turn.take_part(slot)
        })?;
        for &core in task.joint().map_or(&[][..], |joint| &joint.cores[1..]) {
            self.outside_turn(self.domain_of(core), |turn| turn.take_part(slot));
        }
        Some(Removed { forgotten_at: task.forgotten_at(), last_release: task.releases.latest() })
    }

    /// Says which tasks can have dag-jobs from now on, so that demoted work and leads leave room for
    /// them. Of each group, only one runs at a time.
    pub(crate) fn expect(&self, groups: &[Vec<(&Task, Option<&Placement>)>]) {
        let expect = |domain: &Domain| {
            let (core, cores) = (domain.first_core(), domain.cores.len());
            let workload = |dispatch: Nanos| -> Workload {
                let of = |&(task, placement): &(&Task, Option<&Placement>)| match placement {
                    Some(placement) => Workload::of_lane(task, placement, core, dispatch),
                    None => Workload::of(task, dispatch),
                };
                let by_rate = |a: &Workload, b: &Workload| a.rate().total_cmp(&b.rate());
                groups.iter().filter_map(|group| group.iter().map(of).max_by(by_rate)).sum()
            };
            let waits = |&(task, placement): &(&Task, Option<&Placement>)| {
                let dag = task.dag();
                let held = match placement {
                    Some(placement) => placement.lane(core).count(),
                    None => dag.width_bound(),
                };
                held.min(cores) as f64 / Nanos::from(task.least_gap()).0 as f64
            };
            let waits =
                groups.iter().map(|group| group.iter().map(waits).fold(0.0, f64::max)).sum();
            let most_lead = early::limit(&self.config, cores, workload(Nanos::ZERO).rate(), waits);
            (workload(self.config.overheads.dispatch().into()), most_lead)
        };
        let (workloads, own_leads): (Vec<_>, Vec<Nanos>) = self.domains.iter().map(expect).unzip();
        // A task's other cores wait out its home's lead too.
        let mut leads = own_leads.clone();
        for placement in groups.iter().flatten().filter_map(|&(_, placement)| placement) {
            let each = placement.steps().iter().map(|step| own_leads[step.core().index()]);
            let home = &mut leads[placement.home().index()];
            *home = each.fold(*home, Nanos::min);
        }
        for ((domain, workload), most_lead) in self.domains.iter().zip(workloads).zip(leads) {
            self.outside_turn(domain, |turn| {
                turn.state.shares.expect(workload);
                turn.state.leading.lead.set_limit(most_lead);
            });
        }
    }
}

impl super::turn::Turn<'_> {
    fn take_part(&mut self, slot: Slot) -> Option<(Box<LiveTask>, Option<Box<DagJob>>)> {
        let task = self.state.tasks[slot.index()].take()?;
        self.state.releases.remove(slot.index());
        self.state.deadlines.remove(slot.index());
        let dag_job = (!task.is_busy()).then(|| self.state.scheduler.remove(slot)).flatten();
        Some((task, dag_job))
    }
}
