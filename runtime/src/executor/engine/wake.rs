//! Where each of the engine's threads sleeps, and the wake-ups that a turn leaves for after it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};

use super::batch::Cursor;
use super::config::Config;
use super::parker::Parker;
use super::sys;
use super::workers::WorkerId;
use crate::model::{CoreId, Nanos};
use crate::scheduler::Slot;

/// Room for a turn that wakes every one of 100 cores. Any more are woken under the lock.
const MOST_DEFERRED: usize = 256;

/// One of the engine's threads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Sleeper {
    Worker(WorkerId),
    Timer(CoreId),
    Helper(CoreId),
    Sampler(CoreId),
    Poller(Slot),
    Guard,
}

/// A worker reads its parker or writes its cursor all the time, so each has a cache line.
#[derive(Default)]
#[repr(align(64))]
struct Padded(Parker, Cursor);

#[repr(align(64))]
struct Timer {
    parker: Parker,
    due: AtomicU64,
    /// Another domain has asked for a turn.
    is_rung: sys::AtomicBool,
}

/// They live as long as the engine, so a wake-up that is delivered late touches no freed memory.
pub(super) struct Parkers {
    workers: Box<[Padded]>,
    timers: Box<[Timer]>,
    helpers: Box<[Parker]>,
    samplers: Box<[Parker]>,
    pollers: Box<[Parker]>,
    guard: Parker,
}

impl Parkers {
    pub(super) fn new(config: &Config) -> Self {
        fn many<T: Default>(count: usize) -> Box<[T]> {
            (0..count).map(|_| T::default()).collect()
        }
        let timer = |_| Timer {
            parker: Parker::default(),
            due: AtomicU64::new(Nanos::NEVER.0),
            is_rung: sys::AtomicBool::new(false),
        };
        Self {
            workers: many(config.max_workers()),
            timers: config.cpus.iter().map(timer).collect(),
            helpers: many(config.cpus.len()),
            samplers: many(config.cpus.len()),
            pollers: many(config.slots),
            guard: Parker::default(),
        }
    }

    #[inline]
    pub(super) fn of(&self, sleeper: Sleeper) -> &Parker {
        match sleeper {
            Sleeper::Worker(id) => &self.workers[id.index()].0,
            Sleeper::Timer(core) => &self.timers[core.index()].parker,
            Sleeper::Helper(core) => &self.helpers[core.index()],
            Sleeper::Sampler(core) => &self.samplers[core.index()],
            Sleeper::Poller(slot) => &self.pollers[slot.index()],
            Sleeper::Guard => &self.guard,
        }
    }

    #[inline]
    pub(super) fn cursor(&self, id: WorkerId) -> &Cursor {
        &self.workers[id.index()].1
    }

    /// Has the timer thread take a turn when it next wakes.
    pub(super) fn ring_timer(&self, core: CoreId) {
        self.timers[core.index()].is_rung.swap(true, AcqRel);
    }

    /// The timer thread reads this when it next wakes, so for a sooner time it must be woken.
    pub(super) fn set_timer(&self, core: CoreId, at: Nanos) {
        self.timers[core.index()].due.store(at.0, Release);
    }

    /// Sleeps until `core`'s timer is due or rung. Following it as it moves takes no lock.
    pub(super) fn await_timer(&self, core: CoreId) {
        let timer = &self.timers[core.index()];
        while !timer.is_rung.swap(false, AcqRel)
            && let due = Nanos(timer.due.load(Acquire))
            && due > sys::now()
        {
            timer.parker.sleep(due);
        }
    }
}

/// Threads that a turn has notified, and whose system calls are still to be made.
pub(super) struct Deferred {
    sleepers: [Sleeper; MOST_DEFERRED],
    count: usize,
}

impl Deferred {
    pub(super) fn new() -> Self {
        Self { sleepers: [Sleeper::Guard; MOST_DEFERRED], count: 0 }
    }

    /// Returns whether there was room.
    pub(super) fn push(&mut self, sleeper: Sleeper) -> bool {
        let has_room = self.sleepers.get_mut(self.count).map(|place| *place = sleeper).is_some();
        self.count += usize::from(has_room);
        has_room
    }

    pub(super) fn pop(&mut self) -> Option<Sleeper> {
        self.count = self.count.checked_sub(1)?;
        Some(self.sleepers[self.count])
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.count == 0
    }

    pub(super) fn copy_from(&mut self, other: &Self) {
        self.count = other.count;
        self.sleepers[..self.count].copy_from_slice(&other.sleepers[..other.count]);
    }

    pub(super) fn deliver(&mut self, parkers: &Parkers) {
        let count = std::mem::take(&mut self.count);
        self.sleepers[..count].iter().for_each(|&sleeper| parkers.of(sleeper).deliver());
    }
}
