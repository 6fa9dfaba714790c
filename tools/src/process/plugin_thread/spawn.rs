//! Starting a plugin thread. The standard library's would have a guard of one page, and C compilers
//! do not probe a frame page by page, so a large one would write beyond it.

use std::ffi::c_void;
use std::mem::MaybeUninit;
use std::{io, thread};

use crate::process::arenas::mapping_limit;

/// What a main thread usually has. All of it is locked in real-time mode.
const STACK_SIZE: usize = 8 << 20;
/// It is never resident, but it counts against the limits on locked memory and address space. So it
/// takes only a small part of those, down to the gap that the kernel leaves below a main thread.
const WIDEST_GUARD: u64 = 16 << 20;
const NARROWEST_GUARD: u64 = 1 << 20;
const PARTS_OF_LIMIT: u64 = 64;

pub(super) fn spawn(body: fn() -> !) -> io::Result<()> {
    // For its first thread the standard library looks a symbol up, which takes the loader's lock. A
    // hung constructor holds that.
    let _ = thread::Builder::new().stack_size(64 << 10).spawn(|| {})?.join();

    let guard = mapping_limit().map_or(WIDEST_GUARD, |limit| limit / PARTS_OF_LIMIT);
    let guard = guard.clamp(NARROWEST_GUARD, WIDEST_GUARD) as usize;
    let (mut attributes, mut handle) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    let attributes = attributes.as_mut_ptr();
    // SAFETY: the attributes are initialised before use and destroyed after, and `run` gets its type.
    let error = unsafe {
        libc::pthread_attr_init(attributes);
        libc::pthread_attr_setstacksize(attributes, STACK_SIZE);
        libc::pthread_attr_setguardsize(attributes, guard);
        let error = libc::pthread_create(handle.as_mut_ptr(), attributes, run, body as *mut c_void);
        libc::pthread_attr_destroy(attributes);
        error
    };
    if error == 0 { Ok(()) } else { Err(io::Error::from_raw_os_error(error)) }
}

extern "C" fn run(body: *mut c_void) -> *mut c_void {
    // SAFETY: the name is a C string that fits, and `spawn` passes a function of this type.
    unsafe {
        libc::pthread_setname_np(libc::pthread_self(), c"dagrt-plugins".as_ptr());
        std::mem::transmute::<*mut c_void, fn() -> !>(body)()
    }
}
