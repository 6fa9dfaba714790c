//! Where a store's slots come from, and who has its ends. Only ordinary threads come here.

use std::ptr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, MutexGuard, PoisonError};

use super::sys::AtomicPtr;
use super::{Slot, Store};

/// Makes this many values, which it keeps for as long as it lives itself.
pub(crate) type Allocate = Box<dyn FnMut(usize) -> Result<Vec<*mut ()>, String> + Send>;

/// A runtime, which sees to it that its tasks' ends overlap only in passing, or one end outside any.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Holder(u64);

impl Holder {
    pub(crate) fn new() -> Self {
        static HOLDERS: AtomicU64 = AtomicU64::new(0);
        Self(HOLDERS.fetch_add(1, Relaxed))
    }
}

#[derive(Debug)]
pub(crate) enum JoinError {
    /// Another holder has the end, of which there is only one.
    Taken,
    NoMemory(String),
}

/// The ends of one kind, which all have one holder.
#[derive(Default)]
pub(super) struct Sole(Vec<Holder>);

impl Sole {
    pub(super) fn check(&self, holder: Holder) -> Result<(), JoinError> {
        self.0.iter().all(|&it| it == holder).then_some(()).ok_or(JoinError::Taken)
    }

    pub(super) fn enter(&mut self, holder: Holder) {
        self.0.push(holder);
    }

    pub(super) fn leave(&mut self) {
        self.0.pop();
    }
}

pub(super) struct Supply {
    allocate: Allocate,
    slots: Vec<Arc<[Slot]>>,
    /// Those of writers that have left.
    pub(super) spares: Vec<Box<[AtomicPtr<Slot>]>>,
    pub(super) writers: Sole,
    pub(super) writers_so_far: u64,
    pub(super) queue_readers: Sole,
}

impl Supply {
    pub(super) fn new(allocate: Allocate) -> Self {
        let (slots, spares, writers, writers_so_far, queue_readers) = Default::default();
        Self { allocate, slots, spares, writers, writers_so_far, queue_readers }
    }

    pub(super) fn slots(&mut self, count: usize) -> Result<Box<[AtomicPtr<Slot>]>, String> {
        let values = (self.allocate)(count)?;
        assert_eq!(values.len(), count, "an allocator makes as many values as it is asked for");
        let slots = self.slots.push_mut(values.into_iter().map(Slot::new).collect());
        Ok(slots.iter().map(|slot| AtomicPtr::new(ptr::from_ref(slot).cast_mut())).collect())
    }
}

impl Store {
    /// A value's `clone` may have panicked, which leaves the supply as it was.
    pub(super) fn supply(&self) -> MutexGuard<'_, Supply> {
        self.supply.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
