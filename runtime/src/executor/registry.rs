//! The admitted set, and how it changes while it runs.
//!
//! Adding is safe when the enlarged set passes the test: all that has happened so far is a legal
//! behaviour of that set. Removing frees nothing at once, because the proofs look back in time. A
//! removed task stays in the analysis until an instant with no dag-job pending but demoted ones.
//! Those delay no dag-job that is within its budget, so the schedule then owes nothing to its past.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::engine::{Engine, LiveTask};
use super::error::{AdmitError, AdmitErrorKind, HostError, Stuck};
use super::footprint::Footprint;
use super::handle::{Shared, TaskHandle};
use super::threads::Threads;
use crate::analysis::{Admission, Verdict};
use crate::code::BoundTask;
use crate::linux::clock;
use crate::linux::fork::Relock;
use crate::metrics::Meters;
use crate::model::{Order, Task, TaskId};
use crate::scheduler::{DagJob, Slot};
use crate::trace::{Recorder, RunningTask};

enum Entry {
    Running(TaskHandle),
    /// Its releases have stopped, and it may still have a dag-job.
    Leaving(TaskHandle),
    Removed {
        task: Arc<Task>,
        forgotten_at: u64,
    },
}

impl Entry {
    fn handle(&self) -> Option<&TaskHandle> {
        match self {
            Self::Running(handle) | Self::Leaving(handle) => Some(handle),
            Self::Removed { .. } => None,
        }
    }

    fn task(&self) -> &Task {
        match self {
            Self::Running(handle) | Self::Leaving(handle) => handle.task(),
            Self::Removed { task, .. } => task,
        }
    }
}

