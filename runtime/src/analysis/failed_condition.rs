//! What a test returns when it cannot admit a set.

use super::exact::Ratio;

/// The condition at which a test stopped. [`Rejection`](super::Rejection) puts it into words.
#[derive(Debug)]
pub(super) enum FailedCondition {
    /// A critical path is longer than its deadline.
    Path { task: usize },
    /// A dag-job has more work than the cores do within its deadline.
    Volume { task: usize },
    /// Utilisation leaves nothing of the cores.
    Overload,
    /// Theorem 1's inequality fails for a task, with this sigma.
    Theorem1 { task: usize, sigma: Ratio },
    /// The work function exceeds supply in a window, with each task's share of it.
    Window { task: usize, window: u64, shares: Vec<f64>, supply: f64 },
    /// The response-time recurrence exceeds the deadline under these bounds.
    Response { task: usize, response: Vec<u64> },
    /// A search used up its steps before it had proven this task's deadline.
    OutOfSteps { task: usize },
    /// The sum of the densities is too high, given the highest of them.
    Density { densest: Ratio },
    /// The load exceeds this share of the cores.
    Capacity { share: Ratio },
    /// A critical path exceeds this share of its deadline.
    CapacityPath { task: usize, share: Ratio },
}
