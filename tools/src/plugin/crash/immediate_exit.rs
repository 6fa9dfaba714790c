//! `_exit` and `_Exit`, which run no handler. The command defines them itself, and `build.rs` exports
//! them, so that the loader binds plugins to these. The C library's own calls do not come here.

use std::ffi::c_int;

use super::handler;

// In assembly, since link-time optimisation would hide a function that Rust exports from a program.
std::arch::global_asm!(
    ".pushsection .text",
    ".balign 4",
    ".globl _exit, _Exit",
    ".type _exit, %function",
    ".type _Exit, %function",
    "_exit:",
    "_Exit:",
    #[cfg(target_arch = "x86_64")]
    "jmp {0}",
    #[cfg(target_arch = "aarch64")]
    "b {0}",
    ".popsection",
    sym exit_now,
);

extern "C" fn exit_now(status: c_int) -> ! {
    let status = handler::on_immediate_exit().unwrap_or(status);
    loop {
        // SAFETY: the call takes no pointer.
        unsafe { libc::syscall(libc::SYS_exit_group, status) };
    }
}
