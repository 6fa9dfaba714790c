//! What ties a task's triggers to the version of it that has the releases now.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::{Fired, Refusal};
use crate::grow_list::GrowList;
use crate::scheduler::Slot;

/// Is given the [bank](Lease::bank) and the number of an accepted trigger's dag-job. It must do no
/// more than move the payload.
pub(crate) type Store<'a> = &'a mut dyn FnMut(usize, u64);

/// What a trigger needs of the executor.
pub(crate) trait Releaser: Send + Sync {
    /// Accepts a trigger or says why not. If it accepts, it calls `store` under the scheduler's lock.
    fn fire_through(&self, link: &Link, store: Store) -> Result<Fired, Refusal>;
}

/// Adds a bank with this many places for payloads.
pub(super) type Allocate = Box<dyn Fn(usize) + Send>;

#[derive(Default)]
struct Banks {
    allocate: Option<Allocate>,
    /// Each one's size, and what its lease holds.
    all: Vec<(usize, Arc<()>)>,
}

/// One version's sole use of a bank of payloads.
pub(crate) struct Lease {
    pub(crate) bank: usize,
    _held: Arc<()>,
}

#[derive(Default)]
pub(crate) struct Link {
    /// The runtimes that have admitted the task. Only the last can have it now.
    engines: GrowList<Weak<dyn Releaser>>,
    /// Changed and read under the scheduler's lock. Another task may have the slot by now.
    slot: AtomicUsize,
    /// Which of the runtime's locks that is.
    home: AtomicUsize,
    banks: Mutex<Banks>,
}

impl Link {
    pub(crate) fn connect(&self, engine: Weak<dyn Releaser>) {
        if !self.engines.iter().last().is_some_and(|last| last.ptr_eq(&engine)) {
            self.engines.push(engine);
        }
    }

    pub(super) fn engine(&self) -> Option<Arc<dyn Releaser>> {
        self.engines.iter().last()?.upgrade()
    }

    pub(crate) fn slot(&self) -> Slot {
        Slot::new(self.slot.load(Relaxed))
    }

    pub(crate) fn home(&self) -> usize {
        self.home.load(Relaxed)
    }

    pub(crate) fn point_to(&self, slot: Slot, home: usize) {
        self.home.store(home, Relaxed);
        self.slot.store(slot.index(), Relaxed);
    }

    pub(super) fn carry_payloads(&self, allocate: Allocate) {
        self.banks.lock().allocate = Some(allocate);
    }

    pub(crate) fn carries_payloads(&self) -> bool {
        self.banks.lock().allocate.is_some()
    }

    /// A bank with at least this many places, which is allocated if none is free.
    pub(crate) fn lease(&self, places: usize) -> Lease {
        let Banks { allocate, all } = &mut *self.banks.lock();
        let is_free =
            |(size, held): &mut (usize, Arc<()>)| *size >= places && Arc::get_mut(held).is_some();
        let bank = all.iter_mut().position(is_free).unwrap_or_else(|| {
            // Rounded after the first, so that a backlog that keeps growing makes few banks.
            let size = if all.is_empty() { places } else { places.next_power_of_two() };
            allocate.iter().for_each(|allocate| allocate(size));
            all.push((size, Arc::default()));
            all.len() - 1
        });
        Lease { bank, _held: all[bank].1.clone() }
    }
}
