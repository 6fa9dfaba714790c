//! Logging from a subtask, without allocating or blocking.
//!
//! [`Job::log`](crate::Job::log) formats a line into a ring that is allocated with the runtime. An
//! ordinary thread passes it on within 50 ms: to [`tracing`](https://docs.rs/tracing), or to
//! [`RuntimeBuilder::on_log`](crate::RuntimeBuilder::on_log).
//!
//! ```
//! use dagrt::log::Level;
//! use dagrt::{Mode, Runtime, TaskBuilder, units::{ms, us}};
//!
//! let mut task = TaskBuilder::new("control", ms(10));
//! task.subtask("act", us(300)).run(|job, (), _| {
//!     job.log(Level::Warn, format_args!("the torque is limited to {:.1}", 0.8));
//! });
//!
//! let (sender, lines) = std::sync::mpsc::channel();
//! let builder = Runtime::builder().on_log(move |line| _ = sender.send(line.to_string()));
//! let runtime = builder.mode(Mode::BestEffort).start()?;
//! runtime.admit(task.build()?)?;
//! assert_eq!(lines.recv()?, "task `control`, dag-job 0: `act`: the torque is limited to 0.8");
//! # Ok::<(), dagrt::BoxError>(())
//! ```

#![forbid(unsafe_code)]

mod ring;

use std::fmt;
use std::sync::Arc;
use std::time::Instant;

use crate::model::{NodeId, Task};
use crate::text::escaped;
pub(crate) use ring::{Author, Ring};

/// The longest line in bytes. A longer one is cut.
pub const LINE_BYTES: usize = 255;
/// The most lines of one task that wait to be passed on. More are dropped, and
/// [counted](crate::metrics::TaskStats::dropped_lines).
pub const LINES_A_TASK: usize = 128;

/// How much a line matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Level {
    /// Something has failed.
    Error,
    /// Something may be wrong.
    Warn,
    /// All is well.
    Info,
    /// For whoever is looking for a fault.
    Debug,
}

/// What a subtask has logged. Its `Display` is the text after where it comes from, all on one line.
#[derive(Clone, Debug)]
pub struct Line {
    task: Arc<Task>,
    node: NodeId,
    job: u64,
    time: Instant,
    level: Level,
    text: String,
}

impl Line {
    /// The task's name.
    pub fn task(&self) -> &str {
        self.task.whole().name()
    }

    /// The subtask's name.
    pub fn subtask(&self) -> &str {
        self.task.dag().node(self.node).name()
    }

    /// The dag-job's number.
    pub fn job(&self) -> u64 {
        self.job
    }

    /// When it was logged.
    pub fn time(&self) -> Instant {
        self.time
    }

    /// How much it matters.
    pub fn level(&self) -> Level {
        self.level
    }

    /// The text as it was given, which may have any characters.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// Where a line goes by default.
    pub(crate) fn emit(&self) {
        #[cfg(feature = "tracing")]
        {
            let (task, node, job) = (self.task(), self.subtask(), self.job);
            let text = escaped(&self.text);
            match self.level {
                Level::Error => tracing::error!(target: "dagrt", task, node, job, "{text}"),
                Level::Warn => tracing::warn!(target: "dagrt", task, node, job, "{text}"),
                Level::Info => tracing::info!(target: "dagrt", task, node, job, "{text}"),
                Level::Debug => tracing::debug!(target: "dagrt", task, node, job, "{text}"),
            }
        }
    }
}

impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [task, node, text] = [self.task(), self.subtask(), &self.text].map(escaped);
        write!(f, "task `{task}`, dag-job {}: `{node}`: {text}", self.job)
    }
}
