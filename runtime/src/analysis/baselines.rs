//! The tests that look at total utilisation alone.

use super::charged::{Charged, Set};
use super::exact::Ratio;
use super::failed_condition::FailedCondition;
use super::theorem1::Linear;

/// 2 / (3 + sqrt 5) as a ratio of Fibonacci numbers, too low by less than 1e-18.
const CAPACITY_2014_SHARE: Ratio = Ratio::new(267_914_296, 701_408_733);

/// U <= M - (M - 1) * max u.
pub(super) fn density(linear: &Linear) -> Result<(), FailedCondition> {
    let densest = linear.set.tasks.iter().map(Charged::density).max().unwrap_or(Ratio::ZERO);
    let (num, den) = densest.wide();
    let cores = i128::from(linear.set.cores);
    let fits = densest <= Ratio::ONE && load_at_most(linear, cores * den - (cores - 1) * num, den);
    fits.then_some(()).ok_or(FailedCondition::Density { densest })
}

/// The capacity bound b = 4 - 2 / M, after Li et al. 2013.
pub(super) fn capacity(linear: &Linear) -> Result<(), FailedCondition> {
    let cores = linear.set.cores;
    within_capacity(linear, Ratio::new(cores, 4 * cores - 2))
}

/// The condition with b = (3 + sqrt 5) / 2, after Li et al. 2014. It proves nothing by itself.
pub(super) fn capacity_2014(linear: &Linear) -> Result<(), FailedCondition> {
    within_capacity(linear, CAPACITY_2014_SHARE)
}

/// U <= M / b and every sigma <= 1 / b, where `share` is 1 / b.
fn within_capacity(linear: &Linear, share: Ratio) -> Result<(), FailedCondition> {
    if let Some(task) = linear.set.tasks.iter().position(|task| task.sigma() > share) {
        return Err(FailedCondition::CapacityPath { task, share });
    }
    let (num, den) = share.wide();
    let fits = load_at_most(linear, i128::from(linear.set.cores) * num, den);
    fits.then_some(()).ok_or(FailedCondition::Capacity { share })
}

/// Whether U, with the interruptions of the shortest window, is at most `num / den`.
fn load_at_most(linear: &Linear, num: i128, den: i128) -> bool {
    let window = i128::from(shortest_deadline(linear.set));
    linear.rate.at_most(num * window - linear.burst * den, den * window)
}

pub(super) fn shortest_deadline(set: &Set) -> u64 {
    set.tasks.iter().map(|task| task.deadline).min().unwrap_or(1)
}
