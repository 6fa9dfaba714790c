//! What the versions that share one core can bring into a window there.

use std::collections::BTreeMap;

use crate::analysis::exact::{ROUNDING, Ratio};
use crate::analysis::history::peaks::candidates;
use crate::analysis::history::version::Version;
use crate::analysis::lanes::Share;
use crate::analysis::lanes::test::overfull_window;
use crate::model::{CoreId, Nanos};

/// The denominator of a rate that has been rounded up.
const FINE: u128 = 1 << 40;

type Claim<'a> = (&'a Version, &'a Share);

/// Versions with their shares of one core, sorted by lineage.
pub(super) struct Claims<'a> {
    all: Vec<Claim<'a>>,
    /// An isolated subtask may have to be displaced, which raises every rate.
    has_isolated: bool,
}

impl<'a> Claims<'a> {
    pub fn by_core(versions: impl IntoIterator<Item = &'a Version>) -> BTreeMap<CoreId, Self> {
        let mut cores = BTreeMap::<_, Vec<Claim>>::new();
        for version in versions {
            version
                .shares()
                .iter()
                .for_each(|it| cores.entry(it.core).or_default().push((version, it)));
        }
        let of_core = |(core, mut all): (CoreId, Vec<Claim<'a>>)| {
            all.sort_by_key(|(version, _)| version.lineage);
            (core, Self { has_isolated: all.iter().any(|(_, share)| share.is_isolated), all })
        };
        cores.into_iter().map(of_core).collect()
    }

    /// Those whose last period is not over at `cut`.
    pub fn since(&self, cut: Nanos) -> Self {
        // One that is stuck delays nobody, but others have to displace it.
        let is_there = |it: &Version| it.until() > cut || it.forgotten_at.is_none();
        Self {
            has_isolated: self.all.iter().any(|(it, share)| share.is_isolated && is_there(it)),
            ..self.only(|version| version.free_at() > cut)
        }
    }

    pub fn only(&self, keeps: impl Fn(&Version) -> bool) -> Self {
        let all = self.all.iter().copied().filter(|(version, _)| keeps(version)).collect();
        Self { all, has_isolated: self.has_isolated }
    }

    /// Whether the lanes of each instant from `since` on pass the test, with the interruptions of all.
    pub fn fit(&self, since: Nanos) -> bool {
        self.peaks(since).all(|shares| overfull_window(&shares).is_none())
    }

    /// The least part of the core that they leave at any instant from `since` on, rounded down.
    pub fn slack(&self, since: Nanos) -> f64 {
        let load = |it: &Share| it.rates[0].rounded() + frequency(it).rounded();
        let loads = self.peaks(since).map(|shares| shares.iter().map(load).sum());
        1.0 - ROUNDING - loads.fold(0.0, f64::max)
    }

    /// The most that releases before a window can interrupt it, and the longest interruption.
    pub fn earlier_interruptions(&self) -> u64 {
        let longest = self.shares().map(|share| share.interruption).max().unwrap_or(0);
        self.shares().map(lead).fold(longest, u64::saturating_add)
    }

    /// The interruptions whose periods the end of a window cuts short.
    pub fn last_interruptions(&self) -> u64 {
        self.sum_over_lineages(|share| share.interruption)
    }

    /// The most that displacing isolated subtasks adds to the steps that are open at one instant.
    pub fn hand_offs(&self) -> u64 {
        self.sum_over_lineages(|share| share.volumes[1] - share.volumes[0])
    }

    /// The most that one dag-job of each lineage costs.
    pub fn volume(&self) -> u64 {
        self.sum_over_lineages(|share| share.volumes[1])
    }

    pub fn has_isolated(&self) -> bool {
        self.has_isolated
    }

    fn shares(&self) -> impl Iterator<Item = &Share> {
        self.all.iter().map(|&(_, share)| share)
    }

    fn lineages(&self) -> impl Iterator<Item = &[Claim<'a>]> {
        self.all.chunk_by(|a, b| a.0.lineage == b.0.lineage)
    }

