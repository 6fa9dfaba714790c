//! The recent departures from what the analysis assumes, as the trace shows them.

use std::collections::VecDeque;

use crate::model::Nanos;

const CAPACITY: usize = 4096;
/// The longest that a subtask runs past its WCET before a punctual executor contains it.
pub(super) const MOST_SPILL: Nanos = Nanos::micros(1500);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// A timer fired late. The disturbance fills its interval.
    LateTimer,
    /// A ready subtask waited for an idle core. The disturbance fills its interval.
    LateWorker,
    /// A subtask had a core for longer than its CPU clock says, and never slept.
    Stolen,
    /// The same, but its thread slept: it blocked, or the process was stopped.
    Slept,
    /// A subtask's CPU clock passed its WCET, and the executor called that an overrun.
    Overrun {
        /// Its time on a core that the CPU clock did not count.
        uncounted: Nanos,
    },
    /// The same, but the subtask knew that it had not used that time.
    Charged,
}

/// The subtask that a disturbance befell.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Owner {
    pub(super) task: usize,
    pub(super) job: u64,
    pub(super) node: usize,
    /// Its scheduling deadline, or under lanes its step's close: only dag-jobs with that or a later one can suffer.
    pub(super) rank: Nanos,
    /// The most that other tasks can have suffered before it was demoted.
    pub(super) spill: Nanos,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Disturbance {
    pub(super) kind: Kind,
    pub(super) from: Nanos,
    /// [`Nanos::NEVER`] while the subtask has not ended.
    pub(super) to: Nanos,
    pub(super) amount: Nanos,
    pub(super) core: usize,
    pub(super) owner: Option<Owner>,
}

#[derive(Clone)]
pub(super) struct Disturbances {
    /// In order of their ends.
    ended: VecDeque<Disturbance>,
    /// Overruns that were reported while they went on: at most one for each task.
    ongoing: Vec<Disturbance>,
}

impl Disturbances {
    pub(super) fn new() -> Self {
        Self { ended: VecDeque::with_capacity(CAPACITY), ongoing: Vec::new() }
    }

    pub(super) fn push(&mut self, disturbance: Disturbance) {
        if disturbance.to == Nanos::NEVER {
            return self.ongoing.push(disturbance);
        }
        if self.ended.len() == CAPACITY {
            self.ended.pop_front();
        }
        self.ended.push_back(disturbance);
    }

    /// Forgets the overrun that `task` was in the middle of.
    pub(super) fn end_ongoing(&mut self, task: usize) {
        self.ongoing.retain(|overrun| overrun.owner.is_none_or(|owner| owner.task != task));
    }

    /// From now on the overrun that `task` is in the middle of harms no one else.
    pub(super) fn contain_ongoing(&mut self, task: usize) {
        let owners = self.ongoing.iter_mut().filter_map(|overrun| overrun.owner.as_mut());
        owners.filter(|owner| owner.task == task).for_each(|owner| owner.spill = MOST_SPILL);
    }

    /// Those that touch the time from `from` to `to`.
    pub(super) fn during(&self, from: Nanos, to: Nanos) -> impl Iterator<Item = &Disturbance> {
        let recent = self.ended.range(self.ended.partition_point(|each| each.to < from)..);
        recent.chain(&self.ongoing).filter(move |each| each.from <= to)
    }
}

/// Intervals of time, in which overlaps count once.
pub(super) struct Union(Vec<(Nanos, Nanos)>);

impl Union {
    pub(super) fn of<'a>(disturbances: impl Iterator<Item = &'a Disturbance>) -> Self {
        let mut intervals: Vec<_> = disturbances.map(|each| (each.from, each.to)).collect();
        intervals.sort_unstable();
        intervals.dedup_by(|next, kept| {
            let overlaps = next.0 <= kept.1;
            if overlaps {
                kept.1 = kept.1.max(next.1);
            }
            overlaps
        });
        Self(intervals)
    }

    /// How much of the time from `from` to `to` it covers.
    pub(super) fn within(&self, from: Nanos, to: Nanos) -> Nanos {
        let later = &self.0[self.0.partition_point(|&(_, end)| end < from)..];
        let touching = later.iter().take_while(|&&(start, _)| start < to);
        touching.fold(Nanos::ZERO, |sum, &(start, end)| sum + (end.min(to) - start.max(from)))
    }
}
