//! The ideal schedule: the executor's own scheduler, driven in virtual time without overheads.
//!
//! By default no release is skipped and no overrun is contained: a late dag-job delays the task's
//! next one. [`Simulator::contain`] adds the executor's budgets, skips and handlers.
//!
//! A pipeline is simulated as its stages: ids in events and in a [`Scenario`] are positions in
//! [`model::stages`]. A later stage is released by the one before it, and a task that a channel
//! releases by that channel's writer, without asking the scenario. [`Flow`] measures chains.
//!
//! ```
//! use dagrt::model::{Dag, Node, Task};
//! use dagrt::simulator::Simulator;
//! use dagrt::units::ms;
//!
//! let mut dag = Dag::builder();
//! for name in ["a", "b", "c"] {
//!     dag.node(Node::new(name, ms(2)));
//! }
//! let task = Task::new("three", dag.build()?, ms(10))?;
//!
//! let stats = Simulator::new(2).run(&[task], ms(100));
//! assert_eq!((stats[0].jobs(), stats[0].response().max()), (10, ms(4)));
//! # Ok::<(), dagrt::model::ModelError>(())
//! ```

#![forbid(unsafe_code)]

mod containment;
mod flow;
mod followers;
mod machine;
mod periodic;
pub(crate) mod queues;
mod times;

use std::borrow::Cow;
use std::ops::ControlFlow;
use std::time::Duration;

use crate::budget;
use crate::metrics::TaskStats;
use crate::model::{self, NodeId, Order, Placement, Task, TaskId, limits};
use crate::trace_event::TraceEvent;
pub use flow::{Flow, Path};

/// Simulates task sets on a number of cores.
#[derive(Clone, Debug)]
pub struct Simulator {
    cores: usize,
    pub(crate) order: Order,
    pub(crate) placements: Option<Vec<Placement>>,
    contains: bool,
    pub(crate) work_seed: Option<u64>,
}

/// One of the many ways in which a sporadic task set may behave.
pub trait Scenario {
    /// When dag-job number `job` is released, or `None` to end the task. `earliest` is the task's
    /// offset, or its least gap after its previous release; an earlier answer is raised to it.
    fn release(&mut self, task: TaskId, job: u64, earliest: Duration) -> Option<Duration>;

    /// How long the subtask runs in that dag-job.
    fn execution_time(&mut self, task: TaskId, job: u64, node: NodeId, wcet: Duration) -> Duration {
        let _ = (task, job, node);
        wcet
    }

    /// Sees every step of the schedule, and may end the simulation.
    fn observe(&mut self, event: &TraceEvent) -> ControlFlow<()>;
}

impl Simulator {
    /// A simulator of `cores` cores, brought within 1 to [`limits::CORES`].
    pub fn new(cores: usize) -> Self {
        Self {
            cores: cores.clamp(1, limits::CORES),
            order: Order::default(),
            placements: None,
            contains: false,
            work_seed: None,
        }
    }

    /// The same simulator with another number of cores.
    pub(crate) fn on(self, cores: usize) -> Self {
        Self { cores: Self::new(cores).cores, ..self }
    }

    /// Chooses the order among a dag-job's subtasks.
    #[must_use]
    pub fn order(self, order: Order) -> Self {
        Self { order, ..self }
    }

    /// Simulates [lanes](crate::model::Policy::Lanes), with each task where its
    /// [verdict](crate::analysis::Verdict::placement) puts it.
    ///
    /// # Panics
    ///
    /// The simulation does, unless there is a placement for each task or stage, in their order, that
    /// was made for its DAG and for no more cores than the simulator has.
    #[must_use]
    pub fn lanes(self, placements: impl IntoIterator<Item = Placement>) -> Self {
        Self { placements: Some(placements.into_iter().collect()), ..self }
    }

    /// Whether to do what the executor does about overruns, with its own code: a dag-job past its
    /// budget is demoted, a release that finds its task busy is queued or skipped, and a
    /// [handler](Task::handles) is released by the trouble that it watches for. Without this a
    /// handler is released like any task. No ordinary thread competes with a contained dag-job.
    #[must_use]
    pub fn contain(self, contains: bool) -> Self {
        Self { contains, ..self }
    }

    /// Has [`run`](Self::run) give each subtask its [`work`](crate::model::Node::work) in place of
    /// its WCET. The `seed` decides where in a range each one falls.
    #[must_use]
    pub fn work(self, seed: u64) -> Self {
        Self { work_seed: Some(seed), ..self }
    }

    /// The most work beyond its WCETs that `task` can do at full rank in any stretch of time, before
    /// [containment](Self::contain) stops it. Admission does not count that work.
    pub fn overshoot(&self, task: &Task) -> Duration {
        budget::overshoot(task, self.cores, None).into()
    }

    /// The same under lanes, where each core keeps an account of its own.
    pub fn overshoot_in_lanes(&self, task: &Task, placement: &Placement) -> Duration {
        budget::overshoot(task, self.cores, Some(placement)).into()
    }

    /// Runs to their end all dag-jobs released periodically before `duration`, each subtask for its
    /// WCET. Returns each task's statistics.
    pub fn run(&self, tasks: &[Task], duration: Duration) -> Vec<TaskStats> {
        self.run_observed(tasks, duration, |_| ControlFlow::Continue(()))
    }

    /// As [`run`](Self::run), with an observer that sees every step and may end the simulation.
    pub fn run_observed(
        &self,
        tasks: &[Task],
        duration: Duration,
        mut observer: impl FnMut(&TraceEvent) -> ControlFlow<()>,
    ) -> Vec<TaskStats> {
        let stages = unfolded(tasks);
        let mut flow = (stages.len() > tasks.len()).then(|| Flow::new(tasks, &[]).ok()).flatten();
        let mut observer = |event: &TraceEvent| {
            flow.iter_mut().for_each(|flow| flow.observe(event));
            observer(event)
        };
        let mut scenario = periodic::Periodic::new(&stages, duration, self, &mut observer);
        self.play(&stages, &mut scenario);
        let stats = scenario.into_stats();
        match flow {
            Some(flow) => flow.fold(tasks, stats),
            None => stats,
        }
    }

    /// Runs the releases and execution times that `scenario` chooses. A task's id is its index.
    pub fn play(&self, tasks: &[Task], scenario: &mut dyn Scenario) {
        let _ = machine::Machine::new(self, &unfolded(tasks), scenario).run();
    }
}

fn unfolded(tasks: &[Task]) -> Cow<'_, [Task]> {
    match tasks.iter().any(|task| task.pipeline().is_some()) {
        true => model::stages(tasks).into(),
        false => tasks.into(),
    }
}
