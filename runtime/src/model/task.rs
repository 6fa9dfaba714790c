//! A DAG with its timing.

use std::sync::Arc;
use std::time::Duration;

use super::error::{check_count, check_name, check_positive, check_time};
use super::{Dag, Isolation, ModelError, Pipeline, Placement, Release, Stage, Watch, limits};

/// A sporadic DAG task. Cloning shares the DAG.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Task {
    pub(super) name: String,
    pub(super) dag: Arc<Dag>,
    pub(super) period: Duration,
    pub(super) deadline: Option<Duration>,
    pub(super) offset: Duration,
    pub(super) backlog: usize,
    pub(super) on_overrun: OnOverrun,
    pub(super) handles: Option<Arc<Watch>>,
    pub(super) isolation: Option<Isolation>,
    pub(super) default_isolation: Isolation,
    pub(super) core: Option<usize>,
    pub(super) release: Release,
    pub(super) tolerance: Option<Duration>,
    pub(super) longest_gap: Option<Duration>,
    pub(super) pipeline: Option<Pipeline>,
    pub(super) stage: Option<Arc<Stage>>,
    /// One for each stage.
    pub(super) proposals: Aside<Vec<Placement>>,
    /// Its code has a trigger or a descriptor, whatever `release` says.
    pub(super) is_triggered_in_code: Aside<bool>,
}

/// It is no part of what a task is, so all are equal.
#[derive(Clone, Debug, Default)]
pub(super) struct Aside<T>(pub(super) T);

