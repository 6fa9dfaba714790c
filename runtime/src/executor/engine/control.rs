//! What other threads ask of the engine. Each call is a short turn in each domain that it concerns;
//! whatever it needs is allocated before, and whatever it gives up is freed after.

use std::sync::atomic::Ordering::Release;

use super::config::Level;
use super::task::LiveTask;
use super::turn::Turn;
use super::wake::Sleeper;
use super::workers::{Worker, WorkerId};
use super::{Engine, Parker, sys};
use crate::code::{Fired, Link, Refusal, Releaser, Store};
use crate::model::{CoreId, Nanos, NodeId, TaskId};
use crate::scheduler::Slot;

/// A task that has not drained.
pub(crate) struct Unfinished {
    /// Its subtasks that have started and not ended.
    pub(crate) subtasks: Vec<NodeId>,
}

pub(crate) struct Drained {
    pub(crate) last_release: Option<Nanos>,
    pub(crate) forgotten_at: u64,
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
    pub(crate) fn enlist(
        &self,
        id: WorkerId,
        thread: sys::Thread,
        core: CoreId,
        is_reserved: bool,
    ) {
        let (worker, expected) =
            (Worker::new(thread, core, is_reserved), &self.expected[id.index()]);
        if self.config.tracing {
            self.parkers.cursor(id).prepare_for_tracing();
        }
        expected.set_priority(self.config.worker_priority());
        expected.set_cpu(self.config.cpus[core.index()]);
        self.outside_turn(self.domain_of(core), |turn| turn.state.workers.insert(id, worker));
    }

    /// Tells a worker of `core`'s domain to exit: the `reserved` one, whose task is gone, or else a
    /// standby, by preference one on `core`.
    pub(crate) fn retire(&self, core: CoreId, reserved: Option<WorkerId>) -> Option<WorkerId> {
        let (id, _freed_here) = self.outside_turn(self.domain_of(core), |turn| {
            let id = reserved.or_else(|| turn.state.workers.pop_standby(core))?;
            turn.set_level(id, Level::Ordinary);
            Some((id, turn.state.workers.remove(id)?))
        })?;
        self.parkers.of(Sleeper::Worker(id)).wake();
        Some(id)
    }

    /// Ends a task's releases, and returns the last. Its dag-job in progress and its queue go on.
    pub(crate) fn stop(&self, slot: Slot, id: TaskId) -> Option<Nanos> {
        self.outside_turn(self.home(slot), |turn| {
            turn.find(slot, id)?;
            turn.stop_releases(slot);
            turn.cover_next_release(None);
            turn.state.task(slot).releases.latest()
        })
    }

    /// The latest nominal release that a task has had or accepted.
    pub(crate) fn last_release(&self, slot: Slot) -> Option<Nanos> {
        self.outside_turn(self.home(slot), |turn| turn.state.task(slot).releases.latest())
    }

    /// Releases a task that takes no payload, or says why not.
    pub(crate) fn fire(&self, slot: Slot, id: TaskId) -> Result<Fired, Refusal> {
        self.outside_turn(self.home(slot), |turn| {
            turn.find(slot, id).ok_or(Refusal::NotRunning)?;
            turn.pass_releases(slot);
            turn.trigger(slot, &mut |_, _| {})
        })
    }

    /// Whether a task will never run again.
    pub(crate) fn is_drained(&self, slot: Slot, id: TaskId) -> bool {
        self.outside_turn(self.home(slot), |turn| {
            turn.find_settled(slot, id).is_none_or(|task| task.is_drained()) || turn.state.closed
        })
    }

    /// What [`remove`](Self::remove) would tell of a task that has drained.
    pub(crate) fn drained(&self, slot: Slot, id: TaskId) -> Option<Drained> {
        self.outside_turn(self.home(slot), |turn| {
            let task = turn.find_settled(slot, id).filter(|task| task.is_drained())?;
            let (last_release, forgotten_at) = (task.releases.latest(), task.forgotten_at());
            Some(Drained { last_release, forgotten_at })
        })
    }