pub(super) struct Registry {
    engine: Arc<Engine>,
    threads: Threads,
    admission: Admission,
    order: Order,
    /// Present if memory is locked.
    relock: Option<Relock>,
    recorder: Option<Recorder>,
    /// In order of admission.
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
        let free_slots = (0..engine.config.max_tasks).rev().map(Slot::new).collect();
        Self {
            engine,
            threads,
            admission,
            order,
            relock,
            recorder,
            entries: Vec::new(),
            free_slots,
            next_id: 0,
        }
    }

    pub(super) fn running(&self) -> Vec<TaskHandle> {
        let running = self.entries.iter().filter(|entry| matches!(entry, Entry::Running(_)));
        running.filter_map(Entry::handle).cloned().collect()
    }

    /// The verdict on the set with `new` added, if that set could be admitted.
    pub(super) fn check(&mut self, new: &[Task], force: bool) -> Result<Verdict, AdmitErrorKind> {
        self.tidy();
        let mut names: HashSet<&str> = self.handles().map(|handle| handle.task().name()).collect();
        if let Some(twin) = new.iter().find(|task| !names.insert(task.name())) {
            return Err(AdmitErrorKind::DuplicateName(twin.name().into()));
        }
        if new.len() > self.free_slots.len() {
            return Err(AdmitErrorKind::Full(self.engine.config.max_tasks));
        }
        let analyse = |counted: &[&Entry]| {
            let set: Vec<Task> =
                counted.iter().map(|entry| entry.task()).chain(new).cloned().collect();
            self.admission.check(&set)
        };
        let verdict = analyse(&self.entries.iter().collect::<Vec<_>>());
        if verdict.admitted() || force {
            self.check_memory(new.iter(), 0).map_err(AdmitErrorKind::Host)?;
            return Ok(verdict);
        }
        let (running, removed): (Vec<_>, Vec<_>) =
            self.entries.iter().partition(|entry| matches!(entry, Entry::Running(_)));
        let fits_later = !removed.is_empty() && analyse(&running).admitted();
        let waits_for =
            removed.iter().filter(|_| fits_later).map(|entry| entry.task().name().into()).collect();
        Err(AdmitErrorKind::Rejected { verdict: Box::new(verdict), waits_for })
    }

    /// Admits all of `tasks` or none.
    pub(super) fn admit(
        &mut self,
        tasks: Vec<BoundTask>,
        force: bool,
    ) -> Result<(Vec<TaskHandle>, Verdict), AdmitError> {
        let timings: Vec<Task> = tasks.iter().map(|each| each.task().clone()).collect();
        let prepared = self.check(&timings, force).and_then(|verdict| {
            self.provide_for(&tasks).map_err(|error| {
                (0..tasks.len())
                    .for_each(|ahead| self.threads.remove_poller(self.upcoming(ahead).0));
                self.retire_spare_standbys();
                AdmitErrorKind::Host(error)
            })?;
            Ok(verdict)
        });
        let verdict = match prepared {
            Ok(prepared) => prepared,
            Err(kind) => return Err(AdmitError::new(kind, tasks)),
        };

        // From here on nothing fails.
        self.engine.expect(self.handles().map(TaskHandle::task).chain(&timings));
        let mut inserted = Vec::new();
        for task in tasks {
            let (slot, id) = self.upcoming(0);
            self.free_slots.pop();
            self.next_id += 1;
            let BoundTask { task, bodies, releases, descriptor, cancelled, link } = task;
            let (task, cores) = (Arc::new(task), self.engine.config.cpus.len());
            let meters = Arc::new(Meters::new(&task));
            let has_poller = descriptor.is_some();
            let live = LiveTask::new(
                id,
                task.clone(),
                meters.clone(),
                bodies,
                releases,
                has_poller,
                cores,
            );
            self.engine.insert(slot, live, DagJob::new(id, &task, self.order));
            link.connect(Arc::<Engine>::downgrade(&self.engine), slot, id);
            inserted.push((slot, id, task, meters, cancelled));
        }
        let slots: Vec<Slot> = inserted.iter().map(|&(slot, ..)| slot).collect();
        let start = clock::instant(self.engine.start(&slots));

        let handle = |(slot, id, task, meters, cancelled)| {
            let (engine, response_bound) = (Arc::downgrade(&self.engine), Mutex::new(None));
            TaskHandle(Arc::new(Shared {
                engine,
                slot,
                id,
                task,
                meters,
                cancelled,
                start,
                response_bound,
            }))
        };
        let handles: Vec<TaskHandle> = inserted.into_iter().map(handle).collect();
        self.entries.extend(handles.iter().cloned().map(Entry::Running));
        for (index, entry) in self.entries.iter().enumerate() {
            entry
                .handle()
                .inspect(|handle| *handle.0.response_bound.lock() = verdict.response_bound(index));
        }
        if let Some(recorder) = &self.recorder {
            let describe = |handle @ TaskHandle(shared): &TaskHandle| RunningTask {
                id: shared.id,
                task: shared.task.clone(),
                meters: shared.meters.clone(),
                response_bound: handle.response_bound(),
            };
            recorder.admitted(&Vec::from_iter(self.running().iter().map(describe)), &verdict);
        }
        Ok((handles, verdict))
    }

    /// Gets from the host all that can be refused: memory, standbys and pollers.
    fn provide_for(&mut self, tasks: &[BoundTask]) -> Result<(), HostError> {
        let standbys = self.standbys_for(tasks.iter().map(BoundTask::task));
        let pollers = tasks.iter().filter(|task| task.descriptor.is_some()).count();
        if pollers > 0 {
            self.check_memory(tasks.iter().map(BoundTask::task), pollers)?;
        }
        self.threads.resize(standbys + self.standbys_for(self.handles().map(TaskHandle::task)))?;
        self.threads.follow_stack_permissions();
        for (ahead, task) in tasks.iter().enumerate() {
            if let Some(fd) = task.descriptor.clone() {
                self.threads.add_poller(self.upcoming(ahead), task.task().name(), fd)?;
            }
        }
        Ok(())
    }

    fn check_memory<'a>(
        &self,
        tasks: impl Iterator<Item = &'a Task> + Clone,
        pollers: usize,
    ) -> Result<(), HostError> {
        let (standbys, stack_size) = (self.standbys_for(tasks.clone()), self.threads.stack_size());
        Footprint::new(tasks, standbys, stack_size, pollers).check(self.relock.is_some())
    }

    /// The slot and the id of the task that is admitted `ahead` tasks from now.
    fn upcoming(&self, ahead: usize) -> (Slot, TaskId) {
        (self.free_slots[self.free_slots.len() - 1 - ahead], TaskId::new(self.next_id + ahead))
    }

    /// Ends the releases of the tasks that `chosen` picks, and returns them.
    pub(super) fn stop(&mut self, chosen: impl Fn(&TaskHandle) -> bool) -> Vec<TaskHandle> {
        let mut stopped = Vec::new();
        for entry in &mut self.entries {
            if let Some(handle) = entry.handle().filter(|handle| chosen(handle)).cloned() {
                self.engine.stop(handle.0.slot, handle.0.id);
                stopped.push(handle.clone());
                *entry = Entry::Leaving(handle);
            }
        }
        stopped
    }

    /// Cancels those of the stopped `tasks` that have not drained, and names them.
    pub(super) fn give_up(&self, tasks: &[TaskHandle]) -> Stuck {
        let describe = |TaskHandle(shared): &TaskHandle| {
            let unfinished = self.engine.give_up(shared.slot, shared.id)?;
            shared.cancelled.store(true, Relaxed);
            let names =
                unfinished.subtasks.iter().map(|&node| shared.task.dag().node(node).name().into());
            Some((shared.task.name().into(), names.collect()))
        };
        Stuck { tasks: tasks.iter().filter_map(describe).collect() }
    }

    /// Frees the tasks that have drained, and forgets those whose past no longer matters.
    pub(super) fn tidy(&mut self) {
        for entry in &mut self.entries {
            if let Entry::Leaving(TaskHandle(shared)) = entry
                && let Some(removed) = self.engine.remove(shared.slot, shared.id)
            {
                self.threads.remove_poller(shared.slot);
                self.free_slots.push(shared.slot);
                *entry = Entry::Removed {
                    task: shared.task.clone(),
                    forgotten_at: removed.forgotten_at,
                };
            }
        }
        self.retire_spare_standbys();
        self.engine.expect(self.handles().map(TaskHandle::task));
        let now = self.engine.audit().quiet_instants;
        self.entries.retain(
            |entry| !matches!(entry, Entry::Removed { forgotten_at, .. } if *forgotten_at <= now),
        );
    }

    /// Ends the threads, and frees every task's code on the calling thread.
    pub(super) fn close(self) {
        let Self { engine, threads, entries, .. } = self;
        drop(threads);
        for TaskHandle(shared) in entries.iter().filter_map(Entry::handle) {
            engine.remove(shared.slot, shared.id);
        }
    }

    fn handles(&self) -> impl Iterator<Item = &TaskHandle> {
        self.entries.iter().filter_map(Entry::handle)
    }

    fn standbys_for<'a>(&self, tasks: impl Iterator<Item = &'a Task>) -> usize {
        tasks.map(|task| LiveTask::most_started(task, self.engine.config.cpus.len())).sum()
    }

    fn retire_spare_standbys(&mut self) {
        let shrunk = self.threads.resize(self.standbys_for(self.handles().map(TaskHandle::task)));
        debug_assert!(shrunk.is_ok(), "only creating a thread can fail");
    }
}
