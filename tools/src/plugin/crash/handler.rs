//! The handlers of a crash.

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32};
use std::{mem, ptr};

use super::cause::Cause;
use super::culprit::{self, Frames};
use super::report;
use super::site::{Site, Visit};
use crate::process::Exit;

const FAULTS: [c_int; 7] = [
    libc::SIGSEGV,
    libc::SIGBUS,
    libc::SIGFPE,
    libc::SIGILL,
    libc::SIGTRAP,
    libc::SIGSYS,
    libc::SIGABRT,
];
/// How long after a crash the process is killed, whatever holds it up.
const LIMIT_SECONDS: libc::time_t = 2;
const SIGNAL_STACK: usize = 64 << 10;
/// A fault can lie this far below the stack pointer, before the instruction has moved it.
const BELOW_STACK_POINTER: usize = 64 << 10;
/// A stack pointer further than this from where it began is on a coroutine's stack.
const LARGEST_STACK: usize = 1 << 31;

/// The process that has the handlers. A forked child inherits them, and its end is its own affair.
static PROCESS: AtomicI32 = AtomicI32::new(0);
/// The first thread to crash.
static REPORTER: AtomicI32 = AtomicI32::new(0);
static IS_REPORTED: AtomicBool = AtomicBool::new(false);
static HAS_UNWOUND: AtomicBool = AtomicBool::new(false);

thread_local!(static IS_REORDERING: Cell<bool> = const { Cell::new(false) });

unsafe extern "C" {
    fn at_quick_exit(handler: extern "C" fn()) -> c_int;
    fn __cxa_atexit(handler: extern "C" fn(*mut c_void), _: *mut c_void, key: *mut c_void)
    -> c_int;
    fn __cxa_finalize(key: *mut c_void);
}

/// Call it once, before any plugin's code runs.
pub fn install() {
    Frames::capture();
    // SAFETY: all zeroes is a valid `sigaction`, and each handler has the type that it is given as.
    unsafe {
        PROCESS.store(libc::getpid(), SeqCst);
        let mut action: libc::sigaction = mem::zeroed();
        action.sa_sigaction = on_signal as *const () as usize;
        // A stack that is damaged can make the handler fault, which has to come back to it.
        action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK | libc::SA_NODEFER;
        FAULTS.into_iter().for_each(|signal| _ = libc::sigaction(signal, &action, ptr::null_mut()));
        __cxa_atexit(on_exit, ptr::null_mut(), ptr::null_mut());
        at_quick_exit(on_quick_exit);
    }
}

/// Lets the handler run on this thread, for good, after its stack has overflowed. Workers have such a
/// stack already. The one that the standard library gives its threads is too small.
pub fn provide_signal_stack() {
    // SAFETY: all zeroes is a valid `stack_t`. The new stack is never freed.
    unsafe {
        let mut stack: libc::stack_t = mem::zeroed();
        libc::sigaltstack(ptr::null(), &mut stack);
        if stack.ss_size < SIGNAL_STACK {
            let ss_sp = vec![0_u8; SIGNAL_STACK].leak().as_mut_ptr().cast();
            let stack = libc::stack_t { ss_sp, ss_flags: 0, ss_size: SIGNAL_STACK };
            libc::sigaltstack(&stack, ptr::null_mut());
        }
    }
}

/// `exit` calls the latest handler first. This puts dagrt's before those that plugins have added,
/// which would destroy what running tasks use, or wait for them.
pub fn come_first_at_exit() {
    let key = ptr::from_ref(&PROCESS).cast_mut().cast();
    IS_REORDERING.set(true);
    // SAFETY: the first call runs and removes only what the second has registered before.
    unsafe {
        __cxa_finalize(key);
        __cxa_atexit(on_exit, ptr::null_mut(), key);
    }
    IS_REORDERING.set(false);
}

extern "C" fn on_exit(_: *mut c_void) {
    // SAFETY: neither call takes an argument.
    let (process, thread) = unsafe { (libc::getpid(), libc::gettid()) };
    // A plugin's signal handler can run on the main thread.
    if !IS_REORDERING.get()
        && process == PROCESS.load(SeqCst)
        && (thread != process || culprit::is_plugin())
    {
        end(Cause::Call("exit"));
    }
}

extern "C" fn on_quick_exit() {
    end(Cause::Call("quick_exit"));
}

/// The status to end with, if it is a plugin that has called `_exit`.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
pub(super) fn on_immediate_exit() -> Option<c_int> {
    // SAFETY: the call takes no argument.
    let is_news = unsafe { libc::getpid() } == PROCESS.load(SeqCst) && !IS_REPORTED.load(SeqCst);
    (is_news && culprit::is_plugin() && report(Cause::Call("_exit")))
        .then_some(Exit::Missed as c_int)
}

