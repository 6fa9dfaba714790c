//! Keeping the process's signals off dagrt's threads.

use nix::sys::signal::{SigSet, SigmaskHow, Signal};

/// A thread's own faults. With one of these blocked, the kernel would skip the process's handler.
const FAULTS: [Signal; 6] = [
    Signal::SIGSEGV,
    Signal::SIGBUS,
    Signal::SIGFPE,
    Signal::SIGILL,
    Signal::SIGTRAP,
    Signal::SIGSYS,
];

/// Runs `create` with every other signal blocked. A thread that it creates inherits the mask, and
/// so has no moment in which it could take a signal.
pub(super) fn while_blocked<R>(create: impl FnOnce() -> R) -> R {
    let mut blocked = SigSet::all();
    FAULTS.into_iter().for_each(|fault| blocked.remove(fault));
    let before = blocked.thread_swap_mask(SigmaskHow::SIG_SETMASK);
    let result = create();
    let restored = before.and_then(|mask| mask.thread_set_mask());
    debug_assert!(restored.is_ok(), "only a bad argument can fail: {restored:?}");
    result
}

/// For a child that one of dagrt's threads has forked, which should not inherit its mask.
pub(super) fn unblock_all() {
    let _ = SigSet::empty().thread_set_mask();
}
