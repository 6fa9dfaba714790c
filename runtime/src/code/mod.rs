//! Tasks with code: closures bound to subtasks, the data between them, and what releases them.

mod bodies;
mod body;
mod builder;
mod channels;
mod data;
mod job;
mod link;
pub(crate) mod ports;
#[doc(hidden)]
pub mod remote;
mod subtask;
mod synthetic;
mod trigger;
mod writing;

use std::fmt;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

pub(crate) use bodies::Bodies;
pub use body::BoxError;
pub(crate) use body::{Body, Outcome, Site};
pub use builder::{BuildError, TaskBuilder};
pub use channels::Writable;
pub(crate) use data::Owner;
pub use data::{Input, Output, Outputs};
pub(crate) use job::Ticket;
pub use job::{Job, Part};
pub(crate) use link::{Lease, Link, Releaser, Store};
pub use subtask::SubtaskBuilder;
pub(crate) use trigger::ReleaseRule;
pub use trigger::{Early, Fired, Payload, Refusal, Refused, Trigger};
pub use writing::WritingSubtaskBuilder;

use crate::model::{Release, Task};
use channels::Attached;

/// A task with code for each subtask, ready for [`Runtime::admit`](crate::Runtime::admit).
pub struct BoundTask {
    pub(crate) task: Task,
    /// By node id. Empty in a [shell](Self::shell).
    pub(crate) bodies: Vec<Body>,
    pub(crate) releases: ReleaseRule,
    pub(crate) descriptor: Option<Arc<OwnedFd>>,
    pub(crate) cancelled: Arc<AtomicBool>,
    pub(crate) link: Arc<Link>,
    pub(crate) owner: Owner,
    /// Those that its code has. Its other channels are found by their names.
    pub(crate) channels: Arc<[Attached]>,
    pub(crate) warning: Option<Arc<str>>,
}

impl BoundTask {
    /// The timing and the DAG, as admission sees them.
    pub fn task(&self) -> &Task {
        &self.task
    }

    /// Names a subtask whose [`bind`](TaskBuilder::bind) seems to have been forgotten. The same goes to
    /// `tracing`, and is among the [runtime's warnings](crate::Runtime::warnings) while the task runs.
    pub fn warning(&self) -> Option<&str> {
        self.warning.as_deref()
    }

    /// What releases and cancels this task, with the timing of `task` and no closures. That may be
    /// one of its stages.
    pub(crate) fn shell(&self, task: &Task) -> Self {
        let shell = Self {
            task: task.clone().triggered_in_code(self.releases.early.is_some()),
            bodies: Vec::new(),
            releases: self.releases,
            descriptor: self.descriptor.clone(),
            cancelled: self.cancelled.clone(),
            link: self.link.clone(),
            owner: self.owner,
            channels: self.channels.clone(),
            warning: self.warning.clone(),
        };
        if *task.release() != Release::Stage || *self.task.release() == Release::Stage {
            return shell;
        }
        let releases = ReleaseRule { early: Some(Early::Defer(1)), limit: u64::MAX };
        Self { releases, descriptor: None, link: Arc::default(), ..shell }
    }

    /// Whether it is released by a trigger that needs no payload.
    pub(crate) fn can_be_fired(&self) -> bool {
        *self.task.release() == Release::Trigger && !self.link.carries_payloads()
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
