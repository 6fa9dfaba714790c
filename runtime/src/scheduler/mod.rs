//! The scheduling rule as a pure state machine: events in, decisions out. It knows no clock and no thread,
//! and never allocates after its tasks are inserted. The simulator and the executor both drive it.
//!
//! The M highest-ranked ready jobs run. The first difference wins:
//!
//! 0. within budget before demoted;
//! 1. the earlier absolute deadline of the dag-job (among the demoted, the earlier demotion);
//! 2. the lower task id;
//! 3. off the critical path before on it (the reverse under `critical-first`, where a critical
//!    subtask that a displaced sibling readies counts as off the path until it starts);
//! 4. started before not yet started;
//! 5. the order of declaration.
//!
//! Under global EDF one scheduler has all the cores. Under lanes each core has its own, which holds
//! a [`Lane`] of each task that is placed there, and the deadline is the close of the lane's step.
//!
//! A driver applies all events of one instant ([`Scheduler::begin`], [`Scheduler::finish`],
//! [`Scheduler::demote`]) and then carries out [`Scheduler::decide`] until it returns `None`.
//! A decision costs O(log tasks + log cores), amortised.

#![forbid(unsafe_code)]

mod batch;
#[cfg(test)]
mod batch_tests;
mod bitset;
mod cores;
mod dag_job;
mod heap;
mod lane;
#[cfg(test)]
mod lane_tests;
mod per_core;
mod rank;
#[cfg(test)]
mod tests;

use std::ops::Range;

pub(crate) use batch::{Batch, Kinship};
use cores::CoreTable;
pub(crate) use dag_job::DagJob;
pub(crate) use heap::Heap;
pub(crate) use lane::{Lane, Signal};
pub(crate) use per_core::PerCore;
use rank::Rank;
pub(crate) use rank::Urgency;

use crate::model::{CoreId, Nanos, NodeId, id};

id! {
    /// Where a task's state is kept. Unlike a task id, a slot is reused after a removal.
    Slot(u32)
}

/// One subtask in its task's current dag-job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct JobId {
    pub(crate) slot: Slot,
    pub(crate) node: NodeId,
}

/// Put `job` on `core`, in place of `victim`.
#[must_use]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Decision {
    pub(crate) core: CoreId,
    pub(crate) job: JobId,
    /// The job was displaced earlier, and continues.
    pub(crate) resumes: bool,
    pub(crate) victim: Option<JobId>,
}

/// What a finished subtask left of its dag-job. A lane away from its task's home knows only its own
/// part.
#[must_use]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Progress {
    Continues,
    Complete,
}

#[derive(Debug)]
pub(crate) struct Scheduler {
    tasks: Box<[Option<Box<DagJob>>]>,
    /// The ready queue: slots whose dag-job has a waiting subtask, the best first.
    waiting: Heap<Rank>,
    /// A slot that belongs there and has not been put there yet, since the last completion. Along a
    /// chain its one waiting subtask gets the core at once, and the queue is never written.
    unqueued: Option<Slot>,
    cores: CoreTable,
    /// Since the last round of decisions, a waiting job may have come to outrank a running one.
    /// A completion that readies one successor does not do that: it frees a core, or else it was
    /// displaced, and its successors rank below all that runs.
    may_preempt: bool,
    /// Each with its core, and the rank of the last subtask that is as good as those in it.
    batches: Vec<(CoreId, Batch, Rank)>,
}

impl Scheduler {
    pub(crate) fn new(cores: Range<usize>, slots: usize) -> Self {
        Self {
            batches: Vec::with_capacity(cores.len()),
            tasks: (0..slots).map(|_| None).collect(),
            waiting: Heap::new(slots),
            unqueued: None,
            cores: CoreTable::new(cores),
            may_preempt: false,
        }
    }

    pub(crate) fn insert(&mut self, slot: Slot, task: Box<DagJob>) {
        self.tasks[slot.index()] = Some(task);
    }

    /// Hands back a task that has no dag-job in progress, for the caller to free.
    pub(crate) fn remove(&mut self, slot: Slot) -> Option<Box<DagJob>> {
        self.tasks[slot.index()].take().inspect(|task| debug_assert!(task.is_done()))
    }

    /// Begins the task's next dag-job. The one before it must be complete. A lane away from home
    /// joins its [unbegun](Self::unbegun) one this way, and then has to [catch up](Self::catch_up).
    pub(crate) fn begin(&mut self, slot: Slot, deadline: Nanos) {
        self.task(slot).begin(deadline);
        self.requeue(slot);
        self.may_preempt = true;
    }

    /// For a lane: the deadline of a dag-job that its home has begun and it has not.
    pub(crate) fn unbegun(&mut self, slot: Slot) -> Option<Nanos> {
        self.task(slot).lane()?.unbegun()
    }

    /// Has a lane with a dag-job in progress take in what the other lanes have done.
    pub(crate) fn catch_up(&mut self, slot: Slot) -> Progress {
        if self.task(slot).catch_up() > 0 {
            self.requeue(slot);
            self.may_preempt = true;
        }
        if self.task(slot).is_done() { Progress::Complete } else { Progress::Continues }
    }

    /// For a home's lane: whether [catching up](Self::catch_up) would complete its dag-job.
    pub(crate) fn has_ended_everywhere(&mut self, slot: Slot) -> bool {
        self.task(slot).lane().is_some_and(Lane::have_all_ended)
    }

    /// What a lane has to tell another since it last began, finished or caught up, and how urgently.
    pub(crate) fn take_signal(&mut self, slot: Slot) -> Option<(Signal, Urgency)> {
        self.task(slot).take_signal()
    }

