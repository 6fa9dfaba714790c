//! The service: one runtime whose tasks are added and removed over a Unix socket.
//!
//! Memory is locked, so the number of threads is fixed whatever the clients do:
//!
//! | Thread | Does | Waits for |
//! |---|---|---|
//! | main ([`control`]) | each change in turn: analysis, plugins, the state file | disks and plugins |
//! | [`server`] | all connections; status and metrics, from a [`shared::Snapshot`] | no client, no change |
//! | [`log`] | the runtime's events, and the time limit on stopping | nothing |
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
mod http;
mod lifecycle;
pub mod log;
mod memory;
mod metrics;
mod offer;
pub mod protocol;
mod restore;
mod server;
mod shared;
mod socket;
mod status;
mod store;
pub mod view;

pub use lifecycle::{Options, serve};
