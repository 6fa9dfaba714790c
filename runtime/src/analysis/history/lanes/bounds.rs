//! Response bounds that hold throughout a change.

use std::collections::{HashMap, HashSet};

use crate::analysis::history::History;
use crate::analysis::history::version::{Version, uncovered};
use crate::analysis::lanes::Lanes;
use crate::model::{CoreId, Nanos, TaskId};

impl History {
    /// Bounds the `new` versions, and those that share a core with one. A new version that the one
    /// before it covers comes with that one's bound, and changes no other.
    pub(in crate::analysis::history) fn raise_bounds(
        &self,
        versions: &mut [Version],
        new: &HashMap<TaskId, Option<Nanos>>,
    ) {
        for version in &mut *versions {
            version.bound = new.get(&version.id).copied().unwrap_or(version.bound);
        }
        let cores_of = |is_one: &dyn Fn(&Version) -> bool| -> HashSet<CoreId> {
            versions.iter().filter(|it| is_one(it)).flat_map(Version::cores).collect()
        };
        let meets =
            |it: &Version, cores: &HashSet<CoreId>| it.cores().any(|it| cores.contains(&it));
        let touched = cores_of(&|version| version.bound.is_none());
        let around = cores_of(&|version| meets(version, &touched));
        let neighbours = versions.iter().filter(|version| meets(version, &around));
        let is_whole = self.has_every_version_since(None);
        let tighter = is_whole.then(|| self.bounds_as_one_set(neighbours)).flatten();
        for version in versions.iter_mut().filter(|version| meets(version, &touched)) {
            let is_unsettled = self.unsettled_until.is_some()
                && version.last_of_several_closes().is_some()
                && new.get(&version.id) != Some(&None);
            let tighter = tighter.as_ref().filter(|_| !is_unsettled).map(|it| it[&version.id]);
            version.bound = tighter.or(version.last_close()).max(version.bound);
        }
    }

    /// All that `versions` have done and can do is a behaviour of one set, which may pass the test.
    pub(super) fn bounds_as_one_set<'a>(
        &self,
        versions: impl Iterator<Item = &'a Version>,
    ) -> Option<HashMap<TaskId, Nanos>> {
        let mut versions: Vec<&Version> = versions.collect();
        versions.sort_by_key(|version| version.lineage);
        let (mut seats, mut seat_of) = (Vec::new(), Vec::new());
        for lineage in versions.chunk_by(|a, b| a.lineage == b.lineage) {
            let largest = uncovered(lineage);
            for version in lineage {
                let seat = largest.iter().position(|seat| seat.covers(version))?;
                seat_of.push((version.id, seats.len() + seat));
            }
            seats.extend(largest.into_iter().filter_map(Version::as_placed));
        }
        let lanes = Lanes::new(&self.admission);
        let bounds = lanes.test(&seats).map(|()| lanes.bounds(&seats)).ok()?;
        Some(seat_of.into_iter().map(|(id, seat)| (id, bounds[seat].into())).collect())
    }

    /// Notes for how long a dag-job can be pending that a version which is now forgotten has delayed.
    pub(in crate::analysis::history) fn settle(&mut self, now: Nanos, has_forgotten: bool) {
        self.has_passing_bounds |= self.unsettled_until.take_if(|until| *until <= now).is_some();
        if has_forgotten {
            let longest = self.versions.iter().filter_map(Version::last_of_several_closes).max();
            self.unsettled_until = longest.map(|longest| now + longest);
        }
    }
}
