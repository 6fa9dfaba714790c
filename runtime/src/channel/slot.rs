//! One sample's place, and what travels with it.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use crate::model::{Nanos, limits};

/// Whoever has the slot to itself writes it, and the store's protocol orders that before any reading.
pub(crate) struct Slot {
    /// Whatever the store's allocator has given for it.
    pub(crate) value: *mut (),
    /// From one. It is zero in a slot that has never been published.
    pub(super) number: AtomicU64,
    pub(super) origin: AtomicU64,
    /// The last publication at which a reader was found to hold it.
    pub(super) held_at: AtomicU64,
    pub(crate) stamps: Stamps,
}

// SAFETY: the slot itself never follows the pointer.
unsafe impl Send for Slot {}
// SAFETY: as above.
unsafe impl Sync for Slot {}

impl Slot {
    pub(super) fn new(value: *mut ()) -> Self {
        let (number, origin, held_at, stamps) = Default::default();
        Self { value, number, origin, held_at, stamps }
    }

    #[inline]
    pub(crate) fn number(&self) -> u64 {
        self.number.load(Relaxed)
    }

    #[inline]
    pub(crate) fn origin(&self) -> Nanos {
        Nanos(self.origin.load(Relaxed))
    }
}

/// A chain's id, and the release of its first task's dag-job that some data descends from.
pub(crate) type Stamp = (u64, Nanos);

/// A [`Stamp`] for each chain that leads through a sample or a frame.
#[derive(Default)]
pub(crate) struct Stamps {
    count: AtomicUsize,
    all: [[AtomicU64; 2]; limits::CHAINS_A_TASK],
}

impl Stamps {
    pub(crate) fn of(&self, chain: u64) -> Option<Nanos> {
        let mut all = self.all.iter().take(self.count.load(Relaxed));
        all.find(|[id, _]| id.load(Relaxed) == chain).map(|[_, origin]| Nanos(origin.load(Relaxed)))
    }

    #[inline]
    pub(crate) fn set(&self, stamps: &[Stamp]) {
        for ([id, origin], stamp) in self.all.iter().zip(stamps) {
            id.store(stamp.0, Relaxed);
            origin.store(stamp.1.0, Relaxed);
        }
        self.count.store(stamps.len(), Relaxed);
    }
}
