//! A channel as a reader and a writer see it, for the length of one call.

use std::fmt;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::slot::Slot;
use super::store::{Taken, WriteEnd};
use crate::linux::clock;

/// Whether a reader has something new.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(clippy::exhaustive_enums, reason = "there is no fourth case")]
pub enum Freshness {
    /// Nothing has been written yet.
    NeverWritten,
    /// Nothing has been written since this task's last dag-job read the channel.
    Stale,
    /// It has not had this before.
    Fresh,
}

impl Freshness {
    pub(super) fn of(number: u64, seen: u64) -> Self {
        match number {
            0 => Self::NeverWritten,
            _ if number > seen => Self::Fresh,
            _ => Self::Stale,
        }
    }
}

/// One sample, which dereferences to its value.
pub struct Sample<'a, T> {
    slot: &'a Slot,
    seen: u64,
    value: PhantomData<&'a T>,
}

impl<'a, T> Sample<'a, T> {
    /// # Safety
    ///
    /// `taken` is of a store of `T` that is no queue, and is not given back within `'a`.
    #[inline]
    pub(crate) unsafe fn latest(taken: Taken<'a>) -> Self {
        let slot = taken.newest().expect("there is always a latest value");
        Self { slot, seen: taken.seen, value: PhantomData }
    }

    /// The value, unless nothing has been written yet.
    pub fn get(&self) -> Option<&'a T> {
        (self.number() > 0).then(|| self.value())
    }

    /// The value, if it is [fresh](Freshness::Fresh).
    pub fn fresh(&self) -> Option<&'a T> {
        (self.freshness() == Freshness::Fresh).then(|| self.value())
    }

    /// Whether the reader has had it before.
    pub fn freshness(&self) -> Freshness {
        Freshness::of(self.number(), self.seen)
    }

    /// Its number in the channel, from one. The value from before the first write has zero.
    pub fn number(&self) -> u64 {
        self.slot.number()
    }

    /// How many samples were replaced unread, between the reader's last and this one.
    pub fn passed_over(&self) -> u64 {
        self.number().saturating_sub(self.seen + 1)
    }

    /// Where its data began: the nominal release of the dag-job that wrote it or, if
    /// [chains](crate::model::Chain) lead through that, the earliest release of their first tasks
    /// that it descends from. From a [`Writer`](super::Writer), when it was written.
    pub fn origin(&self) -> Option<Instant> {
        (self.number() > 0).then(|| clock::instant(self.slot.origin()))
    }

    #[inline]
    fn value(&self) -> &'a T {
        // SAFETY: the slot has a `T`, and no writer gets it while it is taken.
        unsafe { &*self.slot.value.cast() }
    }
}

impl<T> Deref for Sample<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        self.value()
    }
}

impl<T> Clone for Sample<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Sample<'_, T> {}

impl<T: fmt::Debug> fmt::Debug for Sample<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Sample").field(&self.number()).field(self.value()).finish()
    }
}

/// All that a queue held when it was read, oldest first.
pub struct Samples<'a, T> {
    taken: Taken<'a>,
    values: PhantomData<&'a T>,
}

impl<'a, T> Samples<'a, T> {
    /// # Safety
    ///
    /// `taken` is of a store of `T`, and is not given back within `'a`.
    pub(crate) unsafe fn new(taken: Taken<'a>) -> Self {
        Self { taken, values: PhantomData }
    }

    /// How many there are.
    pub fn len(&self) -> usize {
        self.taken.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Fresh unless there are none.
    pub fn freshness(&self) -> Freshness {
        Freshness::of(self.taken.number(), self.taken.seen)
    }

    /// The one at `index`.
    pub fn get(&self, index: usize) -> Option<Sample<'a, T>> {
        let slot = self.taken.get(index)?;
        Some(Sample { slot, seen: slot.number() - 1, value: PhantomData })
    }

    /// Each of them.
    pub fn iter(&self) -> impl Iterator<Item = Sample<'a, T>> + use<'_, 'a, T> {
        (0..self.len()).filter_map(|index| self.get(index))
    }
}

impl<T: fmt::Debug> fmt::Debug for Samples<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter()).finish()
    }
}

/// The next sample of a [`Latest`](super::Latest), to fill in place. It holds some older value, not
/// always the last one, so overwrite all of it that matters.
pub struct Draft<'a, T: ?Sized> {
    value: &'a mut T,
    /// How many samples will be published.
    count: &'a AtomicUsize,
}

impl<'a, T: ?Sized> Draft<'a, T> {
    #[inline]
    pub(crate) fn new(value: &'a mut T, count: &'a AtomicUsize) -> Self {
        Self { value, count }
    }

    /// Publishes nothing in this dag-job, so that readers find the last sample stale.
    pub fn discard(self) {
        self.count.store(0, Relaxed);
    }
}

impl<T: ?Sized> Deref for Draft<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        self.value
    }
}

impl<T: ?Sized> DerefMut for Draft<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        self.value
    }
}

impl<T: fmt::Debug + ?Sized> fmt::Debug for Draft<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Draft").field(&&*self.value).finish()
    }
}

/// The samples that a dag-job adds to a [`Queue`](super::Queue).
pub struct Drafts<'a, T> {
    end: &'a WriteEnd,
    count: &'a AtomicUsize,
    values: PhantomData<&'a mut T>,
}

impl<'a, T> Drafts<'a, T> {
    /// # Safety
    ///
    /// `end` is of a store of `T`. Within `'a` it publishes nothing, `count` only rises, and nobody
    /// uses the spares from `count` on but through that.
    pub(crate) unsafe fn new(end: &'a WriteEnd, count: &'a AtomicUsize) -> Self {
        Self { end, count, values: PhantomData }
    }

    /// Adds a sample, which `fill` writes in place over some older value. Once the dag-job has added as
    /// many as the queue has places, this only counts it as dropped, and returns false.
    pub fn push_with(&mut self, fill: impl FnOnce(&mut T)) -> bool {
        let spare = self.end.spare(self.count.fetch_add(1, Relaxed));
        // SAFETY: the slot has a `T`, and no other call gets the same count.
        spare.map(|slot| fill(unsafe { &mut *slot.value.cast() })).is_some()
    }

    /// The same for a value that is there already. The older one is dropped here.
    pub fn push(&mut self, value: T) -> bool {
        self.push_with(|place| *place = value)
    }
}

impl<T> fmt::Debug for Drafts<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Drafts").finish_non_exhaustive()
    }
}
