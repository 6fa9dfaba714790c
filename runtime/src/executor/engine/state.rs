//! What the scheduler's lock protects.

use super::claim::Claim;
use super::config::Config;
use super::pending::Pending;
use super::sys;
use super::task::LiveTask;
use super::workers::Workers;
use crate::budget::{Handlers, Shares, TaskBudget};
use crate::executor::outbox::Outbox;
use crate::model::Nanos;
use crate::scheduler::{Heap, Scheduler, Slot};
use crate::wakeups::Wakeups;

/// Every turn writes `now`. The layout keeps it off the cache lines that turns only read.
#[repr(C)]
pub(super) struct State {
    /// Never goes back from one turn to the next.
    pub(super) now: Nanos,
    pub(super) scheduler: Scheduler,
    pub(super) workers: Workers,
    pub(super) tasks: Box<[Option<Box<LiveTask>>]>,
    /// Slots by their next release.
    pub(super) releases: Heap<Nanos>,
    /// Slots by the deadline of their current dag-job, until it is met or counted as missed.
    pub(super) deadlines: Heap<Nanos>,
    pub(super) wakeups: Wakeups,
    pub(super) shares: Shares,
    pub(super) handlers: Handlers,
    /// When a timer last woke its thread far too late, and by how much.
    pub(super) last_stall: (Nanos, Nanos),
    pub(super) pending: Pending,
    pub(super) closed: bool,
    pub(super) outbox: Outbox,
    pub(super) claim: Claim,
    /// The thread that undoes the host's changes, and when the last inspection that found none began.
    pub(super) guard: Option<sys::Thread>,
    pub(super) inspected_at: Nanos,
}

impl State {
    pub(super) fn new(config: &Config, outbox: Outbox) -> Self {
        let cores = config.cpus.len();
        Self {
            now: Nanos::ZERO,
            scheduler: Scheduler::new(0..cores, config.slots),
            workers: Workers::new(cores, config.max_workers),
            tasks: (0..config.slots).map(|_| None).collect(),
            releases: Heap::new(config.slots),
            deadlines: Heap::new(config.slots),
            wakeups: Wakeups::new(0..cores),
            shares: Shares::new(0..cores, config.throttle),
            handlers: Handlers::new(config.slots),
            last_stall: (Nanos::ZERO, Nanos::ZERO),
            pending: Pending::default(),
            closed: false,
            outbox,
            claim: Claim::new(),
            guard: None,
            inspected_at: Nanos::ZERO,
        }
    }

    #[inline]
    pub(super) fn task(&mut self, slot: Slot) -> &mut LiveTask {
        self.tasks[slot.index()].as_mut().expect("a task is removed only once it has no job")
    }

    /// A task's budget, with what its decisions need.
    #[inline]
    pub(super) fn budgets(&mut self, slot: Slot) -> (&mut TaskBudget, &mut Workers, &mut Shares) {
        let task = self.tasks[slot.index()].as_mut().expect("a task with a job is there");
        (&mut task.budget, &mut self.workers, &mut self.shares)
    }

    #[inline]
    pub(super) fn next_release(&self) -> Nanos {
        self.releases.peek().map_or(Nanos::NEVER, |(at, _)| at)
    }
}
