//! A DAG with its timing.

use std::sync::Arc;
use std::time::Duration;

use super::error::{check_count, check_name, check_time};
use super::{Dag, Isolation, ModelError, Placement, Watch, limits};

/// A sporadic DAG task. Cloning shares the DAG.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Task {
    name: String,
    dag: Arc<Dag>,
    period: Duration,
    deadline: Option<Duration>,
    offset: Duration,
    backlog: usize,
    on_overrun: OnOverrun,
    handles: Option<Arc<Watch>>,
    isolation: Option<Isolation>,
    default_isolation: Isolation,
    core: Option<usize>,
    proposal: Proposal,
}

/// It is no part of what a task is, so all are equal.
#[derive(Clone, Debug, Eq)]
struct Proposal(Option<Placement>);

impl PartialEq for Proposal {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

/// What happens to a dag-job when one of its subtasks exceeds its WCET.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnOverrun {
    /// It drops below every dag-job within budget. It leaves the real-time class once it is past
    /// its deadline, or if it would get its core throttled.
    #[default]
    Contain,
    /// It is counted and keeps its rank, so it can make other tasks late.
    Observe,
}

impl Task {
    /// A task released at most once every `period`, with the period as its deadline.
    ///
    /// # Errors
    ///
    /// - [`ModelError::BadName`] if `name` is empty or longer than [`limits::NAME`].
    /// - [`ModelError::Zero`] if `period` is zero, and [`ModelError::TooLong`] if it is above
    ///   [`limits::DURATION`].
    pub fn new(
        name: impl Into<String>,
        dag: impl Into<Arc<Dag>>,
        period: Duration,
    ) -> Result<Self, ModelError> {
        let name = name.into();
        check_name(&name)?;
        Ok(Self {
            name,
            dag: dag.into(),
            period: positive(period, "period")?,
            deadline: None,
            offset: Duration::ZERO,
            backlog: 0,
            on_overrun: OnOverrun::default(),
            handles: None,
            isolation: None,
            default_isolation: Isolation::None,
            core: None,
            proposal: Proposal(None),
        })
    }

    /// Replaces the period. A deadline that was never set follows it.
    ///
    /// # Errors
    ///
    /// [`ModelError::Zero`] if `period` is zero, and [`ModelError::TooLong`] if it is above
    /// [`limits::DURATION`].
    pub fn with_period(self, period: Duration) -> Result<Self, ModelError> {
        Ok(Self { period: positive(period, "period")?, ..self })
    }

    /// Sets the deadline, counted from each release.
    ///
    /// # Errors
    ///
    /// [`ModelError::Zero`] if `deadline` is zero, and [`ModelError::TooLong`] if it is above
    /// [`limits::DURATION`].
    pub fn with_deadline(self, deadline: Duration) -> Result<Self, ModelError> {
        Ok(Self { deadline: Some(positive(deadline, "deadline")?), ..self })
    }

    /// Sets the first release, counted from the common start.
    ///
    /// # Errors
    ///
    /// [`ModelError::TooLong`] if `offset` is above [`limits::DURATION`].
    pub fn with_offset(self, offset: Duration) -> Result<Self, ModelError> {
        check_time(offset, limits::DURATION, || "the offset".into())?;
        Ok(Self { offset, ..self })
    }

    /// Lets up to `backlog` releases wait while a dag-job is still running. Further ones are
    /// skipped, as all are with the default of zero.
    ///
    /// # Errors
    ///
    /// [`ModelError::TooMany`] if `backlog` is above [`limits::BACKLOG`].
    pub fn with_backlog(self, backlog: usize) -> Result<Self, ModelError> {
        check_count(backlog, limits::BACKLOG, "queued dag-jobs")?;
        Ok(Self { backlog, ..self })
    }

    /// Chooses what an overrun does.
    #[must_use]
    pub fn with_on_overrun(self, on_overrun: OnOverrun) -> Self {
        Self { on_overrun, ..self }
    }

    /// Makes it a *handler*, which another task's trouble releases and the clock does not. The period
    /// is then the least time between its releases. `None` makes it an ordinary task again.
    ///
    /// # Errors
    ///
    /// [`ModelError::HandlesItself`] if `watch` names this task.
    pub fn with_handles(self, watch: impl Into<Option<Watch>>) -> Result<Self, ModelError> {
        match watch.into() {
            Some(watch) if watch.task() == self.name => Err(ModelError::HandlesItself),
            watch => Ok(Self { handles: watch.map(Arc::new), ..self }),
        }
    }

