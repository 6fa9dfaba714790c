//! The workers: which core each is on, which job it has, and which are free for a preemption.
//!
//! Each core has exactly one active worker, whose role is `Idle` or `Running`.

use std::ops::Range;

use super::config::Level;
use super::stand_in::StandIn;
use super::sys;
use super::wake::Deferred;
use crate::budget::{SleepState, SubtaskBudget};
use crate::model::{CoreId, Nanos, id};
use crate::scheduler::{JobId, PerCore};

id! {
    /// A worker's place in the engine's table. It is reused once that worker has retired.
    WorkerId(u32)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    /// On its core's list of standbys, unless it is reserved.
    Standby,
    /// Without core or job, and about to join that list at the end of its own turn. Taken off it
    /// any sooner, it would be moved behind a running subtask while it holds the lock.
    Spare,
    /// The active worker of a core that has no job.
    Idle,
    /// The active worker of a core, with that core's job.
    Running(JobId),
    /// It has a job, and the job has no core.
    Displaced(JobId),
}

#[repr(align(64))]
pub(super) struct Worker {
    thread: sys::Thread,
    core: CoreId,
    level: Level,
    role: Role,
    /// It runs only one task's `same_thread` subtasks.
    is_reserved: bool,
    /// From when it is handed its job's code until it reports back.
    subtask: Option<SubtaskBudget>,
    next_standby: Option<WorkerId>,
    stand_in: Option<StandIn>,
}

impl Worker {
    /// For a thread that is pinned to `core` and has the workers' priority.
    pub(super) fn new(thread: sys::Thread, core: CoreId, is_reserved: bool) -> Box<Self> {
        let (level, role) = (Level::Active, Role::Idle);
        Box::new(Self {
            thread,
            core,
            level,
            role,
            is_reserved,
            subtask: None,
            next_standby: None,
            stand_in: None,
        })
    }

    #[inline]
    pub(super) fn thread(&self) -> sys::Thread {
        self.thread
    }

    /// The core that it is pinned to.
    #[inline]
    pub(super) fn core(&self) -> CoreId {
        self.core
    }

    #[inline]
    pub(super) fn level(&self) -> Level {
        self.level
    }

    pub(super) fn set_level(&mut self, level: Level) {
        self.level = level;
    }

    #[inline]
    pub(super) fn role(&self) -> Role {
        self.role
    }

    #[inline]
    pub(super) fn is_reserved(&self) -> bool {
        self.is_reserved
    }

    #[inline]
    pub(super) fn is_active(&self) -> bool {
        matches!(self.role, Role::Idle | Role::Running(_))
    }

    /// For a core's active worker, whose last job has ended.
    #[inline]
    pub(super) fn take_next(&mut self, job: JobId) {
        self.role = Role::Running(job);
    }

    /// The budget of the subtask that it is inside, if it is.
    #[inline]
    pub(super) fn subtask(&mut self) -> Option<&mut SubtaskBudget> {
        self.subtask.as_mut()
    }

    /// The thread of another process that has its subtask.
    #[inline]
    pub(super) fn stand_in(&mut self) -> &mut Option<StandIn> {
        &mut self.stand_in
    }

    /// The id of the thread that does its work.
    pub(super) fn working_thread(&self) -> u32 {
        self.stand_in.as_ref().map_or(self.thread.id(), StandIn::id)
    }

    /// The CPU clock for a check on its subtask.
    pub(super) fn cpu_time(&mut self, now: Nanos, sleep: SleepState) -> Nanos {
        match self.stand_in.as_mut().zip(self.subtask.as_ref()) {
            Some((stand_in, it)) => {
                it.clock_after(stand_in.spent(now, it.held(now), it.since_last_check(sleep)))
            }
            None => self.thread.cpu_time(),
        }
    }

    #[inline]
    pub(super) fn enter_subtask(&mut self, budget: SubtaskBudget) {
        self.subtask = Some(budget);
    }

