//! The operating system as loom models it. Time stands still, so a timer is either due or never
//! fires, and a lost wake-up leaves every thread asleep, which loom reports as a deadlock.

use std::cell::Cell;
use std::io;
use std::ops::{Deref, DerefMut};

use loom::sync::atomic::Ordering;
pub(super) use loom::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, fence};
use loom::sync::{Condvar, Mutex, MutexGuard};

use crate::linux::remote::RemoteThread;
use crate::model::Nanos;

type HoldUp = Option<Box<dyn FnOnce()>>;

loom::thread_local!(static BEFORE_WAKE: Cell<HoldUp> = Cell::new(None));

/// Has the calling thread run `hold_up` just before its next system call to wake another.
pub(super) fn before_next_wake(hold_up: HoldUp) {
    BEFORE_WAKE.with(|cell| cell.set(hold_up));
}

pub(super) fn now() -> Nanos {
    Nanos(1)
}

#[derive(Clone, Copy)]
pub(super) struct Stopwatch;

impl Stopwatch {
    pub(super) fn start() -> Self {
        Self
    }

    pub(super) fn elapsed(self) -> Nanos {
        Nanos::ZERO
    }
}

pub(super) fn own_cpu_time() -> Nanos {
    Nanos::ZERO
}

pub(super) fn own_sleeps() -> u64 {
    0
}

/// The tag serves only to raise priorities, which the model has none of.
pub(super) fn own_tag() -> (usize, usize) {
    (0, 0)
}

pub(super) fn set_own_tag(_: (usize, usize)) {}

pub(super) fn use_own_descriptor_table() {}

pub(super) fn find_thread(_: &RemoteThread) -> Option<Thread> {
    None
}

#[derive(Clone, Copy)]
pub(crate) struct Thread;

impl Thread {
    pub(super) fn current() -> Self {
        Self
    }

    pub(super) fn cpu_time(self) -> Nanos {
        Nanos::ZERO
    }

    pub(super) fn id(self) -> u32 {
        1
    }

    pub(super) fn has_priority(self, _: u8) -> bool {
        true
    }

    pub(super) fn is_pinned_to(self, _: &[usize]) -> bool {
        true
    }

    pub(super) fn is_asleep(_: u32) -> Option<bool> {
        None
    }

    pub(super) fn set_priority(self, _: u8) -> io::Result<()> {
        Ok(())
    }

    pub(super) fn pin(self, _: usize) -> io::Result<()> {
        Ok(())
    }
}

pub(super) struct PiMutex<T>(Mutex<T>);

impl<T> PiMutex<T> {
    pub(super) fn new(value: T) -> Self {
        Self(Mutex::new(value))
    }

    pub(super) fn try_lock(&self) -> Option<Guard<'_, T>> {
        None
    }

    pub(super) fn lock(&self) -> Guard<'_, T> {
        Guard(self.0.lock().unwrap())
    }

    pub(super) fn lock_contended(&self, _: Nanos, _: impl FnOnce()) -> Guard<'_, T> {
        self.lock()
    }
}

pub(super) struct Guard<'a, T>(MutexGuard<'a, T>);

impl<T> Guard<'_, T> {
    pub(super) fn cpu(&self) -> Option<usize> {
        None
    }
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> DerefMut for Guard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}

/// As in the kernel, the word is compared under the lock of the wait queue, and a wake-up with no
/// waiter does nothing.
#[derive(Debug, Default)]
pub(super) struct Futex {
    word: AtomicU32,
    queue: Mutex<()>,
    woken: Condvar,
}

impl Futex {
    pub(super) fn wait(&self, expected: u32, until: Nanos) {
        let queue = self.queue.lock().unwrap();
        if self.word.load(Ordering::Relaxed) == expected && until > now() {
            drop(self.woken.wait(queue).unwrap());
        }
    }

    pub(super) fn wake(&self) {
        BEFORE_WAKE.with(Cell::take).into_iter().for_each(|hold_up| hold_up());
        let _queue = self.queue.lock().unwrap();
        self.woken.notify_one();
    }
}

impl Deref for Futex {
    type Target = AtomicU32;

    fn deref(&self) -> &AtomicU32 {
        &self.word
    }
}
