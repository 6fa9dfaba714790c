//! Who is to blame for a crash on a thread that a plugin has started.

use std::ffi::{c_int, c_void};

use super::site::{Site, Visit};

const FRAMES: usize = 64;

unsafe extern "C" {
    fn _Unwind_Backtrace(
        visit: unsafe extern "C" fn(*mut c_void, *mut c_void) -> c_int,
        argument: *mut c_void,
    ) -> c_int;
    fn _Unwind_GetIP(frame: *mut c_void) -> usize;
}

/// Where the calling thread is, innermost first.
pub(super) struct Frames {
    addresses: [usize; FRAMES],
    count: usize,
}

impl Frames {
    pub(super) const NONE: Self = Self { addresses: [0; FRAMES], count: 0 };

    /// The unwinder sets itself up at its first use, so call it once before any crash. Before glibc
    /// 2.35 it takes a lock of the loader's, and then only the timer may end the process.
    pub(super) fn capture() -> Self {
        unsafe extern "C" fn visit(frame: *mut c_void, frames: *mut c_void) -> c_int {
            // SAFETY: `capture` passes its frames, and the unwinder one of its own.
            let (frames, address) =
                unsafe { (&mut *frames.cast::<Frames>(), _Unwind_GetIP(frame)) };
            frames.addresses[frames.count] = address;
            frames.count += 1;
            (frames.count == FRAMES).into()
        }
        let mut frames = Self::NONE;
        // SAFETY: `visit` takes this very type, and stops the walk when it is full.
        unsafe { _Unwind_Backtrace(visit, (&raw mut frames).cast()) };
        frames
    }
}

/// Calls `blame` for each site that may own the calling thread, and returns whether there was one.
///
/// The innermost frame in a plugin decides. Of several nodes that use that library, the one that
/// started the thread is blamed, or else those whose call is in progress, as in a parallel loop, or
/// else all. With no such frame, it is whoever started the thread. `blame` is told if that is the case.
pub(super) fn for_each(frames: &Frames, mut blame: impl FnMut(&Site, bool)) -> bool {
    let has_code_at = |site: &Site, address| {
        site.traces().is_some_and(|it| it.code.iter().any(|code| code.contains(address)))
    };
    let sites = Site::all();
    let mut addresses = frames.addresses[..frames.count].iter();
    let place = addresses.find(|&address| sites.clone().any(|site| has_code_at(site, address)));
    let users = sites.filter(|site| place.is_none_or(|address| has_code_at(site, address)));
    if let Some(starter) = users.clone().find(has_started) {
        blame(starter, true);
        return true;
    }
    let mut last = None;
    for must_be_visited in [true, false] {
        for site in
            users.clone().filter(|it| place.is_some() && (it.is_visited() || !must_be_visited))
        {
            if last.replace(site.task()) != Some(site.task()) {
                blame(site, false);
            }
        }
        if last.is_some() {
            return true;
        }
    }
    false
}

/// Whether a plugin has led the calling thread here. The process must be about to end.
pub(super) fn is_plugin() -> bool {
    Visit::current().is_some() || for_each(&Frames::capture(), |_, _| {})
}

fn has_started(site: &&Site) -> bool {
    // SAFETY: the call takes no argument.
    site.traces().is_some_and(|it| it.threads.contains(&unsafe { libc::gettid() }))
}
