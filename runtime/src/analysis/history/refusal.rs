//! Why a change is refused although the set after it would be admitted afresh, and what to do.

use super::plan::{LastRelease, Plan, afterwards};
use super::version::Version;
use super::{Arrival, History};
use crate::model::{Task, TaskId};
use crate::text::escaped;

impl History {
    /// Gives a plan without a proof the reason, and returns the ended tasks that are in its way.
    pub(super) fn explain(&self, plan: &mut Plan, last: LastRelease) -> Vec<String> {
        let mut waits_for = Vec::new();
        let reason = if plan.verdict.admitted() {
            waits_for = self.in_the_way(plan, last);
            unproven(plan, &waits_for)
        } else if self.only_lacks_a_place(plan) {
            self.unplaced(plan, last).into()
        } else {
            return waits_for;
        };
        plan.verdict = plan.verdict.clone().rejected_because(reason);
        waits_for
    }

    /// The tasks that have ended, if the change would be proven without them.
    fn in_the_way(&self, plan: &Plan, last: LastRelease) -> Vec<String> {
        let ended = self.versions.iter().filter(|version| !version.is_open());
        let mut names: Vec<String> = ended.map(|it| it.task.name().into()).collect();
        if names.is_empty() || self.once_quiet().attempt(&plan.change, plan.now, last).is_err() {
            return Vec::new();
        }
        names.sort_unstable();
        names.dedup();
        names
    }

    fn once_quiet(&self) -> Self {
        let running = self.versions.iter().filter(|version| version.is_open());
        Self { versions: running.cloned().collect(), ..Self::new(self.admission.clone()) }
    }

    fn only_lacks_a_place(&self, plan: &Plan) -> bool {
        let tasks = afterwards(&plan.versions, &plan.change).map(|version| version.task.clone());
        self.has_lanes()
            && !plan.change.arrivals.is_empty()
            && self.versions.iter().any(Version::is_open)
            && self.admission.admits(&tasks.collect::<Vec<Task>>())
    }

    /// It advises a replacement only if that is proven.
    fn unplaced(&self, plan: &Plan, last: LastRelease) -> &'static str {
        let next = plan.versions.iter().map(|it| it.id.index() + 1).max().unwrap_or_default();
        let again = |(old, id): (&Version, usize)| Arrival {
            id: TaskId::new(id),
            task: old.task.clone(),
            replaces: Some(old.id),
        };
        let mut wider = plan.change.clone();
        wider.arrivals.extend(afterwards(&self.versions, &plan.change).zip(next..).map(again));
        if wider.arrivals.len() == plan.change.arrivals.len() {
            "it passes when placed afresh, but not with each replacement keeping the core of its \
             releases and of its `same_thread` subtasks. Remove the old tasks and add the new"
        } else if self.once_quiet().attempt(&wider, plan.now, last).is_ok() {
            "it passes when placed afresh, but not without moving running tasks. Replace those \
             with themselves in the same step, which lets them move"
        } else {
            "it passes when placed afresh, but not without moving running tasks, and no way to \
             move them without a gap is proven. Remove them, and add all tasks in one step"
        }
    }
}

fn unproven(plan: &Plan, waits_for: &[String]) -> String {
    let replaced = plan.change.arrivals.iter().filter(|arrival| arrival.replaces.is_some());
    let names: Vec<&str> = replaced.map(|arrival| arrival.task.name()).collect();
    if names.is_empty() || !waits_for.is_empty() {
        return "it passes by itself, but not after the tasks that ran before it".into();
    }
    format!(
        "it passes by itself, but no hand-over to the new `{}` without a gap is proven. Change \
         less in one step, or remove the old and then add the new",
        escaped(names.join("`, `"))
    )
}
