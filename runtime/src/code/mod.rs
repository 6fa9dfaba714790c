//! Tasks with code: closures bound to subtasks, the data between them, and what releases them.

mod body;
mod builder;
mod data;
mod job;
mod subtask;
mod synthetic;
mod trigger;

use std::fmt;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

pub use body::BoxError;
pub(crate) use body::{Body, Outcome};
pub use builder::{BuildError, TaskBuilder};
pub use data::{Input, Output, Outputs};
pub(crate) use job::Ticket;
pub use job::{Job, Part};
pub use subtask::SubtaskBuilder;
pub use trigger::{Early, Fired, Payload, Refusal, Refused, Trigger};
pub(crate) use trigger::{ReleaseRule, Releaser};

use crate::model::Task;

/// A task with code for each subtask, ready for [`Runtime::admit`](crate::Runtime::admit).
pub struct BoundTask {
    pub(crate) task: Task,
    /// By node id.
    pub(crate) bodies: Vec<Body>,
    pub(crate) releases: ReleaseRule,
    pub(crate) descriptor: Option<Arc<OwnedFd>>,
    pub(crate) cancelled: Arc<AtomicBool>,
    pub(crate) link: Arc<trigger::Link>,
}

impl BoundTask {
    /// The timing and the DAG, as admission sees them.
    pub fn task(&self) -> &Task {
        &self.task
    }

    /// Ends the task after `count` releases, skipped periodic ones included.
    #[must_use]
    pub fn limit_releases(mut self, count: u64) -> Self {
        self.releases.limit = count;
        self
    }
}

impl fmt::Debug for BoundTask {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BoundTask").field("name", &self.task.name()).finish_non_exhaustive()
    }
}
