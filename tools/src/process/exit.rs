//! Exit codes, and the error that carries one.

use std::fmt::Display;
use std::process::ExitCode;

pub const EXIT_HELP: &str = "\
Exit codes:
  0  success
  1  rejected by admission
  2  bad input or usage
  3  a deadline was missed, a release was skipped or a subtask failed
  4  the host cannot do what was asked";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Success = 0,
    Rejected = 1,
    BadInput = 2,
    Missed = 3,
    Host = 4,
}

impl Exit {
    /// Ends the process without running any of its code, which a plugin could hold up.
    pub fn end_now(self) -> ! {
        // SAFETY: the call has no precondition.
        unsafe { libc::_exit(self as i32) }
    }
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        Self::from(exit as u8)
    }
}

/// A command that ran to its end has an [`Exit`]; one that could not has a [`Failure`].
pub type Outcome = Result<Exit, Failure>;

/// Why a command could not do its job.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    exit: Exit,
    message: String,
}

impl Failure {
    pub fn input(message: impl Display) -> Self {
        Self { exit: Exit::BadInput, message: message.to_string() }
    }

    pub fn missed(message: impl Display) -> Self {
        Self { exit: Exit::Missed, message: message.to_string() }
    }

    pub fn host(message: impl Display) -> Self {
        Self { exit: Exit::Host, message: message.to_string() }
    }

    pub fn exit(&self) -> Exit {
        self.exit
    }
}
