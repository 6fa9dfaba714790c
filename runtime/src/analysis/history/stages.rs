//! The search for the earliest instants at which a change is proven.
//!
//! A change has up to two stages. Removed tasks stop at once, and versions that need no room from
//! another task take over. The other new versions begin later if they have to, and until then the
//! versions that they replace go on.

use std::collections::{HashMap, HashSet};

use super::plan::{LastRelease, Plan, leaving};
use super::proof::{Proof, Stretch};
use super::vacancy::{seated, vacant_lineages};
use super::version::{Lineage, Version};
use super::{Arrival, History};
use crate::model::{Nanos, Task, TaskId};

/// The most starts, and the most cuts, that are tried.
const MOST_CANDIDATES: usize = 6;

struct Staged {
    versions: Vec<Version>,
    early: HashSet<TaskId>,
    starts: [Nanos; 2],
    expected: HashMap<TaskId, Nanos>,
}

impl History {
    pub(super) fn prove(&self, plan: &mut Plan, last: LastRelease) -> Option<()> {
        if plan.is_plain {
            for (index, version) in plan.versions.iter_mut().enumerate() {
                version.bound = plan.verdict.response_bound(index).map(Nanos::from);
            }
            return Some(());
        }
        let (old, new) = plan.versions.split_at(self.versions.len());
        // Removing is always safe, and so is going on with less. Both leave the bounds as they are.
        let by_id: HashMap<TaskId, &Version> = old.iter().map(|it| (it.id, it)).collect();
        let inherited = |(arrival, new): (&Arrival, &Version)| {
            Some(by_id[&arrival.replaces?]).filter(|old| old.covers(new))?.bound
        };
        let inherited: Vec<_> = plan.change.arrivals.iter().zip(new).map(inherited).collect();
        let all: Option<Vec<Nanos>> = inherited.iter().copied().collect();
        if let Some(bounds) = all.filter(|_| !self.is_forced) {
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
                    plan.versions[self.versions.len()..].sort_by_key(|version| version.id);
                }
                None => (plan.starts[1], plan.versions) = at_once?,
            }
            if self.has_lanes() {
                let ids = plan.change.arrivals.iter().map(|arrival| arrival.id);
                self.raise_bounds(&mut plan.versions, &ids.zip(inherited).collect());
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

    fn in_stages(&self, plan: &Plan, last: LastRelease) -> Option<Staged> {
        let (now, (old, new)) = (plan.now, plan.versions.split_at(self.versions.len()));
        let replacing = plan.change.arrivals.iter().zip(new);
        let replacing: Vec<_> =
            replacing.filter_map(|(it, new)| Some((it.replaces?, new))).collect();
        let mut early = match self.has_lanes() {
            true => self.fitting_at_once(old, replacing.iter().map(|it| it.1), now),
            false => no_denser(old, &replacing),
        };
        // The stages of a pipeline change together, or frames would wait between them.
        new.iter().filter(|it| it.task.stage().is_some()).for_each(|it| _ = early.remove(&it.id));
        let first: Vec<Version> = new.iter().filter(|it| early.contains(&it.id)).cloned().collect();
        let proven =
            (!first.is_empty()).then(|| self.stage(old.into(), &first, now, Some(now))).flatten();
        let (start, mut versions) = proven.unwrap_or_else(|| {
            early.clear();
            (now, old.into())
        });

        let latest = versions.iter().map(|version| version.from).max().unwrap_or_default();
        let replaced = replacing.iter().filter(|(_, new)| early.contains(&new.id));
        let ending = replaced.map(|&(old, _)| old).chain(plan.change.removed.clone());
        let tasks: HashMap<TaskId, &Task> = old.iter().map(|it| (it.id, &it.task)).collect();
        let expect = |id| expected_release(tasks[&id], last(id).map(Nanos::from), now, latest);
        let expected: HashMap<TaskId, Nanos> = ending.map(|id| (id, expect(id))).collect();
        // Without a new version no stage would prove anything.
        if expected.is_empty() || new.is_empty() {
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
    /// are no lower than before, unless the start is `now`. Under lanes they are left as they are.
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
        let running: HashMap<Lineage, &Version> =
            versions.iter().filter(|it| it.is_open()).map(|it| (it.lineage, it)).collect();
        let adds = |it: &&Version| running.get(&it.lineage).is_none_or(|newer| !newer.covers(it));
        let gone = |it: &Version| match self.has_lanes() {
            true => [it.until(), it.free_at()],
            false => [it.gone_at(); 2],
        };
        let cuts = spread(ended().filter(adds).flat_map(gone).chain(self.past.ends()));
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
                let proof = match self.has_lanes() {
                    true => self.prove_in_lanes(&versions, first_new, cut, start),
                    false => Stretch::new(self, &versions, cut).prove(start),
                };
                let Some(proof) = proof else { continue };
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
}

/// The new versions that are no denser than the ones that they replace.
fn no_denser(old: &[Version], replacing: &[(TaskId, &Version)]) -> HashSet<TaskId> {
    let densities: HashMap<_, _> = old.iter().map(|it| (it.id, it.density())).collect();
    let shrinking = replacing.iter().filter(|(old, new)| new.density() <= densities[old]);
    shrinking.map(|(_, new)| new.id).collect()
}

/// The last release that a plan counts on for a version that it ends. If a later one comes before the
/// plan is carried out, the second stage moves by as much. `latest` is the last start of any version.
fn expected_release(task: &Task, last: Option<Nanos>, now: Nanos, latest: Nanos) -> Nanos {
    // From an old release the move would be as long as the task has been silent.
    let recent = last.filter(|&last| last + task.least_gap().into() > now).unwrap_or(now);
    // The move must not bring it beside a version that the proof has not seen it with.
    let beside = latest + Nanos(1) - task.scheduling_deadline().into();
    recent.max(if latest > now { latest } else { beside })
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
