//! A snapshot of a histogram.

use std::time::Duration;

/// Observed times. The minimum and maximum are exact; a percentile is the upper end of its
/// bucket, so it errs only upwards. Every figure of an empty distribution is zero.
///
/// The error is under 1% for a task's times. For a subtask's CPU times it is under 1% or 32 ns where
/// they usually fall, and never above 3.2% or 32 ns from a quarter of its WCET to twice that WCET.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Distribution {
    min: u64,
    max: u64,
    /// The highest value and the count of each bucket that is not empty, ascending.
    buckets: Vec<(u64, u64)>,
}

impl Distribution {
    pub(crate) fn new(min: u64, max: u64, buckets: impl Iterator<Item = (u64, u64)>) -> Self {
        let filled = buckets.filter(|&(_, count)| count > 0);
        let mut buckets: Vec<_> = filled.map(|(value, count)| (value.min(max), count)).collect();
        // Buckets of different widths can both reach past the maximum.
        buckets.dedup_by(|later, kept| (later.0 == kept.0).then(|| kept.1 += later.1).is_some());
        if buckets.is_empty() { Self::default() } else { Self { min, max, buckets } }
    }

    /// How many times were recorded.
    pub fn count(&self) -> u64 {
        self.buckets.iter().map(|&(_, count)| count).sum()
    }

    /// The shortest time.
    pub fn min(&self) -> Duration {
        Duration::from_nanos(self.min)
    }

    /// The longest time.
    pub fn max(&self) -> Duration {
        Duration::from_nanos(self.max)
    }

    /// The time that `percent` (0 to 100) of all times do not exceed.
    pub fn percentile(&self, percent: f64) -> Duration {
        // Less a hair, or 99.9% of 1000 would round up to the 1000th.
        let mut needed = (percent / 100.0 * self.count() as f64 - 1e-9).ceil() as u64;
        for &(value, count) in &self.buckets {
            if count >= needed {
                return Duration::from_nanos(value);
            }
            needed -= count;
        }
        self.max()
    }

    /// The highest time and the count of each bucket that is not empty, ascending.
    pub fn buckets(&self) -> impl Iterator<Item = (Duration, u64)> + '_ {
        self.buckets.iter().map(|&(value, count)| (Duration::from_nanos(value), count))
    }
}
