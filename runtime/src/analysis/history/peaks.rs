//! The closed form for a set that changes: a window holds at most U * t + E(s), with the highest U
//! and the highest E(s) of any one instant.

use super::version::Version;
use crate::analysis::charged::{Charged, Set};
use crate::analysis::exact::{ROUNDING, Ratio, Sum};
use crate::model::Nanos;

/// An [`Envelope`] keeps E(s) at this many equal steps of s. It is convex, so chords lie above it.
const STEPS: u64 = 32;
/// The sigmas that are tried, in 32nds of the highest. A lower one forgets the past sooner.
const SHARES: [u64; 6] = [32, 31, 28, 24, 16, 8];
/// The denominator of a rate that has been rounded up.
const FINE: u64 = 1 << 40;

/// The peaks of a stretch of time, in constant space.
#[derive(Clone, Debug)]
pub(super) struct Envelope {
    rate: f64,
    excess: [i128; STEPS as usize + 1],
    interruptions: Interruptions,
}

/// The most tasks whose releases can interrupt others, and the most releases a nanosecond.
#[derive(Clone, Copy, Debug, Default)]
struct Interruptions {
    tasks: u64,
    frequency: f64,
}

impl Interruptions {
    fn max(self, other: Self) -> Self {
        Self { tasks: self.tasks.max(other.tasks), frequency: self.frequency.max(other.frequency) }
    }
}

impl Envelope {
    pub fn absorb(&mut self, other: &Self) {
        self.rate = self.rate.max(other.rate);
        self.excess.iter_mut().zip(other.excess).for_each(|(own, other)| *own = other.max(*own));
        self.interruptions = self.interruptions.max(other.interruptions);
    }

    fn excess(&self, sigma: Ratio) -> i128 {
        let (num, den) = sigma.wide();
        let (step, beyond) = (num * i128::from(STEPS) / den, num * i128::from(STEPS) % den);
        let [left, right] = [step, step + 1].map(|at| self.excess[(at as usize).min(STEPS as _)]);
        left - (left - right) * beyond / den
    }
}

pub(super) struct Peaks<'a> {
    set: &'a Set<'a>,
    /// For each instant that may be a peak: U, and each lineage's C + H over its D.
    rates: Vec<Sum>,
    densities: Vec<Vec<Ratio>>,
    earlier: Option<Envelope>,
    interruptions: Interruptions,
}

/// What one sigma, whose supply covers U, shows about every task.
#[derive(Clone, Copy)]
pub(super) struct Line {
    sigma: Ratio,
    /// E(sigma) and E(0), each with what interruptions add to any window.
    excess: i128,
    whole: i128,
}

impl<'a> Peaks<'a> {
    /// The peaks from `since` to `until`, and those in `earlier`. `set` has the tasks of `versions`,
    /// which are sorted by lineage, and every deadline in it is above zero.
    pub fn new(
        set: &'a Set<'a>,
        versions: &[&Version],
        (since, until): (Nanos, Nanos),
        earlier: Option<Envelope>,
    ) -> Self {
        let interruptions = earlier.as_ref().map(|it| it.interruptions).unwrap_or_default();
        let rounded = |it: &Envelope| Ratio::new((it.rate * FINE as f64) as u64 + 1, FINE);
        let rates = earlier.iter().map(|it| Sum::new(vec![rounded(it)])).collect();
        let mut peaks = Self { set, rates, densities: Vec::new(), earlier, interruptions };
        let charged: Vec<(&Version, &Charged)> = versions.iter().copied().zip(&set.tasks).collect();
        for instant in candidates(versions, since, until) {
            peaks.add(&charged, instant);
        }
        peaks
    }

    fn add(&mut self, charged: &[(&Version, &Charged)], instant: Nanos) {
        let (mut densities, mut periods) = (Vec::new(), Vec::new());
        for lineage in charged.chunk_by(|a, b| a.0.lineage == b.0.lineage) {
            let begun = || lineage.iter().filter(|(version, _)| version.from <= instant);
            let pending = begun().filter(|(version, _)| instant < version.until());
            densities.extend(pending.map(|(_, task)| task.density()).reduce(at_least_both));
            let recent = begun().filter(|(version, _)| instant < version.free_at());
            periods.extend(recent.map(|(_, task)| task.period).min());
        }
        let frequency = periods.iter().map(|&period| (period as f64).recip()).sum();
        let tasks = periods.len() as u64;
        self.interruptions = self.interruptions.max(Interruptions { tasks, frequency });
        let lost = |period| Ratio::new(self.set.cores * self.set.interruption, period);
        let terms = densities.iter().copied().chain(periods.into_iter().map(lost));
        self.rates.push(Sum::new(terms.collect()));
        self.densities.push(densities);
    }

