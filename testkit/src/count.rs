//! How subtasks and tests wait for each other.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// A shared count, which also serves as a flag. It is leaked so that closures can copy it.
#[derive(Clone, Copy)]
pub struct Count(&'static AtomicU64);

impl Count {
    /// A count of zero.
    #[expect(clippy::new_without_default, reason = "it leaks, so it is made only on purpose")]
    pub fn new() -> Self {
        Self(Box::leak(Box::default()))
    }

    /// Several counts of zero.
    pub fn many<const N: usize>() -> [Self; N] {
        std::array::from_fn(|_| Self::new())
    }

    /// Adds one, and returns the value before.
    pub fn raise(self) -> u64 {
        self.0.fetch_add(1, SeqCst)
    }

    /// Replaces the value.
    pub fn set(self, value: u64) {
        self.0.store(value, SeqCst);
    }

    /// The value.
    pub fn get(self) -> u64 {
        self.0.load(SeqCst)
    }

    /// Waits until it is not zero, without ever entering the kernel.
    pub fn spin(self) {
        while self.get() == 0 {}
    }

    /// Sleeps until it is at least `value`.
    pub fn reaches(self, value: u64) {
        crate::eventually("the count is reached", || self.get() >= value);
    }
}
