//! A thread's stack, which a fork leaves alone.
//!
//! A fork write-protects every private page, locked or not, so that the next write faults. It skips
//! a mapping that is wiped in the child. The C library keeps its record of a thread at the top of
//! the stack, and in the child it writes to such records, so the mapping cannot just be left out.

use std::cell::Cell;
use std::ffi::c_void;
use std::io;
use std::sync::LazyLock;

use nix::unistd::{SysconfVar, sysconf};

thread_local!(static OWN: Cell<Option<Area>> = const { Cell::new(None) });

struct Sizes {
    page: usize,
    /// The least stack that the C library accepts, and the part of it that goes to thread-locals.
    least: usize,
    thread_locals: usize,
}

static SIZES: LazyLock<Sizes> = LazyLock::new(|| {
    let setting = |name| sysconf(name).ok().flatten().map(|value| value as usize);
    let page = setting(SysconfVar::PAGE_SIZE).unwrap_or(1 << 16);
    let bare = setting(SysconfVar::PTHREAD_STACK_MIN).unwrap_or(0).max(libc::PTHREAD_STACK_MIN);
    let least = glibc_least_stack().unwrap_or(0).max(bare);
    Sizes { page, least, thread_locals: least.saturating_sub(libc::PTHREAD_STACK_MIN) }
});

/// glibc takes the program's thread-locals out of each stack. Only this function, which the
/// standard library calls too, says how much that is.
fn glibc_least_stack() -> Option<usize> {
    type LeastStack = unsafe extern "C" fn(*const libc::pthread_attr_t) -> usize;
    let mut attributes = std::mem::MaybeUninit::uninit();
    // SAFETY: the symbol has this type wherever it exists, and a null pointer is `None`. The
    // attributes are initialised before use and destroyed after.
    unsafe {
        let symbol = libc::dlsym(libc::RTLD_DEFAULT, c"__pthread_get_minstack".as_ptr());
        let least_stack = std::mem::transmute::<*mut c_void, Option<LeastStack>>(symbol)?;
        libc::pthread_attr_init(attributes.as_mut_ptr());
        let least = least_stack(attributes.as_ptr());
        libc::pthread_attr_destroy(attributes.as_mut_ptr());
        Some(least)
    }
}

/// The address space of a stack on which a thread can use `usable` bytes.
pub(crate) fn mapped_size(usable: usize) -> usize {
    let Sizes { page, least, thread_locals } = *SIZES;
    let size = usable.saturating_add(thread_locals).max(least);
    size.div_ceil(page).saturating_add(1).saturating_mul(page)
}

/// Whether some loaded code runs instructions on the stack, as GCC's nested functions do.
pub(crate) fn needs_executable_stack() -> bool {
    unsafe extern "C" fn asks_for_it(
        info: *mut libc::dl_phdr_info,
        _: usize,
        _: *mut c_void,
    ) -> i32 {
        // SAFETY: the C library passes a loaded object, with this many program headers.
        let header = |index| unsafe { *(*info).dlpi_phdr.add(index) };
        // SAFETY: as above.
        let mut headers = (0..usize::from(unsafe { (*info).dlpi_phnum })).map(header);
        headers.any(|it| it.p_type == libc::PT_GNU_STACK && it.p_flags & libc::PF_X != 0).into()
    }
    // SAFETY: the callback only reads what it is given.
    unsafe { libc::dl_iterate_phdr(Some(asks_for_it), std::ptr::null_mut()) != 0 }
}

/// The part of a stack that a thread can write.
#[derive(Clone, Copy)]
pub(super) struct Area {
    pub(super) start: *mut c_void,
    pub(super) size: usize,
}

impl Area {
    /// Says whether a forked child gets a copy. musl's child reads its records of all threads.
    pub(super) fn copy_on_fork(self, copies: bool) {
        if cfg!(target_env = "gnu") {
            let advice = if copies { libc::MADV_KEEPONFORK } else { libc::MADV_WIPEONFORK };
            // SAFETY: the advice changes nothing in this process. A child needs the stack only of
            // the thread that forks, for which `fork` turns copying on.
            unsafe { libc::madvise(self.start, self.size, advice) };
        }
    }

    /// A policy that forbids this would have kept the code that needs it from loading.
    pub(super) fn make_executable(self) {
        let access = libc::PROT_READ | libc::PROT_WRITE | libc::PROT_EXEC;
        // SAFETY: the area is mapped, and stays readable and writable.
        unsafe { libc::mprotect(self.start, self.size, access) };
    }

    /// Notes that this is the calling thread's stack.
    pub(super) fn make_own(self) {
        OWN.set(Some(self));
    }

    /// The calling thread's stack, if it is one of dagrt's threads.
    pub(super) fn own() -> Option<Self> {
        OWN.get()
    }
}

/// A mapping with a guard page at its low end.
pub(super) struct Stack {
    mapping: *mut c_void,
    size: usize,
}

impl Stack {
    pub(super) fn new(usable: usize) -> io::Result<Self> {
        let (size, flags) =
            (mapped_size(usable), libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_STACK);
        // SAFETY: the mapping is new.
        let mapping =
            unsafe { libc::mmap(std::ptr::null_mut(), size, libc::PROT_NONE, flags, -1, 0) };
        if mapping == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        let stack = Self { mapping, size };
        let Area { start, size } = stack.area();
        // SAFETY: the area is part of the new mapping.
        if unsafe { libc::mprotect(start, size, libc::PROT_READ | libc::PROT_WRITE) } != 0 {
            return Err(io::Error::last_os_error());
        }
        Ok(stack)
    }

    pub(super) fn area(&self) -> Area {
        Area { start: self.mapping.wrapping_byte_add(SIZES.page), size: self.size - SIZES.page }
    }
}

impl Drop for Stack {
    fn drop(&mut self) {
        // SAFETY: `new` mapped it, and `spawn` drops it only when no thread runs on it.
        unsafe { libc::munmap(self.mapping, self.size) };
    }
}
