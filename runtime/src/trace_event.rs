//! One step of a schedule, as the simulator and the executor both report it.

use std::fmt;
use std::time::Duration;

use crate::model::{CoreId, Nanos, NodeId, TaskId};

/// One step of a schedule. Times count from the start of the runtime or the simulation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TraceEvent {
    time: Nanos,
    dag_job: Option<(TaskId, u64)>,
    kind: TraceKind,
}

impl TraceEvent {
    #[inline]
    pub(crate) fn new(time: Nanos, dag_job: Option<(TaskId, u64)>, kind: TraceKind) -> Self {
        Self { time, dag_job, kind }
    }

    /// When it happened.
    pub fn time(&self) -> Duration {
        self.time.into()
    }

    /// The task and the number of its dag-job. Stalls, losses and the host's changes belong to none.
    pub fn dag_job(&self) -> Option<(TaskId, u64)> {
        self.dag_job
    }

    /// What happened.
    pub fn kind(&self) -> TraceKind {
        self.kind
    }
}

/// What a [`TraceEvent`] records.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum TraceKind {
    /// The dag-job's sources became ready.
    #[non_exhaustive]
    Release {
        /// When it was due. Deadline and response count from here.
        nominal: Duration,
        /// It had to wait for the task's previous dag-job.
        queued: bool,
    },
    /// Releases were dropped, from this dag-job's number on.
    #[non_exhaustive]
    Skip {
        /// How many.
        count: u64,
    },
    /// A subtask began. A job displaced before its thread woke has a `Preempt` and no `Start` yet.
    #[non_exhaustive]
    Start {
        /// The subtask.
        node: NodeId,
        /// Where.
        core: CoreId,
    },
    /// A subtask lost its core.
    #[non_exhaustive]
    Preempt {
        /// The subtask.
        node: NodeId,
        /// The core that it lost.
        core: CoreId,
    },
    /// A displaced subtask was given a core again: a migration if that is not the one it lost.
    #[non_exhaustive]
    Resume {
        /// The subtask.
        node: NodeId,
        /// The core that it has now.
        core: CoreId,
        /// The core that it lost.
        from: CoreId,
    },
    /// A subtask ended.
    #[non_exhaustive]
    Finish {
        /// The subtask.
        node: NodeId,
        /// Where, or `None` if it ended while displaced.
        core: Option<CoreId>,
        /// Its CPU time, without time spent preempted, blocked or stalled.
        execution: Duration,
        /// Its thread slept in the kernel: it blocked, or the process was stopped.
        slept: bool,
        /// It panicked or returned an error.
        failed: bool,
    },
    /// A subtask was found past its budget. At most one is reported for each dag-job.
    #[non_exhaustive]
    Overrun {
        /// The subtask.
        node: NodeId,
        /// Its CPU time so far.
        execution: Duration,
        /// It was past its budget on the wall clock and asleep, not computing.
        blocked: bool,
    },
    /// The dag-job dropped below every dag-job within budget.
    Demote,
    /// The dag-job's deadline passed before it ended.
    Miss,
    /// The dag-job's last subtask ended.
    #[non_exhaustive]
    Complete {
        /// The time since its nominal release.
        response: Duration,
    },
    /// A timer woke its thread far too late: for that long the host did not run this core.
    #[non_exhaustive]
    Stall {
        /// The core.
        core: CoreId,
        /// How late.
        length: Duration,
    },
    /// Events are missing before this point, because a ring was full.
    #[non_exhaustive]
    Lost {
        /// How many.
        count: u64,
    },
    /// The runtime found that the host had changed its threads or memory, and ended the guarantee.
    #[non_exhaustive]
    HostChange {
        /// What was changed.
        change: HostChange,
        /// When all was last seen to be in order. The change came after that.
        since: Duration,
    },
    /// Every such change has been undone.
    HostRestored,
    /// The demoted dag-job left the real-time class.
    Contain,
    /// A trigger or a trouble was accepted. The dag-job's release is now, or has been deferred.
    Fire,
}

/// How something outside the runtime took its guarantee away. Its `Display` says so in words.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum HostChange {
    /// A thread's scheduling policy or priority was changed, or could no longer be set.
    Priority,
    /// A thread was taken off its CPU, or the CPU went offline or left the process's cpuset.
    Cpu,
    /// The process forked, which makes locked pages fault again.
    Fork,
}

impl fmt::Display for HostChange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Priority => "one of dagrt's threads lost its scheduling policy or priority",
            Self::Cpu => "one of dagrt's threads was taken off its CPU",
            Self::Fork => "the process forked, which makes locked pages fault",
        })
    }
}
