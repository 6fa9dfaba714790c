//! The executor on real threads. Subtasks wait for each other through flags and not for lengths of
//! time, so these tests assert order and counts, and hold on a host that stalls.

mod admission;
mod common;
mod data;
mod demotion;
mod failures;
mod floats;
mod handlers;
mod host;
mod host_changes;
mod overruns;
mod precedence;
mod preemption;
mod process;
mod profile;
mod recording;
mod replace;
mod replace_triggers;
mod replay;
mod stacks;
mod triggers;
