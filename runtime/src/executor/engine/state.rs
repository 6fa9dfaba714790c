//! What a domain's lock protects.

use super::config::Config;
use super::early::Leading;
use super::mail::Listener;
use super::pending::Pending;
use super::task::LiveTask;
use super::workers::{WorkerId, Workers};
use crate::budget::{Shares, TaskBudget};
use crate::executor::outbox::TraceWriter;
use crate::model::{CoreId, Nanos};
use crate::scheduler::{Heap, Scheduler, Slot};
use crate::wakeups::{Upcoming, Wakeups};

/// Every turn writes `now`. The layout keeps it off the cache lines that turns only read.
#[repr(C)]
pub(super) struct State {
    /// Never goes back from one turn to the next.
    pub(super) now: Nanos,
    pub(super) scheduler: Scheduler,
    pub(super) workers: Workers,
    /// Each task's part in this domain.
    pub(super) tasks: Box<[Option<Box<LiveTask>>]>,
    /// Slots by their next release.
    pub(super) releases: Heap<Nanos>,
    /// Slots by the deadline of their current dag-job, until it is met or counted as missed.
    pub(super) deadlines: Heap<Nanos>,
    pub(super) wakeups: Wakeups,
    /// Cores that were idle, and whose workers may not have woken for their new jobs yet.
    pub(super) waking: Vec<CoreId>,
    /// A dag-job that forks to an idle core at once: one that has begun early, or under lanes the next
    /// of a task that has its home elsewhere.
    pub(super) expected: Option<Upcoming>,
    pub(super) shares: Shares,
    pub(super) leading: Leading,
    /// When a timer last woke its thread far too late, and by how much.
    pub(super) last_stall: (Nanos, Nanos),
    pub(super) pending: Pending,
    pub(super) closed: bool,
    pub(super) trace: Option<TraceWriter>,
    /// When work at full rank was last seen past the deadline that ranks it.
    pub(super) late_at: Nanos,
    /// Under lanes: what it has published, and when the core was last quiet if it is not now.
    pub(super) listener: Listener,
    pub(super) quiet_at: Nanos,
    /// For each kind of change by the host, how many its tasks have been told of.
    pub(super) losses_told: [u64; 3],
}

impl State {
    pub(super) fn new(config: &Config, domain: usize, trace: Option<TraceWriter>) -> Self {
        let (cores, workers) = (config.cores_of(domain), config.workers_of(domain));
        Self {
            now: Nanos::ZERO,
            scheduler: Scheduler::new(cores.clone(), config.slots),
            listener: Listener::Idle(WorkerId::new(workers.start)),
            workers: Workers::new(cores.clone(), workers),
            tasks: (0..config.slots).map(|_| None).collect(),
            releases: Heap::new(config.slots),
            deadlines: Heap::new(config.slots),
            wakeups: Wakeups::new(cores.clone()),
            waking: Vec::with_capacity(cores.len()),
            expected: None,
            shares: Shares::new(cores, config.throttle),
            leading: Leading::NONE,
            last_stall: (Nanos::ZERO, Nanos::ZERO),
            pending: Pending::default(),
            closed: false,
            trace,
            late_at: Nanos::ZERO,
            quiet_at: Nanos::ZERO,
            losses_told: [0; 3],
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
