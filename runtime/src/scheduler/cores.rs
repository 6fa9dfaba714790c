//! Which job each core has, which cores are idle, and which has the worst job.
//!
//! Most decisions put a core's next job in place of its last. That writes only the core's own
//! entry: the two heaps, which all cores share, are brought up to date when they are needed.

use std::cmp::Reverse;
use std::ops::Range;

use super::{Heap, JobId, PerCore, Rank};
use crate::model::CoreId;

#[derive(Clone, Copy, Debug, Default)]
#[repr(align(64))]
struct Core {
    job: Option<(JobId, Rank)>,
    /// It is listed in `CoreTable::changed`.
    has_changed: bool,
}

#[derive(Debug)]
#[repr(C, align(64))]
pub(super) struct CoreTable {
    cores: PerCore<Core>,
    /// Idle cores, the longest idle first: this spreads the load.
    idle: Heap<u64>,
    idle_count: u64,
    /// Busy cores, the one with the worst job first, but for those in `changed`.
    busy: Heap<Reverse<Rank>>,
    changed: Vec<CoreId>,
    /// A core whose job has just ended, and that is not in `idle` yet. Last, and so on a cache line
    /// apart from the fields that most decisions only read.
    vacated: Option<CoreId>,
}

impl CoreTable {
    pub(super) fn new(cores: Range<usize>) -> Self {
        let mut idle = Heap::new(cores.end);
        cores.clone().for_each(|core| idle.set(core, core as u64));
        Self {
            vacated: None,
            idle,
            idle_count: cores.end as u64,
            busy: Heap::new(cores.end),
            changed: Vec::with_capacity(cores.len()),
            cores: PerCore::new(cores, |_| Core::default()),
        }
    }

    pub(super) fn ids(&self) -> impl Iterator<Item = CoreId> + use<> {
        self.cores.ids()
    }

    #[inline]
    pub(super) fn count(&self) -> usize {
        self.cores.count()
    }

    #[inline]
    pub(super) fn rank(&self, core: CoreId) -> Option<Rank> {
        self.cores[core].job.map(|(_, rank)| rank)
    }

    #[inline]
    pub(super) fn job(&self, core: CoreId) -> Option<JobId> {
        self.cores[core].job.map(|(job, _)| job)
    }

    #[inline]
    pub(super) fn free(&self, preferred: Option<CoreId>) -> Option<CoreId> {
        let preferred = || preferred.filter(|&core| self.job(core).is_none());
        self.vacated
            .or_else(preferred)
            .or_else(|| self.idle.peek().map(|(_, core)| CoreId::new(core)))
    }

    /// The core that has been idle longest, apart from `core`.
    pub(super) fn idle_beside(&self, core: CoreId) -> Option<CoreId> {
        let two = self.idle.peek().into_iter().chain(self.idle.second());
        two.map(|(_, other)| CoreId::new(other)).find(|&other| other != core)
    }

    /// Returns the job that the core had.
    #[inline(always)]
    pub(super) fn occupy(&mut self, core: CoreId, job: JobId, rank: Rank) -> Option<JobId> {
        if self.vacated.take_if(|vacated| *vacated == core).is_none() {
            self.idle.remove(core.index());
        }
        self.change(core, Some((job, rank)))
    }

    #[inline]
    pub(super) fn vacate(&mut self, core: CoreId) {
        self.settle();
        self.vacated = Some(core);
        self.change(core, None);
    }

    /// Lists the vacated core as idle.
    #[inline]
    pub(super) fn settle(&mut self) {
        if let Some(core) = self.vacated {
            self.vacated = None;
            self.idle.set(core.index(), self.idle_count);
            self.idle_count += 1;
        }
    }

    pub(super) fn worst(&mut self) -> Option<(Rank, CoreId)> {
        for core in self.changed.drain(..) {
            self.cores[core].has_changed = false;
            match self.cores[core].job {
                Some((_, rank)) => self.busy.set(core.index(), Reverse(rank)),
                None => self.busy.remove(core.index()),
            }
        }
        self.busy.peek().map(|(Reverse(rank), core)| (rank, CoreId::new(core)))
    }

    #[inline]
    fn change(&mut self, id: CoreId, job: Option<(JobId, Rank)>) -> Option<JobId> {
        let core = &mut self.cores[id];
        if !std::mem::replace(&mut core.has_changed, true) {
            self.changed.push(id);
        }
        std::mem::replace(&mut core.job, job).map(|(job, _)| job)
    }
}
