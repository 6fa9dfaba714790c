//! Bringing forward the starts that have been put off, once what held them up is gone.

use std::time::Duration;

use super::History;
use super::stages::spread;
use super::version::Version;
use crate::analysis::Verdict;
use crate::model::{Nanos, TaskId};

/// Versions that may begin sooner than was planned.
#[derive(Debug)]
pub struct Sooner {
    pub ids: Vec<TaskId>,
    /// Each still has to wait for the next release of the version that it replaces.
    pub start: Duration,
    /// On the running set, with the bounds that allow for this.
    pub verdict: Verdict,
}

impl History {
    /// Whether the start of a running version lies after `now`.
    pub fn has_put_off(&self, now: Duration) -> bool {
        self.versions.iter().any(|version| version.is_put_off(now.into()))
    }

    /// The same, with no sooner start to be looked for until there is news.
    #[must_use]
    pub fn without_news(self) -> Self {
        Self { has_news: false, ..self }
    }

    /// Proves a sooner start for versions that have been put off, if [`advance`](Self::advance) has
    /// had news since the last try. To begin later than that, or as first planned, is safe too.
    pub fn bring_forward(&mut self, now: Duration) -> Option<Sooner> {
        if !std::mem::take(&mut self.has_news) || self.is_forced {
            return None;
        }
        let now = Nanos::from(now);
        let waiting = self.versions.iter().filter(|version| version.is_put_off(now));
        let planned = spread(waiting.map(|version| version.from));
        let (start, ids, proven) = planned.into_iter().find_map(|at| self.prove_before(at, now))?;

        let mut versions = self.versions.clone();
        versions.sort_by_key(|version| version.id);
        for version in proven {
            let index = versions.binary_search_by_key(&version.id, |it| it.id).ok()?;
            versions[index] = version;
        }
        if self.has_lanes() {
            self.raise_bounds(&mut versions, &ids.iter().map(|&id| (id, None)).collect());
        }
        let running = || versions.iter().filter(|version| version.is_open());
        let bounds = running().map(|it| it.bound.map(Into::into)).collect::<Option<_>>()?;
        let verdict = Some(self.verdict_on(running())).filter(Verdict::admitted)?;
        (self.versions, self.has_passing_bounds) = (versions, true);
        Some(Sooner { ids, start: start.into(), verdict: verdict.with_bounds(bounds) })
    }

    /// A start before `planned` for all that are to begin then or later, their ids, and every version
    /// as it would be.
    fn prove_before(
        &self,
        planned: Nanos,
        now: Nanos,
    ) -> Option<(Nanos, Vec<TaskId>, Vec<Version>)> {
        let (mut moved, others): (Vec<_>, Vec<_>) =
            self.versions.iter().cloned().partition(|it| it.is_open() && it.from >= planned);
        let mut not_before = now;
        for version in &mut moved {
            version.from = now;
            if others.iter().any(|other| other.runner == version.runner) {
                // A hand-over keeps the distance only to the versions that it replaces.
                let earlier = others.iter().filter(|other| other.lineage == version.lineage);
                let earlier = earlier.filter(|other| other.runner != version.runner);
                not_before = earlier.map(Version::free_at).fold(not_before, Nanos::max);
            } else {
                version.lineage = version.id;
            }
        }
        let (start, versions) = self.stage(others, &moved, not_before, None)?;
        (start < planned).then(|| (start, moved.iter().map(|it| it.id).collect(), versions))
    }
}
