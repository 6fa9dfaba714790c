//! The runtime: admit, run, remove, shut down.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

use super::builder::{Mode, RuntimeBuilder};
use super::engine::{Audit, Engine};
use super::error::{AdmitError, AdmitErrorKind, HostError, Stuck};
use super::event::Events;
use super::guard::Guard;
use super::handle::TaskHandle;
use super::monitor::Monitor;
use super::registry::Registry;
use super::wait::wait_until;
use crate::analysis::Verdict;
use crate::code::BoundTask;
use crate::linux::clock;
use crate::model::{Order, Task};

/// How long dropping a runtime waits for its dag-jobs.
const DROP_LIMIT: Duration = Duration::from_secs(5);

/// Pinned workers that run admitted tasks under preemptive global EDF.
///
/// Every method takes `&self`, so threads can share a runtime. The methods allocate and wait: call
/// them from ordinary threads, not from subtasks. None of them delays a running task by more than a
/// short hold of the scheduler's lock. Dropping the runtime shuts it down, with a limit of 5 s.
///
/// A forked child does not have the threads. To it the runtime has shut down, and it can start
/// another.
pub struct Runtime {
    pub(super) engine: Arc<Engine>,
    guard: Arc<Guard>,
    /// `None` after a shutdown.
    registry: Mutex<Option<Registry>>,
    /// Held for a whole shutdown, so that a second one waits for the first and gets its result.
    shutdown: Mutex<(Option<Monitor>, Stuck)>,
    events: Events,
    pub(super) verdict: Mutex<Verdict>,
    order: Order,
    /// Why real-time mode was refused, if it was.
    pub(super) refusal: Option<HostError>,
}

impl Runtime {
    /// The default settings, to change and [`start`](RuntimeBuilder::start).
    pub fn builder() -> RuntimeBuilder {
        RuntimeBuilder::new()
    }

    pub(super) fn new(
        engine: Arc<Engine>,
        guard: Arc<Guard>,
        registry: Registry,
        (monitor, events): (Monitor, Events),
        verdict: Verdict,
        order: Order,
        refusal: Option<HostError>,
    ) -> Self {
        let (registry, shutdown) =
            (Mutex::new(Some(registry)), Mutex::new((Some(monitor), Stuck::default())));
        let verdict = Mutex::new(verdict);
        Self { engine, guard, registry, shutdown, events, verdict, order, refusal }
    }

    fn is_inherited(&self) -> bool {
        !self.engine.config.process.is_current()
    }

