//! What other threads ask of the engine. Each call is one short turn; whatever it needs is
//! allocated before, and whatever it gives up is freed after.

use std::sync::atomic::Ordering::Release;

use super::claim::Claim;
use super::config::Level;
use super::task::LiveTask;
use super::turn::Turn;
use super::wake::Sleeper;
use super::workers::{Worker, WorkerId};
use super::{Engine, Parker, sys};
use crate::budget::Workload;
use crate::code::{BoundTask, Fired, Link, Refusal, Releaser, Store};
use crate::model::{CoreId, Nanos, NodeId, Task, TaskId};
use crate::scheduler::{DagJob, Slot};

/// From [`Engine::start`] to the common start: time for the workers to wake and plan for it.
const LEAD: Nanos = Nanos::micros(500);

/// A task that has not drained.
pub(crate) struct Unfinished {
    /// Its subtasks that have started and not ended.
    pub(crate) subtasks: Vec<NodeId>,
}

pub(crate) struct Drained {
    pub(crate) last_release: Option<Nanos>,
    pub(crate) forgotten_at: u64,
}

/// A task taken out of the engine.
pub(crate) struct Removed {
    task: Box<LiveTask>,
    _freed_by_the_caller: Option<Box<DagJob>>,
}

impl Removed {
    /// Its past work can delay others until [`Audit::quiet_instants`] reaches this.
    pub(crate) fn forgotten_at(&self) -> u64 {
        self.task.forgotten_at()
    }

    pub(crate) fn last_release(&self) -> Option<Nanos> {
        self.task.releases.latest()
    }

    /// The task, fit to be admitted again, unless a newer version has its code.
    pub(crate) fn into_task(self) -> Option<BoundTask> {
        self.task.into_task()
    }
}

pub(crate) struct Audit {
    /// How many instants there have been with no dag-job pending but demoted ones.
    pub(crate) quiet_instants: u64,
    /// How many trace events have been made.
    pub(crate) traced: u64,
    pub(crate) claim: Claim,
    pub(crate) is_closed: bool,
}

impl Engine {
    /// Where worker `id` sleeps, with no wake-up left from the last worker that had the id.
    pub(crate) fn new_worker_parker(&self, id: WorkerId) -> &Parker {
        let parker = self.parkers.of(Sleeper::Worker(id));
        parker.clear();
        parker
    }

    /// Where the poller of the task in `slot` sleeps. It is woken when the task starts, and when
    /// each of its dag-jobs ends.
    pub(crate) fn poller_parker(&self, slot: Slot) -> &Parker {
        self.parkers.of(Sleeper::Poller(slot))
    }

    /// Adds a thread that runs [`Engine::work`], is pinned to `core` and has the workers' priority.
    pub(crate) fn enlist(&self, id: WorkerId, thread: sys::Thread, core: CoreId) {
        let (worker, placement) = (Worker::new(thread, core), &self.placements[id.index()]);
        placement.set_priority(self.config.worker_priority());
        placement.set_cpu(self.config.cpus[core.index()]);
        self.outside_turn(|turn| turn.state.workers.insert(id, worker));
    }

    /// Tells one standby to exit, by preference one on `core`.
    pub(crate) fn retire_standby(&self, core: CoreId) -> Option<WorkerId> {
        let (id, _freed_here) = self.outside_turn(|turn| {
            let id = turn.state.workers.pop_standby(core)?;
            turn.set_level(id, Level::Ordinary);
            Some((id, turn.state.workers.remove(id)?))
        })?;
        self.parkers.of(Sleeper::Worker(id)).wake();
        Some(id)
    }

    /// Adds a task, which does nothing until it is started or handed over to.
    pub(crate) fn insert(&self, slot: Slot, task: Box<LiveTask>, dag_job: Box<DagJob>) {
        self.outside_turn(|turn| {
            turn.state.tasks[slot.index()] = Some(task);
            turn.state.scheduler.insert(slot, dag_job);
        });
    }

