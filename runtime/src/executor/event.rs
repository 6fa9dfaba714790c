//! Misses, overruns, skips, failures and lost guarantees, delivered off the real-time path.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crossbeam::channel::Receiver;

use crate::metrics::Counter;
use crate::model::{NodeId, Task, TaskId};
use crate::text::escaped;
use crate::trace_event::HostChange;

/// Something that went wrong with a dag-job. Its `Display` is a sentence for a log.
#[derive(Clone, Debug)]
pub struct Event {
    id: TaskId,
    task: Arc<Task>,
    job: u64,
    kind: EventKind,
}

/// What an [`Event`] reports.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum EventKind {
    /// The dag-job had not ended by its deadline.
    Miss,
    /// A subtask exceeded its budget.
    #[non_exhaustive]
    Overrun {
        /// The subtask.
        node: NodeId,
        /// It was asleep past its budget, not computing.
        blocked: bool,
    },
    /// Releases were dropped, because they found a dag-job unfinished and the backlog full.
    #[non_exhaustive]
    Skip {
        /// How many.
        count: u64,
        /// For how long the process was stopped or the host stalled, if that is why.
        stall: Option<Duration>,
    },
    /// A subtask panicked or returned an error, and its dependants were skipped.
    #[non_exhaustive]
    Failure {
        /// The subtask.
        node: NodeId,
        /// The error or the panic's message.
        message: String,
    },
    /// The host took the guarantee away. Every running task gets this, for its dag-job in progress
    /// or else its next. [`Runtime::warnings`](crate::Runtime::warnings) says if it was restored.
    #[non_exhaustive]
    HostChange {
        /// What was changed.
        change: HostChange,
    },
}

impl Event {
    pub(crate) fn new(id: TaskId, task: Arc<Task>, job: u64, kind: EventKind) -> Self {
        Self { id, task, job, kind }
    }

    /// The id of the task that it befell.
    pub fn task_id(&self) -> TaskId {
        self.id
    }

    /// The task that it befell.
    pub fn task(&self) -> &Task {
        &self.task
    }

    /// The dag-job's number.
    pub fn job(&self) -> u64 {
        self.job
    }

    /// What happened.
    pub fn kind(&self) -> &EventKind {
        &self.kind
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = |node: &NodeId| escaped(self.task.dag().node(*node).name());
        write!(f, "task `{}`, dag-job {}: ", escaped(self.task.name()), self.job)?;
        match &self.kind {
            EventKind::Miss => write!(f, "missed its deadline"),
            EventKind::Overrun { node, blocked: false } => {
                write!(f, "`{}` overran its WCET", name(node))
            }
            EventKind::Overrun { node, blocked: true } => {
                write!(f, "`{}` blocked beyond its WCET", name(node))
            }
            EventKind::Skip { count, stall: Some(stall) } => write!(
                f,
                "the process was stopped or the host stalled for {stall:.1?}, so it was skipped \
                 ({count} in a row)"
            ),
            EventKind::Skip { count, stall: None } => {
                write!(f, "the task was still busy, so it was skipped ({count} in a row)")
            }
            EventKind::Failure { node, message } => {
                write!(f, "`{}` failed: {}", name(node), escaped(message))
            }
            EventKind::HostChange { change } => write!(f, "lost its guarantee, because {change}"),
        }
    }
}

/// A runtime's events, oldest first. Clones share one queue, and each event goes to one of them.
///
/// Use it from ordinary threads only, never from a subtask. As an iterator it waits for each event,
/// and ends when the runtime has shut down.
#[derive(Clone, Debug)]
pub struct Events {
    receiver: Receiver<Event>,
    lost: Arc<Counter>,
}

impl Events {
    pub(super) fn new(receiver: Receiver<Event>, lost: Arc<Counter>) -> Self {
        Self { receiver, lost }
    }

    /// The next event, if one comes within `timeout`.
    pub fn next_within(&self, timeout: Duration) -> Option<Event> {
        self.receiver.recv_timeout(timeout).ok()
    }

    /// How many events found the queue full. The tasks' statistics count those too.
    pub fn lost(&self) -> u64 {
        self.lost.get()
    }
}

impl Iterator for Events {
    type Item = Event;

    fn next(&mut self) -> Option<Event> {
        self.receiver.recv().ok()
    }
}
