//! The user's view of one admitted task.

use std::fmt;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::engine::Engine;
use super::wait::wait_until;
use crate::code::BoundTask;
use crate::metrics::{Distribution, Meters, TaskStats};
use crate::model::{NodeId, Placement, Task, TaskId};
use crate::scheduler::Slot;

/// Where a task's closures go once it has drained, if anybody wants them.
pub(super) type Returned = Mutex<Option<BoundTask>>;

pub(super) struct Shared {
    pub(super) engine: Weak<Engine>,
    pub(super) slot: Slot,
    pub(super) id: TaskId,
    pub(super) task: Arc<Task>,
    pub(super) placement: Option<Placement>,
    pub(super) meters: Arc<Meters>,
    pub(super) start: Mutex<Instant>,
    /// From the start to the first release. A replacement has none.
    pub(super) offset: Duration,
    pub(super) response_bound: Mutex<Option<Duration>>,
    pub(super) returned: Mutex<Weak<Returned>>,
}

impl Shared {
    /// `None` once the runtime is gone, and in a forked child.
    fn engine(&self) -> Option<Arc<Engine>> {
        self.engine.upgrade().filter(|engine| engine.config.process.is_current())
    }
}

/// An admitted task. Dropping the handle leaves the task running. A
/// [replacement](crate::Runtime::replace) gives the task a new handle, and this one goes on standing
/// for the old version.
///
/// Its statistics can be read at any time: while the task runs, while one of its subtasks is stuck,
/// and after the runtime is gone. Reading allocates, so do it from an ordinary thread.
#[derive(Clone)]
pub struct TaskHandle(pub(super) Arc<Shared>);

impl TaskHandle {
    /// Has the task's closures kept in the result, and not dropped, for as long as that exists.
    pub(super) fn keep_closures(&self) -> Arc<Returned> {
        let mut returned = self.0.returned.lock();
        let kept = returned.upgrade().unwrap_or_default();
        *returned = Arc::downgrade(&kept);
        kept
    }

    /// The id, which no other task of this runtime ever has.
    pub fn id(&self) -> TaskId {
        self.0.id
    }

    /// The timing and the DAG.
    pub fn task(&self) -> &Task {
        &self.0.task
    }

    /// Under lanes, where it runs. That never changes, except by a replacement.
    pub fn placement(&self) -> Option<&Placement> {
        self.0.placement.as_ref()
    }

    /// The common start of the tasks that were admitted together, from which the offset counts.
    /// For a task that replaced another, the earliest that its first release can be.
    ///
    /// A start that has been put off moves forward if a sooner one is proven meanwhile.
    pub fn start(&self) -> Instant {
        *self.0.start.lock()
    }

    /// The earliest that the first release can be, as things stand. For the `dagrt` command; it may
    /// change in any release.
    #[doc(hidden)]
    pub fn first_release(&self) -> Instant {
        self.start() + self.0.offset
    }

    /// The proven bound on the response time in the set as last analysed, unless that was forced.
    pub fn response_bound(&self) -> Option<Duration> {
        *self.0.response_bound.lock()
    }

    /// Counts, response times and release latencies so far.
    pub fn stats(&self) -> TaskStats {
        if let Some(engine) = self.0.engine() {
            engine.audit();
        }
        self.0.meters.snapshot()
    }

    /// Each subtask with its CPU times so far, in order of declaration.
    pub fn execution_times(&self) -> impl Iterator<Item = (NodeId, Distribution)> + '_ {
        self.task().dag().ids().map(|node| (node, self.0.meters.execution.snapshot(node.index())))
    }

    /// Waits until the task will never run again, and returns whether that came within `timeout`.
    /// It comes after the last release that [`BoundTask::limit_releases`] allows, a removal or a
    /// replacement.
    ///
    /// [`BoundTask::limit_releases`]: crate::BoundTask::limit_releases
    pub fn wait(&self, timeout: Duration) -> bool {
        let Shared { slot, id, .. } = *self.0;
        wait_until(timeout, || self.0.engine().is_none_or(|engine| engine.is_drained(slot, id)))
    }
}

impl fmt::Debug for TaskHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TaskHandle")
            .field("id", &self.id())
            .field("name", &self.task().name())
            .finish()
    }
}
