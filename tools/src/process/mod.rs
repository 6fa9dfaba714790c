//! How the process ends: exit codes, and the signals that ask for an end.

mod exit;
mod interrupt;

pub use exit::{EXIT_HELP, Exit, Failure, Outcome};
pub use interrupt::Interrupt;