impl<T> PartialEq for Aside<T> {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl<T> Eq for Aside<T> {}

impl<T> From<T> for Aside<T> {
    fn from(value: T) -> Self {
        Self(value)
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
    /// The default tolerance is one part in this many of the period.
    pub(crate) const PERIODS_TO_CATCH_UP: u32 = 20;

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
            period: check_positive(period, "period")?,
            deadline: None,
            offset: Duration::ZERO,
            backlog: 0,
            on_overrun: OnOverrun::default(),
            handles: None,
            isolation: None,
            default_isolation: Isolation::None,
            core: None,
            release: Release::Clock,
            tolerance: None,
            longest_gap: None,
            pipeline: None,
            stage: None,
            proposals: Aside::default(),
            is_triggered_in_code: Aside::default(),
        })
    }

    /// Replaces the period. A deadline that was never set follows it.
    ///
    /// # Errors
    ///
    /// [`ModelError::Zero`] if `period` is zero, and [`ModelError::TooLong`] if it is above
    /// [`limits::DURATION`].
    pub fn with_period(self, period: Duration) -> Result<Self, ModelError> {
        Ok(Self { period: check_positive(period, "period")?, ..self })
    }

    /// Sets the deadline, counted from each release.
    ///
    /// # Errors
    ///
    /// [`ModelError::Zero`] if `deadline` is zero, and [`ModelError::TooLong`] if it is above
    /// [`limits::DURATION`].
    pub fn with_deadline(self, deadline: Duration) -> Result<Self, ModelError> {
        Ok(Self { deadline: Some(check_positive(deadline, "deadline")?), ..self })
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

    /// Chooses what releases it.
    #[must_use]
    pub fn with_release(self, release: Release) -> Self {
        Self { release, ..self }
    }

    /// Lets a release from outside the clock come this much sooner than a period after the last.
    /// That is how a task follows a device through jitter and drift, and catches up after a delay.
    /// By default it is a twentieth of the period for [`Release::Descriptor`] and
    /// [`Release::Channel`], and otherwise zero.
    ///
    /// # Errors
    ///
    /// [`ModelError::TooLong`] if `tolerance` is above half the period.
    pub fn with_tolerance(self, tolerance: Duration) -> Result<Self, ModelError> {
        check_time(tolerance, self.period / 2, || "the tolerance".into())?;
        Ok(Self { tolerance: Some(tolerance), ..self })
    }

    /// States the longest time between two releases from outside the clock, which a
    /// [chain](super::Chain) needs for its bounds. dagrt takes this on trust, as it does a WCET.
    ///
    /// # Errors
    ///
    /// [`ModelError::Zero`] for zero, and [`ModelError::TooLong`] above [`limits::DURATION`].
    pub fn with_longest_gap(self, gap: Duration) -> Result<Self, ModelError> {
        Ok(Self { longest_gap: Some(check_positive(gap, "longest gap")?), ..self })
    }

    /// Makes it a pipeline, whose deadline and critical path may be longer than its period. `None`
    /// makes it an ordinary task again.
    ///
    /// # Errors
    ///
    /// [`ModelError::Zero`] for no stage, and [`ModelError::TooMany`] above [`limits::STAGES`].
    pub fn with_pipeline(self, pipeline: impl Into<Option<Pipeline>>) -> Result<Self, ModelError> {
        let pipeline = pipeline.into();
        match pipeline {
            Some(Pipeline::Stages(0)) => return Err(ModelError::Zero("number of stages")),
            Some(Pipeline::Stages(most)) => check_count(most, limits::STAGES, "stages")?,
            _ => {}
        }
        Ok(Self { pipeline, ..self })
    }

    pub(crate) fn triggered_in_code(self, is_triggered: bool) -> Self {
        Self { is_triggered_in_code: is_triggered.into(), ..self }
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

    /// Has admission under lanes try this placement before it searches. A pipeline takes one for
    /// each stage in turn. It is for the `dagrt` command, and may change in any release.
    #[doc(hidden)]
    #[must_use]
    pub fn with_proposal(mut self, placement: Placement) -> Self {
        self.proposals.0.push(placement);
        self
    }

    pub(crate) fn proposals(&self) -> &[Placement] {
        &self.proposals.0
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

    /// The time between releases. Unless it has a [tolerance](Self::with_tolerance), that is the
    /// least.
    pub fn period(&self) -> Duration {
        self.period
    }

    /// The least time between releases, with which it is analysed: the period less the tolerance.
    #[inline]
    pub fn least_gap(&self) -> Duration {
        match (self.tolerance, &self.release) {
            (None, Release::Descriptor | Release::Channel(_)) => {
                self.period - self.period / Self::PERIODS_TO_CATCH_UP
            }
            (None, _) => self.period,
            (Some(tolerance), Release::Stage) => self.period.saturating_sub(tolerance),
            (Some(tolerance), _) => self.period - tolerance.min(self.period / 2),
        }
    }

    /// The tolerance if it was set.
    pub fn explicit_tolerance(&self) -> Option<Duration> {
        self.tolerance
    }

    /// The longest time between releases from outside the clock, if that was stated.
    pub fn longest_gap(&self) -> Option<Duration> {
        self.longest_gap
    }

    /// What releases it. A task whose code alone has a trigger or a descriptor says the clock.
    pub fn release(&self) -> &Release {
        &self.release
    }

    pub(crate) fn is_triggered_in_code(&self) -> bool {
        self.is_triggered_in_code.0
    }

    /// Whether the clock releases it once a period.
    pub fn is_periodic(&self) -> bool {
        self.release == Release::Clock && self.handles.is_none() && !self.is_triggered_in_code.0
    }

    /// Whether another task's subtask can fire it at any time, for a release that comes later.
    pub(crate) fn is_fired_by_tasks(&self) -> bool {
        self.handles.is_some() || matches!(self.release, Release::Channel(_) | Release::Stage)
    }

    /// How it is cut, if it is a pipeline.
    pub fn pipeline(&self) -> Option<Pipeline> {
        self.pipeline
    }

    /// Its place in a pipeline, if it is one of that task's [stages](Self::stages).
    pub fn stage(&self) -> Option<&Stage> {
        self.stage.as_deref()
    }

    /// The pipeline that it is a stage of, or else itself.
    pub fn whole(&self) -> &Self {
        self.stage().map_or(self, Stage::pipeline)
    }

    /// The deadline. A response above it is a miss.
    pub fn deadline(&self) -> Duration {
        self.deadline.unwrap_or(self.period)
    }

    /// The deadline if it was set, and `None` if it follows the period.
    pub fn explicit_deadline(&self) -> Option<Duration> {
        self.deadline
    }

    /// The deadline that the task is scheduled and analysed with: at most its
    /// [least gap](Self::least_gap). A pipeline's stages each have their own.
    pub fn scheduling_deadline(&self) -> Duration {
        self.deadline().min(self.least_gap())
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
    /// with the same edges, calls, channels, threads, stages and isolation, and is released in the
    /// same way.
    pub fn has_same_code(&self, other: &Self) -> bool {
        let (own, theirs) = (self.dag(), other.dag());
        let is_same = |id| {
            let (a, b) = (own.node(id), theirs.node(id));
            a.name() == b.name()
                && a.call() == b.call()
                && a.same_thread() == b.same_thread()
                && (a.reads(), a.writes()) == (b.reads(), b.writes())
                && own.predecessors(id) == theirs.predecessors(id)
        };
        self.handles.is_some() == other.handles.is_some()
            && self.isolation() == other.isolation()
            && own.nodes().len() == theirs.nodes().len()
            && own.ids().all(is_same)
            && self.release == other.release
            && self.cut() == other.cut()
    }

    /// Volume over period, rounded. Verdicts do not use it.
    pub fn utilization(&self) -> f64 {
        self.dag.volume().div_duration_f64(self.period)
    }
}
