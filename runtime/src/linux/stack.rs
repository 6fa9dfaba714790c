//! A thread's stack, which a fork leaves alone.
//!
//! A fork write-protects every private page, locked or not, so that the next write faults. It skips
//! a mapping that is wiped in the child. The C library keeps its record of a thread at the top of
//! the stack, and in the child it writes to such records, so the mapping cannot just be left out.

use std::cell::Cell;
use std::ffi::c_void;
use std::sync::LazyLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::{io, ptr};

use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};
use nix::unistd::{SysconfVar, sysconf};

/// Twice the stack that code written for an ordinary thread can count on. C compilers do not probe
/// a frame page by page unless asked, so one larger than the guard would write beyond it.
const GUARD: usize = 16 << 20;
/// Where address space is scarce.
const NARROW_GUARD: usize = 2 << 20;
/// For a handler's own frames. The kernel's come on top.
const HANDLER_STACK: usize = 32 << 10;
const READ_WRITE: i32 = libc::PROT_READ | libc::PROT_WRITE;

static UNLOCKED: AtomicUsize = AtomicUsize::new(0);

thread_local!(static OWN: Cell<Option<Area>> = const { Cell::new(None) });

struct Sizes {
    page: usize,
    /// The least stack that the C library accepts, and the part of it that goes to thread-locals.
    least: usize,
    thread_locals: usize,
    /// A worker's margins.
    guard: usize,
    signal_stack: usize,
}

static SIZES: LazyLock<Sizes> = LazyLock::new(|| {
    let setting = |name| sysconf(name).ok().flatten().map(|value| value as usize);
    let page = setting(SysconfVar::PAGE_SIZE).unwrap_or(1 << 16);
    let bare = setting(SysconfVar::PTHREAD_STACK_MIN).unwrap_or(0).max(libc::PTHREAD_STACK_MIN);
    let least = glibc_least_stack().unwrap_or(0).max(bare);
    let is_ample = usize::BITS == 64
        && getrlimit(Resource::RLIMIT_AS).is_ok_and(|(limit, _)| limit == RLIM_INFINITY);
    // SAFETY: the call only reads a number, and gives zero for one that the kernel did not pass.
    let signal_frame = unsafe { libc::getauxval(libc::AT_MINSIGSTKSZ) } as usize;
    Sizes {
        page,
        least,
        thread_locals: least.saturating_sub(libc::PTHREAD_STACK_MIN),
        guard: if is_ample { GUARD } else { NARROW_GUARD },
        signal_stack: (signal_frame + HANDLER_STACK).next_multiple_of(page),
    }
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
    let Sizes { page, least, thread_locals, .. } = *SIZES;
    let size = usable.saturating_add(thread_locals).max(least);
    size.div_ceil(page).saturating_add(1).saturating_mul(page)
}

/// The address space that a worker takes beyond [`mapped_size`]. None of it is locked.
pub(crate) fn margins_size() -> usize {
    SIZES.guard + SIZES.signal_stack
}

/// The margins of all workers that there are.
pub(super) fn unlocked_bytes() -> usize {
    UNLOCKED.load(Relaxed)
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

    /// The calling thread's stack, if it is one of dagrt's threads.
    pub(super) fn own() -> Option<Self> {
        OWN.get()
    }
}

/// A mapping that holds, from its low end: a guard, the stack, and perhaps a stack for signal handlers.
pub(super) struct Stack {
    mapping: *mut c_void,
    guard: usize,
    size: usize,
    signal_stack: usize,
}

impl Stack {
    /// With a guard of one page.
    pub(super) fn new(usable: usize) -> io::Result<Self> {
        let size = mapped_size(usable);
        // SAFETY: the mapping is new.
        let mapping = unsafe { map(ptr::null_mut(), size, libc::PROT_NONE, 0) }?;
        Self { mapping, guard: SIZES.page, size: size - SIZES.page, signal_stack: 0 }.open()
    }

    /// With a wide guard and a stack for signal handlers, neither of which is locked or resident.
    pub(super) fn with_margins(usable: usize) -> io::Result<Self> {
        let Sizes { page, guard, signal_stack, .. } = *SIZES;
        let size = mapped_size(usable) - page;
        let mapping = reserve_unlocked(size.saturating_add(guard + signal_stack))?;
        UNLOCKED.fetch_add(guard + signal_stack, Relaxed);
        let stack = Self { mapping, guard, size, signal_stack };
        // SAFETY: that is the top of the new mapping.
        if unsafe { libc::mprotect(stack.top(), signal_stack, READ_WRITE) } != 0 {
            return Err(io::Error::last_os_error());
        }
        stack.open()
    }

    /// Maps the stack itself anew, so that it is locked if the process locks what it maps.
    fn open(self) -> io::Result<Self> {
        let Area { start, size } = self.area();
        // SAFETY: the area is part of this mapping, and not yet in use.
        unsafe { map(start, size, READ_WRITE, libc::MAP_FIXED) }.map(|_| self)
    }

    pub(super) fn area(&self) -> Area {
        Area { start: self.mapping.wrapping_byte_add(self.guard), size: self.size }
    }

    fn top(&self) -> *mut c_void {
        self.mapping.wrapping_byte_add(self.guard + self.size)
    }

    /// Notes that this is the calling thread's stack.
    pub(super) fn make_own(&self) {
        OWN.set(Some(self.area()));
        if self.signal_stack > 0 {
            let stack =
                libc::stack_t { ss_sp: self.top(), ss_flags: 0, ss_size: self.signal_stack };
            // SAFETY: it is writable, and outlives the thread. Without it an overflow only goes
            // unreported.
            unsafe { libc::sigaltstack(&stack, ptr::null_mut()) };
        }
    }
}

impl Drop for Stack {
    fn drop(&mut self) {
        if self.signal_stack > 0 {
            UNLOCKED.fetch_sub(self.guard + self.signal_stack, Relaxed);
        }
        // SAFETY: this is the whole mapping, and `spawn` drops it only when no thread runs on it.
        unsafe { libc::munmap(self.mapping, self.guard + self.size + self.signal_stack) };
    }
}

/// Address space that never counts against `RLIMIT_MEMLOCK`, as a new mapping of that size would. An
/// unlocked page stays unlocked when it grows.
fn reserve_unlocked(size: usize) -> io::Result<*mut c_void> {
    // SAFETY: the page is new, and nothing else knows of it.
    unsafe {
        let page = map(ptr::null_mut(), SIZES.page, libc::PROT_NONE, 0)?;
        libc::munlock(page, SIZES.page);
        let grown = libc::mremap(page, SIZES.page, size, libc::MREMAP_MAYMOVE);
        if grown != libc::MAP_FAILED {
            return Ok(grown);
        }
        libc::munmap(page, SIZES.page);
        map(ptr::null_mut(), size, libc::PROT_NONE, 0)
    }
}

/// # Safety
///
/// With `MAP_FIXED`, nothing at `address` is in use.
unsafe fn map(
    address: *mut c_void,
    size: usize,
    access: i32,
    flags: i32,
) -> io::Result<*mut c_void> {
    let flags = flags | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_STACK;
    // SAFETY: it replaces nothing that is in use.
    match unsafe { libc::mmap(address, size, access, flags, -1, 0) } {
        libc::MAP_FAILED => Err(io::Error::last_os_error()),
        mapping => Ok(mapping),
    }
}