    fn sum_over_lineages(&self, time: impl Fn(&Share) -> u64) -> u64 {
        let most = |lineage: &[Claim]| lineage.iter().map(|(_, share)| time(share)).max();
        self.lineages().filter_map(most).fold(0, u64::saturating_add)
    }

    /// For each instant that may be a peak: every lineage's interruptions, and the lanes of then.
    fn peaks(&self, since: Nanos) -> impl Iterator<Item = Vec<Share>> {
        let versions: Vec<&Version> = self.all.iter().map(|&(version, _)| version).collect();
        let interruptions: Vec<Share> = self.lineages().map(interruptions).collect();
        let has_bursts = interruptions.iter().any(|share| share.burst > 0);
        candidates(&versions, since, Nanos::NEVER).into_iter().map(move |instant| {
            let mut shares = interruptions.clone();
            for lineage in self.lineages() {
                let is_active = |(version, share): &&Claim| {
                    (version.from..version.until()).contains(&instant)
                        && share.window != Share::NO_LANE
                };
                let lane = |&(_, it): &Claim| (it.window, it.rates[usize::from(self.has_isolated)]);
                let lanes =
                    stairs(lineage.iter().filter(is_active).map(lane).collect(), has_bursts);
                let nothing = Share { interruption: 0, burst: 0, ..interruptions[0] };
                let share = |(window, rate)| Share { window, rates: [rate; 2], ..nothing };
                shares.extend(lanes.into_iter().map(share));
            }
            shares
        })
    }
}

fn frequency(share: &Share) -> Ratio {
    Ratio::new(share.interruption, share.period)
}

/// The part of a burst that comes from releases before the window.
fn lead(share: &Share) -> u64 {
    share.burst - share.interruption
}

/// A share without a lane that interrupts no less than any row of the lineage's versions.
fn interruptions(lineage: &[Claim]) -> Share {
    let shares = || lineage.iter().map(|&(_, share)| share);
    let mut all = *shares().max_by_key(|share| frequency(share)).expect("a lineage has a version");
    let terms = |share: &Share| (share.interruption, share.period, share.burst);
    if shares().any(|share| terms(share) != terms(&all)) {
        let longest = shares().map(|share| share.interruption).max().unwrap_or(0);
        // One version's last interruption can come that far into the next one's periods.
        let overlap =
            (u128::from(longest) * u128::from(all.interruption)).div_ceil(all.period.into());
        let lead = shares().map(lead).max().unwrap_or(0);
        all.burst = (lead + longest).saturating_add(overlap.try_into().unwrap_or(u64::MAX));
    }
    all.sends_within = shares().map(|share| share.sends_within).fold(Share::NO_LANE, u64::min);
    Share { window: Share::NO_LANE, rates: [Ratio::ZERO; 2], is_isolated: false, ..all }
}

/// Of `lanes`, by shortest window and rate, only one has a dag-job at a time. Returns lanes whose
/// rates up to each window add up to the highest of theirs.
fn stairs(mut lanes: Vec<(u64, Ratio)>, has_bursts: bool) -> Vec<(u64, Ratio)> {
    lanes.sort_unstable_by_key(|&(window, rate)| (window, std::cmp::Reverse(rate)));
    lanes.dedup_by(|longer, shorter| longer.1 <= shorter.1);
    if !has_bursts {
        // Then windows do not matter, and this is exact.
        return lanes.pop().into_iter().collect();
    }
    let units = |rate: Ratio| u128::from(rate.num) * FINE / u128::from(rate.den);
    let rise = |[(_, lower), (window, higher)]: &[(u64, Ratio); 2]| {
        let units = (units(*higher) + 1 - units(*lower)).try_into().unwrap_or(u64::MAX);
        (*window, Ratio::new(units, FINE as u64))
    };
    lanes.first().copied().into_iter().chain(lanes.array_windows().map(rise)).collect()
}
