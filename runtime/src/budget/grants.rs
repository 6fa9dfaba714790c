//! Each subtask's budget: its WCET, and what its predecessors left of theirs.
//!
//! A subtask divides what it leaves evenly among its successors, and a join gets the least of the
//! shares that reach it. `docs/proofs/global-edf.md`, "Passing budget on", shows that the proofs allow this.
//! Under lanes it passes all to the next subtask of its step, and nothing beyond that.

use crate::model::{Dag, Nanos, NodeId, Step};
use crate::scheduler::{Batch, Kinship};

/// How far a core has come in a batch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Begun {
    /// How many of the batch it has begun.
    pub(crate) count: usize,
    /// From the start of the job that claimed the batch to that of the last of those.
    pub(crate) after: Nanos,
    /// No less than the longest time that an ended one took.
    pub(crate) longest: Nanos,
}

#[derive(Clone, Copy, Debug)]
struct Entry {
    wcet: Nanos,
    /// Its budget until it ends, and from then on the share of each successor.
    amount: Nanos,
    /// The dag-job in which it was last given a budget, and whether that was demoted by then.
    granted_in: u32,
    is_demoted: bool,
    /// Copied from the DAG, so that most subtasks need no other cache line.
    only_predecessor: Option<NodeId>,
    is_join: bool,
    successors: u32,
}

/// One subtask's budget in the current dag-job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Grant {
    pub(super) wcet: Nanos,
    pub(super) budget: Nanos,
    /// None of its time is taken at full rank.
    pub(super) is_demoted: bool,
}

#[derive(Debug)]
pub(super) struct Grants {
    entries: Box<[Entry]>,
    /// Counts dag-jobs, from one.
    dag_job: u32,
}

impl Grants {
    pub(super) fn new(dag: &Dag) -> Self {
        let entry = |id| Entry {
            wcet: dag.node(id).wcet().into(),
            amount: Nanos::ZERO,
            granted_in: 0,
            is_demoted: false,
            only_predecessor: <[_; 1]>::try_from(dag.predecessors(id)).ok().map(|[only]| only),
            is_join: dag.predecessors(id).len() > 1,
            successors: dag.successors(id).len() as u32,
        };
        Self { entries: dag.ids().map(entry).collect(), dag_job: 0 }
    }

    pub(super) fn along<'a>(dag: &Dag, steps: impl Iterator<Item = &'a Step>) -> Self {
        let mut grants = Self::new(dag);
        for step in steps {
            let mut before = None;
            for &node in &step.nodes {
                let entry = &mut grants.entries[node.index()];
                (entry.only_predecessor, entry.is_join, entry.successors) = (before, false, 1);
                before = Some(node);
            }
        }
        grants
    }

    pub(super) fn begin_dag_job(&mut self) {
        self.dag_job = self.dag_job.checked_add(1).unwrap_or_else(|| {
            self.entries.iter_mut().for_each(|entry| entry.granted_in = 0);
            1
        });
    }

    /// The budget of a subtask that is ready or running. The first call fixes it.
    #[inline(always)]
    pub(super) fn grant(&mut self, dag: &Dag, node: NodeId, is_demoted: bool) -> Grant {
        let Entry { wcet, granted_in, only_predecessor, is_join, .. } = self.entries[node.index()];
        if granted_in == self.dag_job {
            return self.granted(node);
        }
        let passed = match only_predecessor.map(|only| &self.entries[only.index()]) {
            // In a step, the one before may have been skipped.
            Some(only) if only.granted_in == self.dag_job => only.amount,
            None if is_join => self.least_share(dag, node),
            _ => Nanos::ZERO,
        };
        self.fix(node, wcet + passed, is_demoted)
    }

    #[inline(always)]
    fn fix(&mut self, node: NodeId, budget: Nanos, is_demoted: bool) -> Grant {
        let entry = &mut self.entries[node.index()];
        (entry.amount, entry.granted_in, entry.is_demoted) = (budget, self.dag_job, is_demoted);
        Grant { wcet: entry.wcet, budget, is_demoted }
    }

    /// `first` and all but the last of the `begun` of its batch have ended. This gives the last its
    /// budget, and the others what they pass on. Returns the sum of the others' WCETs.
    pub(super) fn settle_batch(&mut self, first: NodeId, batch: Batch, begun: Begun) -> Nanos {
        let Some(ended) = begun.count.checked_sub(1) else { return Nanos::ZERO };
        let (Grant { wcet, budget, is_demoted }, last) = (self.granted(first), batch.node(ended));
        let others = batch.from.index()..last.index();
        let wcets = Nanos(self.entries[others.clone()].iter().map(|entry| entry.wcet.0).sum());
        let budget = match batch.kinship {
            Kinship::Chain => self.entries[last.index()].wcet + (budget + wcets - begun.after),
            Kinship::Twins => {
                self.pass_on(first, budget - begun.longest);
                let share = self.entries[first.index()].amount;
                self.entries[others].iter_mut().for_each(|entry| entry.amount = share);
                budget
            }
        };
        self.fix(last, budget, is_demoted);
        wcet + wcets
    }

    #[inline(never)]
    fn least_share(&self, dag: &Dag, node: NodeId) -> Nanos {
        let shares = dag.predecessors(node).iter().map(|each| self.entries[each.index()].amount);
        shares.min().unwrap_or_default()
    }

    /// The budget of a subtask that has been given one, and has not ended.
    #[inline(always)]
    pub(super) fn granted(&self, node: NodeId) -> Grant {
        let Entry { wcet, amount: budget, is_demoted, .. } = self.entries[node.index()];
        Grant { wcet, budget, is_demoted }
    }

    /// The subtask has ended, and has left this much of its budget.
    #[inline(always)]
    pub(super) fn pass_on(&mut self, node: NodeId, left: Nanos) {
        let entry = &mut self.entries[node.index()];
        entry.amount = match entry.successors {
            0 | 1 => left,
            successors => Nanos(left.0 / u64::from(successors)),
        };
    }
}
