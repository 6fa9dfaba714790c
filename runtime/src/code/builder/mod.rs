//! Building a task from closures, or binding closures to a task that a file describes.

mod finishing;
mod wiring;

use std::collections::HashMap;
use std::fmt;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use super::body::Closure;
use super::channels::Attached;
use super::data::{Origin, Owner};
use super::link::Link;
use super::subtask::Extend;
use super::{Early, Payload, SubtaskBuilder, Trigger, trigger};
use crate::channel::raw::RawChannel;
use crate::model::{
    Channel, Isolation, Node, NodeId, OnOverrun, Pipeline, Placement, Release, Task, Watch, limits,
};
use crate::text::escaped;

/// Why a task could not be built.
#[derive(Clone, PartialEq, Eq, thiserror::Error)]
#[error("task `{}`: {}", escaped(task), escaped(cause))]
pub struct BuildError {
    task: String,
    cause: String,
}

/// The explanation, since that is what `main` prints of an error.
impl fmt::Debug for BuildError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self}")
    }
}

struct Draft {
    node: Node,
    predecessors: Vec<NodeId>,
    closure: Option<Closure>,
    /// What the closure reads along edges, and the names of the channels that it writes.
    inputs: Vec<Origin>,
    writes: Vec<String>,
    extend: Option<Extend>,
}

impl Draft {
    fn new(node: Node, predecessors: Vec<NodeId>) -> Self {
        let (closure, inputs, writes, extend) = Default::default();
        Self { node, predecessors, closure, inputs, writes, extend }
    }
}

/// Collects a task's timing and subtasks. Mistakes are reported by [`build`](Self::build).
///
/// [`SubtaskBuilder`] has an example of building from closures. This one takes the timing from a
/// [`Task`], such as one of a task-set file's, so that it can change without a rebuild:
///
/// ```
/// # use dagrt::{model::{Dag, Node, Task}, units::ms, TaskBuilder};
/// # let mut dag = Dag::builder();
/// # let (sense, act) = (dag.node(Node::new("sense", ms(1))), dag.node(Node::new("act", ms(1))));
/// # dag.edge(sense, act);
/// # let timing = Task::new("control", dag.build()?, ms(10))?;
/// let mut task = TaskBuilder::from_task(&timing);
/// let speed = task.bind("sense").output(0.0).run(|_, (), speed| *speed = 3.5);
/// task.bind("act").input(&speed).run(|_, speed, _| assert!(*speed < 10.0));
/// assert_eq!(task.build()?.task(), &timing);
/// # Ok::<(), dagrt::BoxError>(())
/// ```
pub struct TaskBuilder {
    owner: Owner,
    name: String,
    period: Duration,
    deadline: Option<Duration>,
    offset: Duration,
    backlog: usize,
    on_overrun: OnOverrun,
    handles: Option<Watch>,
    core: Option<usize>,
    release: Release,
    tolerance: Option<Duration>,
    longest_gap: Option<Duration>,
    pipeline: Option<Pipeline>,
    proposals: Vec<Placement>,
    channels: Vec<Attached>,
    /// For each channel that code writes, the family of those subtasks, unless any may.
    writers: HashMap<String, Option<usize>>,
    families: usize,
    /// The task's own, and the one that holds without that.
    isolation: (Option<Isolation>, Isolation),
    runs_remotely: bool,
    /// Subtasks without code are meant to burn CPU time.
    is_design: bool,
    /// The task whose WCETs replace those given.
    measured: Option<Task>,
    cancelled: Arc<AtomicBool>,
    drafts: Vec<Draft>,
    /// The subtasks that came with a [`Task`].
    bindable: HashMap<String, NodeId>,
    early: Option<Early>,
    descriptor: Option<Arc<OwnedFd>>,
    link: Arc<Link>,
    /// The first mistake.
    mistake: Option<String>,
}

impl TaskBuilder {
    /// A task released every `period`, with the period as its deadline.
    pub fn new(name: impl Into<String>, period: Duration) -> Self {
        static OWNERS: AtomicU64 = AtomicU64::new(0);
        Self {
            owner: Owner(OWNERS.fetch_add(1, Relaxed)),
            name: name.into(),
            period,
            deadline: None,
            offset: Duration::ZERO,
            backlog: 0,
            on_overrun: OnOverrun::default(),
            handles: None,
            core: None,
            release: Release::Clock,
            tolerance: None,
            longest_gap: None,
            pipeline: None,
            proposals: Vec::new(),
            channels: Vec::new(),
            writers: HashMap::new(),
            families: 0,
            isolation: (None, Isolation::None),
            runs_remotely: false,
            is_design: false,
            measured: None,
            cancelled: Arc::default(),
            drafts: Vec::new(),
            bindable: HashMap::new(),
            early: None,
            descriptor: None,
            link: Arc::default(),
            mistake: None,
        }
    }

