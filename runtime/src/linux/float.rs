//! The thread's floating-point control state: rounding, flushing to zero, precision and traps.
//!
//! It belongs to the thread, and workers are shared, so one task's setting would change another's
//! results. Reading it is cheap and writing it is not, so it is written only where it has changed.

/// Gives the calling thread the state that a process starts with, which is also the one that Rust
/// code assumes. The flags that record past exceptions are no control state, and may stay.
#[inline]
pub fn reset_float_control() {
    #[cfg(target_arch = "x86_64")]
    {
        use std::arch::asm;

        const SSE: u32 = 0x1f80;
        const SSE_FLAGS: u32 = 0x3f;
        const X87: u16 = 0x037f;
        let (mut sse, mut x87) = (0_u32, 0_u16);
        // SAFETY: the first two instructions write only to these variables. The others load the
        // defaults, after clearing any x87 exception that would trap.
        unsafe {
            asm!(
                "stmxcsr [{}]", "fnstcw [{}]", in(reg) &mut sse, in(reg) &mut x87,
                options(nostack, preserves_flags)
            );
            if sse & !SSE_FLAGS != SSE || x87 != X87 {
                asm!(
                    "ldmxcsr [{}]", "fnclex", "fldcw [{}]", in(reg) &SSE, in(reg) &X87,
                    options(nostack, readonly)
                );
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
