//! A channel's samples, without their type. No end ever waits for another, and none copies a sample.
//!
//! A writer owns *spare* slots, fills one in place, and publishes it in exchange for a free one.
//!
//! # The latest sample
//!
//! 1. A reader marks its seat as *wanted*, reads `latest`, and puts that in the seat unless the writer
//!    has put something there first. Subtasks that share the seat all get what is in it.
//! 2. A writer replaces `latest`, and puts its sample into every seat that is wanted.
//! 3. Both change `written` in between. So either the writer sees the mark, or the reader the new sample.
//!    Without that, a reader could settle on a slot that the writer has just taken as free.
//! 4. Each seat brings one slot and holds at most one. So of those and the sample that was just
//!    replaced, one is always free.
//!
//! # A queue
//!
//! A ring has the samples from `consumed` to `written`, and free slots in its other places. A reader
//! takes all that are there, reads them in place, and gives them up together.
//!
//! # Ends that overlap
//!
//! While one task takes over from another, a channel can have two writers, or a queue two readers.
//! A writer that finds another in the midst of publishing drops its samples, and so does one that a
//! later writer has superseded. A reader that finds the queue taken sees it empty.

mod bell;
mod reading;
mod supply;
mod waiter;
mod writing;

use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::{Arc, Mutex};

use super::slot::{Slot, Stamp};
use super::sys;
use crate::model::Channel;
pub(crate) use bell::{Bell, Listener};
use reading::Seat;
pub(crate) use reading::{ReadEnd, Taken};
use supply::Supply;
pub(crate) use supply::{Allocate, Holder, JoinError};
use sys::{AtomicBool, AtomicPtr, AtomicU64, GrowList};
pub(crate) use writing::WriteEnd;

pub(crate) struct Store {
    channel: Channel,
    /// Null in a queue.
    latest: AtomicPtr<Slot>,
    /// Empty unless it is a queue.
    ring: Box<[AtomicPtr<Slot>]>,
    written: AtomicU64,
    consumed: AtomicU64,
    /// The seat that has taken samples of the queue.
    taker: AtomicPtr<Seat>,
    is_publishing: AtomicBool,
    newest_writer: AtomicU64,
    dropped: AtomicU64,
    /// It orders nothing, so loom need not see it.
    passed_over: std::sync::atomic::AtomicU64,
    seats: GrowList<Arc<Seat>>,
    /// The time in a stepper, or zero.
    pub(crate) virtual_now: std::sync::atomic::AtomicU64,
    /// It owns every slot, and frees none before the store goes.
    supply: Mutex<Supply>,
}

impl Store {
    /// # Errors
    ///
    /// Those of `allocate`.
    pub(crate) fn new(channel: Channel, allocate: Allocate) -> Result<Arc<Self>, String> {
        let mut supply = Supply::new(allocate);
        let slots = supply.slots(channel.queue().unwrap_or(1))?;
        let (latest, ring) = match channel.queue() {
            None => (slots[0].load(Relaxed), Box::default()),
            Some(_) => (ptr::null_mut(), slots),
        };
        let [written, consumed, newest_writer, dropped] = [0; 4].map(AtomicU64::new);
        Ok(Arc::new(Self {
            channel,
            latest: AtomicPtr::new(latest),
            ring,
            written,
            consumed,
            taker: AtomicPtr::new(ptr::null_mut()),
            is_publishing: AtomicBool::new(false),
            newest_writer,
            dropped,
            passed_over: 0.into(),
            seats: GrowList::default(),
            virtual_now: 0.into(),
            supply: Mutex::new(supply),
        }))
    }

    pub(crate) fn channel(&self) -> &Channel {
        &self.channel
    }

    /// How many samples have been published.
    pub(crate) fn written(&self) -> u64 {
        self.written.load(Acquire)
    }

    /// How many were written and not published.
    pub(crate) fn dropped(&self) -> u64 {
        self.dropped.load(Relaxed)
    }

    /// How many latest samples were replaced before a reader had them, for all readers together.
    pub(crate) fn passed_over(&self) -> u64 {
        self.passed_over.load(Relaxed)
    }

    #[inline]
    fn is_queue(&self) -> bool {
        !self.ring.is_empty()
    }

    #[inline]
    fn place(&self, position: u64) -> &AtomicPtr<Slot> {
        &self.ring[(position % self.ring.len() as u64) as usize]
    }

    /// `pointer` is one that the supply has given.
    #[inline]
    fn slot(&self, pointer: *mut Slot) -> &Slot {
        // SAFETY: the supply keeps its slots in place for as long as the store lives.
        unsafe { &*pointer }
    }
}
