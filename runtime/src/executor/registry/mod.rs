//! The admitted set, and how it changes while it runs.
//!
//! Each timing of a task is a *version*, with an id, a slot and a handle of its own. The
//! [`History`] decides whether a change is safe and when new versions may begin.

mod checks;
mod commit;
mod sooner;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::engine::Engine;
use super::error::Stuck;
use super::handle::TaskHandle;
use super::pool::Needs;
use super::threads::Threads;
use crate::analysis::history::{History, Plan};
use crate::analysis::{Admission, Verdict};
use crate::code::{Bodies, BoundTask};
use crate::linux::clock;
use crate::linux::fork::Relock;
use crate::model::{Order, Placement, Task};
use crate::scheduler::Slot;
use crate::trace::{Recorder, RunningTask};

/// So that every task can be replaced at once.
pub(super) const SLOTS_PER_TASK: usize = 2;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Running,
    /// A newer version has, or is about to have, its releases.
    Superseded,
    /// Its releases have stopped, and it may still have a dag-job.
    Leaving,
}

struct Entry {
    handle: TaskHandle,
    stage: Stage,
    /// All of it but the closures, and those. A change of timing alone shares both.
    shell: BoundTask,
    bodies: Arc<Bodies>,
}

impl Entry {
    fn name(&self) -> &str {
        self.handle.task().name()
    }

    /// Drops the closures or returns them to whoever has asked, unless a newer version has them.
    fn free(self) {
        let returned = self.handle.0.returned.lock().upgrade();
        if let Some((returned, bodies)) = returned.zip(Arc::into_inner(self.bodies)) {
            self.shell.cancelled.store(false, Relaxed);
            *returned.lock() = Some(BoundTask { bodies: bodies.take(), ..self.shell });
        }
    }
}

pub(super) struct Registry {
    engine: Arc<Engine>,
    threads: Threads,
    history: History,
    verdict: Arc<Mutex<Verdict>>,
    order: Order,
    /// Present if memory is locked.
    relock: Option<Relock>,
    recorder: Option<Recorder>,
    /// The versions that have not been freed, in order of id.
    entries: Vec<Entry>,
    free_slots: Vec<Slot>,
    next_id: usize,
}

impl Registry {
    pub(super) fn new(
        engine: Arc<Engine>,
        threads: Threads,
        admission: Admission,
        order: Order,
        relock: Option<Relock>,
        recorder: Option<Recorder>,
    ) -> Self {
        Self {
            free_slots: (0..engine.config.slots).rev().map(Slot::new).collect(),
            engine,
            threads,
            verdict: Arc::new(Mutex::new(admission.check(&[]))),
            history: History::new(admission),
            order,
            relock,
            recorder,
            entries: Vec::new(),
            next_id: 0,
        }
    }

    /// The latest verdict, which this keeps up to date.
    pub(super) fn verdict(&self) -> Arc<Mutex<Verdict>> {
        self.verdict.clone()
    }

    pub(super) fn running(&self) -> Vec<TaskHandle> {
        let running = self.entries.iter().filter(|entry| entry.stage == Stage::Running);
        running.map(|entry| entry.handle.clone()).collect()
    }

    /// Ends the releases of `task`, unless a newer version is to do that. Returns it, and its older
    /// versions.
    pub(super) fn stop(&mut self, task: &TaskHandle) -> Vec<TaskHandle> {
        let is_it = |entry: &Entry| Arc::ptr_eq(&entry.handle.0, &task.0);
        let Some(index) = self.entries.iter().position(is_it) else { return Vec::new() };
        if self.entries[index].stage == Stage::Running {
            self.stop_entry(index);
        }
        let versions = self.entries[..=index].iter().filter(|it| it.name() == task.task().name());
        versions.map(|entry| entry.handle.clone()).collect()
    }

    /// Ends all releases, and returns every version.
    pub(super) fn stop_all(&mut self) -> Vec<TaskHandle> {
        if self.entries.iter().any(|entry| entry.stage == Stage::Superseded) {
            self.tell_recorder(|stage| stage == Stage::Running);
        }
        for entry in &mut self.entries {
            self.engine.stop(entry.handle.0.slot, entry.handle.0.id);
            entry.stage = Stage::Leaving;
        }
        self.entries.iter().map(|entry| entry.handle.clone()).collect()
    }

    fn stop_entry(&mut self, index: usize) {
        let Entry { handle: TaskHandle(shared), stage, .. } = &mut self.entries[index];
        *stage = Stage::Leaving;
        self.history.end(shared.id, self.engine.stop(shared.slot, shared.id).map(Into::into));
    }

