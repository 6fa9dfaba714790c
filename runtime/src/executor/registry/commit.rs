//! Making a change that has passed its checks.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::checks::{Checked, wholes};
use super::{Entry, Registry, Stage};
use crate::analysis::history::{Arrival, Change, Plan, Releaser, leaving};
use crate::code::ports::{ConnectError, Connected};
use crate::code::{Bodies, BoundTask};
use crate::executor::engine::{Admitted, Engine};
use crate::executor::error::{AdmitError, AdmitErrorKind, HostError};
use crate::executor::handle::{Shared, TaskHandle};
use crate::executor::replacement::{Newcomer, Replaced, Replacement};
use crate::linux::clock;
use crate::model::{Nanos, Placement, TaskId};
use crate::scheduler::Slot;

/// The engine as the history drives it.
struct Driver<'a> {
    engine: &'a Engine,
    slots: HashMap<TaskId, Slot>,
    /// Of the new versions.
    starts: HashMap<TaskId, Nanos>,
    /// For [`Engine::hand_over`], which gets the stages of a pipeline in their order.
    last_frame: Nanos,
}

impl Releaser for Driver<'_> {
    fn stop(&mut self, id: TaskId) -> Option<Duration> {
        self.engine.stop(self.slots[&id], id).map(Into::into)
    }

    fn hand_over(&mut self, old: TaskId, new: TaskId, at: Duration) -> Option<Duration> {
        let arranged = self.engine.hand_over(
            self.slots[&old],
            self.slots[&new],
            at.into(),
            &mut self.last_frame,
        );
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

/// A new version of a whole task, with all that can be refused.
struct Prepared {
    /// Without its closures.
    shell: BoundTask,
    stages: Vec<Connected>,
}

impl Registry {
    /// Makes all of `replacement` or nothing.
    pub(in crate::executor) fn change(
        &mut self,
        replacement: Replacement,
        force: bool,
    ) -> Result<Replaced, AdmitError> {
        match self.prepare(&replacement, force) {
            Ok((checked, prepared)) => Ok(self.commit(replacement, prepared, checked)),
            Err(kind) => Err(AdmitError::new(kind, replacement.into_tasks())),
        }
    }

    fn prepare(
        &mut self,
        replacement: &Replacement,
        force: bool,
    ) -> Result<(Checked, Vec<Prepared>), AdmitErrorKind> {
        let checked = self.check(&replacement.outline(), force)?;
        let arrivals = replacement.newcomers.iter().zip(wholes(checked.plan.change()));
        let shells = arrivals.map(|(newcomer, stages)| match (newcomer, stages[0].replaces) {
            (Newcomer::Added(bound) | Newcomer::Swapped(bound), _) => bound.shell(bound.task()),
            (Newcomer::Retimed(task), old) => {
                self.entry(old.expect("it has been resolved")).shell.shell(task)
            }
        });
        let prepared = self.connect(shells.collect(), checked.plan.change())?;
        let shells = Vec::from_iter(prepared.iter().flat_map(|it| &it.stages).map(|it| &it.shell));
        self.provide_for(&shells, &checked.plan).map_err(|error| {
            (0..shells.len()).for_each(|ahead| self.threads.remove_poller(self.upcoming(ahead).0));
            self.retire_spare_standbys();
            AdmitErrorKind::Host(error)
        })?;
        Ok((checked, prepared))
    }

    fn connect(
        &mut self,
        shells: Vec<BoundTask>,
        change: &Change,
    ) -> Result<Vec<Prepared>, AdmitErrorKind> {
        let (leaving, mut ports) = (leaving(change), HashMap::new());
        let (mut staying, mut others) = (Vec::new(), Vec::new());
        for entry in &self.entries {
            let stays = entry.stage == Stage::Running && !leaving.contains(&entry.handle.id());
            if stays { &mut staying } else { &mut others }.push(&*entry.ports);
            ports.insert(entry.handle.id(), &*entry.ports);
        }
        let old = |stages: &[Arrival]| {
            stages.iter().filter_map(|it| Some(ports[&it.replaces?])).collect()
        };
        let new = Vec::from_iter(shells.iter().zip(wholes(change).map(old)));
        match self.switchboard.connect(&new, staying.into_iter(), others.into_iter()) {
            Ok(all) => Ok(shells
                .into_iter()
                .zip(all)
                .map(|(shell, stages)| Prepared { shell, stages })
                .collect()),
            Err(ConnectError::Wiring(error)) => Err(AdmitErrorKind::Wiring(error)),
            Err(ConnectError::NoMemory(why)) => Err(AdmitErrorKind::Host(HostError::new(why))),
        }
    }

    /// Gets from the host all that can be refused: memory, standbys and pollers.
    fn provide_for(&mut self, tasks: &[&BoundTask], plan: &Plan) -> Result<(), HostError> {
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
    fn commit(
        &mut self,
        Replacement { newcomers, chains, .. }: Replacement,
        prepared: Vec<Prepared>,
        checked: Checked,
    ) -> Replaced {
        let Checked { plan, flows, starts, .. } = checked;
        self.engine.expect(&self.by_name(Some(&plan)));
        let (change, mut slots, mut retired) = (plan.change(), HashMap::new(), Vec::new());
        let removed = change.removed.iter().map(|&id| (id, Stage::Leaving));
        let replaced =
            change.arrivals.iter().filter_map(|it| Some((it.replaces?, Stage::Superseded)));
        for (id, stage) in removed.chain(replaced) {
            let index = self.position(id);
            let entry = &mut self.entries[index];
            entry.stage = stage;
            slots.insert(id, entry.handle.0.slot);
            retired.extend((entry.whole.id() == id).then(|| entry.whole.clone()));
        }

        let (first_new, mut tasks) = (self.entries.len(), Vec::new());
        let news = newcomers.into_iter().zip(prepared).zip(wholes(change).zip(&starts));
        for ((newcomer, prepared), (arrivals, &start)) in news {
            tasks.push(self.insert(newcomer, prepared, arrivals, start, &plan));
        }
        slots.extend(self.entries[first_new..].iter().map(|it| (it.handle.id(), it.handle.0.slot)));
        self.starts += starts.len() as u64 + 1;
        self.flows = flows;
        if !self.flows.is_empty() {
            let running = self.wholes().filter(|stages| stages[0].stage == Stage::Running);
            let ports = |stages: &[Entry]| stages.iter().map(|it| it.ports.clone()).collect();
            self.flows.lay(running.map(|stages| (stages[0].name(), ports(stages))));
        }

        let verdict = plan.verdict().clone();
        let mut driver =
            Driver { engine: &self.engine, slots, starts: HashMap::new(), last_frame: Nanos::ZERO };
        self.history.carry_out(plan, &mut driver);
        for Entry { handle, .. } in &self.entries[first_new..] {
            *handle.0.start.lock() = clock::instant(driver.starts[&handle.id()]);
        }
        if tasks.is_empty() {
            self.adopt_or_keep(verdict)
        } else {
            self.adopt(verdict)
        }
        self.bring_forward();
        let chains = chains.iter().filter_map(|chain| self.flows.handle(chain.name())).collect();
        Replaced {
            tasks,
            chains,
            _kept: retired.iter().map(TaskHandle::keep_closures).collect(),
            retired,
        }
    }

    /// Gives the engine the stages of one task, which do nothing yet, and returns its handle.
    fn insert(
        &mut self,
        newcomer: Newcomer,
        Prepared { shell, stages }: Prepared,
        arrivals: &[Arrival],
        start: u64,
        plan: &Plan,
    ) -> TaskHandle {
        let (bodies, inherits_code) = match (newcomer, arrivals[0].replaces) {
            (Newcomer::Added(bound) | Newcomer::Swapped(bound), _) => {
                (Arc::new(Bodies::new(bound.bodies)), false)
            }
            (Newcomer::Retimed(_), old) => {
                (self.entry(old.expect("it has been resolved")).bodies.clone(), true)
            }
        };
        let mut handles = Vec::new();
        for (Connected { shell, meters, ports }, arrival) in stages.iter().zip(arrivals) {
            let (slot, id) = self.upcoming(0);
            self.free_slots.pop();
            self.next_id += 1;
            let placement = plan.placement(id);
            let new = Admitted {
                id,
                shell,
                bodies: bodies.clone(),
                inherits_code,
                meters: meters.clone(),
                ports: ports.clone(),
                order: self.order,
                placement,
                own_thread: self.threads.pool.reserved_for(shell.task(), placement),
            };
            self.engine.insert(slot, &new);
            shell.link.connect(Arc::<Engine>::downgrade(&self.engine));
            ports.bell().inspect(|bell| bell.connect(Arc::<Engine>::downgrade(&self.engine)));
            handles.push(TaskHandle(Arc::new(Shared {
                engine: Arc::downgrade(&self.engine),
                slot,
                id,
                task: Arc::new(shell.task().clone()),
                placement: placement.cloned(),
                meters: meters.clone(),
                start: Mutex::new(clock::instant(clock::now())),
                offset: arrival.replaces.map_or(arrival.task.offset(), |_| Duration::ZERO),
                can_be_fired: shell.can_be_fired(),
                warning: shell.warning.clone(),
                response_bound: Mutex::new(None),
                returned: Mutex::default(),
                pipeline: None,
            })));
        }
        let whole = match stages[0].ports.frames() {
            Some(frames) => TaskHandle::of_pipeline(shell.task(), handles.clone(), frames.clone()),
            None => handles[0].clone(),
        };
        for (handle, Connected { ports, .. }) in handles.into_iter().zip(stages) {
            let (whole, shell, bodies) = (whole.clone(), shell.shell(shell.task()), bodies.clone());
            self.entries.push(Entry {
                handle,
                whole,
                stage: Stage::Running,
                start,
                ports,
                shell,
                bodies,
            });
        }
        whole
    }
}
