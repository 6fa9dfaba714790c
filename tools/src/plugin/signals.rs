//! Keeping dagrt's signal handlers when a plugin installs its own, as a middleware's start does.

use std::ffi::c_int;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::{mem, ptr};

/// Those that end dagrt cleanly, that it ignores, and that it reports as a crash.
const KEPT: [(c_int, &str); 11] = [
    (libc::SIGHUP, "SIGHUP"),
    (libc::SIGINT, "SIGINT"),
    (libc::SIGTERM, "SIGTERM"),
    (libc::SIGPIPE, "SIGPIPE"),
    (libc::SIGSEGV, "SIGSEGV"),
    (libc::SIGBUS, "SIGBUS"),
    (libc::SIGFPE, "SIGFPE"),
    (libc::SIGILL, "SIGILL"),
    (libc::SIGTRAP, "SIGTRAP"),
    (libc::SIGSYS, "SIGSYS"),
    (libc::SIGABRT, "SIGABRT"),
];

static OWN: OnceLock<[libc::sigaction; KEPT.len()]> = OnceLock::new();
/// A bit for each signal whose handler has been put back, until that is reported.
static REPLACED: AtomicU64 = AtomicU64::new(0);

/// Takes the handlers that are installed now as dagrt's.
pub fn remember() {
    OWN.get_or_init(|| KEPT.map(|(signal, _)| action(signal)));
}

/// Puts back the handlers that end dagrt, while a plugin's call is in progress. The call may still
/// need the others, as when it tries an instruction. The next [`restore`] reports them.
pub fn restore_during_call() {
    // `system` ignores these two until its program has ended.
    let is_ignored = |signal| action(signal).sa_sigaction == libc::SIG_IGN;
    let is_in_system = is_ignored(libc::SIGINT) && is_ignored(libc::SIGQUIT);
    put_back(|signal| {
        matches!(signal, libc::SIGHUP | libc::SIGTERM) || signal == libc::SIGINT && !is_in_system
    });
}

/// Puts dagrt's handlers back. If any was gone, returns what a plugin has done, as a predicate.
pub fn restore() -> Option<String> {
    put_back(|_| true);
    let bits = REPLACED.swap(0, SeqCst);
    let replaced = KEPT.iter().filter(|&&(signal, _)| bits & 1 << signal != 0);
    let replaced: Vec<_> = replaced.map(|&(_, name)| name).collect();
    (!replaced.is_empty()).then(|| {
        format!(
            "changed the handling of {}; dagrt has put its own back. Fix: tell the library to \
             install no signal handlers, and clean up in the tear-down",
            replaced.join(", ")
        )
    })
}

fn put_back(is_chosen: impl Fn(c_int) -> bool) {
    for (&(signal, _), own) in KEPT.iter().zip(OWN.get().into_iter().flatten()) {
        if is_chosen(signal) && action(signal).sa_sigaction != own.sa_sigaction {
            REPLACED.fetch_or(1 << signal, SeqCst);
            // SAFETY: that action has been installed before, and its code is dagrt's.
            unsafe { libc::sigaction(signal, own, ptr::null_mut()) };
        }
    }
}

/// The address of every signal's handler.
pub fn handlers() -> impl Iterator<Item = usize> {
    (1..=libc::SIGRTMAX()).map(|signal| action(signal).sa_sigaction)
}

/// Runs `code`, and undoes what it does to the thread's blocked signals.
pub fn keeping_mask<R>(code: impl FnOnce() -> R) -> R {
    // SAFETY: all zeroes is a valid set, which the call only fills in.
    let mask = unsafe {
        let mut mask = mem::zeroed();
        libc::pthread_sigmask(libc::SIG_BLOCK, ptr::null(), &mut mask);
        mask
    };
    let result = code();
    // SAFETY: the call only reads the set.
    unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &mask, ptr::null_mut()) };
    result
}

fn action(signal: c_int) -> libc::sigaction {
    // SAFETY: all zeroes is a valid `sigaction`, and with no new action the call only fills it in.
    unsafe {
        let mut current = mem::zeroed();
        libc::sigaction(signal, ptr::null(), &mut current);
        current
    }
}
