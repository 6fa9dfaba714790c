//! The service: one runtime whose tasks are added and removed over a Unix socket.
//!
//! Memory is locked, so the number of threads does not depend on the clients:
//!
//! | Thread | Does | Waits for |
//! |---|---|---|
//! | main ([`control`]) | each change in turn: analysis and the state file | disks; plugins, up to a limit |
//! | [plugins](crate::process::plugin_thread) | constructors, set-ups and tear-downs | plugins |
//! | [`server`] | all connections; status and metrics, from a [`shared::Snapshot`] | no client, no change |
//! | [`log`] | the runtime's events, and the time limit on stopping | nothing |
//! | the log's writer | writes the lines that the others have queued | standard error |
//! | [`recordings`] | one client's recording, while there is one to make | a change's test |
//! | [`watchdog`] | tells systemd that the engine turns, if it has asked | the scheduler's lock |
//!
//! Stopping, on a signal:
//!
//! 1. The change in progress ends and is answered. Those that wait are refused.
//! 2. The runtime drains, and plugins are torn down. The state file keeps its tasks.
//! 3. The socket is removed and the locks are released.

mod access;
pub mod client;
mod connection;
mod control;
mod core_load;
mod crashes;
mod firing;
mod http;
mod lifecycle;
mod lineage;
pub mod log;
mod metrics;
mod offer;
mod placements;
pub mod protocol;
mod queue;
mod reading;
mod recordings;
mod restart;
mod server;
mod shared;
mod socket;
mod status;
mod store;
mod systemd;
pub mod view;
mod watchdog;

pub use lifecycle::{Options, serve};
