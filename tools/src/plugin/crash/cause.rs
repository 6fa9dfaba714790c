//! What ends the process, in words.

use std::ffi::c_int;
use std::fmt;

use super::site::Stage;

#[derive(Clone, Copy)]
pub(super) enum Cause {
    /// With the address of a fault.
    Signal(c_int, Option<usize>),
    StackOverflow,
    Exception,
    /// The name of a function that does not return.
    Call(&'static str),
}

impl Cause {
    /// A sentence. `stage` is `None` on a thread that dagrt has not sent into a plugin.
    pub(super) fn describe(self, subject: &str, stage: Option<Stage>) -> impl fmt::Display {
        fmt::from_fn(move |f| {
            f.write_str(subject)?;
            match (self, stage) {
                (Self::Signal(signal, None), _) => write!(f, " crashed with {}", name(signal)),
                (Self::Signal(signal, Some(address)), _) => {
                    write!(f, " crashed with {} at address {address:#x}", name(signal))
                }
                (Self::StackOverflow, Some(Stage::Step)) => f.write_str(
                    " overflowed the stack (SIGSEGV). Fix: raise --stack-kib, or keep large arrays \
                     in `state`",
                ),
                (Self::StackOverflow, _) => f.write_str(" overflowed the stack (SIGSEGV)"),
                (Self::Exception, Some(Stage::SetUp | Stage::Step | Stage::TearDown)) => f
                    .write_str(
                        " threw an exception that nothing caught. Fix: wrap it in dagrt_try",
                    ),
                (Self::Exception, _) => f.write_str(" threw an exception that nothing caught"),
                (Self::Call(function), _) => write!(f, " called `{function}`"),
            }
        })
    }
}

fn name(signal: c_int) -> &'static str {
    match signal {
        libc::SIGSEGV => "SIGSEGV",
        libc::SIGBUS => "SIGBUS",
        libc::SIGFPE => "SIGFPE",
        libc::SIGILL => "SIGILL",
        libc::SIGTRAP => "SIGTRAP",
        libc::SIGSYS => "SIGSYS",
        libc::SIGABRT => "SIGABRT",
        _ => "a signal",
    }
}