    /// Says which tasks can have dag-jobs from now on, so that demoted work leaves room for them.
    pub(crate) fn expect<'a>(&self, tasks: impl IntoIterator<Item = &'a Task>) {
        let workload = tasks
            .into_iter()
            .map(|it| Workload::of(it, self.config.overheads.dispatch().into()))
            .sum();
        self.outside_turn(|turn| turn.state.shares.expect(workload));
    }

    /// Gives tasks a common start, no sooner than `earliest`, and returns it.
    pub(crate) fn start(&self, slots: &[Slot], earliest: Nanos) -> Nanos {
        self.outside_turn(|turn| {
            let (start, now) = (turn.prepare_start(earliest), turn.state.now);
            for &slot in slots {
                let task = turn.state.task(slot);
                // A trigger is accepted as soon as this returns.
                let from = if task.releases.period().is_some() { start } else { earliest.max(now) };
                task.releases.start(from + task.timing().offset().into());
                task.meters.allow_deferral(task.releases.longest_deferral(now));
                task.link().point_to(slot);
                let timing = task.timing().clone();
                turn.state.handlers.set(slot, Some(&timing));
                turn.plan_release(slot);
                turn.resume_polling(slot);
            }
            turn.cover_next_release(None);
            start
        })
    }

    /// Ends a task's releases, and returns the last. Its dag-job in progress and its queue go on.
    pub(crate) fn stop(&self, slot: Slot, id: TaskId) -> Option<Nanos> {
        self.outside_turn(|turn| {
            turn.find(slot, id)?;
            turn.stop_releases(slot);
            turn.cover_next_release(None);
            turn.state.task(slot).releases.latest()
        })
    }

    /// The latest nominal release that a task has had or accepted.
    pub(crate) fn last_release(&self, slot: Slot) -> Option<Nanos> {
        self.outside_turn(|turn| turn.state.task(slot).releases.latest())
    }

    /// Releases a task that takes no payload, or says why not.
    pub(crate) fn fire(&self, slot: Slot, id: TaskId) -> Result<Fired, Refusal> {
        self.outside_turn(|turn| {
            turn.find(slot, id).ok_or(Refusal::NotRunning)?;
            turn.pass_releases(slot);
            turn.trigger(slot, &mut |_, _| {})
        })
    }

    /// Whether a task will never run again.
    pub(crate) fn is_drained(&self, slot: Slot, id: TaskId) -> bool {
        self.outside_turn(|turn| {
            turn.find_settled(slot, id).is_none_or(|task| task.is_drained()) || turn.state.closed
        })
    }

    /// What [`remove`](Self::remove) would tell of a task that has drained.
    pub(crate) fn drained(&self, slot: Slot, id: TaskId) -> Option<Drained> {
        self.outside_turn(|turn| {
            let task = turn.find_settled(slot, id).filter(|task| task.is_drained())?;
            let (last_release, forgotten_at) = (task.releases.latest(), task.forgotten_at());
            Some(Drained { last_release, forgotten_at })
        })
    }

    /// Drops a stopped task's queue, counts its dag-job as a miss, cancels it, and says what is
    /// left of it.
    pub(crate) fn give_up(&self, slot: Slot, id: TaskId) -> Option<Unfinished> {
        let mut subtasks = Vec::with_capacity(2 * self.config.cpus.len() + 1);
        let is_unfinished = self.outside_turn(|turn| {
            let task = turn.find(slot, id).filter(|task| task.releases.have_stopped())?;
            if let Some((first, count)) = task.releases.drop_queued() {
                turn.skip(slot, first, count, None);
                turn.plan_release(slot);
                turn.pass_right_to_run(slot, false);
                turn.cover_next_release(None);
            }
            if turn.state.deadlines.contains(slot.index()) {
                turn.miss(slot);
                turn.cover_next_release(None);
            }
            let running = (0..self.config.cpus.len())
                .filter_map(|core| turn.state.scheduler.running(CoreId::new(core)));
            subtasks.extend(running.filter(|job| job.slot == slot).map(|job| job.node));
            let task = turn.state.task(slot);
            subtasks.extend(task.displaced().iter().map(|&(node, _)| node));
            task.is_busy().then(|| task.cancel())
        });
        is_unfinished.map(|()| Unfinished { subtasks })
    }

    /// Takes out a task that has drained or, once the engine is closed, any task.
    pub(crate) fn remove(&self, slot: Slot, id: TaskId) -> Option<Removed> {
        self.outside_turn(|turn| {
            let is_drained = turn.find_settled(slot, id)?.is_drained();
            let task =
                turn.state.tasks[slot.index()].take_if(|_| is_drained || turn.state.closed)?;
            turn.state.releases.remove(slot.index());
            turn.state.handlers.set(slot, None);
            let dag_job = is_drained.then(|| turn.state.scheduler.remove(slot)).flatten();
            Some(Removed { task, _freed_by_the_caller: dag_job })
        })
    }

    /// Counts overdue dag-jobs as misses, and reads the engine's own counts.
    pub(crate) fn audit(&self) -> Audit {
        self.outside_turn(|turn| {
            if turn.count_misses() {
                // Some thread may have to wake for a handler.
                turn.cover_next_release(None);
            }
            turn.follow_recovery();
            let state = &turn.state;
            Audit {
                quiet_instants: state.pending.quiet_instants(),
                traced: state.outbox.traced(),
                claim: state.claim,
                is_closed: state.closed,
            }
        })
    }

    /// For how long the earliest release has been due, with no thread of the engine to make it.
    pub(crate) fn release_delay(&self) -> Nanos {
        self.outside_turn(|turn| match turn.state.closed {
            true => Nanos::ZERO,
            false => turn.state.now - turn.state.next_release(),
        })
    }

    /// Tells every thread to exit.
    pub(crate) fn close(&self) {
        self.outside_turn(|turn| {
            if std::mem::replace(&mut turn.state.closed, true) {
                return;
            }
            self.is_closed.store(true, Release);
            for id in (0..self.config.max_workers).map(WorkerId::new) {
                if turn.state.workers.find(id).is_some() {
                    turn.settle_level(id);
                    turn.wake(Sleeper::Worker(id));
                }
            }
            for core in (0..self.config.cpus.len()).map(CoreId::new) {
                self.parkers.set_timer(core, Nanos::ZERO);
                turn.wake(Sleeper::Timer(core));
                turn.wake(Sleeper::Helper(core));
                turn.wake(Sleeper::Sampler(core));
            }
            turn.wake(Sleeper::Guard);
        });
    }

    /// Whether a worker is running user code, which a closed engine cannot make it leave.
    pub(crate) fn is_in_subtask(&self, id: WorkerId) -> bool {
        self.outside_turn(|turn| {
            turn.state.workers.find(id).is_some_and(|worker| worker.subtask().is_some())
        })
    }
}

