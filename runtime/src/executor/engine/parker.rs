//! Putting one thread to sleep and waking it, without losing a wake-up that comes first.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

use super::sys;
use crate::model::Nanos;

const AWAKE: u32 = 0;
const NOTIFIED: u32 = 1;
const ASLEEP: u32 = 2;
/// Notified while asleep, and not yet running again.
const WAKING: u32 = NOTIFIED | ASLEEP;

/// Only its owner waits. Each wait may end early, and the owner then reads the shared state.
#[derive(Debug, Default)]
pub(crate) struct Parker {
    state: sys::Futex,
}

impl Parker {
    /// Returns whether another thread ended the sleep.
    pub(crate) fn sleep(&self, until: Nanos) -> bool {
        if self.state.compare_exchange(AWAKE, ASLEEP, AcqRel, Acquire).is_ok() {
            self.state.wait(ASLEEP, until);
        }
        self.clear()
    }

    pub(super) fn spin(&self, until: Nanos) {
        while self.state.load(Relaxed) != NOTIFIED && sys::now() < until {
            std::hint::spin_loop();
        }
        self.clear();
    }

    /// Forgets a wake-up, and returns whether there was one.
    pub(crate) fn clear(&self) -> bool {
        self.state.swap(AWAKE, AcqRel) & NOTIFIED != 0
    }

    /// Ends the owner's current wait, or else its next.
    pub(crate) fn wake(&self) {
        if self.notify() {
            self.state.wake();
        }
    }

    /// The first half of [`wake`](Self::wake). Returns whether the caller owes the second. It does
    /// even if another thread owes it too, so that no wake-up depends on that thread.
    #[must_use]
    pub(super) fn notify(&self) -> bool {
        self.state.fetch_or(NOTIFIED, AcqRel) & ASLEEP != 0
    }

    /// The system call, unless the owner has woken already. Any thread may make it, any time.
    pub(super) fn deliver(&self) {
        if self.state.load(Acquire) == WAKING {
            self.state.wake();
        }
    }

    /// Whether the owner has been notified, and has not seen that yet.
    pub(super) fn is_waking(&self) -> bool {
        self.state.load(Relaxed) & NOTIFIED != 0
    }

    /// Ends a spin, and leaves a sleep alone.
    pub(super) fn stop_spinning(&self) {
        let _ = self.state.compare_exchange(AWAKE, NOTIFIED, AcqRel, Relaxed);
    }
}
