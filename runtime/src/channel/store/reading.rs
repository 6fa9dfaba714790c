//! A reader's side of the protocol.

use std::ops::Range;
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::time::Duration;

use super::sys::{AtomicBool, AtomicPtr, AtomicU64};
use super::waiter::Waiter;
use super::{Bell, Holder, JoinError, Slot, Store, WriteEnd};

pub(super) const WANTED: *mut Slot = ptr::dangling_mut();
const NOT_TAKEN: u64 = u64::MAX;

/// A reader's place in a store. It outlasts the reader, for the next one.
pub(super) struct Seat {
    /// Null, [`WANTED`] or the latest sample as it was.
    pub(super) held: AtomicPtr<Slot>,
    /// The slot that this seat adds to the store, or one that a writer has left in its place.
    pub(super) parked: AtomicPtr<Slot>,
    /// The end of what it has taken of a queue.
    until: AtomicU64,
    /// The number of the last sample that it has given back.
    seen: AtomicU64,
    /// Only samples of the writer with this rank, or of a later one, are news.
    awaited_writer: AtomicU64,
    is_occupied: AtomicBool,
    pub(super) bell: Bell,
    /// One for all threads that ever have the seat, since the bell keeps each listener.
    waiter: Arc<Waiter>,
}

/// The subtasks of one task share one, and so do that task's versions.
pub(crate) struct ReadEnd {
    store: Arc<Store>,
    seat: Arc<Seat>,
}

/// What a reader has, until it gives that back.
#[derive(Clone)]
pub(crate) struct Taken<'a> {
    store: &'a Store,
    latest: *mut Slot,
    positions: Range<u64>,
    /// The number of the last sample that the reader had before.
    pub(crate) seen: u64,
}

impl<'a> Taken<'a> {
    /// One for the latest sample, even if that is the value from before any write.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        (self.positions.end - self.positions.start) as usize
    }

    #[inline]
    pub(crate) fn get(&self, index: usize) -> Option<&'a Slot> {
        let position = self.positions.clone().nth(index)?;
        let queued = || self.store.place(position).load(Relaxed);
        Some(self.store.slot(if self.latest.is_null() { queued() } else { self.latest }))
    }

    #[inline]
    pub(crate) fn newest(&self) -> Option<&'a Slot> {
        self.get(self.len().checked_sub(1)?)
    }

    /// The number of the newest sample that the reader has ever had.
    pub(crate) fn number(&self) -> u64 {
        self.newest().map_or(self.seen, Slot::number)
    }
}

impl ReadEnd {
    /// For an ordinary thread. Returns whether there is news, as soon as there is or after `limit`.
    pub(crate) fn wait(&self, limit: Duration) -> bool {
        self.seat.waiter.wait(self, limit)
    }

    pub(crate) fn join(store: &Arc<Store>, holder: Holder) -> Result<Self, JoinError> {
        let mut supply = store.supply();
        supply.queue_readers.check(holder)?;
        let seat = match store.seats.iter().find(|seat| !seat.is_occupied.load(Relaxed)) {
            Some(seat) => seat.clone(),
            None => {
                let parked = match store.is_queue() {
                    true => ptr::null_mut(),
                    false => supply.slots(1).map_err(JoinError::NoMemory)?[0].load(Relaxed),
                };
                let seat = Arc::new(Seat {
                    held: AtomicPtr::new(ptr::null_mut()),
                    parked: AtomicPtr::new(parked),
                    until: AtomicU64::new(NOT_TAKEN),
                    seen: AtomicU64::new(0),
                    awaited_writer: AtomicU64::new(0),
                    is_occupied: AtomicBool::new(false),
                    bell: Bell::default(),
                    waiter: Arc::default(),
                });
                store.seats.push(seat.clone());
                seat
            }
        };
        seat.is_occupied.store(true, Relaxed);
        seat.awaited_writer.store(0, Relaxed);
        seat.seen.store(store.consumed.load(Relaxed), Relaxed);
        if store.is_queue() {
            supply.queue_readers.enter(holder);
        }
        Ok(Self { store: store.clone(), seat })
    }