    /// A task with the timing and the DAG of `task`. A subtask to which nothing is
    /// [bound](Self::bind) burns CPU time for its [`work`](Node::work). Without a stated `work` that
    /// brings a [warning](crate::BoundTask::warning).
    pub fn from_task(task: &Task) -> Self {
        let dag = task.dag();
        let draft = |id| Draft::new(dag.node(id).clone(), dag.predecessors(id).into());
        Self {
            deadline: task.explicit_deadline(),
            offset: task.offset(),
            backlog: task.backlog(),
            on_overrun: task.on_overrun(),
            handles: task.handles().cloned(),
            core: task.core(),
            release: task.release().clone(),
            tolerance: task.explicit_tolerance(),
            longest_gap: task.longest_gap(),
            pipeline: task.pipeline(),
            proposals: task.proposals().into(),
            isolation: match task.explicit_isolation() {
                None => (None, task.isolation()),
                own => (own, Isolation::None),
            },
            drafts: dag.ids().map(draft).collect(),
            bindable: dag.ids().map(|id| (dag.node(id).name().into(), id)).collect(),
            ..Self::new(task.name(), task.period())
        }
    }

    /// The deadline, counted from each release.
    pub fn deadline(&mut self, deadline: Duration) -> &mut Self {
        self.deadline = Some(deadline);
        self
    }

    /// The first release, counted from the common start.
    pub fn offset(&mut self, offset: Duration) -> &mut Self {
        self.offset = offset;
        self
    }

    /// How many releases may wait while a dag-job is still running. The default, zero, skips them.
    pub fn backlog(&mut self, backlog: usize) -> &mut Self {
        self.backlog = backlog;
        self
    }

    /// What an overrun does. By default it is contained.
    pub fn on_overrun(&mut self, on_overrun: OnOverrun) -> &mut Self {
        self.on_overrun = on_overrun;
        self
    }

    /// Pins its subtasks to a position in the list of cores. See [`Task::with_core`].
    pub fn core(&mut self, core: usize) -> &mut Self {
        self.core = Some(core);
        self
    }

    /// Takes each subtask's WCET from the task of the same name among `measured`, such as a
    /// [profile's](crate::profile::Profile::tasks) or a file's. It holds for subtasks that are added
    /// later too, and the build fails if one has no WCET there.
    pub fn wcets_from(&mut self, measured: &[Task]) -> &mut Self {
        self.measured = measured.iter().find(|task| task.name() == self.name).cloned();
        if self.measured.is_none() {
            self.note("the measured tasks have none of that name; profile again".into());
        }
        self
    }

    /// Lets subtasks without code burn CPU time, with no warning. For the `dagrt` command; it may change
    /// in any release.
    #[doc(hidden)]
    pub fn expect_unbound(&mut self) {
        self.is_design = true;
    }

