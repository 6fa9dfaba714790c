//! What a `fork` does to a process with runtimes, and to its child.
//!
//! In the parent it write-protects locked pages, so that the next write to each faults. The thread
//! that forked takes those faults itself, at once, and runtimes learn of it from [`count`]. The
//! child has none of a runtime's threads, and must not touch the parent's.
//!
//! `posix_spawn` and `vfork` share the memory, so they do neither and are not seen here.

use std::io;
use std::sync::Once;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use nix::errno::Errno;

use super::stack::{Area, unlocked_bytes};
use super::{memory, signals, tid};

static BEGUN: AtomicU64 = AtomicU64::new(0);
static ENDED: AtomicU64 = AtomicU64::new(0);
/// How many forks lie between the first process and this one.
static GENERATION: AtomicU64 = AtomicU64::new(0);
static RELOCKS: AtomicUsize = AtomicUsize::new(0);
/// A fork has write-protected the pages, and nothing has undone that yet.
static IS_PROTECTED: AtomicBool = AtomicBool::new(false);

/// Has the C library tell this module of every fork from now on.
pub(super) fn watch() {
    static REGISTERED: Once = Once::new();
    // SAFETY: the handlers use only atomics, thread-locals without destructors, and system calls.
    REGISTERED.call_once(|| unsafe {
        libc::pthread_atfork(Some(before), Some(in_parent), Some(in_child));
    });
}

extern "C" fn before() {
    BEGUN.fetch_add(1, SeqCst);
    Area::own().inspect(|stack| stack.copy_on_fork(true));
}

extern "C" fn in_parent() {
    let error_of_the_fork = Errno::last();
    Area::own().inspect(|stack| stack.copy_on_fork(false));
    IS_PROTECTED.store(true, SeqCst);
    // If this fails, the runtimes try again and say why.
    let _ = relock();
    ENDED.fetch_add(1, SeqCst);
    error_of_the_fork.set();
}

extern "C" fn in_child() {
    tid::forget();
    GENERATION.fetch_add(1, SeqCst);
    RELOCKS.store(0, SeqCst);
    ENDED.store(BEGUN.load(SeqCst), SeqCst);
    Area::own().inspect(|_| signals::unblock_all());
}

/// Undoes what a fork did to locked pages, if that is still to do: locking writes to each of them.
pub(crate) fn relock() -> io::Result<()> {
    if IS_PROTECTED.swap(false, SeqCst) && RELOCKS.load(SeqCst) > 0 {
        memory::lock_again().inspect_err(|_| IS_PROTECTED.store(true, SeqCst))?;
    }
    Ok(())
}

/// How many forks have begun, and whether one of them has not ended.
pub(crate) fn count() -> (u64, bool) {
    watch();
    let ended = ENDED.load(SeqCst);
    let begun = BEGUN.load(SeqCst);
    (begun, ended < begun)
}

/// The process that made something, as opposed to a forked child that has a copy of it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Process(u64);

impl Process {
    pub(crate) fn current() -> Self {
        watch();
        Self(GENERATION.load(SeqCst))
    }

    #[inline]
    pub(crate) fn is_current(self) -> bool {
        self.0 == GENERATION.load(SeqCst)
    }
}

/// While one of these lives, memory is locked again after each fork.
#[derive(Debug)]
pub(crate) struct Relock(Process);

impl Relock {
    /// Locks the process's memory, with no moment in which a fork could undo that unseen.
    pub(crate) fn lock_all() -> io::Result<Self> {
        let relock = Self(Process::current());
        let has_workers = RELOCKS.fetch_add(1, SeqCst) > 0 && unlocked_bytes() > 0;
        if has_workers { memory::lock_again() } else { memory::lock_all() }.map(|()| relock)
    }
}

impl Drop for Relock {
    fn drop(&mut self) {
        if self.0.is_current() {
            RELOCKS.fetch_sub(1, SeqCst);
        }
    }
}