    #[inline]
    pub(crate) fn store(&self) -> &Arc<Store> {
        &self.store
    }

    pub(crate) fn bell(&self) -> &Bell {
        &self.seat.bell
    }

    /// Whether there is a sample that it has not had. After arming the bell, either this says so or
    /// the bell rings.
    pub(crate) fn has_news(&self) -> bool {
        let had = if self.store.is_queue() { &self.store.consumed } else { &self.seat.seen };
        self.store.written.fetch_add(0, AcqRel) > had.load(Relaxed)
            && self.store.newest_writer.load(Relaxed) >= self.seat.awaited_writer.load(Relaxed)
    }

    /// It has no news until `writer` has published. What is there can still be taken.
    pub(crate) fn await_first_of(&self, writer: &WriteEnd) {
        self.seat.awaited_writer.store(writer.rank, Relaxed);
    }

    /// Any number of threads may call it at once, and all get the same until it is given back.
    #[inline]
    pub(crate) fn take(&self) -> Taken<'_> {
        if self.store.is_queue() {
            return self.queued(self.settle_on_queued());
        }
        let (store, held) = (&*self.store, &self.seat.held);
        let slot = match held.compare_exchange(ptr::null_mut(), WANTED, AcqRel, Acquire) {
            Err(slot) if slot != WANTED => slot,
            _ => {
                store.written.fetch_add(0, AcqRel);
                let latest = store.latest.load(Acquire);
                held.compare_exchange(WANTED, latest, AcqRel, Acquire).err().unwrap_or(latest)
            }
        };
        self.latest(slot)
    }

    /// What it has taken, if that is settled.
    pub(crate) fn taken(&self) -> Option<Taken<'_>> {
        if self.store.is_queue() {
            let until = Some(self.seat.until.load(Acquire)).filter(|&until| until != NOT_TAKEN);
            return until.map(|until| self.queued(until));
        }
        let slot = self.seat.held.load(Acquire);
        (!slot.is_null() && slot != WANTED).then(|| self.latest(slot))
    }

    /// Nobody may be taking or reading meanwhile, or read afterwards what was taken before.
    #[inline]
    pub(crate) fn give_back(&self) {
        let Some(taken) = self.taken() else { return };
        let (store, seat) = (&*self.store, &*self.seat);
        seat.seen.store(taken.number(), Relaxed);
        if !store.is_queue() {
            if let passed_over @ 1.. = taken.number().saturating_sub(taken.seen + 1) {
                store.passed_over.fetch_add(passed_over, Relaxed);
            }
            return seat.held.store(ptr::null_mut(), Release);
        }
        seat.until.store(NOT_TAKEN, Relaxed);
        if taken.len() > 0 {
            store.consumed.store(taken.positions.end, Release);
        }
        if store.taker.load(Relaxed) == self.address() {
            store.taker.store(ptr::null_mut(), Release);
        }
    }

    fn settle_on_queued(&self) -> u64 {
        let (store, me) = (&*self.store, self.address());
        let other = store.taker.compare_exchange(ptr::null_mut(), me, AcqRel, Acquire).err();
        let end = if other.is_none_or(|it| it == me) { store.written.load(Acquire) } else { 0 };
        self.seat.until.compare_exchange(NOT_TAKEN, end, AcqRel, Acquire).err().unwrap_or(end)
    }

    #[inline]
    fn latest(&self, latest: *mut Slot) -> Taken<'_> {
        Taken { store: &self.store, latest, positions: 0..1, seen: self.seat.seen.load(Relaxed) }
    }

    fn queued(&self, until: u64) -> Taken<'_> {
        let positions = self.store.consumed.load(Relaxed).min(until)..until;
        Taken { positions, ..self.latest(ptr::null_mut()) }
    }

    fn address(&self) -> *mut Seat {
        Arc::as_ptr(&self.seat).cast_mut()
    }
}

impl Drop for ReadEnd {
    fn drop(&mut self) {
        self.give_back();
        self.seat.bell.disarm();
        let mut supply = self.store.supply();
        self.seat.is_occupied.store(false, Relaxed);
        supply.queue_readers.leave();
    }
}
