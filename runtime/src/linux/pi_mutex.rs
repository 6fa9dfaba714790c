//! A mutex that inherits priority: a short bounded spin, then a PI futex.

use std::cell::UnsafeCell;
use std::io;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicI32, fence};

use crossbeam::utils::CachePadded;

use super::futex::Futex;
use super::own_cpu::{self, own_cpu};
use super::tid::own_tid;
use super::{busy_time, clock, fork};
use crate::model::Nanos;

/// Longer than a critical section with a few system calls in it. Sleeping sooner starts a convoy:
/// the kernel hands the lock to a sleeper, and whoever comes next sleeps while that one wakes.
const SPIN: Nanos = Nanos::micros(40);

#[derive(Debug, Default)]
struct Lock {
    /// Zero, or the holder's thread id with the kernel's flags.
    word: Futex,
    holder_cpu: AtomicI32,
}

#[derive(Debug)]
pub(crate) struct PiMutex<T> {
    lock: CachePadded<Lock>,
    value: UnsafeCell<T>,
}

// SAFETY: the value is reached only through a `Guard`, and at most one exists at a time.
unsafe impl<T: Send> Sync for PiMutex<T> {}

/// Not `Send`: the kernel lets only the thread that locked unlock.
pub(crate) struct Guard<'a, T> {
    mutex: &'a PiMutex<T>,
    tid: u32,
    same_thread: PhantomData<*mut ()>,
}

impl<T> PiMutex<T> {
    pub(crate) fn new(value: T) -> Self {
        fork::watch();
        own_cpu::find_shortcut();
        Self { lock: CachePadded::default(), value: UnsafeCell::new(value) }
    }

    #[inline]
    pub(crate) fn try_lock(&self) -> Option<Guard<'_, T>> {
        let tid = own_tid();
        self.lock.word.compare_exchange(0, tid, Acquire, Relaxed).ok().map(|_| self.guard(tid))
    }

    pub(crate) fn lock(&self) -> Guard<'_, T> {
        self.lock_contended(Nanos::ZERO, || {})
    }

    /// Leaves the lock alone for `hold_back`, then spins for it, and at last calls `before_sleep`
    /// and sleeps.
    #[cold]
    pub(crate) fn lock_contended(
        &self,
        hold_back: Nanos,
        before_sleep: impl FnOnce(),
    ) -> Guard<'_, T> {
        let until = clock::now() + hold_back;
        while clock::now() < until {
            std::hint::spin_loop();
        }
        if let Some(guard) = self.spin() {
            return guard;
        }
        before_sleep();
        loop {
            if let Some(guard) = busy_time::asleep(|| self.lock_in_kernel(libc::FUTEX_LOCK_PI)) {
                return guard;
            }
            let error = io::Error::last_os_error();
            let passing =
                matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EINTR | libc::ENOMEM));
            assert!(passing, "the scheduler's lock failed: {error}");
        }
    }

    fn spin(&self) -> Option<Guard<'_, T>> {
        let start = clock::now();
        let mut now = start;
        loop {
            let word = self.lock.word.load(Relaxed);
            let guard = match word {
                0 => self.try_lock(),
                // The kernel may have promised the lock to a displaced thread that will not run
                // for a long time. A higher priority can take it back, but only in the kernel.
                _ if word & libc::FUTEX_WAITERS != 0 => self.lock_in_kernel(libc::FUTEX_TRYLOCK_PI),
                _ => None,
            };
            // A holder on this CPU cannot run while we do.
            let hopeless = word != 0 && self.lock.holder_cpu.load(Relaxed) == own_cpu();
            if guard.is_some() || now - start > SPIN || (hopeless && now > start) {
                return guard;
            }
            std::hint::spin_loop();
            now = clock::now();
        }
    }

    fn lock_in_kernel(&self, operation: i32) -> Option<Guard<'_, T>> {
        self.lock.word.call(operation, 0, None).then(|| {
            fence(Acquire);
            self.guard(own_tid())
        })
    }

    #[inline]
    fn guard(&self, tid: u32) -> Guard<'_, T> {
        self.lock.holder_cpu.store(own_cpu(), Relaxed);
        Guard { mutex: self, tid, same_thread: PhantomData }
    }
}

impl<T> Guard<'_, T> {
    /// The CPU on which the lock was taken, if the kernel tells.
    #[inline]
    pub(crate) fn cpu(&self) -> Option<usize> {
        self.mutex.lock.holder_cpu.load(Relaxed).try_into().ok()
    }
}

impl<T> Drop for Guard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        let word = &self.mutex.lock.word;
        if word.compare_exchange(self.tid, 0, Release, Relaxed).is_err() {
            fence(Release);
            let unlocked = word.call(libc::FUTEX_UNLOCK_PI, 0, None);
            assert!(unlocked, "the scheduler's unlock failed: {}", io::Error::last_os_error());
        }
    }
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: this guard holds the lock.
        unsafe { &*self.mutex.value.get() }
    }
}

impl<T> DerefMut for Guard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this guard holds the lock, and is borrowed exclusively.
        unsafe { &mut *self.mutex.value.get() }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicU32;

    use super::*;

    #[test]
    fn no_increment_is_lost_whether_waiters_spin_or_sleep() {
        let (mutex, sleeps) = (PiMutex::new(0u32), AtomicU32::new(0));
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| {
                    for round in 0..2000 {
                        let mut guard =
                            mutex.lock_contended(Nanos::ZERO, || _ = sleeps.fetch_add(1, Relaxed));
                        let seen = *guard;
                        if round % 200 == 0 {
                            std::thread::sleep(std::time::Duration::from_millis(2));
                        }
                        *guard = seen + 1;
                    }
                });
            }
        });
        assert_eq!(*mutex.try_lock().unwrap(), 8000);
        assert!(sleeps.into_inner() > 0);
    }
}
