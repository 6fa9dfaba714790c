//! A pipe that only this process can write to. When it is closed, as by kill -9 or an `exec`, the
//! kernel sends SIGKILL to a process group.

use std::ffi::c_int;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Once, OnceLock};

use crate::plugin::shared_file::checked;

const F_SETSIG: c_int = 10;
const FREE: c_int = -1;

/// The writing ends. A plugin of this process may fork, and the copy must not keep them open. It reads
/// this list without a lock, so entries are reused and never freed.
static WRITERS: Entry = Entry::new();

struct Entry {
    descriptor: AtomicI32,
    next: OnceLock<Box<Entry>>,
}

impl Entry {
    const fn new() -> Self {
        Self { descriptor: AtomicI32::new(FREE), next: OnceLock::new() }
    }
}

pub struct Lifeline {
    ends: [OwnedFd; 2],
    entry: &'static Entry,
}

impl Lifeline {
    pub fn new() -> io::Result<Self> {
        static WATCH_FORKS: Once = Once::new();
        // SAFETY: the handler uses only atomics and `close`.
        WATCH_FORKS.call_once(|| _ = unsafe { libc::pthread_atfork(None, None, Some(let_go)) });
        let ((reader, writer), mut entry) = (io::pipe()?, &WRITERS);
        while entry.descriptor.compare_exchange(FREE, writer.as_raw_fd(), SeqCst, SeqCst).is_err() {
            entry = entry.next.get_or_init(|| Box::new(Entry::new()));
        }
        Ok(Self { ends: [reader.into(), writer.into()], entry })
    }

    /// Names the group to kill. Either end may be the first that is closed.
    pub fn tie(&self, group: libc::pid_t) -> io::Result<()> {
        let commands =
            [(libc::F_SETOWN, -group), (F_SETSIG, libc::SIGKILL), (libc::F_SETFL, libc::O_ASYNC)];
        for end in &self.ends {
            for (command, value) in commands {
                // SAFETY: these commands take no pointer.
                checked(unsafe { libc::fcntl(end.as_raw_fd(), command, value) })?;
            }
        }
        Ok(())
    }
}

impl Drop for Lifeline {
    fn drop(&mut self) {
        self.entry.descriptor.store(FREE, SeqCst);
    }
}

/// Runs in the process that a fork has made.
extern "C" fn let_go() {
    for entry in std::iter::successors(Some(&WRITERS), |entry| entry.next.get().map(|it| &**it)) {
        // SAFETY: no thread of this copy owns the descriptor, and closing `FREE` only fails.
        unsafe { libc::close(entry.descriptor.swap(FREE, SeqCst)) };
    }
}
