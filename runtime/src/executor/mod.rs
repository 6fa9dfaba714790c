//! Running tasks on threads. [`engine`] is the real-time side; the rest is the control side, where
//! allocation and ordinary locks are at home.

#![forbid(unsafe_code)]

mod builder;
mod chain_handle;
mod engine;
mod error;
mod event;
mod footprint;
mod guard;
mod handle;
mod keep_awake;
#[cfg(test)]
mod loom_tests;
mod monitor;
mod outbox;
mod pool;
mod recording;
mod registry;
mod replacement;
mod runtime;
mod standing;
mod sys;
mod threads;
mod wait;
mod warnings;

pub use builder::{Mode, RuntimeBuilder};
pub use chain_handle::ChainHandle;
pub use error::{AdmitError, AdmitErrorKind, HostError, Stuck};
pub use event::{Event, EventKind, Events};
pub use handle::TaskHandle;
pub use replacement::{Replaced, Replacement};
pub use runtime::Runtime;
