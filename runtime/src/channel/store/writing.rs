//! A writer's side of the protocol.

use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use super::reading::WANTED;
use super::sys::AtomicPtr;
use super::{Holder, JoinError, Slot, Stamp, Store};
use crate::model::Nanos;

/// The subtasks of one task share one, and so do that task's versions.
pub(crate) struct WriteEnd {
    store: Arc<Store>,
    /// One, or as many as the queue has places.
    spares: Box<[AtomicPtr<Slot>]>,
    /// A later writer has a higher one.
    pub(super) rank: u64,
}

impl WriteEnd {
    pub(crate) fn join(store: &Arc<Store>, holder: Holder) -> Result<Self, JoinError> {
        let mut supply = store.supply();
        supply.writers.check(holder)?;
        let spares = match supply.spares.pop() {
            Some(spares) => spares,
            None => supply.slots(store.ring.len().max(1)).map_err(JoinError::NoMemory)?,
        };
        supply.writers.enter(holder);
        supply.writers_so_far += 1;
        Ok(Self { store: store.clone(), spares, rank: supply.writers_so_far })
    }

    #[inline]
    pub(crate) fn store(&self) -> &Arc<Store> {
        &self.store
    }

    /// The slot to fill for the sample at `index` of the next publication. No reader has it.
    #[inline]
    pub(crate) fn spare(&self, index: usize) -> Option<&Slot> {
        Some(self.store.slot(self.spares.get(index)?.load(Relaxed)))
    }

    /// Publishes the first `count` spares, and returns how many there was room for. The others are
    /// dropped. Nobody may be filling any, and only one thread may call this at a time.
    #[inline]
    pub(crate) fn publish(&self, count: usize, origin: Nanos, stamps: &[Stamp]) -> usize {
        let (store, mut published) = (&*self.store, 0);
        if count > 0 && !store.is_publishing.swap(true, Acquire) {
            if store.newest_writer.load(Relaxed) <= self.rank {
                store.newest_writer.store(self.rank, Relaxed);
                published = self.exchange(count, origin, stamps);
            }
            store.is_publishing.store(false, Release);
        }
        if published < count {
            store.dropped.fetch_add((count - published) as u64, Relaxed);
        }
        published
    }

    /// Whether [`ring`](Self::ring) may have anything to do.
    #[inline]
    pub(crate) fn is_awaited(&self) -> bool {
        self.store.seats.iter().any(|seat| seat.bell.is_armed())
    }

    /// After a publication. It takes the lock of each runtime whose task it releases.
    #[inline]
    pub(crate) fn ring(&self) {
        self.store.seats.iter().filter(|it| it.bell.is_armed()).for_each(|it| it.bell.ring());
    }

    #[inline]
    fn exchange(&self, count: usize, origin: Nanos, stamps: &[Stamp]) -> usize {
        let store = &*self.store;
        let before = store.written.load(Relaxed);
        let room = match store.is_queue() {
            true => store.ring.len() - (before - store.consumed.load(Acquire)) as usize,
            false => 1,
        };
        let spares = &self.spares[..count.min(room)];
        for (position, spare) in (before..).zip(spares) {
            let (filled, slot) = (spare.load(Relaxed), store.slot(spare.load(Relaxed)));
            slot.number.store(position + 1, Relaxed);
            slot.origin.store(origin.0, Relaxed);
            slot.stamps.set(stamps);
            let place = if store.is_queue() { store.place(position) } else { &store.latest };
            spare.store(place.load(Relaxed), Relaxed);
            place.store(filled, Release);
        }
        store.written.swap(before + spares.len() as u64, AcqRel);
        if !store.is_queue() {
            self.free_spare(before + 1);
        }
        spares.len()
    }

    /// Serves the readers that want a sample, and exchanges the one that publication `number` has
    /// replaced for a free slot, if a reader holds it.
    #[inline]
    fn free_spare(&self, number: u64) {
        let (store, replaced) = (&*self.store, self.spares[0].load(Relaxed));
        let latest = store.latest.load(Relaxed);
        for seat in store.seats.iter() {
            let mut held = seat.held.load(Acquire);
            if held == WANTED {
                held = seat
                    .held
                    .compare_exchange(WANTED, latest, AcqRel, Acquire)
                    .unwrap_or_else(|it| it);
            }
            if !held.is_null() && held != WANTED {
                store.slot(held).held_at.store(number, Relaxed);
            }
        }
        let is_free = |slot| store.slot(slot).held_at.load(Relaxed) != number;
        if !is_free(replaced) {
            let seat = store.seats.iter().find(|seat| is_free(seat.parked.load(Relaxed)));
            let parked = &seat.expect("the seat that holds it holds no parked slot").parked;
            self.spares[0].store(parked.load(Relaxed), Relaxed);
            parked.store(replaced, Relaxed);
        }
    }
}

impl Drop for WriteEnd {
    fn drop(&mut self) {
        let mut supply = self.store.supply();
        supply.spares.push(std::mem::take(&mut self.spares));
        supply.writers.leave();
    }
}
