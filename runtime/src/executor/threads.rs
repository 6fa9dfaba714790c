//! Creating and ending the engine's threads, always off the real-time path.

use std::collections::HashMap;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::engine::Engine;
use super::error::HostError;
use super::guard::{Duty, Guard};
use super::pool::{Needs, Pool};
use super::wait::wait_until;
use crate::linux::descriptor::Watch;
use crate::linux::spawn::{Spawned, needs_executable_stack, spawn};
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
    pub(super) pool: Pool,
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
        let (pool, (pollers, permanent)) =
            (Pool::new(engine.clone(), guard.clone(), stack_size), Default::default());
        let mut threads = Self { engine, guard, pool, pollers, permanent };
        threads.pool.resize(&Needs::default())?;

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

    /// Call it once a new task's code is loaded. The C library does this only for its own stacks.
    pub(super) fn follow_stack_permissions(&self) {
        if needs_executable_stack() {
            self.pool.workers.values().for_each(Spawned::make_stack_executable);
        }
    }

    /// Starts the thread that releases the task `name`, once that has started, when `fd` is readable.
    /// Under lanes it runs on the task's `home`, where admission counts its releases.
    pub(super) fn add_poller(
        &mut self,
        (slot, id): (Slot, TaskId),
        name: &str,
        fd: Arc<OwnedFd>,
        home: Option<CoreId>,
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
        let cpus = &self.engine.config.cpus;
        let cpus = home.map_or_else(|| cpus.clone(), |home| vec![cpus[home.index()]]);
        let placed = self.place_fixed(&thread, cpus);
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
pub(super) fn place(spawned: &Spawned, cpus: &[usize], priority: u8) -> Result<(), HostError> {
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
        let workers = &mut self.pool.workers;
        let mut busy = Vec::from_iter(workers.keys().copied());
        wait_until(GRACE, || {
            busy.retain(|&id| self.engine.is_in_subtask(id));
            busy.is_empty()
        });
        // No thread can be killed safely. A stuck one is detached, outside the real-time class.
        busy.iter().for_each(|id| _ = workers.remove(id));
        workers.drain().for_each(|(_, worker)| worker.join());
    }
}
