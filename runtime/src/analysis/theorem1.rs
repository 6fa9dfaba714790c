//! Theorem 1 of Dong and Liu, the search over its sigma, and the response bound that it yields.
//!
//! Task k meets its deadline if, for some sigma in [L_k / D_k, 1],
//!
//! ```text
//! U + E(sigma) / D_k <= M - (M - 1) * sigma
//! E(sigma) = sum over i of max(0, C_i - sigma * D_i)
//! ```
//!
//! Theorem 1 takes sigma = L_k / D_k. With the tasks sorted by density, E is a prefix sum, so a set
//! takes O(n log n).

use std::cmp::Reverse;

use super::charged::{Charged, Set};
use super::exact::{ROUNDING, Ratio, Sum};
use super::failed_condition::FailedCondition;

/// The set's demand in a window of length t is at most `rate * t + burst + E(sigma)`.
pub(super) struct Linear<'a> {
    pub set: &'a Set<'a>,
    /// U, and the share of all cores that interruptions take in the long run.
    pub rate: Sum,
    /// What interruptions add to any window beyond their rate, as work.
    pub burst: i128,
    /// The tasks, densest first.
    prefixes: Vec<Prefix>,
}

/// One task's density, and the sums over it and all denser tasks.
struct Prefix {
    density: Ratio,
    demand: i128,
    deadline: i128,
}

impl<'a> Linear<'a> {
    /// Every critical path of `set` is within its deadline.
    pub fn new(set: &'a Set<'a>) -> Self {
        let mut terms: Vec<Ratio> = set.tasks.iter().map(Charged::density).collect();
        terms.sort_unstable_by_key(|&density| Reverse(density));
        let (mut demand, mut deadline) = (0, 0);
        let extend = |&density: &Ratio| {
            demand += i128::from(density.num);
            deadline += i128::from(density.den);
            Prefix { density, demand, deadline }
        };
        let prefixes = terms.iter().map(extend).collect();

        let mut burst = 0;
        if set.interruption > 0 {
            for task in &set.tasks {
                terms.push(Ratio::new(set.cores * set.interruption, task.period));
                burst += interruption_burst(set, task);
            }
        }
        Self { set, rate: Sum::new(terms), burst, prefixes }
    }

    pub fn theorem1(&self) -> Result<(), FailedCondition> {
        self.each_task(|task| task.sigma())
    }

    pub fn sigma_search(&self) -> Result<(), FailedCondition> {
        self.each_task(|task| self.best_sigma(task))
    }

    fn each_task(&self, choose: impl Fn(&Charged) -> Ratio) -> Result<(), FailedCondition> {
        for (index, task) in self.set.tasks.iter().enumerate() {
            let sigma = choose(task);
            if !self.holds(task, sigma) {
                return Err(FailedCondition::Theorem1 { task: index, sigma });
            }
        }
        Ok(())
    }

    /// A bound on the response of `task`, if one within its deadline follows:
    /// (U * D_k + E(sigma) + (M - 1) * L_k) / M, for the highest sigma whose supply covers U.
    pub fn response_bound(&self, task: &Charged) -> Option<u64> {
        let sigma = self.set.highest_sigma(self.rate.rounded());
        let (num, den) = sigma.wide();
        let (cores, deadline) = (i128::from(self.set.cores), i128::from(task.deadline));
        let fixed = self.excess(sigma) + (cores - 1) * i128::from(task.path) * den;
        let work = self.rate.rounded() * deadline as f64 + fixed as f64 / den as f64;
        let estimate = work / cores as f64;
        let proven = |&bound: &u64| {
            bound <= task.deadline
                && self.rate.at_most(cores * den - (cores - 1) * num, den)
                && self.rate.at_most(cores * i128::from(bound) * den - fixed, deadline * den)
        };
        let candidates = [estimate.round(), (estimate * (1.0 + ROUNDING)).ceil()];
        let bound = candidates.map(|bound| bound as u64).into_iter().find(proven);
        bound.or_else(|| self.holds(task, self.best_sigma(task)).then_some(task.deadline))
    }

    fn holds(&self, task: &Charged, sigma: Ratio) -> bool {
        let (num, den) = sigma.wide();
        let (cores, deadline) = (i128::from(self.set.cores), i128::from(task.deadline));
        let supply = (cores * den - (cores - 1) * num) * deadline;
        self.rate.at_most(supply - self.excess(sigma), deadline * den)
    }

    /// E(sigma) and the burst, times sigma's denominator.
    fn excess(&self, sigma: Ratio) -> i128 {
        let (num, den) = sigma.wide();
        let denser = &self.prefixes[..self.prefixes.partition_point(|p| p.density > sigma)];
        self.burst * den + denser.last().map_or(0, |p| p.demand * den - num * p.deadline)
    }

    /// E(sigma) + (M - 1) * sigma * D_k is convex. It falls while the deadlines of the tasks denser
    /// than sigma add up to more than (M - 1) * D_k.
    fn best_sigma(&self, task: &Charged) -> Ratio {
        let slope = i128::from(self.set.cores - 1) * i128::from(task.deadline);
        let turn = self.prefixes.get(self.prefixes.partition_point(|p| p.deadline <= slope));
        turn.map_or(Ratio::ZERO, |p| p.density).clamp(task.sigma(), Ratio::ONE)
    }
}

/// M * q * (1 + (J + q) / T), rounded up.
fn interruption_burst(set: &Set, task: &Charged) -> i128 {
    let span = u128::from(task.period + set.jitter + set.interruption);
    (u128::from(set.cores * set.interruption) * span).div_ceil(task.period.into()) as i128
}

/// Each task's term on the left of the inequality for a deadline of `window`, rounded.
pub(super) fn terms(set: &Set, window: u64, sigma: Ratio) -> Vec<f64> {
    let term = |task: &Charged| {
        let excess = (task.demand() as f64 - sigma.rounded() * task.deadline as f64).max(0.0);
        task.density().rounded()
            + (set.cores * set.interruption) as f64 / task.period as f64
            + (excess + interruption_burst(set, task) as f64) / window as f64
    };
    set.tasks.iter().map(term).collect()
}