    /// Begins a new subtask that needs at most `wcet` of CPU time. If one of that name came
    /// [from a task](Self::from_task), this [binds](Self::bind) it, and it keeps its own WCET.
    pub fn subtask(&mut self, name: impl Into<String>, wcet: Duration) -> SubtaskBuilder<'_> {
        SubtaskBuilder::new(self, name.into(), Some(wcet))
    }

    /// Begins the code of a subtask that came [from a task](Self::from_task). It may read any
    /// subtask that the DAG puts before it.
    pub fn bind(&mut self, name: impl Into<String>) -> SubtaskBuilder<'_> {
        SubtaskBuilder::new(self, name.into(), None)
    }

    /// Makes the task sporadic: the trigger releases it, and the period is the least time between
    /// releases. Subtasks read what the trigger was fired with through the payload.
    ///
    /// ```
    /// use dagrt::{Early, Mode, Runtime, TaskBuilder, units::{ms, us}};
    ///
    /// let mut task = TaskBuilder::new("square", ms(5));
    /// let (trigger, request) = task.trigger::<u32>(Early::Defer(8));
    /// let (mut results, mut result) = dagrt::latest::link(0);
    /// task.subtask("square", us(100)).input(&request).run(move |_, n, _| results.write(n * n));
    ///
    /// let runtime = Runtime::builder().mode(Mode::BestEffort).start()?;
    /// runtime.admit(task.build()?)?;
    /// trigger.fire(12)?;
    /// runtime.shutdown(ms(5000))?;
    /// assert_eq!(*result.read(), 144);
    /// # Ok::<(), dagrt::BoxError>(())
    /// ```
    pub fn trigger<T: Send + Sync + 'static>(&mut self, early: Early) -> (Trigger<T>, Payload<T>) {
        self.make_sporadic(early);
        trigger::new(self.owner, self.link.clone())
    }

    /// Makes the task sporadic: it is released whenever `fd` is readable and the last dag-job has
    /// ended, at most once a period. Its subtasks do the reading, through a non-blocking duplicate.
    /// A descriptor that has hung up is always readable. If a device clocks the task, give it a
    /// [`tolerance`](Self::tolerance).
    pub fn release_on_readable(&mut self, fd: impl Into<OwnedFd>) -> &mut Self {
        self.make_sporadic(Early::Defer(1));
        self.descriptor = Some(Arc::new(fd.into()));
        self
    }

    /// Has the task released whenever `channel` has a sample that it has not read and its last dag-job
    /// has ended, at most once in its [least gap](Task::least_gap). One of its subtasks must read that.
    pub fn release_on(&mut self, channel: &impl AsRef<Channel>) -> &mut Self {
        self.release(Release::Channel(channel.as_ref().name().into()))
    }

    /// Chooses what releases the task, as a task-set file's `release` does.
    pub fn release(&mut self, release: Release) -> &mut Self {
        self.release = release;
        self
    }

    /// Lets a release from outside the clock come this much early. See [`Task::with_tolerance`].
    pub fn tolerance(&mut self, tolerance: Duration) -> &mut Self {
        self.tolerance = Some(tolerance);
        self
    }

    /// States the longest time between releases from outside the clock. See
    /// [`Task::with_longest_gap`].
    pub fn longest_gap(&mut self, gap: Duration) -> &mut Self {
        self.longest_gap = Some(gap);
        self
    }

    /// Lets the task take longer than its period, by cutting it into [stages](crate::model::Stage) that
    /// work on different frames at once. Outputs that may cross from one to another need
    /// [`output_per_frame`](SubtaskBuilder::output_per_frame).
    ///
    /// ```
    /// use dagrt::analysis::{Admission, Test};
    /// use dagrt::{TaskBuilder, model::Pipeline, units::{ms, us}};
    ///
    /// let mut task = TaskBuilder::new("camera", us(33_333));
    /// task.deadline(ms(60)).pipeline(Pipeline::Automatic);
    /// let raw = task.subtask("grab", ms(14)).output_per_frame(0).run(|job, (), raw| *raw = job.number());
    /// let seen = task.subtask("detect", ms(14)).input(&raw).output_per_frame(0).run(|_, raw, it| *it = *raw);
    /// task.subtask("track", ms(14)).input(&seen).run(|job, seen, _| assert_eq!(*seen, job.number()));
    ///
    /// let verdict = Admission::new(2).test(Test::Best).check(&[task.build()?.task().clone()]);
    /// assert!(verdict.response_bound(0).is_some_and(|bound| bound < ms(43)));
    /// # Ok::<(), dagrt::BoxError>(())
    /// ```
    pub fn pipeline(&mut self, pipeline: Pipeline) -> &mut Self {
        self.pipeline = Some(pipeline);
        self
    }

    /// Makes the task a *handler*: another task's trouble releases it, and the period is the least
    /// time between releases. Admission counts it like any task, so it runs at full rank however
    /// badly the other behaves.
    ///
    /// ```
    /// use dagrt::model::Watch;
    /// use dagrt::{Mode, Runtime, TaskBuilder, units::{ms, us}};
    ///
    /// let mut control = TaskBuilder::new("control", ms(10));
    /// control.subtask("step", ms(1)).try_run(|_, (), _| Err("the sensor is gone".into()));
    /// let mut brake = TaskBuilder::new("brake", ms(10));
    /// brake.handles(Watch::new("control")?.with_in_a_row(3)?);
    /// brake.subtask("stop", us(200)).run(|_, (), _| { /* cut the motors */ });
    ///
    /// let runtime = Runtime::builder().mode(Mode::BestEffort).start()?;
    /// let tasks = runtime.admit_all([control.build()?, brake.build()?.limit_releases(1)])?;
    /// assert!(tasks[1].wait(ms(30_000)));
    /// # Ok::<(), dagrt::BoxError>(())
    /// ```
    pub fn handles(&mut self, watch: Watch) -> &mut Self {
        self.handles = Some(watch);
        self
    }

    /// For the `dagrt` command: the closures hand their work to [another process](super::remote).
    /// Returns what [`Job::is_cancelled`](super::Job::is_cancelled) reads.
    #[doc(hidden)]
    pub fn runs_remotely(&mut self) -> Arc<AtomicBool> {
        self.runs_remotely = true;
        self.cancelled.clone()
    }

    /// For the `dagrt` command: the closures reach `channel` through their [`Job`](super::Job).
    #[doc(hidden)]
    pub fn connect(&mut self, channel: RawChannel) {
        let attached = Attached { channel, slicer: None };
        self.writers.insert(attached.name().into(), None);
        self.add_channel(attached);
    }

    fn make_sporadic(&mut self, early: Early) {
        if matches!(early, Early::Defer(most) if most > limits::BACKLOG) {
            self.note(format!("at most {} triggers can be deferred", limits::BACKLOG));
        }
        if self.early.replace(early).is_some() {
            self.note("it has two sources of releases; clone one trigger instead".into());
        }
    }

    fn note(&mut self, mistake: String) {
        self.mistake.get_or_insert(mistake);
    }
}

impl fmt::Debug for TaskBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TaskBuilder").field("name", &self.name).finish_non_exhaustive()
    }
}
