//! What a task's dag-jobs have taken beyond their budgets, and where the current one ranks.

use super::subtask::allowed;
use crate::model::{Nanos, OnOverrun, Task};

/// A subtask that has ended is reported as an overrun only if it exceeded its budget by more than
/// this, or if small excesses add up to more than the lag.
const REPORTED_EXCESS: Nanos = Nanos::micros(100);
/// Added to the time that ranks a contained dag-job, to put it below those that are only demoted.
const CONTAINED_RANK: Nanos = Nanos(1 << 62);
/// Contained dag-jobs take turns this long, so that an endless one does not starve the others.
const CONTAINED_SLICE: Nanos = Nanos::micros(10_000);

/// What the driver has to do about the current dag-job. Each is asked for at most once for it.
#[must_use]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Ruling {
    /// Count and report its overrun.
    pub(crate) reports: bool,
    /// Demote it, and take its threads out of the real-time class.
    pub(crate) contains: bool,
}

#[derive(Debug, Default)]
struct DagJob {
    began_demoted: bool,
    is_reported: bool,
    is_contained: bool,
    /// What its finished subtasks took beyond their budgets, and what they left of them.
    excess: Nanos,
    unused: Nanos,
}

#[derive(Debug)]
pub(crate) struct TaskBudget {
    may_contain: bool,
    volume: Nanos,
    lag: Nanos,
    /// What past dag-jobs took beyond their budgets at full rank, before they could be stopped.
    debt: Nanos,
    current: DagJob,
}

impl TaskBudget {
    pub(crate) fn new(task: &Task) -> Self {
        let volume = Nanos::from(task.dag().volume());
        Self {
            may_contain: task.on_overrun() == OnOverrun::Contain,
            volume,
            lag: Nanos(volume.0 / 4).clamp(Nanos::micros(200), Nanos::micros(1000)),
            debt: Nanos::ZERO,
            current: DagJob::default(),
        }
    }

    /// How long past its WCET a subtask runs before its first check. Moving a timer costs
    /// microseconds, and the lag is also how seldom a run of short subtasks has to pay that.
    #[inline]
    pub(crate) fn lag(&self) -> Nanos {
        self.lag
    }

    #[inline]
    pub(crate) fn is_contained(&self) -> bool {
        self.current.is_contained
    }

    /// Begins a dag-job, which may have been `queued` behind the last. Returns whether it begins
    /// demoted: with its old deadline, a backlog would outrank everyone in a burst that no test
    /// counts.
    pub(crate) fn begin(&mut self, queued: bool) -> bool {
        let began_demoted = self.may_contain && (queued || self.debt > self.lag);
        self.current = DagJob { began_demoted, ..DagJob::default() };
        began_demoted
    }

    /// From the start of a subtask to its first check, or to the end of a contained one's turn.
    #[inline]
    pub(crate) fn until_first_check(&self, wcet: Nanos) -> Nanos {
        if self.is_contained() { CONTAINED_SLICE } else { wcet + self.lag }
    }

    /// From a check that found an overrun, or ended a contained dag-job's turn, to the next.
    pub(crate) fn until_next_turn(&self) -> Nanos {
        if self.may_contain { CONTAINED_SLICE } else { Nanos::NEVER }
    }

    /// What ranks a dag-job that is demoted `now` among the other demoted ones.
    pub(crate) fn demoted_rank(&self, now: Nanos) -> Nanos {
        now + if self.is_contained() { CONTAINED_RANK } else { Nanos::ZERO }
    }

    /// A check has found a running subtask past its budget.
    pub(crate) fn overrun(&mut self) -> Ruling {
        self.rule(true, true)
    }

    /// A subtask has ended, having `used` this much CPU time of its own accord.
    #[inline(always)]
    pub(crate) fn settle(&mut self, wcet: Nanos, used: Nanos) -> Ruling {
        let allowed = allowed(wcet);
        if used <= allowed {
            // Written only when it matters, since every core shares this cache line.
            if self.debt + self.current.excess > Nanos::ZERO {
                self.current.unused += allowed - used;
            }
            return Ruling::default();
        }
        // Capped, so that one jump of the clock cannot contain a dag-job; a second excess can.
        self.current.excess += self.lag.min(used - allowed);
        let excess = self.current.excess;
        let is_noticeable = self.debt + excess > self.lag || used - allowed > REPORTED_EXCESS;
        self.rule(is_noticeable, excess > self.lag)
    }

    fn rule(&mut self, reports: bool, contains: bool) -> Ruling {
        let DagJob { is_reported, is_contained, .. } = &mut self.current;
        Ruling {
            reports: reports && !std::mem::replace(is_reported, true),
            contains: contains && self.may_contain && !std::mem::replace(is_contained, true),
        }
    }

    /// Cancels the debt, which may not be the task's own doing.
    pub(crate) fn forgive(&mut self) {
        self.debt = Nanos::ZERO;
    }

    /// The dag-job has ended. What it took unnoticed at full rank is a debt, which later dag-jobs
    /// repay with what they leave of their budgets, or with all of it if they begin demoted.
    pub(crate) fn end(&mut self) {
        let DagJob { began_demoted, is_contained, excess, unused, .. } = self.current;
        self.debt = if began_demoted {
            self.debt - allowed(self.volume)
        } else {
            self.debt + if is_contained { self.lag } else { excess.min(self.lag) } - unused
        };
    }
}
