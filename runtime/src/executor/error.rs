//! Why a runtime did not start, admit or stop.

use std::{fmt, io};

use parking_lot::Mutex;

use crate::analysis::Verdict;
use crate::code::BoundTask;
use crate::host::Finding;
use crate::linux::cpus::allowed_cpus;
use crate::model::WiringError;
use crate::text::escaped;

/// The host cannot do what was asked. The message has the cause and the fix.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct HostError {
    message: String,
}

impl HostError {
    pub(super) fn new(message: impl Into<String>) -> Self {
        Self { message: message.into() }
    }

    pub(super) fn system(attempt: impl fmt::Display, error: io::Error) -> Self {
        Self::new(format!("cannot {}: {error}", escaped(attempt)))
    }

    pub(super) fn thread(stack_size: usize, error: io::Error) -> Self {
        let fix = match error.kind() {
            io::ErrorKind::InvalidInput => {
                "ask for a larger stack, or use less thread-local storage"
            }
            io::ErrorKind::OutOfMemory => "ask for a smaller stack, or raise RLIMIT_AS",
            _ => "raise RLIMIT_MEMLOCK, RLIMIT_NPROC or the cgroup's pids.max",
        };
        Self::new(format!(
            "cannot create a thread with a stack of {stack_size} bytes: {error}. Fix: {fix}"
        ))
    }

    pub(super) fn cpu(cpus: &[usize], error: io::Error) -> Self {
        Self::new(format!(
            "cannot pin a thread to CPU {cpus:?}: {error}. \
             Fix: choose CPUs that are online and in this process's cpuset, such as {:?}",
            allowed_cpus()
        ))
    }
}

impl From<Finding> for HostError {
    fn from(finding: Finding) -> Self {
        Self::new(finding.to_string())
    }
}

/// Why tasks were not admitted.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum AdmitErrorKind {
    /// The test cannot show that every deadline would hold.
    #[error("{}", explanation(.verdict, .waits_for))]
    #[non_exhaustive]
    Rejected {
        /// The verdict on the tasks that stay, followed by the new ones.
        verdict: Box<Verdict>,
        /// If not empty, the new tasks fit once these removed ones are no longer counted.
        waits_for: Vec<String>,
    },
    /// Two tasks would have this name.
    #[error("a task named `{}` is admitted already; remove it or choose another name", escaped(.0))]
    DuplicateName(String),
    /// A replacement names a task that is not running.
    #[error("no task named `{}` is running", escaped(.0))]
    NoSuchTask(String),
    /// A replacement has two changes for this task.
    #[error("the replacement names the task `{}` twice; give each task one change", escaped(.0))]
    NamedTwice(String),
    /// New timing for this task does not [fit its code](crate::model::Task::has_same_code).
    #[error(
        "the new timing of `{}` has other subtasks, edges or calls, other channels or stages, or \
         changes what releases it; swap it for a task with its own code",
        escaped(.0)
    )]
    NotOnlyTiming(String),
    /// A new handler watches a task that would not be running.
    #[error(
        "`{}` handles `{}`, but no task of that name would be running; admit that first, or both \
         together",
        escaped(.handler),
        escaped(.watched)
    )]
    #[non_exhaustive]
    NothingToHandle {
        /// The handler's name.
        handler: String,
        /// The name that it watches.
        watched: String,
    },
    /// Channels, chains or a pipeline's stages do not fit together.
    #[error(transparent)]
    Wiring(WiringError),
    /// There would be more tasks than [`max_tasks`](crate::RuntimeBuilder::max_tasks).
    #[error("the runtime has room for only {0} tasks; start it with a higher `max_tasks`")]
    Full(usize),
    /// The host cannot provide the threads or the memory.
    #[error(transparent)]
    Host(HostError),
    /// The runtime has been shut down.
    #[error("the runtime has been shut down")]
    ShutDown,
}

fn explanation(verdict: &Verdict, waits_for: &[String]) -> String {
    let rejection = verdict.rejection().map(ToString::to_string).unwrap_or_default();
    if waits_for.is_empty() {
        return rejection;
    }
    format!(
        "{rejection}\nThe removed `{}` still counts. This set is so near the limit that nothing \
         shows when past work stops mattering, short of an instant with no dag-job pending but \
         demoted ones. Try again after that, or with the old timing or smaller WCETs.",
        escaped(waits_for.join("`, `"))
    )
}

/// A refusal. It has changed nothing, and it hands the tasks back.
pub struct AdmitError {
    kind: AdmitErrorKind,
    /// The lock makes the error `Sync`, which closures need not be.
    tasks: Mutex<Vec<BoundTask>>,
}

impl AdmitError {
    pub(super) fn new(kind: AdmitErrorKind, tasks: Vec<BoundTask>) -> Self {
        Self { kind, tasks: Mutex::new(tasks) }
    }

    /// Why the tasks were refused.
    pub fn kind(&self) -> &AdmitErrorKind {
        &self.kind
    }

    /// The refused tasks, to offer again. Of a replacement, those that came with code.
    pub fn into_tasks(self) -> Vec<BoundTask> {
        self.tasks.into_inner()
    }
}

impl fmt::Display for AdmitError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.kind.fmt(f)
    }
}

/// The explanation, since that is what `main` prints of an error.
impl fmt::Debug for AdmitError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self}")
    }
}

impl std::error::Error for AdmitError {}

/// Dag-jobs that had not ended within the time limit of a removal or a shutdown.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Stuck {
    /// Each task, and its subtasks that had started.
    pub(super) tasks: Vec<(String, Vec<String>)>,
}

impl Stuck {
    /// The task's and the subtask's name of each subtask that had started and not ended.
    pub fn subtasks(&self) -> impl Iterator<Item = (&str, &str)> {
        self.tasks.iter().flat_map(|(task, nodes)| nodes.iter().map(move |node| (&**task, &**node)))
    }

    pub(super) fn into_result(self) -> Result<(), Self> {
        if self.tasks.is_empty() { Ok(()) } else { Err(self) }
    }
}

impl fmt::Display for Stuck {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let describe = |(task, nodes): &(String, Vec<String>)| match nodes.is_empty() {
            true => format!("task `{task}` was still waiting for a core"),
            false => format!("task `{task}` was still in `{}`", nodes.join("`, `")),
        };
        write!(
            f,
            "at the time limit, {}",
            escaped(self.tasks.iter().map(describe).collect::<Vec<_>>().join("; "))
        )
    }
}

impl std::error::Error for Stuck {}
