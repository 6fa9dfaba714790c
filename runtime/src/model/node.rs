//! One subtask's description.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::error::{check_name, check_time};
use super::{Channel, ModelError, limits};

/// A subtask: its name, its worst-case execution time, and what it does if no closure is bound.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Node {
    name: String,
    wcet: Duration,
    work: Option<Work>,
    call: Option<Box<Call>>,
    core: Option<usize>,
    same_thread: bool,
    /// Those that it reads, and those that it writes.
    channels: Option<Box<[Vec<Channel>; 2]>>,
}

impl Node {
    /// A subtask that needs at most `wcet` of CPU time.
    pub fn new(name: impl Into<String>, wcet: Duration) -> Self {
        let (work, call, core, same_thread, channels) = Default::default();
        Self { name: name.into(), wcet, work, call, core, same_thread, channels }
    }

    /// Replaces the WCET.
    #[must_use]
    pub fn with_wcet(self, wcet: Duration) -> Self {
        Self { wcet, ..self }
    }

    /// Sets the CPU time to burn when there is no code. It may exceed the WCET, to try an overrun.
    #[must_use]
    pub fn with_work(self, work: Work) -> Self {
        Self { work: Some(work), ..self }
    }

    /// Names a function in a shared library as this subtask's code.
    #[must_use]
    pub fn with_call(self, call: Call) -> Self {
        Self { call: Some(Box::new(call)), ..self }
    }

    /// Pins it to a position in the list of cores, in place of [its task's](super::Task::with_core).
    /// Only [lanes](super::Policy::Lanes) admit that.
    #[must_use]
    pub fn with_core(self, core: usize) -> Self {
        Self { core: Some(core), ..self }
    }

    /// Has it always run on the same thread, for code with thread-local state. The subtasks of one
    /// task that ask for this share that thread, and so a core, and nothing else runs on it. Only
    /// [lanes](super::Policy::Lanes) admit that.
    #[must_use]
    pub fn with_same_thread(self, same_thread: bool) -> Self {
        Self { same_thread, ..self }
    }

    /// Has it read `channel` too. Naming one again changes nothing.
    #[must_use]
    pub fn with_reads(self, channel: Channel) -> Self {
        self.with_channel(0, channel)
    }

    /// Has it write `channel` too. Naming one again changes nothing.
    #[must_use]
    pub fn with_writes(self, channel: Channel) -> Self {
        self.with_channel(1, channel)
    }

    fn with_channel(mut self, list: usize, channel: Channel) -> Self {
        let list = &mut self.channels.get_or_insert_default()[list];
        if list.iter().all(|known| known.name() != channel.name()) {
            list.push(channel);
        }
        self
    }

    /// The channels that it reads.
    pub fn reads(&self) -> &[Channel] {
        self.channels.as_ref().map_or(&[], |lists| &lists[0])
    }

    /// The channels that it writes.
    pub fn writes(&self) -> &[Channel] {
        self.channels.as_ref().map_or(&[], |lists| &lists[1])
    }

    /// The core that it is pinned to, apart from its task.
    pub fn core(&self) -> Option<usize> {
        self.core
    }

    /// Whether it always runs on the same thread.
    pub fn same_thread(&self) -> bool {
        self.same_thread
    }

    /// The name, unique within the DAG.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The worst-case execution time.
    pub fn wcet(&self) -> Duration {
        self.wcet
    }

    /// The CPU time to burn when there is no code. `None` means the WCET.
    pub fn work(&self) -> Option<Work> {
        self.work
    }

    /// The function in a shared library that this subtask calls.
    pub fn call(&self) -> Option<&Call> {
        self.call.as_deref()
    }

    pub(super) fn validate(&self) -> Result<(), ModelError> {
        check_name(&self.name)?;
        check_time(self.wcet, limits::DURATION, || format!("the WCET of `{}`", self.name))?;
        let Some(work) = self.work else { return Ok(()) };
        if work.min > work.max {
            return Err(ModelError::WorkRange(self.name.clone()));
        }
        check_time(work.max, limits::DURATION, || format!("the work of `{}`", self.name))
    }
}

/// Synthetic work: CPU time drawn uniformly from a range, anew for each dag-job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Work {
    min: Duration,
    max: Duration,
}

impl Work {
    /// Always `time`.
    pub fn fixed(time: Duration) -> Self {
        Self::between(time, time)
    }

    /// From `min` to `max`, both included.
    pub fn between(min: Duration, max: Duration) -> Self {
        Self { min, max }
    }

    /// The least time.
    pub fn min(self) -> Duration {
        self.min
    }

    /// The most time.
    pub fn max(self) -> Duration {
        self.max
    }
}

/// A function in a shared library, as a task-set file's `call` names it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Call {
    library: PathBuf,
    symbol: String,
    config: String,
    output_bytes: usize,
}

impl Call {
    /// The step function `symbol` in `library`, with no configuration and no output.
    pub fn new(library: impl Into<PathBuf>, symbol: impl Into<String>) -> Self {
        Self {
            library: library.into(),
            symbol: symbol.into(),
            config: String::new(),
            output_bytes: 0,
        }
    }

    /// Sets the text handed to the function's set-up.
    #[must_use]
    pub fn with_config(self, config: impl Into<String>) -> Self {
        Self { config: config.into(), ..self }
    }

    /// Sets the size of the buffer that the function fills for its successors.
    #[must_use]
    pub fn with_output_bytes(self, output_bytes: usize) -> Self {
        Self { output_bytes, ..self }
    }

    /// The library's path as written; a relative one counts from the task-set file's folder.
    pub fn library(&self) -> &Path {
        &self.library
    }

    /// The step function's name.
    pub fn symbol(&self) -> &str {
        &self.symbol
    }

    /// The text handed to the function's set-up.
    pub fn config(&self) -> &str {
        &self.config
    }

    /// The size of the buffer that the function fills for its successors.
    pub fn output_bytes(&self) -> usize {
        self.output_bytes
    }
}