    /// `None` after a shutdown, and in a forked child.
    fn registry(&self) -> Option<MappedMutexGuard<'_, Registry>> {
        let registry = (!self.is_inherited()).then(|| self.registry.lock())?;
        MutexGuard::try_map(registry, Option::as_mut).ok()
    }

    /// The engine's state once the threads have been inspected, or `None` in a forked child.
    pub(super) fn inspect(&self) -> Option<Audit> {
        (!self.is_inherited()).then(|| {
            self.guard.inspect();
            self.engine.audit()
        })
    }

    /// Starts `task` if the test shows that it and all running tasks will meet their deadlines.
    ///
    /// # Errors
    ///
    /// If the test rejects the enlarged set, or for another [`AdmitErrorKind`]. Nothing has changed
    /// then, and the error holds the task.
    pub fn admit(&self, task: BoundTask) -> Result<TaskHandle, AdmitError> {
        Ok(self.add(vec![task], false)?.swap_remove(0))
    }

    /// Admits all of `tasks` or none. Their offsets count from one common start.
    ///
    /// # Errors
    ///
    /// As for [`admit`](Self::admit).
    pub fn admit_all(
        &self,
        tasks: impl IntoIterator<Item = BoundTask>,
    ) -> Result<Vec<TaskHandle>, AdmitError> {
        self.add(tasks.into_iter().collect(), false)
    }

    /// As [`admit_all`](Self::admit_all), but starts the tasks even if the test rejects them. Then
    /// no task of this runtime has a guarantee.
    ///
    /// # Errors
    ///
    /// For any [`AdmitErrorKind`] but a rejection.
    pub fn force_all(
        &self,
        tasks: impl IntoIterator<Item = BoundTask>,
    ) -> Result<Vec<TaskHandle>, AdmitError> {
        self.add(tasks.into_iter().collect(), true)
    }

    /// Says whether tasks with this timing would be admitted now, and starts nothing. In the
    /// verdict they come last, after the tasks that are counted already.
    ///
    /// # Errors
    ///
    /// Why [`admit_all`](Self::admit_all) would refuse them, other than for a lack of threads.
    pub fn check(&self, tasks: &[Task]) -> Result<Verdict, AdmitErrorKind> {
        self.registry().ok_or(AdmitErrorKind::ShutDown)?.check(tasks, false)
    }

    fn add(&self, tasks: Vec<BoundTask>, force: bool) -> Result<Vec<TaskHandle>, AdmitError> {
        let Some(mut registry) = self.registry() else {
            return Err(AdmitError::new(AdmitErrorKind::ShutDown, tasks));
        };
        let (handles, verdict) = registry.admit(tasks, force)?;
        *self.verdict.lock() = verdict;
        Ok(handles)
    }

    /// Ends a task's releases, waits for its dag-jobs, and drops its closures on this thread.
    ///
    /// Admission goes on counting the task until the next instant with no dag-job pending but
    /// demoted ones. If the task has not ended within `limit`, it is [cancelled](crate::Job::is_cancelled), and a later
    /// admission or removal frees it once it has. Removing it again is harmless.
    ///
    /// # Errors
    ///
    /// If the task had not ended within `limit`.
    pub fn remove(&self, task: &TaskHandle, limit: Duration) -> Result<(), Stuck> {
        if self.is_inherited() {
            return Ok(());
        }
        let is_it = |handle: &TaskHandle| Arc::ptr_eq(&handle.0, &task.0);
        let stopped = self.registry().map(|mut registry| registry.stop(is_it)).unwrap_or_default();
        // Without the registry, so that other threads can admit and remove meanwhile.
        await_drained(&stopped, limit);
        let Some(mut registry) = self.registry() else {
            // A shutdown has taken over, and its result is this task's too.
            let mut stuck = self.shutdown.lock().1.clone();
            stuck.tasks.retain(|(name, _)| name == task.task().name());
            return stuck.into_result();
        };
        let stuck = registry.give_up(&stopped);
        registry.tidy();
        stuck.into_result()
    }

    /// Ends all releases, waits up to `limit` for the dag-jobs in progress, and ends the threads.
    ///
    /// A dag-job that has not ended by then is [cancelled](crate::Job::is_cancelled), counted as a
    /// miss and named in the error. If its subtask still does not return, that one thread is left
    /// behind, outside the real-time class. A second call returns what the first did.
    ///
    /// # Errors
    ///
    /// If a dag-job had not ended within `limit`.
    pub fn shutdown(&self, limit: Duration) -> Result<(), Stuck> {
        if self.is_inherited() {
            return Ok(());
        }
        let (monitor, stuck) = &mut *self.shutdown.lock();
        let registry = self.registry.lock().take();
        if let Some(mut registry) = registry {
            let stopped = registry.stop(|_| true);
            await_drained(&stopped, limit);
            *stuck = registry.give_up(&stopped);
            // So that a change in the last moments is known, and can be a cause.
            self.guard.inspect();
            registry.close();
            monitor.take().into_iter().for_each(Monitor::finish);
        }
        stuck.clone().into_result()
    }

    /// The tasks that are running, in order of admission.
    pub fn tasks(&self) -> Vec<TaskHandle> {
        self.registry().map(|registry| registry.running()).unwrap_or_default()
    }

    /// Misses, overruns, skips, failures and lost guarantees, at most 50 ms after they are noticed.
    pub fn events(&self) -> Events {
        self.events.clone()
    }

    /// The verdict of the latest admission, on the whole set as it was then.
    pub fn verdict(&self) -> Verdict {
        self.verdict.lock().clone()
    }

    /// The mode that the runtime started in.
    pub fn mode(&self) -> Mode {
        if self.engine.config.is_realtime() { Mode::Realtime } else { Mode::BestEffort }
    }

    /// Whether the guarantee applies now: the set passed the test, the mode is real-time, each core
    /// has a CPU to itself, and the threads are seen to have their policy, priority and CPUs.
    ///
    /// After a [`HostChange`](crate::HostChange) it is false until that has been undone and the work
    /// that it held up has drained. To know whether the guarantee has held all along, also ask
    /// [`host_changes`](Self::host_changes).
    pub fn is_guaranteed(&self) -> bool {
        self.standing().is_guaranteed()
    }

    /// How often a [`HostChange`](crate::HostChange) has taken the guarantee away.
    pub fn host_changes(&self) -> u64 {
        self.standing().host_changes()
    }

    /// What stands between the running set and its deadlines on this host, each with its fix: why
    /// the mode is best-effort, what has taken the guarantee away, even if only for a time, or that
    /// the set can run into real-time throttling.
    pub fn warnings(&self) -> Vec<String> {
        self.standing().warnings()
    }

    /// Each core's kernel CPU id.
    pub fn cpus(&self) -> &[usize] {
        &self.engine.config.cpus
    }

    /// The order among a dag-job's subtasks.
    pub fn order(&self) -> Order {
        self.order
    }

    /// The instant that the trace's times count from.
    pub fn epoch(&self) -> Instant {
        clock::instant(self.engine.epoch)
    }
}

fn await_drained(mut tasks: &[TaskHandle], limit: Duration) {
    wait_until(limit, || {
        tasks = &tasks[tasks.iter().take_while(|task| task.wait(Duration::ZERO)).count()..];
        tasks.is_empty()
    });
}

impl Drop for Runtime {
    fn drop(&mut self) {
        // A caller who wants to know of a stuck subtask calls `shutdown`.
        let _ = self.shutdown(DROP_LIMIT);
    }
}

impl fmt::Debug for Runtime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Runtime")
            .field("mode", &self.mode())
            .field("cpus", &self.cpus())
            .finish_non_exhaustive()
    }
}
