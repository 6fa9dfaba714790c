//! What never changes while the engine runs.

use std::ops::Range;

use crate::analysis::Overheads;
use crate::budget::{ALLOWANCE, Throttle};
use crate::linux::fork::Process;
use crate::model::{CoreId, Idle, Nanos, Policy};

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
    pub(crate) workers_per_domain: usize,
    /// The process that has the threads. A forked child must leave its copy of the engine alone.
    pub(crate) process: Process,
}

impl Config {
    #[inline]
    pub(crate) fn is_realtime(&self) -> bool {
        self.priority.is_some()
    }

    #[inline]
    pub(crate) fn has_lanes(&self) -> bool {
        self.policy == Policy::Lanes
    }

    pub(crate) fn domains(&self) -> usize {
        if self.has_lanes() { self.cpus.len() } else { 1 }
    }

    #[inline]
    pub(crate) fn domain_of(&self, core: CoreId) -> usize {
        if self.has_lanes() { core.index() } else { 0 }
    }

    pub(crate) fn cores_of(&self, domain: usize) -> Range<usize> {
        if self.has_lanes() { domain..domain + 1 } else { 0..self.cpus.len() }
    }

    /// The ids of a domain's workers. The first are those that its cores begin with.
    pub(crate) fn workers_of(&self, domain: usize) -> Range<usize> {
        domain * self.workers_per_domain..(domain + 1) * self.workers_per_domain
    }

    pub(super) fn max_workers(&self) -> usize {
        self.domains() * self.workers_per_domain
    }

    /// What the executor may add to the time of a subtask that pays only for continuing.
    pub(super) fn continuing_allowance(&self) -> Nanos {
        match self.overheads.continuation() {
            cost if cost < self.overheads.dispatch() => ALLOWANCE.min((cost / 2).into()),
            _ => ALLOWANCE,
        }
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
