//! The largest inputs that dagrt accepts. Within them no calculation overflows.

use std::time::Duration;

/// The longest WCET, work, period, deadline or offset: one day.
pub const DURATION: Duration = Duration::from_secs(86_400);
/// The largest volume of one DAG: 30 days.
pub const VOLUME: Duration = Duration::from_secs(30 * 86_400);
/// The most subtasks in one DAG.
pub const SUBTASKS: usize = 1_000_000;
/// The most edges in one DAG.
pub const EDGES: usize = 10_000_000;
/// The most tasks in one set.
pub const TASKS: usize = 100_000;
/// The most cores, and one more than the highest CPU id.
pub const CORES: usize = 1024;
/// The longest name of a task or subtask, in bytes.
pub const NAME: usize = 1024;
/// The most dag-jobs that one task may queue.
pub const BACKLOG: usize = 4096;
/// The most troubles in a row that a handler can wait for.
pub const IN_A_ROW: usize = 1_000_000;
/// The most samples that a queue keeps.
pub const QUEUE: usize = 4096;
/// The most tasks in one chain.
pub const CHAIN: usize = 256;
/// The most chains that lead through one task.
pub const CHAINS_A_TASK: usize = 32;
/// The most stages of a pipeline.
pub const STAGES: usize = 64;
