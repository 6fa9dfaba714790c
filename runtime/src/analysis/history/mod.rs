//! Changing a set while it runs. For the executor and the falsifier; it may change in any release.
//!
//! The proofs look back in time, so a task's past work matters after it has gone. A [`History`]
//! holds each *version* of a task that can still matter, and [plans](History::plan) when new ones
//! may begin. It knows no clock: times count from any instant that the caller chooses.
//! `docs/proofs/changes.md` has the arguments.

mod lanes;
mod past;
mod peaks;
mod plan;
mod proof;
mod refusal;
mod sooner;
mod stages;
mod vacancy;
mod version;

use std::collections::HashMap;
use std::time::Duration;

use super::lanes::Lanes;
use super::{Admission, Verdict};
use crate::model::{Nanos, Policy, Task, TaskId};
use past::Past;
pub(crate) use plan::leaving;
pub use plan::{Plan, Refused};
use proof::Stretch;
pub use sooner::Sooner;
use version::Version;

/// For a caller outside the executor, which numbers its versions itself.
pub fn id(index: usize) -> TaskId {
    TaskId::new(index)
}

/// What is to change in one step.
#[derive(Clone, Debug, Default)]
pub struct Change {
    pub removed: Vec<TaskId>,
    pub arrivals: Vec<Arrival>,
}

/// A new version. Ids rise from one to the next.
#[derive(Clone, Debug)]
pub struct Arrival {
    pub id: TaskId,
    pub task: Task,
    pub replaces: Option<TaskId>,
}

/// What releases the dag-jobs. A version's *last release* is the latest nominal release that it has
/// had or can still have, or `None` if there is none.
pub trait Releaser {
    /// Ends a version's releases, and returns its last.
    fn stop(&mut self, id: TaskId) -> Option<Duration>;

    /// Gives `new` the releases of `old` from `at` on, or from now if that is later, and returns the
    /// last of `old`. The first of `new` comes at least a period of `old` after that of `old`.
    fn hand_over(&mut self, old: TaskId, new: TaskId, at: Duration) -> Option<Duration>;

    /// Begins the releases of versions that replace none, no sooner than `at`.
    fn start(&mut self, ids: &[TaskId], at: Duration);
}

/// The versions whose work can still delay a dag-job.
#[derive(Clone, Debug)]
pub struct History {
    admission: Admission,
    versions: Vec<Version>,
    past: Past,
    /// Deadlines may have been missed, which all arguments but that of one set rule out.
    is_forced: bool,
    /// The bounds allow for versions that have ended.
    has_passing_bounds: bool,
    /// A version has drained or been forgotten since sooner starts were last looked for.
    has_news: bool,
    /// Under lanes, until then a dag-job of several steps can be pending that something forgotten has
    /// delayed: each core has a quiet instant of its own.
    unsettled_until: Option<Nanos>,
}

impl History {
    pub fn new(admission: Admission) -> Self {
        let (versions, past) = Default::default();
        Self {
            admission,
            versions,
            past,
            is_forced: false,
            has_passing_bounds: false,
            has_news: false,
            unsettled_until: None,
        }
    }

    /// What each version's dag-jobs are promised from now on, unless the set was forced.
    pub fn bounds(&self) -> HashMap<TaskId, Option<Duration>> {
        self.versions.iter().map(|it| (it.id, it.bound.map(Into::into))).collect()
    }

    /// How many versions are kept.
    pub fn versions(&self) -> usize {
        self.versions.len()
    }

    /// A version's releases have been stopped. That needs no proof.
    pub fn end(&mut self, id: TaskId, last_release: Option<Duration>) {
        if let Some(version) = self.versions.iter_mut().find(|it| it.id == id) {
            version.last_release = version.last_release.min(last_release.map(Nanos::from));
        }
    }

    /// A version that has ended has no dag-job left. `forgotten_at` is the number of the first
    /// *quiet instant* after its last one: an instant with no dag-job pending but demoted ones. Under
    /// lanes each core must have had one, with no step late meanwhile.
    pub fn drain(&mut self, id: TaskId, forgotten_at: u64) {
        if let Some(version) = self.versions.iter_mut().find(|it| it.id == id) {
            version.forgotten_at = Some(forgotten_at);
        }
    }

