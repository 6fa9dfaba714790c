//! The search for the earliest instants at which a change is proven, and carrying it out.
//!
//! A change has up to two stages. Removed tasks stop at once, and versions that are no denser than
//! those that they replace take over. The other new versions begin later if they have to, and
//! until then the versions that they replace go on.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use super::proof::{Proof, Stretch};
use super::version::{Lineage, Version, covers};
use super::{Arrival, Change, History, Releaser};
use crate::analysis::Verdict;
use crate::analysis::exact::Ratio;
use crate::model::{Nanos, Placement, Task, TaskId};
use crate::text::escaped;

/// The most starts, and the most cuts, that are tried.
const MOST_CANDIDATES: usize = 6;

/// A change that has been proven or forced. It stays so however much later it is carried out, if
/// the history is told of no other change or end meanwhile.
#[derive(Debug)]
pub struct Plan {
    verdict: Verdict,
    now: Nanos,
    change: Change,
    /// The history's versions, and after them those of the change.
    versions: Vec<Version>,
    /// The new versions of the first stage, and when that and the second begin.
    early: HashSet<TaskId>,
    starts: [Nanos; 2],
    /// The last release that the second stage expects of each version that ends in the first.
    expected: HashMap<TaskId, Nanos>,
    is_plain: bool,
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

