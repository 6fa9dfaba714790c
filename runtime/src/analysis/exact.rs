//! Exact comparison of ratios, and of sums of very many ratios.

use std::cell::OnceCell;
use std::cmp::Ordering;

use num_bigint::BigUint;

/// A ratio of two times. The denominator is positive.
#[derive(Clone, Copy, Debug)]
pub(super) struct Ratio {
    pub num: u64,
    pub den: u64,
}

impl Ratio {
    pub const ZERO: Self = Self::new(0, 1);
    pub const ONE: Self = Self::new(1, 1);

    pub const fn new(num: u64, den: u64) -> Self {
        Self { num, den }
    }

    pub fn rounded(self) -> f64 {
        self.num as f64 / self.den as f64
    }

    /// In units of 2^-64, rounded down.
    pub fn units(self) -> u128 {
        (u128::from(self.num) << 64) / u128::from(self.den)
    }

    /// The numerator and denominator, wide enough to multiply.
    pub fn wide(self) -> (i128, i128) {
        (self.num.into(), self.den.into())
    }
}

impl Ord for Ratio {
    fn cmp(&self, other: &Self) -> Ordering {
        let cross = |a: &Self, b: &Self| u128::from(a.num) * u128::from(b.den);
        cross(self, other).cmp(&cross(other, self))
    }
}

impl PartialOrd for Ratio {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Ratio {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Ratio {}

/// Above the relative error of an `f64` sum of positive ratios, two for each task: at the limit of
/// 100,000 tasks that error is below 3e-11.
pub(super) const ROUNDING: f64 = 1e-9;

/// A sum of ratios. Floating point decides the comparisons that are not close, and fixed point
/// nearly all others.
#[derive(Debug)]
pub(super) struct Sum {
    terms: Vec<Ratio>,
    rounded: f64,
    /// In units of 2^-64, with each term rounded down.
    units: OnceCell<BigUint>,
    exact: OnceCell<(BigUint, BigUint)>,
}

impl Sum {
    pub fn new(terms: Vec<Ratio>) -> Self {
        let rounded = terms.iter().map(|term| term.rounded()).sum();
        Self { terms, rounded, units: OnceCell::new(), exact: OnceCell::new() }
    }

    pub fn rounded(&self) -> f64 {
        self.rounded
    }

    /// Whether the sum is at most `num / den`, for a positive `den`.
    pub fn at_most(&self, num: i128, den: i128) -> bool {
        if num < 0 {
            return false;
        }
        let limit = num as f64 / den as f64;
        if (self.rounded - limit).abs() > ROUNDING * limit {
            return self.rounded < limit;
        }
        let low = self.units.get_or_init(|| self.terms.iter().map(|term| term.units()).sum());
        let limit = (BigUint::from(num.unsigned_abs()) << 64u8) / den.unsigned_abs();
        if *low > limit || low + self.terms.len() <= limit {
            return *low <= limit;
        }
        let (sum_num, sum_den) = self.exact.get_or_init(|| add_exactly(self.terms.clone()));
        sum_num * den.unsigned_abs() <= sum_den * num.unsigned_abs()
    }
}

/// Adds terms of one denominator first and the rest pairwise, which keeps the numbers short.
fn add_exactly(mut terms: Vec<Ratio>) -> (BigUint, BigUint) {
    terms.sort_unstable_by_key(|term| term.den);
    let join = |same: &[Ratio]| {
        let num: u128 = same.iter().map(|term| u128::from(term.num)).sum();
        (BigUint::from(num), BigUint::from(same[0].den))
    };
    let mut level: Vec<_> = terms.chunk_by(|a, b| a.den == b.den).map(join).collect();
    while level.len() > 1 {
        let add = |pair: &[(BigUint, BigUint)]| match pair {
            [(a, b), (c, d)] => (a * d + c * b, b * d),
            _ => pair[0].clone(),
        };
        level = level.chunks(2).map(add).collect();
    }
    level.pop().unwrap_or((BigUint::ZERO, BigUint::from(1u8)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sum_is_told_from_a_limit_closer_than_floating_point_can_see() {
        // 1/(i(i+1)) telescopes to 1 - 1/1001.
        let sum = Sum::new((1..=1000).map(|i| Ratio::new(1, i * (i + 1))).collect());
        let fine = 10i128.pow(30);
        assert!(sum.at_most(1000 * fine, 1001 * fine));
        assert!(!sum.at_most(1000 * fine - 1, 1001 * fine));
        assert!(!sum.at_most(-1, 1) && !sum.at_most(0, 1) && sum.at_most(1, 1));
    }
}
