//! Runs a test on a charged set, and finds the response bounds of an admitted one.

use std::cell::Cell;

use super::charged::Set;
use super::exact::ROUNDING;
use super::failed_condition::FailedCondition;
use super::steps::Steps;
use super::theorem1::Linear;
use super::{Test, baselines, rta, work_function};

/// The most tasks for which response-time analysis tightens the bounds that another test proved.
const MOST_TASKS_TO_TIGHTEN: usize = 500;

/// A set whose every critical path is within its deadline.
pub(super) struct Decider<'a> {
    set: &'a Set<'a>,
    linear: Linear<'a>,
    steps_used: Cell<u64>,
}

impl<'a> Decider<'a> {
    pub fn new(set: &'a Set<'a>) -> Result<Self, FailedCondition> {
        match set.tasks.iter().position(|task| task.path > task.deadline) {
            Some(task) => Err(FailedCondition::Path { task }),
            None => Ok(Self { set, linear: Linear::new(set), steps_used: Cell::new(0) }),
        }
    }

    /// The test that admits the set: `test` itself, or for `Best` the cheapest that does.
    pub fn decide(&self, test: Test) -> Result<Test, FailedCondition> {
        match test {
            Test::Theorem1 => self.linear.theorem1()?,
            Test::SigmaSearch => self.linear.sigma_search()?,
            Test::WorkFunction => self.work_function()?,
            Test::Rta => self.rta()?,
            Test::Capacity => baselines::capacity(&self.linear)?,
            Test::Capacity2014 => {
                baselines::capacity_2014(&self.linear)?;
                self.best()?;
            }
            Test::Density => baselines::density(&self.linear)?,
            Test::Best => return self.best(),
        }
        Ok(test)
    }

    /// `SigmaSearch` admits all that `Density` does, and `Capacity2014` itself asks this test.
    fn best(&self) -> Result<Test, FailedCondition> {
        let closed_forms = [Test::Theorem1, Test::SigmaSearch, Test::Capacity];
        if let Some(test) = closed_forms.into_iter().find_map(|test| self.decide(test).ok()) {
            return Ok(test);
        }
        self.decide(Test::WorkFunction).or_else(|why| self.decide(Test::Rta).map_err(|_| why))
    }

    /// Each task's response bound from its nominal release, once `by` has admitted the set.
    pub fn response_bounds(&self, by: Test) -> Vec<u64> {
        let bound = |task| self.linear.response_bound(task).unwrap_or(task.deadline);
        let mut response: Vec<u64> = self.set.tasks.iter().map(bound).collect();
        if response.len() <= MOST_TASKS_TO_TIGHTEN || by == Test::Rta {
            response = self.search(|steps| rta::bounds(self.set, response, steps)).response;
        }
        response.into_iter().map(|bound| bound + self.set.jitter).collect()
    }

    pub fn steps_used(&self) -> u64 {
        self.steps_used.get()
    }

    fn rta(&self) -> Result<(), FailedCondition> {
        self.not_overloaded()?;
        let deadlines = self.set.tasks.iter().map(|task| task.deadline).collect();
        let bounds = self.search(|steps| rta::bounds(self.set, deadlines, steps));
        match bounds.proven.iter().position(|&proven| !proven) {
            None => Ok(()),
            Some(task) if bounds.cut_short => Err(FailedCondition::OutOfSteps { task }),
            Some(task) => Err(FailedCondition::Response { task, response: bounds.response }),
        }
    }

    /// Scans windows only for the tasks that the closed form leaves open.
    fn work_function(&self) -> Result<(), FailedCondition> {
        self.not_overloaded()?;
        let tasks = &self.set.tasks;
        let open = (0..tasks.len()).filter(|&k| self.linear.response_bound(&tasks[k]).is_none());
        self.work_function_horizon(open.collect()).map(drop)
    }

    /// Shows that the tasks in `open` meet their deadlines. No window beyond the result matters.
    pub fn work_function_horizon(&self, open: Vec<usize>) -> Result<u64, FailedCondition> {
        self.not_overloaded()?;
        self.search(|steps| work_function::prove_deadlines(self.set, open, steps))
    }

    /// No test admits an overloaded set. The searches rely on this to stay within 64 bits.
    fn not_overloaded(&self) -> Result<(), FailedCondition> {
        let Set { tasks, cores, .. } = self.set;
        if let Some(task) = tasks.iter().position(|task| task.demand() > cores * task.deadline) {
            return Err(FailedCondition::Volume { task });
        }
        let load: f64 = tasks.iter().map(|task| self.set.utilization(task)).sum();
        (load <= *cores as f64 * (1.0 + ROUNDING)).then_some(()).ok_or(FailedCondition::Overload)
    }

    fn search<T>(&self, search: impl FnOnce(&mut Steps) -> T) -> T {
        let mut steps = Steps::for_search(self.set.tasks.len());
        let found = search(&mut steps);
        self.steps_used.update(|used| used + steps.used());
        found
    }
}
