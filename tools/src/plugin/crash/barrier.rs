//! A frame that no unwinding passes.
//!
//! Unwinding into Rust from a C function is undefined. A `catch_unwind` above would also make C++
//! believe in a handler, and so keep it from printing the exception's type and text.

use std::ffi::{c_int, c_void};

use super::cause::Cause;
use super::handler;

/// Calls `function(first, second)`, and returns its result register.
///
/// # Safety
///
/// `function` is a C function that takes the first or both of these, and may be called with them.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
#[unsafe(naked)]
pub unsafe extern "C" fn call(first: *mut c_void, second: c_int, function: *const ()) -> usize {
    // 0x1b says that the address is relative, and 32 bits wide.
    #[cfg(target_arch = "x86_64")]
    std::arch::naked_asm!(
        ".cfi_startproc",
        ".cfi_personality 0x1b, {}",
        "push rax",
        ".cfi_adjust_cfa_offset 8",
        "call rdx",
        "pop rcx",
        ".cfi_adjust_cfa_offset -8",
        "ret",
        ".cfi_endproc",
        sym on_unwind,
    );
    #[cfg(target_arch = "aarch64")]
    std::arch::naked_asm!(
        ".cfi_startproc",
        ".cfi_personality 0x1b, {}",
        "stp x29, x30, [sp, #-16]!",
        ".cfi_def_cfa_offset 16",
        ".cfi_offset x29, -16",
        ".cfi_offset x30, -8",
        "mov x29, sp",
        "blr x2",
        "ldp x29, x30, [sp], #16",
        ".cfi_def_cfa_offset 0",
        ".cfi_restore x29",
        ".cfi_restore x30",
        "ret",
        ".cfi_endproc",
        sym on_unwind,
    );
}

/// On other processors an exception ends as an abort, without its text.
///
/// # Safety
///
/// As above.
#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
pub unsafe extern "C" fn call(first: *mut c_void, second: c_int, function: *const ()) -> usize {
    type Function = unsafe extern "C-unwind" fn(*mut c_void, c_int) -> usize;
    // SAFETY: the caller vouches for it, and C ignores an argument too many.
    unsafe { std::mem::transmute::<*const (), Function>(function)(first, second) }
}

/// The frame's personality, which the unwinder asks whether it has a handler.
#[cfg_attr(not(any(target_arch = "x86_64", target_arch = "aarch64")), expect(dead_code))]
extern "C" fn on_unwind(_version: c_int, actions: c_int) -> c_int {
    const FORCE_UNWIND: c_int = 8;
    const FATAL_PHASE1_ERROR: c_int = 3;
    match actions & FORCE_UNWIND {
        // The thrower goes on to `std::terminate`.
        0 => _ = handler::report(Cause::Exception),
        _ => handler::end(Cause::Call("pthread_exit")),
    }
    FATAL_PHASE1_ERROR
}
