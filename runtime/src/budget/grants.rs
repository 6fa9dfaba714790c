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
        let entry = |wcet| Entry { wcet, amount: Nanos::ZERO, granted_in: 0, is_demoted: false };
        let entries = dag.nodes().iter().map(|node| entry(node.wcet().into())).collect();
        Self { entries, dag_job: 0 }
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
        if self.entries[node.index()].granted_in != self.dag_job {
            let shares = dag.predecessors(node).iter().map(|p| self.entries[p.index()].amount);
            let passed = shares.min().unwrap_or_default();
            let entry = &mut self.entries[node.index()];
            let (amount, granted_in) = (entry.wcet + passed, self.dag_job);
            *entry = Entry { amount, granted_in, is_demoted, ..*entry };
        }
        let Entry { wcet, amount: budget, is_demoted, .. } = self.entries[node.index()];
        Grant { wcet, budget, is_demoted }
    }

    /// The subtask has ended, and has left this much of its budget.
    #[inline(always)]
    pub(super) fn pass_on(&mut self, dag: &Dag, node: NodeId, left: Nanos) {
        self.entries[node.index()].amount = match dag.successors(node).len() as u64 {
            0 | 1 => left,
            successors => Nanos(left.0 / successors),
        };
    }
}
