//! Running a subtask's work on a thread of a child process. It is for the `dagrt` command, and may
//! change in any release.

use std::fmt::Debug;
use std::time::Duration;

use super::Job;
pub use super::ports::belt::places;
pub use crate::linux::remote::RemoteThread;
use crate::model::Task;

/// What a step took, by the other process's own account.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    /// Its CPU time.
    pub cpu: Duration,
    /// Whether it slept in the kernel.
    pub has_slept: bool,
}

/// What [`Job::run_on`] needs of the executor.
pub(crate) trait Lender: Debug {
    /// From now on `thread` has the calling worker's CPU and priority, wherever those go.
    fn lend(&self, thread: RemoteThread);

    /// Ends that. Returns the thread as it now is, and what the subtask is to be charged.
    fn take_back(&self, reported: Usage) -> (RemoteThread, Usage);
}

impl Job<'_> {
    /// Schedules `thread` as this subtask while `wait` has it do the work. That must not panic.
    #[doc(hidden)]
    pub fn run_on(&self, thread: &mut RemoteThread, wait: impl FnOnce() -> Usage) {
        self.lender.lend(*thread);
        let (returned, charged) = self.lender.take_back(wait());
        *thread = returned;
        self.remote.set(Some(charged));
    }
}

/// The most subtasks of `task` that are ever started at once.
///
/// A started job outranks the unstarted ones on its side of the critical path, so that side has at
/// most one for each core. The other side is the critical path, which has one.
pub fn most_started(task: &Task, cores: usize) -> usize {
    task.dag().width_bound().min(cores + 1)
}
