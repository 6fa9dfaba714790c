//! Making known what is proven: each task's bound, each chain's, and the verdict.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::flows::{Flows, Version};
use super::{Entry, Registry, Stage};
use crate::analysis::Verdict;
use crate::channel::store::Store;
use crate::executor::chain_handle::ChainHandle;
use crate::executor::handle::TaskHandle;
use crate::linux::clock;
use crate::model::TaskId;
use crate::trace::RunningTask;

pub(super) type Bounds = HashMap<TaskId, Option<Duration>>;

/// What joins the tasks that run, or that ran at the shutdown.
#[derive(Clone, Default)]
pub(in crate::executor) struct Wiring {
    pub(in crate::executor) chains: Vec<ChainHandle>,
    pub(in crate::executor) pipelines: Vec<TaskHandle>,
    pub(in crate::executor) channels: Vec<Arc<Store>>,
}

impl Entry {
    /// One that has drained may be forgotten before it is freed.
    fn bound_in(&self, bounds: &Bounds) -> Option<Duration> {
        bounds.get(&self.handle.id()).copied().unwrap_or_else(|| self.handle.response_bound())
    }
}

impl Registry {
    /// The versions that run or have been replaced, with these bounds or else their own.
    pub(super) fn versions(&self, bounds: &Bounds) -> Vec<Version<'_>> {
        let version = |stages: &[Entry]| (stages[0].whole.id(), stages[0].start, stages[0].stage);
        let present = self.wholes().filter(|stages| stages[0].stage != Stage::Leaving);
        present
            .map(|stages| {
                let (id, start, stage) = version(stages);
                let starts_at = clock::reading_at(stages[0].whole.start());
                let stages =
                    stages.iter().map(|it| (it.handle.task(), it.bound_in(bounds))).collect();
                Version { id, stages, start, starts_at, is_running: stage == Stage::Running }
            })
            .collect()
    }

    /// The flows as they would be with these bounds.
    pub(super) fn flows_with(&self, bounds: &Bounds) -> Flows {
        let mut flows = self.flows.clone();
        if !flows.is_empty() {
            let checked = flows.update(&self.versions(bounds), clock::now());
            debug_assert!(checked.is_ok(), "each change has been checked, and a part fits too");
        }
        flows
    }

    /// Takes on the history's bounds, and the verdict that goes with them.
    pub(super) fn adopt(&mut self, verdict: Verdict) {
        self.adopt_bounds(&self.history.bounds(), verdict);
    }

    /// The same where nothing has happened that the old bounds did not allow for. The tests are not
    /// all monotonic, so one of the new bounds may be higher, and a chain may need the old.
    pub(super) fn adopt_or_keep(&mut self, verdict: Verdict) {
        let mut bounds = self.history.bounds();
        if self.flows_with(&bounds).breach.is_none() {
            return self.adopt_bounds(&bounds, verdict);
        }
        for entry in &self.entries {
            if let Some((new, old)) = entry.bound_in(&bounds).zip(entry.handle.response_bound()) {
                bounds.insert(entry.handle.id(), Some(new.min(old)));
            }
        }
        let running = self.entries.iter().filter(|entry| entry.stage == Stage::Running);
        let verdict = match running.map(|entry| entry.bound_in(&bounds)).collect() {
            Some(lower) => verdict.with_bounds(lower),
            None => verdict,
        };
        self.adopt_bounds(&bounds, verdict);
    }

    fn adopt_bounds(&mut self, bounds: &Bounds, verdict: Verdict) {
        for entry in &self.entries {
            *entry.handle.0.response_bound.lock() = entry.bound_in(bounds);
        }
        let running = self.wholes().filter(|stages| stages[0].stage == Stage::Running);
        self.on_tasks = verdict.of_wholes(running.map(<[Entry]>::len));
        self.publish();
        self.tell_recorder(|stage| stage != Stage::Leaving);
    }

    /// Works the chains out again, and shows them with the verdict.
    pub(super) fn publish(&mut self) {
        self.flows = self.flows_with(&Bounds::new());
        *self.verdict.lock() = judged(self.on_tasks.clone(), &self.flows);
        let mut wiring = Wiring { chains: self.flows.publish(clock::now()), ..Wiring::default() };
        for stages in self.wholes() {
            let (whole, is_running) = (&stages[0].whole, stages[0].stage == Stage::Running);
            if let Some((own, promise)) =
                whole.0.pipeline.as_ref().zip(self.flows.pipeline(whole.task().name()))
            {
                *own.promise.lock() = promise.clone();
                wiring.pipelines.extend(is_running.then(|| whole.clone()));
            }
            let stores = stages.iter().filter(|_| is_running).flat_map(|it| it.ports.stores());
            wiring.channels.extend(stores.cloned());
        }
        wiring.channels.sort_by(|a, b| a.channel().name().cmp(b.channel().name()));
        wiring.channels.dedup_by(|a, b| Arc::ptr_eq(a, b));
        // The old one is dropped after the lock, since it may have the last of a channel.
        let _old = std::mem::replace(&mut *self.wiring.lock(), wiring);
    }

    pub(super) fn tell_recorder(&self, is_present: impl Fn(Stage) -> bool) {
        let Some(recorder) = &self.recorder else { return };
        let describe = |Entry { handle: handle @ TaskHandle(shared), .. }: &Entry| RunningTask {
            id: shared.id,
            task: shared.task.clone(),
            placement: shared.placement.clone(),
            meters: shared.meters.clone(),
            response_bound: handle.response_bound(),
        };
        let present = self.entries.iter().filter(|entry| is_present(entry.stage));
        recorder.admitted(&Vec::from_iter(present.map(describe)), &self.on_tasks);
    }
}

/// A verdict on tasks, with their chains. It admits only if their deadlines are proven too.
pub(super) fn judged(verdict: Verdict, flows: &Flows) -> Verdict {
    let breach = flows.breach.clone().filter(|_| verdict.admitted());
    breach.into_iter().fold(verdict.with_chains(flows.bounds()), Verdict::rejected_because)
}
