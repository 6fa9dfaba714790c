//! What a task's budget tells its driver, and the budgets of the task's other lanes.

use crate::model::Nanos;

/// What the driver has to do about the current dag-job.
#[must_use]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Ruling {
    /// Count and report its overrun. Asked for at most once.
    pub(crate) reports: bool,
    /// Give it its [demoted rank](TaskBudget::demoted_rank).
    pub(crate) demotes: bool,
    /// Take its threads out of the real-time class. Asked for at most once, and with `demotes`.
    pub(crate) contains: bool,
}

/// What has befallen a dag-job, as bits. Those of its lanes are joined with `|`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Standing(pub(crate) u8);

impl Standing {
    pub(super) const DEMOTED: u8 = 1;
    pub(super) const OVERRUN: u8 = 2;
    pub(super) const CONTAINED: u8 = 4;

    pub(crate) fn is_demoted(self) -> bool {
        self.0 & Self::DEMOTED != 0
    }
}

/// What a check on a running subtask has found.
#[must_use]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Finding {
    pub(crate) ruling: Ruling,
    /// For an overrun: the subtask's CPU time, and whether it was asleep.
    pub(crate) spent: Nanos,
    pub(crate) blocked: bool,
    /// When to check again, and whether to ask the kernel meanwhile if the thread is asleep.
    pub(crate) next_at: Nanos,
    pub(crate) asks_kernel: bool,
}
