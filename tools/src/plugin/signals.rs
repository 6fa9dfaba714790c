//! Keeping dagrt's signal handlers when a plugin installs its own, as a middleware's start does.

use std::ffi::c_int;
use std::sync::OnceLock;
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

/// Takes the handlers that are installed now as dagrt's.
pub fn remember() {
    OWN.get_or_init(|| KEPT.map(|(signal, _)| action(signal)));
}

/// Puts dagrt's handlers back. If any was gone, returns what a plugin has done, as a predicate.
pub fn restore() -> Option<String> {
    let mut replaced = Vec::new();
    for (&(signal, name), own) in KEPT.iter().zip(OWN.get()?) {
        if action(signal).sa_sigaction != own.sa_sigaction {
            // SAFETY: that action has been installed before, and its code is dagrt's.
            unsafe { libc::sigaction(signal, own, ptr::null_mut()) };
            replaced.push(name);
        }
    }
    (!replaced.is_empty()).then(|| {
        format!(
            "changed the handling of {}; dagrt has put its own back. Fix: tell the library to \
             install no signal handlers, and clean up in the tear-down",
            replaced.join(", ")
        )
    })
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