    pub fn envelope(&self) -> Envelope {
        Envelope {
            rate: self.rate() * (1.0 + ROUNDING),
            excess: std::array::from_fn(|step| self.excess(Ratio::new(step as u64, STEPS))),
            interruptions: self.interruptions,
        }
    }

    fn rate(&self) -> f64 {
        self.rates.iter().map(Sum::rounded).fold(0.0, f64::max)
    }

    fn rate_at_most(&self, num: i128, den: i128) -> bool {
        self.rates.iter().all(|rate| rate.at_most(num, den))
    }

    /// The highest E(sigma), rounded up.
    fn excess(&self, sigma: Ratio) -> i128 {
        let (num, den) = sigma.wide();
        let term = |density: &Ratio| (density.wide().0 * den - num * density.wide().1).max(0);
        let sum = |terms: &Vec<Ratio>| (terms.iter().map(term).sum::<i128>() + den - 1) / den;
        let earlier = self.earlier.iter().map(|earlier| earlier.excess(sigma));
        self.densities.iter().map(sum).chain(earlier).max().unwrap_or(0)
    }

    pub fn lines(&self) -> Vec<Line> {
        let top = self.set.highest_sigma(self.rate());
        let sigmas = SHARES.map(|share| Ratio::new(top.num * share / SHARES[0], top.den));
        sigmas.into_iter().filter_map(|sigma| self.line(sigma)).collect()
    }

    pub fn line(&self, sigma: Ratio) -> Option<Line> {
        let ((num, den), cores) = (sigma.wide(), i128::from(self.set.cores));
        let Interruptions { tasks, frequency } = self.interruptions;
        let releases = tasks as f64 + (self.set.jitter + self.set.interruption) as f64 * frequency;
        let each = (self.set.cores * self.set.interruption) as f64;
        let burst = (each * releases * (1.0 + ROUNDING)).ceil() as i128;
        self.rate_at_most(cores * den - (cores - 1) * num, den).then(|| Line {
            sigma,
            excess: self.excess(sigma) + burst,
            whole: self.excess(Ratio::ZERO) + burst,
        })
    }

    /// A bound within the deadline of `task`, from when it is ready, and the *horizon*: no longer
    /// window can be what breaks it.
    pub fn bound(&self, line: Line, task: &Charged) -> Option<(u64, Nanos)> {
        let (cores, rate) = (i128::from(self.set.cores), self.rate());
        let (deadline, chain) = (task.deadline as f64, (cores - 1) * i128::from(task.path));
        let estimate = (rate * deadline + (line.excess + chain) as f64) / cores as f64;
        let proven = |&bound: &u64| {
            let supply = cores * i128::from(bound) - line.excess - chain;
            bound <= task.deadline && self.rate_at_most(supply, task.deadline.into())
        };
        let candidates = [estimate.round(), (estimate * (1.0 + ROUNDING)).ceil()];
        let bound = candidates.map(|bound| bound as u64).into_iter().find(proven)?;

        let spare = self.set.supply(line.sigma) - rate - ROUNDING * cores as f64;
        let behind = rate * (deadline - bound as f64) + (line.whole + chain) as f64;
        let horizon = if spare > 0.0 { behind / spare * (1.0 + ROUNDING) + 1.0 } else { f64::MAX };
        Some((bound, Nanos(bound.max(horizon as u64))))
    }
}

/// A task with the larger volume and the higher density, whose E(s) is at least that of both.
fn at_least_both(a: Ratio, b: Ratio) -> Ratio {
    let (demand, denser) = (a.num.max(b.num), a.max(b));
    let deadline = u128::from(demand) * u128::from(denser.den) / u128::from(denser.num);
    Ratio::new(demand, deadline as u64)
}

/// The load rises only where a version begins, and is at a peak if one ends before the next begins.
pub(super) fn candidates(versions: &[&Version], since: Nanos, until: Nanos) -> Vec<Nanos> {
    let mut starts: Vec<Nanos> = versions.iter().map(|version| version.from.max(since)).collect();
    starts.retain(|&start| start < until);
    starts.sort_unstable();
    starts.dedup();
    let mut ends: Vec<Nanos> = versions.iter().flat_map(|it| [it.until(), it.free_at()]).collect();
    ends.sort_unstable();
    let is_peak = |&(index, start): &(usize, Nanos)| {
        let end = ends.get(ends.partition_point(|&end| end <= start));
        starts.get(index + 1).is_none_or(|next| end.is_some_and(|end| end <= next))
    };
    starts.iter().copied().enumerate().filter(is_peak).map(|(_, start)| start).collect()
}
