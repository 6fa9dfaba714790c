//! Where a worker leaves a step for one of the child's threads, and finds the answer.
//!
//! Both sleep on one word. It is that of a robust mutex which the step thread holds for life, so the
//! kernel itself wakes the worker however the thread dies.
//!
//! | The word | Means |
//! |---|---|
//! | The thread's id | It waits for a step. The last answer is there |
//! | With `FUTEX_WAITERS` | A step is there, and the worker waits |
//! | Anything else | The mailbox is closed |

use std::fmt::{self, Display, Write};
use std::io;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

use super::lines::Lines;

const PENDING: u32 = libc::FUTEX_WAITERS;
const CLOSED: u32 = libc::FUTEX_OWNER_DIED;
/// Which of a mutex's words the kernel marks.
const WORD: usize = cfg!(target_env = "musl") as usize;
const SLEPT: u64 = 1;
const FAILED: u64 = 2;

/// Any bytes are a valid one.
#[repr(C, align(64))]
pub struct Mailbox {
    mutex: [AtomicU32; 16],
    request: [AtomicU64; 5],
    cpu_ns: AtomicU64,
    flags: AtomicU64,
    failure: Text,
    pub lines: Lines,
}

const _: () = assert!(size_of::<libc::pthread_mutex_t>() <= size_of::<[AtomicU32; 16]>());

#[derive(Clone, Copy)]
pub struct Request {
    pub node: u64,
    pub job: u64,
    pub release_ns: u64,
    pub deadline_ns: u64,
    pub place: u64,
}

pub struct Answer {
    pub cpu_ns: u64,
    pub has_slept: bool,
    pub outcome: Result<(), String>,
}

impl Mailbox {
    pub fn word(&self) -> &AtomicU32 {
        &self.mutex[WORD]
    }

    /// Has thread `tid` run a step. `None` if the mailbox is closed, before or meanwhile. Only a
    /// failure allocates.
    pub fn call(&self, tid: u32, request: Request) -> Option<Answer> {
        let Request { node, job, release_ns, deadline_ns, place } = request;
        for (place, value) in self.request.iter().zip([node, job, release_ns, deadline_ns, place]) {
            place.store(value, Relaxed);
        }
        if !self.pass(tid, tid | PENDING) {
            self.close();
            return None;
        }
        let flags = self.flags.load(Relaxed);
        let outcome = if flags & FAILED == 0 { Ok(()) } else { Err(self.failure.read()) };
        Some(Answer { cpu_ns: self.cpu_ns.load(Relaxed), has_slept: flags & SLEPT != 0, outcome })
    }

    /// Makes the calling thread the one that answers, and returns its id.
    pub fn open(&self) -> io::Result<u32> {
        let mutex = self.mutex.as_ptr().cast_mut().cast();
        // SAFETY: the attributes are initialised before use. The mutex has room and alignment, consists
        // of atomics, and stays mapped for the life of the child.
        let (error, tid) = unsafe {
            let mut attributes = std::mem::zeroed();
            libc::pthread_mutexattr_init(&mut attributes);
            libc::pthread_mutexattr_setpshared(&mut attributes, libc::PTHREAD_PROCESS_SHARED);
            libc::pthread_mutexattr_setrobust(&mut attributes, libc::PTHREAD_MUTEX_ROBUST);
            match libc::pthread_mutex_init(mutex, &attributes) {
                0 => (libc::pthread_mutex_lock(mutex), libc::gettid() as u32),
                error => (error, 0),
            }
        };
        match error {
            0 if self.word().load(SeqCst) == tid => Ok(tid),
            0 => Err(io::Error::other("this C library's robust mutexes have an unknown layout")),
            _ => Err(io::Error::from_raw_os_error(error)),
        }
    }

    /// Answers each step, as thread `tid`, until the mailbox is closed.
    pub fn serve(&self, tid: u32, mut run: impl FnMut(Request) -> Answer) {
        let mut is_open = self.wait_while(tid) == tid | PENDING;
        while is_open {
            let [node, job, release_ns, deadline_ns, place] =
                self.request.each_ref().map(|place| place.load(Relaxed));
            let answer = run(Request { node, job, release_ns, deadline_ns, place });
            let mut flags = if answer.has_slept { SLEPT } else { 0 };
            if let Err(message) = answer.outcome {
                self.failure.write(&message);
                flags |= FAILED;
            }
            self.cpu_ns.store(answer.cpu_ns, Relaxed);
            self.flags.store(flags, Relaxed);
            is_open = self.pass(tid | PENDING, tid);
        }
    }

