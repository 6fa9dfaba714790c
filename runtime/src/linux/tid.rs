//! The calling thread's kernel id, without a system call each time.

use std::cell::Cell;

use nix::unistd::gettid;

thread_local!(static TID: Cell<u32> = const { Cell::new(0) });

/// Right after a fork only if `fork::watch` was called before it.
#[inline]
pub(super) fn own_tid() -> u32 {
    if TID.get() == 0 {
        TID.set(gettid().as_raw() as u32);
    }
    TID.get()
}

/// For the one thread of a forked child, which has a new id.
pub(super) fn forget() {
    TID.set(0);
}
