//! The process as a whole: exit codes, signals, the allocator, and the thread that sets plugins up.

mod arenas;
mod exit;
mod interrupt;
pub mod plugin_thread;

pub use arenas::limit_arenas;
pub use exit::{EXIT_HELP, Exit, Failure, Outcome};
pub use interrupt::Interrupt;