    /// Under lanes, where a new version runs.
    pub fn placement(&self, id: TaskId) -> Option<&Placement> {
        let first = self.versions.len() - self.change.arrivals.len();
        let new = &self.versions[first..];
        new[new.binary_search_by_key(&id, |version| version.id).ok()?].placement.as_ref()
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
        let mut plan = self.draft(change, now.into());
        let is_proven = plan.verdict.admitted() && self.prove(&mut plan, last_release).is_some();
        if is_proven {
            return Ok(plan);
        }
        let mut waits_for = Vec::new();
        if plan.verdict.admitted() {
            waits_for = self.in_the_way(&plan, last_release);
            let reason = unproven(&plan.change, &waits_for);
            plan.verdict = plan.verdict.rejected_because(reason);
        }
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

    /// The change with everything at once, and the test's verdict on the set after it.
    fn draft(&self, change: Change, now: Nanos) -> Plan {
        let by_id: HashMap<TaskId, &Version> = self.versions.iter().map(|it| (it.id, it)).collect();
        let arrive = |Arrival { id, task, replaces }: &Arrival| {
            let version = Version::new(*id, task.clone(), replaces.map(|old| by_id[&old]));
            Version { from: version.from.max(now), ..version }
        };
        let arrivals = change.arrivals.iter().map(arrive);
        let mut versions: Vec<Version> = self.versions.iter().cloned().chain(arrivals).collect();
        let tasks: Vec<Task> = afterwards(&versions, &change).map(|it| it.task.clone()).collect();
        let verdict = self.admission.check(&tasks);
        let new = versions.iter_mut().rev().take(change.arrivals.len());
        for (version, index) in new.zip((0..tasks.len()).rev()) {
            version.placement = verdict.placement(index).cloned();
        }
        Plan {
            verdict,
            is_plain: self.is_plain() && tasks.len() == versions.len(),
            is_forced: false,
            now,
            change,
            versions,
            early: HashSet::new(),
            starts: [now; 2],
            expected: HashMap::new(),
        }
    }

    fn prove(&self, plan: &mut Plan, last: &dyn Fn(TaskId) -> Option<Duration>) -> Option<()> {
        if plan.is_plain {
            for (index, version) in plan.versions.iter_mut().enumerate() {
                version.bound = plan.verdict.response_bound(index).map(Nanos::from);
            }
            return Some(());
        }
        let (old, new) = plan.versions.split_at(self.versions.len());
        // Removing is always safe, and so is going on with less. Both leave the bounds as they are.
        let by_id: HashMap<TaskId, &Version> = old.iter().map(|it| (it.id, it)).collect();
        let inherited = |Arrival { task, replaces, .. }: &Arrival| {
            Some(by_id[&(*replaces)?]).filter(|old| covers(&old.task, task))?.bound
        };
        let inherited: Option<Vec<Nanos>> = plan.change.arrivals.iter().map(inherited).collect();
        if let Some(bounds) = inherited.filter(|_| !self.is_forced) {
            let new = plan.versions[self.versions.len()..].iter_mut();
            new.zip(bounds).for_each(|(version, bound)| version.bound = Some(bound));
        } else {
            let at_once = self.stage(old.into(), new, plan.now, Some(plan.now));
            let staged = match at_once {
                Some((start, _)) if start == plan.now => None,
                _ => self.in_stages(plan, last),
            };
            let is_sooner =
                |it: &Staged| at_once.as_ref().is_none_or(|other| it.starts[1] < other.0);
            match staged.filter(is_sooner) {
                Some(Staged { versions, early, starts, expected }) => {
                    (plan.versions, plan.early) = (versions, early);
                    (plan.starts, plan.expected) = (starts, expected);
                }
                None => (plan.starts[1], plan.versions) = at_once?,
            }
        }
        let bounds: HashMap<_, _> = plan.versions.iter().map(|it| (it.id, it.bound)).collect();
        let order = self.versions.iter().filter(|it| it.is_open()).map(|it| it.id);
        let leaving = leaving(&plan.change);
        let order = order.filter(|id| !leaving.contains(id));
        let order = order.chain(plan.change.arrivals.iter().map(|arrival| arrival.id));
        let bounds = order.map(|id| bounds[&id].map(Into::into)).collect::<Option<_>>()?;
        plan.verdict = plan.verdict.clone().with_bounds(bounds);
        Some(())
    }

    fn in_stages(&self, plan: &Plan, last: &dyn Fn(TaskId) -> Option<Duration>) -> Option<Staged> {
        let (now, (old, new)) = (plan.now, plan.versions.split_at(self.versions.len()));
        let densities: HashMap<_, _> = old.iter().map(|it| (it.id, density(&it.task))).collect();
        let shrinks =
            |it: &&Arrival| it.replaces.is_some_and(|old| density(&it.task) <= densities[&old]);
        let shrinking: Vec<&Arrival> = plan.change.arrivals.iter().filter(shrinks).collect();
        let mut early: HashSet<TaskId> = shrinking.iter().map(|arrival| arrival.id).collect();
        let first: Vec<Version> = new.iter().filter(|it| early.contains(&it.id)).cloned().collect();
        let proven =
            (!first.is_empty()).then(|| self.stage(old.into(), &first, now, Some(now))).flatten();
        let (start, mut versions) = proven.unwrap_or_else(|| {
            early.clear();
            (now, old.into())
        });

        let latest = versions.iter().map(|version| version.from).max().unwrap_or_default();
        let replaced = shrinking.iter().filter(|it| early.contains(&it.id));
        let ending = replaced.filter_map(|it| it.replaces).chain(plan.change.removed.clone());
        let tasks: HashMap<TaskId, &Task> = old.iter().map(|it| (it.id, &it.task)).collect();
        let expect = |id| expected_release(tasks[&id], last(id).map(Nanos::from), now, latest);
        let expected: HashMap<TaskId, Nanos> = ending.map(|id| (id, expect(id))).collect();
        if expected.is_empty() {
            return None;
        }
        for version in &mut versions {
            version.last_release = expected.get(&version.id).copied().or(version.last_release);
        }
        let second: Vec<Version> =
            new.iter().filter(|it| !early.contains(&it.id)).cloned().collect();
        let (late, versions) = match second.is_empty() {
            true => (start, versions),
            // A release that slips in moves this stage, so its bounds cannot replace the old ones.
            false => self.stage(versions, &second, start, None)?,
        };
        Some(Staged { versions, early, starts: [start, late], expected })
    }

    /// The earliest start of `new` beside `old` that is proven, and both with their bounds. Those
    /// are no lower than before, unless the start is `now`.
    pub(super) fn stage(
        &self,
        mut versions: Vec<Version>,
        new: &[Version],
        not_before: Nanos,
        now: Option<Nanos>,
    ) -> Option<(Nanos, Vec<Version>)> {
        let (not_before, first_new) = (not_before.max(self.past.until()), versions.len());
        let ended = || versions.iter().filter(|version| !version.is_open());
        let ends = ended().flat_map(|version| [version.until(), version.free_at()]);
        let starts = spread(ends.filter(|&end| end > not_before));
        // Nothing is gained by leaving out a version that a running one stands for.
        let running: HashMap<Lineage, &Task> =
            versions.iter().filter(|it| it.is_open()).map(|it| (it.lineage, &it.task)).collect();
        let adds =
            |it: &&Version| running.get(&it.lineage).is_none_or(|task| !covers(task, &it.task));
        let cuts = spread(ended().filter(adds).map(Version::gone_at).chain(self.past.ends()));
        let vacant = vacant_lineages(&versions);
        let place = |versions: &mut Vec<Version>, start: Nanos| {
            versions.truncate(first_new);
            let mut vacant = vacant.clone();
            vacant.retain(|vacancy| vacancy.free_at <= start);
            versions.extend(new.iter().map(|version| seated(version, start, &mut vacant)));
        };

        let mut best: Option<(Proof, Nanos)> = None;
        for earliest in [not_before].into_iter().chain(starts) {
            let cuts = cuts.iter().copied().map(Some).filter(|_| !self.is_forced);
            for cut in [None].into_iter().chain(cuts) {
                let start = earliest.max(cut.unwrap_or_default());
                if best.as_ref().is_some_and(|(best, _)| best.start < start) {
                    break;
                }
                place(&mut versions, start);
                let Some(proof) = Stretch::new(self, &versions, cut).prove(start) else { continue };
                match &mut best {
                    Some((best, _)) if best.start < proof.start => {}
                    Some((best, placed)) if (best.start, *placed) == (proof.start, start) => {
                        for (id, bound) in proof.bounds {
                            best.bounds.entry(id).and_modify(|known| *known = bound.min(*known));
                        }
                    }
                    Some((best, _)) if best.start == proof.start => {}
                    _ => best = Some((proof, start)),
                }
            }
        }

        let (Proof { start, bounds }, _) = best?;
        place(&mut versions, start);
        for version in &mut versions {
            if let Some(&bound) = bounds.get(&version.id) {
                // Until the start, dag-jobs have only the bounds that they had.
                version.bound = Some(bound).max(version.bound.filter(|_| Some(start) != now));
            }
        }
        Some((start, versions))
    }

    /// The tasks that have ended, if the change would be proven without them.
    fn in_the_way(&self, plan: &Plan, last: &dyn Fn(TaskId) -> Option<Duration>) -> Vec<String> {
        let (running, ended): (Vec<_>, Vec<_>) =
            self.versions.iter().cloned().partition(Version::is_open);
        let later = Self { versions: running, ..Self::new(self.admission.clone()) };
        let mut draft = later.draft(plan.change.clone(), plan.now);
        if ended.is_empty() || later.prove(&mut draft, last).is_none() {
            return Vec::new();
        }
        let mut names: Vec<String> = ended.iter().map(|it| it.task.name().into()).collect();
        names.sort_unstable();
        names.dedup();
        names
    }
}

struct Staged {
    versions: Vec<Version>,
    early: HashSet<TaskId>,
    starts: [Nanos; 2],
    expected: HashMap<TaskId, Nanos>,
}

/// A lineage whose versions have all ended, and the largest of them.
#[derive(Clone)]
struct Vacancy {
    lineage: Lineage,
    task: Task,
    free_at: Nanos,
}

fn vacant_lineages(versions: &[Version]) -> Vec<Vacancy> {
    let mut sorted: Vec<&Version> = versions.iter().collect();
    sorted.sort_by_key(|version| version.lineage);
    let vacancy = |lineage: &[&Version]| {
        let free_at =
            lineage.iter().map(|it| it.free_at()).max().filter(|&at| at < Nanos::NEVER)?;
        let largest = lineage.iter().max_by_key(|version| density(&version.task))?;
        Some(Vacancy { lineage: largest.lineage, task: largest.task.clone(), free_at })
    };
    sorted.chunk_by(|a, b| a.lineage == b.lineage).filter_map(vacancy).collect()
}

/// `version` beginning at `start`. One that replaces nothing continues a vacant lineage, if the
/// timing of one of the two covers both.
fn seated(version: &Version, start: Nanos, vacant: &mut Vec<Vacancy>) -> Version {
    let (mut version, task) = (version.clone(), &version.task);
    version.from = version.from.max(start);
    if version.lineage == version.id {
        let same = vacant.iter().position(|it| covers(&it.task, task) && covers(task, &it.task));
        let larger = || vacant.iter().position(|it| covers(&it.task, task));
        let smaller = || vacant.iter().position(|it| covers(task, &it.task));
        if let Some(found) = same.or_else(larger).or_else(smaller) {
            version.lineage = vacant.remove(found).lineage;
        }
    }
    version
}

/// The last release that a plan counts on for a version that it ends. If a later one comes before the
/// plan is carried out, the second stage moves by as much. `latest` is the last start of any version.
fn expected_release(task: &Task, last: Option<Nanos>, now: Nanos, latest: Nanos) -> Nanos {
    // From an old release the move would be as long as the task has been silent.
    let recent = last.filter(|&last| last + task.period().into() > now).unwrap_or(now);
    // The move must not bring it beside a version that the proof has not seen it with.
    let beside = latest + Nanos(1) - task.scheduling_deadline().into();
    recent.max(if latest > now { latest } else { beside })
}

fn density(task: &Task) -> Ratio {
    Ratio::new(Nanos::from(task.dag().volume()).0, Nanos::from(task.scheduling_deadline()).0)
}

fn leaving(change: &Change) -> HashSet<TaskId> {
    let replaced = change.arrivals.iter().filter_map(|arrival| arrival.replaces);
    replaced.chain(change.removed.iter().copied()).collect()
}

fn afterwards<'a>(versions: &'a [Version], change: &Change) -> impl Iterator<Item = &'a Version> {
    let leaving = leaving(change);
    versions.iter().filter(move |version| version.is_open() && !leaving.contains(&version.id))
}

/// A few of `times` in order, evenly by count, with the first and the last among them.
pub(super) fn spread(times: impl Iterator<Item = Nanos>) -> Vec<Nanos> {
    let mut times: Vec<Nanos> = times.collect();
    times.sort_unstable();
    times.dedup();
    if times.len() <= MOST_CANDIDATES {
        return times;
    }
    (0..MOST_CANDIDATES).map(|at| times[at * (times.len() - 1) / (MOST_CANDIDATES - 1)]).collect()
}

fn unproven(change: &Change, waits_for: &[String]) -> String {
    let replaced = change.arrivals.iter().filter(|arrival| arrival.replaces.is_some());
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
