//! The runtime: admit, run, replace, remove, shut down.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

use super::builder::{Mode, RuntimeBuilder};
use super::chain_handle::ChainHandle;
use super::engine::{Audit, Engine};
use super::error::{AdmitError, AdmitErrorKind, HostError, Stuck};
use super::event::Events;
use super::guard::Guard;
use super::handle::TaskHandle;
use super::keep_awake::KeepAwake;
use super::monitor::Monitor;
use super::registry::{Registry, Wiring};
use super::replacement::{Outline, Replaced, Replacement, Role};
use super::wait::wait_until;
use crate::analysis::Verdict;
use crate::code::BoundTask;
use crate::linux::clock;
use crate::model::{Chain, Idle, Order, Policy, Task};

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
    registry: Arc<Mutex<Option<Registry>>>,
    /// Held for a whole shutdown, so that a second one waits for the first and gets its result.
    shutdown: Mutex<(Option<Monitor>, Stuck)>,
    pub(super) awake: Mutex<KeepAwake>,
    events: Events,
    pub(super) verdict: Arc<Mutex<Verdict>>,
    pub(super) wiring: Arc<Mutex<Wiring>>,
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
        awake: KeepAwake,
        order: Order,
        refusal: Option<HostError>,
    ) -> Self {
        let (verdict, wiring) = (registry.verdict(), registry.wiring());
        let registry = Arc::new(Mutex::new(Some(registry)));
        let watched = Arc::downgrade(&registry);
        monitor.also(move || {
            // It does not wait for a change in progress, and the next pass tries again.
            if let Some(registry) = watched.upgrade()
                && let Some(Some(registry)) = registry.try_lock().as_deref_mut()
            {
                registry.bring_forward();
            }
        });
        let shutdown = Mutex::new((Some(monitor), Stuck::default()));
        let awake = Mutex::new(awake);
        Self { engine, guard, registry, shutdown, awake, events, verdict, wiring, order, refusal }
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
            let audit = self.engine.audit();
            // It does not wait for a change in progress, and the next question tries again.
            let is_waiting = audit.claim.punctual_since(audit.quiet_instants).is_some();
            match is_waiting.then(|| self.registry.try_lock()).flatten().as_deref_mut() {
                Some(Some(registry)) => registry.recover(),
                _ => return audit,
            }
            self.engine.audit()
        })
    }

    /// Starts `task` if the test shows that it and all running tasks will meet their deadlines.
    ///
    /// If it fits only because another has just been removed, its [start](TaskHandle::start) is put
    /// off until that one's past work cannot make anybody late: at the latest until 50 ms after the
    /// runtime has next been idle.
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
    /// For any [`AdmitErrorKind`] but a rejection. Global EDF still rejects a subtask that asks
    /// for the [same thread](crate::model::Node::with_same_thread), which it cannot give.
    pub fn force_all(
        &self,
        tasks: impl IntoIterator<Item = BoundTask>,
    ) -> Result<Vec<TaskHandle>, AdmitError> {
        self.add(tasks.into_iter().collect(), true)
    }

    /// Says whether tasks with this timing would be admitted now, and starts nothing. In the
    /// verdict they come last, after the running tasks.
    ///
    /// # Errors
    ///
    /// Why [`admit_all`](Self::admit_all) would refuse them, other than for a lack of threads.
    pub fn check(&self, tasks: &[Task]) -> Result<Verdict, AdmitErrorKind> {
        Ok(self.preview_addition(tasks, &[])?.0)
    }

    /// As [`check`](Self::check), with the longest that the start would be put off. For the `dagrt`
    /// command; it may change in any release.
    #[doc(hidden)]
    pub fn preview_addition(
        &self,
        tasks: &[Task],
        chains: &[Chain],
    ) -> Result<(Verdict, Duration), AdmitErrorKind> {
        let new = tasks.iter().map(|task| (task, Role::Added)).collect();
        self.dry_run(&Outline { new, chains, ..Outline::default() })
    }

    fn dry_run(&self, outline: &Outline) -> Result<(Verdict, Duration), AdmitErrorKind> {
        let checked = self.registry().ok_or(AdmitErrorKind::ShutDown)?.check(outline, false)?;
        Ok((checked.verdict, checked.plan.delay()))
    }

    /// Bounds and measures a chain through running tasks, in the place of any with its name. To admit
    /// tasks only if a chain through them keeps its deadline, use [`Replacement::chain`] or
    /// [`RuntimeBuilder::chains`].
    ///
    /// # Errors
    ///
    /// If its tasks are not running or not joined by channels, or its deadline is not proven.
    pub fn add_chain(&self, chain: Chain) -> Result<ChainHandle, AdmitError> {
        let mut replaced = self.change(Replacement::new().chain(chain), false)?;
        Ok(replaced.chains.swap_remove(0))
    }

    /// Ends the chain with this name, and returns whether there was one.
    pub fn remove_chain(&self, name: &str) -> bool {
        self.registry().is_some_and(|mut registry| registry.remove_chain(name))
    }

    /// The chains, in the order in which they were added. A shutdown leaves them as they were.
    pub fn chains(&self) -> Vec<ChainHandle> {
        self.wiring.lock().chains.clone()
    }

    fn add(&self, tasks: Vec<BoundTask>, force: bool) -> Result<Vec<TaskHandle>, AdmitError> {
        let additions = tasks.into_iter().fold(Replacement::new(), Replacement::admit);
        Ok(self.change(additions, force)?.tasks)
    }

    fn change(&self, replacement: Replacement, force: bool) -> Result<Replaced, AdmitError> {
        match self.registry() {
            Some(mut registry) => registry.change(replacement, force),
            None => Err(AdmitError::new(AdmitErrorKind::ShutDown, replacement.into_tasks())),
        }
    }

    /// Retimes, swaps, adds and removes tasks in one step, all or none. [`Replacement`] has an
    /// example.
    ///
    /// A new version takes over at a release of the old one: the next, or a later one if it needs
    /// room that another task gives up. No release is lost or doubled, dag-job numbers go on, and the
    /// two versions never run at once. A trigger that the old version has accepted runs the old
    /// version. This returns as soon as all that is arranged, and the old closures are dropped by a
    /// later change, or by [`remove`](Self::remove) with the old handle.
    ///
    /// # Errors
    ///
    /// If the test rejects the new set, if no way from the old set to it is proven, or for another
    /// [`AdmitErrorKind`]. The old tasks go on then, and the error holds the new ones.
    pub fn replace(&self, replacement: Replacement) -> Result<Replaced, AdmitError> {
        self.change(replacement, false)
    }

    /// Says whether `replacement` would be made now, and changes nothing. In the verdict its tasks
    /// come last, after those that stay as they are.
    ///
    /// # Errors
    ///
    /// Why [`replace`](Self::replace) would refuse it, other than for a lack of threads.
    pub fn check_replacement(&self, replacement: &Replacement) -> Result<Verdict, AdmitErrorKind> {
        Ok(self.dry_run(&replacement.outline())?.0)
    }

    /// The same without code, and with the longest that a new version would be put off. Each of
    /// `tasks` replaces the running task of its name, or else is added. For the `dagrt` command; it
    /// may change in any release.
    #[doc(hidden)]
    pub fn preview_change(
        &self,
        tasks: &[Task],
        removed: &[String],
        chains: &[Chain],
    ) -> Result<(Verdict, Duration), AdmitErrorKind> {
        let running = self.registry().map(|registry| registry.running_names()).unwrap_or_default();
        let role =
            |task: &Task| if running.contains(task.name()) { Role::Swapped } else { Role::Added };
        let new = tasks.iter().map(|task| (task, role(task))).collect();
        self.dry_run(&Outline { new, removed, chains })
    }

    /// Ends a task's releases, waits for its dag-jobs or its frames, and drops its closures on this
    /// thread. With the handle of a version that has been replaced, it leaves the releases as they were arranged.
    ///
    /// If the task has not ended within `limit`, it is [cancelled](crate::Job::is_cancelled), and a
    /// later change frees it once it has. Removing it again is harmless.
    ///
    /// # Errors
    ///
    /// If the task had not ended within `limit`.
    pub fn remove(&self, task: &TaskHandle, limit: Duration) -> Result<(), Stuck> {
        if self.is_inherited() {
            return Ok(());
        }
        // It waits without the registry, so that other threads can admit and remove meanwhile.
        let closed = self.registry().map(|mut registry| registry.close_pipelines(Some(task)));
        let limit = await_drained(&closed.unwrap_or_default(), limit);
        let stopped = self.registry().map(|mut registry| registry.stop(task)).unwrap_or_default();
        await_drained(&stopped, limit);
        let Some(mut registry) = self.registry() else {
            // A shutdown has taken over, and its result is this task's too.
            let mut stuck = self.shutdown.lock().1.clone();
            stuck.tasks.retain(|(name, _)| task.stages().iter().any(|it| it.task().name() == name));
            return stuck.into_result();
        };
        let stuck = registry.give_up(&stopped);
        registry.tidy();
        stuck.into_result()
    }

    /// As [`remove`](Self::remove), but returns the task with its closures, their state and its
    /// triggers, to be admitted again here or in another runtime.
    ///
    /// The result is `None` if the closures are gone: a change of timing has passed them on, they
    /// have been taken already, or they were dropped by a removal, a shutdown, or a later change
    /// once no [`Replaced`] kept them. It is also `None` for an old version that still has releases.
    ///
    /// # Errors
    ///
    /// If the task had not ended within `limit`. Call this again once it has.
    pub fn take_back(
        &self,
        task: &TaskHandle,
        limit: Duration,
    ) -> Result<Option<BoundTask>, Stuck> {
        if self.is_inherited() {
            return Ok(None);
        }
        let kept = task.keep_closures();
        self.remove(task, limit)?;
        Ok(kept.lock().take())
    }

    /// Frees what replacements have left, and tightens the bounds once they are over. Every change
    /// does so too. For the `dagrt` command; it may change in any release.
    #[doc(hidden)]
    pub fn tidy(&self) {
        self.registry().into_iter().for_each(|mut registry| registry.tidy());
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
            let limit = await_drained(&registry.close_pipelines(None), limit);
            let stopped = registry.stop_all();
            await_drained(&stopped, limit);
            *stuck = registry.give_up(&stopped);
            // So that a change in the last moments is known, and can be a cause.
            self.guard.inspect();
            registry.close();
            *self.awake.lock() = KeepAwake::default();
            monitor.take().into_iter().for_each(Monitor::finish);
        }
        stuck.clone().into_result()
    }

    /// The tasks that are running, in order of admission or of their last replacement.
    pub fn tasks(&self) -> Vec<TaskHandle> {
        self.registry().map(|registry| registry.running()).unwrap_or_default()
    }

    /// Misses, overruns, skips, failures and lost guarantees, at most 50 ms after they are noticed.
    pub fn events(&self) -> Events {
        self.events.clone()
    }

    /// The verdict of the latest admission or replacement, on the whole set as it was then.
    pub fn verdict(&self) -> Verdict {
        self.verdict.lock().clone()
    }

    /// The mode that the runtime started in.
    pub fn mode(&self) -> Mode {
        if self.engine.config.is_realtime() { Mode::Realtime } else { Mode::BestEffort }
    }

    /// Each core's kernel CPU id.
    pub fn cpus(&self) -> &[usize] {
        &self.engine.config.cpus
    }

    /// How the cores are shared.
    pub fn policy(&self) -> Policy {
        self.engine.config.policy
    }

    /// What a core does while it has no subtask.
    pub fn idle(&self) -> Idle {
        self.engine.config.idle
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

/// Returns what is left of `limit`.
fn await_drained(mut tasks: &[TaskHandle], limit: Duration) -> Duration {
    let began = Instant::now();
    wait_until(limit, || {
        tasks = &tasks[tasks.iter().take_while(|task| task.wait(Duration::ZERO)).count()..];
        tasks.is_empty()
    });
    limit.saturating_sub(began.elapsed())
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