/// Returns only in a forked child.
pub(super) fn end(cause: Cause) {
    if report(cause) {
        // SAFETY: `_exit` runs no code of the process.
        unsafe { libc::_exit(Exit::Missed as c_int) }
    }
}

extern "C" fn on_signal(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel passes the signal's details, with an address if it raised the signal itself
    // and otherwise with the sender.
    let (address, is_own) = unsafe {
        let info = &*info;
        let is_fault = info.si_code > 0;
        (is_fault.then(|| info.si_addr().addr()), is_fault || info.si_pid() == libc::getpid())
    };
    let address = address.filter(|_| matches!(signal, libc::SIGSEGV | libc::SIGBUS));
    // One that another process has sent, as systemd's watchdog does, is no plugin's fault.
    if is_own {
        let overflows = address.is_some_and(|address| is_on_stack(address, context));
        report(if overflows { Cause::StackOverflow } else { Cause::Signal(signal, address) });
    }
    // SAFETY: the signal is not blocked, so it ends the process here. The first process of a
    // container is immune to that, and exits as a shell would report it.
    unsafe {
        libc::signal(signal, libc::SIG_DFL);
        libc::raise(signal);
        libc::_exit(128 + signal);
    }
}

/// Whether `address` is among the frames of the visit, where only the guard can fault.
fn is_on_stack(address: usize, context: *mut c_void) -> bool {
    let Some((visit, pointer)) = Visit::current().zip(stack_pointer(context)) else { return false };
    visit.stack.wrapping_sub(pointer) < LARGEST_STACK
        && (pointer.saturating_sub(BELOW_STACK_POINTER)..visit.stack).contains(&address)
}

fn stack_pointer(context: *mut c_void) -> Option<usize> {
    // SAFETY: the kernel passes the registers of the code that it has interrupted.
    let _registers = unsafe { &(*context.cast::<libc::ucontext_t>()).uc_mcontext };
    cfg_select! {
        target_arch = "x86_64" => Some(_registers.gregs[libc::REG_RSP as usize] as usize),
        target_arch = "aarch64" => Some(_registers.sp as usize),
        _ => None,
    }
}

/// Says what has happened, once, and returns whether this process is the one that has the handlers.
pub(super) fn report(cause: Cause) -> bool {
    // SAFETY: neither call takes an argument.
    let (process, thread) = unsafe { (libc::getpid(), libc::gettid()) };
    if process != PROCESS.load(SeqCst) {
        return false;
    }
    match REPORTER.compare_exchange(0, thread, SeqCst, SeqCst) {
        Ok(_) => kill_later(),
        Err(reporter) if reporter == thread => {}
        Err(_) => loop {
            // SAFETY: the call takes no argument.
            unsafe { libc::pause() };
        },
    }
    let visit = Visit::current();
    if visit.is_none() && !IS_REPORTED.load(SeqCst) {
        report::tell_listener(None, &cause.describe("a thread of a plugin", None));
    }
    let unwinds = visit.is_none() && !HAS_UNWOUND.swap(true, SeqCst);
    let frames = if unwinds { Frames::capture() } else { Frames::NONE };
    if IS_REPORTED.swap(true, SeqCst) {
        return true;
    }
    let blame = |site: &Site, subject, stage| {
        let detail = cause.describe(subject, stage);
        report::record(site, &detail);
        report::log(Some(site), &detail);
    };
    if let Some(visit) = visit {
        blame(visit.site(), visit.stage.subject(), Some(visit.stage));
    } else if !culprit::for_each(&frames, |site, has_started| {
        blame(
            site,
            if has_started { "a thread that it started" } else { "a thread of its library" },
            None,
        )
    }) {
        report::log(None, &cause.describe("code that belongs to no known task", None));
    }
    true
}

fn kill_later() {
    // SAFETY: all zeroes is valid for both structures. The C library's own call may allocate, so
    // these go to the kernel, whose timers have an `int` for an id.
    unsafe {
        let (mut event, mut time): (libc::sigevent, libc::itimerspec) = mem::zeroed();
        (event.sigev_notify, event.sigev_signo) = (libc::SIGEV_SIGNAL, libc::SIGKILL);
        time.it_value.tv_sec = LIMIT_SECONDS;
        let mut timer: c_int = 0;
        if libc::syscall(libc::SYS_timer_create, libc::CLOCK_MONOTONIC, &event, &mut timer) == 0 {
            libc::syscall(libc::SYS_timer_settime, timer, 0, &time, ptr::null_mut::<c_void>());
        } else {
            libc::signal(libc::SIGALRM, libc::SIG_DFL);
            libc::alarm(LIMIT_SECONDS as u32);
        }
    }
}