    /// Ends the waits of both sides, now and from now on. A signal handler may call it.
    pub fn close(&self) {
        self.word().store(CLOSED, SeqCst);
        self.wake();
    }

    /// Has both sides look at the word again.
    pub fn wake(&self) {
        self.futex(libc::FUTEX_WAKE, i32::MAX as u32);
    }

    pub fn is_closed(&self, tid: u32) -> bool {
        self.word().load(Acquire) & !PENDING != tid
    }

    pub fn is_pending(&self) -> bool {
        self.word().load(Acquire) & PENDING != 0
    }

    /// Gives the other side its turn, and returns whether that has given it back.
    fn pass(&self, own: u32, theirs: u32) -> bool {
        if self.word().compare_exchange(own, theirs, SeqCst, SeqCst).is_err() {
            return false;
        }
        self.futex(libc::FUTEX_WAKE, 1);
        self.wait_while(theirs) == own
    }

    fn wait_while(&self, value: u32) -> u32 {
        loop {
            match self.word().load(Acquire) {
                found if found == value => self.futex(libc::FUTEX_WAIT, value),
                found => return found,
            }
        }
    }

    fn futex(&self, operation: i32, value: u32) {
        let no_timeout = std::ptr::null::<libc::timespec>();
        // SAFETY: the word outlives the call, which does not write to it.
        unsafe {
            libc::syscall(libc::SYS_futex, self.word().as_ptr(), operation, value, no_timeout)
        };
    }
}

/// A message of the child's, cut to fit. Any bytes are a valid one.
#[repr(C)]
pub struct Text {
    length: AtomicU32,
    bytes: [AtomicU8; 1500],
}

impl Text {
    /// A signal handler may call it.
    pub fn write(&self, text: &dyn Display) {
        struct Filler<'a>(std::slice::Iter<'a, AtomicU8>);

        impl Write for Filler<'_> {
            fn write_str(&mut self, text: &str) -> fmt::Result {
                text.bytes().zip(&mut self.0).for_each(|(byte, place)| place.store(byte, Relaxed));
                Ok(())
            }
        }
        let mut rest = Filler(self.bytes.iter());
        let _ = write!(rest, "{text}");
        self.length.store((self.bytes.len() - rest.0.len()) as u32, SeqCst);
    }

    pub fn read(&self) -> String {
        let bytes = self.bytes.iter().take(self.length.load(SeqCst) as usize);
        let bytes: Vec<u8> = bytes.map(|byte| byte.load(Relaxed)).collect();
        String::from_utf8_lossy(&bytes).into_owned()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    const REQUEST: Request = Request { node: 1, job: 2, release_ns: 3, deadline_ns: 4, place: 0 };

    fn mailbox() -> &'static Mailbox {
        // SAFETY: any bytes are a valid one.
        Box::leak(Box::new(unsafe { std::mem::zeroed() }))
    }

    #[test]
    fn a_thread_that_ends_without_an_answer_wakes_the_caller() {
        let (mailbox, (sender, opened)) = (mailbox(), mpsc::channel());
        std::thread::spawn(move || {
            let tid = mailbox.open().unwrap();
            sender.send(tid).unwrap();
            mailbox.wait_while(tid);
        });
        let tid = opened.recv().unwrap();
        assert!(mailbox.call(tid, REQUEST).is_none() && mailbox.is_closed(tid));
    }

    #[test]
    fn a_scribbled_mailbox_is_closed_and_its_text_is_read_within_bounds() {
        let mailbox = mailbox();
        mailbox.word().store(0x1234_5678, SeqCst);
        mailbox.failure.length.store(u32::MAX, SeqCst);
        mailbox.failure.bytes[0].store(0xff, SeqCst);
        assert!(mailbox.call(7, REQUEST).is_none() && mailbox.is_closed(7));
        assert_eq!(mailbox.failure.read().chars().count(), mailbox.failure.bytes.len());
    }
}
