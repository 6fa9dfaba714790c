//! The CPU that the calling thread is on, without a call where the C library allows.
//!
//! From version 2.35 glibc gives each thread an `rseq` area, in which the kernel keeps that CPU's
//! id. `__rseq_offset` says how far it is from the thread pointer.

use std::sync::Once;
use std::sync::atomic::AtomicIsize;
use std::sync::atomic::Ordering::Relaxed;

/// From the thread pointer to the id, or zero if that is not known.
static OFFSET: AtomicIsize = AtomicIsize::new(0);

/// Makes [`own_cpu`] quicker. The first call takes the dynamic loader's lock.
pub(super) fn find_shortcut() {
    /// The id is the area's second field.
    const FIELD: isize = size_of::<u32>() as isize;
    static FOUND: Once = Once::new();
    // SAFETY: where the symbols exist, they are constants of these types.
    FOUND.call_once(|| unsafe {
        let size = libc::dlsym(libc::RTLD_DEFAULT, c"__rseq_size".as_ptr()).cast::<u32>();
        let offset = libc::dlsym(libc::RTLD_DEFAULT, c"__rseq_offset".as_ptr()).cast::<isize>();
        if let (Some(1..), Some(offset)) = (size.as_ref(), offset.as_ref()) {
            OFFSET.store(offset + FIELD, Relaxed);
        }
    });
}

/// The kernel's id of it.
#[inline]
pub(super) fn own_cpu() -> i32 {
    #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
    if let offset = OFFSET.load(Relaxed)
        && offset != 0
    {
        use std::arch::asm;

        let cpu: i32;
        // SAFETY: the area lives as long as the thread, and this only reads it.
        unsafe {
            #[cfg(target_arch = "x86_64")]
            asm!(
                "mov {:e}, fs:[{}]", out(reg) cpu, in(reg) offset,
                options(nostack, preserves_flags, readonly)
            );
            #[cfg(target_arch = "aarch64")]
            asm!(
                "mrs {0:x}, tpidr_el0", "ldr {0:w}, [{0:x}, {1}]", out(reg) cpu, in(reg) offset,
                options(nostack, preserves_flags, readonly)
            );
        }
        // It is negative in a thread for which the kernel does not keep it.
        if cpu >= 0 {
            return cpu;
        }
    }
    // SAFETY: the call has no arguments.
    unsafe { libc::sched_getcpu() }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linux::cpus::allowed_cpus;
    use crate::linux::thread::Thread;

    #[test]
    fn it_follows_the_thread_from_cpu_to_cpu() {
        find_shortcut();
        let visit = || {
            for cpu in allowed_cpus() {
                Thread::current().pin(cpu).unwrap();
                assert_eq!(own_cpu(), cpu as i32);
            }
        };
        std::thread::spawn(visit).join().unwrap();
    }
}
