//! The scheduling rule as one number.

use crate::model::{Nanos, TaskId};

const DEMOTED: u128 = 1 << 127;
const SIBLING_BITS: u32 = 24;

/// A job's place in the scheduling rule; the lower runs first. From the highest bit down:
/// demoted (1), deadline (63), task id (40), place among siblings (24).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rank(u128);

impl Rank {
    /// That of a dag-job, without a place among siblings.
    #[inline]
    pub(super) fn new(deadline: Nanos, task: TaskId) -> Self {
        let (deadline, task) = (deadline.0.min(u64::MAX >> 1), task.index() as u64);
        Self(u128::from(deadline) << 64 | u128::from(task << SIBLING_BITS))
    }

    pub(super) fn demoted(self) -> Self {
        Self(self.0 | DEMOTED)
    }

    /// That of one of the dag-job's subtasks.
    #[inline]
    pub(super) fn at(self, place: u32) -> Self {
        Self(self.0 | u128::from(place))
    }

    #[inline]
    pub(super) fn urgency(self) -> Urgency {
        Urgency((self.0 >> 64) as u64)
    }
}

/// A rank without the task and the place, for cores with queues of their own to compare.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Urgency(pub(crate) u64);

impl Urgency {
    /// What nothing outranks.
    pub(crate) const HIGHEST: Self = Self(0);

    #[inline]
    pub(crate) fn is_demoted(self) -> bool {
        self >= Rank(DEMOTED).urgency()
    }
}
