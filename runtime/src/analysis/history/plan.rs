//! Planning a change, and carrying it out.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use super::lanes::Offer;
use super::version::Version;
use super::{Arrival, Change, History, Releaser};
use crate::analysis::Verdict;
use crate::model::{Nanos, Placement, TaskId};

/// Gives the latest nominal release that a running version has had or has accepted.
pub(super) type LastRelease<'a> = &'a dyn Fn(TaskId) -> Option<Duration>;

/// A change that has been proven or forced. It stays so however much later it is carried out, if
/// the history is told of no other change or end meanwhile.
#[derive(Debug)]
pub struct Plan {
    pub(super) verdict: Verdict,
    pub(super) now: Nanos,
    pub(super) change: Change,
    /// The history's versions, and after them those of the change in order of id.
    pub(super) versions: Vec<Version>,
    /// The new versions of the first stage, and when that and the second begin.
    pub(super) early: HashSet<TaskId>,
    pub(super) starts: [Nanos; 2],
    /// The last release that the second stage expects of each version that ends in the first.
    pub(super) expected: HashMap<TaskId, Nanos>,
    pub(super) is_plain: bool,
    is_forced: bool,
}

/// Why a change is not made.
#[derive(Debug)]
pub struct Refused {
    pub verdict: Box<Verdict>,
    /// If not empty, the change is proven once a quiet instant has come after these tasks' ends.
    pub waits_for: Vec<String>,
}

impl Plan {
    /// The verdict on the set after the change: the tasks that stay as they are, and then the new
    /// versions. Its bounds hold throughout the change.
    pub fn verdict(&self) -> &Verdict {
        &self.verdict
    }

    pub fn change(&self) -> &Change {
        &self.change
    }

    /// What [`History::bounds`] will be.
    pub fn bounds(&self) -> HashMap<TaskId, Option<Duration>> {
        self.versions.iter().map(|it| (it.id, it.bound.map(Into::into))).collect()
    }

    /// Under lanes, where a new version runs.
    pub fn placement(&self, id: TaskId) -> Option<&Placement> {
        let first = self.versions.len() - self.change.arrivals.len();
        let new = &self.versions[first..];
        new[new.binary_search_by_key(&id, |version| version.id).ok()?].placement()
    }

    /// For how long the last of the new versions is put off.
    pub fn delay(&self) -> Duration {
        let new = &self.versions[self.versions.len() - self.change.arrivals.len()..];
        (new.iter().map(|version| version.from).fold(self.starts[1], Nanos::max) - self.now).into()
    }

    /// Whether a new version is in the first stage.
    fn is_early(&self, arrival: &Arrival) -> bool {
        self.early.contains(&arrival.id)
    }
}

impl History {
    /// Proves `change` at `now`, or makes a plan without a proof if `force` is set. `last_release`
    /// gives the latest nominal release that a running version has had or has accepted.
    ///
    /// # Errors
    ///
    /// If the test rejects the set after the change, or no way from here to there is proven. A
    /// change that only removes is never refused.
    pub fn plan(
        &self,
        change: Change,
        now: Duration,
        last_release: &dyn Fn(TaskId) -> Option<Duration>,
        force: bool,
    ) -> Result<Plan, Refused> {
        let mut plan = match self.attempt(&change, now.into(), last_release) {
            Ok(plan) => return Ok(plan),
            Err(plan) => *plan,
        };
        let waits_for = self.explain(&mut plan, last_release);
        if plan.change.arrivals.is_empty() {
            plan.is_forced = self.is_forced;
            return Ok(plan);
        }
        if !force {
            return Err(Refused { verdict: Box::new(plan.verdict), waits_for });
        }
        plan.versions.iter_mut().for_each(|version| version.bound = None);
        plan.is_forced = true;
        Ok(plan)
    }

