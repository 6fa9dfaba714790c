//! Channels whose values lie in memory that the caller manages. It is for the `dagrt` command, and may
//! change in any release.

use std::ptr;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::Freshness;
use super::store::{Store, Taken, WriteEnd};
use crate::model::Channel;

/// A value is known only by its *place*, a number that the allocator gives. Clones are the same channel.
#[derive(Clone)]
pub struct RawChannel(pub(crate) Arc<Store>);

impl RawChannel {
    /// `allocate` makes so many more values, and returns their places. It is called at admission.
    ///
    /// # Errors
    ///
    /// Those of `allocate`, for the first values.
    pub fn new(
        channel: Channel,
        mut allocate: impl FnMut(usize) -> Result<Vec<usize>, String> + Send + 'static,
    ) -> Result<Self, String> {
        let allocate = move |count| {
            Ok(allocate(count)?.into_iter().map(ptr::without_provenance_mut).collect())
        };
        Store::new(channel, Box::new(allocate)).map(Self)
    }

    /// One without values, for subtasks without code.
    pub(crate) fn blank(channel: Channel) -> Self {
        Self::new(channel, |count| Ok(vec![0; count])).expect("it needs no memory")
    }

    pub fn downgrade(&self) -> WeakChannel {
        WeakChannel(Arc::downgrade(&self.0))
    }
}

pub struct WeakChannel(std::sync::Weak<Store>);

impl WeakChannel {
    pub fn upgrade(&self) -> Option<RawChannel> {
        self.0.upgrade().map(RawChannel)
    }
}

pub struct RawSample {
    pub place: usize,
    pub number: u64,
    /// On `CLOCK_MONOTONIC`.
    pub origin_ns: u64,
}

/// What a dag-job has taken of a channel.
pub struct Reading<'a>(pub(crate) Taken<'a>);

impl Reading<'_> {
    pub fn freshness(&self) -> Freshness {
        Freshness::of(self.0.number(), self.0.seen)
    }

    /// Oldest first. The latest is one, even if nothing has been written.
    pub fn samples(&self) -> impl Iterator<Item = RawSample> {
        (0..self.0.len()).filter_map(|index| self.0.get(index)).map(|slot| RawSample {
            place: slot.value.addr(),
            number: slot.number(),
            origin_ns: slot.origin().0,
        })
    }
}

/// What a dag-job is to publish in a channel.
pub struct Writing<'a> {
    pub(crate) end: &'a WriteEnd,
    pub(crate) count: &'a AtomicUsize,
}

impl Writing<'_> {
    /// The places to fill, in order: one, or as many as the queue has.
    pub fn places(&self) -> impl Iterator<Item = usize> {
        (0..).map_while(|index| self.end.spare(index)).map(|slot| slot.value.addr())
    }

    /// Says how many a subtask has filled. For the latest sample, none discards it.
    pub fn keep(&self, count: u32) {
        match self.end.store().channel().queue() {
            Some(_) => self.count.fetch_add(count as usize, Relaxed),
            None => self.count.fetch_min(count as usize, Relaxed),
        };
    }
}
