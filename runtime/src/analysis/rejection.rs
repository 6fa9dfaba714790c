//! Why a set was rejected, in words and figures.

use std::fmt;
use std::time::Duration;

use super::charged::Set;
use super::exact::Ratio;
use super::failed_condition::FailedCondition;
use super::{Admission, Test, baselines, rta, theorem1};
use crate::model::{Policy, Task};
use crate::text::escaped;
use crate::units;

/// How many of the largest contributors are kept.
const CONTRIBUTORS: usize = 5;
/// A sigma above every density, at which Theorem 1's terms are plain utilisations.
const NO_EXCESS: Ratio = Ratio::new(u64::MAX, 1);

/// Why a test could not show that every deadline holds. `Display` gives the whole explanation.
///
/// The figures are rounded for people; the verdict was not.
#[derive(Clone, Debug)]
pub struct Rejection {
    policy: Policy,
    test: Test,
    task: Option<(usize, String)>,
    reason: String,
    sides: Option<(f64, f64)>,
    contributors: Vec<(usize, String, f64)>,
    pub(super) alternative: Option<Test>,
}

impl Rejection {
    /// The index of the task whose condition fails. `None` if the condition is on the whole set.
    pub fn task(&self) -> Option<usize> {
        self.task.as_ref().map(|&(index, _)| index)
    }

    /// The left side of the inequality that fails, overheads included: cores, or for a critical
    /// path or a response time a fraction of the deadline. `None` if no inequality was reached.
    pub fn demand(&self) -> Option<f64> {
        self.sides.map(|(demand, _)| demand)
    }

    /// The right side, which [`demand`](Self::demand) may not exceed.
    pub fn supply(&self) -> Option<f64> {
        self.sides.map(|(_, supply)| supply)
    }

    /// The few tasks that add most to the demand, largest first: each one's index and its part.
    pub fn contributors(&self) -> impl Iterator<Item = (usize, f64)> {
        self.contributors.iter().map(|&(index, _, part)| (index, part))
    }

    /// The cheapest test that admits the set, if one does.
    pub fn alternative(&self) -> Option<Test> {
        self.alternative
    }

    pub(super) fn plain(admission: &Admission, reason: String) -> Self {
        Self {
            policy: admission.policy,
            test: admission.test,
            task: None,
            reason,
            sides: None,
            contributors: Vec::new(),
            alternative: None,
        }
    }

    pub(super) fn new(admission: &Admission, set: &Set, failed: FailedCondition) -> Self {
        let failed = FailedInequality::new(set, failed);
        Self::of(admission, failed, |index| set.tasks[index].task.name())
    }

    pub(super) fn of<'a>(
        admission: &Admission,
        FailedInequality { task, reason, parts, supply }: FailedInequality,
        name: impl Fn(usize) -> &'a str,
    ) -> Self {
        let name = |index: usize| name(index).to_owned();
        let sides = supply.map(|supply| (parts.iter().sum(), supply));
        let mut ranked: Vec<_> = parts.into_iter().enumerate().filter(|p| p.1 > 0.0).collect();
        ranked.sort_by(|a, b| b.1.total_cmp(&a.1));
        ranked.truncate(CONTRIBUTORS);
        Self {
            task: task.map(|index| (index, name(index))),
            sides,
            contributors: ranked.into_iter().map(|(i, part)| (i, name(i), part)).collect(),
            ..Self::plain(admission, reason)
        }
    }
}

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

    fn new(set: &Set, failed: FailedCondition) -> Self {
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

impl fmt::Display for Rejection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.policy {
            Policy::Global => write!(f, "{} rejects the set", self.test)?,
            Policy::Lanes => write!(f, "lanes reject the set")?,
        }
        if let Some((_, name)) = &self.task {
            write!(f, " at task `{}`", escaped(name))?;
        }
        write!(f, ": {}", self.reason)?;
        if let Some((demand, supply)) = self.sides {
            let differ =
                |&digits: &usize| format!("{demand:.digits$}") != format!("{supply:.digits$}");
            match (4..=14).find(differ).filter(|_| demand > supply) {
                Some(digits) => {
                    write!(f, "\n  demand {demand:.digits$} > supply {supply:.digits$}")?
                }
                None => write!(f, "\n  demand {demand:.4} reaches supply {supply:.4}")?,
            }
            if self.contributors.len() > 1 {
                let part = |(_, name, part): &(usize, String, f64)| {
                    format!("`{}` {part:.4}", escaped(name))
                };
                let parts: Vec<String> = self.contributors.iter().map(part).collect();
                write!(f, "\n  most of the demand: {}", parts.join(", "))?;
            }
        }
        if let Some(test) = self.alternative {
            write!(
                f,
                "\n  {test} admits this set: select it with `--test {test}`, with \
                 `admission: {test}` in the file, or with `Test::{test:?}` in code"
            )?;
        }
        Ok(())
    }
}

impl std::error::Error for Rejection {}
