//! Running tasks on this host: a file's own, or those that measure the executor's costs.

pub mod calibration;
pub mod ending;
pub mod launch;
pub mod loading;
mod notices;
mod spinning;
pub mod subtask_log;
