//! Finding overruns and deciding what follows from them, as pure state machines: readings and the
//! time go in, and decisions come out. They know no clock and no thread.
//!
//! A [`SubtaskBudget`] follows one started subtask from check to check. A [`TaskBudget`] adds up
//! what a task's subtasks took, and says where its dag-job ranks.

#![forbid(unsafe_code)]

mod subtask;
mod task;
#[cfg(test)]
mod tests;

pub(crate) use subtask::{Check, Reading, SleepState, SubtaskBudget, allowed};
pub(crate) use task::{Ruling, TaskBudget};
