//! A thread of a child process, which can die at any moment.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;

use nix::errno::Errno;

use super::thread::Thread;
use crate::model::Nanos;

/// A thread of a child process that runs subtasks, with what this process last made of it.
#[derive(Clone, Copy, Debug)]
pub struct RemoteThread {
    process: u32,
    /// Its CPU clock is that of its whole process, since no other can be read from here.
    thread: Thread,
    word: *const AtomicU32,
    pub(crate) priority: u8,
    pub(crate) cpu: Option<usize>,
    /// When the CPU clock was last read, and that reading.
    pub(crate) reading: (Nanos, Nanos),
}

// SAFETY: the pointer is only read through, atomically.
unsafe impl Send for RemoteThread {}

impl RemoteThread {
    /// `None` unless `id` is a thread of `process`. It must be an ordinary thread now. Once `word` has
    /// `FUTEX_OWNER_DIED`, the thread is dying and is kept out of the real-time class.
    ///
    /// # Safety
    ///
    /// For as long as this or a copy is used, `word` stays valid and `process` is not reaped.
    pub unsafe fn new(process: u32, id: u32, word: &AtomicU32) -> Option<Self> {
        let (thread, reading) = (Thread::of_process(process, id)?, Default::default());
        let remote = Self { process, thread, word, priority: 0, cpu: None, reading };
        remote.find().map(|_| remote)
    }

    /// The kernel's id of the thread.
    pub fn id(&self) -> u32 {
        self.thread.id()
    }

    /// Takes a thread that has no subtask out of the real-time class, if it is in it.
    pub fn rest(&mut self) {
        if std::mem::take(&mut self.priority) > 0 {
            self.make_ordinary();
        }
    }

    /// Takes a dying thread out of the real-time class, whoever has it.
    pub fn make_ordinary(&self) {
        // It fails only if the thread is gone, or belongs to another user by now.
        let _ = self.find().map(|thread| thread.set_priority(0));
    }

    pub(crate) fn is_dying(&self) -> bool {
        // SAFETY: the caller of `new` keeps the word valid.
        unsafe { &*self.word }.load(SeqCst) & libc::FUTEX_OWNER_DIED != 0
    }

    /// The thread, if its id is still its own. Use it at once: the kernel gives a free id out again
    /// only after it has gone through all the others.
    pub(crate) fn find(&self) -> Option<Thread> {
        // SAFETY: the call takes no pointer, and with signal 0 it only looks the thread up.
        let found = unsafe { libc::syscall(libc::SYS_tgkill, self.process, self.id(), 0) };
        (found == 0 || Errno::last() == Errno::EPERM).then_some(self.thread)
    }

    /// Of all the threads of its process.
    pub(crate) fn process_cpu_time(&self) -> Nanos {
        self.thread.cpu_time()
    }
}