    /// There have been this many quiet instants by `now`. Returns the verdict on the running set if
    /// its bounds are no longer those of a change, or if it is no longer forced.
    pub fn advance(&mut self, now: Duration, quiet_instants: u64) -> Option<Verdict> {
        let before = (self.versions.len(), self.past.until());
        self.versions.retain(|version| {
            version
                .forgotten_at
                .is_none_or(|at| at > quiet_instants && version.last_release.is_some())
        });
        if self.past.forgotten_at <= quiet_instants {
            self.past = Past::default();
        }
        let has_forgotten = before != (self.versions.len(), self.past.until());
        self.has_news |= has_forgotten;
        self.has_passing_bounds |= has_forgotten && self.is_forced;
        self.settle(now.into(), has_forgotten);
        for version in &mut self.versions {
            if version.forgotten_at.is_some() && version.drained_at == Nanos::NEVER {
                (version.drained_at, self.has_news) = (now.into(), true);
            }
        }
        self.compact(now.into());
        if !(self.has_passing_bounds && self.is_plain()) {
            return None;
        }
        self.has_passing_bounds = false;
        // The tests are not all monotonic, and a task may have been removed since.
        let verdict = Some(self.verdict_on(&self.versions)).filter(Verdict::admitted)?;
        self.is_forced = false;
        for (index, version) in self.versions.iter_mut().enumerate() {
            version.bound = match version.last_of_several_closes() {
                Some(close) if self.unsettled_until.is_some() => version.bound.or(Some(close)),
                _ => verdict.response_bound(index).map(Nanos::from),
            };
        }
        let bounds = self.versions.iter().map(|it| it.bound.map(Into::into));
        Some(verdict.with_bounds(bounds.collect::<Option<_>>()?))
    }

    /// The schedule has been outside the assumptions, but no dag-job at full rank has been late from
    /// `since` to `now`. If that is long enough for every bound, this forgets what came before, up to
    /// the quiet instant with the number `forgotten_at`, and returns the verdict from now on.
    pub fn recover(
        &mut self,
        since: Duration,
        now: Duration,
        forgotten_at: u64,
    ) -> Option<Verdict> {
        let (cut, now) = (self.past.until().max(since.into()), Nanos::from(now));
        let mut recovered = Self { has_passing_bounds: true, ..self.clone() };
        let bounds = if self.has_lanes() {
            recovered.past.blank(self.caught_up_in_lanes(since.into(), now)?, forgotten_at);
            self.versions.iter().filter_map(|it| Some((it.id, it.last_close()?))).collect()
        } else {
            recovered.past.blank(cut, forgotten_at);
            let proof = Stretch::new(&recovered, &self.versions, Some(cut)).prove(now.max(cut));
            proof.filter(|proof| proof.start <= now)?.bounds
        };
        for version in &mut recovered.versions {
            version.bound = bounds.get(&version.id).copied().or(version.bound);
        }
        let running = || recovered.versions.iter().filter(|version| version.is_open());
        let bounds = running().map(|version| bounds[&version.id].into()).collect();
        let verdict = Some(self.verdict_on(running())).filter(Verdict::admitted)?;
        *self = recovered;
        Some(verdict.with_bounds(bounds))
    }

    fn has_lanes(&self) -> bool {
        self.admission.policy == Policy::Lanes
    }

    /// The verdict on `versions` as one set. Under lanes each stays where it is.
    fn verdict_on<'a>(&self, versions: impl IntoIterator<Item = &'a Version>) -> Verdict {
        let versions = versions.into_iter();
        if self.has_lanes() {
            let placed: Vec<_> = versions.filter_map(Version::as_placed).collect();
            return Lanes::new(&self.admission).verdict(&placed);
        }
        self.admission.check_stages(&Vec::from_iter(versions.map(|version| version.task.clone())))
    }

    /// Whether the running versions are all that there has been since the last quiet instant.
    fn is_plain(&self) -> bool {
        self.versions.iter().all(Version::is_open) && self.has_every_version_since(None)
    }

    fn has_every_version_since(&self, cut: Option<Nanos>) -> bool {
        self.past.dropped_until <= cut
    }
}
