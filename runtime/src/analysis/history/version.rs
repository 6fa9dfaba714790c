//! One timing of a task, and the stretch of time in which it can have dag-jobs.

use std::sync::Arc;

use super::lanes::Placed;
use crate::analysis::exact::Ratio;
use crate::model::{Nanos, Placement, Task, TaskId};

/// Versions whose dag-jobs follow one another: each release comes at least the earlier version's
/// period after the one before. It is named after its first version.
pub(super) type Lineage = TaskId;

#[derive(Clone, Debug)]
pub(super) struct Version {
    pub id: TaskId,
    pub task: Task,
    /// Under lanes. It never changes.
    pub placed: Option<Arc<Placed>>,
    pub lineage: Lineage,
    /// Shared with the versions that it replaces. Unlike those of a lineage, they never run at
    /// once even if one of them is late.
    pub runner: TaskId,
    /// It has no release before this,
    pub from: Nanos,
    /// and none after this. `NEVER` while its releases go on, and `None` if they ended with none.
    pub last_release: Option<Nanos>,
    /// Once it has drained: the number of the first quiet instant after its last dag-job.
    pub forgotten_at: Option<u64>,
    /// When it was first known to have drained, or `NEVER`.
    pub drained_at: Nanos,
    /// What its dag-jobs are promised.
    pub bound: Option<Nanos>,
}

impl Version {
    pub fn new(id: TaskId, task: Task, replaces: Option<&Self>) -> Self {
        let (lineage, runner) = replaces.map_or((id, id), |old| (old.lineage, old.runner));
        let from = replaces.map_or(Nanos::ZERO, |old| old.from);
        Self {
            id,
            task,
            placed: None,
            lineage,
            runner,
            from,
            last_release: Some(Nanos::NEVER),
            forgotten_at: None,
            drained_at: Nanos::NEVER,
            bound: None,
        }
    }

    pub fn placement(&self) -> Option<&Placement> {
        self.placed.as_ref().map(|placed| &placed.placement)
    }

    /// Whether all that `smaller` can do, and where, is something that this can do too.
    pub fn covers(&self, smaller: &Self) -> bool {
        // Under lanes a task that others fire interrupts its home more often.
        let is_fired = |it: &Self| it.placed.is_some() && it.task.is_fired_by_tasks();
        covers(&self.task, &smaller.task)
            && self.placement() == smaller.placement()
            && is_fired(self) >= is_fired(smaller)
    }

    pub fn density(&self) -> Ratio {
        let times = [self.task.dag().volume(), self.task.scheduling_deadline()].map(Nanos::from);
        Ratio::new(times[0].0, times[1].0)
    }

    pub fn is_open(&self) -> bool {
        self.last_release == Some(Nanos::NEVER)
    }

    /// Its last deadline.
    pub fn until(&self) -> Nanos {
        self.after_last_release(self.task.scheduling_deadline().into())
    }

    /// It has no dag-job pending from then on.
    pub fn gone_at(&self) -> Nanos {
        self.until().min(self.drained_at)
    }

    pub fn is_put_off(&self, now: Nanos) -> bool {
        self.is_open() && self.from > now
    }

    /// When its next release could have come.
    pub fn free_at(&self) -> Nanos {
        self.after_last_release(self.task.least_gap().into())
    }

    /// Makes it stand for an `earlier` version of its lineage too, if the timing of one of them
    /// covers both. Returns whether it does.
    pub fn absorb(&mut self, earlier: &Self) -> bool {
        if self.lineage != earlier.lineage {
            return false;
        }
        if earlier.covers(self) {
            // So that `free_at` comes no sooner with the shorter period.
            let shorter = Nanos::from(self.task.least_gap() - earlier.task.least_gap());
            self.last_release = self.last_release.map(|last| last + shorter);
            (self.task, self.placed) = (earlier.task.clone(), earlier.placed.clone());
        } else if !self.covers(earlier) {
            return false;
        }
        self.from = self.from.min(earlier.from);
        self.forgotten_at = self.forgotten_at.max(earlier.forgotten_at);
        self.drained_at = self.drained_at.max(earlier.drained_at);
        true
    }

    fn after_last_release(&self, time: Nanos) -> Nanos {
        self.last_release.map_or(Nanos::ZERO, |last| Nanos(last.0.saturating_add(time.0)))
    }
}

/// Whether all that `smaller` can do is something that `larger` can do too.
pub(super) fn covers(larger: &Task, smaller: &Task) -> bool {
    let (a, b) = (larger.dag(), smaller.dag());
    let is_covered = |id| {
        let (own, other) = (a.node(id), b.node(id));
        own.wcet() >= other.wcet()
            && (own.core(), own.same_thread()) == (other.core(), other.same_thread())
            && a.predecessors(id) == b.predecessors(id)
    };
    larger.scheduling_deadline() == smaller.scheduling_deadline()
        && larger.least_gap() <= smaller.least_gap()
        && larger.isolation() == smaller.isolation()
        && larger.core() == smaller.core()
        && a.nodes().len() == b.nodes().len()
        && a.ids().all(is_covered)
}

/// Those of one lineage's versions that no other covers.
pub(super) fn uncovered<'a>(lineage: &[&'a Version]) -> Vec<&'a Version> {
    let mut largest: Vec<&Version> = Vec::new();
    for &version in lineage {
        if !largest.iter().any(|seat| seat.covers(version)) {
            largest.retain(|seat| !version.covers(seat));
            largest.push(version);
        }
    }
    largest
}
