//! Histograms and counters: written on the real-time path, readable at any time without a lock.

#![forbid(unsafe_code)]

mod ages;
mod distribution;
mod execution_times;
mod histogram;
mod meters;
mod stats;

pub(crate) use ages::Ages;
pub use distribution::Distribution;
pub(crate) use execution_times::ExecutionTimes;
pub(crate) use meters::{Counter, Meters};
pub use stats::TaskStats;
