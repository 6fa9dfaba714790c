//! The admission controller and its verdict.

use std::time::Duration;

use super::charged::{Charged, Set};
use super::decide::Decider;
use super::exact::Ratio;
use super::lanes::Lanes;
use super::rejection::FailedInequality;
use super::{Overheads, Rejection, Test};
use crate::model::{Placement, Policy, Task, limits};
use crate::text::escaped;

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
        if let Err(rejection) = self.within_limits(tasks) {
            return Verdict::new(self.clone(), Err(rejection), Vec::new());
        }
        if self.policy == Policy::Lanes {
            return Lanes::new(self).check(tasks);
        }
        let set = Set::new(tasks, self.cores, self.overheads, Ratio::ONE);
        let outcome = self.without_pins(tasks).and_then(|()| self.outcome(&set));
        Verdict::new(self.clone(), outcome, set.tasks.iter().map(Charged::demand).collect())
    }

    /// Whether [`check`](Self::check) admits `tasks`, without the cost of bounds or reasons.
    pub fn admits(&self, tasks: &[Task]) -> bool {
        self.probe(tasks, Ratio::ONE).0
    }

    /// Whether `tasks` are admitted with their WCETs scaled, and the steps that the searches took.
    pub(super) fn probe(&self, tasks: &[Task], scale: Ratio) -> (bool, u64) {
        if self.within_limits(tasks).is_err() {
            return (false, 0);
        }
        if self.policy == Policy::Lanes {
            return Lanes::scaled(self, scale).probe(tasks);
        }
        if self.without_pins(tasks).is_err() {
            return (false, 0);
        }
        let set = Set::new(tasks, self.cores, self.overheads, scale);
        let Ok(decider) = Decider::new(&set) else { return (false, 0) };
        (decider.decide(self.test).is_ok(), decider.steps_used())
    }

    fn outcome(&self, set: &Set) -> Result<Admitted, Box<Rejection>> {
        let reject = |failed| Box::new(Rejection::new(self, set, failed));
        let decider = Decider::new(set).map_err(reject)?;
        match decider.decide(self.test) {
            Ok(by) => {
                let bounds = decider.response_bounds(by).into_iter().map(Duration::from_nanos);
                Ok(Admitted { by: Some(by), bounds: bounds.collect() })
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

    fn within_limits(&self, tasks: &[Task]) -> Result<(), Box<Rejection>> {
        let beyond = |reason| Err(Box::new(Rejection::plain(self, reason)));
        if !(1..=limits::CORES).contains(&self.cores) {
            return beyond(format!("it needs 1 to {} cores, not {}", limits::CORES, self.cores));
        }
        if tasks.len() > limits::TASKS {
            return beyond(format!("{} tasks are more than {}", tasks.len(), limits::TASKS));
        }
        Ok(())
    }

    /// Global EDF runs a subtask on any core and on any thread.
    pub(super) fn without_pins(&self, tasks: &[Task]) -> Result<(), Box<Rejection>> {
        let asked = |task: &Task| {
            let of_node = task.dag().nodes().iter().find_map(|node| {
                let key =
                    node.core().map(|_| "core").or(node.same_thread().then_some("same_thread"));
                key.map(|key| format!("subtask `{}` has `{key}`", escaped(node.name())))
            });
            task.core().map(|_| "it has `core`".to_owned()).or(of_node)
        };
        let found = tasks.iter().enumerate().find_map(|(index, task)| Some((index, asked(task)?)));
        let Some((index, asked)) = found else { return Ok(()) };
        let reason = format!(
            "{asked}, which needs `policy: lanes`: global EDF runs a subtask on any core and thread"
        );
        let failed = FailedInequality::in_words(index, reason);
        Err(Box::new(Rejection::of(self, failed, |index| tasks[index].name())))
    }
}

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
struct Admitted {
    by: Option<Test>,
    bounds: Vec<Duration>,
}

impl Verdict {
    fn new(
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
    /// [limits].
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
