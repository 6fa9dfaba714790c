//! Threads that take none of the process's signals, and never call the allocator on their own.
//!
//! A `std::thread` frees memory as it starts, and glibc then gives it an arena: 64 MB of address
//! space, all of which counts against `RLIMIT_MEMLOCK` once memory is locked.

use std::ffi::{CString, c_void};
use std::io;
use std::mem::{ManuallyDrop, MaybeUninit};
use std::sync::OnceLock;

use nix::sys::prctl;

use super::float::reset_float_control;
use super::fork::Process;
use super::signals;
use super::stack::{Area, Stack};
pub(crate) use super::stack::{mapped_size, margins_size, needs_executable_stack};
use super::thread::Thread;

struct Start {
    name: CString,
    body: Box<dyn Fn() + Send + Sync>,
    stack: Stack,
    thread: OnceLock<Thread>,
}

/// A running thread. Dropping this without [`join`](Self::join) detaches it, and leaks its closure
/// and its stack. In a forked child, which does not have the thread, both do nothing.
pub(crate) struct Spawned {
    handle: libc::pthread_t,
    start: *mut Start,
    stack: Area,
    thread: Thread,
    process: Process,
}

// SAFETY: a `pthread_t` may be used from any thread, the stack is only advised on and unmapped, and
// the rest of `Start` is `Send` and `Sync`.
unsafe impl Send for Spawned {}

/// Starts `body` with no timer slack, and with `stack_size` bytes of stack for its own use.
pub(crate) fn spawn(
    name: &str,
    stack_size: usize,
    body: impl Fn() + Send + Sync + 'static,
) -> io::Result<Spawned> {
    spawn_on(Stack::new(stack_size)?, name, Box::new(body))
}

/// As [`spawn`], for a thread that runs users' code. Its stack has a guard that a large frame cannot
/// jump, and a signal handler can still run when it has overflowed.
pub(crate) fn spawn_worker(
    name: &str,
    stack_size: usize,
    body: impl Fn() + Send + Sync + 'static,
) -> io::Result<Spawned> {
    spawn_on(Stack::with_margins(stack_size)?, name, Box::new(body))
}

fn spawn_on(stack: Stack, name: &str, body: Box<dyn Fn() + Send + Sync>) -> io::Result<Spawned> {
    let (name, process) = (CString::new(name)?, Process::current());
    let area = stack.area();
    let start = Box::into_raw(Box::new(Start { name, body, stack, thread: OnceLock::new() }));
    let (mut attributes, mut handle) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    // SAFETY: the attributes are initialised before use and destroyed after. `start`, with the
    // stack, stays valid until the thread has been joined, or is freed here if none was created.
    let (handle, shared) = unsafe {
        libc::pthread_attr_init(attributes.as_mut_ptr());
        let mut error = libc::pthread_attr_setstack(attributes.as_mut_ptr(), area.start, area.size);
        if error == 0 {
            error = signals::while_blocked(|| {
                libc::pthread_create(handle.as_mut_ptr(), attributes.as_ptr(), run, start.cast())
            });
        }
        libc::pthread_attr_destroy(attributes.as_mut_ptr());
        if error != 0 {
            drop(Box::from_raw(start));
            return Err(io::Error::from_raw_os_error(error));
        }
        (handle.assume_init(), &*start)
    };
    let thread = *shared.thread.wait();
    area.copy_on_fork(false);
    Ok(Spawned { handle, start, stack: area, thread, process })
}

/// A panic that reaches this frame is a bug in the executor, and aborts the process.
extern "C" fn run(start: *mut c_void) -> *mut c_void {
    // SAFETY: `spawn` passes a `Start` that outlives this thread.
    let start = unsafe { &*start.cast::<Start>() };
    start.stack.make_own();
    // It has inherited that of the thread that admitted a task.
    reset_float_control();
    // Neither failure would matter: one loses a label, the other some precision without privileges.
    let _ = (prctl::set_name(&start.name), prctl::set_timerslack(1));
    start.thread.get_or_init(Thread::current);
    (start.body)();
    std::ptr::null_mut()
}

impl Spawned {
    pub(crate) fn thread(&self) -> Thread {
        self.thread
    }

    pub(crate) fn make_stack_executable(&self) {
        self.stack.make_executable();
    }

    /// Waits for the thread to end, and frees its closure and its stack here.
    pub(crate) fn join(self) {
        let this = ManuallyDrop::new(self);
        // SAFETY: the handle is joined once and not detached. After the join nothing else refers
        // to `start`, which came from a `Box`.
        unsafe {
            if this.let_go() && libc::pthread_join(this.handle, std::ptr::null_mut()) == 0 {
                drop(Box::from_raw(this.start));
            }
        }
    }

    /// As [`join`](Self::join) if the thread has ended. If it has not, this returns it.
    pub(crate) fn try_join(self) -> Option<Self> {
        // SAFETY: as in `join`. An attempt that fails leaves the handle as it was.
        unsafe {
            if !self.let_go() || libc::pthread_tryjoin_np(self.handle, std::ptr::null_mut()) != 0 {
                return Some(self);
            }
            drop(Box::from_raw(ManuallyDrop::new(self).start));
        }
        None
    }

    /// Returns whether this process has the thread. glibc's child reads the record of a thread that
    /// was being freed at the fork, so from here on the stack is copied.
    fn let_go(&self) -> bool {
        self.process.is_current().then(|| self.stack.copy_on_fork(true)).is_some()
    }
}

impl Drop for Spawned {
    fn drop(&mut self) {
        if self.let_go() {
            // SAFETY: the handle has been neither joined nor detached.
            unsafe { libc::pthread_detach(self.handle) };
        }
    }
}
