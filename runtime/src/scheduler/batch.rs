//! Batches: subtasks that a core runs one after another without a decision in between.
//!
//! A core [claims](Scheduler::claim) them along with its job, and the scheduler hears of their ends
//! only when the batch is [recalled](Scheduler::recall). They are of one of two kinds, and either way
//! the rule would give them the same core, or give it to a sibling that differs only in its name:
//!
//! - A *chain*: each follows only the one before, which readies nothing else.
//! - *Twins*: ready siblings with the same predecessors, successors and WCET, as in a parallel for.
//!   An end readies nothing while another twin is unfinished. They are recalled before any core would
//!   idle, or take or keep a job that ranks below them.
//!
//! Between tasks the rule holds exactly. Among siblings, a batch can go ahead of one that has been
//! displaced or readied since it was claimed.

use super::{JobId, Rank, Scheduler, Slot};
use crate::model::{CoreId, Dag, NodeId};

/// How subtasks that are declared one after another are related.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kinship {
    Chain,
    Twins,
}

/// The subtasks that a core has claimed after its job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Batch {
    pub(crate) kinship: Kinship,
    /// They are declared one after another, from this one on.
    pub(crate) from: NodeId,
    pub(crate) count: usize,
}

impl Batch {
    /// The one that begins after `earlier` others.
    #[inline]
    pub(crate) fn node(self, earlier: usize) -> NodeId {
        NodeId::new(self.from.index() + earlier)
    }
}

/// For each subtask, how the next declared is related to it, and the last that goes on like that.
pub(super) type Runs = Box<[Option<(Kinship, NodeId)>]>;

/// `kinship` says how a subtask is related to the next declared.
pub(super) fn runs(dag: &Dag, kinship: impl Fn(NodeId, NodeId) -> Option<Kinship>) -> Runs {
    let mut runs: Runs = vec![None; dag.nodes().len()].into();
    for next in dag.ids().skip(1).rev() {
        let node = NodeId::new(next.index() - 1);
        let shares_thread = dag.node(node).same_thread() == dag.node(next).same_thread();
        if let Some(kinship) = kinship(node, next).filter(|_| shares_thread) {
            let later = runs[next.index()].filter(|&(other, _)| other == kinship);
            runs[node.index()] = later.or(Some((kinship, next)));
        }
    }
    runs
}

/// Under global EDF.
pub(super) fn kinship(dag: &Dag, node: NodeId, next: NodeId) -> Option<Kinship> {
    if dag.successors(node) == [next] && dag.predecessors(next) == [node] {
        return Some(Kinship::Chain);
    }
    let is_twin = dag.node(node).wcet() == dag.node(next).wcet()
        && dag.successors(node) == dag.successors(next)
        && dag.predecessors(node) == dag.predecessors(next);
    is_twin.then_some(Kinship::Twins)
}

impl Scheduler {
    /// Lets `core`, whose job has not begun, go on to at most `most` others. Call it only after a
    /// round of decisions. Of the twins that wait it takes no more than one core's share.
    #[inline]
    pub(crate) fn claim(&mut self, core: CoreId, most: impl FnOnce() -> usize) -> Option<Batch> {
        let (job, cores) = (self.running(core)?, self.cores.count());
        let (batch, last) = self.task(job.slot).claim(job.node, most, cores)?;
        self.requeue(job.slot);
        self.batches.push((core, batch, last));
        Some(batch)
    }

    /// A core whose batch has to be recalled before the next decision.
    #[inline(always)]
    pub(crate) fn must_recall(&mut self) -> Option<CoreId> {
        if self.batches.is_empty() { None } else { self.find_batch_in_the_way() }
    }

    fn find_batch_in_the_way(&mut self) -> Option<CoreId> {
        self.settle_queue();
        let best = self.waiting.peek().map(|(_, slot)| Slot::new(slot));
        let best = best.and_then(|slot| self.task(slot).best_waiting());
        let is_overtaken = |&&(_, batch, last): &&(CoreId, Batch, Rank)| {
            batch.kinship == Kinship::Twins && best.is_none_or(|best| best > last)
        };
        let mut overtaken = self.batches.iter().filter(is_overtaken);
        let found = if self.cores.free(None).is_some() {
            overtaken.next()
        } else {
            // After a demotion, claimed twins can outrank a job that runs.
            let (worst, victim) = self.may_preempt.then(|| self.cores.worst())??;
            let is_displaced = best.is_some_and(|best| best < worst);
            let of_victim = || self.batches.iter().find(|it| it.0 == victim && is_displaced);
            overtaken.find(|&&(.., last)| last < worst).or_else(of_victim)
        };
        found.map(|&(core, ..)| core)
    }

    /// A core that has a batch of the task in `slot`.
    pub(crate) fn batched_core(&self, slot: Slot) -> Option<CoreId> {
        let mut cores = self.batches.iter().map(|&(core, ..)| core);
        cores.find(|&core| self.running(core).is_some_and(|job| job.slot == slot))
    }

    /// The batch that `core` has claimed.
    #[inline]
    pub(crate) fn batch(&self, core: CoreId) -> Option<Batch> {
        self.batches.iter().find(|&&(owner, ..)| owner == core).map(|&(_, batch, _)| batch)
    }

    /// Ends `core`'s batch, of which it has `begun` so many. The last of those is its job now, which
    /// this returns. The ones before have ended without a failure, and the ones after are given back.
    pub(crate) fn recall(&mut self, core: CoreId, begun: usize) -> JobId {
        let at = self.batches.iter().position(|&(owner, ..)| owner == core);
        let (_, batch, _) = self.batches.swap_remove(at.expect("only a batch is recalled"));
        let JobId { slot, node } = self.running(core).expect("a batch comes with a job");
        self.settle_queue();
        let task = self.task(slot);
        task.recall(node, batch, begun);
        let job = JobId { slot, node: begun.checked_sub(1).map_or(node, |it| batch.node(it)) };
        let rank = task.rank_once_started(job.node);
        self.cores.occupy(core, job, rank);
        self.requeue(slot);
        job
    }
}
