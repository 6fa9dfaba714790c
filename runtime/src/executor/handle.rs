//! The user's view of one admitted task.

use std::fmt;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::engine::Engine;
use super::wait::wait_until;
use crate::analysis::chains::Promise;
use crate::code::ports::Frames;
use crate::code::{BoundTask, Fired, Refusal};
use crate::linux::clock;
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
    pub(super) can_be_fired: bool,
    pub(super) warning: Option<Arc<str>>,
    pub(super) response_bound: Mutex<Option<Duration>>,
    pub(super) returned: Mutex<Weak<Returned>>,
    /// If it is one. Its slot, its id and its meters are then those of its first stage.
    pub(super) pipeline: Option<Pipeline>,
}

pub(super) struct Pipeline {
    stages: Vec<TaskHandle>,
    frames: Frames,
    pub(super) promise: Mutex<Promise>,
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
/// That of a pipeline counts frames, from their release to the end of the last stage.
///
/// Its statistics can be read at any time: while the task runs, while one of its subtasks is stuck,
/// and after the runtime is gone. Reading allocates, so do it from an ordinary thread.
#[derive(Clone)]
pub struct TaskHandle(pub(super) Arc<Shared>);

impl TaskHandle {
    pub(super) fn of_pipeline(task: &Task, stages: Vec<Self>, frames: Frames) -> Self {
        let first = stages[0].0.clone();
        Self(Arc::new(Shared {
            engine: first.engine.clone(),
            task: Arc::new(task.clone()),
            placement: None,
            meters: first.meters.clone(),
            warning: first.warning.clone(),
            start: Mutex::new(*first.start.lock()),
            response_bound: Mutex::new(None),
            returned: Mutex::default(),
            pipeline: Some(Pipeline { stages, frames, promise: Mutex::default() }),
            ..*first
        }))
    }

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

    /// The tasks that are scheduled for it: a pipeline's stages, or else just itself.
    pub fn stages(&self) -> &[Self] {
        self.0.pipeline.as_ref().map_or(std::slice::from_ref(self), |pipeline| &pipeline.stages)
    }

    /// Asks for one dag-job of a task with [`Release::Trigger`](crate::model::Release::Trigger) and no
    /// payload, as [`Trigger::fire`](crate::Trigger::fire) does.
    ///
    /// # Errors
    ///
    /// If it is no such task, comes too early, is busy, or this version does not have the releases.
    pub fn fire(&self) -> Result<Fired, Refusal> {
        self.0.can_be_fired.then_some(()).ok_or(Refusal::NoTrigger)?;
        self.0.engine().ok_or(Refusal::NotRunning)?.fire(self.0.slot, self.0.id)
    }

    /// Under lanes, where it runs. That never changes, except by a replacement. A pipeline has one for
    /// each of its [stages](Self::stages) instead.
    pub fn placement(&self) -> Option<&Placement> {
        self.0.placement.as_ref()
    }

    /// The common start of the tasks that were admitted together, from which the offset counts.
    /// For a task that replaced another, the earliest that its first release can be.
    ///
    /// A start that has been put off moves forward if a sooner one is proven meanwhile.
    pub fn start(&self) -> Instant {
        *self.stages()[0].0.start.lock()
    }

    /// The earliest that the first release can be, as things stand. For the `dagrt` command; it may
    /// change in any release.
    #[doc(hidden)]
    pub fn first_release(&self) -> Instant {
        self.start() + self.0.offset
    }

    /// The proven bound on the response time in the set as last analysed, unless that was forced.
    pub fn response_bound(&self) -> Option<Duration> {
        match &self.0.pipeline {
            Some(pipeline) => pipeline.promise.lock().times(clock::now()).age.map(Into::into),
            None => *self.0.response_bound.lock(),
        }
    }

    /// Counts, response times and release latencies so far.
    pub fn stats(&self) -> TaskStats {
        if let Some(engine) = self.0.engine() {
            engine.audit();
        }
        let Some(Pipeline { stages, frames, .. }) = &self.0.pipeline else {
            return self.0.meters.snapshot();
        };
        let due = clock::now() - self.task().deadline().into();
        let overdue = frames.belt.under_way(frames.version).filter(|&release| release < due);
        let overdue = overdue.count() as u64;
        frames.ages.of_pipeline(stages.iter().map(|it| it.0.meters.snapshot()), overdue)
    }

    /// Each subtask with its CPU times so far, in order of declaration.
    pub fn execution_times(&self) -> impl Iterator<Item = (NodeId, Distribution)> + '_ {
        self.task().dag().ids().map(|node| {
            let (stage, own) = self.scheduled_as(node);
            (node, stage.0.meters.execution.snapshot(own.index()))
        })
    }

    /// The stage that has a subtask, and its id there.
    pub(crate) fn scheduled_as(&self, node: NodeId) -> (&Self, NodeId) {
        let mut stages = self.0.pipeline.iter().flat_map(|pipeline| &pipeline.stages);
        let position = |it: &Self| it.task().stage()?.nodes().binary_search(&node).ok();
        stages.find_map(|it| Some((it, NodeId::new(position(it)?)))).unwrap_or((self, node))
    }

    /// Waits until the task will never run again, and returns whether that came within `timeout`.
    /// It comes after the last release that [`BoundTask::limit_releases`] allows, a removal or a
    /// replacement.
    ///
    /// [`BoundTask::limit_releases`]: crate::BoundTask::limit_releases
    pub fn wait(&self, timeout: Duration) -> bool {
        let is_drained =
            |Self(it): &Self| it.engine().is_none_or(|engine| engine.is_drained(it.slot, it.id));
        let has_frames =
            |it: &Pipeline| it.frames.belt.under_way(it.frames.version).next().is_some();
        wait_until(timeout, || {
            is_drained(self)
                && self
                    .0
                    .pipeline
                    .as_ref()
                    .is_none_or(|it| !has_frames(it) || it.stages.iter().all(is_drained))
        })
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
