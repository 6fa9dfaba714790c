//! Each subtask's budget: its WCET, and what its predecessors left of theirs.
//!
//! A subtask divides what it leaves evenly among its successors, and a join gets the least of the
//! shares that reach it. `docs/analysis.md`, "Passing budget on", shows that the proofs allow this.

use crate::model::{Dag, Nanos, NodeId};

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
            successors: dag.successors(id).len() as u32,
        };
        Self { entries: dag.ids().map(entry).collect(), dag_job: 0 }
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
        let Entry { wcet, granted_in, only_predecessor, .. } = self.entries[node.index()];
        if granted_in == self.dag_job {
            return self.granted(node);
        }
        let passed = match only_predecessor {
            Some(only) => self.entries[only.index()].amount,
            None => self.least_share(dag, node),
        };
        let (entry, budget) = (&mut self.entries[node.index()], wcet + passed);
        (entry.amount, entry.granted_in, entry.is_demoted) = (budget, self.dag_job, is_demoted);
        Grant { wcet, budget, is_demoted }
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
