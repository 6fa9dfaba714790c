//! Creating and ending the engine's threads, always off the real-time path.

use std::collections::HashMap;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::engine::{Engine, WorkerId};
use super::error::HostError;
use super::guard::{Duty, Guard};
use super::wait::wait_until;
use crate::linux::descriptor::Watch;
use crate::linux::spawn::{Spawned, needs_executable_stack, spawn, spawn_worker};
use crate::linux::thread::may_pin;
use crate::model::{CoreId, Nanos, TaskId};
use crate::scheduler::Slot;

/// For the threads that run no user code.
pub(super) const SMALL_STACK: usize = 64 * 1024;
/// How long a cancelled subtask has to return before its thread is left behind.
const GRACE: Duration = Duration::from_millis(100);

type Life = fn(&Engine, CoreId);

/// What each core has besides its workers.
pub(super) const CORE_THREADS: [(&str, Life); 3] =
    [("timer", Engine::keep_time), ("helper", Engine::help), ("sampler", Engine::sample)];

/// Each descriptor has a thread, so that one whose driver makes it wait holds up no other task.
struct Poller {
    thread: Spawned,
    watch: Arc<(Watch, AtomicBool)>,
}

/// Dropping this closes the engine and ends its threads, so it also undoes a failed start.
pub(super) struct Threads {
    engine: Arc<Engine>,
    guard: Arc<Guard>,
    stack_size: usize,
    /// By worker id.
    workers: Vec<Option<Spawned>>,
    free_ids: Vec<WorkerId>,
    pollers: HashMap<Slot, Poller>,
    /// Those that live as long as the engine: each core's and the guard.
    permanent: Vec<Spawned>,
}

impl Threads {
    /// Starts each core's active worker and other threads, and in real-time mode the guard.
    pub(super) fn start(
        engine: Arc<Engine>,
        guard: Arc<Guard>,
        stack_size: usize,
    ) -> Result<Self, HostError> {
        let (workers, free_ids, pollers, permanent) = Default::default();
        let mut threads = Self { engine, guard, stack_size, workers, free_ids, pollers, permanent };
        threads.resize(0)?;

        for (index, cpu) in threads.engine.config.cpus.clone().into_iter().enumerate() {
            for (name, life) in CORE_THREADS {
                let engine = threads.engine.clone();
                let life = move || life(&engine, CoreId::new(index));
                threads.permanent.push(spawn_small(&format!("dagrt-{name}{index}"), life)?);
                threads.place_fixed(&threads.permanent[threads.permanent.len() - 1], vec![cpu])?;
            }
        }
        if threads.engine.config.is_realtime() {
            let guard = threads.guard.clone();
            let guard = spawn_small("dagrt-guard", move || guard.run())?;
            // It inherits the caller's policy, which may be real-time.
            let _ = guard.thread().set_priority(0);
            threads.engine.set_guard(guard.thread());
            threads.permanent.push(guard);
        }
        Ok(threads)
    }

    pub(super) fn stack_size(&self) -> usize {
        self.stack_size
    }

    /// Creates or retires workers until there is one for each core, and `standbys` more.
    pub(super) fn resize(&mut self, standbys: usize) -> Result<(), HostError> {
        let cores = self.engine.config.cpus.len();
        let count = |threads: &Self| threads.workers.len() - threads.free_ids.len();
        if cores + standbys > self.engine.config.max_workers {
            let error = io::Error::from(io::ErrorKind::QuotaExceeded);
            return Err(HostError::system(format!("create {standbys} standby threads"), error));
        }
        while count(self) < cores + standbys {
            self.add_worker(CoreId::new(count(self) % cores))?;
        }
        while count(self) > cores + standbys
            && let Some(worker) = self.retire_standby(CoreId::new((count(self) - 1) % cores))
        {
            worker.join();
        }
        Ok(())
    }

    /// Call it once a new task's code is loaded. The C library does this only for its own stacks.
    pub(super) fn follow_stack_permissions(&self) {
        if needs_executable_stack() {
            self.workers.iter().flatten().for_each(Spawned::make_stack_executable);
        }
    }

