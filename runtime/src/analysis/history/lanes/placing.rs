//! Placing a change's new versions around those that stay. Nothing here has to be right: the test
//! and the proof decide. It offers the placements first that move least and begin soonest.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use super::Placed;
use crate::analysis::Verdict;
use crate::analysis::history::plan::afterwards;
use crate::analysis::history::version::{Version, covers};
use crate::analysis::history::{Change, History};
use crate::analysis::lanes::{Lanes, Request};
use crate::model::{CoreId, Nanos, Placement, Task, TaskId};

/// The most cores for which it is tried to move only the covered versions that are there.
const MOST_CORES_CLEARED: usize = 4;

/// The new versions with their placements, and the verdict if no room was found for them.
pub(in crate::analysis::history) type Offer = (Vec<Version>, Option<Verdict>);

/// One way to ask the search.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Way {
    /// Covered versions keep their placements.
    Keeping {
        /// The other replacements keep their cores.
        stays: bool,
        /// The versions that end count as if they went on, so that nothing has to wait for them.
        avoids_ended: bool,
    },
    /// Those on this core do not.
    Clearing(CoreId),
    Afresh,
}

struct Newcomer<'a> {
    version: Version,
    replaces: Option<&'a Version>,
    is_covered: bool,
}

struct Placing<'a> {
    lanes: Lanes,
    new: Vec<Newcomer<'a>>,
    staying: Vec<&'a Version>,
    /// Those that have ended or will, and can still have a dag-job, unless a new one succeeds them.
    ended: Vec<&'a Version>,
}

impl History {
    /// Under global EDF the only offer is `new` itself. It is never empty.
    pub(in crate::analysis::history) fn offers<'a>(
        &'a self,
        change: &Change,
        new: Vec<Version>,
        now: Nanos,
    ) -> Box<dyn Iterator<Item = Offer> + 'a> {
        if !self.has_lanes() || new.is_empty() {
            return Box::new(std::iter::once((new, None)));
        }
        let staying: Vec<&Version> = afterwards(&self.versions, change).collect();
        let stays: HashSet<TaskId> = staying.iter().map(|version| version.id).collect();
        let runners: HashSet<TaskId> = new.iter().map(|version| version.runner).collect();
        let has_ended = |it: &&Version| {
            !stays.contains(&it.id) && !runners.contains(&it.runner) && it.until() > now
        };
        let by_id: HashMap<TaskId, &Version> = self.versions.iter().map(|it| (it.id, it)).collect();
        let newcomer = |(version, old): (Version, Option<TaskId>)| {
            let replaces = old.map(|old| by_id[&old]);
            let is_covered = replaces.is_some_and(|old| covers(&old.task, &version.task));
            Newcomer { version, replaces, is_covered }
        };
        let replaced = change.arrivals.iter().map(|arrival| arrival.replaces);
        let placing = Placing {
            lanes: Lanes::new(&self.admission),
            new: new.into_iter().zip(replaced).map(newcomer).collect(),
            ended: self.versions.iter().filter(has_ended).collect(),
            staying,
        };
        Box::new(placing.ways().into_iter().filter_map(move |way| placing.offer(way)))
    }
}

