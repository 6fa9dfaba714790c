//! Keeping a history small: old versions are summed up as the peaks of a few eras.

use super::History;
use super::peaks::{Envelope, Peaks};
use super::proof::is_feasible;
use super::version::Version;
use crate::analysis::charged::{Crowd, Set, Tariff};
use crate::analysis::exact::Ratio;
use crate::model::{Nanos, Task};

/// The most drained versions that are kept outside the eras: of those whose last period is over, and
/// of all. Beyond the second, the eras reach into the future, and nothing begins before their end.
const MOST_RECENT: usize = 16;
const MOST_DRAINED: usize = 1024;
/// The most versions within the eras that are kept too, for the arguments that need their DAGs.
const MOST_OLD: usize = 16;
const MOST_ERAS: usize = 8;

#[derive(Clone, Debug)]
struct Era {
    until: Nanos,
    /// At the overheads of the largest crowd, with the tariff of that. `None` if nothing is known.
    peaks: Option<(Envelope, Tariff)>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Past {
    /// Oldest first. The first reaches back to the last quiet instant.
    eras: Vec<Era>,
    /// The last deadline of the versions that are known only through the eras. Under lanes, the end
    /// of their last periods.
    pub dropped_until: Option<Nanos>,
    /// From this quiet instant on, the eras add nothing to the versions that are left.
    pub forgotten_at: u64,
    /// Under lanes, the most that earlier releases can have interrupted any core's window.
    pub earlier_interruptions: u64,
}

impl Past {
    /// Nothing is known of the time up to `until`.
    pub fn blank(&mut self, until: Nanos, forgotten_at: u64) {
        (self.eras, self.dropped_until) = (vec![Era { until, peaks: None }], Some(until));
        self.forgotten_at = self.forgotten_at.max(forgotten_at);
    }

    pub fn until(&self) -> Nanos {
        self.eras.last().map_or(Nanos::ZERO, |era| era.until)
    }

    pub fn ends(&self) -> impl Iterator<Item = Nanos> {
        self.eras.iter().map(|era| era.until)
    }

    /// The peaks of the eras that end after `since`, if they were charged as `set` is.
    pub fn envelope(&self, since: Nanos, set: &Set) -> Option<Envelope> {
        let eras = self.eras.iter().filter(|era| era.until > since);
        let (envelope, tariff) = eras.map(|era| era.peaks.clone()).reduce(join)??;
        (tariff == set.tariff()).then_some(envelope)
    }

    /// Joins the two eras that are shortest for their age, so a peak is kept not much longer than
    /// it has been past.
    fn push(&mut self, era: Era) {
        self.eras.push(era);
        if self.eras.len() > MOST_ERAS {
            let (eras, end) = (&self.eras, self.until());
            let span = |at: usize| {
                let begins = eras[at.saturating_sub(1)].until;
                Ratio::new((end - begins).0, (end - eras[at + 1].until).0 + 1)
            };
            // The first has no known beginning, and takes in the second only if that is far back.
            let first = (0..MOST_ERAS).min_by_key(|&at| span(at)).unwrap_or(0);
            let earlier = self.eras.remove(first).peaks;
            self.eras[first].peaks = join(earlier, self.eras[first].peaks.take());
        }
    }
}

fn join(
    a: Option<(Envelope, Tariff)>,
    b: Option<(Envelope, Tariff)>,
) -> Option<(Envelope, Tariff)> {
    let ((mut envelope, tariff), other) = a.zip(b).filter(|(a, b)| a.1 == b.1)?;
    envelope.absorb(&other.0);
    Some((envelope, tariff))
}

impl History {
    pub(super) fn compact(&mut self, now: Nanos) {
        let drained = self.versions.iter().filter(|version| version.forgotten_at.is_some());
        let mut ends: Vec<Nanos> = drained.map(Version::free_at).collect();
        ends.retain(|&end| end > self.past.until());
        ends.sort_unstable();
        let over = ends.partition_point(|&end| end <= now);
        if ends.len() > MOST_DRAINED {
            self.sum_up(ends[ends.len() - MOST_DRAINED / 2]);
        } else if over > MOST_RECENT {
            self.sum_up(ends[over - MOST_RECENT / 2]);
        }
    }

    fn sum_up(&mut self, until: Nanos) {
        let peaks = if self.has_lanes() {
            let most = self.earlier_interruptions();
            self.past.earlier_interruptions = self.past.earlier_interruptions.max(most);
            None
        } else {
            self.peaks_until(until)
        };
        self.past.push(Era { until, peaks });

        let is_old = |it: &mut Version| it.forgotten_at.is_some() && it.free_at() <= until;
        let mut old: Vec<Version> = self.versions.extract_if(.., is_old).collect();
        old.sort_by_key(Version::until);
        let mut kept: Vec<Version> = Vec::new();
        for mut version in old {
            self.past.forgotten_at = self.past.forgotten_at.max(version.forgotten_at.unwrap_or(0));
            kept.retain(|earlier| !version.absorb(earlier));
            kept.push(version);
        }
        kept.sort_by_key(Version::until);
        let dropped = kept.drain(..kept.len().saturating_sub(MOST_OLD));
        let end = |it: Version| if it.placed.is_some() { it.free_at() } else { it.until() };
        self.past.dropped_until = dropped.map(end).max().max(self.past.dropped_until);
        self.versions.extend(kept);
    }

    fn peaks_until(&self, until: Nanos) -> Option<(Envelope, Tariff)> {
        let since = self.past.until();
        let mut versions: Vec<&Version> = self.versions.iter().collect();
        versions.retain(|version| version.free_at() > since);
        versions.sort_by_key(|version| version.lineage);
        let tasks: Vec<Task> = versions.iter().map(|version| version.task.clone()).collect();
        let (cores, overheads) = (self.admission.cores, self.admission.overheads);
        let set = Set::among(&tasks, Crowd::LARGEST, cores, overheads, Ratio::ONE);
        let envelope = || Peaks::new(&set, &versions, (since, until), None).envelope();
        is_feasible(&set).then(|| (envelope(), set.tariff()))
    }
}
