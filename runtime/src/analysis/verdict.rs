//! What admission has found.

use std::ops::Range;
use std::time::Duration;

use super::{Admission, ChainBounds, Overheads, Rejection, Test};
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
    chains: Vec<ChainBounds>,
    /// If some are pipelines: where each task's stages begin in the lists, and where the last's end.
    starts: Vec<usize>,
    /// The rejection, with the indices of the stages.
    rejection_of_stages: Option<Box<Rejection>>,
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
        let (placements, loads, chains, starts, rejection_of_stages) = Default::default();
        Self { admission, outcome, placements, volumes, loads, chains, starts, rejection_of_stages }
    }

    pub(super) fn of_lanes(
        admission: Admission,
        bounds: Result<Vec<Duration>, Rejection>,
        placements: Vec<Placement>,
        volumes: Vec<u64>,
        loads: Vec<f64>,
    ) -> Self {
        let outcome = bounds.map(|bounds| Admitted { by: None, bounds }).map_err(Box::new);
        Self { placements, loads, ..Self::new(admission, outcome, volumes) }
    }

    /// The same admission with other bounds.
    pub(crate) fn with_bounds(self, bounds: Vec<Duration>) -> Self {
        Self { outcome: self.outcome.map(|admitted| Admitted { bounds, ..admitted }), ..self }
    }

    pub(crate) fn rejected_because(self, reason: String) -> Self {
        let outcome = Err(Box::new(Rejection::plain(&self.admission, reason)));
        Self { outcome, rejection_of_stages: None, ..self }
    }

    pub(crate) fn with_chains(self, chains: Vec<ChainBounds>) -> Self {
        Self { chains, ..self }
    }

    pub(super) fn map_rejection(self, change: impl Fn(Rejection) -> Rejection) -> Self {
        let change = |rejection: Box<Rejection>| Box::new(change(*rejection));
        let rejection_of_stages = self.rejection_of_stages.map(change);
        Self { outcome: self.outcome.map_err(change), rejection_of_stages, ..self }
    }

    /// The verdict on whole tasks, each of which has so many stages in this one.
    pub(crate) fn of_wholes(mut self, counts: impl Iterator<Item = usize>) -> Self {
        let ends = counts.scan(0, |end, count| Some(*end + count).inspect(|&next| *end = next));
        let starts: Vec<usize> = [0].into_iter().chain(ends).collect();
        if starts[starts.len() - 1] >= starts.len() {
            if let Err(rejection) = &mut self.outcome {
                self.rejection_of_stages = Some(rejection.clone());
                rejection.renumber(|stage| starts.partition_point(|&start| start <= stage) - 1);
            }
            self.starts = starts;
        }
        self
    }

    /// The same verdict, with an index for each of the set's [stages](crate::model::stages) in place
    /// of one for each task.
    pub fn of_stages(&self) -> Self {
        let mut verdict = Self { starts: Vec::new(), ..self.clone() };
        if let Some(rejection) = verdict.rejection_of_stages.take() {
            verdict.outcome = Err(rejection);
        }
        verdict
    }

    /// The indices that the task at `index` has in [`of_stages`](Self::of_stages). For the `dagrt`
    /// command; it may change in any release.
    #[doc(hidden)]
    pub fn stages(&self, index: usize) -> Option<Range<usize>> {
        match self.starts.is_empty() {
            true => Some(index..index.checked_add(1)?),
            false => Some(*self.starts.get(index)?..*self.starts.get(index + 1)?),
        }
    }

    /// The bounds of each chain. A set whose tasks are rejected has none.
    pub fn chains(&self) -> &[ChainBounds] {
        &self.chains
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
    /// A pipeline has one for [each stage](Self::of_stages) instead.
    pub fn placement(&self, index: usize) -> Option<&Placement> {
        self.placements.get(self.stages(index).filter(|stages| stages.len() == 1)?.start)
    }

    /// The volume of the task at `index` with the overheads that each of its dag-jobs is charged:
    /// dispatches, hand-offs and preemptions. A rejected set has them too, unless it is beyond the
    /// [limits](crate::model::limits).
    pub fn charged_volume(&self, index: usize) -> Option<Duration> {
        Some(self.volumes.get(self.stages(index)?)?.iter().copied().map(Duration::from_nanos).sum())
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
    /// dag-job, or of a pipeline's frame: at most its deadline. `None` if the set is rejected or has no such task.
    pub fn response_bound(&self, index: usize) -> Option<Duration> {
        Some(self.outcome.as_ref().ok()?.bounds.get(self.stages(index)?)?.iter().sum())
    }

    /// Why the set is rejected, if it is.
    pub fn rejection(&self) -> Option<&Rejection> {
        self.outcome.as_ref().err().map(Box::as_ref)
    }
}
