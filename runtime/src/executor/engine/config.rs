//! What never changes while the engine runs.

use crate::analysis::Overheads;
use crate::budget::Throttle;
use crate::linux::fork::Process;
use crate::model::{Idle, Policy};

/// A thread's standing with the kernel, from the lowest up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Level {
    Ordinary,
    Displaced,
    Active,
    Timer,
}

#[derive(Debug)]
pub(crate) struct Config {
    /// Each core's kernel CPU id.
    pub(crate) cpus: Vec<usize>,
    pub(crate) policy: Policy,
    pub(crate) idle: Idle,
    /// The active workers' `SCHED_FIFO` priority, or `None` in best-effort mode.
    pub(crate) priority: Option<u8>,
    /// Real-time, with a CPU for each core: a job that has a core really runs.
    pub(crate) exclusive: bool,
    /// Read the CPU clock around every subtask, however short.
    pub(crate) exact_cpu_time: bool,
    pub(crate) tracing: bool,
    /// What admission counts.
    pub(crate) overheads: Overheads,
    /// The tightest of the kernel's limits on real-time threads.
    pub(crate) throttle: Throttle,
    pub(crate) slots: usize,
    pub(crate) max_workers: usize,
    /// The process that has the threads. A forked child must leave its copy of the engine alone.
    pub(crate) process: Process,
}

impl Config {
    #[inline]
    pub(crate) fn is_realtime(&self) -> bool {
        self.priority.is_some()
    }

    pub(crate) fn worker_priority(&self) -> u8 {
        self.priority_at(Level::Active)
    }

    pub(crate) fn timer_priority(&self) -> u8 {
        self.priority_at(Level::Timer)
    }

    pub(super) fn priority_at(&self, level: Level) -> u8 {
        self.priority.map_or(0, |active| match level {
            Level::Timer => active + 1,
            Level::Active => active,
            Level::Displaced => active - 1,
            Level::Ordinary => 0,
        })
    }
}
