//! Showing, for each core, that every step which closes after some instant is on time.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::claims::Claims;
use crate::analysis::history::History;
use crate::analysis::history::proof::Proof;
use crate::analysis::history::stages::spread;
use crate::analysis::history::version::Version;
use crate::model::{Nanos, TaskId};

/// A wait beyond this, about a year, is of no use.
const LONGEST_WAIT: f64 = (1u64 << 55) as f64;

impl History {
    /// The `versions` from `first_new` on begin at `start`, which is not before the cut. The proof has
    /// no bounds: they do not depend on the start.
    pub(in crate::analysis::history) fn prove_in_lanes(
        &self,
        versions: &[Version],
        first_new: usize,
        cut: Option<Nanos>,
        start: Nanos,
    ) -> Option<Proof> {
        let is_whole = self.has_every_version_since(None);
        if self.is_forced {
            let passes = is_whole && self.bounds_as_one_set(versions.iter()).is_some();
            return passes.then(|| Proof { start, bounds: HashMap::new() });
        }
        let new = &versions[first_new..];
        let ids: HashSet<TaskId> = new.iter().map(|version| version.id).collect();
        let touched: BTreeSet<_> = new.iter().flat_map(Version::cores).collect();
        let cores = Claims::by_core(versions);
        let soonest = |claims: &Claims| {
            if is_whole && claims.fit(Nanos::ZERO) {
                return Some(start);
            }
            let cut = cut.filter(|_| self.has_every_version_since(cut))?;
            let seen = Some(claims.since(cut)).filter(|seen| seen.fit(cut))?;
            let slack = seen.only(|version| !ids.contains(&version.id)).slack(cut);
            made_up(cut, self.left_at_a_cut(claims, &seen), slack)
        };
        let later = |start: Nanos, core| Some(start.max(soonest(&cores[core])?));
        Some(Proof { start: touched.iter().try_fold(start, later)?, bounds: HashMap::new() })
    }

    /// Those of `new` that fit beside `old` and each other from `now` on. Each replaces a version.
    pub(in crate::analysis::history) fn fitting_at_once<'a>(
        &self,
        old: &'a [Version],
        new: impl Iterator<Item = &'a Version> + Clone,
        now: Nanos,
    ) -> HashSet<TaskId> {
        let cores = Claims::by_core(old.iter().chain(new.clone()));
        let mut left_out: HashSet<TaskId> = new.clone().map(|version| version.id).collect();
        let fits = |version: &&Version| {
            left_out.remove(&version.id);
            let beside = |core| cores[&core].only(|it| !left_out.contains(&it.id)).since(now);
            version.cores().all(|core| beside(core).fit(now)) || !left_out.insert(version.id)
        };
        new.filter(fits).map(|version| version.id).collect()
    }

    /// No step has been late from `since` to `now`, and nothing is known of the time before. If that
    /// proves every later step, this returns the instant at which all cores had made up for it.
    pub(in crate::analysis::history) fn caught_up_in_lanes(
        &self,
        since: Nanos,
        now: Nanos,
    ) -> Option<Nanos> {
        let longest = self.versions.iter().filter_map(Version::last_close).max();
        let first = self.past.until().max(since + longest.unwrap_or_default());
        let ends =
            self.versions.iter().map(Version::free_at).filter(|it| (first..=now).contains(it));
        let cores = Claims::by_core(&self.versions);
        let at = |cut: Nanos| {
            cores.values().try_fold(cut, |caught_up, claims| {
                let seen = Some(claims.since(cut)).filter(|seen| seen.fit(cut))?;
                let (pending, slack) = (seen.volume(), seen.slack(cut));
                let all = pending.saturating_add(self.left_at_a_cut(claims, &seen));
                made_up(cut, all, slack).filter(|&proven| proven <= now)?;
                Some(caught_up.max(made_up(cut, pending, slack)?))
            })
        };
        let caught_up = std::iter::once(first).chain(spread(ends)).find_map(at);
        caught_up.filter(|&at| at <= now && !self.is_forced)
    }

    /// The most that the versions' earlier releases can interrupt a window on any core.
    pub(in crate::analysis::history) fn earlier_interruptions(&self) -> u64 {
        let cores = Claims::by_core(&self.versions);
        cores.values().map(Claims::earlier_interruptions).max().unwrap_or(0)
    }

    /// What a window that begins before a cut can hold beyond the rates of its instants.
    fn left_at_a_cut(&self, all: &Claims, seen: &Claims) -> u64 {
        let may_hand_off = all.has_isolated() || !self.has_every_version_since(None);
        let terms = [
            self.past.earlier_interruptions,
            all.earlier_interruptions(),
            seen.last_interruptions(),
            if may_hand_off { seen.hand_offs() } else { 0 },
        ];
        terms.into_iter().fold(0, u64::saturating_add)
    }
}

/// When a core with this `slack` has had `time` to spare since `cut`. Interruptions from before the
/// cut can take the first of that, for no longer than `time`.
fn made_up(cut: Nanos, time: u64, slack: f64) -> Option<Nanos> {
    if time == 0 {
        return Some(cut);
    }
    let wait = time as f64 / slack;
    (slack > 0.0 && wait < LONGEST_WAIT).then(|| cut + Nanos(time) + Nanos(wait as u64 + 1))
}