    fn add_worker(&mut self, core: CoreId) -> Result<(), HostError> {
        let id = self.free_ids.last().copied().unwrap_or(WorkerId::new(self.workers.len()));
        let (parker, engine) = (self.engine.new_worker_parker(id), self.engine.clone());
        let worker = spawn_worker("dagrt-worker", self.stack_size, move || engine.work(id))
            .map_err(|error| HostError::thread(self.stack_size, error))?;
        let config = &self.engine.config;
        if let Err(error) = place(&worker, &[config.cpus[core.index()]], config.worker_priority()) {
            // It finds that it was never enlisted, and exits.
            parker.wake();
            worker.join();
            return Err(error);
        }
        self.engine.enlist(id, worker.thread(), core);
        self.guard.roster.lock().add(worker.thread(), Duty::Worker(id));
        match self.free_ids.pop() {
            Some(_) => self.workers[id.index()] = Some(worker),
            None => self.workers.push(Some(worker)),
        }
        Ok(())
    }

    fn retire_standby(&mut self, core: CoreId) -> Option<Spawned> {
        let mut roster = self.guard.roster.lock();
        let id = self.engine.retire_standby(core)?;
        self.free_ids.push(id);
        self.workers[id.index()].take().inspect(|worker| roster.remove(worker.thread()))
    }

    /// Starts the thread that releases the task `name`, once that has started, when `fd` is readable.
    pub(super) fn add_poller(
        &mut self,
        (slot, id): (Slot, TaskId),
        name: &str,
        fd: Arc<OwnedFd>,
    ) -> Result<(), HostError> {
        let watch = Watch::new(fd).map_err(|error| {
            let attempt = format!(
                "wait on the descriptor of task `{name}` (a regular file is always readable)"
            );
            HostError::system(attempt, error)
        })?;
        let watch = Arc::new((watch, AtomicBool::new(false)));
        let (engine, shared) = (self.engine.clone(), watch.clone());
        self.engine.poller_parker(slot).clear();
        let thread = spawn_small("dagrt-poller", move || {
            let (watch, exits) = &*shared;
            while !exits.load(SeqCst) {
                if engine.poller_parker(slot).sleep(Nanos::NEVER) && watch.wait() {
                    // Only a task that is not running refuses: a descriptor fires once per dag-job.
                    let _ = engine.fire(slot, id);
                }
            }
        })?;
        let placed = self.place_fixed(&thread, self.engine.config.cpus.clone());
        self.pollers.insert(slot, Poller { thread, watch });
        placed
    }

    /// Ends the poller of the task in `slot`, if that has one, and closes its descriptor.
    pub(super) fn remove_poller(&mut self, slot: Slot) {
        let Some(Poller { thread, watch }) = self.pollers.remove(&slot) else { return };
        self.guard.roster.lock().remove(thread.thread());
        // So that ending it interrupts no subtask.
        let _ = thread.thread().set_priority(0);
        watch.1.store(true, SeqCst);
        watch.0.close();
        self.engine.poller_parker(slot).wake();
        thread.join();
    }

    fn place_fixed(&self, spawned: &Spawned, cpus: Vec<usize>) -> Result<(), HostError> {
        place(spawned, &cpus, self.engine.config.timer_priority())?;
        self.guard.roster.lock().add(spawned.thread(), Duty::Fixed(cpus));
        Ok(())
    }
}

fn spawn_small(name: &str, body: impl Fn() + Send + Sync + 'static) -> Result<Spawned, HostError> {
    spawn(name, SMALL_STACK, body).map_err(|error| HostError::thread(SMALL_STACK, error))
}

/// An ordinary thread, with priority zero, does without whatever a sandbox forbids outright.
fn place(spawned: &Spawned, cpus: &[usize], priority: u8) -> Result<(), HostError> {
    let is_realtime = priority > 0;
    if let Err(error) = spawned.thread().pin_checked(cpus)
        && (is_realtime || may_pin().is_ok())
    {
        return Err(HostError::cpu(cpus, error));
    }
    match spawned.thread().set_priority_checked(priority) {
        Err(error) if is_realtime => {
            Err(HostError::system(format!("give a thread priority {priority}"), error))
        }
        _ => Ok(()),
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        if !self.engine.config.process.is_current() {
            return;
        }
        let mut roster = self.guard.roster.lock();
        roster.clear();
        self.engine.close();
        drop(roster);
        Vec::from_iter(self.pollers.keys().copied())
            .into_iter()
            .for_each(|slot| self.remove_poller(slot));
        self.permanent.drain(..).for_each(Spawned::join);
        let is_stuck = |index| self.engine.is_in_subtask(WorkerId::new(index));
        let mut busy: Vec<usize> = (0..self.workers.len()).collect();
        wait_until(GRACE, || {
            busy.retain(|&index| is_stuck(index));
            busy.is_empty()
        });
        // No thread can be killed safely. A stuck one is detached, outside the real-time class.
        busy.into_iter().for_each(|index| self.workers[index] = None);
        self.workers.drain(..).flatten().for_each(Spawned::join);
    }
}
