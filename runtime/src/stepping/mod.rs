//! Running tasks' closures on the calling thread, in virtual time, for tests.
//!
//! It starts no thread, needs no privilege and does not sleep. The executor's own scheduler picks the
//! order, under global EDF. Each subtask is called when it starts and ends one WCET later, so the same
//! steps always have the same result. Nothing is admitted: a set that is too heavy misses deadlines.
//!
//! ```
//! use dagrt::TaskBuilder;
//! use dagrt::stepping::Stepper;
//! use dagrt::units::ms;
//!
//! let mut task = TaskBuilder::new("counter", ms(10));
//! let count = task.subtask("count", ms(1)).output(0).run(|_, (), count| *count += 1);
//!
//! let mut stepper = Stepper::new(1, [task.build()?])?;
//! stepper.advance(ms(100));
//! assert_eq!(stepper.output(&count), Some(&10));
//! # Ok::<(), dagrt::BoxError>(())
//! ```

mod desk;
mod machine;
mod set_up;

use std::fmt;
use std::time::{Duration, Instant};

use crate::code::{BoundTask, Fired, Output, Refusal};
use crate::linux::clock;
use crate::log::Line;
use crate::metrics::{Distribution, TaskStats};
use crate::model::{Chain, WiringError};
use machine::Machine;

/// Tasks in virtual time, which passes only in [`advance`](Self::advance).
///
/// [Triggers](crate::Trigger), [channels](crate::channel), descriptors, handlers and pipelines work as
/// in a runtime.
pub struct Stepper(Machine);

/// Why tasks cannot be stepped.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum StepperError {
    /// Two tasks have this name.
    #[error("two tasks are named `{}`; rename one", crate::text::escaped(.0))]
    SameName(String),
    /// Their channels or a chain do not fit.
    #[error(transparent)]
    Wiring(#[from] WiringError),
    /// A channel's buffers could not be allocated.
    #[error("{0}")]
    NoMemory(String),
}

/// A subtask that has returned an error or panicked.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Failure {
    /// Its task's name.
    pub task: String,
    /// Its own.
    pub subtask: String,
    /// The number of its dag-job.
    pub job: u64,
    /// What the error or the panic said.
    pub message: String,
}

impl Stepper {
    /// `tasks` on so many virtual cores, at their common start. Nothing has run yet.
    ///
    /// # Errors
    ///
    /// If two tasks have one name, or their channels do not fit together.
    pub fn new(
        cores: usize,
        tasks: impl IntoIterator<Item = BoundTask>,
    ) -> Result<Self, StepperError> {
        Self::with_chains(cores, tasks, &[])
    }

    /// The same, measuring the [ages](Self::ages) of `chains`.
    ///
    /// # Errors
    ///
    /// As [`new`](Self::new), and if a chain does not lead through the tasks.
    pub fn with_chains(
        cores: usize,
        tasks: impl IntoIterator<Item = BoundTask>,
        chains: &[Chain],
    ) -> Result<Self, StepperError> {
        set_up::machine(cores, tasks.into_iter().collect(), chains).map(Self)
    }

    /// Lets `time` pass. Every subtask that starts before its end is called, and every one that has
    /// ended by then has published what it wrote.
    pub fn advance(&mut self, time: Duration) {
        self.0.run_until(self.0.now + time.into());
    }

    /// The time that has passed since the start.
    pub fn elapsed(&self) -> Duration {
        (self.0.now - self.0.start).into()
    }

    /// The virtual time, to compare with a [release](crate::Job::release) or a sample's origin.
    pub fn now(&self) -> Instant {
        clock::instant(self.0.now)
    }

    /// As [`TaskHandle::fire`](crate::TaskHandle::fire). The dag-job runs as time advances.
    ///
    /// # Errors
    ///
    /// As there, and [`Refusal::NotRunning`] if no task has this name.
    pub fn fire(&mut self, task: &str) -> Result<Fired, Refusal> {
        let whole = self.0.named(task).ok_or(Refusal::NotRunning)?;
        match whole.bound.can_be_fired() {
            true => self.0.desk.trigger(whole.stages.start, &mut |_, _| {}),
            false => Err(Refusal::NoTrigger),
        }
    }

    /// What the subtask's last call left in its output. `None` before its first, and for a subtask that
    /// is not here.
    pub fn output<'a, T>(&'a self, output: &'a Output<T>) -> Option<&'a T> {
        let whole = self.0.wholes.iter().find(|it| it.bound.owner == output.owner())?;
        let place = (*whole.places.get(output.node().index())?)?;
        // SAFETY: the stepper has the task's closures, and calls none while it is borrowed.
        Some(unsafe { output.value(place) })
    }

    /// The statistics of the task with this name.
    pub fn stats(&self, task: &str) -> Option<TaskStats> {
        let stages = &self.0.stages[self.0.named(task)?.stages.clone()];
        let mut each = stages.iter().map(|stage| stage.meters.snapshot());
        match stages[0].ports.frames() {
            Some(frames) => Some(frames.ages.of_pipeline(each, 0)),
            None => each.next(),
        }
    }

    /// The [ages](crate::analysis::ChainBounds::age) of the chain with this name.
    pub fn ages(&self, chain: &str) -> Option<Distribution> {
        self.0.chains.iter().find(|it| it.0 == chain).map(|it| it.1.snapshot())
    }

    /// The failures since the last call, in order.
    pub fn take_failures(&mut self) -> Vec<Failure> {
        std::mem::take(&mut self.0.failures)
    }

    /// The lines that subtasks have [logged](crate::log) since the last call, in order.
    pub fn take_log(&mut self) -> Vec<Line> {
        std::mem::take(&mut self.0.lines)
    }
}

impl fmt::Debug for Stepper {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Stepper").field("elapsed", &self.elapsed()).finish_non_exhaustive()
    }
}