    /// For a lane with a dag-job in progress: when the step that it is in or waits for closes.
    #[inline]
    pub(crate) fn close(&self, slot: Slot) -> Option<Nanos> {
        self.tasks[slot.index()].as_ref()?.lane()?.close()
    }

    /// Ends a job that was running on `core` or, with `None`, was displaced.
    #[inline(always)]
    pub(crate) fn finish(&mut self, job: JobId, core: Option<CoreId>, failed: bool) -> Progress {
        match core {
            Some(core) => {
                debug_assert_eq!(self.running(core), Some(job));
                self.cores.vacate(core);
            }
            None => {
                // A lane's next step has another rank.
                self.waiting.remove(job.slot.index());
                self.task(job.slot).forget_displaced(job.node);
            }
        }
        self.settle_queue();
        let task = self.task(job.slot);
        let readied = task.end(job.node, failed, core.is_none());
        let progress = if task.is_done() { Progress::Complete } else { Progress::Continues };
        if readied == 1 && core.is_some() && !self.waiting.contains(job.slot.index()) {
            self.unqueued = Some(job.slot);
        } else {
            self.requeue(job.slot);
        }
        if readied > 1 {
            self.may_preempt = true;
        }
        progress
    }

    /// Ranks the task's current dag-job below every other, also those demoted before `now`. It must
    /// have no batch.
    pub(crate) fn demote(&mut self, slot: Slot, now: Nanos) {
        self.settle_queue();
        self.task(slot).demote(now);
        self.waiting.remove(slot.index());
        self.requeue(slot);
        for core in self.cores.ids() {
            if let Some(job) = self.running(core).filter(|job| job.slot == slot) {
                let rank = self.task(slot).rank_once_started(job.node);
                self.cores.occupy(core, job, rank);
            }
        }
        self.may_preempt = true;
    }

    /// The next change that the rule calls for. Of the free cores it takes the one just vacated,
    /// then `preferred`, then the one that has been idle longest. A driver that claims batches first
    /// recalls those that it [must](Self::must_recall).
    #[inline(always)]
    pub(crate) fn decide(&mut self, preferred: Option<CoreId>) -> Option<Decision> {
        let Some((slot, core)) = self.choose(preferred) else {
            self.cores.settle();
            if self.may_preempt {
                self.may_preempt = false;
            }
            return None;
        };
        let task = self.task(slot);
        let (node, resumes) = task.take_best()?;
        let rank = task.rank_once_started(node);
        self.requeue(slot);

        let job = JobId { slot, node };
        let victim = self.cores.occupy(core, job, rank);
        if let Some(victim) = victim {
            self.task(victim.slot).displace(victim.node);
            self.requeue(victim.slot);
        }
        Some(Decision { core, job, resumes, victim })
    }

    /// Moves a job that has not begun to an idle core. Call it only after a round of decisions.
    pub(crate) fn transfer(&mut self, from: CoreId, to: CoreId) {
        if let Some((job, rank)) = self.running(from).zip(self.cores.rank(from)) {
            self.cores.occupy(to, job, rank);
            self.cores.vacate(from);
            self.cores.settle();
        }
    }

    /// The slot with the best waiting job, and the core that this job should have.
    #[inline(always)]
    fn choose(&mut self, preferred: Option<CoreId>) -> Option<(Slot, CoreId)> {
        let slot = self.best_slot()?;
        if let Some(core) = self.cores.free(preferred) {
            return Some((slot, core));
        }
        let (worst, core) = self.may_preempt.then(|| self.cores.worst())??;
        (self.task(slot).best_waiting()? < worst).then_some((slot, core))
    }

    /// The caller takes a job from it if a core is free, as one is after a completion.
    #[inline(always)]
    fn best_slot(&mut self) -> Option<Slot> {
        if let Some(slot) = self.unqueued {
            let rank = self.task(slot).rank();
            if self.waiting.peek().is_none_or(|(best, _)| rank < best) {
                self.unqueued = None;
                return Some(slot);
            }
            self.settle_queue();
        }
        self.waiting.peek().map(|(_, slot)| Slot::new(slot))
    }

    #[inline(always)]
    fn settle_queue(&mut self) {
        if let Some(slot) = self.unqueued {
            self.unqueued = None;
            self.requeue(slot);
        }
    }

    #[inline]
    pub(crate) fn running(&self, core: CoreId) -> Option<JobId> {
        self.cores.job(core)
    }

    /// Of the job that `core` has.
    #[inline]
    pub(crate) fn urgency(&self, core: CoreId) -> Option<Urgency> {
        self.cores.rank(core).map(Rank::urgency)
    }

    /// The core that the next job would take, if one is idle.
    #[inline]
    pub(crate) fn longest_idle(&self) -> Option<CoreId> {
        self.cores.free(None)
    }

    /// An idle core that is not `core`.
    pub(crate) fn idle_beside(&self, core: CoreId) -> Option<CoreId> {
        self.cores.idle_beside(core)
    }

    /// The core that the next preemption would take.
    pub(crate) fn next_victim(&mut self) -> Option<CoreId> {
        self.cores.worst().map(|(_, core)| core)
    }

    #[inline]
    fn task(&mut self, slot: Slot) -> &mut DagJob {
        self.tasks[slot.index()].as_mut().expect("drivers name only slots that they filled")
    }

    /// Keeps a slot in the ready queue exactly while it has a waiting subtask.
    #[inline(always)]
    fn requeue(&mut self, slot: Slot) {
        let task = self.task(slot);
        let (rank, waits) = (task.rank(), task.best_waiting().is_some());
        match (waits, self.waiting.contains(slot.index())) {
            (true, false) => self.waiting.set(slot.index(), rank),
            (false, true) => self.waiting.remove(slot.index()),
            _ => {}
        }
    }
}
