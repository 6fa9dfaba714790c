//! From code without WCETs to tasks that have them, by running the code and measuring it.
//!
//! The results are measurements and not proofs: an input, a cache state or a neighbour that the
//! profile never met can make a subtask take longer. That is what the margin is for, and what
//! overrun containment is for when the margin is not enough.
//!
//! ```
//! use dagrt::profile::Profiler;
//! use dagrt::units::ms;
//! use dagrt::{Mode, Runtime, TaskBuilder};
//!
//! // Any guess will do for the WCET, even one that no test admits.
//! let mut task = TaskBuilder::new("control", ms(10));
//! task.subtask("plan", ms(50)).run(|_, (), ()| _ = std::hint::black_box((0..1000u64).sum::<u64>()));
//!
//! let builder = Runtime::builder().mode(Mode::BestEffort);
//! let profiler = Profiler::start(builder, [task.build()?.limit_releases(5)])?;
//! profiler.tasks()[0].wait(ms(5000));
//! let measured = profiler.finish(ms(5000))?.margin(0.5).tasks()?;
//! assert!(measured[0].dag().volume() < ms(50));
//! # Ok::<(), dagrt::BoxError>(())
//! ```

#![forbid(unsafe_code)]

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use hdrhistogram::Histogram;
use parking_lot::Mutex;

use crate::metrics::Distribution;
use crate::model::{Nanos, Node, NodeId, OnOverrun, Task};
use crate::text::escaped;
use crate::trace::{TraceEvent, TraceKind};
use crate::{AdmitError, BoundTask, HostError, Mode, Runtime, RuntimeBuilder, Stuck, TaskHandle};