    /// Chooses where its calls run.
    #[must_use]
    pub fn with_isolation(self, isolation: Isolation) -> Self {
        Self { isolation: Some(isolation), ..self }
    }

    /// Chooses where its calls run if it has any, and no isolation [of its own](Self::with_isolation).
    /// A task-set file does not keep this.
    #[must_use]
    pub fn with_default_isolation(self, isolation: Isolation) -> Self {
        let has_calls = self.dag.nodes().iter().any(|node| node.call().is_some());
        Self { default_isolation: if has_calls { isolation } else { Isolation::None }, ..self }
    }

    /// Pins its subtasks to a position in the list of cores, but for those with a
    /// [core of their own](super::Node::with_core). Only [lanes](super::Policy::Lanes) admit that.
    #[must_use]
    pub fn with_core(self, core: usize) -> Self {
        Self { core: Some(core), ..self }
    }

    /// Has admission under lanes try this placement before it searches. It is for the `dagrt`
    /// command, and may change in any release.
    #[doc(hidden)]
    #[must_use]
    pub fn with_proposal(self, placement: Placement) -> Self {
        Self { proposal: Proposal(Some(placement)), ..self }
    }

    pub(crate) fn proposal(&self) -> Option<&Placement> {
        self.proposal.0.as_ref()
    }

    /// Replaces the DAG.
    #[must_use]
    pub fn with_dag(self, dag: impl Into<Arc<Dag>>) -> Self {
        Self { dag: dag.into(), ..self }
    }

    /// The name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The subtasks and their precedence.
    pub fn dag(&self) -> &Dag {
        &self.dag
    }

    /// The minimum time between releases.
    pub fn period(&self) -> Duration {
        self.period
    }

    /// The deadline. A response above it is a miss.
    pub fn deadline(&self) -> Duration {
        self.deadline.unwrap_or(self.period)
    }

    /// The deadline if it was set, and `None` if it follows the period.
    pub fn explicit_deadline(&self) -> Option<Duration> {
        self.deadline
    }

    /// The deadline that the task is scheduled and analysed with: at most its period.
    pub fn scheduling_deadline(&self) -> Duration {
        self.deadline().min(self.period)
    }

    /// The first release, counted from the common start.
    pub fn offset(&self) -> Duration {
        self.offset
    }

    /// How many releases may wait while a dag-job is still running.
    pub fn backlog(&self) -> usize {
        self.backlog
    }

    /// What an overrun does.
    pub fn on_overrun(&self) -> OnOverrun {
        self.on_overrun
    }

    /// Where its calls run.
    pub fn isolation(&self) -> Isolation {
        self.isolation.unwrap_or(self.default_isolation)
    }

    /// The isolation if it was set, and `None` if it follows the default.
    pub fn explicit_isolation(&self) -> Option<Isolation> {
        self.isolation
    }

    /// The core that it is pinned to.
    pub fn core(&self) -> Option<usize> {
        self.core
    }

    /// What releases it, if it is a handler.
    pub fn handles(&self) -> Option<&Watch> {
        self.handles.as_deref()
    }

    /// Whether the code of this task can serve `other`: it has the same subtasks in the same order,
    /// with the same edges, calls, threads and isolation, and both or neither are handlers.
    pub fn has_same_code(&self, other: &Self) -> bool {
        let (own, theirs) = (self.dag(), other.dag());
        let is_same = |id| {
            let (a, b) = (own.node(id), theirs.node(id));
            a.name() == b.name()
                && a.call() == b.call()
                && a.same_thread() == b.same_thread()
                && own.predecessors(id) == theirs.predecessors(id)
        };
        self.handles.is_some() == other.handles.is_some()
            && self.isolation() == other.isolation()
            && own.nodes().len() == theirs.nodes().len()
            && own.ids().all(is_same)
    }

    /// Volume over period, rounded. Verdicts do not use it.
    pub fn utilization(&self) -> f64 {
        self.dag.volume().div_duration_f64(self.period)
    }
}

fn positive(time: Duration, what: &'static str) -> Result<Duration, ModelError> {
    if time.is_zero() {
        return Err(ModelError::Zero(what));
    }
    check_time(time, limits::DURATION, || format!("the {what}"))?;
    Ok(time)
}
