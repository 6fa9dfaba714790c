//! What admission has found.

use std::time::Duration;

use super::{Admission, Overheads, Rejection, Test};
use crate::model::{Placement, Policy};

/// What [`Admission::check`] found.
#[derive(Clone, Debug)]
#[must_use]
pub struct Verdict {
    admission: Admission,
    outcome: Result<Admitted, Box<Rejection>>,
    placements: Vec<Placement>,
    volumes: Vec<u64>,
    loads: Vec<f64>,
}

#[derive(Clone, Debug)]
pub(super) struct Admitted {
    pub by: Option<Test>,
    pub bounds: Vec<Duration>,
}

impl Verdict {
    pub(super) fn new(
        admission: Admission,
        outcome: Result<Admitted, Box<Rejection>>,
        volumes: Vec<u64>,
    ) -> Self {
        Self { admission, outcome, placements: Vec::new(), volumes, loads: Vec::new() }
    }

    pub(super) fn of_lanes(
        admission: Admission,
        bounds: Result<Vec<Duration>, Rejection>,
        placements: Vec<Placement>,
        volumes: Vec<u64>,
        loads: Vec<f64>,
    ) -> Self {
        let outcome = bounds.map(|bounds| Admitted { by: None, bounds }).map_err(Box::new);
        Self { admission, outcome, placements, volumes, loads }
    }

    /// The same admission with other bounds.
    pub(super) fn with_bounds(self, bounds: Vec<Duration>) -> Self {
        Self { outcome: self.outcome.map(|admitted| Admitted { bounds, ..admitted }), ..self }
    }

    pub(super) fn rejected_because(self, reason: String) -> Self {
        Self { outcome: Err(Box::new(Rejection::plain(&self.admission, reason))), ..self }
    }

    /// Whether every deadline is proven to hold.
    pub fn admitted(&self) -> bool {
        self.outcome.is_ok()
    }

    /// The test that was asked for.
    pub fn test(&self) -> Test {
        self.admission.test
    }

    /// The test that admitted the set. For [`Test::Best`] it is the cheapest that does. `None`
    /// under lanes, which have a test of their own.
    pub fn admitted_by(&self) -> Option<Test> {
        self.outcome.as_ref().ok()?.by
    }

    /// The policy that it is for.
    pub fn policy(&self) -> Policy {
        self.admission.policy
    }

    /// Under lanes, where the task at `index` runs. For a rejected set, where it would if forced.
    pub fn placement(&self, index: usize) -> Option<&Placement> {
        self.placements.get(index)
    }

    /// The volume of the task at `index` with the overheads that each of its dag-jobs is charged:
    /// dispatches, hand-offs and preemptions. A rejected set has them too, unless it is beyond the
    /// [limits](crate::model::limits).
    pub fn charged_volume(&self, index: usize) -> Option<Duration> {
        self.volumes.get(index).copied().map(Duration::from_nanos)
    }

    /// Under lanes, the part of its time that the core at position `core` is busy in the long run:
    /// charged volumes and interruptions, each over its period.
    pub fn core_load(&self, core: usize) -> Option<f64> {
        self.loads.get(core).copied()
    }

    /// The number of cores.
    pub fn cores(&self) -> usize {
        self.admission.cores
    }

    /// The overheads that were counted.
    pub fn overheads(&self) -> Overheads {
        self.admission.overheads
    }

    /// The longest that the task at `index` can take from a nominal release to the end of that
    /// dag-job: at most its deadline. `None` if the set is rejected or has no such task.
    pub fn response_bound(&self, index: usize) -> Option<Duration> {
        self.outcome.as_ref().ok()?.bounds.get(index).copied()
    }

    /// Why the set is rejected, if it is.
    pub fn rejection(&self) -> Option<&Rejection> {
        self.outcome.as_ref().err().map(Box::as_ref)
    }
}
