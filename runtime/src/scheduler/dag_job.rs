//! One task's current dag-job: which subtasks are ready, and how they rank among themselves.

use super::batch::{self, Batch, Kinship, Runs};
use super::bitset::BitSet;
use super::lane::{Lane, Next, Signal};
use super::rank::{Rank, Urgency};
use crate::model::{Nanos, NodeId, Order, Task, TaskId};

#[derive(Clone, Copy, Debug)]
struct Subtask {
    /// Predecessors that have not ended in this dag-job.
    unmet: u32,
    predecessors: u32,
    /// Its range in `DagJob::successors`.
    successors: (u32, u32),
    /// In the second half of the sibling order: on the critical path under Lazy-Cpath.
    second_half: bool,
    /// A predecessor failed or was skipped.
    doomed: bool,
}

/// The state of a task's dag-jobs, one at a time, or under lanes of one core's part of them. It is
/// allocated once and reused.
///
/// A sibling's place is `(2 * second_half + not_started) << shift | node`: rules 3, 4 and 5.
/// The fields that each completion writes come last, on a cache line apart from the pointers.
#[derive(Debug)]
#[repr(C, align(64))]
pub(crate) struct DagJob {
    /// The rank without the sibling's place.
    rank: Rank,
    id: TaskId,
    subtasks: Box<[Subtask]>,
    successors: Box<[NodeId]>,
    sources: Box<[NodeId]>,
    /// Scratch space for skipping a failure's dependants without recursion.
    skipping: Vec<NodeId>,
    /// If there is one, it stands in for the four above, and has one ready subtask at most.
    lane: Option<Box<Lane>>,
    runs: Runs,
    shift: usize,
    is_lazy: bool,
    /// The places of the ready subtasks that have no core.
    waiting: BitSet,
    /// A lane counts as one.
    unfinished: u32,
}

impl DagJob {
    pub(crate) fn new(id: TaskId, task: &Task, order: Order) -> Box<Self> {
        let dag = task.dag();
        let lazy = order == Order::LazyCpath;
        let mut successors = Vec::new();
        let describe = |node| {
            let first = successors.len() as u32;
            successors.extend_from_slice(dag.successors(node));
            let predecessors = dag.predecessors(node).len() as u32;
            Subtask {
                unmet: predecessors,
                predecessors,
                successors: (first, successors.len() as u32),
                second_half: !lazy,
                doomed: false,
            }
        };
        let mut subtasks: Box<[Subtask]> = dag.ids().map(describe).collect();
        dag.critical_path().iter().for_each(|node| subtasks[node.index()].second_half = lazy);
        let shift = subtasks.len().next_power_of_two().ilog2() as usize;
        let half = |node: NodeId| subtasks[node.index()].second_half;
        let kinship = |a, b| batch::kinship(dag, a, b).filter(|_| half(a) == half(b));
        Box::new(Self {
            id,
            rank: Rank::new(Nanos::ZERO, id),
            successors: successors.into(),
            sources: dag.ids().filter(|&node| dag.predecessors(node).is_empty()).collect(),
            waiting: BitSet::new(4 << shift),
            shift,
            is_lazy: lazy,
            unfinished: 0,
            skipping: Vec::with_capacity(subtasks.len()),
            lane: None,
            runs: batch::runs(dag, kinship),
            subtasks,
        })
    }

    pub(crate) fn of_lane(id: TaskId, task: &Task, lane: Lane) -> Box<Self> {
        let mut followers = vec![None; task.dag().nodes().len()];
        lane.followers().for_each(|(node, next)| followers[node.index()] = Some(next));
        let kinship =
            |node: NodeId, next| (followers[node.index()] == Some(next)).then_some(Kinship::Chain);
        let shift = followers.len().next_power_of_two().ilog2() as usize;
        let (subtasks, successors, sources, skipping) = Default::default();
        Box::new(Self {
            id,
            rank: Rank::new(Nanos::ZERO, id),
            subtasks,
            successors,
            sources,
            skipping,
            lane: Some(Box::new(lane)),
            runs: batch::runs(task.dag(), kinship),
            shift,
            is_lazy: true,
            waiting: BitSet::new(2 << shift),
            unfinished: 0,
        })
    }

    pub(super) fn begin(&mut self, deadline: Nanos) {
        debug_assert!(self.is_done(), "a task's dag-jobs run in sequence");
        self.rank = Rank::new(deadline, self.id);
        if let Some(lane) = &mut self.lane {
            let next = lane.begin(deadline);
            self.unfinished = 1;
            self.follow_lane(next);
            return;
        }
        self.unfinished = self.subtasks.len() as u32;
        for index in 0..self.sources.len() {
            self.waiting.insert(self.place(self.sources[index], false));
        }
    }

    /// Returns how many subtasks became ready. Each step has a rank of its own.
    #[inline]
    fn follow_lane(&mut self, next: Next) -> usize {
        match next {
            Next::Ready(node, close) => {
                self.rank = self.rank_of_step(close);
                self.waiting.insert(self.place(node, false));
                return 1;
            }
            Next::Unchanged => {}
            Next::Done => self.unfinished = 0,
        }
        0
    }

    /// Takes in what the other lanes have done. Returns how many subtasks became ready.
    pub(super) fn catch_up(&mut self) -> usize {
        let next = self.lane.as_mut().map_or(Next::Unchanged, |lane| lane.go_on());
        self.follow_lane(next)
    }

    #[inline]
    pub(super) fn lane(&self) -> Option<&Lane> {
        self.lane.as_deref()
    }

