//! Naming the task and the node whose code ends the process.
//!
//! 1. Each node has a [`Site`]. A thread notes the site and the [`Stage`] while it is in that code.
//! 2. A fault, an abort, an exception or any kind of `exit` reaches a handler.
//! 3. The first thread to get there sets a timer that kills the process, so that nothing which follows
//!    can keep it alive. Any other thread that crashes waits.
//! 4. It finds the [`culprit`], appends it to the service's record, and writes one line to standard
//!    error. None of that allocates or waits for a lock.
//! 5. The process dies of its signal, or exits with [`Exit::Missed`](crate::process::Exit).

mod barrier;
mod cause;
mod culprit;
mod handler;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod immediate_exit;
mod liability;
mod report;
mod site;

pub use barrier::call;
pub use handler::{come_first_at_exit, install, provide_signal_stack};
pub use liability::{Liabilities, Liability, loading_under};
pub use report::{Style, hand_to, record_in, set_style};
pub use site::{Site, Stage};
