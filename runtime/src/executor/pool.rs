//! Creating and retiring workers, so that each domain has those that its tasks can need at once.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;

use super::engine::{Engine, WorkerId};
use super::error::HostError;
use super::guard::{Duty, Guard};
use super::threads::place;
use crate::code::remote::most_started;
use crate::linux::spawn::{Spawned, spawn_worker};
use crate::model::{CoreId, Placement, Task};

/// A task's name, and the core of its `same_thread` subtasks. Its versions share that thread.
type Reservation = (String, CoreId);

/// The workers that some tasks need, beyond one for each core.
#[derive(Default)]
pub(super) struct Needs {
    /// By domain.
    standbys: HashMap<usize, usize>,
    reserved: HashSet<Reservation>,
}

impl Needs {
    /// Of each group, only one task runs at a time.
    pub(super) fn new(groups: &[Vec<(&Task, Option<&Placement>)>], cores: usize) -> Self {
        let mut needs = Self::default();
        for group in groups {
            let mut most: HashMap<usize, usize> = HashMap::new();
            for &(task, placement) in group {
                match placement {
                    Some(it) => most.extend(it.steps().iter().map(|step| (step.core().index(), 1))),
                    None => {
                        let known = most.entry(0).or_default();
                        *known = most_started(task, cores).max(*known);
                    }
                }
                needs.reserved.extend(reservation(task, placement));
            }
            most.into_iter()
                .for_each(|(at, count)| *needs.standbys.entry(at).or_default() += count);
        }
        needs
    }

    pub(super) fn count(&self) -> usize {
        self.standbys.values().sum::<usize>() + self.reserved.len()
    }
}

fn reservation(task: &Task, placement: Option<&Placement>) -> Option<Reservation> {
    placement?.thread_core(task).map(|core| (task.name().into(), core))
}

#[derive(Default)]
struct Domain {
    /// Its workers that are not reserved.
    general: usize,
    /// How many of its ids have ever been used, and which of those are free.
    used_ids: usize,
    free_ids: Vec<WorkerId>,
}

pub(super) struct Pool {
    engine: Arc<Engine>,
    guard: Arc<Guard>,
    pub(super) stack_size: usize,
    pub(super) workers: HashMap<WorkerId, Spawned>,
    reserved: HashMap<Reservation, WorkerId>,
    domains: Vec<Domain>,
}

impl Pool {
    pub(super) fn new(engine: Arc<Engine>, guard: Arc<Guard>, stack_size: usize) -> Self {
        let domains = (0..engine.config.domains()).map(|_| Domain::default()).collect();
        let (workers, reserved) = Default::default();
        Self { engine, guard, stack_size, workers, reserved, domains }
    }

    /// The worker for a task's `same_thread` subtasks, if it has any.
    pub(super) fn reserved_for(&self, task: &Task, placed: Option<&Placement>) -> Option<WorkerId> {
        self.reserved.get(&reservation(task, placed)?).copied()
    }

    /// Creates or retires workers until there is one for each core, and `needs` more.
    pub(super) fn resize(&mut self, needs: &Needs) -> Result<(), HostError> {
        let unneeded = self.reserved.extract_if(|key, _| !needs.reserved.contains(key));
        for ((_, core), id) in Vec::from_iter(unneeded) {
            self.retire(core, Some(id));
        }
        for index in 0..self.domains.len() {
            let cores = self.engine.config.cores_of(index);
            let standbys = needs.standbys.get(&index).copied().unwrap_or(0);
            if cores.len() + standbys > self.engine.config.workers_per_domain {
                let error = io::Error::from(io::ErrorKind::QuotaExceeded);
                return Err(HostError::system(format!("create {standbys} standby threads"), error));
            }
            let core = |count: usize| CoreId::new(cores.start + count % cores.len());
            while self.domains[index].general < cores.len() + standbys {
                self.add(core(self.domains[index].general), false)?;
            }
            while self.domains[index].general > cores.len() + standbys
                && self.retire(core(self.domains[index].general - 1), None)
            {}
        }
        for key @ (_, core) in &needs.reserved {
            if !self.reserved.contains_key(key) {
                let id = self.add(*core, true)?;
                self.reserved.insert(key.clone(), id);
            }
        }
        Ok(())
    }

    fn add(&mut self, core: CoreId, is_reserved: bool) -> Result<WorkerId, HostError> {
        let config = &self.engine.config;
        let index = config.domain_of(core);
        let domain = &mut self.domains[index];
        let unused = config.workers_of(index).nth(domain.used_ids).map(WorkerId::new);
        let id = domain.free_ids.last().copied().or(unused).ok_or_else(|| {
            HostError::system("create another worker", io::ErrorKind::QuotaExceeded.into())
        })?;
        let (parker, engine) = (self.engine.new_worker_parker(id), self.engine.clone());
        let worker = spawn_worker("dagrt-worker", self.stack_size, move || engine.work(id))
            .map_err(|error| HostError::thread(self.stack_size, error))?;
        if let Err(error) = place(&worker, &[config.cpus[core.index()]], config.worker_priority()) {
            // It finds that it was never enlisted, and exits.
            parker.wake();
            worker.join();
            return Err(error);
        }
        self.engine.enlist(id, worker.thread(), core, is_reserved);
        self.guard.roster.lock().add(worker.thread(), Duty::Worker(id));
        domain.used_ids += usize::from(domain.free_ids.pop().is_none());
        domain.general += usize::from(!is_reserved);
        self.workers.insert(id, worker);
        Ok(id)
    }

    /// Returns whether there was one to retire.
    fn retire(&mut self, core: CoreId, reserved: Option<WorkerId>) -> bool {
        let mut roster = self.guard.roster.lock();
        let Some(id) = self.engine.retire(core, reserved) else { return false };
        let domain = &mut self.domains[self.engine.config.domain_of(core)];
        domain.free_ids.push(id);
        domain.general -= usize::from(reserved.is_none());
        let worker = self.workers.remove(&id).inspect(|worker| roster.remove(worker.thread()));
        drop(roster);
        worker.into_iter().for_each(Spawned::join);
        true
    }
}