impl Releaser for Engine {
    fn fire_through(&self, link: &Link, store: Store) -> Result<Fired, Refusal> {
        if !self.config.process.is_current() {
            return Err(Refusal::NotRunning);
        }
        self.outside_turn(|turn| {
            let task = turn.state.tasks.get(link.slot().index()).and_then(Option::as_ref);
            if turn.state.closed || !task.is_some_and(|task| std::ptr::eq(task.link(), link)) {
                return Err(Refusal::NotRunning);
            }
            // After a change of timing alone, this points the link to the new version.
            turn.pass_releases(link.slot());
            turn.trigger(link.slot(), store)
        })
    }
}

impl Turn<'_> {
    /// The soonest start from `earliest` on for which the workers can be ready.
    pub(super) fn prepare_start(&mut self, earliest: Nanos) -> Nanos {
        // The caller may be an ordinary thread and lose its CPU at any point. With a timer
        // thread waiting for the lock it inherits a priority, and the start is not late.
        let scheduler = &mut self.state.scheduler;
        if let Some(core) = scheduler.longest_idle().or(scheduler.next_victim()) {
            let timer = self.state.wakeups.set_timer(core, self.state.now);
            self.set_timer(timer);
        }
        self.refresh_clock();
        earliest.max(self.state.now + LEAD)
    }

    /// The task, which has drained by now if all that it waited for was its turn to hand over.
    fn find_settled(&mut self, slot: Slot, id: TaskId) -> Option<&mut LiveTask> {
        self.find(slot, id)?;
        self.bypass(slot);
        self.find(slot, id)
    }

    /// The task, unless it has been removed. Its slot may be another's by now.
    fn find(&mut self, slot: Slot, id: TaskId) -> Option<&mut LiveTask> {
        self.state.tasks[slot.index()].as_deref_mut().filter(|task| task.id() == id)
    }
}
