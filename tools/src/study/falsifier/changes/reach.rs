//! Under lanes, how far a faulty task's excess can spread: over its own cores, and from a core to any
//! that an edge leads to.

use std::collections::BTreeSet;
use std::time::Duration;

use dagrt::model::{Placement, Step};

use super::timeline::{Timeline, Version};

/// By how much each version's steps may pass their closes.
pub fn allowances<'a>(
    timeline: &Timeline,
    faulty: impl Iterator<Item = &'a Version>,
    overshoot: Duration,
) -> Vec<Duration> {
    let mut reached: BTreeSet<usize> = faulty.flat_map(steps).map(core).collect();
    let edges: Vec<(usize, usize)> = timeline.versions.iter().flat_map(crossings).collect();
    while let Some(&(_, to)) =
        edges.iter().find(|(from, to)| reached.contains(from) && !reached.contains(to))
    {
        reached.insert(to);
    }
    let is_reached = |it: &Version| steps(it).iter().any(|step| reached.contains(&core(step)));
    timeline.versions.iter().map(|version| overshoot * u32::from(is_reached(version))).collect()
}

fn steps(version: &Version) -> &[Step] {
    version.placement.as_ref().map_or(&[], Placement::steps)
}

fn core(step: &Step) -> usize {
    step.core().index()
}

/// The cores at the two ends of each edge between steps.
fn crossings(version: &Version) -> impl Iterator<Item = (usize, usize)> {
    steps(version).iter().flat_map(move |to| {
        let awaited = version.task.dag().predecessors(to.nodes()[0]);
        let is_awaited = move |from: &&Step| from.nodes().iter().any(|id| awaited.contains(id));
        steps(version).iter().filter(is_awaited).map(move |from| (core(from), core(to)))
    })
}