    /// If it was inside a subtask, that has ended. Returns the job, the core that the job still
    /// had, and its budget.
    #[inline(always)]
    pub(super) fn leave_subtask(&mut self) -> Option<(JobId, Option<CoreId>, SubtaskBudget)> {
        let budget = self.subtask.take()?;
        let (job, core, role) = match self.role {
            Role::Running(job) => (job, Some(self.core), Role::Idle),
            Role::Displaced(job) => (job, None, Role::Spare),
            role => unreachable!("a worker in a subtask is {role:?}"),
        };
        self.role = role;
        Some((job, core, budget))
    }
}

#[repr(C, align(64))]
struct Core {
    active: WorkerId,
    /// The top of the stack of standbys pinned here.
    standby: Option<WorkerId>,
    /// The wake-ups that the active worker last left for after its turn.
    deferred: Deferred,
}

/// Those of one domain.
pub(super) struct Workers {
    first: usize,
    all: Box<[Option<Box<Worker>>]>,
    cores: PerCore<Core>,
}

impl Workers {
    /// The first of `ids`, one for each core, must be inserted before any task is started.
    pub(super) fn new(cores: Range<usize>, ids: Range<usize>) -> Self {
        let core = |core: CoreId| Core {
            active: WorkerId::new(ids.start + core.index() - cores.start),
            standby: None,
            deferred: Deferred::new(),
        };
        let cores = PerCore::new(cores.clone(), core);
        Self { first: ids.start, all: ids.map(|_| None).collect(), cores }
    }

    pub(super) fn insert(&mut self, id: WorkerId, worker: Box<Worker>) {
        let core = worker.core;
        self.all[id.index() - self.first] = Some(worker);
        if self.active(core) != id {
            self.push_standby(id);
        }
    }

    /// Takes out a worker that is reserved or that [`pop_standby`](Self::pop_standby) returned, for the caller to free.
    pub(super) fn remove(&mut self, id: WorkerId) -> Option<Box<Worker>> {
        self.all[id.index() - self.first].take()
    }

    /// `None` before it is inserted and after it is removed.
    #[inline]
    pub(super) fn find(&mut self, id: WorkerId) -> Option<&mut Worker> {
        self.all[id.index() - self.first].as_deref_mut()
    }

    #[inline]
    pub(super) fn get(&mut self, id: WorkerId) -> &mut Worker {
        self.find(id).expect("a worker is retired only as a standby")
    }

    #[inline]
    pub(super) fn active(&self, core: CoreId) -> WorkerId {
        self.cores[core].active
    }

    /// Makes `id` the active worker of `core`, with `job` or idle. Returns the core that it was on. A worker
    /// that it replaces must be given another role.
    pub(super) fn assign(&mut self, id: WorkerId, core: CoreId, job: Option<JobId>) -> CoreId {
        self.cores[core].active = id;
        let worker = self.get(id);
        worker.role = job.map_or(Role::Idle, Role::Running);
        std::mem::replace(&mut worker.core, core)
    }

    pub(super) fn displace(&mut self, id: WorkerId, job: JobId) {
        self.get(id).role = Role::Displaced(job);
    }

    pub(super) fn make_spare(&mut self, id: WorkerId) {
        self.get(id).role = Role::Spare;
    }

    pub(super) fn push_standby(&mut self, id: WorkerId) {
        let Worker { core, is_reserved, .. } = *self.get(id);
        let next = if is_reserved { None } else { self.cores[core].standby.replace(id) };
        let worker = self.get(id);
        (worker.role, worker.next_standby) = (Role::Standby, next);
    }

    /// A standby, from `core`'s own list if that has one.
    pub(super) fn pop_standby(&mut self, core: CoreId) -> Option<WorkerId> {
        let mut order = self.cores.ids().filter(|&other| other >= core).chain(self.cores.ids());
        let (home, id) = order.find_map(|home| Some((home, self.cores[home].standby?)))?;
        self.cores[home].standby = self.get(id).next_standby;
        Some(id)
    }

    /// A copy of the wake-ups that `core`'s active worker may not have delivered yet.
    pub(super) fn deferred(&mut self, core: CoreId) -> &mut Deferred {
        &mut self.cores[core].deferred
    }
}
