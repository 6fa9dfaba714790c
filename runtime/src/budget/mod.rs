//! Finding overruns and deciding what follows from them, as pure state machines: readings and the
//! time go in, and decisions come out. They know no clock and no thread. The executor and the
//! simulator both drive them.
//!
//! A [`SubtaskBudget`] follows one started subtask from check to check. A [`TaskBudget`] gives each
//! subtask its budget, adds up what they took, and says where their dag-job ranks. [`Shares`] say
//! how long demoted work may stay in the real-time class on each core. [`Handlers`] say which
//! tasks are to react.

#![forbid(unsafe_code)]

mod grants;
mod handlers;
mod ruling;
mod shares;
mod subtask;
mod task;
#[cfg(test)]
mod tests;

pub(crate) use grants::Begun;
pub(crate) use handlers::{Handlers, NameKey, Watched};
pub(crate) use ruling::{Finding, Ruling, Standing};
pub(crate) use shares::{Activity, Shares, Throttle, Workload};
pub(crate) use subtask::{ALLOWANCE, Reading, SleepState, SubtaskBudget};
pub(crate) use task::{TaskBudget, overshoot};
