//! Tasks whose plugins run in a process of their own, the *child*.
//!
//! 1. A child is this same executable, [spawned](process) anew. Its [main thread](child) loads the
//!    libraries, runs the set-ups and the tear-downs, and exchanges [messages] over a socket.
//! 2. It has a [step thread](step_threads) for each step that can have started at once, and one that is
//!    kept for the `same_thread` steps. Each has a [mailbox](mailbox) in [shared memory](memory).
//! 3. A worker [hands a step off](hand_off) to a free step thread, and sleeps until the answer. For that
//!    time the engine gives that thread the worker's CPU and priority, and checks its budget.
//! 4. When the child dies, the kernel or its crash handler closes the mailboxes, and so wakes the
//!    workers. Steps fail at once until the [supervisor] has started another child.
//!
//! Besides that, the child shares only its channels' samples and its doorbell. Nothing read from it is
//! used as an address, a length or a thread's id without a check.

mod child;
mod hand_off;
mod lifeline;
mod lines;
mod mailbox;
mod memory;
mod messages;
mod process;
mod session;
mod settings;
mod standing;
mod step_meter;
mod step_threads;
mod supervisor;
mod task;

pub use child::run_if_child;
pub use settings::{Locking, Restarts, Settings, configure, with_default};
pub use standing::{
    ProcessState, RestartCount, Standing, check_locked, has_changed, have_mapped, restarts_of,
    standing_of, warnings,
};
pub use task::Loaded;