    /// Cancels those of the stopped `tasks` that have not drained, and names them.
    pub(super) fn give_up(&self, tasks: &[TaskHandle]) -> Stuck {
        let describe = |TaskHandle(shared): &TaskHandle| {
            let unfinished = self.engine.give_up(shared.slot, shared.id)?;
            let names =
                unfinished.subtasks.iter().map(|&node| shared.task.dag().node(node).name().into());
            Some((shared.task.name().into(), names.collect()))
        };
        // Newest first, so that no release that has waited for an older version begins.
        let mut tasks: Vec<_> = tasks.iter().rev().filter_map(describe).collect();
        tasks.reverse();
        Stuck { tasks }
    }

    /// Frees the versions that have drained, and forgets those whose past no longer matters.
    pub(super) fn tidy(&mut self) {
        let (mut freed, mut is_news) = (Vec::new(), false);
        for entry in std::mem::take(&mut self.entries) {
            let TaskHandle(shared) = &entry.handle;
            let is_over = entry.stage != Stage::Running;
            let Some(removed) =
                is_over.then(|| self.engine.remove(shared.slot, shared.id)).flatten()
            else {
                self.entries.push(entry);
                continue;
            };
            self.threads.remove_poller(shared.slot);
            self.free_slots.push(shared.slot);
            self.history.end(shared.id, removed.last_release.map(Into::into));
            self.history.drain(shared.id, removed.forgotten_at);
            is_news |= entry.stage == Stage::Superseded;
            freed.push(entry);
        }
        if !freed.is_empty() {
            self.retire_spare_standbys();
            self.engine.expect(&self.by_name(None));
        }
        freed.into_iter().for_each(Entry::free);
        if !self.advance() && is_news {
            self.tell_recorder(|stage| stage != Stage::Leaving);
        }
        self.bring_forward();
    }

    /// Tells the history of quiet instants, and returns whether that gave a new verdict.
    fn advance(&mut self) -> bool {
        let quiet_instants = self.engine.audit().quiet_instants;
        let verdict = self.history.advance(clock::now().into(), quiet_instants);
        verdict.map(|verdict| self.adopt(verdict)).is_some()
    }

    /// Lets the guarantee return after a change by the host, in a set that has not been idle since.
    pub(super) fn recover(&mut self) {
        let (now, audit) = (clock::now(), self.engine.audit());
        if let Some(since) = audit.claim.punctual_since(audit.quiet_instants)
            && let Some(verdict) =
                self.history.recover(since.into(), now.into(), audit.later_quiet_instant)
        {
            self.adopt(verdict);
            self.engine.regain(since);
        }
    }

    /// Ends the threads, and frees every task's code on the calling thread.
    pub(super) fn close(self) {
        let Self { engine, threads, entries, .. } = self;
        drop(threads);
        for Entry { handle: TaskHandle(shared), bodies, .. } in &entries {
            engine.remove(shared.slot, shared.id);
            // A stuck worker keeps only the one that it is in.
            drop(bodies.take());
        }
    }

    /// Publishes the history's bounds, and the verdict that goes with them.
    fn adopt(&mut self, verdict: Verdict) {
        let bounds = self.history.bounds();
        for Entry { handle: TaskHandle(shared), .. } in &self.entries {
            // One that has drained may be forgotten before it is freed.
            if let Some(&bound) = bounds.get(&shared.id) {
                *shared.response_bound.lock() = bound;
            }
        }
        *self.verdict.lock() = verdict;
        self.tell_recorder(|stage| stage != Stage::Leaving);
    }

    fn tell_recorder(&self, is_present: impl Fn(Stage) -> bool) {
        let Some(recorder) = &self.recorder else { return };
        let describe = |Entry { handle: handle @ TaskHandle(shared), .. }: &Entry| RunningTask {
            id: shared.id,
            task: shared.task.clone(),
            placement: shared.placement.clone(),
            meters: shared.meters.clone(),
            response_bound: handle.response_bound(),
        };
        let present = self.entries.iter().filter(|entry| is_present(entry.stage));
        let verdict = self.verdict.lock().clone();
        recorder.admitted(&Vec::from_iter(present.map(describe)), &verdict);
    }

    /// Every version by name, with the new ones of a `plan`. Those of one name never run at once.
    fn by_name<'a>(
        &'a self,
        plan: Option<&'a Plan>,
    ) -> Vec<Vec<(&'a Task, Option<&'a Placement>)>> {
        let old = self.entries.iter().map(|entry| (entry.handle.task(), entry.handle.placement()));
        let new = plan.into_iter().flat_map(|plan| {
            plan.change().arrivals.iter().map(|it| (&it.task, plan.placement(it.id)))
        });
        let mut names: HashMap<&str, Vec<_>> = HashMap::new();
        for version in old.chain(new) {
            names.entry(version.0.name()).or_default().push(version);
        }
        names.into_values().collect()
    }

    fn needs(&self, plan: Option<&Plan>) -> Needs {
        Needs::new(&self.by_name(plan), self.engine.config.cpus.len())
    }

    fn retire_spare_standbys(&mut self) {
        let needs = self.needs(None);
        let shrunk = self.threads.pool.resize(&needs);
        debug_assert!(shrunk.is_ok(), "only creating a thread can fail");
    }
}
