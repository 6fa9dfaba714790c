//! Letting an added task continue the lineage of one that has been removed.

use super::version::{Lineage, Version, covers};
use crate::model::{Nanos, Task};

/// A lineage whose versions have all ended, and the largest of them.
#[derive(Clone)]
pub(super) struct Vacancy {
    lineage: Lineage,
    task: Task,
    pub free_at: Nanos,
}

pub(super) fn vacant_lineages(versions: &[Version]) -> Vec<Vacancy> {
    let mut sorted: Vec<&Version> = versions.iter().collect();
    sorted.sort_by_key(|version| version.lineage);
    let vacancy = |lineage: &[&Version]| {
        let free_at =
            lineage.iter().map(|it| it.free_at()).max().filter(|&at| at < Nanos::NEVER)?;
        let largest = lineage.iter().max_by_key(|version| version.density())?;
        Some(Vacancy { lineage: largest.lineage, task: largest.task.clone(), free_at })
    };
    sorted.chunk_by(|a, b| a.lineage == b.lineage).filter_map(vacancy).collect()
}

/// `version` beginning at `start`. One that replaces nothing continues a vacant lineage, if the
/// timing of one of the two covers both.
pub(super) fn seated(version: &Version, start: Nanos, vacant: &mut Vec<Vacancy>) -> Version {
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