    /// Drops a stopped task's queue, counts its dag-job as a miss, cancels it, and says what is
    /// left of it.
    pub(crate) fn give_up(&self, slot: Slot, id: TaskId) -> Option<Unfinished> {
        let mut subtasks = Vec::with_capacity(2 * self.config.cpus.len() + 1);
        let program = self.outside_turn(self.home(slot), |turn| {
            turn.find(slot, id).filter(|task| task.releases.have_stopped())?;
            turn.complete_if_ended(slot);
            if let Some((first, count)) = turn.state.task(slot).releases.drop_queued() {
                turn.skip(slot, first, count, None);
                turn.plan_release(slot);
                turn.pass_right_to_run(slot, None);
                turn.cover_next_release(None);
            }
            if turn.state.deadlines.contains(slot.index()) {
                turn.miss(slot);
                turn.cover_next_release(None);
            }
            turn.list_started(slot, &mut subtasks);
            let task = turn.state.task(slot);
            task.is_busy().then(|| task.program().clone())
        })?;
        for &core in program.joint.as_ref().map_or(&[][..], |joint| &joint.cores[1..]) {
            self.outside_turn(self.domain_of(core), |turn| turn.list_started(slot, &mut subtasks));
        }
        // Last, so that the subtasks that it ends have been named.
        self.outside_turn(self.home(slot), |turn| {
            turn.find(slot, id).filter(|task| task.is_busy()).inspect(|task| task.cancel());
        });
        Some(Unfinished { subtasks })
    }

    /// Tells every thread to exit.
    pub(crate) fn close(&self) {
        if self.is_closed.swap(true, Release) {
            return;
        }
        for domain in &self.domains {
            self.outside_turn(domain, |turn| {
                turn.state.closed = true;
                for core in domain.cores() {
                    turn.recall(core);
                    self.parkers.set_timer(core, Nanos::ZERO);
                    turn.wake(Sleeper::Timer(core));
                    turn.wake(Sleeper::Helper(core));
                    turn.wake(Sleeper::Sampler(core));
                }
                for id in self.config.workers_of(domain.index).map(WorkerId::new) {
                    if turn.state.workers.find(id).is_some() {
                        turn.settle_level(id);
                        turn.wake(Sleeper::Worker(id));
                    }
                }
            });
        }
        self.parkers.of(Sleeper::Guard).wake();
    }

    /// Whether a worker is running user code, which a closed engine cannot make it leave.
    pub(crate) fn is_in_subtask(&self, id: WorkerId) -> bool {
        self.outside_turn(self.domain_of_worker(id), |turn| {
            turn.state.workers.find(id).is_some_and(|worker| worker.subtask().is_some())
        })
    }
}

impl Releaser for Engine {
    fn fire_through(&self, link: &Link, store: Store) -> Result<Fired, Refusal> {
        if !self.config.process.is_current() {
            return Err(Refusal::NotRunning);
        }
        // The link may point into another runtime by now.
        let home = self.domains.get(link.home()).ok_or(Refusal::NotRunning)?;
        self.outside_turn(home, |turn| {
            let task = turn.state.tasks.get(link.slot().index()).and_then(Option::as_ref);
            let is_it = |task: &LiveTask| std::ptr::eq(task.link(), link) && task.is_home();
            if turn.state.closed || !task.is_some_and(|task| is_it(task)) {
                return Err(Refusal::NotRunning);
            }
            // After a change of timing alone, this points the link to the new version.
            turn.pass_releases(link.slot());
            turn.trigger(link.slot(), store)
        })
    }
}

impl Turn<'_> {
    /// Adds the task's subtasks that have started here and not ended. There is room for them.
    fn list_started(&mut self, slot: Slot, into: &mut Vec<NodeId>) {
        self.recall_task(slot);
        let running = self.domain.cores().filter_map(|core| self.state.scheduler.running(core));
        into.extend(running.filter(|job| job.slot == slot).map(|job| job.node));
        into.extend(self.state.task(slot).displaced().iter().map(|&(node, _)| node));
    }

    /// The task, which has drained by now if all that it waited for was its turn to hand over.
    pub(super) fn find_settled(&mut self, slot: Slot, id: TaskId) -> Option<&mut LiveTask> {
        self.find(slot, id)?;
        self.bypass(slot);
        self.find(slot, id)
    }

    /// The task, unless it has been removed. Its slot may be another's by now.
    fn find(&mut self, slot: Slot, id: TaskId) -> Option<&mut LiveTask> {
        self.state.tasks[slot.index()].as_deref_mut().filter(|task| task.id() == id)
    }
}