    /// With the urgency of what it tells of.
    pub(super) fn take_signal(&mut self) -> Option<(Signal, Urgency)> {
        let signal = self.lane.as_mut()?.take_signal()?;
        // An end outranks every job, unless it is one of a backlog's many.
        Some((signal, self.rank_of_step(signal.close.unwrap_or_default()).urgency()))
    }

    #[inline]
    fn rank_of_step(&self, close: Nanos) -> Rank {
        if self.rank.urgency().is_demoted() { self.rank } else { Rank::new(close, self.id) }
    }

    pub(super) fn demote(&mut self, now: Nanos) {
        self.rank = Rank::new(now, self.id).demoted();
    }

    #[inline]
    pub(super) fn is_done(&self) -> bool {
        self.unfinished == 0
    }

    /// The rank that orders this dag-job among those of other tasks.
    #[inline]
    pub(super) fn rank(&self) -> Rank {
        self.rank
    }

    #[inline]
    pub(super) fn rank_once_started(&self, node: NodeId) -> Rank {
        self.rank.at(self.place(node, true))
    }

    #[inline]
    pub(super) fn best_waiting(&self) -> Option<Rank> {
        self.waiting.least().map(|place| self.rank.at(place))
    }

    /// Takes the best waiting subtask, and says whether it had started before.
    #[inline]
    pub(super) fn take_best(&mut self) -> Option<(NodeId, bool)> {
        let place = self.waiting.least()?;
        self.waiting.remove(place);
        let node = NodeId::new(place as usize & ((1 << self.shift) - 1));
        Some((node, (place >> self.shift) & 1 == 0))
    }

    pub(super) fn displace(&mut self, node: NodeId) {
        self.waiting.insert(self.place(node, true));
    }

    pub(super) fn forget_displaced(&mut self, node: NodeId) {
        self.waiting.remove(self.place(node, true));
    }

    /// Ends a subtask, and returns how many successors became ready. Below a failure none does.
    ///
    /// One that `was_displaced` leaves no core to its successors, and none of them may take one:
    /// admission charges nothing for that. Only a critical successor under `critical-first` could
    /// outrank a sibling that outranked it, so until that starts it waits as if it were not critical.
    #[inline]
    pub(super) fn end(&mut self, node: NodeId, failed: bool, was_displaced: bool) -> usize {
        if let Some(lane) = &mut self.lane {
            let next = lane.end(failed);
            return self.follow_lane(next);
        }
        let waits_last = was_displaced && !self.is_lazy && self.subtasks[node.index()].second_half;
        let readied = self.pass_on(node, failed, waits_last);
        while let Some(skipped) = self.skipping.pop() {
            self.pass_on(skipped, true, false);
        }
        readied
    }

    #[inline(always)]
    fn pass_on(&mut self, node: NodeId, doomed: bool, waits_last: bool) -> usize {
        let mut readied = 0;
        self.unfinished -= 1;
        let (first, end) = self.subtasks[node.index()].successors;
        for index in first..end {
            let successor = self.successors[index as usize];
            let subtask = &mut self.subtasks[successor.index()];
            let mut doomed = doomed;
            // Only a join is written to, so the cores can share the rest in their caches.
            if subtask.predecessors > 1 {
                subtask.doomed |= doomed;
                subtask.unmet -= 1;
                if subtask.unmet > 0 {
                    continue;
                }
                // Reset here for the next dag-job, so that a release costs only its sources.
                subtask.unmet = subtask.predecessors;
                doomed = std::mem::take(&mut subtask.doomed);
            }
            if doomed {
                self.skipping.push(successor);
            } else {
                let second_half = u32::from(waits_last) << (self.shift + 1);
                self.waiting.insert(self.place(successor, false) | second_half);
                readied += 1;
            }
        }
        readied
    }

    /// A batch to follow `node`, and the rank of the last subtask that is as good as those in it.
    #[inline]
    pub(super) fn claim(
        &mut self,
        node: NodeId,
        most: impl FnOnce() -> usize,
        cores: usize,
    ) -> Option<(Batch, Rank)> {
        let (kinship, last) = self.runs[node.index()]?;
        let (next, end) = (self.place(node, false) + 1, self.place(last, false) + 1);
        let best = self.waiting.least().unwrap_or(u32::MAX);
        let (first, count) = match kinship {
            Kinship::Chain if self.lane.as_ref().is_some_and(|lane| lane.has_failed()) => (next, 0),
            Kinship::Chain => (next, most().min(end.min(best).saturating_sub(next) as usize)),
            Kinship::Twins if (next..end).contains(&best) => {
                let share = most().min((end - best) as usize / cores);
                (best, self.waiting.remove_run(share))
            }
            Kinship::Twins => return None,
        };
        let from = NodeId::new(first as usize & ((1 << self.shift) - 1));
        (count > 0).then(|| (Batch { kinship, from, count }, self.rank.at(end - 1)))
    }

    /// `node` had claimed `batch`, and `begun` subtasks have ended, `node` the first of them.
    pub(super) fn recall(&mut self, node: NodeId, batch: Batch, begun: usize) {
        if let Some(lane) = &mut self.lane {
            return lane.end_followed(begun);
        }
        self.unfinished -= begun as u32;
        if batch.kinship == Kinship::Twins {
            let (first, end) = self.subtasks[node.index()].successors;
            for successor in &self.successors[first as usize..end as usize] {
                self.subtasks[successor.index()].unmet -= begun as u32;
            }
            for left in begun..batch.count {
                self.waiting.insert(self.place(batch.node(left), false));
            }
        }
    }

    #[inline]
    fn place(&self, node: NodeId, started: bool) -> u32 {
        let second_half = self.subtasks.get(node.index()).is_some_and(|it| it.second_half);
        let class = 2 * u32::from(second_half) + u32::from(!started);
        class << self.shift | node.index() as u32
    }
}
