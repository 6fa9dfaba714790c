//! A word that a thread can sleep on.

use std::ops::Deref;
use std::ptr;
use std::sync::atomic::AtomicU32;

use super::busy_time;
use super::clock::timespec;
use crate::model::Nanos;

#[derive(Debug, Default)]
pub(crate) struct Futex(AtomicU32);

impl Futex {
    /// Sleeps while the word is `expected`, at most until the instant `until`. It may return early.
    ///
    /// A real-time thread's timeout expires in the hard interrupt, on `PREEMPT_RT` too. There a
    /// timerfd or a POSIX timer expires in a kernel thread, which a busy worker starves.
    pub(crate) fn wait(&self, expected: u32, until: Nanos) {
        busy_time::asleep(|| self.wait_uncounted(expected, until));
    }

    /// The same for a thread whose time is not [dagrt's own](busy_time).
    pub(crate) fn wait_uncounted(&self, expected: u32, until: Nanos) {
        let timeout = (until != Nanos::NEVER).then(|| timespec(until));
        self.call(libc::FUTEX_WAIT_BITSET, expected, timeout.as_ref());
    }

    pub(crate) fn wake(&self) {
        self.call(libc::FUTEX_WAKE, 1, None);
    }

    /// Returns whether the call succeeded.
    pub(super) fn call(
        &self,
        operation: i32,
        value: u32,
        timeout: Option<&libc::timespec>,
    ) -> bool {
        let operation = operation | libc::FUTEX_PRIVATE_FLAG;
        let timeout = timeout.map_or(ptr::null(), ptr::from_ref);
        let (word, no_second_word) = (self.0.as_ptr(), ptr::null::<u32>());
        // SAFETY: the word and the timeout outlive the call, and the kernel changes the word only
        // atomically. No operation used here reads the second word.
        unsafe {
            libc::syscall(
                libc::SYS_futex,
                word,
                operation,
                value,
                timeout,
                no_second_word,
                libc::FUTEX_BITSET_MATCH_ANY,
            ) >= 0
        }
    }
}

impl Deref for Futex {
    type Target = AtomicU32;

    #[inline]
    fn deref(&self) -> &AtomicU32 {
        &self.0
    }
}
