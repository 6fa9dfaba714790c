//! How one domain tells another to look at a task. Neither takes the other's lock.
//!
//! 1. Each domain publishes who is to hear of news: its idle worker, or else how urgent its job is.
//! 2. A sender marks the slot in the receiver's mailbox, and then reads that. It wakes an idle worker,
//!    and interrupts a busy core only for what is at least as urgent as its job. So no core pays for a
//!    step that would not displace anything, which admission does not count.
//! 3. A turn that dispatches reads the mail first. If it then publishes something new, it looks at the
//!    mailbox again. With a fence on either side, the sender has seen the new or the turn sees the mail.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};

use crossbeam::utils::CachePadded;

use super::domain::Domain;
use super::sys::{self, AtomicU32, AtomicU64};
use super::turn::Turn;
use super::wake::Sleeper;
use super::workers::WorkerId;
use crate::scheduler::{Slot, Urgency};

const FOR_SLOTS: u32 = 1;
const FOR_HANDLERS: u32 = 2;
/// Some of the mail may have readied work.
const URGENT: u32 = 4;
/// Above every urgency.
const IDLE: u64 = u64::MAX - u32::MAX as u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Listener {
    Idle(WorkerId),
    Busy(Urgency),
}

impl Listener {
    fn encode(self) -> u64 {
        match self {
            Self::Idle(worker) => IDLE + worker.index() as u64,
            Self::Busy(urgency) => urgency.0.min(IDLE - 1),
        }
    }

    fn decode(word: u64) -> Self {
        match word.checked_sub(IDLE) {
            Some(worker) => Self::Idle(WorkerId::new(worker as usize)),
            None => Self::Busy(Urgency(word)),
        }
    }

    /// The core has nothing ready at full rank.
    pub(super) fn is_quiet(self) -> bool {
        !matches!(self, Self::Busy(urgency) if !urgency.is_demoted())
    }
}

pub(super) struct Mailbox {
    listener: CachePadded<AtomicU64>,
    kinds: CachePadded<AtomicU32>,
    /// A bit for each slot.
    slots: Box<[AtomicU64]>,
}

impl Mailbox {
    pub(super) fn new(slots: usize, first_worker: WorkerId) -> Self {
        Self {
            listener: AtomicU64::new(Listener::Idle(first_worker).encode()).into(),
            kinds: AtomicU32::new(0).into(),
            slots: (0..slots.div_ceil(64)).map(|_| AtomicU64::new(0)).collect(),
        }
    }

    #[inline]
    pub(super) fn has_mail(&self) -> bool {
        self.kinds.load(Relaxed) != 0
    }

    /// Other mail can lie for ever on a core that stays idle.
    pub(super) fn has_urgent_mail(&self) -> bool {
        self.kinds.load(Relaxed) & URGENT != 0
    }
}

impl Turn<'_> {
    /// Has `to` look at its part of the task in `slot`. Without an urgency, that waits for its next turn.
    pub(super) fn post(&mut self, to: &Domain, slot: Slot, urgency: Option<Urgency>) {
        to.mailbox.slots[slot.index() / 64].fetch_or(1 << (slot.index() % 64), Release);
        self.send(to, FOR_SLOTS, urgency);
    }

    /// Has `to` release the handlers that wait for it.
    pub(super) fn post_for_handlers(&mut self, to: &Domain, is_urgent: bool) {
        self.send(to, FOR_HANDLERS, is_urgent.then_some(Urgency::HIGHEST));
    }

    fn send(&mut self, to: &Domain, kind: u32, urgency: Option<Urgency>) {
        to.mailbox.kinds.fetch_or(kind | urgency.map_or(0, |_| URGENT), Release);
        let Some(urgency) = urgency else { return };
        sys::fence(SeqCst);
        match Listener::decode(to.mailbox.listener.load(Relaxed)) {
            Listener::Idle(worker) => self.wake(Sleeper::Worker(worker)),
            Listener::Busy(running) if urgency <= running => {
                self.engine.parkers.ring_timer(to.first_core());
                self.wake(Sleeper::Timer(to.first_core()));
            }
            Listener::Busy(_) => {}
        }
    }

    #[inline(always)]
    pub(super) fn read_mail(&mut self) {
        if self.is_lane && self.domain.mailbox.has_mail() {
            self.open_mail();
        }
    }

    #[inline(never)]
    fn open_mail(&mut self) {
        let mailbox = &self.domain.mailbox;
        let kinds = mailbox.kinds.swap(0, AcqRel);
        for (index, word) in mailbox.slots.iter().enumerate() {
            let mut bits = if word.load(Relaxed) == 0 { 0 } else { word.swap(0, Acquire) };
            while bits != 0 {
                self.catch_up(Slot::new(64 * index + bits.trailing_zeros() as usize));
                bits &= bits - 1;
            }
        }
        if kinds & FOR_HANDLERS != 0 {
            self.release_waiting_handlers();
        }
    }

    /// After a round of decisions. Returns whether mail has come that its sender may not have
    /// announced.
    #[inline]
    pub(super) fn publish(&mut self) -> bool {
        let core = self.domain.first_core();
        let idle = || Listener::Idle(self.state.workers.active(core));
        let listener = self.state.scheduler.urgency(core).map_or_else(idle, Listener::Busy);
        let before = std::mem::replace(&mut self.state.listener, listener);
        if listener == before {
            return false;
        }
        if before.is_quiet() {
            self.state.quiet_at = self.state.now;
        }
        self.domain.mailbox.listener.store(listener.encode(), Relaxed);
        sys::fence(SeqCst);
        self.domain.mailbox.has_mail()
    }
}