impl Placing<'_> {
    /// Without those that would ask the same. The last is [`Way::Afresh`].
    fn ways(&self) -> Vec<Way> {
        let (covered, others): (Vec<_>, Vec<_>) = self.new.iter().partition(|it| it.is_covered);
        let may_stay = others.iter().any(|it| it.pinned_as_before().is_some());
        let may_avoid = !others.is_empty() && !self.ended.is_empty();
        let mut ways = Vec::new();
        for (stays, avoids_ended) in [(true, true), (false, true), (true, false), (false, false)] {
            let differs = stays || avoids_ended || !covered.is_empty();
            if differs && (may_stay || !stays) && (may_avoid || !avoids_ended) {
                ways.push(Way::Keeping { stays, avoids_ended });
            }
        }
        let cores: BTreeSet<CoreId> =
            covered.iter().filter_map(|it| it.replaces).flat_map(Version::cores).collect();
        let mut cores = Vec::from_iter(cores);
        cores.sort_by_cached_key(|&core| covered.iter().filter(|it| it.was_on(core)).count());
        cores.retain(|&core| !covered.iter().all(|it| it.was_on(core)));
        ways.extend(cores.into_iter().take(MOST_CORES_CLEARED).map(Way::Clearing));
        ways.push(Way::Afresh);
        ways
    }

    fn offer(&self, way: Way) -> Option<Offer> {
        let kept: Vec<Option<&Placement>> = self.new.iter().map(|it| it.kept(way)).collect();
        let mut fixed: Vec<_> = self.staying.iter().filter_map(|it| it.as_placed()).collect();
        let each = || self.new.iter().zip(&kept);
        fixed.extend(each().filter_map(|(it, &kept)| Some((&it.version.task, kept?))));
        if matches!(way, Way::Keeping { avoids_ended: true, .. }) {
            fixed.extend(self.ended.iter().filter_map(|it| it.as_placed()));
        }
        let searched = || each().filter(|(_, kept)| kept.is_none()).map(|(it, _)| it);
        let stays = matches!(way, Way::Keeping { stays: true, .. });
        let pinned: Vec<Option<Task>> =
            searched().map(|it| stays.then(|| it.pinned_as_before()).flatten()).collect();
        let requests: Vec<Request> =
            searched().zip(&pinned).map(|(it, pinned)| it.request(pinned.as_ref())).collect();

        let (found, refusal) = match self.lanes.place(&fixed, &requests) {
            Ok(found) => (found, None),
            Err(no_room) if way == Way::Afresh => {
                (no_room.placements.clone(), Some(self.lanes.refusal(&fixed, &requests, no_room)))
            }
            Err(_) => return None,
        };
        let mut found = found.into_iter();
        let place = |(Newcomer { version, .. }, kept): (&Newcomer, &Option<&Placement>)| {
            let placement = kept.cloned().or_else(|| found.next())?;
            let shares = self.lanes.shares(&version.task, &placement);
            Some(Version {
                placed: Some(Arc::new(Placed { placement, shares })),
                ..version.clone()
            })
        };
        Some((each().map(place).collect::<Option<_>>()?, refusal))
    }
}

impl Newcomer<'_> {
    fn was_on(&self, core: CoreId) -> bool {
        self.replaces.is_some_and(|old| old.cores().any(|it| it == core))
    }

    fn kept(&self, way: Way) -> Option<&Placement> {
        let keeps = match way {
            Way::Keeping { .. } => true,
            Way::Clearing(core) => !self.was_on(core),
            Way::Afresh => false,
        };
        self.replaces.filter(|_| keeps && self.is_covered)?.placement()
    }

    /// It keeps the old version's home, and with the same code the core of its own thread.
    fn request<'a>(&'a self, pinned: Option<&'a Task>) -> Request<'a> {
        let old = self.replaces.and_then(Version::as_placed);
        let same_code = old.filter(|(old, _)| old.has_same_code(&self.version.task));
        Request {
            task: pinned.unwrap_or(&self.version.task),
            home: old.map(|(_, placement)| placement.home),
            thread_core: same_code.and_then(|(task, placement)| placement.thread_core(task)),
        }
    }

    /// The task with each subtask that has no pin of its own pinned to where the old version has it.
    fn pinned_as_before(&self) -> Option<Task> {
        let (task, (old, Placement { steps, .. })) =
            (&self.version.task, self.replaces?.as_placed()?);
        if task.core().is_some() || !task.proposals().is_empty() {
            return None;
        }
        if steps.iter().all(|step| step.core == steps[0].core) {
            return Some(task.clone().with_core(steps[0].core.index()));
        }
        old.has_same_code(task).then_some(())?;
        let nodes = steps.iter().flat_map(|step| step.nodes.iter().map(|&id| (id, step.core)));
        let cores: HashMap<_, _> = nodes.collect();
        let dag = task.dag().map_nodes(|id, node| {
            node.clone().with_core(node.core().unwrap_or(cores[&id].index()))
        });
        Some(task.clone().with_dag(dag.ok()?))
    }
}
