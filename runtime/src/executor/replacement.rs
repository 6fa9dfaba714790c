//! A change of several tasks in one step: what is asked for, and what came of it.

use std::sync::Arc;

use super::chain_handle::ChainHandle;
use super::handle::{Returned, TaskHandle};
use crate::code::BoundTask;
use crate::model::{Chain, Task};

#[derive(Debug)]
pub(super) enum Newcomer {
    Added(BoundTask),
    Swapped(BoundTask),
    Retimed(Task),
}

impl Newcomer {
    pub(super) fn task(&self) -> &Task {
        match self {
            Self::Added(bound) | Self::Swapped(bound) => bound.task(),
            Self::Retimed(task) => task,
        }
    }

    pub(super) fn role(&self) -> Role {
        match self {
            Self::Added(_) => Role::Added,
            Self::Swapped(_) => Role::Swapped,
            Self::Retimed(_) => Role::Retimed,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Added,
    Swapped,
    Retimed,
}

/// A change without its code.
#[derive(Default)]
pub(super) struct Outline<'a> {
    pub(super) new: Vec<(&'a Task, Role)>,
    pub(super) removed: &'a [String],
    pub(super) chains: &'a [Chain],
}

/// What [`Runtime::replace`](crate::Runtime::replace) is to change. Tasks are matched by name.
///
/// ```
/// use dagrt::{Mode, Replacement, Runtime, TaskBuilder, units::{ms, us}};
///
/// let task = |name: &str| {
///     let mut task = TaskBuilder::new(name, ms(20));
///     task.subtask("step", us(500)).run(|_, (), _| {});
///     task.build()
/// };
/// let runtime = Runtime::builder().mode(Mode::BestEffort).start()?;
/// let old = runtime.admit_all([task("control")?, task("survey")?])?;
///
/// let faster = old[0].task().clone().with_period(ms(10))?;
/// let landing = Replacement::new().retime(faster).remove("survey").admit(task("land")?);
/// runtime.check_replacement(&landing)?;
/// let replaced = runtime.replace(landing)?;
/// assert_eq!(replaced.tasks()[0].task().period(), ms(10));
///
/// let survey = runtime.take_back(&old[1], ms(30_000))?.expect("nothing else has taken it");
/// runtime.replace(Replacement::new().remove("land").admit(survey))?;
/// # Ok::<(), dagrt::BoxError>(())
/// ```
#[derive(Debug, Default)]
#[must_use]
pub struct Replacement {
    pub(super) newcomers: Vec<Newcomer>,
    pub(super) removed: Vec<String>,
    pub(super) chains: Vec<Chain>,
}

impl Replacement {
    /// One that changes nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Gives the running task of this name new timing, and keeps its closures, their state and its
    /// triggers. The subtasks, their order, their edges, calls, channels and stages must stay the
    /// same, and so must what releases it. The offset is not used.
    pub fn retime(self, task: Task) -> Self {
        self.with(Newcomer::Retimed(task))
    }

    /// Puts `task`, with its own code and timing, in the place of the running task of its name. The
    /// offset is not used.
    pub fn swap(self, task: BoundTask) -> Self {
        self.with(Newcomer::Swapped(task))
    }

    /// Adds a task with a new name. The offsets of those that are added count from one start.
    pub fn admit(self, task: BoundTask) -> Self {
        self.with(Newcomer::Added(task))
    }

    /// Ends the releases of the running task of this name.
    pub fn remove(mut self, name: impl Into<String>) -> Self {
        self.removed.push(name.into());
        self
    }

    /// Adds a chain through tasks that run after the change, or puts it in the place of the one with
    /// its name. Its deadline has to hold for this change and every later one.
    pub fn chain(mut self, chain: Chain) -> Self {
        self.chains.push(chain);
        self
    }

    fn with(mut self, newcomer: Newcomer) -> Self {
        self.newcomers.push(newcomer);
        self
    }

    pub(super) fn outline(&self) -> Outline<'_> {
        let new = self.newcomers.iter().map(|each| (each.task(), each.role())).collect();
        Outline { new, removed: &self.removed, chains: &self.chains }
    }

    pub(super) fn into_tasks(self) -> Vec<BoundTask> {
        let code = |newcomer| match newcomer {
            Newcomer::Added(task) | Newcomer::Swapped(task) => Some(task),
            Newcomer::Retimed(_) => None,
        };
        self.newcomers.into_iter().filter_map(code).collect()
    }
}

/// A replacement that has been made. While it exists, the closures of the tasks that it retired are
/// kept for [`Runtime::take_back`](crate::Runtime::take_back).
#[derive(Debug)]
pub struct Replaced {
    pub(super) tasks: Vec<TaskHandle>,
    pub(super) retired: Vec<TaskHandle>,
    pub(super) chains: Vec<ChainHandle>,
    pub(super) _kept: Vec<Arc<Returned>>,
}

impl Replaced {
    /// The retimed, swapped and added tasks, in the order in which they were given. Each has a new
    /// id, and statistics that begin at zero.
    pub fn tasks(&self) -> &[TaskHandle] {
        &self.tasks
    }

    /// The chains that were given, in their order.
    pub fn chains(&self) -> &[ChainHandle] {
        &self.chains
    }

    /// The tasks that were removed, and the old versions of the others. They may have dag-jobs yet.
    pub fn retired(&self) -> &[TaskHandle] {
        &self.retired
    }
}