    /// Makes the change.
    pub fn carry_out(&mut self, plan: Plan, releaser: &mut dyn Releaser) {
        let mut ends = HashMap::new();
        ends.extend(plan.change.removed.iter().map(|&id| (id, releaser.stop(id))));
        let (early, late): (Vec<_>, Vec<_>) =
            plan.change.arrivals.iter().partition(|arrival| plan.is_early(arrival));
        let mut hand_over = |arrivals: &[&Arrival], at: Nanos| -> Vec<_> {
            let pairs = arrivals.iter().filter_map(|it| Some((it.replaces?, it.id)));
            pairs.map(|(old, new)| (old, releaser.hand_over(old, new, at.into()))).collect()
        };
        ends.extend(hand_over(&early, plan.starts[0]));

        // A release that has come since the plan was made moves the second stage by as much.
        let slip = |(id, &expected): (&TaskId, &Nanos)| Some(Nanos::from(ends[id]?) - expected);
        let slip = plan.expected.iter().filter_map(slip).max().unwrap_or_default();
        let start = plan.starts[1] + slip;
        ends.extend(hand_over(&late, start));
        let added = late.iter().filter(|arrival| arrival.replaces.is_none());
        releaser.start(&Vec::from_iter(added.map(|arrival| arrival.id)), start.into());

        let late: HashSet<TaskId> = late.iter().map(|arrival| arrival.id).collect();
        self.versions = plan.versions;
        for version in &mut self.versions {
            if let Some(last) = ends.get(&version.id) {
                version.last_release = last.map(Nanos::from);
            } else if late.contains(&version.id) {
                version.from = version.from.max(start);
            }
        }
        (self.is_forced, self.has_passing_bounds) = (plan.is_forced, !plan.is_plain);
        self.has_news = false;
    }

    /// The first draft that is proven. Failing that the first that passes the test, or the last.
    pub(super) fn attempt(
        &self,
        change: &Change,
        now: Nanos,
        last: LastRelease,
    ) -> Result<Plan, Box<Plan>> {
        let by_id: HashMap<TaskId, &Version> = self.versions.iter().map(|it| (it.id, it)).collect();
        let arrive = |Arrival { id, task, replaces }: &Arrival| {
            let version = Version::new(*id, task.clone(), replaces.map(|old| by_id[&old]));
            Version { from: version.from.max(now), ..version }
        };
        let new: Vec<Version> = change.arrivals.iter().map(arrive).collect();
        let mut unproven: Option<Plan> = None;
        for offer in self.offers(change, new, now) {
            let mut plan = self.draft(change, offer, now);
            if plan.verdict.admitted() && self.prove(&mut plan, last).is_some() {
                return Ok(plan);
            }
            unproven = unproven.filter(|first| first.verdict.admitted()).or(Some(plan));
        }
        Err(Box::new(unproven.expect("there is always a way to place the new versions")))
    }

    /// The change with everything at once, and the test's verdict on the set after it.
    fn draft(&self, change: &Change, (new, refusal): Offer, now: Nanos) -> Plan {
        let versions: Vec<Version> = self.versions.iter().cloned().chain(new).collect();
        let only_adds = afterwards(&versions, change).count() == versions.len();
        Plan {
            verdict: refusal.unwrap_or_else(|| self.verdict_on(afterwards(&versions, change))),
            is_plain: self.is_plain() && self.unsettled_until.is_none() && only_adds,
            is_forced: false,
            now,
            change: change.clone(),
            versions,
            early: HashSet::new(),
            starts: [now; 2],
            expected: HashMap::new(),
        }
    }
}

/// The versions that are removed or replaced.
pub(crate) fn leaving(change: &Change) -> HashSet<TaskId> {
    let replaced = change.arrivals.iter().filter_map(|arrival| arrival.replaces);
    replaced.chain(change.removed.iter().copied()).collect()
}

pub(super) fn afterwards<'a>(
    versions: &'a [Version],
    change: &Change,
) -> impl Iterator<Item = &'a Version> {
    let leaving = leaving(change);
    versions.iter().filter(move |version| version.is_open() && !leaving.contains(&version.id))
}
