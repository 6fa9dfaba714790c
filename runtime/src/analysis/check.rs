//! Reaching a verdict on the tasks that are scheduled, under either policy.

use std::time::Duration;

use super::charged::{Charged, Set};
use super::decide::Decider;
use super::exact::Ratio;
use super::inequality::FailedInequality;
use super::lanes::Lanes;
use super::verdict::Admitted;
use super::{Admission, Rejection, Test, Verdict};
use crate::model::{Policy, Task, limits};
use crate::text::escaped;

impl Admission {
    /// The verdict on `tasks`, none of which is cut any further, whatever their chains.
    pub(super) fn check_stages(&self, tasks: &[Task]) -> Verdict {
        if let Err(rejection) = self.within_limits(tasks) {
            return Verdict::new(self.clone(), Err(rejection), Vec::new());
        }
        if self.policy == Policy::Lanes {
            return Lanes::new(self).check(tasks);
        }
        let (set, other) = self.charge(tasks, Ratio::ONE);
        let volumes = |set: &Set| set.tasks.iter().map(Charged::demand).collect();
        let outcome_of = |set: &Set| self.without_pins(tasks).and_then(|()| self.outcome(set));
        let (mut outcome, mut charged) = (outcome_of(&set), volumes(&set));
        // Both chargings are sound, so either may admit and either's bounds hold.
        let may_gain = |other: &Set| outcome.is_err() || other.interruption < set.interruption;
        if let Some(other) = other().filter(may_gain) {
            match (&mut outcome, outcome_of(&other)) {
                (Ok(found), Ok(more)) => {
                    found.bounds.iter_mut().zip(more.bounds).for_each(|(a, b)| *a = b.min(*a));
                }
                (Err(_), Ok(found)) => (outcome, charged) = (Ok(found), volumes(&other)),
                (_, Err(_)) => {}
            }
        }
        let outcome = outcome.map_err(|it| Box::new(it.about(tasks.to_vec(), false)));
        Verdict::new(self.clone(), outcome, charged)
    }

    /// [`probe`](Self::probe), for the same tasks.
    pub(super) fn probe_stages(&self, tasks: &[Task], scale: Ratio, patience: u64) -> (bool, u64) {
        if self.policy == Policy::Lanes && self.within_limits(tasks).is_ok() {
            return Lanes::scaled(self, scale).probe(tasks, patience);
        }
        let (by, steps) = self.decide(tasks, scale);
        (by.is_some(), steps)
    }

    pub(super) fn decide(&self, tasks: &[Task], scale: Ratio) -> (Option<Test>, u64) {
        if self.within_limits(tasks).is_err() || self.without_pins(tasks).is_err() {
            return (None, 0);
        }
        let mut steps = 0;
        let mut decide = |set: Set| {
            let decider = Decider::new(&set).ok()?;
            let by = decider.decide(self.test).ok();
            steps += decider.steps_used();
            by
        };
        let (set, other) = self.charge(tasks, scale);
        (decide(set).or_else(|| decide(other()?)), steps)
    }

    /// The set as it is charged, and with a whole dispatch for every subtask if that differs.
    fn charge<'a>(
        &self,
        tasks: &'a [Task],
        scale: Ratio,
    ) -> (Set<'a>, impl FnOnce() -> Option<Set<'a>>) {
        let set = Set::new(tasks, self.cores, self.overheads, scale);
        let (differs, plain) = (set.has_continuations, self.overheads.without_continuation());
        (set, move || differs.then(|| Set::new(tasks, self.cores, plain, scale)))
    }

    fn outcome(&self, set: &Set) -> Result<Admitted, Box<Rejection>> {
        let reject = |failed| Box::new(Rejection::new(self, set, failed));
        let decider = Decider::new(set).map_err(reject)?;
        let by = decider.decide(self.test).map_err(reject)?;
        let bounds = decider.response_bounds(by).into_iter().map(Duration::from_nanos);
        Ok(Admitted { by: Some(by), bounds: bounds.collect() })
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