/// Why there is no profile.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ProfileError {
    /// The runtime did not start.
    #[error(transparent)]
    Host(#[from] HostError),
    /// The tasks did not start.
    #[error(transparent)]
    Admit(#[from] AdmitError),
    /// A subtask did not return.
    #[error(transparent)]
    Stuck(#[from] Stuck),
    /// The measurements give no WCET; the message says for which subtask, and why.
    #[error("{0}")]
    Unmeasured(String),
}

/// One subtask's successful runs. The task's own histograms are too coarse far from a guessed WCET.
struct Samples {
    histogram: Histogram<u64>,
    min: u64,
    max: u64,
    sleeps: u64,
}

#[derive(Default)]
struct Collected {
    /// By task and subtask.
    samples: HashMap<(usize, NodeId), Samples>,
    has_gaps: bool,
}

impl Collected {
    fn add(&mut self, event: &TraceEvent) {
        match (event.dag_job(), event.kind()) {
            (Some((task, _)), TraceKind::Finish { node, execution, slept, failed: false, .. }) => {
                let samples = self.samples.entry((task.index(), node)).or_insert_with(|| Samples {
                    histogram: Histogram::new(2).expect("two digits are a valid precision"),
                    min: u64::MAX,
                    max: 0,
                    sleeps: 0,
                });
                let Nanos(time) = execution.into();
                // It grows as needed, so only a time of centuries is refused.
                let _ = samples.histogram.record(time);
                (samples.min, samples.max) = (samples.min.min(time), samples.max.max(time));
                samples.sleeps += u64::from(slept);
            }
            (_, TraceKind::Lost { .. }) => self.has_gaps = true,
            _ => {}
        }
    }
}

/// Tasks that are being measured.
///
/// They run as they would in earnest, with their periods, triggers and neighbours, except that no
/// test has to admit them and no overrun is contained. So their WCETs may be any guess. A
/// [handler](Task::handles) is released every period, or it might never be measured, and so is a
/// task that only [`TaskHandle::fire`] releases.
pub struct Profiler {
    runtime: Runtime,
    handles: Vec<TaskHandle>,
    originals: Vec<Task>,
    collected: Arc<Mutex<Collected>>,
}

impl Profiler {
    /// Starts `tasks` on a runtime of their own. It takes the builder's trace for itself.
    ///
    /// # Errors
    ///
    /// [`ProfileError::Host`] if [`RuntimeBuilder::start`] fails, and [`ProfileError::Admit`] if
    /// [`Runtime::force_all`] does.
    pub fn start(
        builder: RuntimeBuilder,
        tasks: impl IntoIterator<Item = BoundTask>,
    ) -> Result<Self, ProfileError> {
        let mut tasks: Vec<BoundTask> = tasks.into_iter().collect();
        let originals = tasks.iter().map(|bound| bound.task.clone()).collect();
        for bound in &mut tasks {
            bound.task = bound.task.clone().with_on_overrun(OnOverrun::Observe);
            if bound.task.handles().is_some() {
                bound.task = bound.task.clone().with_handles(None).expect("it names no task");
                bound.releases.early = None;
            } else if bound.can_be_fired() {
                bound.releases.early = None;
            }
        }
        let collected = Arc::<Mutex<Collected>>::default();
        let sink = collected.clone();
        let collect = move |events: &[TraceEvent]| {
            let mut collected = sink.lock();
            events.iter().for_each(|event| collected.add(event));
        };
        let runtime = builder.exact_cpu_time(true).trace(collect).start()?;
        let handles = runtime.force_all(tasks)?;
        Ok(Self { runtime, handles, originals, collected })
    }

    /// The runtime, for its mode, warnings and events.
    pub fn runtime(&self) -> &Runtime {
        &self.runtime
    }

    /// The tasks, in the order in which they were given.
    pub fn tasks(&self) -> &[TaskHandle] {
        &self.handles
    }

    /// [Shuts down](Runtime::shutdown) within `limit`, and returns what was measured.
    ///
    /// # Errors
    ///
    /// [`ProfileError::Stuck`] if a subtask has not returned when the shutdown gives up.
    pub fn finish(self, limit: Duration) -> Result<Profile, ProfileError> {
        self.runtime.shutdown(limit)?;
        let collected = self.collected.lock();
        let measure = |handle: &TaskHandle| {
            let subtask = |(node, counted): (NodeId, Distribution)| {
                let (stage, node) = handle.scheduled_as(node);
                let samples = collected.samples.get(&(stage.id().index(), node));
                let sleeps = samples.map_or(0, |samples| samples.sleeps);
                match samples {
                    // The task's own histogram missed nothing, and its maximum is exact.
                    _ if collected.has_gaps => (counted, sleeps),
                    None => (Distribution::default(), sleeps),
                    Some(Samples { histogram, min, max, .. }) => {
                        let buckets = histogram.iter_recorded();
                        let buckets = buckets.map(|b| (b.value_iterated_to(), b.count_at_value()));
                        (Distribution::new(*min, *max, buckets), sleeps)
                    }
                }
            };
            handle.execution_times().map(subtask).collect()
        };
        Ok(Profile {
            measured: self.handles.iter().map(measure).collect(),
            originals: self.originals,
            mode: self.runtime.mode(),
            margin: 0.2,
            percentile: 100.0,
        })
    }
}

impl std::fmt::Debug for Profiler {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Profiler").field("tasks", &self.handles).finish_non_exhaustive()
    }
}

/// Measured CPU times, and the rule that makes WCETs of them: by default the longest plus 20%.
///
/// A `task` is a position among the tasks that the [`Profiler`] was given.
#[derive(Clone, Debug)]
#[must_use]
pub struct Profile {
    originals: Vec<Task>,
    /// Each subtask's times, and in how many runs it slept.
    measured: Vec<Vec<(Distribution, u64)>>,
    mode: Mode,
    margin: f64,
    percentile: f64,
}

impl Profile {
    /// What is added to each measurement: 0.2 for 20%. Less than zero counts as zero.
    pub fn margin(self, fraction: f64) -> Self {
        Self { margin: fraction.max(0.0), ..self }
    }

    /// Starts from this percentile in place of the longest time. It suits a virtual machine that
    /// charges its stalls to the running thread; elsewhere it means that some runs will overrun.
    pub fn percentile(self, percent: f64) -> Self {
        Self { percentile: if percent >= 0.0 { percent.min(100.0) } else { 100.0 }, ..self }
    }

    /// A subtask's CPU times.
    ///
    /// # Panics
    ///
    /// If there is no such task or subtask.
    pub fn execution_times(&self, task: usize, node: NodeId) -> &Distribution {
        &self.measured[task][node.index()].0
    }

    /// In how many runs a subtask slept in the kernel. No WCET covers that time.
    ///
    /// # Panics
    ///
    /// If there is no such task or subtask.
    pub fn sleeps(&self, task: usize, node: NodeId) -> u64 {
        self.measured[task][node.index()].1
    }

    /// The tasks as they were given, with measured WCETs, each rounded up to a microsecond.
    /// [`TaskBuilder::from_task`](crate::TaskBuilder::from_task) binds code to one.
    ///
    /// # Errors
    ///
    /// [`ProfileError::Unmeasured`] if a subtask never ran to a successful end, or the new WCETs
    /// are beyond the [limits](crate::model::limits).
    pub fn tasks(&self) -> Result<Vec<Task>, ProfileError> {
        let retime = |(index, task): (usize, &Task)| {
            let fault = |why| {
                ProfileError::Unmeasured(format!(
                    "task `{}`: {}",
                    escaped(task.name()),
                    escaped(why)
                ))
            };
            let dag = task.dag();
            if let Some(idle) = dag.ids().find(|&id| self.execution_times(index, id).count() == 0) {
                let name = dag.node(idle).name();
                return Err(fault(format!(
                    "`{name}` never ran to a successful end; profile for longer, or mend it if it fails"
                )));
            }
            let measured = |id, node: &Node| {
                let time = self.execution_times(index, id).percentile(self.percentile);
                let micros = (time.as_nanos() as f64 * (1.0 + self.margin) / 1000.0).ceil();
                node.clone().with_wcet(Duration::from_micros((micros as u64).max(1)))
            };
            let dag = dag.map_nodes(measured).map_err(|error| fault(error.to_string()))?;
            Ok(task.clone().with_dag(dag))
        };
        self.originals.iter().enumerate().map(retime).collect()
    }

    /// A sentence that says where the WCETs come from, to keep with them.
    pub fn label(&self) -> String {
        let counts = self.measured.iter().flatten().map(|(times, _)| times.count());
        let base = match self.percentile {
            100.0 => "longest CPU time".into(),
            percent => format!("p{percent} of its CPU times"),
        };
        format!(
            "These WCETs are measurements, not proofs.\nEach is the subtask's {base} in {} or more \
             runs ({} mode), plus {}%.",
            counts.min().unwrap_or(0),
            self.mode,
            (self.margin * 1e4).round() / 100.0,
        )
    }

    /// The text of a task-set file with these [tasks](Self::tasks) and the other settings of
    /// `settings`, under the [label](Self::label). Needs the cargo feature `file`.
    ///
    /// # Errors
    ///
    /// As [`tasks`](Self::tasks).
    #[cfg(feature = "file")]
    pub fn to_yaml(&self, settings: &crate::file::TaskSetFile) -> Result<String, ProfileError> {
        let comment: String = self.label().lines().map(|line| format!("# {line}\n")).collect();
        Ok(comment + &settings.clone().with_tasks(self.tasks()?).to_yaml())
    }
}
