//! The admission controller and its verdict.

use std::time::Duration;

use super::charged::Set;
use super::decide::Decider;
use super::exact::Ratio;
use super::{Overheads, Rejection, Test};
use crate::model::{Placement, Policy, Task, limits};

/// Decides whether task sets meet every deadline on a number of cores.
///
/// A verdict holds for both [orders](crate::model::Order), any offsets, any gaps of at least a
/// period between releases, and subtasks that finish early. It depends on nothing but the
/// arguments, so it is the same on every host.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Admission {
    pub(super) cores: usize,
    pub(super) policy: Policy,
    pub(super) test: Test,
    pub(super) overheads: Overheads,
}

impl Admission {
    /// Theorem 1 with the default overheads.
    pub fn new(cores: usize) -> Self {
        Self {
            cores,
            policy: Policy::default(),
            test: Test::default(),
            overheads: Overheads::default(),
        }
    }

    /// Chooses the policy. Lanes have one test of their own, and ignore [`test`](Self::test).
    #[must_use]
    pub fn policy(self, policy: Policy) -> Self {
        Self { policy, ..self }
    }

    /// Chooses the test.
    #[must_use]
    pub fn test(self, test: Test) -> Self {
        Self { test, ..self }
    }

    /// Replaces the overheads.
    #[must_use]
    pub fn overheads(self, overheads: Overheads) -> Self {
        Self { overheads, ..self }
    }

    /// The verdict on `tasks`, with a response bound for each or the reason for the rejection.
    pub fn check(&self, tasks: &[Task]) -> Verdict {
        Verdict { admission: self.clone(), outcome: self.outcome(tasks), placements: Vec::new() }
    }

    /// Whether [`check`](Self::check) admits `tasks`, without the cost of bounds or reasons.
    pub fn admits(&self, tasks: &[Task]) -> bool {
        self.probe(tasks, Ratio::ONE).0
    }

    /// Whether `tasks` are admitted with their WCETs scaled, and the steps that the searches took.
    pub(super) fn probe(&self, tasks: &[Task], scale: Ratio) -> (bool, u64) {
        let Ok(set) = self.charge(tasks, scale) else { return (false, 0) };
        let Ok(decider) = Decider::new(&set) else { return (false, 0) };
        (decider.decide(self.test).is_ok(), decider.steps_used())
    }

    fn outcome(&self, tasks: &[Task]) -> Result<Admitted, Box<Rejection>> {
        let set = self.charge(tasks, Ratio::ONE)?;
        let reject = |failed| Box::new(Rejection::new(&set, self.test, failed));
        let decider = Decider::new(&set).map_err(reject)?;
        match decider.decide(self.test) {
            Ok(by) => {
                let bounds = decider.response_bounds(by).into_iter().map(Duration::from_nanos);
                Ok(Admitted { by, bounds: bounds.collect() })
            }
            Err(failed) => {
                let mut rejection = reject(failed);
                if self.test != Test::Best {
                    rejection.alternative = decider.decide(Test::Best).ok();
                }
                Err(rejection)
            }
        }
    }

    fn charge<'a>(&self, tasks: &'a [Task], scale: Ratio) -> Result<Set<'a>, Box<Rejection>> {
        let beyond = |reason| Err(Box::new(Rejection::plain(self.test, reason)));
        if !(1..=limits::CORES).contains(&self.cores) {
            return beyond(format!("it needs 1 to {} cores, not {}", limits::CORES, self.cores));
        }
        if tasks.len() > limits::TASKS {
            return beyond(format!("{} tasks are more than {}", tasks.len(), limits::TASKS));
        }
        Ok(Set::new(tasks, self.cores, self.overheads, scale))
    }
}

/// What [`Admission::check`] found.
#[derive(Clone, Debug)]
#[must_use]
pub struct Verdict {
    admission: Admission,
    outcome: Result<Admitted, Box<Rejection>>,
    placements: Vec<Placement>,
}

#[derive(Clone, Debug)]
struct Admitted {
    by: Test,
    bounds: Vec<Duration>,
}

impl Verdict {
    /// The same admission with other bounds.
    pub(super) fn with_bounds(self, bounds: Vec<Duration>) -> Self {
        Self { outcome: self.outcome.map(|admitted| Admitted { bounds, ..admitted }), ..self }
    }

    pub(super) fn rejected_because(self, reason: String) -> Self {
        Self { outcome: Err(Box::new(Rejection::plain(self.test(), reason))), ..self }
    }

    /// Whether every deadline is proven to hold.
    pub fn admitted(&self) -> bool {
        self.outcome.is_ok()
    }

    /// The test that was asked for.
    pub fn test(&self) -> Test {
        self.admission.test
    }

    /// The test that admitted the set. For [`Test::Best`] it is the cheapest that does.
    pub fn admitted_by(&self) -> Option<Test> {
        self.outcome.as_ref().ok().map(|admitted| admitted.by)
    }

    /// The policy that it is for.
    pub fn policy(&self) -> Policy {
        self.admission.policy
    }

    /// Under lanes, where the task at `index` runs. For a rejected set, where it would if forced.
    pub fn placement(&self, index: usize) -> Option<&Placement> {
        self.placements.get(index)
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
