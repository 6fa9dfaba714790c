//! The queues in which subtasks wait: one for all cores under global EDF, and each core's own under
//! lanes.

use std::sync::Arc;

use super::Tracker;
use crate::analysis::{crossings, is_continuation};
use crate::model::{Nanos, NodeId, Placement, Task};

/// How many there are of something, and since when there has been one.
#[derive(Clone, Copy, Default)]
pub(super) struct Presence {
    pub(super) count: usize,
    pub(super) since: Nanos,
}

impl Presence {
    /// `since` is still to come for a release that is prepared in advance.
    #[inline]
    pub(super) fn add(&mut self, since: Nanos) {
        self.since = if self.count == 0 { since } else { self.since.min(since) };
        self.count += 1;
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Queue {
    /// Ready subtasks without a core.
    pub(super) waiting: Presence,
    /// Dag-jobs that use it, and are pending and not demoted.
    pub(super) pending: Presence,
    /// The executor's costs so far, and what admission counts for the same steps.
    pub(super) costs: (Nanos, Nanos),
    /// The lowest queue that it is joined to by tasks that use several. A delay passes only along
    /// those tasks, so only within a group.
    pub(super) group: usize,
}

/// How one subtask is queued.
#[derive(Clone, Copy, Default)]
pub(super) struct Place {
    pub(super) queue: usize,
    /// It ranks by its nominal release plus this.
    pub(super) due: Nanos,
    /// Its predecessors, and the subtask before it in its lane.
    pub(super) awaits: usize,
    pub(super) next_in_lane: Option<NodeId>,
    /// Admission charges it a continuation, and no dispatch.
    pub(super) continues: bool,
}

/// How one task is queued.
#[derive(Clone)]
pub(super) struct Route {
    /// The first notices its releases.
    pub(super) queues: Arc<[usize]>,
    /// By subtask.
    pub(super) places: Arc<[Place]>,
    /// The latest of those of its subtasks.
    pub(super) due: Nanos,
}

impl Route {
    pub(super) fn new(task: &Task, placement: Option<&Placement>) -> Self {
        let (dag, due) = (task.dag(), Nanos::from(task.scheduling_deadline()));
        let place = |id| {
            let (awaits, continues) = (dag.predecessors(id).len(), is_continuation(dag, id));
            Place { due, awaits, continues, ..Place::default() }
        };
        let mut places: Vec<Place> = dag.ids().map(place).collect();
        let Some(placement) = placement else {
            return Self { queues: [0].into(), places: places.into(), due };
        };
        let (cores, crossings) = (placement.cores(), crossings(task, &placement.steps));
        for &core in &cores {
            let mut last: Option<NodeId> = None;
            for step in placement.lane(core) {
                for &id in &step.nodes {
                    let place = &mut places[id.index()];
                    (place.queue, place.due, place.continues) =
                        (core.index(), step.close, crossings[id.index()].continues);
                    if let Some(before) = last.replace(id) {
                        place.awaits += 1;
                        places[before.index()].next_in_lane = Some(id);
                    }
                }
            }
        }
        Self {
            queues: cores.iter().map(|core| core.index()).collect(),
            due: places.iter().map(|place| place.due).max().unwrap_or(due),
            places: places.into(),
        }
    }
}

impl Tracker {
    /// The queue that `core` takes its subtasks from.
    #[inline]
    pub(super) fn queue_of(&self, core: usize) -> usize {
        if self.has_lanes { core } else { 0 }
    }

    /// Whether what happens on `core` can delay the task at `index`.
    pub(super) fn can_delay(&self, core: usize, index: usize) -> bool {
        let group = |queue: usize| self.queues[queue].group;
        group(self.queue_of(core)) == group(self.tasks[index].route.queues[0])
    }

    /// Joins the groups of the queues that the task at `index` uses.
    pub(super) fn join_queues(&mut self, index: usize) {
        for pair in self.tasks[index].route.queues.windows(2) {
            let (a, b) = (self.queues[pair[0]].group, self.queues[pair[1]].group);
            let joined = self.queues.iter_mut().filter(|queue| queue.group == a.max(b));
            joined.for_each(|queue| queue.group = a.min(b));
        }
    }

    pub(super) fn regroup_queues(&mut self) {
        self.queues.iter_mut().enumerate().for_each(|(index, queue)| queue.group = index);
        (0..self.tasks.len()).for_each(|index| self.join_queues(index));
    }

    /// The sum of the costs of the queues that the task at `index` uses.
    #[inline]
    pub(super) fn costs_around(&self, index: usize) -> (Nanos, Nanos) {
        let costs = self.tasks[index].route.queues.iter().map(|&queue| self.queues[queue].costs);
        costs.fold(Default::default(), |sum, each| (sum.0 + each.0, sum.1 + each.1))
    }
}
