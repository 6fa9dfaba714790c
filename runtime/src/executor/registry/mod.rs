//! The admitted set, and how it changes while it runs.
//!
//! Each timing of a task is a *version*, with an id, a slot and a handle of its own. The
//! [`History`] decides whether a change is safe and when new versions may begin. A pipeline has an
//! entry for each stage, which are next to each other, and which are changed and freed together.

mod bounds;
mod checks;
mod commit;
mod flows;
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
use crate::code::ports::{Ports, Switchboard};
use crate::code::{Bodies, BoundTask};
use crate::linux::clock;
use crate::linux::fork::Relock;
use crate::model::{Chain, Order, Placement, Task};
use crate::scheduler::Slot;
use crate::trace::Recorder;
pub(super) use bounds::Wiring;
use flows::Flows;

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
    /// The same, or the pipeline that it is a stage of.
    whole: TaskHandle,
    stage: Stage,
    /// The same for tasks whose releases keep to their offsets from one start.
    start: u64,
    ports: Arc<Ports>,
    /// All of the whole task but the closures, and those. A change of timing alone shares both.
    shell: BoundTask,
    bodies: Arc<Bodies>,
}

impl Entry {
    fn name(&self) -> &str {
        self.whole.task().name()
    }

    fn is(&self, TaskHandle(task): &TaskHandle) -> bool {
        Arc::ptr_eq(&self.handle.0, task) || Arc::ptr_eq(&self.whole.0, task)
    }

    /// Drops the closures or returns them to whoever has asked, unless a newer version has them.
    fn free(self) {
        let returned = self.whole.0.returned.lock().upgrade();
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
    /// The latest verdict, and the same without regard to chains.
    verdict: Arc<Mutex<Verdict>>,
    on_tasks: Verdict,
    flows: Flows,
    wiring: Arc<Mutex<Wiring>>,
    switchboard: Switchboard,
    starts: u64,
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
        switchboard: Switchboard,
    ) -> Self {
        Self {
            free_slots: (0..engine.config.slots).rev().map(Slot::new).collect(),
            engine,
            threads,
            verdict: Arc::new(Mutex::new(admission.check(&[]))),
            on_tasks: admission.check(&[]),
            flows: Flows::default(),
            wiring: Arc::default(),
            switchboard,
            starts: 0,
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

    /// The same for the chains and the channels.
    pub(super) fn wiring(&self) -> Arc<Mutex<Wiring>> {
        self.wiring.clone()
    }

    /// The entries of each version of a whole task.
    fn wholes(&self) -> impl Iterator<Item = &[Entry]> {
        self.entries.chunk_by(|a, b| a.whole.id() == b.whole.id())
    }

    pub(super) fn running(&self) -> Vec<TaskHandle> {
        let running = self.wholes().filter(|stages| stages[0].stage == Stage::Running);
        running.map(|stages| stages[0].whole.clone()).collect()
    }

    /// For a runtime without tasks. They count from when their tasks run.
    pub(super) fn expect_chains(&mut self, chains: &[Chain]) {
        chains.iter().for_each(|chain| self.flows.put(chain));
        self.publish();
    }

    pub(super) fn remove_chain(&mut self, name: &str) -> bool {
        let was_there = self.flows.remove(name);
        self.publish();
        was_there
    }

    /// Lets no more frames into `task` if it is a running pipeline, or else into any. Returns those.
    pub(super) fn close_pipelines(&mut self, task: Option<&TaskHandle>) -> Vec<TaskHandle> {
        let running =
            |task| self.entries.iter().find(|it| it.is(task) && it.stage == Stage::Running);
        let name = task.map(|task| running(task).map(Entry::name));
        // Its older versions may have frames too.
        let is_meant = |stages: &&[Entry]| name.is_none_or(|name| name == Some(stages[0].name()));
        let close = |stages: &[Entry]| {
            self.flows.close(Some(stages[0].name()));
            self.engine.stop(stages[0].handle.0.slot, stages[0].handle.id());
            stages[0].whole.clone()
        };
        self.wholes().filter(|stages| stages.len() > 1).filter(is_meant).map(close).collect()
    }

    /// Ends the releases of `task`, unless a newer version is to do that. Returns its stages, and
    /// those of its older versions.
    pub(super) fn stop(&mut self, task: &TaskHandle) -> Vec<TaskHandle> {
        let Some(found) = self.entries.iter().find(|entry| entry.is(task)) else {
            return Vec::new();
        };
        let (whole, is_running) = (found.whole.clone(), found.stage == Stage::Running);
        if is_running {
            self.flows.close(Some(whole.task().name()));
            for stage in whole.stages() {
                self.stop_entry(self.position(stage.id()));
            }
            self.publish();
        }
        let is_no_newer =
            |it: &&Entry| it.name() == whole.task().name() && it.whole.id() <= whole.id();
        self.entries.iter().filter(is_no_newer).map(|entry| entry.handle.clone()).collect()
    }

    /// Ends all releases, and returns every version.
    pub(super) fn stop_all(&mut self) -> Vec<TaskHandle> {
        self.flows.close(None);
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
        let has_drained = |it: &Entry| self.engine.is_drained(it.handle.0.slot, it.handle.id());
        let is_over = |stages: &[Entry]| {
            let is_over = stages[0].stage != Stage::Running
                && (stages.len() == 1 || stages.iter().all(has_drained));
            std::iter::repeat_n(is_over, stages.len())
        };
        let are_over: Vec<bool> = self.wholes().flat_map(is_over).collect();
        for (entry, is_over) in std::mem::take(&mut self.entries).into_iter().zip(are_over) {
            let TaskHandle(shared) = &entry.handle;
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
            self.publish();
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
        verdict.map(|verdict| self.adopt_or_keep(verdict)).is_some()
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
