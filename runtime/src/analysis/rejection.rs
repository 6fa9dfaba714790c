//! Why a set was rejected, in words and figures.

use std::fmt;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::charged::Set;
use super::failed_condition::FailedCondition;
use super::inequality::FailedInequality;
use super::remedies::Remedies;
use super::{Admission, Test};
use crate::model::{Policy, Task};
use crate::text::escaped;
use crate::units::rounded;

/// How many of the largest contributors are kept.
const CONTRIBUTORS: usize = 5;

/// Why a test could not show that every deadline holds. `Display` gives the whole explanation:
/// the condition that fails, and then what would get the set admitted as it stands. With `{:#}` those
/// remedies come first.
///
/// The figures are rounded for people; the verdict was not. The remedies are searched for when
/// `Display` or a method first needs one, within a budget that large sets exhaust.
#[derive(Clone, Debug)]
pub struct Rejection {
    admission: Admission,
    task: Option<(usize, String)>,
    reason: String,
    sides: Option<(f64, f64)>,
    contributors: Vec<(usize, String, f64)>,
    subject: Option<Arc<Subject>>,
}

/// The rejected set. Most callers want only the verdict, so remedies are sought when first asked for.
struct Subject {
    tasks: Vec<Task>,
    moves_nobody: bool,
    test: OnceLock<Option<Test>>,
    remedies: OnceLock<Remedies>,
}

impl fmt::Debug for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subject").field("remedies", &self.remedies).finish_non_exhaustive()
    }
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

    /// The cheapest test that admits the set under global EDF, if one does.
    pub fn alternative(&self) -> Option<Test> {
        let subject = self.subject.as_deref()?;
        let best = self.admission.clone().policy(Policy::Global).test(Test::Best);
        let find = || (self.admission != best).then(|| best.cheapest_test(&subject.tasks))?;
        *subject.test.get_or_init(find)
    }

    /// The other policy, if it has been found to admit the set.
    pub fn alternative_policy(&self) -> Option<Policy> {
        match self.admission.policy {
            Policy::Global => self.remedies()?.has_lanes.then_some(Policy::Lanes),
            Policy::Lanes => self.alternative().map(|_| Policy::Global),
        }
    }

    /// If overheads decide: their keys in a file, each with a lower value at which the set is
    /// admitted. Any one is enough, unless it [needs all](Self::needs_all_overheads).
    pub fn deciding_overheads(&self) -> &[(&'static str, Duration)] {
        self.remedies().map_or(&[], |remedies| &remedies.overheads)
    }

    /// Whether the [deciding overheads](Self::deciding_overheads) must be lowered together.
    pub fn needs_all_overheads(&self) -> bool {
        self.remedies().is_some_and(|remedies| remedies.needs_all_overheads)
    }

    /// A task that does not get all of its deadline: the one at fault, or else the first.
    fn capped(&self) -> Option<&Task> {
        let tasks = &self.subject.as_deref()?.tasks;
        let at_fault = self.task().and_then(|index| tasks.get(index));
        at_fault
            .into_iter()
            .chain(tasks)
            .find(|it| it.deadline() > it.period() && it.cut().is_none())
    }

    fn remedies(&self) -> Option<&Remedies> {
        let Subject { tasks, moves_nobody, remedies, .. } = self.subject.as_deref()?;
        Some(remedies.get_or_init(|| Remedies::find(&self.admission, tasks, *moves_nobody)))
    }

    /// Keeps the set, for the remedies. `moves_nobody` tells that some tasks had their places.
    pub(super) fn about(self, tasks: Vec<Task>, moves_nobody: bool) -> Self {
        let subject =
            Subject { tasks, moves_nobody, test: OnceLock::new(), remedies: OnceLock::new() };
        Self { subject: Some(Arc::new(subject)), ..self }
    }

    /// Changes the indices of the tasks that it names.
    pub(super) fn renumber(&mut self, change: impl Fn(usize) -> usize) {
        let named = self.contributors.iter_mut().map(|it| &mut it.0);
        named.chain(self.task.as_mut().map(|it| &mut it.0)).for_each(|it| *it = change(*it));
    }

    pub(super) fn plain(admission: &Admission, reason: String) -> Self {
        Self {
            admission: admission.clone(),
            task: None,
            reason,
            sides: None,
            contributors: Vec::new(),
            subject: None,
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

impl fmt::Display for Rejection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut remedies = String::new();
        if let Some(found) = self.remedies() {
            found.write(self.admission.policy, self.alternative(), &mut remedies)?;
        }
        if f.alternate() {
            f.write_str(&std::mem::take(&mut remedies))?;
        }
        match self.admission.policy {
            Policy::Global => write!(f, "{} rejects the set", self.admission.test)?,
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
        if let Some(task) = self.capped() {
            write!(
                f,
                "\n  `{}`: its deadline of {} is capped at its period, since its dag-jobs run one after \
                 another. For them to overlap, make it a pipeline of several subtasks in a row: \
                 `pipeline: true` in the file, or `TaskBuilder::pipeline`",
                escaped(task.name()),
                rounded(task.deadline())
            )?;
        }
        remedies.lines().try_for_each(|line| write!(f, "\n  {line}"))
    }
}

impl std::error::Error for Rejection {}
