//! Making a change that has passed its checks.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::{Entry, Registry, Stage};
use crate::analysis::history::{Arrival, Plan, Releaser};
use crate::code::{Bodies, BoundTask};
use crate::executor::engine::{Admitted, Engine};
use crate::executor::error::{AdmitError, AdmitErrorKind, HostError};
use crate::executor::handle::{Shared, TaskHandle};
use crate::executor::replacement::{Newcomer, Replaced, Replacement};
use crate::linux::clock;
use crate::metrics::Meters;
use crate::model::{Nanos, Placement, TaskId};
use crate::scheduler::Slot;

/// The engine as the history drives it.
struct Driver<'a> {
    engine: &'a Engine,
    slots: HashMap<TaskId, Slot>,
    /// Of the new versions.
    starts: HashMap<TaskId, Nanos>,
}

impl Releaser for Driver<'_> {
    fn stop(&mut self, id: TaskId) -> Option<Duration> {
        self.engine.stop(self.slots[&id], id).map(Into::into)
    }

    fn hand_over(&mut self, old: TaskId, new: TaskId, at: Duration) -> Option<Duration> {
        let arranged = self.engine.hand_over(self.slots[&old], self.slots[&new], at.into());
        self.starts.insert(new, arranged.first_release);
        arranged.last_release.map(Into::into)
    }

    fn start(&mut self, ids: &[TaskId], at: Duration) {
        if !ids.is_empty() {
            let slots: Vec<Slot> = ids.iter().map(|id| self.slots[id]).collect();
            let start = self.engine.start(&slots, at.into());
            self.starts.extend(ids.iter().map(|&id| (id, start)));
        }
    }
}

impl Registry {
    /// Makes all of `replacement` or nothing.
    pub(in crate::executor) fn change(
        &mut self,
        replacement: Replacement,
        force: bool,
    ) -> Result<Replaced, AdmitError> {
        match self.prepare(&replacement, force) {
            Ok((plan, shells)) => Ok(self.commit(replacement.newcomers, shells, plan)),
            Err(kind) => Err(AdmitError::new(kind, replacement.into_tasks())),
        }
    }

    /// The plan, and each new version without its closures.
    fn prepare(
        &mut self,
        replacement: &Replacement,
        force: bool,
    ) -> Result<(Plan, Vec<BoundTask>), AdmitErrorKind> {
        let plan = self.check(&replacement.outline(), &replacement.removed, force)?;
        let arrivals = replacement.newcomers.iter().zip(&plan.change().arrivals);
        let shells = arrivals.map(|(newcomer, arrival)| match (newcomer, arrival.replaces) {
            (Newcomer::Added(bound) | Newcomer::Swapped(bound), _) => bound.shell(bound.task()),
            (Newcomer::Retimed(task), old) => {
                self.entry(old.expect("it has been resolved")).shell.shell(task)
            }
        });
        let shells: Vec<BoundTask> = shells.collect();
        self.provide_for(&shells, &plan).map_err(|error| {
            (0..shells.len()).for_each(|ahead| self.threads.remove_poller(self.upcoming(ahead).0));
            self.retire_spare_standbys();
            AdmitErrorKind::Host(error)
        })?;
        Ok((plan, shells))
    }

    /// Gets from the host all that can be refused: memory, standbys and pollers.
    fn provide_for(&mut self, tasks: &[BoundTask], plan: &Plan) -> Result<(), HostError> {
        let pollers = tasks.iter().filter(|task| task.descriptor.is_some()).count();
        if pollers > 0 {
            self.check_memory(plan, pollers)?;
        }
        let needs = self.needs(Some(plan));
        self.threads.pool.resize(&needs)?;
        self.threads.follow_stack_permissions();
        for (ahead, task) in tasks.iter().enumerate() {
            if let Some(fd) = task.descriptor.clone() {
                let (slot, id) = self.upcoming(ahead);
                let home = plan.placement(id).map(Placement::home);
                self.threads.add_poller((slot, id), task.task().name(), fd, home)?;
            }
        }
        Ok(())
    }

    /// The slot and the id of the version that comes `ahead` versions from now.
    fn upcoming(&self, ahead: usize) -> (Slot, TaskId) {
        (self.free_slots[self.free_slots.len() - 1 - ahead], TaskId::new(self.next_id + ahead))
    }

    /// Nothing in here fails.
    fn commit(&mut self, newcomers: Vec<Newcomer>, shells: Vec<BoundTask>, plan: Plan) -> Replaced {
        self.engine.expect(&self.by_name(Some(&plan)));
        let (change, mut slots, mut retired) = (plan.change(), HashMap::new(), Vec::new());
        let removed = change.removed.iter().map(|&id| (id, Stage::Leaving));
        let replaced =
            change.arrivals.iter().filter_map(|it| Some((it.replaces?, Stage::Superseded)));
        for (id, stage) in removed.chain(replaced) {
            let index = self.position(id);
            self.entries[index].stage = stage;
            slots.insert(id, self.entries[index].handle.0.slot);
            retired.push(self.entries[index].handle.clone());
        }

        let mut inserted = Vec::new();
        for ((newcomer, shell), arrival) in newcomers.into_iter().zip(shells).zip(&change.arrivals)
        {
            let (slot, id) = self.upcoming(0);
            self.free_slots.pop();
            self.next_id += 1;
            let (bodies, inherits_code) = match (newcomer, arrival.replaces) {
                (Newcomer::Added(bound) | Newcomer::Swapped(bound), _) => {
                    (Arc::new(Bodies::new(bound.bodies)), false)
                }
                (Newcomer::Retimed(_), old) => {
                    (self.entry(old.expect("it has been resolved")).bodies.clone(), true)
                }
            };
            let (meters, placement) = (Arc::new(Meters::new(shell.task())), plan.placement(id));
            let new = Admitted {
                id,
                shell: &shell,
                bodies: bodies.clone(),
                inherits_code,
                meters: meters.clone(),
                order: self.order,
                placement,
                own_thread: self.threads.pool.reserved_for(shell.task(), placement),
            };
            self.engine.insert(slot, &new);
            shell.link.connect(Arc::<Engine>::downgrade(&self.engine));
            slots.insert(id, slot);
            inserted.push((slot, id, placement.cloned(), meters, bodies, shell));
        }

        let offset = |it: &Arrival| it.replaces.map_or(it.task.offset(), |_| Duration::ZERO);
        let offsets: Vec<Duration> = change.arrivals.iter().map(offset).collect();
        let verdict = plan.verdict().clone();
        let mut driver = Driver { engine: &self.engine, slots, starts: HashMap::new() };
        self.history.carry_out(plan, &mut driver);
        let mut tasks = Vec::new();
        for ((slot, id, placement, meters, bodies, shell), offset) in
            inserted.into_iter().zip(offsets)
        {
            let handle = TaskHandle(Arc::new(Shared {
                engine: Arc::downgrade(&self.engine),
                slot,
                id,
                task: Arc::new(shell.task().clone()),
                placement,
                meters,
                start: Mutex::new(clock::instant(driver.starts[&id])),
                offset,
                response_bound: Mutex::new(None),
                returned: Mutex::default(),
            }));
            tasks.push(handle.clone());
            self.entries.push(Entry { handle, stage: Stage::Running, shell, bodies });
        }
        self.adopt(verdict);
        self.bring_forward();
        Replaced { tasks, _kept: retired.iter().map(TaskHandle::keep_closures).collect(), retired }
    }
}
