//! The executor on real threads. Subtasks wait for each other through flags and not for lengths of
//! time, so these tests assert order and counts, and hold on a host that stalls.

mod admission;
mod arrivals;
mod batches;
mod chains;
mod channels;
mod common;
mod data;
mod demotion;
mod early_starts;
mod failures;
mod floats;
mod handlers;
mod host;
mod host_changes;
mod lanes;
mod lanes_replay;
mod overruns;
mod pipelines;
mod precedence;
mod preemption;
mod process;
mod profile;
mod recording;
mod replace;
mod replace_triggers;
mod replay;
mod stacks;
mod staying_awake;
mod stepping;
mod stress;
mod triggers;
