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
//! let control = || {
//!     let mut task = TaskBuilder::new("control", ms(10));
//!     task.subtask("plan", ms(50)).run(|_, (), ()| _ = std::hint::black_box((0..1000u64).sum::<u64>()));
//!     task
//! };
//!
//! let builder = Runtime::builder().mode(Mode::BestEffort);
//! let profiler = Profiler::start(builder, [control().build()?.limit_releases(5)])?;
//! profiler.tasks()[0].wait(ms(5000));
//! let measured = profiler.finish(ms(5000))?.margin(0.5).tasks()?;
//!
//! // The same code, with the measured WCETs in place of its guesses.
//! let mut task = control();
//! task.wcets_from(&measured);
//! assert!(task.build()?.task().dag().volume() < ms(50));
//! # Ok::<(), dagrt::BoxError>(())
//! ```

#![forbid(unsafe_code)]

mod samples;
mod wcets;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::model::{OnOverrun, Task};
use crate::trace::TraceEvent;
use crate::{AdmitError, BoundTask, HostError, Runtime, RuntimeBuilder, Stuck, TaskHandle};
use samples::Collected;
pub use wcets::Profile;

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
    /// The measurements give no WCET at all; the message says why.
    #[error("{0}")]
    Unmeasured(String),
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
        Self::start_with_warm_up(builder, tasks, 0)
    }

    /// The same, but it leaves out each subtask's first `runs`. Those will then overrun in earnest too,
    /// so better do their work before the task is admitted. If trace events are lost, none is left out.
    ///
    /// # Errors
    ///
    /// As [`start`](Self::start).
    pub fn start_with_warm_up(
        builder: RuntimeBuilder,
        tasks: impl IntoIterator<Item = BoundTask>,
        runs: u64,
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
        collected.lock().warm_up = runs;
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
            let subtask = |(node, counted)| {
                let (stage, node) = handle.scheduled_as(node);
                collected.of(stage.id().index(), node, counted)
            };
            handle.execution_times().map(subtask).collect()
        };
        Ok(Profile {
            measured: self.handles.iter().map(measure).collect(),
            originals: self.originals,
            mode: self.runtime.mode(),
            warm_up: if collected.has_gaps { 0 } else { collected.warm_up },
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
