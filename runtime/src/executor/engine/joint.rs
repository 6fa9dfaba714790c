//! What the domains of a task that is split over cores share about its dag-job in progress.
//!
//! The home writes it before the scheduler shows the dag-job to the other lanes, and no lane touches it
//! once it has shown its own end.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};

use crossbeam::utils::CachePadded;

use crate::budget::Standing;
use crate::model::{CoreId, Nanos, Trouble};

#[derive(Default)]
pub(super) struct Joint {
    /// Those of its lanes, the home first.
    pub(super) cores: Box<[CoreId]>,
    number: AtomicU64,
    was_queued: AtomicBool,
    has_started: AtomicBool,
    standing: AtomicU8,
    troubles: AtomicU8,
    /// By lane: when its last subtask so far ended.
    ends: Box<[CachePadded<AtomicU64>]>,
}

impl Joint {
    pub(super) fn new(cores: &[CoreId]) -> Self {
        let ends = cores.iter().map(|_| CachePadded::default()).collect();
        Self { cores: cores.into(), ends, ..Self::default() }
    }

    pub(super) fn begin(&self, number: u64, was_queued: bool, standing: Standing) {
        self.number.store(number, Relaxed);
        self.was_queued.store(was_queued, Relaxed);
        self.has_started.store(false, Relaxed);
        self.standing.store(standing.0, Relaxed);
        self.troubles.store(0, Relaxed);
    }

    /// The dag-job's number, and whether it waited in a backlog.
    pub(super) fn begun(&self) -> (u64, bool) {
        (self.number.load(Relaxed), self.was_queued.load(Relaxed))
    }

    /// Returns whether this is the first of its subtasks to start.
    pub(super) fn start(&self) -> bool {
        !self.has_started.swap(true, AcqRel)
    }

    pub(super) fn standing(&self) -> Standing {
        Standing(self.standing.load(Acquire))
    }

    /// Returns whether any of it is news.
    pub(super) fn add_standing(&self, standing: Standing) -> bool {
        standing.0 & !self.standing.fetch_or(standing.0, AcqRel) != 0
    }

    pub(super) fn has(&self, trouble: Trouble) -> bool {
        self.troubles.load(Acquire) & trouble.bit() != 0
    }

    /// Returns whether it is news.
    pub(super) fn add_trouble(&self, trouble: Trouble) -> bool {
        self.troubles.fetch_or(trouble.bit(), AcqRel) & trouble.bit() == 0
    }

    #[inline]
    pub(super) fn note_end(&self, lane: usize, now: Nanos) {
        self.ends[lane].store(now.0, Relaxed);
    }

    /// Once every lane has ended: when the last subtask did.
    pub(super) fn ended_at(&self) -> Nanos {
        Nanos(self.ends.iter().map(|end| end.load(Relaxed)).max().unwrap_or(0))
    }
}
