//! The thread's floating-point control state: rounding, flushing to zero, precision and traps.
//!
//! It belongs to the thread, and workers are shared, so one task's setting would change another's
//! results. Each register is written only if it has changed, except SSE's: on AMD's processors
//! reading that takes ten times as long as writing what it holds already.

/// Gives the calling thread the state that a process starts with, which is also the one that Rust
/// code assumes. The flags that record past exceptions are no control state, and can be either way.
#[inline]
pub fn reset_float_control() {
    #[cfg(target_arch = "x86_64")]
    {
        use std::arch::asm;

        /// With the flag for an inexact result, which nearly all arithmetic would only set again.
        static SSE: u32 = 0x1fa0;
        const X87: u16 = 0x037f;
        let mut x87 = std::mem::MaybeUninit::<u16>::uninit();
        // SAFETY: `fnstcw` writes only to the variable, and fills it. The others load the defaults,
        // after clearing any x87 exception that would trap.
        unsafe {
            asm!("ldmxcsr [{}]", "fnstcw [{}]", in(reg) &SSE, in(reg) &mut x87, options(nostack));
            if x87.assume_init() != X87 {
                asm!("fnclex", "fldcw [{}]", in(reg) &X87, options(nostack, readonly));
            }
        }
    }
    #[cfg(target_arch = "aarch64")]
    {
        use std::arch::asm;

        let control: u64;
        // SAFETY: the register is the thread's own, and zero is its default.
        unsafe {
            asm!("mrs {}, fpcr", out(reg) control, options(nostack, preserves_flags));
            if control != 0 {
                asm!("msr fpcr, xzr", options(nostack, preserves_flags));
            }
        }
    }
}
