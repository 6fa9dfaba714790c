//! The inequality behind a failed condition, with each task's part in it.

use std::time::Duration;

use super::charged::Set;
use super::exact::Ratio;
use super::failed_condition::FailedCondition;
use super::{baselines, rta, theorem1};
use crate::model::Task;
use crate::units;

/// A sigma above every density, at which Theorem 1's terms are plain utilisations.
const NO_EXCESS: Ratio = Ratio::new(u64::MAX, 1);

/// An inequality that fails: the sum of each task's part is above the supply.
pub(super) struct FailedInequality {
    pub task: Option<usize>,
    pub reason: String,
    pub parts: Vec<f64>,
    pub supply: Option<f64>,
}

/// The critical path of `task`, which is at `index`, ends `path` after the nominal release.
pub(super) fn path_is_too_long(task: &Task, index: usize, path: u64) -> FailedInequality {
    let (written, deadline) = times(path, task.scheduling_deadline());
    let plain = Duration::from_nanos(path) == task.dag().critical_path_length();
    let reason = format!(
        "its critical path{} takes {written}, longer than the {deadline} it has, on any number of \
         cores",
        if plain { "" } else { " with overheads" },
    );
    let mut parts = vec![0.0; index];
    parts.push(path as f64 / task.scheduling_deadline().as_nanos() as f64);
    FailedInequality { task: Some(index), reason, parts, supply: Some(1.0) }
}

impl FailedInequality {
    /// A reason without figures.
    pub fn in_words(task: usize, reason: String) -> Self {
        Self { task: Some(task), reason, parts: Vec::new(), supply: None }
    }

    pub fn new(set: &Set, failed: FailedCondition) -> Self {
        let cores = set.cores as f64;
        let only = |task: usize, part: Ratio| {
            let part = part.num as f64 / part.den.max(1) as f64;
            (0..set.tasks.len()).map(|index| if index == task { part } else { 0.0 }).collect()
        };
        let long_run = || set.tasks.iter().map(|task| set.utilization(task)).collect();
        let densities = || theorem1::terms(set, baselines::shortest_deadline(set), NO_EXCESS);
        let found =
            |task, parts, supply, reason| Self { task, reason, parts, supply: Some(supply) };
        match failed {
            FailedCondition::Path { task } => {
                path_is_too_long(set.tasks[task].task, task, set.tasks[task].path + set.jitter)
            }
            FailedCondition::Volume { task } => {
                let reason = "its volume over its deadline is more than the cores".into();
                found(Some(task), only(task, set.tasks[task].density()), cores, reason)
            }
            FailedCondition::Overload => {
                found(None, long_run(), cores, "its utilisation leaves nothing of the cores".into())
            }
            FailedCondition::Theorem1 { task, sigma } => {
                let parts = theorem1::terms(set, set.tasks[task].deadline, sigma);
                let reason = format!(
                    "the demand on the cores is above M - (M - 1) * sigma, with sigma = {:.4}",
                    sigma.rounded()
                );
                found(Some(task), parts, set.supply(sigma), reason)
            }
            FailedCondition::Window { task, window, shares, supply } => {
                let reason = format!(
                    "every sigma leaves a window with more demand than supply; at best it is the \
                     {} before its deadline",
                    units::rounded(Duration::from_nanos(window)),
                );
                found(Some(task), shares, supply, reason)
            }
            FailedCondition::Response { task, response } => {
                let (parts, reason) = response_parts(set, task, &response);
                found(Some(task), parts, 1.0, reason)
            }
            FailedCondition::OutOfSteps { task } => {
                let reason = "the search ran out of steps before it could show the deadline".into();
                Self::in_words(task, reason)
            }
            FailedCondition::Density { densest } => {
                let max = densest.rounded();
                let reason =
                    format!("its density is above M - (M - 1) * max u, with max u = {max:.4}");
                found(None, densities(), set.supply(densest), reason)
            }
            FailedCondition::Capacity { share } => {
                let b = share.rounded().recip();
                let reason = format!("its density is above M / b, with b = {b:.4}");
                found(None, densities(), cores / b, reason)
            }
            FailedCondition::CapacityPath { task, share } => {
                let b = share.rounded().recip();
                let reason = format!("its critical path over its deadline is above 1 / {b:.4}");
                found(Some(task), only(task, set.tasks[task].sigma()), share.rounded(), reason)
            }
        }
    }
}

/// Splits the recurrence's value among the tasks: the task's own path, and the delay by work.
fn response_parts(set: &Set, task: usize, response: &[u64]) -> (Vec<f64>, String) {
    let k = &set.tasks[task];
    let (total, work) = rta::explain(set, task, response);
    let deadline = (k.deadline + set.jitter) as f64;
    let per_work = (total - k.path) as f64 / work.iter().sum::<u64>().max(1) as f64;
    let mut parts: Vec<f64> = work.iter().map(|&work| work as f64 * per_work / deadline).collect();
    parts[task] += (k.path + set.jitter) as f64 / deadline;
    let (total, deadline) = times(total + set.jitter, k.task.scheduling_deadline());
    (parts, format!("its response may take {total} or more, longer than the {deadline} it has"))
}

/// Two times, rounded unless that would make them look equal.
fn times(ns: u64, other: Duration) -> (String, String) {
    let both = |write: fn(Duration) -> String| (write(Duration::from_nanos(ns)), write(other));
    let rounded = both(units::rounded);
    if rounded.0 == rounded.1 { both(units::exact) } else { rounded }
}
